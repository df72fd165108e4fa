"""Puts variables exactly on the bounds that bind, and finds those that lie on bounds that they may not reach.

A pair is a complementarity: two inequalities that must both hold, at least one of them with equality.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import sympy

from hfdsl.compile.formulation.problem import Problem
from hfdsl.data.arrays.tables import Table, with_rows_replaced
from hfdsl.data.arrays.values import Need
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import Expr, Ref
from hfdsl.model.ir.rewrite import names_in
from hfdsl.model.ir.statements import Complementarity
from hfdsl.solve.nonlinear.newton import NEWTON_TOLERANCE
from hfdsl.solve.nonlinear.verify import VERIFICATION_TOLERANCE
from hfdsl.support.array_types import BoolArray, IntArray


@dataclass(frozen=True)
class _VariableLimit:
    """One inequality of a complementarity, rearranged to `variable <= value` if `is_upper`, or `variable >= value`.

    `side` is 0 for the pair's first inequality and 1 for its second. The limit `is_fixed` if `value` reads no unknown.
    """

    pair: Complementarity
    side: int
    variable: Ref
    value: Expr
    is_upper: bool
    is_fixed: bool


class VariableLimits:
    """The inequalities of a problem that can be read as a lower or upper limit on one variable."""

    def __init__(self, problem: Problem, model: CheckedModel, pairs: list[Complementarity]) -> None:
        self._problem, self._model = problem, model
        self._variables = {name: unknown for name, unknown in problem.unknowns.items() if unknown.role == "var"}
        chosen = {choice.ref.target for maximization in model.maximizations for choice in maximization.choices}
        compared = {name for pair in pairs for a, b in pair.sides for name in names_in(a) | names_in(b)}
        self._must_be_finite = (chosen | compared) & self._variables.keys()
        limits = (limit for pair in pairs for side in (0, 1) for limit in self._find_limits(pair, side))
        # Fixed limits come first, since the others may read the variables that those set.
        self._limits = sorted(limits, key=lambda limit: not limit.is_fixed)

    def _find_limits(self, pair: Complementarity, side: int) -> Iterator[_VariableLimit]:
        """Yields the limits that the pair's first (`side` 0) or second (`side` 1) inequality puts on single variables.

        A variable that stands alone on one side is limited by the other side, as `x` is in `x <= y * z`. A variable
        that is a term with a numeric factor, as in `2 * x + a <= b`, is limited only if the other terms read no
        unknown.
        """
        larger, smaller = pair.sides[side]
        for this_side, opposite, is_smaller in ((larger, smaller, False), (smaller, larger, True)):
            for term in sympy.Add.make_args(this_side):
                factor, ref = term.as_coeff_Mul()
                if not isinstance(ref, Ref) or ref.version or ref.target not in self._variables:
                    continue
                stands_alone = this_side == ref
                value = opposite if stands_alone else (opposite - (this_side - term)) / factor
                if (is_fixed := self._is_fixed(value)) or stands_alone:
                    is_upper = is_smaller if factor > 0 else not is_smaller
                    yield _VariableLimit(pair, side, ref, value, is_upper, is_fixed)

    def _is_fixed(self, value: Expr) -> bool:
        """Returns whether an expression reads no unknown, either directly or through a `let`."""
        read = [self._model.quantities[name] for name in names_in(value) if name in self._model.quantities]
        formulas = [quantity.value for quantity in read if quantity.role == "let" and quantity.value is not None]
        return all(x.name not in self._problem.unknowns for x in read) and all(map(self._is_fixed, formulas))

    def is_simple_bound(self, pair: Complementarity) -> bool:
        """Returns whether the pair's first inequality is a fixed limit on one variable."""
        return any(limit.pair is pair and limit.side == 0 and limit.is_fixed for limit in self._limits)

    def snap_to_limits(self, economy: Economy, active_set: Mapping[Complementarity, BoolArray]) -> Economy:
        """Returns the economy with each variable that has reached a limit set exactly equal to that limit.

        `active_set` marks, for each pair, the rows in which the first inequality binds. In the other rows the second
        binds. If no value changes, `economy` itself is returned, so that callers can test for a change with `is`.
        """
        # A cell that has several limits is set by the first that it has reached.
        is_set: dict[str, BoolArray] = {}
        for limit in (limit for limit in self._limits if limit.pair in active_set):
            name, evaluator = limit.variable.target, economy.evaluator(limit.pair.domain, Need.NONE)
            table = economy.table(name)
            values, limits = evaluator.numbers(limit.variable), evaluator.numbers(limit.value)
            binds = ~active_set[limit.pair] if limit.side else active_set[limit.pair]
            with np.errstate(invalid="ignore"):
                slack = limits - values if limit.is_upper else values - limits
                if limit.is_fixed:
                    is_reached = binds | (slack <= NEWTON_TOLERANCE * np.abs(limits))
                else:
                    is_reached = binds & (np.abs(slack) <= VERIFICATION_TOLERANCE * np.abs(limits))
            cells = _limited_cells(limit, economy)
            is_cell_set = is_set.setdefault(name, np.zeros(table.cells.size, bool))
            rows = np.flatnonzero(is_reached & np.isfinite(slack) & (cells >= 0))
            rows = rows[~is_cell_set[cells[rows]]]
            is_cell_set[cells[rows]] = True
            if slack[rows].any():
                economy = economy.with_changes({name: with_rows_replaced(table, cells[rows], limits[rows])})
        return economy

    def has_infinite_variable(self, economy: Economy) -> bool:
        """Returns whether a variable that someone chooses, or that stands in an inequality, is infinite."""
        return any(np.isinf(economy.table(name).values).any() for name in self._must_be_finite)

    def is_on_open_bound(self, economy: Economy) -> BoolArray:
        """Marks the cells that are infinite, or equal a bound that their variable's declaration excludes.

        An example is a zero in a variable declared `> 0`. The masks of all variables are concatenated into one array.
        """
        masks = [np.zeros(0, bool)]
        for name in self._variables:
            variable, values = economy.model.quantities[name], economy.table(name).values
            bounds, evaluator = variable.bounds, economy.evaluator(variable.domain, Need.NONE)
            mask = np.isinf(values)
            for bound, is_closed in zip((bounds.lower, bounds.upper), bounds.closed, strict=True):
                if not is_closed and not bound.is_infinite:
                    mask |= values == evaluator.numbers(bound)
            masks.append(mask)
        return np.concatenate(masks)


def _limited_cells(limit: _VariableLimit, economy: Economy) -> IntArray:
    """Returns, for each row of the limit's pair, the position of the limited cell in the variable's table.

    The position is -1 if the row refers to a cell that does not exist. To find the positions, the reference to the
    variable is evaluated in an economy where each cell holds its own number, counted from 1.
    """
    name = limit.variable.target
    cells = economy.table(name).cells
    numbered = economy.with_changes({name: Table(cells, np.arange(1.0, cells.size + 1))})
    numbers = Evaluator(numbered, economy.frame(limit.pair.domain), Need.NONE).numbers(limit.variable)
    return np.nan_to_num(numbers).astype(int) - 1
