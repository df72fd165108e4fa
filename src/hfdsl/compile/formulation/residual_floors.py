"""How small an equation's terms must be to count as zero, where it is judged by its absolute error."""

from __future__ import annotations

import sympy

from hfdsl.model.ir.model import Bounds
from hfdsl.model.ir.nodes import Expr
from hfdsl.model.ir.rewrite import names_in
from .problem import Problem

TINY = 1e-9


def may_vanish(gap: Expr, problem: Problem) -> bool:
    """Whether it holds an unbounded unknown, which can be zero but for rounding, and then has no relative error to speak of."""
    read = names_in(gap)
    return any(x.bounds == Bounds() for name, x in problem.unknowns.items() if name in read)


def common_weight(gap: Expr, problem: Problem) -> Expr:
    """The data that multiply every term, as a firm's mass does in a planner's conditions. They say nothing of the error."""
    factors = [{x for x in sympy.Mul.make_args(term) if not problem.moves(x)} for term in sympy.Add.make_args(gap)]
    return sympy.Mul(*set.intersection(*factors))
