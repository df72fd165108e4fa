"""Measures the gaps of a problem's inequalities: where each starts, its sign, and its share of the equations.

The gap of an inequality is a hidden variable for its slack, and is zero where the inequality binds. A pair is a
complementarity: two inequalities of which at least one must bind.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import sympy

from hfdsl.compile.formulation.problem import Problem
from hfdsl.compile.graph.graph import CellGroup, Unknown
from hfdsl.compile.system.jacobian import Band, Stripe
from hfdsl.compile.system.system import System, SystemPoint
from hfdsl.data.arrays.indexing import is_identity_index, segment_max, take_or_scalar
from hfdsl.data.arrays.tables import Table
from hfdsl.data.arrays.values import Need
from hfdsl.data.economy.economy import Economy
from hfdsl.derive.markets.bounds import has_no_choke_price
from hfdsl.derive.optimality.complementarity import SMOOTHING, find_variable_compared_with_zero, gap_name
from hfdsl.model.ir.arithmetic import magnitude
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import Expr, Op, Ref, children
from hfdsl.model.ir.rewrite import names_in
from hfdsl.model.ir.statements import Complementarity, Equation
from hfdsl.solve.nonlinear.verify import VERIFICATION_TOLERANCE, nudge_off_zero
from hfdsl.support.array_types import BoolArray, FloatArray, IntArray

# Shares are kept at least this large, so that the product of two does not underflow and has a finite log.
MIN_SHARE = 1e-150


@dataclass(frozen=True)
class GapPair:
    """The two gaps of one complementarity in a compiled system.

    Attributes:
        unknowns: The gaps of the first and the second inequality, each with a cell for every row.
        is_difference: Whether each is the difference of its inequality's sides, rather than the log of their ratio.
        product: The equation that sets the product of the gaps to the smoothing.
    """

    unknowns: tuple[Unknown, Unknown]
    is_difference: tuple[bool, bool]
    product: Equation

    @property
    def size(self) -> int:
        """The number of the complementarity's rows."""
        return self.unknowns[0].size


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
        compared_with_zero = (find_variable_compared_with_zero(pair, side, model) for pair, side in inequalities)
        bounded_at_zero = {variable.target for variable in compared_with_zero if variable is not None}
        self.is_log_ratio = {
            gap_name(pair, side): not any(_vanishes_with(x, bounded_at_zero) for x in pair.sides[side])
            for pair, side in inequalities
        }
        markets_with_zeros = (market for market in model.markets if market.quantity.target in bounded_at_zero)
        self.has_choke_price = not all(has_no_choke_price(market, model) for market in markets_with_zeros)

    def with_starting_gaps(self, economy: Economy) -> tuple[Economy, BoolArray]:
        """Sets the starting value of each gap to the difference of its inequality's sides, evaluated in `economy`.

        Gaps that are log ratios are left alone.

        Returns:
            The new economy, and a mask of the gaps that were set to zero or less. The mask has shape
            (2, rows of all pairs), with one line for the first inequalities and one for the second.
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
    """Returns whether `expression` is zero when the `variables` are, because each term has one of them as a factor."""
    if isinstance(expression, sympy.Add):
        return all(_vanishes_with(term, variables) for term in children(expression))
    if isinstance(expression, sympy.Mul):
        return any(_vanishes_with(factor, variables) for factor in children(expression))
    if isinstance(expression, sympy.Pow):
        return not expression.exp.could_extract_minus_sign() and _vanishes_with(expression.base, variables)
    return isinstance(expression, Ref) and expression.target in variables and not expression.version


def _test_inequalities(pair: Complementarity, economy: Economy) -> FloatArray:
    """Tests the pair's two inequalities to the tolerance of a solution, relative to the size of their terms.

    Returns an array of shape (2, rows). An entry is 1 if the inequality holds, 0 if it fails, and NaN if it has no
    value.
    """
    with pair.origin.error_location():
        evaluator = economy.evaluator(pair.domain)
        gaps = [larger - smaller for larger, smaller in pair.sides]
        floors = [-VERIFICATION_TOLERANCE * (magnitude(a) + magnitude(b)) - 1e-14 for a, b in pair.sides]
        holds = [evaluator.numbers(Op(">=", gap, floor)) for gap, floor in zip(gaps, floors, strict=True)]
        # An infinite side makes the tolerance infinite too.
        return np.where([evaluator.numbers(gap) == -np.inf for gap in gaps], 0, holds)


class GapShares:
    """Computes each gap's share, a measure of the gap's size that has no units.

    The share is the largest derivative, in absolute value, of any equation's relative error with respect to the gap's
    log. For example, in `price + gap = cost` it is of the order of `gap / cost`. Effects through sums count too.
    """

    def __init__(self, system: System, gaps: Sequence[CellGroup], ignored: Collection[Equation]) -> None:
        """Finds the entries of the Jacobian through which the gaps affect the equations.

        `gaps` are unknowns of the system, and must be in logs. The equations in `ignored` do not count towards a share.
        """
        self._gaps, self._structure = gaps, system.structure
        equations = dict.fromkeys(residual.equation for residual in system.graph.residuals)
        row_groups = zip(equations, self._structure.row_groups, strict=False)
        ignored_rows = {group for equation, group in row_groups if equation in ignored}
        # The Jacobian's entries in the columns of each gap, and then of each sum that depends on a gap.
        self._entries: dict[CellGroup, list[tuple[Band, Stripe]]] = {}
        for group in (*gaps, *system.graph.totals):
            if group in gaps or any(band.group == group for entries in self._entries.values() for band, _ in entries):
                bands = (x for x in self._structure.bands if x.group not in ignored_rows and x.group != group)
                self._entries[group] = [(band, x) for band in bands for x in band.stripes if x.group == group]

    def evaluate(self, point: SystemPoint) -> FloatArray:
        """Returns the shares of the cells of all gaps at a point, one gap after another."""
        by_group: dict[CellGroup, FloatArray] = {}
        # The outermost sums come first, so that the chain rule can pass their shares on to their terms.
        for group, entries in reversed(self._entries.items()):
            shares = by_group[group] = np.full(group.size, MIN_SHARE)
            for band, derivative in entries:
                effects = np.abs(derivative.entries(point.partials))
                if band.group in by_group:
                    effects = effects * take_or_scalar(by_group[band.group], band.rows)
                elif not point.in_logs:
                    scales = point.scales[self._structure.first_rows[band.group] :]
                    effects = effects / take_or_scalar(scales, band.rows)
                effects = np.broadcast_to(effects, len(band.rows))
                if len(effects) != group.size or not is_identity_index(derivative.columns):
                    effects = segment_max(effects, derivative.columns, group.size)
                np.fmax(shares, effects, out=shares)
        return np.concatenate([by_group[gap] for gap in self._gaps])

    def equation_rows(self) -> IntArray:
        """Returns, for each cell of each gap in turn, the row of the system in which that cell appears.

        If a cell appears in several rows, the last one found is returned.
        """
        by_gap = [np.zeros(gap.size, int) for gap in self._gaps]
        for rows, gap in zip(by_gap, self._gaps, strict=True):
            for band, derivative in self._entries[gap]:
                rows[derivative.columns] = self._structure.first_rows[band.group] + band.rows
        return np.concatenate(by_gap)
