"""Templates to CasADi kernels: residuals, Jacobians and the NLP."""
