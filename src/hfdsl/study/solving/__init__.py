"""Solves an economy until the deviation check finds everyone at their best choice."""
