"""Runs the bootstrap: each draw resamples the data, and runs every fitting block and wanted scenario again."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Protocol

import numpy as np

from hfdsl.data.arrays.tables import Table
from hfdsl.data.arrays.values import Need
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.errors import HfdslError, ModelError, SolveError
from hfdsl.estimate.common.estimates import NOT_IDENTIFIED, Estimates, FreedCells, GroupFit
from hfdsl.estimate.common.parameters import ParameterSpace
from hfdsl.estimate.common.sample import evaluate_whole_number
from hfdsl.estimate.inference.resampling import Resampler
from hfdsl.model.ir.estimation import Bootstrap, Estimation
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import Expr, Text, is_op
from hfdsl.model.ir.rewrite import all_leaves, letters_in
from hfdsl.model.ir.statements import Domain
from hfdsl.model.resolve.inference_calls import INTERVAL_FUNCTIONS
from hfdsl.parallel import map_tasks
from hfdsl.support.array_types import FloatArray

# An estimate that no draw moves by more than this share differs by rounding alone, so it reads no resampled data.
_ROUNDING_TOLERANCE = 1e-12


class RestartableStudy(Protocol):
    """What the bootstrap needs of a study: its results so far, and a way to run it again on other data."""

    declared: Economy
    models: Mapping[str, CheckedModel]
    estimates: list[Estimates]
    notes: list[str]

    def restart_from(self, economy: Economy) -> RestartableStudy:
        """Returns a copy of the study that has run nothing yet, and begins from that economy."""

    def run_fitting_blocks(self) -> object:
        """Runs the `calibrate` and `estimate` blocks, which fills `estimates`."""

    def economy_for(self, result: Expr, scenario: str) -> Economy:
        """Returns an economy of `scenario` that is solved far enough to evaluate the expression `result`."""


def _domain_of(result: Expr) -> Domain:
    """Returns the domain of the expression `result`: all combinations of elements for its index letters."""
    return Domain(tuple(sorted(letters_in(result), key=str)))


def _values_in_cells(block: Estimates, cells: FreedCells) -> FloatArray:
    """Returns the estimates of `block` for the parameter cells `cells`, as one flat array.

    This lines up a draw's estimates with those of the original data. A cell that `block` does not estimate, or does not
    identify, gets NaN.
    """
    if not cells or not block.freed:
        return np.full(sum(parameter.cells.size for parameter in cells.values()), np.nan)
    identified = np.where(np.array(block.statuses, object) == NOT_IDENTIFIED, np.nan, block.values)
    # A cell that the block lacks has the position -1, which picks the appended NaN.
    return np.append(identified, np.nan)[ParameterSpace(block.freed).positions_of(cells)]


class _BootstrapTask:
    """A callable that runs the study on one resample of the data.

    `wanted` lists what to evaluate in each resample, as pairs of a scenario's name and an expression.
    """

    def __init__(self, study: RestartableStudy, resampler: Resampler, wanted: Sequence[tuple[str, Expr]]) -> None:
        self._study, self._resampler, self._wanted = study.restart_from(study.declared), resampler, wanted
        self._freed = [block.freed for block in study.estimates]

    def __call__(self, replication: int) -> dict[str, list[FloatArray]]:
        """Runs the draw numbered `replication`.

        Returns each `estimate` block's estimates under "values", and each wanted expression's values under "results".
        Both are laid out in the cells that they have in the original study, so that draws can be stacked.
        """
        study = self._study.restart_from(self._resampler.draw_economy(replication))
        study.run_fitting_blocks()
        values = [_values_in_cells(block, freed) for block, freed in zip(study.estimates, self._freed, strict=True)]
        return {"values": values, "results": [self._evaluate(study, *pair) for pair in self._wanted]}

    def _evaluate(self, study: RestartableStudy, scenario: str, result: Expr) -> FloatArray:
        """Evaluates `result` in one `scenario` of the resampled `study`, in the cells of the original study.

        All values are NaN if the scenario cannot be solved or `result` cannot be evaluated.
        """
        domain = _domain_of(result)
        cells = self._resampler.economy.cells(domain)
        with suppress(HfdslError):
            economy = study.economy_for(result, scenario)
            return Table(economy.cells(domain), economy.evaluator(domain, Need.NONE).numbers(result)).on(cells).values
        return np.full(cells.size, np.nan)


def find_bootstrap(study: RestartableStudy) -> BootstrapDraws | None:
    """Returns the bootstrap that the model's `bootstrap` lines ask for, not yet run, or None if they ask for none.

    Raises ModelError if two lines disagree, or if a line asks for a single draw.
    """
    lines: dict[tuple[str, int], Bootstrap] = {}
    for block in study.declared.model.calibrations:
        if isinstance(block, Estimation) and (line := block.bootstrap):
            with line.origin.error_location():
                if (count := evaluate_whole_number(study.declared, line.draws, "bootstrap", minimum=0)) == 1:
                    raise ModelError("a bootstrap needs more than one draw", hint="Write 0 for none.")
                if count:
                    lines[line.unit, count] = line
                if len(lines) > 1:
                    raise ModelError("this differs from another `bootstrap` line", hint="Keep one: it covers all.")
    if not lines:
        return None
    (unit, count), line = lines.popitem()
    with line.origin.error_location():
        return BootstrapDraws(study, unit, count)


class BootstrapDraws:
    """Runs `count` draws that resample the set `unit`, and turns them into covariances, errors and quantiles.

    Its methods add to the study's notes whatever limits the draws.
    """

    def __init__(self, study: RestartableStudy, unit: str, count: int) -> None:
        self._study, self._count, self._resampler = study, count, Resampler(study.declared, unit)
        # A spread needs two draws. With fewer than half, those that succeed are too select to stand for the rest.
        self._min_draws = max(2, count / 2)
        # Maps a scenario and a result to its values, of shape (successful draws, cells).
        self._results: dict[tuple[str, Expr], FloatArray] = {}

    def run(self, scenarios: Sequence[str]) -> list[FloatArray]:
        """Runs all draws, and stores the results whose errors or intervals the reports of these scenarios ask for.

        Returns each block's estimates, of shape (successful draws, values). Raises SolveError if too few succeed.
        """
        wanted = [(name, result) for name in scenarios for result in self._results_asked_in(name)]
        replications = {number: number for number in range(1, self._count + 1)}
        task = _BootstrapTask(self._study, self._resampler, wanted)
        outcomes = map_tasks(task, replications, "the bootstrap").values()
        draws, failures = [x.value for x in outcomes if not x.error], [x.error for x in outcomes if x.error]
        if failures:
            failed_draws, first = f"{len(failures)} of the bootstrap's {self._count} draws", failures[0]
            if len(draws) < self._min_draws:
                raise SolveError(f"{failed_draws} failed; in the first, {first.message}", first.span)
            self._study.notes.append(f"{failed_draws} are left out; in the first, {first.message}.")
        for position, key in enumerate(wanted):
            self._results[key] = np.array([draw["results"][position] for draw in draws])
        return [np.array(block_values) for block_values in zip(*(draw["values"] for draw in draws), strict=True)]

    def _results_asked_in(self, scenario: str) -> list[Expr]:
        """Returns the expressions whose standard errors or intervals the reports of `scenario` ask for.

        An expression indexed by a resampled set is left out, since its cells differ from draw to draw.
        """
        reports = self._study.models[scenario].quantities_with_role("report")
        calls = (x.operands for report in reports for x in all_leaves(report.value) if is_op(x, "se"))
        results = (result for result, kind, *_ in calls if isinstance(kind, Text) and kind.value in INTERVAL_FUNCTIONS)
        return [result for result in dict.fromkeys(results) if not self._first_resampled(_domain_of(result).sets)]

    def _first_resampled(self, sets: Sequence[str]) -> str:
        """Returns the first name in `sets` of a set whose elements differ from draw to draw, or "" if there is none."""
        return next((name for name in sets if not name or name in self._resampler.resampled_sets), "")

    def with_bootstrap_covariance(self, block: Estimates, draws: FloatArray) -> Estimates:
        """Returns `block` with its covariance replaced by that of `draws`, which has shape (draws, values).

        If no draw differs from the estimates, `block` is returned unchanged and a note says so. A parameter indexed by
        a resampled set gets no standard error, since its elements differ from draw to draw.
        """
        if not len(block.values):
            return block
        if not np.any(np.abs(draws - block.values) > _ROUNDING_TOLERANCE * np.abs(block.values)):
            label = block.estimation.origin.label
            self._study.notes.append(f"the bootstrap does not move {label}, and takes it as known.")
            return block
        freed_cells = [parameter.cells for parameter in block.freed.values()]
        is_resampled = [bool(self._first_resampled([x.name for x in cells.sets])) for cells in freed_cells]
        draws = np.where(np.repeat(is_resampled, [cells.size for cells in freed_cells]), np.nan, draws)
        fits = [fit if fit.failure else self._with_covariance_of(fit, draws[:, fit.positions]) for fit in block.fits]
        return replace(block, fits=fits)

    def _with_covariance_of(self, fit: GroupFit, draws: FloatArray) -> GroupFit:
        """Returns one group's `fit` with the covariance of `draws`, which has shape (draws, values).

        A value that is finite in too few draws gets NaN. The covariance of the other values uses only the draws in
        which all of them are finite.
        """
        covered = np.isfinite(draws).sum(axis=0) >= self._min_draws
        complete = draws[np.isfinite(draws[:, covered]).all(axis=1)]
        covariance = np.full(fit.covariance.shape, np.nan)
        if covered.any() and len(complete) >= self._min_draws:
            covariance[np.ix_(covered, covered)] = np.cov(complete[:, covered].T)
        statistics = {**fit.statistics, "bootstrap_draws": len(complete) if covered.any() else 0}
        return replace(fit, covariance=covariance, statistics=statistics, influence=None, nonsampling_covariance=None)

    def summarize(
        self, result: Expr, evaluator: Evaluator[Economy], scenario: str, probability: float | None
    ) -> FloatArray:
        """Returns the bootstrap standard error or quantile of `result` in `scenario`, for each row of `evaluator`.

        It is the quantile at `probability`, or the standard error if `probability` is None. A row that is finite in too
        few draws gets NaN. If no draws of `result` are stored, the bootstrap is run again for `scenario`.

        Raises ModelError if `result` is indexed by a resampled set, or if no report asks for it.
        """
        domain = _domain_of(result)
        if name := self._first_resampled(domain.sets):
            message = f"the bootstrap draws each `{name}` anew, so one of them has no error of its own"
            raise ModelError(message, hint=f"Ask it of a sum or a mean over `{name}`.")
        if (scenario, result) not in self._results:
            self.run([scenario])
        if (draws := self._results.get((scenario, result))) is None:
            raise ModelError("under a bootstrap, an error or an interval can stand only in a report")
        counts = np.isfinite(draws).sum(axis=0)
        if fewest := min((count for count in counts if 0 < count < len(draws)), default=0):
            note = f"an error in `{scenario}` rests on {fewest} of the {self._count} draws; the others give no value."
            self._study.notes.append(note)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            summary = np.nanstd(draws, axis=0, ddof=1) if probability is None else np.nanquantile(draws, probability, 0)
        cells = self._resampler.economy.cells(domain)
        table = Table(cells, np.where(counts >= self._min_draws, summary, np.nan))
        return table.take(evaluator.lenient().find_cell_rows("", cells, domain.letters))
