"""Checks a candidate against the equations as written, apart from the kernels that found it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hfdsl.compile.formulation.problem import Problem
from hfdsl.compile.formulation.residual_floors import TINY, common_weight, may_vanish
from hfdsl.data.arrays.tables import Table
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.model.ir.magnitude import magnitude
from hfdsl.model.ir.model import Equation
from hfdsl.model.ir.nodes import ZERO, Op, choice
from hfdsl.support.array_types import Array

LIMIT = 1e-8
_PLAINLY_HOLDS = LIMIT / 10
_BESIDE = 1e-120


@dataclass(frozen=True)
class Miss:
    """An equation's largest relative error, and the row that has it. The `others` are equations that miss almost as far."""

    error: float
    equation: Equation | None = None
    row: int = 0
    others: tuple[Equation, ...] = ()


def worst_miss(problem: Problem, economy: Economy) -> Miss:
    worst = Miss(0.0)
    for equation in problem.equations:
        with equation.origin.error_location():
            errors = _errors(equation, problem, economy.evaluator(equation.domain))
            if np.isinf(errors).any() and (near := beside_zero(problem, economy)):
                errors = np.where(np.isinf(errors), _errors(equation, problem, near.evaluator(equation.domain)), errors)
        if errors.max(initial=0) > worst.error:
            worst = Miss(float(errors.max()), equation, int(errors.argmax()))
    return worst


def beside_zero(problem: Problem, economy: Economy) -> Economy | None:
    """The economy with the variables that rest on a closed bound of zero moved just off it, if there are any.

    A formula such as `y * y^-0.5` has no value at such a corner, and is taken at its limit.
    """
    given = {}
    for name, unknown in problem.unknowns.items():
        if (
            unknown.bounds.closed[0]
            and unknown.bounds.lower == ZERO
            and ((table := economy.table(name)).values == 0).any()
        ):
            given[name] = Table(
                table.cells, np.where(table.values == 0, _BESIDE * (table.values.max() or 1), table.values)
            )
    return economy.with_changes(given) if given else None


def _errors(equation: Equation, problem: Problem, evaluator: Evaluator) -> Array:
    """Sides that agree to many digits settle the matter, as the terms are at least as large. Most do."""
    left, right = evaluator.numbers(equation.left), evaluator.numbers(equation.right)
    with np.errstate(all="ignore"):
        errors = left / right
        errors -= 1
        if np.abs(errors, out=errors).max(initial=0) <= _PLAINLY_HOLDS:
            return errors
    gap, size = Op("abs", equation.left - equation.right), magnitude(equation.left) + magnitude(equation.right)
    if may_vanish(gap, problem):
        weight = Op("abs", common_weight(equation.left - equation.right, problem))
        size += TINY * choice(Op("<", weight, 1), weight, 1)
    error = choice(Op("==", size, 0), gap, gap / size)
    return np.nan_to_num(evaluator.numbers(error), nan=np.inf, posinf=np.inf)
