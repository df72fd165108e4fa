"""Solves a model's equations: smooth equilibria, inequalities, entry games and calibrations, and explains failures."""
