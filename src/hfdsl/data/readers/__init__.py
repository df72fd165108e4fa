"""Reads data files into columns of numbers or text."""
