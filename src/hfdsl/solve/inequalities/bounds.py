"""Puts variables exactly on the bounds that bind, and finds those that lie where they may not."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import sympy

from hfdsl.compile.formulation.problem import Problem
from hfdsl.data.arrays.cells import Need
from hfdsl.data.arrays.tables import Table, overwritten
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.model.ir.model import Complementarity, Model
from hfdsl.model.ir.nodes import Expr, Ref
from hfdsl.model.ir.rewrite import names_in
from hfdsl.solve.nonlinear.newton import TOLERANCE
from hfdsl.solve.nonlinear.verify import LIMIT
from hfdsl.support.array_types import Array


@dataclass(frozen=True)
class _Limit:
    """One side of a pair, read as a limit on a variable. It `is_fixed` if no unknown moves it."""

    pair: Complementarity
    side: int
    variable: Ref
    value: Expr
    is_upper: bool
    is_fixed: bool


class Limits:
    """The inequalities of a problem that compare a variable with something else."""

    def __init__(self, problem: Problem, model: Model, pairs: list[Complementarity]) -> None:
        self._problem, self._model = problem, model
        self._variables = {name: x for name, x in problem.unknowns.items() if x.role == "var"}
        chosen = {choice.ref.target for x in model.maximizations for choice in x.choices}
        compared = {name for pair in pairs for a, b in pair.sides for name in names_in(a) | names_in(b)}
        self._finite = (chosen | compared) & self._variables.keys()
        found = (limit for pair in pairs for side in (0, 1) for limit in self._limits_in(pair, side))
        # Fixed limits come first, since the others may read the variables that those set.
        self._limits = sorted(found, key=lambda limit: not limit.is_fixed)

    def _limits_in(self, pair: Complementarity, side: int) -> Iterator[_Limit]:
        larger, smaller = pair.sides[side]
        for own, other, is_upper in ((larger, smaller, False), (smaller, larger, True)):
            for term in sympy.Add.make_args(own):
                factor, ref = term.as_coeff_Mul()
                if isinstance(ref, Ref) and not ref.version and ref.target in self._variables:
                    value = other if own == ref else (other - (own - term)) / factor
                    if (is_fixed := self._is_fixed(value)) or own == ref:
                        yield _Limit(pair, side, ref, value, is_upper == bool(factor > 0), is_fixed)

    def _is_fixed(self, value: Expr) -> bool:
        read = [self._model.quantities[name] for name in names_in(value) if name in self._model.quantities]
        return not any(
            x.name in self._problem.unknowns or (x.role == "let" and not self._is_fixed(x.value)) for x in read
        )

    def is_bound(self, pair: Complementarity) -> bool:
        """Whether the pair's first inequality is a fixed limit on one variable."""
        return any(x.pair is pair and x.side == 0 and x.is_fixed for x in self._limits)

    def snapped(self, economy: Economy, binding: Mapping[Complementarity, Array]) -> Economy:
        """The economy with no rounding error between a variable and a limit that it has reached.

        `binding` has the rows in which each pair's first inequality binds. It is the same economy if nothing moves.
        """
        settled: dict[str, Array] = {}
        for limit in (x for x in self._limits if x.pair in binding):
            name, rows = limit.variable.target, economy.evaluator(limit.pair.domain, Need.NONE)
            table, values, limits = economy.table(name), rows.numbers(limit.variable), rows.numbers(limit.value)
            binds = binding[limit.pair] != bool(limit.side)
            with np.errstate(invalid="ignore"):
                slack = limits - values if limit.is_upper else values - limits
                if limit.is_fixed:
                    reached = binds | (slack <= TOLERANCE * np.abs(limits))
                else:
                    reached = binds & (np.abs(slack) <= LIMIT * np.abs(limits))
            cells = _cells_read(limit, economy)
            done = settled.setdefault(name, np.zeros(table.cells.size, bool))
            at = np.flatnonzero(reached & np.isfinite(slack) & (cells >= 0))
            at = at[~done[cells[at]]]
            done[cells[at]] = True
            if slack[at].any():
                economy = economy.with_changes({name: overwritten(table, cells[at], limits[at])})
        return economy

    def is_infinite(self, economy: Economy) -> bool:
        """Whether a variable is infinite that is chosen or stands in an inequality."""
        return any(np.isinf(economy.table(name).values).any() for name in self._finite)

    def on_open_bounds(self, economy: Economy) -> Array:
        """For the cells of all variables, which equal a bound that their declaration excludes. Infinity is such a bound."""
        found = [np.zeros(0, bool)]
        for name in self._variables:
            variable, values = economy.model.quantities[name], economy.table(name).values
            bounds, rows = variable.bounds, economy.evaluator(variable.domain, Need.NONE)
            found.append(np.isinf(values))
            for end, is_closed in zip((bounds.lower, bounds.upper), bounds.closed, strict=True):
                if not is_closed and not end.is_infinite:
                    found[-1] |= values == rows.numbers(end)
        return np.concatenate(found)


def _cells_read(limit: _Limit, economy: Economy) -> Array:
    """For each row of the pair, the variable's cell that it reads, or -1 if there is none."""
    name = limit.variable.target
    cells = economy.table(name).cells
    numbered = economy.with_changes({name: Table(cells, np.arange(1.0, cells.size + 1))})
    numbers = Evaluator(numbered, economy.frame(limit.pair.domain), Need.NONE).numbers(limit.variable)
    return np.nan_to_num(numbers).astype(int) - 1
