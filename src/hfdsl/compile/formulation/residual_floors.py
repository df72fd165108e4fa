"""Decides when an equation is judged by its absolute error, because its terms are too small for a relative one.

The solver and the verification both use these rules, so that they agree on what counts as zero.
"""

import sympy

from hfdsl.model.ir.nodes import Expr
from hfdsl.model.ir.rewrite import names_in
from hfdsl.model.ir.statements import Bounds
from .problem import Problem

# This is added to the size of an equation's terms before a residual is divided by it. Without it `x = 0` would have a
# relative error of 1 at any x but 0. A larger floor would accept wrong answers in models whose units are small.
RESIDUAL_FLOOR = 1e-9


def has_unbounded_unknown(expression: Expr, problem: Problem) -> bool:
    """Returns whether `expression` reads an unknown of `problem` that has no bounds.

    The true value of such an unknown may be zero, in which case its computed value is only rounding error.
    """
    return any(problem.unknowns[name].bounds == Bounds() for name in names_in(expression) if name in problem.unknowns)


def common_data_factor(residual: Expr, problem: Problem) -> Expr:
    """Returns the product of the factors that depend only on data and multiply every term of `residual`.

    For `mass * x - mass * y` with unknowns `x` and `y`, the result is `mass`. It is 1 if there is no such factor. A
    common factor scales the residual without saying anything about how well the equation holds.
    """
    data_factors = [
        {factor for factor in sympy.Mul.make_args(term) if not problem.depends_on_unknowns(factor)}
        for term in sympy.Add.make_args(residual)
    ]
    return sympy.Mul(*set.intersection(*data_factors))
