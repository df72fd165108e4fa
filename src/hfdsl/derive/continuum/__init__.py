"""Turns sums over a continuum of firms into plain formulas: closed forms where they exist, and otherwise quadrature.

The firms of a continuum differ only by their *draws*, the random parameters that are declared with `~`. An *aggregate*
is a quantity that is not indexed by such a firm.

`integrate` rewrites the model. For each integral it goes through these steps:

1. `firm_formulas`, with `firm_solution`, solves a firm's equations for its variables, as formulas in its draws and
   the aggregates.
2. `integrand` writes the summand in independent standard normal and standard exponential draws.
3. `regions` splits it by its conditions, and turns each condition into a linear inequality in the draws.
4. `expansion` writes each piece as a sum of terms `coefficient * exp(polynomial) * rest`.
5. `expectation` integrates each term over its region.

`leibniz` adds the boundary term where a choice moves a cutoff.
"""
