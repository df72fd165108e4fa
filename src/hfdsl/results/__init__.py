"""Solved values as Series, tables and files."""
