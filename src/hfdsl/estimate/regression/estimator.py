"""Runs a `regress` block: checks it, builds its sample, and estimates and tests its groups one by one."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from hfdsl.data.arrays.tables import Table
from hfdsl.data.arrays.values import format_value
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import ModelError, SolveError, pluralize, quote_names
from hfdsl.estimate.common.covariance import chi_squared_p_value
from hfdsl.estimate.common.estimates import FAILED, NOT_IDENTIFIED, Estimates, GroupFit
from hfdsl.estimate.common.groups import find_grouped_freed_cells, observation_groups, split_by_group
from hfdsl.estimate.common.parameters import with_freed_values
from hfdsl.estimate.common.sample import evaluate_whole_number
from hfdsl.model.ir.estimation import ColumnTemplate, Regression
from hfdsl.model.ir.nodes import FALSE, ORDERINGS, Ref, is_op
from hfdsl.model.ir.rewrite import all_leaves, names_in
from hfdsl.model.ir.statements import Domain
from hfdsl.support.array_types import Array, FloatArray, IntArray
from .design import ColumnFunction, DesignColumn, RegressionUnknowns
from .group_result import GroupResult
from .linear_algebra import whitening_matrix
from .ols_iv import OlsIv
from .panel_equations import Panel
from .panel_gmm import FIRST_STEP_COVARIANCES, PanelGmm
from .sample import RegressionSample

# A restriction that was imposed keeps a variance of rounding errors. It is told by being below this share of what its
# variance would be if the estimates were uncorrelated.
_MIN_RELATIVE_VARIANCE = 1e-10


def estimate_regression(economy: Economy, regression: Regression) -> Estimates:
    """Estimates a `regress` block group by group. A group that fails gets NaN values.

    If every group fails, raises `SolveError`, or `ModelError` if the last group has no observations.
    """
    groups, (freed, value_groups) = economy.cells(regression.groups), find_grouped_freed_cells(economy, regression)
    if not groups.size or not (len(value_groups) or regression.residual_parameter):
        raise ModelError(f"{regression.origin.label} has no {'freed values' if groups.size else 'groups'}")
    row_sets = regression.observations.sets
    observation_sets = (set(row_sets) - set(regression.groups.sets)) | {row_sets[-1]}
    unknowns = RegressionUnknowns(economy, freed, value_groups, observation_sets)
    _check_use_of_freed(regression, unknowns)
    thresholds = _find_thresholds(regression, unknowns)
    row_groups = observation_groups(unknowns.economy, regression)
    sample = RegressionSample(regression, unknowns, row_groups, groups.size)
    estimate_group = _build_group_estimator(sample)
    tests = {name: _Restrictions(sample, restrictions, "test") for name, restrictions in regression.tests.items()}
    values, statuses = np.full(len(value_groups), np.nan), np.full(len(value_groups), FAILED, object)
    residuals, fits = np.full(sample.frame.size, np.nan), []
    candidate_rows, target = split_by_group(row_groups, groups.size), regression.residual_parameter
    for group, positions in enumerate(split_by_group(value_groups, groups.size)):
        rows, left_out = sample.rows[group], sample.left_out[group]
        try:
            _check_enough_rows(len(rows), len(positions))
            result = estimate_group(group, positions)
            _check_thresholds(thresholds[positions[result.statuses == NOT_IDENTIFIED]])
        except SolveError as error:
            fits.append(replace(GroupFit.failed(positions, len(rows), error.message), left_out=left_out))
            if len(fits) == groups.size and all(fit.failure for fit in fits):
                raise _build_failure(regression, groups.describe(group), error, len(rows), left_out) from None
            continue
        values[positions], statuses[positions] = result.values, result.statuses
        if result.residuals is not None:
            residuals[rows] = result.residuals
        statistics = dict(result.statistics)
        for name, restrictions in tests.items():
            statistics |= restrictions.wald_test(name, group, positions, result)
        # Stored residuals would not follow a change in the estimates, so the influence would mislead a later block.
        influence = None if target is not None else _pad_influence(result, rows, candidate_rows[group])
        left_out, notes = left_out + Counter(result.left_out), tuple(_describe_caveats(result))
        fit = GroupFit(positions, result.covariance, result.observations, statistics, left_out)
        fits.append(replace(fit, influence=influence, notes=notes))
    fitted = with_freed_values(economy, freed, values)
    if target is not None:
        fitted = fitted.with_changes({target.target: _build_residual_table(sample, target, residuals)})
    return Estimates(regression, fitted, freed, values, list(statuses), fits)


def _check_use_of_freed(regression: Regression, unknowns: RegressionUnknowns) -> None:
    """Raises `ModelError` if the regression misuses a freed parameter.

    Each freed parameter must appear in the equation or the controls. None may appear in a filter on the rows, a fixed
    effect or a cluster.
    """
    templates = [*regression.terms, *(series.value for term in regression.controls for series in term.templates)]
    used = {name for template in templates for name in names_in(unknowns.prepare(template))}
    for selection in regression.free:
        if selection.name not in used and selection.condition != FALSE:
            raise ModelError(f"`{selection.name}` is freed, but the regression does not hold it", selection.origin.span)
    conditions = (condition for condition, _ in regression.filters)
    for template in (*conditions, *regression.fixed_effects, *regression.clusters):
        if names := unknowns.freed_names_in(template):
            message = f"its rows, effects and clusters cannot depend on `{min(names)}`, which it frees"
            raise ModelError(message, hint="To go by an earlier estimate, free another parameter in that block.")


def _check_enough_rows(row_count: int, unknown_count: int) -> None:
    """Raises `SolveError` unless a group has more observations than freed values."""
    if not row_count:
        raise SolveError("it has no observations")
    if row_count <= unknown_count:
        raise SolveError(f"it has {pluralize(row_count, 'observation')} for {pluralize(unknown_count, 'freed value')}")


def _find_thresholds(regression: Regression, unknowns: RegressionUnknowns) -> Array:
    """Marks the freed values that are thresholds: those whose parameter is in a comparison such as `x > c`.

    The result has an entry for each freed value, which is the parameter's name for a threshold and otherwise "".
    """
    inequalities = (leaf for leaf in all_leaves(unknowns.prepare(regression.terms[0])) if is_op(leaf, *ORDERINGS))
    compared = {name for inequality in inequalities for name in unknowns.freed_names_in(inequality)}
    sizes = [parameter.cells.size for parameter in unknowns.freed.values()]
    return np.repeat([name if name in compared else "" for name in unknowns.freed], sizes)


def _check_thresholds(unidentified: Array) -> None:
    """Raises `SolveError` if one of the values that came out as not identified is a threshold.

    `unidentified` has an entry for each such value: its parameter's name if it is a threshold, and otherwise "".
    """
    if name := next(filter(None, unidentified), ""):
        hint = "Write it as a `likelihood`, which is searched at every threshold."
        raise SolveError(f"`{name}` is a threshold, and the search finds no slope in it", hint=hint)


def _build_group_estimator(sample: RegressionSample) -> Callable[[int, IntArray], GroupResult]:
    """Returns the function that estimates a group from its number and the positions of its freed values.

    It uses panel GMM if the block has `differences` or `lags`, and otherwise least squares or instrumental variables.
    Raises `ModelError` if the block's `steps` or `first_step` is not valid.
    """
    regression, economy = sample.regression, sample.unknowns.economy
    scalars = economy.evaluator(Domain())
    steps = 2 if regression.steps is None else scalars.numbers(regression.steps)[0]
    if regression.steps is not None and steps != np.inf:
        evaluate_whole_number(economy, regression.steps, "steps")
    if not regression.is_dynamic:
        inequalities = _Restrictions(sample, regression.inequalities, "subject_to")
        equalities = _Restrictions(sample, regression.equalities, "subject_to")

        def estimate_static(group: int, positions: IntArray) -> GroupResult:
            constraints = inequalities.as_functions(group, positions), equalities.as_functions(group, positions)
            return OlsIv(sample, group, positions, *constraints).estimate(steps)

        return estimate_static
    if steps > 2:
        raise ModelError("with `differences` or `lags`, `steps` is 1 or 2")
    first_step = scalars.values(regression.first_step)[0]
    if first_step not in FIRST_STEP_COVARIANCES:
        hint = f"There are {quote_names(FIRST_STEP_COVARIANCES)}, in quotes."
        raise ModelError(f"there is no first step {format_value(first_step)}", hint=hint)
    panel = Panel(sample)
    return lambda group, positions: PanelGmm(sample, panel, group, positions).estimate(steps, first_step)


def _build_failure(
    regression: Regression, place: str, error: SolveError, row_count: int, left_out: Counter[str]
) -> ModelError | SolveError:
    """Builds the error to raise when every group has failed, from the `error` of one of the groups.

    `place` is the phrase that names that group. `row_count` is the number of rows that it used, and `left_out` counts
    its other rows by reason.
    """
    label, span = regression.origin.label, regression.origin.span
    counts = "; ".join(f"{count:,} {reason}" for reason, count in left_out.items())
    hint = " ".join(filter(None, [f"Of its rows, {counts}." if counts else "", error.hint]))
    if not row_count:
        return ModelError(f"{label} has no observations{place}", span, hint)
    where = f", in any group;{place}" if regression.groups.letters else ""
    return SolveError(f"no solution found for {label}{where}: {error.message}", span, hint)


def _describe_caveats(result: GroupResult) -> Iterator[str]:
    """Yields warnings about a group's result. Each continues a sentence that begins with the block's name."""
    if result.statistics.get("roots", 1) > 1:
        yield "has more than one root. The one nearest to the declared values is given: declare others to see the rest"
    if (np.diag(result.covariance) < 0).any():
        cause = "one of its two ways of clustering has too few clusters"
        yield f"has a negative variance, and so no standard error: {cause}"


def _pad_influence(result: GroupResult, used_rows: IntArray, all_rows: IntArray) -> FloatArray | None:
    """Returns the result's influence with a row for each of `all_rows`, or None if the result has no influence.

    The result has rows only for `used_rows`. The other rows get zeros.
    """
    if result.influence is None:
        return None
    influence = np.zeros((len(all_rows), len(result.values)))
    influence[np.searchsorted(all_rows, used_rows)] = result.influence
    return influence


def _build_residual_table(sample: RegressionSample, target: Ref, residuals: FloatArray) -> Table:
    """Returns the rows' residuals as the values of the `target` parameter, with NaN where no row was used."""
    economy, rows = sample.unknowns.economy, np.flatnonzero(~np.isnan(residuals))
    cells = economy.cells(economy.model.domain_of(target.target))
    cell_rows = sample.evaluator.only(rows).find_cell_rows(target.target, cells, target.indices)
    rows, cell_rows = rows[cell_rows >= 0], cell_rows[cell_rows >= 0]
    if np.bincount(cell_rows).max(initial=0) > 1:
        hint = "Give it each index of the observations and of their groups."
        raise ModelError(f"`{target.target}` would keep more than one residual in a cell", hint=hint)
    values = np.full(cells.size, np.nan)
    values[cell_rows] = residuals[rows]
    return Table(cells, values)


class _Restrictions:
    """The restrictions of a `test` or `subject_to` line, as functions of each group's freed values.

    Each function should be 0, or for an inequality at least 0. `keyword` names the line in the `ModelError` that is
    raised if a restriction reads no freed value.
    """

    def __init__(self, sample: RegressionSample, restrictions: Sequence[ColumnTemplate], keyword: str) -> None:
        unknowns, frame = sample.unknowns, sample.unknowns.economy.frame(sample.regression.groups)
        groups = np.arange(frame.size)
        by_series = (DesignColumn.from_series(unknowns, series, frame, groups) for series in restrictions)
        self._columns = [column for columns in by_series for column in columns]
        if not all(column.depends_on_unknowns for column in self._columns):
            raise ModelError(f"a `{keyword}` line restricts nothing that is estimated here")

    def as_functions(self, group: int, positions: IntArray) -> list[ColumnFunction]:
        """Returns, for each restriction, a function from the group's freed values to its value and its gradient.

        `positions` are those of the group's values among all freed values. Both results of a function have one row.
        """
        return [column.as_function(np.array([group]), positions) for column in self._columns]

    def wald_test(self, name: str, group: int, positions: IntArray, result: GroupResult) -> dict[str, float]:
        """Tests whether all restrictions are 0 at the group's `result`, by a Wald test.

        Returns the statistic under the key `name`, and the p-value under `name` plus "_p". Both are NaN if a
        restriction was imposed in the fit, reads an unidentified value or contradicts the others.
        """
        evaluated = [function(result.values) for function in self.as_functions(group, positions)]
        if not evaluated:
            return {}
        values, jacobian = np.concatenate([x for x, _ in evaluated]), np.vstack([x for _, x in evaluated])
        covariance, untestable = jacobian @ result.covariance @ jacobian.T, {name: np.nan, f"{name}_p": np.nan}
        variances = np.diag(covariance)
        has_variance = variances > _MIN_RELATIVE_VARIANCE * jacobian**2 @ np.abs(np.diag(result.covariance))
        if not has_variance.all() or jacobian[:, result.statuses == NOT_IDENTIFIED].any():
            return untestable
        whitening = whitening_matrix(covariance)
        whitened = whitening @ values
        # Restrictions that contradict each other leave a value in a direction that has no variance.
        if not np.allclose(covariance @ whitening.T @ whitened, values, rtol=1e-6, atol=1e-6 * np.sqrt(variances)):
            return untestable
        statistic = float(whitened @ whitened)
        return {name: statistic, f"{name}_p": chi_squared_p_value(statistic, len(whitened))}
