"""Derives how prices and quantities respond to one firm's move, under each conduct."""
