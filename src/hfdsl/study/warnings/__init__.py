"""Finds the notes that a user should see about a model, its data and its solution."""
