"""Turns a checked model's markets, `maximize` blocks and continua into plain equations.

`pipeline` runs the steps. `symbolic` holds the calculus and algebra, `markets` finds how prices respond to a firm's
choice, `optimality` writes the conditions for a maximum, and `continuum` takes the integrals.
"""
