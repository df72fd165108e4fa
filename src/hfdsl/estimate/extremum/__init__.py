"""Extremum estimators: maximum likelihood, GMM and minimum distance, under equilibrium constraints."""
