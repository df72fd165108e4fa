"""A likelihood that reads parameters alone, and falls into problems that share no freed value.

A point has a row for each problem, and a column for each of the `refs`: the freed values as the log density writes them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, cached_property, reduce

import casadi
import numpy as np
import sympy

from hfdsl.compile.graph.block_values import Kernel
from hfdsl.compile.graph.graph import Block, Scalar, Total
from hfdsl.compile.graph.lowering import log_sum_exp
from hfdsl.compile.kernels.program import slopes
from hfdsl.data.arrays.cells import Need
from hfdsl.data.arrays.tables import Cells
from hfdsl.data.economy.economy import Economy
from hfdsl.estimate.common.estimates import earlier_blocks, freed_cells, freed_values
from hfdsl.estimate.common.groups import group_numbers, grouped_cells
from hfdsl.estimate.common.parameters import Space
from hfdsl.estimate.common.sample import observation_weights
from hfdsl.model.check.criteria import Criterion
from hfdsl.model.ir.nodes import Expr, Op, Reduce, Ref
from hfdsl.model.ir.rewrite import all_leaves, names_in
from hfdsl.model.operators.table import OPERATORS
from hfdsl.support.array_types import Array
from .batched_newton import Peaks, ascend
from .log_density import opened

_MOST_REFS = 30
# How near a value may come to its bound, relative to the bound or to its start's distance from it.
_MARGIN = 1e-12


class Separable:
    @staticmethod
    def of(economy: Economy, estimation: Criterion) -> Separable | None:
        read = (economy.model.quantities[name] for name in names_in(estimation.terms[0]))
        if any(x.role != "param" for x in read) or not economy.frame(estimation.observations).size:
            return None
        found = Separable(economy, estimation)
        return found if found._is_compilable() else None

    def __init__(self, economy: Economy, estimation: Criterion) -> None:
        self.economy, self.estimation = economy, estimation
        self.rows = economy.evaluator(estimation.observations, Need.NONE)
        if estimation.groups.letters:
            self.freed, self.value_groups = grouped_cells(economy, estimation)
        else:
            self.freed = freed_cells(economy, estimation)
            self.value_groups = np.zeros(sum(own.cells.size for own in self.freed.values()), int)
        self.term = opened(estimation.terms[0], self.freed, self.rows)
        read = [x for x in all_leaves(self.term) if isinstance(x, Ref) and x.target in self.freed and not x.version]
        self._sums = [x for x in all_leaves(self.term) if isinstance(x, Reduce) and names_in(x) & self.freed.keys()]
        self._places = {} if self._sums else {x: at for x in read if np.any((at := self._place(x)) >= 0)}
        self.refs = list(self._places)

    def _place(self, ref: Ref) -> Array:
        """Where each observation finds the value among the freed ones, or -1."""
        sizes, cells = [own.cells.size for own in self.freed.values()], self.freed[ref.target].cells
        at = cells.match(Cells(cells.sets, tuple(map(self.rows.positions, ref.indices)), self.rows.frame.size))
        return np.where(at < 0, -1, at + sum(sizes[: list(self.freed).index(ref.target)]))

    def _is_compilable(self) -> bool:
        operations = (x.operator for x in all_leaves(self.term) if isinstance(x, Op) and self.moves(x))
        return 0 < len(self.refs) <= _MOST_REFS and all(OPERATORS[name].casadi for name in operations)

    @cached_property
    def separates(self) -> bool:
        """Finds the problems, if each observation reads the values of one problem and no other."""
        places = np.column_stack(list(self._places.values()))
        _, self.firsts, self.problems = np.unique(places[:, 0], return_index=True, return_inverse=True)
        self.places = places[self.firsts]
        if places.min() < 0 or np.any(places != self.places[self.problems]):
            return False
        if len(np.unique(self.places)) < self.places.size:
            return False
        # A cluster may span the problems of one group, and tie their errors together.
        if self.estimation.clusters and len(np.unique(self.row_groups)) < len(self.firsts):
            return False
        # Evaluating it as written names any missing cell. What a failed group left missing only fails another.
        if not any(fit.failure for block in earlier_blocks(self.economy) for fit in block.fits):
            self.economy.evaluator(self.estimation.observations).numbers(self.estimation.terms[0])
        self.weights = observation_weights(self.economy, self.estimation)
        self.size = self.totals(np.ones(len(places)))
        self._read_bounds()
        return True

    def _read_bounds(self) -> None:
        space = Space(self.freed)
        self.declared = space.values(space.coordinates(freed_values(self.economy, self.freed)))
        self.start = self.declared[self.places]
        self.lower, self.upper = (
            np.where(np.isfinite(x), x + sign * _MARGIN * np.where(x == 0, np.abs(self.start), np.abs(x)), x)
            for sign, x in ((1, space.lower[self.places]), (-1, space.upper[self.places]))
        )

    @cached_property
    def row_groups(self) -> Array:
        block = self.estimation
        if not block.groups.letters:
            return np.zeros(len(self.problems), int)
        return group_numbers(self.economy, block.groups, block.observations, block.group_indices)

    @cached_property
    def members(self) -> list[Array]:
        """Each problem's observations."""
        return np.split(np.argsort(self.problems, kind="stable"), np.cumsum(np.bincount(self.problems))[:-1])

    def reads(self, e: Expr) -> list[Ref]:
        return [leaf for leaf in all_leaves(e) if leaf in self._places]

    def moves(self, e: Expr) -> bool:
        return bool(self.reads(e))

    def varies(self, e: Expr) -> bool:
        """Whether it differs between the observations of a problem."""
        if self.moves(e):
            return any(map(self.varies, e.args or e.operands))
        values = self.rows.numbers(e)
        return not np.array_equal(values, values[self.firsts][self.problems], equal_nan=True)

    def totals(self, values: Array) -> Array:
        return np.bincount(self.problems, np.where(self.weights > 0, self.weights * values, 0))

    def compiled(self, expressions: Sequence[Expr], order: int, rows: Array) -> Callable[[Array], Array]:
        """From a point for each of the rows, to the values; then by `order` their slopes and the Hessians' lower halves."""
        block = Block(rows)
        symbols = [block.slot(Total(len(rows), 0, True, []), rows) for _ in self.refs]

        @cache
        def lowered(e: Expr) -> Scalar:
            if not self.moves(e):
                return block.slot(None, self.rows.numbers(e)[rows])
            if isinstance(e, Ref):
                return symbols[self.refs.index(e)]
            if isinstance(e, Op) and (function := OPERATORS[e.operator].casadi):
                return function(*map(lowered, e.operands))
            if e.func is sympy.log and len(parts := logs_of_parts(e.args[0])) > 1:
                return log_sum_exp([*map(lowered, parts)])
            if e.is_Add or e.is_Mul or e.is_Pow:
                return reduce(casadi.plus if e.is_Add else casadi.times if e.is_Mul else pow, map(lowered, e.args))
            return getattr(casadi, e.func.__name__)(lowered(e.args[0]))

        outputs = [*map(lowered, expressions)]
        first = [slopes(value, symbols) for value in outputs] if order else []
        outputs += [x for own in first for x in own]
        if order > 1:
            outputs += [x for own in first for at, slope in enumerate(own) for x in slopes(slope, symbols[: at + 1])]
        kernel = Kernel(block, outputs)

        def run(point: Array) -> Array:
            found = np.empty((len(outputs), len(rows)))
            kernel.run(list(point.T), list(found))
            return found

        return run

    @cached_property
    def by_row(self) -> Callable[[Array], Array]:
        return self.compiled([self.term], 2, np.arange(len(self.problems)))

    def scores(self, point: Array) -> Array:
        found = self.by_row(point[self.problems])[1 : len(self.refs) + 1]
        return np.where(self.weights > 0, self.weights * found, 0).T

    def _evaluate(self, point: Array) -> tuple[Array, Array, Array]:
        count, rows = len(self.refs), self.by_row(point.T[:, self.problems].T)
        totals = np.column_stack([*map(self.totals, rows)])
        hessian, (later, earlier) = np.empty((len(point), count, count)), np.tril_indices(count)
        hessian[:, later, earlier] = hessian[:, earlier, later] = totals[:, count + 1 :]
        return totals[:, 0], totals[:, 1 : count + 1], hessian

    def ascend(self, start: Array, lower: Array | None = None, upper: Array | None = None) -> Peaks:
        lower, upper = (own if x is None else x for x, own in ((lower, self.lower), (upper, self.upper)))
        return ascend(self._evaluate, start, lower, upper, self.size)

    def heights(self, peaks: Peaks) -> Array:
        """Their values, but no peak counts that was not reached, or that has no top, as where a spread shrinks to 0."""
        outer = (peaks.point <= self.lower) | (peaks.point >= self.upper)
        bound = np.abs(np.where(peaks.gradient < 0, self.lower, self.upper))
        at_zero = bound <= 2 * _MARGIN * np.abs(self.start)
        endless = outer & at_zero & (np.abs(peaks.gradient) * bound > 1e-3)
        return np.where(peaks.converged & ~endless.any(axis=1), peaks.value, -np.inf)


def logs_of_parts(e: Expr) -> list[Expr]:
    """If `e` adds up multiples of exponentials, the log of each; or else nothing."""
    if e.is_Add:
        parts = [logs_of_parts(term) for term in e.args]
        return [log for own in parts for log in own] if all(parts) else []
    factors = sympy.Mul.make_args(e)
    inner = [(x, [x.args[0]] if x.func is sympy.exp else logs_of_parts(x) if x.is_Add else []) for x in factors]
    logs = [sympy.log(sympy.Mul(*(x for x, own in inner if not own)))]
    for own in (own for _, own in inner if own):
        logs = [log + part for log in logs for part in own]
    return logs if any(own for _, own in inner) else []
