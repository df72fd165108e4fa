"""Resolves names and indices, and turns the syntax tree's expressions into templates."""
