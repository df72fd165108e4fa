"""Finds a smooth equilibrium with no starting values, and its sensitivity to parameters."""
