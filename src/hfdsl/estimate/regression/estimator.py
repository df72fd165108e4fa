"""Runs a regression, for all its groups."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from hfdsl.data.arrays.cells import show
from hfdsl.data.arrays.tables import Table
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import ModelError, SolveError, counted, listing
from hfdsl.estimate.common.estimates import FAILED, NOT_IDENTIFIED, Estimates, Fit, with_freed
from hfdsl.estimate.common.groups import group_numbers, grouped_cells
from hfdsl.estimate.common.sample import whole_number
from hfdsl.model.check.estimate_block import Estimation
from hfdsl.model.check.regress_block import Regression
from hfdsl.model.ir.model import Domain
from hfdsl.model.ir.nodes import FALSE, ORDERINGS, Ref, is_op
from hfdsl.model.ir.rewrite import all_leaves, names_in
from hfdsl.support.array_types import Array
from .design import Unknowns
from .group_result import Outcome
from .ols_iv import Static
from .panel_equations import Panel
from .panel_gmm import FIRST_STEPS, Dynamic
from .restrictions import Restrictions
from .sample import Sample, split_by


def estimate(economy: Economy, regression: Estimation) -> Estimates:
    assert isinstance(regression, Regression)
    groups, (freed, numbers) = economy.cells(regression.groups), grouped_cells(economy, regression)
    if not groups.size or not (len(numbers) or regression.residual):
        raise ModelError(f"{regression.origin.label} has no {'freed values' if groups.size else 'groups'}")
    observed = set(regression.observations.sets) - set(regression.groups.sets) | {regression.observations.sets[-1]}
    unknowns = Unknowns(economy, freed, numbers, observed)
    _check_used(regression, unknowns)
    thresholds = _thresholds(regression, unknowns)
    of_rows = group_numbers(unknowns.economy, regression.groups, regression.observations, regression.group_indices)
    sample = Sample(regression, unknowns, of_rows, groups.size)
    solve, tests = _estimator(sample), {name: Restrictions(sample, x, "test") for name, x in regression.tests.items()}
    values, statuses = np.full(len(numbers), np.nan), np.full(len(numbers), FAILED, object)
    residuals, fits = np.full(sample.frame.size, np.nan), []
    members = split_by(of_rows, groups.size)
    for group, places in enumerate(split_by(numbers, groups.size)):
        rows, left_out = sample.rows[group], sample.left_out[group]
        try:
            if not len(rows):
                raise SolveError("it has no observations")
            if len(rows) <= len(places):
                raise SolveError(
                    f"it has {counted(len(rows), 'observation')} for {counted(len(places), 'freed value')}"
                )
            found = solve(group, places)
            if stuck := [x for x in thresholds[places[found.statuses == NOT_IDENTIFIED]] if x]:
                hint = "Write it as a `likelihood`, which is searched at every threshold."
                raise SolveError(f"`{stuck[0]}` is a threshold, and the search finds no slope in it", hint=hint)
        except SolveError as error:
            fits.append(replace(Fit.failed(places, len(rows), error.message), left_out=left_out))
            if len(fits) == groups.size and all(fit.failure for fit in fits):
                raise _failure(regression, groups.describe(group), error, len(rows), left_out) from None
            continue
        values[places], statuses[places] = found.values, found.statuses
        if found.residuals is not None:
            residuals[rows] = found.residuals
        left_out = left_out + Counter(found.left_out)
        statistics = dict(found.statistics)
        for name, restrictions in tests.items():
            statistics |= restrictions.wald(name, group, places, found)
        fit = Fit(places, found.covariance, found.observations, statistics, left_out)
        fits.append(
            replace(fit, influence=_influence(regression, found, rows, members[group]), notes=tuple(_notes(found)))
        )
    fitted = with_freed(economy, freed, values)
    if regression.residual is not None:
        fitted = fitted.with_changes({regression.residual.target: _kept(sample, regression.residual, residuals)})
    return Estimates(regression, fitted, freed, values, list(statuses), fits)


def _check_used(regression: Regression, unknowns: Unknowns) -> None:
    read = [*regression.terms, *(series.value for term in regression.controls for series in term.series)]
    used = frozenset().union(*(names_in(unknowns.prepared(template)) for template in read))
    for selection in regression.free:
        if selection.name not in used and selection.condition != FALSE:
            raise ModelError(f"`{selection.name}` is freed, but the regression does not hold it", selection.origin.span)
    for part in (*(x for x, _ in regression.filters), *regression.absorbed, *regression.clusters):
        if found := unknowns.read_by(part):
            message = f"its rows, effects and clusters cannot depend on `{min(found)}`, which it frees"
            raise ModelError(message, hint="To go by an earlier estimate, free another parameter in that block.")


def _thresholds(regression: Regression, unknowns: Unknowns) -> Array:
    """For each freed value, its name if the equation compares that with something."""
    tests = (x for x in all_leaves(unknowns.prepared(regression.terms[0])) if is_op(x, *ORDERINGS))
    compared = set().union(*map(unknowns.read_by, tests))
    return np.repeat(
        [x if x in compared else "" for x in unknowns.freed], [x.cells.size for x in unknowns.freed.values()]
    )


def _estimator(sample: Sample) -> Callable[[int, Array], Outcome]:
    regression, economy = sample.regression, sample.unknowns.economy
    scalars = economy.evaluator(Domain())
    steps = 2 if regression.steps is None else scalars.numbers(regression.steps)[0]
    if regression.steps is not None and steps != np.inf:
        whole_number(economy, regression.steps, "steps")
    if not regression.is_dynamic:
        limits, equalities = (Restrictions(sample, x, "subject_to") for x in (regression.limits, regression.equalities))
        return lambda group, places: Static(
            sample, group, places, limits.functions(group, places), equalities.functions(group, places), steps
        ).run()
    if steps > 2:
        raise ModelError("with `differences` or `lags`, `steps` is 1 or 2")
    if (kind := scalars.values(regression.first_step)[0]) not in FIRST_STEPS:
        raise ModelError(f"there is no first step {show(kind)}", hint=f"There are {listing(FIRST_STEPS)}, in quotes.")
    panel = Panel(sample)
    return lambda group, places: Dynamic(sample, panel, group, places).run(steps, kind)


def _failure(regression: Regression, place: str, error: SolveError, used: int, left_out: Counter[str]) -> Exception:
    counts = "; ".join(f"{count:,} {reason}" for reason, count in left_out.items())
    hint = " ".join(filter(None, [f"Of its rows, {counts}." if counts else "", error.hint]))
    where = f", in any group;{place}" if regression.groups.letters else ""
    if not used:
        return ModelError(f"{regression.origin.label} has no observations{place}", regression.origin.span, hint)
    return SolveError(
        f"no solution found for {regression.origin.label}{where}: {error.message}", regression.origin.span, hint
    )


def _notes(found: Outcome) -> Iterator[str]:
    if found.statistics.get("roots", 1) > 1:
        yield "has more than one root. The one nearest to the declared values is given: declare others to see the rest"
    if (np.diag(found.covariance) < 0).any():
        yield "has a negative variance, and so no standard error: one of its two ways of clustering has too few clusters"


def _influence(regression: Regression, found: Outcome, used: Array, members: Array) -> Array | None:
    """For all of a group's rows. Left out where residuals are kept, since they would not follow a change in the estimates."""
    if found.influence is None or regression.residual is not None:
        return None
    influence = np.zeros((len(members), len(found.values)))
    influence[np.searchsorted(members, used)] = found.influence
    return influence


def _kept(sample: Sample, target: Ref, residuals: Array) -> Table:
    """The residuals as a parameter, which has no value where no row was used."""
    economy, rows = sample.unknowns.economy, np.flatnonzero(~np.isnan(residuals))
    cells = economy.cells(economy.model.domain_of(target.target))
    places = sample.evaluator.only(rows).places(target.target, cells, target.indices)
    rows, places = rows[places >= 0], places[places >= 0]
    if np.bincount(places).max(initial=0) > 1:
        hint = "Give it each index of the observations and of their groups."
        raise ModelError(f"`{target.target}` would keep more than one residual in a cell", hint=hint)
    values = np.full(cells.size, np.nan)
    values[places] = residuals[rows]
    return Table(cells, values)
