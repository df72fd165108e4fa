"""Sums over a continuum to plain formulas: closed forms where they exist, and otherwise quadrature."""
