"""Checks a candidate against the equations as written, apart from the kernels that found it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..compile.problem import Problem
from ..compile.system import TINY
from ..data.cells import Array
from ..data.economy import Economy
from ..data.evaluate import Evaluator
from ..model.checked import Bounds, Equation
from ..model.magnitude import magnitude
from ..model.rewrite import names
from ..model.terms import Op, choice

LIMIT = 1e-8
_PLAINLY_HOLDS = LIMIT / 10


@dataclass(frozen=True)
class Miss:
    """An equation's largest relative error, and the row that has it."""

    error: float
    equation: Equation | None = None
    row: int = 0


def worst_miss(problem: Problem, economy: Economy) -> Miss:
    worst = Miss(0.0)
    for equation in problem.equations:
        with equation.origin.blamed():
            errors = _errors(equation, problem, economy.evaluator(equation.domain))
        if errors.max(initial=0) > worst.error:
            worst = Miss(float(errors.max()), equation, int(errors.argmax()))
    return worst


def _errors(equation: Equation, problem: Problem, evaluator: Evaluator) -> Array:
    """Sides that agree to many digits settle the matter, as the terms are at least as large. Most do."""
    left, right = evaluator.numbers(equation.left), evaluator.numbers(equation.right)
    with np.errstate(all="ignore"):
        errors = left / right
        errors -= 1
        if np.abs(errors, out=errors).max(initial=0) <= _PLAINLY_HOLDS:
            return errors
    gap, size = Op("abs", equation.left - equation.right), magnitude(equation.left) + magnitude(equation.right)
    # An unbounded unknown can be zero but for rounding, and then has no relative error to speak of.
    unbounded = any(x.bounds == Bounds() for name, x in problem.unknowns.items() if name in names(gap))
    error = gap / (size + TINY) if unbounded else choice(Op("==", size, 0), gap, gap / size)
    return np.nan_to_num(evaluator.numbers(error), nan=np.inf, posinf=np.inf)
