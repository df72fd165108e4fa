"""Saves results to a folder, and loads them back."""
