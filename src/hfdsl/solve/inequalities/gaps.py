"""The gaps of a problem's inequalities: how each is measured, where it starts, and whether it has the right sign."""

from __future__ import annotations

import numpy as np
import sympy

from hfdsl.compile.formulation.problem import Problem
from hfdsl.compile.system.system import System
from hfdsl.data.arrays.tables import Table
from hfdsl.data.arrays.values import Need
from hfdsl.data.economy.economy import Economy
from hfdsl.derive.markets.signs import has_no_choke_price
from hfdsl.derive.optimality.complementarity import SMOOTHING, find_variable_compared_with_zero, gap_name
from hfdsl.model.ir.magnitude import magnitude
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import Expr, Op, Ref, children
from hfdsl.model.ir.rewrite import names_in
from hfdsl.model.ir.statements import Complementarity
from hfdsl.solve.nonlinear.verify import VERIFICATION_TOLERANCE, nudge_off_zero
from hfdsl.support.array_types import BoolArray, FloatArray
from .smoothing_newton import GapPair


class InequalityGaps:
    """The hidden variables that measure how far each inequality of a problem is from binding.

    Attributes:
        pairs: The model's complementarities that belong to the problem.
        is_log_ratio: For each gap's name, whether it is the log of the ratio of its inequality's sides. If a side can
            fall to zero, the gap is their difference instead.
        has_choke_price: Whether a market's quantity can fall to zero at a finite price. The factor of its demand that
            vanishes there keeps no sign, so the compiler should assume none.
    """

    def __init__(self, problem: Problem, model: CheckedModel) -> None:
        self._problem = problem
        self.pairs = [pair for pair in model.complementarities if gap_name(pair, 0) in problem.unknowns]
        inequalities = [(pair, side) for pair in self.pairs for side in (0, 1)]
        bounded_at_zero = {
            x.target
            for pair, side in inequalities
            if (x := find_variable_compared_with_zero(pair, side, model)) is not None
        }
        self.is_log_ratio = {
            gap_name(pair, side): not any(_vanishes_with(x, bounded_at_zero) for x in pair.sides[side])
            for pair, side in inequalities
        }
        self.has_choke_price = any(
            market.quantity.target in bounded_at_zero and not has_no_choke_price(market, model)
            for market in model.markets
        )

    def with_starting_gaps(self, economy: Economy) -> tuple[Economy, BoolArray]:
        """Starts each gap that is a difference at the value that its inequality has in the economy.

        Returns:
            The new economy, and a mask of shape (2, rows of all pairs) of those gaps that start at zero or below.
        """
        starts, masks = {}, []
        for pair in self.pairs:
            cells = economy.cells(economy.model.domain_of(gap_name(pair, 0)))
            is_closed = np.zeros((2, cells.size), bool)
            for side, (larger, smaller) in enumerate(pair.sides):
                if not self.is_log_ratio[gap_name(pair, side)]:
                    values = economy.evaluator(pair.domain, Need.NONE).numbers(larger - smaller)
                    starts[gap_name(pair, side)] = Table(cells, values)
                    is_closed[side] = values <= 0
            masks.append(is_closed)
        return economy.with_changes(starts), np.hstack(masks)

    def find_in(self, system: System) -> dict[Complementarity, GapPair]:
        """Returns the compiled gaps of each complementarity in a smoothed system. Pairs with no rows are left out."""
        unknowns, gap_pairs = {unknown.name: unknown for unknown in system.graph.unknowns}, {}
        products = [equation for equation in self._problem.equations if equation.right == Ref(SMOOTHING)]
        for pair in self.pairs:
            first, second = gap_name(pair, 0), gap_name(pair, 1)
            if first in unknowns:
                gap_pairs[pair] = GapPair(
                    unknowns=(unknowns[first], unknowns[second]),
                    is_difference=(not self.is_log_ratio[first], not self.is_log_ratio[second]),
                    product=next(equation for equation in products if first in names_in(equation.left)),
                )
        return gap_pairs

    def is_violated(self, pair: Complementarity, economy: Economy) -> BoolArray:
        """Marks the rows in which one of the pair's inequalities does not hold as written.

        An inequality that has no value where a variable is exactly zero is tested with that variable just above zero.
        """
        holds = _test_inequalities(pair, economy)
        if np.isnan(holds).any() and (off_zero := nudge_off_zero(self._problem, economy)):
            holds = np.where(np.isnan(holds), _test_inequalities(pair, off_zero), holds)
        return (holds != 1).any(axis=0)


def _vanishes_with(expression: Expr, variables: set[str]) -> bool:
    """Returns whether every term has one of these variables as a factor, so that it is zero when they are."""
    if isinstance(expression, sympy.Add):
        return all(_vanishes_with(term, variables) for term in children(expression))
    if isinstance(expression, sympy.Mul):
        return any(_vanishes_with(factor, variables) for factor in children(expression))
    if isinstance(expression, sympy.Pow):
        return not expression.exp.could_extract_minus_sign() and _vanishes_with(expression.base, variables)
    return isinstance(expression, Ref) and expression.target in variables and not expression.version


def _test_inequalities(pair: Complementarity, economy: Economy) -> FloatArray:
    """Tests the pair's two inequalities to the tolerance of a solution, relative to the size of their terms.

    Returns an array of shape (2, rows), with 1 where an inequality holds, 0 where it fails, NaN where it has no value.
    """
    with pair.origin.error_location():
        evaluator = economy.evaluator(pair.domain)
        tests = (
            Op(">=", a - b, -VERIFICATION_TOLERANCE * (magnitude(a) + magnitude(b)) - 1e-14) for a, b in pair.sides
        )
        holds = np.array([evaluator.numbers(test) for test in tests])
        # An infinite side makes the tolerance infinite too.
        return np.where([evaluator.numbers(a - b) == -np.inf for a, b in pair.sides], 0, holds)
