"""Prepares an economy for solving: derives its scenario, checks it, and finds starting values."""
