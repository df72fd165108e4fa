"""Poses each decision maker's problem in numbers, from the model as it was written."""
