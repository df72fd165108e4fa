"""Solves models with complementarities, bounds or indicator functions, by smoothing them."""
