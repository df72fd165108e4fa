"""Likelihood and GMM under equilibrium constraints, and their standard errors."""
