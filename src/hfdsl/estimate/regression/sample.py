"""Selects the rows that a regression uses in each group, and counts those that it leaves out."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from hfdsl.data.arrays.frame import Frame, factorize
from hfdsl.data.arrays.values import Need
from hfdsl.data.evaluation.nonfinite import is_nonfinite
from hfdsl.estimate.common.groups import split_by_group
from hfdsl.estimate.common.sample import check_weights, evaluate_whole_number
from hfdsl.model.ir.estimation import Regression, RegressorTerm
from hfdsl.model.ir.nodes import ZERO, Expr, Key
from hfdsl.support.array_types import FloatArray, IntArray
from .design import DesignColumn, RegressionUnknowns
from .fixed_effects import find_singletons
from .missing import MissingCause, find_missing_causes
from .polynomials import PolynomialBasis


@dataclass(frozen=True)
class DesignTerm:
    """An item among the controls or the instruments.

    If `degree` is None, it stands for its `columns`. Otherwise it stands for a complete polynomial in them.
    """

    columns: list[DesignColumn]
    degree: int | None

    @staticmethod
    def build(unknowns: RegressionUnknowns, term: RegressorTerm, frame: Frame, groups: IntArray) -> DesignTerm:
        """Builds the columns of `term` on the rows of `frame`. `groups` has the group of each row."""
        degree = None if term.degree is None else evaluate_whole_number(unknowns.economy, term.degree, "degree", 0)
        columns = [x for series in term.templates for x in DesignColumn.from_series(unknowns, series, frame, groups)]
        return DesignTerm(columns, degree)

    @property
    def depends_on_unknowns(self) -> bool:
        """Whether any of the columns changes with the freed values."""
        return any(column.depends_on_unknowns for column in self.columns)


def design_matrix(terms: Iterable[DesignTerm], rows: IntArray) -> FloatArray:
    """Returns the regressors on these rows, side by side, with the shape (rows, regressors).

    A polynomial term gives all monomials of its standardised arguments, the constant included.
    """
    blocks = [np.zeros((len(rows), 0))]
    for term in terms:
        values = [column.values[rows] for column in term.columns]
        blocks += values if term.degree is None else [PolynomialBasis(values, term.degree, len(rows)).matrix]
    return np.column_stack(blocks)


class RegressionSample:
    """A regression's data, evaluated once for all groups, and the rows that each group uses.

    The *candidate* rows are all the block's observations, before any is left out. `groups` has the group of each
    candidate row.

    Attributes:
        frame: The candidate rows.
        rows: For each group, the rows that it uses.
        left_out: For each group, the number of its other rows by reason. A row counts under the first that applies.
        effects: For each fixed effect, a code for each row's level, or -1. `clusters` is the same for the clusters.
        instruments: The instruments, unless the regression is dynamic, whose instruments `Panel` reads.
    """

    def __init__(
        self, regression: Regression, unknowns: RegressionUnknowns, groups: IntArray, group_count: int
    ) -> None:
        self.regression, self.unknowns, self._groups = regression, unknowns, groups
        self.evaluator = unknowns.economy.evaluator(regression.observations, Need.NONE)
        self.frame = Frame.of(self.evaluator.frame.columns, self.evaluator.frame.size)
        self.left_out: list[Counter[str]] = [Counter() for _ in range(group_count)]
        self._is_used = np.ones(self.frame.size, bool)
        self.residual, self.outcome, self.noise, self.weight = (
            DesignColumn(unknowns, unknowns.prepare(template), self.evaluator.on(self.frame), groups)
            for template in (regression.terms[0], regression.outcome, regression.noise, regression.weight)
        )
        self.controls = [DesignTerm.build(unknowns, term, self.frame, groups) for term in regression.controls]
        static_terms = (x for x in regression.instruments if isinstance(x, RegressorTerm) and not regression.is_dynamic)
        instruments = (DesignTerm.build(unknowns, term, self.frame, groups) for term in static_terms)
        self.instruments = [term for term in instruments if term.columns]
        filters = {f"fail `{text}`": self.evaluator.numbers(condition) for condition, text in regression.filters}
        for reason, values in filters.items():
            self._leave_out(np.flatnonzero(values == 0), reason)
        self.effects = [self._level_codes(key) for key in regression.fixed_effects]
        self.clusters = [self._level_codes(key) for key in regression.clusters]
        term_columns = [column for term in (*self.controls, *self.instruments) for column in term.columns]
        self._leave_out_missing([self.residual, *term_columns, self.noise, self.weight])
        # A filter with no value comes after the missing data, which say more about the cause.
        for reason, values in filters.items():
            self._leave_out(np.flatnonzero(np.isnan(values)), reason)
        for role, all_codes in (("fixed effect", self.effects), ("cluster", self.clusters)):
            for codes in all_codes:
                self._leave_out(np.flatnonzero(codes < 0), f"have no {role}")
        check_weights(self.weight.values, ~self._is_used | (self.weight.values >= 0), self.weight.evaluator)
        self._leave_out(np.flatnonzero(self.weight.values == 0), "have a weight of 0")
        used = np.flatnonzero(self._is_used)
        self.rows: list[IntArray] = [used[indices] for indices in split_by_group(groups[used], group_count)]
        if self.effects and not regression.is_dynamic:
            self.rows = [self._drop_singletons(group, rows) for group, rows in enumerate(self.rows)]

    def _level_codes(self, key: Expr) -> IntArray:
        """Numbers the distinct values of `key`, a fixed effect or a cluster, and returns each row's number.

        The number is -1 in a row where `key` has no value.
        """
        if isinstance(key, Key):
            return self.evaluator.positions(key.indices[0])
        return factorize(self.evaluator.values(key))[0]

    def _leave_out(self, rows: IntArray, reason: str) -> None:
        """Marks `rows` as unused. Those that were still in use are counted in `left_out` under `reason`."""
        leaving = np.unique(rows[self._is_used[rows]])
        counts = np.bincount(self._groups[leaving])
        for group in np.flatnonzero(counts):
            self.left_out[group][reason] += int(counts[group])
        self._is_used[leaving] = False

    def _leave_out_missing(self, columns: Sequence[DesignColumn]) -> None:
        """Leaves out the rows in which any of the `columns` is not finite, and counts each under one cause.

        If a row has several causes, the most basic counts: a missing table row, then an empty cell, then a formula.
        """
        all_causes: list[MissingCause] = []
        is_incomplete = np.zeros(self.frame.size, bool)
        for column in columns:
            if column.template != ZERO and (is_lacking := is_nonfinite(column.values) & self._is_used).any():
                all_causes += find_missing_causes(column.template, column.evaluator.only(np.flatnonzero(is_lacking)))
                is_incomplete |= is_lacking
        # A cause in the row's own period comes before one in a lag or a lead.
        for cause in sorted(all_causes, key=lambda cause: (bool(cause.period), cause.kind)):
            self._leave_out(cause.rows, f"have no {cause.lacking}{cause.period}")
        self._leave_out(np.flatnonzero(is_incomplete), "give no finite number")

    def _drop_singletons(self, group: int, rows: IntArray) -> IntArray:
        """Returns the `rows` of `group` without those that are alone in a level of some fixed effect.

        The effect would fit such a row exactly. The dropped rows are counted in `left_out`.
        """
        singletons = find_singletons([factorize(codes[rows])[0] for codes in self.effects])
        if singletons.any():
            self.left_out[group]["are alone in a fixed effect"] += int(singletons.sum())
        return rows[~singletons]
