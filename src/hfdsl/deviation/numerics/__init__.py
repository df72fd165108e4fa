"""The numerical tools of the deviation check, which work on many trial points and decision makers at once.

They are reverse-mode automatic differentiation, a batched sparse LU factorization, and the reduced-space objective that
is built from the two.
"""
