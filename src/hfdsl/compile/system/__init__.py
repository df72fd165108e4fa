"""Assembles a graph's kernels into residuals, sparse derivatives and nonlinear programs."""
