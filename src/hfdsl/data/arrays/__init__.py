"""Flat arrays, and the keys, tables and frames that give their rows a meaning."""
