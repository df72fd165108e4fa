"""Decides what is solved: the unknowns and their transforms, the rows of each equation, and signs."""
