"""Runs a model's fitting blocks, baseline and scenarios, in order."""
