"""Estimates one group by least squares or by instrumental variables, linear or not.

With instruments, the first step is two-stage least squares. Further steps are efficient GMM (Hansen 1982). The
covariance is the sandwich, robust to heteroskedasticity or clustered, with no small-sample correction.

A *root* is a point at which all moments are 0. One is expected if the regression is exactly identified. *Spare* moments
are the overidentifying ones. *Varying* controls are those that depend on the freed values.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from hfdsl.data.arrays.frame import factorize
from hfdsl.errors import ModelError, SolveError, pluralize
from hfdsl.estimate.common.covariance import chi_squared_p_value, sum_outer_products
from hfdsl.estimate.common.estimates import select_statuses
from hfdsl.estimate.common.sample import start_count
from hfdsl.support.array_types import FloatArray, IntArray
from .design import ColumnFunction
from .group_result import GroupResult, hansen_statistics
from .least_squares import LeastSquaresSearch, SearchResult, find_moment_root
from .linear_algebra import RANK_TOLERANCE, ColumnSpace, column_norms, whitening_matrix, zero_negligible_columns
from .projection import ConcentratedRegression, ConcentratedResiduals
from .sample import RegressionSample

# The starts in one round. Time grows in proportion, and twenty miss a root that attracts a fifth of them about once in
# a hundred times.
_DEFAULT_STARTS = 20
# Further rounds are run while no start leads to a root. This bounds the time that a group without one takes to fail.
_MAX_ROUNDS = 5
# A root that only one start reaches suggests that others are unseen, so the search goes on, for up to this many rounds.
# It is fewer than the above, since there is an answer already.
_MAX_ROUNDS_WITH_RARE_ROOT = 3
# Starts are explored on a random subsample of this size, and only their distinct results on all rows. Fewer rows are
# faster, but their roots are less like those of the whole sample.
_SUBSAMPLE_ROWS = 20_000
# So many of the subsample's best results are followed up even if they are no roots, since their order is noisy.
_FOLLOWED_MINIMA = 3
# Results are the same within this relative distance. It is loose, since searches end far apart along a flat direction.
_SAME_POINT_TOLERANCE = 1e-3
# A local minimum is a rival solution unless Sargan's test rejects it at this level. It is low, so that the true
# solution is seldom ruled out.
_SARGAN_LEVEL = 0.01
# Iterated GMM converges linearly, and mostly fast. After this many steps its weights are probably cycling.
_MAX_GMM_STEPS = 100


class OlsIv:
    """The estimator for the group numbered `group`, whose values stand at `positions` among all freed values.

    The `inequalities` are constrained to be 0 or more, and the `equalities` to be 0.
    """

    def __init__(
        self,
        sample: RegressionSample,
        group: int,
        positions: IntArray,
        inequalities: Sequence[ColumnFunction],
        equalities: Sequence[ColumnFunction],
    ) -> None:
        self._sample, self._rows, self._positions = sample, sample.rows[group], positions
        self._inequalities, self._equalities = inequalities, equalities
        unknowns = sample.unknowns
        self._declared, self._bounds = unknowns.start[positions], (unknowns.lower[positions], unknowns.upper[positions])
        self._random = np.random.default_rng(unknowns.economy.seed)
        self._clusters = [factorize(codes[self._rows])[0] for codes in sample.clusters]
        if any(codes.max() == 0 for codes in self._clusters):
            raise SolveError("all its observations are in one cluster")
        self._regression = ConcentratedRegression(sample, self._rows, positions)
        instruments, self._free_count = self._regression.instruments, len(positions) - len(equalities)
        # The number of overidentifying restrictions, or None for least squares.
        self._spare_moments = None if instruments is None else instruments.shape[1] - self._free_count
        # Data without noise still need a variance for the tolerances to be measured against.
        outcome = self._regression.root_weights * sample.outcome.values[self._rows]
        self._min_variance = max(1e-10 * np.mean(outcome**2), 1e-100)
        # Moments that stay finite while the residuals grow without limit must not pass for a root.
        declared_residuals, _ = self._regression.partialled_residuals(self._declared)
        self._max_variance = 100 * np.nan_to_num(np.mean(declared_residuals**2), nan=np.inf)

    def estimate(self, steps: float) -> GroupResult:
        """Returns the group's estimates after at most `steps` GMM steps. `steps` is `inf` for iterated GMM.

        Only an overidentified regression takes more than one step. Raises `SolveError` on failure, except that too few
        instruments in a block without groups raise `ModelError`.
        """
        spare_moments, regression = self._spare_moments or 0, self._regression
        moment_count = self._free_count + spare_moments
        if spare_moments < 0:
            message = f"it has {pluralize(moment_count, 'instrument')} for {pluralize(self._free_count, 'freed value')}"
            error_class = SolveError if self._sample.regression.groups.letters else ModelError
            raise error_class(message, hint="Add instruments that the controls and effects do not explain.")
        statistics: dict[str, float] = {}
        if regression.is_linear:
            result = self._require_solution(self._build_search(regression).minimize(self._declared))
        else:
            result, statistics = self._search_from_many_starts()
        whitening, step = None, 1
        while spare_moments and step < steps:
            previous, step = result.point, step + 1
            residuals = regression.evaluate(previous)
            moments = self._effective_instruments(residuals) * residuals.values[:, None]
            whitening = whitening_matrix(sum_outer_products(moments, self._clusters))
            if len(whitening) < moment_count:
                raise SolveError("its moments have a singular covariance", hint="Use fewer instruments, or `steps 1`.")
            result = self._require_solution(self._build_search(regression, whitening).minimize(previous))
            if np.allclose(previous, result.point, rtol=1e-9, atol=1e-12):
                break
            if step == _MAX_GMM_STEPS:
                raise SolveError(f"the weights did not settle in {_MAX_GMM_STEPS} steps")
        self._check_not_exact(result.point)
        return self._build_result(result, whitening, statistics)

    def _check_not_exact(self, point: FloatArray) -> None:
        """Raises `SolveError` if the regression has varying controls, but fits exactly at `point` even without them."""
        regression = self._regression
        if regression.has_varying_controls and np.var(regression.partialled_residuals(point)[0]) < self._min_variance:
            hint = "If it reads a first stage's fit, give that stage terms that this one lacks: raise its `degree`."
            raise SolveError("it fits exactly without its controls, so nothing is left to estimate from", hint=hint)

    def _build_search(
        self, regression: ConcentratedRegression, whitening: FloatArray | None = None
    ) -> LeastSquaresSearch:
        """Returns the problem of minimising the squared residuals, or with instruments the squared moments.

        `regression` gives the residuals, on all the group's rows or on a subsample. `whitening` is a matrix W such that
        W'W is the GMM weighting matrix. If it is None, the moments get the weights of two-stage least squares.
        """
        instruments = regression.instruments
        if instruments is not None and whitening is not None:
            instruments = instruments @ whitening.T

        def objective(point: FloatArray) -> tuple[FloatArray, FloatArray, float]:
            residuals, variance = regression.evaluate(point), 1.0
            values, jacobian = residuals.values, residuals.jacobian
            if whitening is None:
                variance = min(float(values @ values) / len(values), self._max_variance) + self._min_variance
            if instruments is None:
                return values, jacobian, variance
            return values @ instruments, instruments.T @ jacobian, variance

        return LeastSquaresSearch(objective, regression.is_linear, *self._bounds, self._inequalities, self._equalities)

    def _search_from_many_starts(self) -> tuple[SearchResult, dict[str, float]]:
        """Returns the first step's solution of a nonlinear regression, and statistics on the search.

        If the search finds roots, the solution is the root nearest to the declared values. If it finds none, but
        several minima pass Sargan's test, it is the nearest of those. Otherwise it is the lowest minimum.
        """
        round_size = start_count(self._sample.unknowns.economy, self._sample.regression, _DEFAULT_STARTS)
        is_exactly_identified = self._spare_moments == 0
        results: list[SearchResult] = []
        roots: list[list[SearchResult]] = []
        for rounds in range(1, _MAX_ROUNDS + 1):
            starts = self._draw_starts(round_size, is_first_round=rounds == 1)
            # After two rounds without a root, the subsample may be what lacks one.
            if len(self._rows) > _SUBSAMPLE_ROWS and (rounds <= 2 or roots):
                results += self._search_via_subsample(starts)
            else:
                results += self._search_from(self._regression, starts)
            best = min(results, key=lambda result: result.sum_of_squares, default=None)
            roots = _group_by_point(result for result in results if result.root is not None)
            has_rare_root = is_exactly_identified and round_size > 1 and 1 in map(len, roots)
            if has_rare_root and rounds < _MAX_ROUNDS_WITH_RARE_ROOT:
                continue
            if best and (not is_exactly_identified or roots or best.binding_count):
                break
        solutions = [repeats[0] for repeats in roots] or self._unrejected_minima(results)
        if roots or len(solutions) > 1:
            # A far root is no better for meeting a constraint that the near one breaks.
            best = min(solutions, key=lambda result: np.linalg.norm(result.root_or_point - self._declared))
        elif best:
            ties = [result for result in results if result.sum_of_squares < best.sum_of_squares + 1e-6 * best.variance]
            best = next((result for result in ties if result.is_converged), best)
        best = self._require_solution(best)
        statistics: dict[str, float] = {"starts": rounds * round_size}
        statistics["starts_at_best"] = sum(_is_same_point(result, best) for result in results)
        if is_exactly_identified or len(solutions) > 1:
            statistics["roots"] = len(solutions)
        return best, statistics

    def _draw_starts(self, count: int, is_first_round: bool) -> FloatArray:
        """Returns `count` random starts, of shape (count, unknowns), drawn alternately around two centres.

        One centre is the declared values. The other is one Gauss-Newton step from there, which ignores the instruments
        and the varying controls. If `is_first_round`, the first two starts are the centres themselves. A drawn value
        that is out of bounds is replaced by its declared value.
        """
        residuals, jacobian = (x - x.mean(axis=0) for x in self._regression.partialled_residuals(self._declared))
        if not np.isfinite(jacobian).all():
            raise SolveError("it has no derivative at the declared values")
        step, norms = -ColumnSpace.of(jacobian).gram_inverse @ (residuals @ jacobian), column_norms(jacobian)
        # A move of this size in one unknown changes the residuals by about their own norm.
        spread = np.linalg.norm(residuals + jacobian @ step) / np.where(norms > 0, norms, np.inf)
        scatter = self._random.normal(size=(count, len(step))) * spread * self._random.uniform(0.2, 1.5, (count, 1))
        if is_first_round:
            scatter[:2] = 0
        starts = self._declared + np.arange(count)[:, None] % 2 * step + scatter
        lower, upper = self._bounds
        return np.where((starts > lower) & (starts < upper), starts, self._declared)

    def _search_from(self, regression: ConcentratedRegression, starts: FloatArray) -> list[SearchResult]:
        """Minimises from each row of `starts`, and returns the results of the searches that do not fail.

        If a root is expected, Newton's method first tries to move each start to a root. The first two starts are
        exempt, since Newton's method could carry them past a nearby root to a distant one.
        """
        points = list(starts)
        if self._spare_moments == 0 and not self._equalities:
            for number in range(2, len(points)):
                root = find_moment_root(regression, points[number], *self._bounds, self._max_variance)
                points[number] = points[number] if root is None else root
        return list(filter(None, map(self._build_search(regression).minimize, points)))

    def _search_via_subsample(self, starts: FloatArray) -> list[SearchResult]:
        """Searches a random subsample from `starts`, and then all rows from the roots and best minima that this finds.

        A result appears in the list once for each start that led to it.
        """
        rows = np.sort(self._random.choice(self._rows, _SUBSAMPLE_ROWS, replace=False))
        explored = self._search_from(ConcentratedRegression(self._sample, rows, self._positions), starts[1:])
        # The first start is followed on all rows, in case the subsample lacks the root that it leads to.
        candidates = [(starts[0], 1)]
        for rank, repeats in enumerate(_group_by_point(sorted(explored, key=lambda result: result.sum_of_squares))):
            if rank < _FOLLOWED_MINIMA or repeats[0].root is not None:
                candidates.append((repeats[0].root_or_point, len(repeats)))
        search = self._build_search(self._regression)
        return [result for start, count in candidates for result in [search.minimize(start)] * count if result]

    def _unrejected_minima(self, results: Sequence[SearchResult]) -> list[SearchResult]:
        """Returns the distinct minima among `results` that Sargan's test does not reject.

        These are rival solutions, since chance decides which of them is lowest. With no spare moments there is no test,
        and the list is empty.
        """
        if not (freedom := self._spare_moments):
            return []
        minima = (result for result in results if result.is_converged)
        passing = (x for x in minima if chi_squared_p_value(x.sum_of_squares / x.variance, freedom) > _SARGAN_LEVEL)
        return [repeats[0] for repeats in _group_by_point(passing)]

    def _require_solution(self, result: SearchResult | None) -> SearchResult:
        """Returns `result` if it is an acceptable solution, and otherwise raises `SolveError`.

        It must not be None, and must have converged. In an exactly identified nonlinear regression with no binding
        bound or inequality, the search must also have met a root.
        """
        if result is None:
            raise SolveError("no start leads to values that it is defined for, and that meet its limits")
        expects_root = self._spare_moments == 0 and not (result.binding_count or self._regression.is_linear)
        if expects_root and result.root is None:
            hint = "Its instruments may be weak. Add one, change the specification, or raise `starts`."
            raise SolveError("no start leads to a root of its moments", hint=hint)
        if not result.is_converged:
            raise SolveError("the search did not end at an optimum")
        return result

    def _effective_instruments(self, residuals: ConcentratedResiduals) -> FloatArray:
        """Returns the instruments with the varying controls projected out. In least squares they are the regressors."""
        instruments, basis = self._regression.instruments, residuals.control_basis
        if instruments is None:
            return residuals.regressors
        return zero_negligible_columns(instruments - basis @ (basis.T @ instruments), instruments)

    def _build_result(
        self, result: SearchResult, whitening: FloatArray | None, statistics: dict[str, float]
    ) -> GroupResult:
        """Returns the estimates in `result` with their sandwich covariance, taking the binding constraints as exact.

        `whitening` is the root of the last GMM step's weighting matrix, or None if only one step was taken. The
        statistics of the fit are added to `statistics` in place.
        """
        residuals, directions = self._regression.evaluate(result.point), result.free_directions
        instruments, regressors = self._effective_instruments(residuals), residuals.regressors @ directions
        if self._spare_moments is None:
            space, scores = ColumnSpace.of(regressors), (instruments * residuals.values[:, None]) @ directions
            statistics["r_squared"] = self._r_squared(residuals.values)
        else:
            whitened = instruments if whitening is None else instruments @ whitening.T
            # Instruments that say nothing of a regressor leave rounding errors, which must not count as a derivative.
            is_relevant = column_norms(instruments.T @ regressors) > RANK_TOLERANCE * column_norms(regressors)
            moment_jacobian = whitened.T @ regressors * is_relevant
            space, scores = ColumnSpace.of(moment_jacobian), (whitened * residuals.values[:, None]) @ moment_jacobian
            statistics["instruments"] = instruments.shape[1]
            statistics |= hansen_statistics(np.nan if whitening is None else result.sum_of_squares, self._spare_moments)
        if self._clusters:
            statistics["clusters"] = min(codes.max() + 1 for codes in self._clusters)
        if self._inequalities:
            statistics["binding"] = result.binding_count - result.at_bound.sum()
        influence = -scores @ space.gram_inverse @ directions.T
        unidentified = np.abs(directions[:, space.collinear]).sum(axis=1) > 0
        fixed = column_norms(directions.T) <= RANK_TOLERANCE * np.abs(directions).max(initial=0)
        statuses = select_statuses(result.at_bound, fixed, unidentified)
        covariance = sum_outer_products(influence, self._clusters)
        unweighted = residuals.values / self._regression.root_weights
        return GroupResult(result.point, covariance, statuses, len(self._rows), statistics, {}, unweighted, influence)

    def _r_squared(self, residuals: FloatArray) -> float:
        """Returns R-squared from the weighted residuals, or NaN if the outcome is constant or reads a freed value."""
        outcome, weights = self._sample.outcome, self._regression.root_weights**2
        values = outcome.values[self._rows]
        total = weights @ (values - np.average(values, weights=weights)) ** 2
        return 1 - residuals @ residuals / total if total and not outcome.depends_on_unknowns else np.nan


def _is_same_point(result: SearchResult, reference: SearchResult) -> bool:
    """Returns whether two searches ended at the same point, to a tolerance relative to the size of `reference`."""
    point, tolerance = reference.root_or_point, _SAME_POINT_TOLERANCE
    return bool(np.allclose(result.root_or_point, point, rtol=tolerance, atol=tolerance * np.abs(point).max()))


def _group_by_point(results: Iterable[SearchResult]) -> list[list[SearchResult]]:
    """Gathers the results that ended at the same point, in the order in which the points first appear."""
    groups: list[list[SearchResult]] = []
    for result in results:
        if repeats := next((group for group in groups if _is_same_point(result, group[0])), None):
            repeats.append(result)
        else:
            groups.append([result])
    return groups
