"""Turns the syntax tree into a checked model: sets, quantities, and one SymPy template for each equation.

`ir` defines the checked model, and `operators` how each operator is evaluated. `resolve` turns expressions into
templates, `check` does the same for whole statements and files, and `analysis` studies a checked model's structure.
"""

import os

# SymPy reads this when it is imported. Its default of 1,000 cached results is too few for one large derivation.
os.environ.setdefault("SYMPY_CACHE_SIZE", "100000")
