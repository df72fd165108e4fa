"""Finds structure in a checked model, with no data: kinks, separable parts and what choices can move."""
