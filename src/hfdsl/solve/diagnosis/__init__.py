"""Explains, in the model's own names, why equations have no single solution.

A diagnosis returns the SolveError to raise, or None if it does not apply. Its argument `subject` is the phrase by which
that error names the thing being solved, such as "the baseline".
"""
