"""Solves the entry game of markets with fixed costs."""
