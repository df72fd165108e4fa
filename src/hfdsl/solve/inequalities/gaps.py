"""The gaps of a problem's inequalities: how each is measured, where it starts, and whether it has the right sign."""

from __future__ import annotations

import numpy as np

from hfdsl.compile.formulation.problem import Problem
from hfdsl.compile.system.system import System
from hfdsl.data.arrays.cells import Need
from hfdsl.data.arrays.tables import Table
from hfdsl.data.economy.economy import Economy
from hfdsl.derive.markets.block import always_sells
from hfdsl.derive.optimality.complementarity import SMOOTHING, gap_name, variable_of
from hfdsl.model.ir.magnitude import magnitude
from hfdsl.model.ir.model import Complementarity, Model
from hfdsl.model.ir.nodes import Expr, Op, Ref
from hfdsl.model.ir.rewrite import names_in
from hfdsl.solve.nonlinear.verify import LIMIT, beside_zero
from hfdsl.support.array_types import Array
from .smoothing_newton import Gaps


class Inequalities:
    """`in_ratios` says for each gap whether it is the log of the ratio of its sides. It cannot be if one can fall to zero."""

    def __init__(self, problem: Problem, model: Model) -> None:
        self._problem = problem
        self.pairs = [x for x in model.complementarities if gap_name(x, 0) in problem.unknowns]
        sides = [(pair, side) for pair in self.pairs for side in (0, 1)]
        variables = {x.target for pair, side in sides if (x := variable_of(pair, side, model)) is not None}
        self.in_ratios = {
            gap_name(pair, side): not any(_may_be_zero(x, variables) for x in pair.sides[side]) for pair, side in sides
        }
        # Where a quantity can fall to zero, the factor of its demand that vanishes with it keeps no sign.
        self.chokes = any(x.quantity.target in variables and not always_sells(x, model) for x in model.markets)

    def started(self, economy: Economy) -> tuple[Economy, Array]:
        """Starts each gap that is a difference at its value. Also gives, for both sides of all rows, where that is zero."""
        given, closed = {}, []
        for pair in self.pairs:
            cells = economy.cells(economy.model.domain_of(gap_name(pair, 0)))
            closed.append(np.zeros((2, cells.size), bool))
            for side, (larger, smaller) in enumerate(pair.sides):
                if not self.in_ratios[gap_name(pair, side)]:
                    values = economy.evaluator(pair.domain, Need.NONE).numbers(larger - smaller)
                    given[gap_name(pair, side)], closed[-1][side] = Table(cells, values), values <= 0
        return economy.with_changes(given), np.hstack(closed)

    def gaps_in(self, system: System) -> dict[Complementarity, Gaps]:
        """Pairs with no rows are left out."""
        unknowns, found = {x.name: x for x in system.graph.unknowns}, {}
        products = [x for x in self._problem.equations if x.right == Ref(SMOOTHING)]
        for pair in self.pairs:
            first, second = gap_name(pair, 0), gap_name(pair, 1)
            if first in unknowns:
                found[pair] = Gaps(
                    (unknowns[first], unknowns[second]),
                    (not self.in_ratios[first], not self.in_ratios[second]),
                    next(x for x in products if first in names_in(x.left)),
                )
        return found

    def failing(self, pair: Complementarity, economy: Economy) -> Array:
        """The rows in which one of the pair's inequalities does not hold as written."""
        holds = _holding(pair, economy)
        if np.isnan(holds).any() and (near := beside_zero(self._problem, economy)):
            holds = np.where(np.isnan(holds), _holding(pair, near), holds)
        return (holds != 1).any(axis=0)


def _may_be_zero(side: Expr, variables: set[str]) -> bool:
    """Whether one of these variables is a factor of every term."""
    if side.is_Add or side.is_Mul:
        return (all if side.is_Add else any)(_may_be_zero(x, variables) for x in side.args)
    if side.is_Pow:
        return not side.exp.could_extract_minus_sign() and _may_be_zero(side.base, variables)
    return isinstance(side, Ref) and side.target in variables and not side.version


def _holding(pair: Complementarity, economy: Economy) -> Array:
    with pair.origin.error_location():
        evaluator = economy.evaluator(pair.domain)
        tests = (Op(">=", a - b, -LIMIT * (magnitude(a) + magnitude(b)) - 1e-14) for a, b in pair.sides)
        holds = np.array([evaluator.numbers(test) for test in tests])
        # An infinite side makes the tolerance infinite too.
        return np.where([evaluator.numbers(a - b) == -np.inf for a, b in pair.sides], 0, holds)
