"""Least squares and instrumental variables for one group."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hfdsl.data.arrays.frame import as_codes
from hfdsl.errors import ModelError, SolveError, counted
from hfdsl.estimate.common.covariance import chi_squared_p, outer_products
from hfdsl.estimate.common.estimates import AT_BOUND, NOT_IDENTIFIED, RESTRICTED
from hfdsl.estimate.common.sample import start_count
from hfdsl.support.array_types import Array
from .design import Function
from .group_result import Outcome
from .least_squares import End, Search
from .linear_algebra import Span, hansen, norms, surviving, whitener
from .projection import Projection, Residual
from .roots import newton_root
from .sample import Sample

_STARTS, _MOST_STEPS, _LEVEL = 20, 100, 0.01
# Where none of the starts leads to a root, up to this many times as many are tried.
_PERSISTENCE = 5
# A root that one start alone reaches suggests that others are unseen; up to this many times as many are then tried.
_CURIOSITY = 3
# Starts are explored on this many rows, and only their distinct ends on all.
_EXPLORED_ROWS = 20_000


class Static:
    def __init__(
        self,
        sample: Sample,
        group: int,
        places: Array,
        limits: Sequence[Function],
        equalities: Sequence[Function],
        steps: float,
    ) -> None:
        self._sample, self._rows, self._places = sample, sample.rows[group], places
        self._limits, self._equalities = limits, equalities
        unknowns, self._steps = sample.unknowns, steps
        self._declared, self._bounds = unknowns.starts[places], (unknowns.lower[places], unknowns.upper[places])
        self._random = np.random.default_rng(unknowns.economy.seed)
        self._clusters = [as_codes(codes[self._rows])[0] for codes in sample.clusters]
        if any(codes.max() == 0 for codes in self._clusters):
            raise SolveError("all its observations are in one cluster")
        self._projection = Projection(sample, self._rows, places)
        instruments = self._projection.instruments
        self._count = len(places) - len(equalities)
        self._spare = None if instruments is None else instruments.shape[1] - self._count
        outcome = self._projection.roots[:, 0] * sample.outcome.values[self._rows]
        # So that data without noise has a variance to measure against.
        self._floor = max(1e-10 * np.mean(outcome**2), 1e-100)
        # Moments that stay finite while the residuals grow without limit must not pass for a root.
        self._ceiling = 100 * np.nan_to_num(np.mean(self._projection.plain(self._declared)[0] ** 2), nan=np.inf)

    def _search(self, projection: Projection, weights: Array | None = None) -> Search:
        instruments = projection.instruments
        if instruments is not None and weights is not None:
            instruments = instruments @ weights.T

        def criterion(point: Array) -> tuple[Array, Array, float]:
            residual = projection.at(point)
            terms, slopes = residual.values, residual.slopes
            variance = 1.0 if weights is not None else min(terms @ terms / len(terms), self._ceiling) + self._floor
            if instruments is None:
                return terms, slopes, variance
            return terms @ instruments, instruments.T @ slopes, variance

        return Search(criterion, projection.is_linear, *self._bounds, self._limits, self._equalities)

    def _starts(self, count: int, first: bool) -> Array:
        """The declared values; least squares without the moving controls; and points scattered about those two."""
        values, slopes = (x - x.mean(axis=0) for x in self._projection.plain(self._declared))
        if not np.isfinite(slopes).all():
            raise SolveError("it has no derivative at the declared values")
        step = -Span.of(slopes).inverse @ (values @ slopes)
        sizes = norms(slopes)
        spread = np.linalg.norm(values + slopes @ step) / np.where(sizes > 0, sizes, np.inf)
        scatter = self._random.normal(size=(count, len(step))) * spread * self._random.uniform(0.2, 1.5, (count, 1))
        scatter[: 2 * first] = 0
        starts = self._declared + np.arange(count)[:, None] % 2 * step + scatter
        lower, upper = self._bounds
        return np.where((starts > lower) & (starts < upper), starts, self._declared)

    def _followed(self, projection: Projection, starts: Array) -> list[End]:
        """The first two starts only descend, which keeps to a root that is near them."""
        if self._spare == 0 and not self._equalities:
            roots = [newton_root(projection, start, *self._bounds, self._ceiling) for start in starts[2:]]
            starts = [*starts[:2], *(start if x is None else x for start, x in zip(starts[2:], roots, strict=True))]
        return list(filter(None, map(self._search(projection).end, starts)))

    def _ends(self, starts: Array, quickly: bool) -> list[End]:
        if not quickly or len(self._rows) <= _EXPLORED_ROWS:
            return self._followed(self._projection, starts)
        search, rows = self._search(self._projection), self._random.choice(self._rows, _EXPLORED_ROWS, replace=False)
        rough = Projection(self._sample, np.sort(rows), self._places)
        found = sorted(self._followed(rough, starts[1:]), key=lambda end: end.squares)
        kinds = _distinct(found)
        promising = [kind for at, kind in enumerate(kinds) if at < 3 or kind[0].root is not None]
        # The first start is followed on all rows, in case the few lack the root that it leads to.
        followed = [(starts[0], 1), *((_origin(kind[0]), len(kind)) for kind in promising)]
        return [end for start, count in followed for end in [search.end(start)] * count if end]

    def _first_step(self) -> tuple[End, dict[str, float]]:
        if self._projection.is_linear:
            return self._accepted(self._search(self._projection).end(self._declared)), {}
        count = start_count(self._sample.unknowns.economy, self._sample.regression, _STARTS)
        ends: list[End] = []
        roots: list[list[End]] = []
        for tried in range(count, count * _PERSISTENCE + 1, count):
            ends += self._ends(self._starts(count, tried == count), quickly=tried <= 2 * count or bool(roots))
            best = min(ends, key=lambda end: end.squares, default=None)
            roots = _distinct([end for end in ends if end.root is not None])
            if self._spare == 0 and count > 1 and tried < count * _CURIOSITY and 1 in map(len, roots):
                continue
            if best and (self._spare != 0 or roots or best.binding):
                break
        solutions = [kind[0] for kind in roots] or self._unrejected(ends)
        if roots or len(solutions) > 1:
            # A far root is no better for meeting a limit that the near one breaks.
            best = min(solutions, key=lambda end: np.linalg.norm(_origin(end) - self._declared))
        elif best:
            ties = [end for end in ends if end.squares < best.squares + 1e-6 * best.variance]
            best = next((end for end in ties if end.is_settled), best)
        best = self._accepted(best)
        statistics = {"starts": tried, "starts_at_best": sum(_is_same(end, best) for end in ends)}
        return best, {**statistics, **({"roots": len(solutions)} if self._spare == 0 or solutions[1:] else {})}

    def _unrejected(self, ends: Sequence[End]) -> list[End]:
        """With spare moments, the optima that pass Sargan's test. Which of those fits best is a matter of chance."""
        if not self._spare:
            return []
        passing = (x for x in ends if x.is_settled and chi_squared_p(x.squares / x.variance, self._spare) > _LEVEL)
        return [kind[0] for kind in _distinct(list(passing))]

    def _accepted(self, end: End | None) -> End:
        if end is None:
            raise SolveError("no start leads to values that it is defined for, and that meet its limits")
        if self._spare == 0 and end.root is None and not (end.binding or self._projection.is_linear):
            hint = "Its instruments may be weak. Add one, change the specification, or raise `starts`."
            raise SolveError("no start leads to a root of its moments", hint=hint)
        if not end.is_settled:
            raise SolveError("the search did not end at an optimum")
        return end

    def _scores(self, residual: Residual) -> tuple[Array, Array]:
        """The instruments, off the controls; and each row's moments."""
        instruments = self._projection.instruments
        if instruments is None:
            instruments = residual.regressors
        else:
            instruments = surviving(instruments - residual.span @ (residual.span.T @ instruments), instruments)
        return instruments, instruments * residual.values[:, None]

    def run(self) -> Outcome:
        if self._spare is not None and self._spare < 0:
            have, need = counted(self._spare + self._count, "instrument"), counted(self._count, "freed value")
            error = SolveError if self._sample.regression.groups.letters else ModelError
            raise error(
                f"it has {have} for {need}", hint="Add instruments that the controls and effects do not explain."
            )
        end, statistics = self._first_step()
        weights, step = None, 1
        while self._spare and step < self._steps:
            before, step = end.point, step + 1
            weights = whitener(outer_products(self._scores(self._projection.at(before))[1], self._clusters))
            if len(weights) < self._count + self._spare:
                raise SolveError("its moments have a singular covariance", hint="Use fewer instruments, or `steps 1`.")
            end = self._accepted(self._search(self._projection, weights).end(before))
            if np.allclose(before, end.point, rtol=1e-9, atol=1e-12):
                break
            if step == _MOST_STEPS:
                raise SolveError(f"the weights did not settle in {_MOST_STEPS} steps")
        if self._projection.has_moving_controls and np.var(self._projection.plain(end.point)[0]) < self._floor:
            hint = "If it reads a first stage's fit, give that stage terms that this one lacks: raise its `degree`."
            raise SolveError("it fits exactly without its controls, so nothing is left to estimate from", hint=hint)
        return self._outcome(end, weights, statistics)

    def _outcome(self, end: End, weights: Array | None, statistics: dict[str, float]) -> Outcome:
        residual, roots = self._projection.at(end.point), self._projection.roots[:, 0]
        instruments, scores = self._scores(residual)
        slopes = residual.regressors @ end.free
        if self._spare is None:
            span, scores = Span.of(slopes), scores @ end.free
            statistics["r_squared"] = self._r_squared(residual.values)
        else:
            whitened = instruments if weights is None else instruments @ weights.T
            # Instruments that say nothing of a regressor leave rounding errors, which must not count as a slope.
            moved = whitened.T @ slopes * (norms(instruments.T @ slopes) > 1e-9 * norms(slopes))
            span, scores = Span.of(moved), (whitened * residual.values[:, None]) @ moved
            statistics["instruments"] = instruments.shape[1]
            statistics |= hansen(np.nan if weights is None else end.squares, self._spare)
        influence = -scores @ span.inverse @ end.free.T
        loose = np.abs(end.free[:, span.loose]).sum(axis=1) > 0
        statistics |= {"clusters": min(codes.max() + 1 for codes in self._clusters)} if self._clusters else {}
        statistics |= {"binding": end.binding - end.held.sum()} if self._limits else {}
        covariance = outer_products(influence, self._clusters)
        size, residuals = len(self._rows), residual.values / roots
        fixed = norms(end.free.T) <= 1e-9 * np.abs(end.free).max(initial=0)
        statuses = np.select([end.held, fixed, loose], [AT_BOUND, RESTRICTED, NOT_IDENTIFIED], "")
        return Outcome(end.point, covariance, statuses, size, statistics, {}, residuals, influence)

    def _r_squared(self, residuals: Array) -> float:
        outcome, weights = self._sample.outcome, self._projection.roots[:, 0] ** 2
        values = outcome.values[self._rows]
        total = weights @ (values - np.average(values, weights=weights)) ** 2
        return 1 - residuals @ residuals / total if total and not outcome.moves else np.nan


def _origin(end: End) -> Array:
    return end.point if end.root is None else end.root


def _is_same(one: End, other: End) -> bool:
    return bool(np.allclose(_origin(one), _origin(other), rtol=1e-3, atol=1e-3 * np.abs(_origin(other)).max()))


def _distinct(ends: Sequence[End]) -> list[list[End]]:
    kinds: list[list[End]] = []
    for end in ends:
        if kind := next((kind for kind in kinds if _is_same(end, kind[0])), None):
            kind.append(end)
        else:
            kinds.append([end])
    return kinds
