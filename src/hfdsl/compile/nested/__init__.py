"""Fuses the residuals, the Jacobian and the elimination of a nested system into one pass over each sector."""
