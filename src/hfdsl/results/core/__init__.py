"""Runs a study, and holds its results and their provenance as plain records."""
