"""Compiles templates to CasADi kernels, and assembles those into residuals and sparse derivatives."""
