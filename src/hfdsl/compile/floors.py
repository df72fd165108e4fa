"""How small an equation's terms must be to count as zero, where it is judged by its absolute error."""

from __future__ import annotations

import sympy

from ..model.checked import Bounds
from ..model.rewrite import names
from ..model.terms import Expr
from .problem import Problem

TINY = 1e-9
_SMALLEST = 1e-290


def floor_of(gap: Expr, problem: Problem) -> float:
    """An unbounded unknown can be zero but for rounding, and then has no relative error to speak of. Others always have one."""
    read = names(gap)
    return TINY if any(x.bounds == Bounds() for name, x in problem.unknowns.items() if name in read) else _SMALLEST


def common_weight(gap: Expr, problem: Problem) -> Expr:
    """The data that multiply every term, as a firm's mass does in a planner's conditions. They say nothing of the error."""
    factors = [{x for x in sympy.Mul.make_args(term) if not problem.moves(x)} for term in sympy.Add.make_args(gap)]
    return sympy.Mul(*set.intersection(*factors))
