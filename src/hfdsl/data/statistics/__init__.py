"""Computes statistics of flat arrays, group by group."""
