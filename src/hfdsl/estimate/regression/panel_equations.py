"""Builds a panel's equations in first differences and in levels, period by period, each with its instruments."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from hfdsl.data.arrays.frame import Frame, factorize
from hfdsl.data.arrays.values import is_text
from hfdsl.errors import ModelError
from hfdsl.estimate.common.sample import evaluate_whole_number
from hfdsl.model.ir.estimation import LagInstruments, RegressorTerm
from hfdsl.model.ir.statements import Domain
from hfdsl.support.array_types import BoolArray, FloatArray, IntArray
from .design import DesignColumn
from .polynomials import PolynomialBasis
from .sample import DesignTerm, RegressionSample, design_matrix

# Effects become dense dummies here. That suits years or sectors. More levels than this are most likely the units.
_MAX_DUMMIES = 1_000
# The entries of the instruments and of their cross product, which grow with the square of the periods. This is 8 GB.
_MAX_INSTRUMENT_ENTRIES = 1_000_000_000

# Identifies an instrument, so that the equations of several periods can share its moment. It starts with its kind.
_InstrumentKey: TypeAlias = tuple[Hashable, ...]


@dataclass(frozen=True)
class PeriodEquation:
    """One period's equation. Its arrays have a row for each unit, of zeros for a unit that is not used.

    Attributes:
        is_used: A mask of the units that have this equation.
        data: A column for the residual at the starting values, then one for the regressor of each freed value, and then
            the exogenous regressors (the controls and the effects' dummies).
        instruments: The instruments that are not all zero in this period.
        moments: For each of the `instruments`, the number of its moment among the moments of all equations.
    """

    period: float
    is_differenced: bool
    is_used: BoolArray
    data: FloatArray
    instruments: FloatArray
    moments: IntArray


@dataclass(frozen=True)
class _InstrumentTerm:
    """An item of an `instruments` or `differences` line.

    Attributes:
        series: The values of each of its columns, of shape (periods, units).
        degree: The degree of the polynomial in them, if the item is one.
        lags: The first lag, the last lag and whether they are collapsed, if the item is `lags(...)`.
    """

    series: list[FloatArray]
    degree: int | None = None
    lags: tuple[float, float, bool] | None = None

    def for_units(self, units: IntArray) -> _InstrumentTerm:
        """Returns the term for the `units` only. A polynomial is expanded into one series for each monomial."""
        series = [values.take(units, axis=1) for values in self.series]
        if self.degree is not None:
            is_complete = np.isfinite(series).all(axis=0)
            basis = PolynomialBasis([x[is_complete] for x in series], self.degree, max(is_complete.sum(), 1)).matrix
            monomials = np.full((basis.shape[1], *is_complete.shape), np.nan)
            monomials[:, is_complete] = basis.T
            series = list(monomials)
        return _InstrumentTerm(series, None, self.lags)


class Panel:
    """The units of all groups, with their instruments in every period. A unit in two groups counts as two.

    The last letter of the observations is the period, and the others together identify a unit.
    """

    def __init__(self, sample: RegressionSample) -> None:
        self._sample, regression, frame = sample, sample.regression, sample.frame
        *unit_letters, self._time = regression.observations.letters
        self._periods = sample.unknowns.economy.elements(self._time.set).keys
        if is_text(self._periods) or (self._periods % 1).any():
            hint = "The last letter of the `regress` line is the period."
            raise ModelError(f"the keys of `{self._time.set}` are not whole numbers, so it has no lags", hint=hint)
        self._row_units: IntArray = np.zeros(frame.size, int)
        for letter in unit_letters:
            elements = frame.columns[letter]
            self._row_units, unit_count = factorize(self._row_units * (elements.max(initial=0) + 1) + elements)
        row_of_unit = np.zeros(unit_count, int)
        row_of_unit[self._row_units] = np.arange(frame.size)
        units = Frame.of({letter: frame.columns[letter][row_of_unit] for letter in unit_letters}, unit_count)
        # An instrument may come from a period in which the unit has no observation.
        self._grid = units.cross_join(self._time, len(self._periods))
        self._grid_shape = unit_count, len(self._periods)
        self._difference_terms = self._evaluate_terms(regression.differences)
        self._level_terms = self._evaluate_terms(regression.instruments)

    def _evaluate_terms(self, terms: Sequence[RegressorTerm | LagInstruments]) -> list[_InstrumentTerm]:
        """Evaluates the `terms` of an `instruments` or `differences` line for every unit and period.

        A term that stands for no column is dropped.
        """
        unknowns, economy = self._sample.unknowns, self._sample.unknowns.economy
        no_groups, evaluated = np.zeros(0, int), []
        for term in terms:
            if isinstance(term, RegressorTerm):
                design_term = DesignTerm.build(unknowns, term, self._grid, no_groups)
                columns, degree, lags = design_term.columns, design_term.degree, None
            else:
                first = evaluate_whole_number(economy, term.first, "lags", 0)
                last, collapsed = (economy.evaluator(Domain()).numbers(x)[0] for x in (term.last, term.collapsed))
                last = last if last == np.inf else evaluate_whole_number(economy, term.last, "lags", first)
                columns = DesignColumn.from_series(unknowns, term.template, self._grid, no_groups)
                degree, lags = None, (first, last, bool(collapsed))
            if series := [column.data_values("an instrument").reshape(self._grid_shape).T.copy() for column in columns]:
                evaluated.append(_InstrumentTerm(series, degree, lags))
        return evaluated

    def build_equations(self, rows: IntArray, unknown_count: int) -> tuple[list[PeriodEquation], IntArray]:
        """Returns one group's equations, period by period, and the number of each row's unit within the group.

        `rows` are the group's rows in the sample, and `unknown_count` is its number of freed values. Raises
        `ModelError` if the instruments would take too much memory.
        """
        units, row_units = np.unique(self._row_units[rows], return_inverse=True)
        data, times = self._build_data(rows, unknown_count), self._sample.frame.columns[self._time][rows]
        table = np.zeros((len(self._periods), len(units), data.shape[1]))
        is_observed = np.zeros(table.shape[:2], bool)
        table[times, row_units], is_observed[times, row_units] = data, True
        moment_numbers: dict[tuple[bool, _InstrumentKey], int] = {}
        equations, entries = [], 0
        for is_differenced, all_terms in ((True, self._difference_terms), (False, self._level_terms)):
            if not (terms := [term.for_units(units) for term in all_terms]):
                continue
            for time, is_used, values in self._slice_periods(table, is_observed, is_differenced):
                candidates = dict(self._instruments_at(terms, time))
                # A missing lag counts as 0, but any other missing instrument takes the unit out of the equation.
                for key, column in candidates.items():
                    is_used = is_used & (np.isfinite(column) | (key[0] == "lags"))
                # Exogenous regressors are their own instruments: in levels if there are such equations.
                if not is_differenced or not self._level_terms:
                    candidates |= {("exogenous", n): x for n, x in enumerate(values[:, 1 + unknown_count :].T)}
                candidates = {key: np.where(is_used & np.isfinite(x), x, 0) for key, x in candidates.items()}
                instruments = {(is_differenced, key): column for key, column in candidates.items() if column.any()}
                if instruments:
                    moments = np.array([moment_numbers.setdefault(key, len(moment_numbers)) for key in instruments])
                    arrays = is_used, values * is_used[:, None], np.array(list(instruments.values())).T, moments
                    equations.append(PeriodEquation(self._periods[time], is_differenced, *arrays))
                entries += len(instruments) * len(units)
                if entries + len(moment_numbers) ** 2 > _MAX_INSTRUMENT_ENTRIES:
                    raise ModelError("it has too many instruments", hint="Limit the lags, or write `collapsed = 1`.")
        return equations, row_units

    def _build_data(self, rows: IntArray, unknown_count: int) -> FloatArray:
        """Returns a matrix on `rows`: the residual, the `unknown_count` regressors, and then the controls and dummies.

        The residual is taken at the starting values. Raises `ModelError` if it is not linear in the freed values, or if
        a control depends on them.
        """
        sample, residual = self._sample, self._sample.residual
        if not residual.is_linear or any(term.depends_on_unknowns for term in sample.controls):
            hint = "Estimate the unrestricted coefficients, and fit the others to them with `match`."
            raise ModelError("with `differences` or `lags`, a regression must be linear in its freed values", hint=hint)
        exogenous = [design_matrix(sample.controls, rows), *(_build_dummies(codes[rows]) for codes in sample.effects)]
        return np.column_stack([residual.values[rows], -residual.jacobian[rows, :unknown_count], *exogenous])

    def _slice_periods(
        self, table: FloatArray, is_observed: BoolArray, is_differenced: bool
    ) -> Iterator[tuple[int, BoolArray, FloatArray]]:
        """Yields, for each period, its position, a mask of the units that have an equation in it, and their data.

        `table` has the shape (periods, units, columns), and `is_observed` says which pairs of a period and a unit
        exist. With `is_differenced` the data are first differences, so a unit must be observed in the period before as
        well.
        """
        for time in np.flatnonzero(is_observed.any(axis=1)).tolist():
            if not is_differenced:
                yield time, is_observed[time], table[time]
                continue
            for before in np.flatnonzero(self._periods == self._periods[time] - 1):
                yield time, is_observed[time] & is_observed[before], table[time] - table[before]

    def _instruments_at(
        self, terms: Sequence[_InstrumentTerm], time: int
    ) -> Iterator[tuple[_InstrumentKey, FloatArray]]:
        """Yields a key for each instrument of the period at position `time`, with the instrument's value for each unit.

        Instruments with the same key share a moment across periods. A lag gets a separate key in every period, as in
        Arellano and Bond, unless its term is collapsed.
        """
        lags = self._periods[time] - self._periods
        for number, term in enumerate(terms):
            for column, values in enumerate(term.series):
                if term.lags is None:
                    yield ("plain", number, column), values[time]
                    continue
                first, last, is_collapsed = term.lags
                for earlier in np.flatnonzero((lags >= first) & (lags <= last)):
                    yield ("lags", number, column, lags[earlier], None if is_collapsed else time), values[earlier]


def _build_dummies(levels: IntArray) -> FloatArray:
    """Returns a dense 0/1 column for each level that occurs."""
    codes, count = factorize(levels)
    if count > _MAX_DUMMIES:
        message = f"with `differences` or `lags`, an effect may have {_MAX_DUMMIES:,} levels, but one has {count:,}"
        raise ModelError(message, hint="Differences already remove each unit's own effect.")
    return np.eye(count)[codes]
