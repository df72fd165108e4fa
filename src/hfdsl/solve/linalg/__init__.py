"""Linear solvers for Newton steps: LU, Schur complements and GMRES."""
