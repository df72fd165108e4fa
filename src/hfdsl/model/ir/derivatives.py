"""Finds the calls of `derivative` and `elasticity` in a template."""

from .nodes import Expr, Op, is_op
from .rewrite import all_leaves

DERIVATIVE_OPERATORS = ("derivative", "elasticity")


def derivatives_in(expression: Expr) -> list[Op]:
    """Returns each `derivative` and `elasticity` in the expression, at any depth."""
    return [leaf for leaf in all_leaves(expression) if is_op(leaf, *DERIVATIVE_OPERATORS)]
