"""A regression's data, group by group, with a count of the rows that it leaves out."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from hfdsl.data.arrays.cells import Need, show
from hfdsl.data.arrays.frame import Frame, as_codes
from hfdsl.errors import ModelError
from hfdsl.estimate.common.sample import whole_number
from hfdsl.model.check.regress_block import Regression
from hfdsl.model.check.regress_terms import Series, Term
from hfdsl.model.ir.nodes import ZERO, Expr, Key
from hfdsl.support.array_types import Array
from .design import Surface, Unknowns
from .fixed_effects import alone
from .missing import Cause, causes, lacking
from .polynomials import Polynomial


@dataclass(frozen=True)
class Columns:
    """A term's columns as they are; or with a `degree`, the arguments of its polynomial."""

    surfaces: list[Surface]
    degree: int | None

    @property
    def moves(self) -> bool:
        return any(surface.moves for surface in self.surfaces)


def stacked(terms: Iterable[Columns], rows: Array) -> Array:
    """The terms side by side, on some rows."""
    parts = [np.zeros((len(rows), 0))]
    for term in terms:
        values = [surface.values[rows] for surface in term.surfaces]
        parts += values if term.degree is None else [Polynomial(values, term.degree, len(rows)).basis]
    return np.column_stack(parts)


def split_by(groups: Array, count: int) -> list[Array]:
    """The places of each group's members."""
    return np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups, minlength=count))[:-1])


class Sample:
    """Everything is evaluated once, on the rows of all groups. `rows` holds those that each group uses."""

    def __init__(self, regression: Regression, unknowns: Unknowns, groups: Array, count: int) -> None:
        self.regression, self.unknowns, self._groups = regression, unknowns, groups
        self.evaluator = unknowns.economy.evaluator(regression.observations, Need.NONE)
        self.frame = Frame.of(self.evaluator.frame.columns, self.evaluator.frame.size)
        self.left_out: list[Counter[str]] = [Counter() for _ in range(count)]
        self._kept = np.ones(self.frame.size, bool)
        self.residual, self.outcome, self.noise, self.weight = map(
            self._surface, (regression.terms[0], regression.outcome, regression.noise, regression.weight)
        )
        self.controls = [self.columns(term) for term in regression.controls]
        plain = [] if regression.is_dynamic else [x for x in regression.instruments if isinstance(x, Term)]
        self.instruments = [term for term in map(self.columns, plain) if term.surfaces]
        filters = {f"fail `{text}`": self.evaluator.numbers(condition) for condition, text in regression.filters}
        for reason, values in filters.items():
            self._leave(np.flatnonzero(values == 0), reason)
        self.effects = [self._codes(key) for key in regression.absorbed]
        self.clusters = [self._codes(key) for key in regression.clusters]
        read = [surface for term in (*self.controls, *self.instruments) for surface in term.surfaces]
        self._leave_missing([self.residual, *read, self.noise, self.weight])
        for reason, values in filters.items():
            self._leave(np.flatnonzero(np.isnan(values)), reason)
        for what, keys in (("fixed effect", self.effects), ("cluster", self.clusters)):
            for codes in keys:
                self._leave(np.flatnonzero(codes < 0), f"have no {what}")
        self._check_weights()
        kept = np.flatnonzero(self._kept)
        self.rows = [kept[own] for own in split_by(groups[kept], count)]
        if self.effects and not regression.is_dynamic:
            self.rows = [self._accompanied(group, rows) for group, rows in enumerate(self.rows)]

    def _surface(self, template: Expr) -> Surface:
        return Surface(self.unknowns, self.unknowns.prepared(template), self.evaluator.on(self.frame), self._groups)

    def surfaces(self, series: Series) -> list[Surface]:
        return Surface.each(self.unknowns, series, self.frame, self._groups)

    def columns(self, term: Term) -> Columns:
        degree = None if term.degree is None else whole_number(self.unknowns.economy, term.degree, "degree", 0)
        return Columns([surface for series in term.series for surface in self.surfaces(series)], degree)

    def _codes(self, key: Expr) -> Array:
        if isinstance(key, Key):
            return self.evaluator.positions(key.indices[0])
        return as_codes(self.evaluator.values(key))[0]

    def _leave(self, rows: Array, reason: str) -> None:
        leaving = np.unique(rows[self._kept[rows]])
        counts = np.bincount(self._groups[leaving])
        for group in np.flatnonzero(counts):
            self.left_out[group][reason] += int(counts[group])
        self._kept[leaving] = False

    def _leave_missing(self, surfaces: Sequence[Surface]) -> None:
        """A row that lacks several things counts once: under a value of its own period, if it lacks one."""
        found: list[Cause] = []
        broken = np.zeros(self.frame.size, bool)
        for surface in surfaces:
            if surface.template != ZERO and (own := lacking(surface.values) & self._kept).any():
                found += causes(surface.template, surface.rows.only(np.flatnonzero(own)))
                broken |= own
        for cause in sorted(found, key=lambda cause: cause.precedence):
            self._leave(cause.rows, f"have no {cause.what}{cause.period}")
        self._leave(np.flatnonzero(broken), "give no finite number")

    def _check_weights(self) -> None:
        weights, rows = self.weight.values, self.weight.rows
        if (negative := self._kept & (weights < 0)).any():
            row = int(negative.argmax())
            raise ModelError(f"the weight is {show(weights[row])}{rows.describe(row)}", hint="It must be 0 or more.")
        self._leave(np.flatnonzero(weights == 0), "have a weight of 0")

    def _accompanied(self, group: int, rows: Array) -> Array:
        single = alone([as_codes(codes[rows])[0] for codes in self.effects])
        if single.any():
            self.left_out[group]["are alone in a fixed effect"] += int(single.sum())
        return rows[~single]


def fixed_values(surface: Surface, what: str) -> Array:
    if surface.moves:
        raise ModelError(f"{what} cannot depend on a freed value", hint="A control may, and is its own instrument.")
    return surface.values
