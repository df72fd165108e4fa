"""A panel's equations in differences and in levels, each with its instruments."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hfdsl.data.arrays.cells import is_text
from hfdsl.data.arrays.frame import Frame, as_codes
from hfdsl.errors import ModelError
from hfdsl.estimate.common.sample import whole_number
from hfdsl.model.check.regress_terms import Lags, Series, Term
from hfdsl.model.ir.model import Domain
from hfdsl.support.array_types import Array
from .design import Surface
from .polynomials import Polynomial
from .sample import Sample, fixed_values, stacked

_MOST_DUMMIES, _MOST_CELLS = 1_000, 1_000_000_000


@dataclass(frozen=True)
class Equation:
    """One period's equation, with a row for each unit, of zeros where it is not `used`.

    `data` holds the residual at the start, then the regressors. `columns` places its instruments among all.
    """

    period: float
    is_differenced: bool
    used: Array
    data: Array
    instruments: Array
    columns: Array


@dataclass(frozen=True)
class _Instruments:
    """Each of `values` has a row for each unit and a column for each period. `lags` is the first, last, and collapsed."""

    values: list[Array]
    degree: int | None = None
    lags: tuple[float, float, bool] | None = None


class Panel:
    """The units of all groups, with their instruments in every period. A unit in two groups counts as two."""

    def __init__(self, sample: Sample) -> None:
        self._sample, regression, frame = sample, sample.regression, sample.frame
        *others, self._time = regression.observations.letters
        self.periods = sample.unknowns.economy.elements(self._time.set).keys
        if is_text(self.periods) or (self.periods % 1).any():
            hint = "The last letter of the `regress` line is the period."
            raise ModelError(f"the keys of `{self._time.set}` are not whole numbers, so it has no lags", hint=hint)
        self._units = np.zeros(frame.size, int)
        for letter in others:
            self._units, self._count = as_codes(
                self._units * (frame.columns[letter].max(initial=0) + 1) + frame.columns[letter]
            )
        example = np.zeros(self._count, int)
        example[self._units] = np.arange(frame.size)
        units = Frame.of({letter: frame.columns[letter][example] for letter in others}, self._count)
        self._grid = units.crossed(self._time, len(self.periods))
        self._differences, self._levels = map(self._read, (regression.differences, regression.instruments))

    def _values(self, series: Series) -> list[Array]:
        found = Surface.each(self._sample.unknowns, series, self._grid, np.zeros(0, int))
        return [fixed_values(x, "an instrument").reshape(self._count, len(self.periods)) for x in found]

    def _read(self, terms: Sequence[Term | Lags]) -> list[_Instruments]:
        economy, found = self._sample.unknowns.economy, []
        for term in terms:
            if isinstance(term, Term):
                degree = None if term.degree is None else whole_number(economy, term.degree, "degree", 0)
                found.append(_Instruments([x for series in term.series for x in self._values(series)], degree))
                continue
            first = whole_number(economy, term.first, "lags", 0)
            last, collapsed = (economy.evaluator(Domain()).numbers(x)[0] for x in (term.last, term.collapsed))
            last = last if last == np.inf else whole_number(economy, term.last, "lags", first)
            found.append(_Instruments(self._values(term.series), None, (first, last, bool(collapsed))))
        return [own for own in found if own.values]

    def equations(self, rows: Array, places: Array) -> tuple[list[Equation], Array]:
        """A group's equations, and each row's place among its units."""
        sample = self._sample
        if not sample.residual.is_linear or any(term.moves for term in sample.controls):
            hint = "Estimate the unrestricted coefficients, and fit the others to them with `match`."
            raise ModelError("with `differences` or `lags`, a regression must be linear in its freed values", hint=hint)
        members, unit = np.unique(self._units[rows], return_inverse=True)
        exogenous = np.column_stack([stacked(sample.controls, rows), *(_dummies(x[rows]) for x in sample.effects)])
        data = np.column_stack([sample.residual.values[rows], -sample.residual.slopes[rows, : len(places)], exogenous])
        time = sample.frame.columns[self._time][rows]
        table = np.zeros((len(self.periods), len(members), data.shape[1]))
        present = np.zeros(table.shape[:2], bool)
        table[time, unit], present[time, unit] = data, True
        columns: dict[Hashable, int] = {}
        found, cells = [], 0
        for is_differenced, terms in ((True, self._differences), (False, self._levels)):
            own = [self._within(term, members) for term in terms]
            for at, used, values in self._periods(table, present, is_differenced) if terms else ():
                named = dict(self._instruments(own, at))
                for key, column in named.items():
                    used = used & (np.isfinite(column) | (key[0] == "lags"))
                if is_differenced != bool(self._levels):
                    named |= {("own", n): x for n, x in enumerate(values[:, 1 + len(places) :].T)}
                named = {key: np.where(used & np.isfinite(x), x, 0) for key, x in named.items()}
                if named := {(is_differenced, key): x for key, x in named.items() if x.any()}:
                    numbers = np.array([columns.setdefault(key, len(columns)) for key in named])
                    instruments = np.array(list(named.values())).T
                    found.append(
                        Equation(self.periods[at], is_differenced, used, values * used[:, None], instruments, numbers)
                    )
                if (cells := cells + len(named) * len(members)) + len(columns) ** 2 > _MOST_CELLS:
                    raise ModelError("it has too many instruments", hint="Limit the lags, or write `collapsed = 1`.")
        return found, unit

    def _periods(self, table: Array, present: Array, is_differenced: bool) -> Iterator[tuple[int, Array, Array]]:
        for at in np.flatnonzero(present.any(axis=1)).tolist():
            if not is_differenced:
                yield at, present[at], table[at]
            for before in np.flatnonzero(self.periods == self.periods[at] - 1) if is_differenced else ():
                yield at, present[at] & present[before], table[at] - table[before]

    def _within(self, term: _Instruments, members: Array) -> _Instruments:
        """The term for some units, with a row for each period."""
        values = [x[members].T.copy() for x in term.values]
        if term.degree is not None:
            whole = np.isfinite(values).all(axis=0)
            basis = Polynomial([x[whole] for x in values], term.degree, max(whole.sum(), 1)).basis
            values = list(np.full((basis.shape[1], *whole.shape), np.nan))
            for column, own in zip(values, basis.T, strict=True):
                column[whole] = own
        return _Instruments(values, None, term.lags)

    def _instruments(self, terms: Sequence[_Instruments], at: int) -> Iterator[tuple[tuple, Array]]:
        ages = self.periods[at] - self.periods
        for number, term in enumerate(terms):
            for column, values in enumerate(term.values):
                if term.lags is None:
                    yield ("plain", number, column), values[at]
                    continue
                first, last, collapsed = term.lags
                for then in np.flatnonzero((ages >= first) & (ages <= last)):
                    yield ("lags", number, column, ages[then], None if collapsed else at), values[then]


def _dummies(keys: Array) -> Array:
    codes, count = as_codes(keys)
    if count > _MOST_DUMMIES:
        message = f"with `differences` or `lags`, an effect may have {_MOST_DUMMIES:,} levels, but one has {count:,}"
        raise ModelError(message, hint="Differences already remove each unit's own effect.")
    return np.eye(count)[codes]
