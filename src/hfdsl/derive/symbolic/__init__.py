"""Symbolic tools that know no economics: differentials, sums and small linear systems."""
