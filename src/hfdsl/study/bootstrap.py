"""The bootstrap: each draw resamples the data, and runs every block and scenario again."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hfdsl.data.arrays.cells import Need
from hfdsl.data.arrays.tables import Table
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.errors import HfdslError, ModelError, SolveError
from hfdsl.estimate.common.estimates import NOT_IDENTIFIED, Estimates, Fit, Freed
from hfdsl.estimate.common.parameters import Space
from hfdsl.estimate.common.sample import whole_number
from hfdsl.estimate.inference.resampling import Resampler
from hfdsl.model.check.estimate_block import Bootstrap, Estimation
from hfdsl.model.ir.model import Domain
from hfdsl.model.ir.nodes import Expr, is_op
from hfdsl.model.ir.rewrite import all_leaves, letters_in
from hfdsl.model.resolve.inference_calls import INTERVALS
from hfdsl.parallel import map_tasks
from hfdsl.support.array_types import Array

if TYPE_CHECKING:
    from .study import Study


def _domain(result: Expr) -> Domain:
    return Domain(tuple(sorted(letters_in(result), key=str)))


def _fitted_values(block: Estimates, freed: Freed) -> Array:
    """Missing where this draw does not free a value, or leaves it undetermined."""
    known = np.append(np.where(np.array(block.statuses, object) == NOT_IDENTIFIED, np.nan, block.values), np.nan)
    if not freed or not block.freed:
        return np.full(sum(own.cells.size for own in freed.values()), np.nan)
    return known[Space(block.freed).places_of(freed)]


class _Draw:
    """Gives each block's values, and each wanted result, in the cells of the original."""

    def __init__(self, study: Study, resampler: Resampler, wanted: Sequence[tuple[str, Expr]]) -> None:
        self._study, self._resampler, self._wanted = study.restarted(study.declared), resampler, wanted
        self._freed = [block.freed for block in study.estimates]

    def __call__(self, number: int) -> dict[str, Any]:
        study = self._study.restarted(self._resampler.drawn(number))
        study.fitted()
        values = [_fitted_values(block, freed) for block, freed in zip(study.estimates, self._freed, strict=True)]
        return {"values": values, "results": [self._result(study, *pair) for pair in self._wanted]}

    def _result(self, study: Study, scenario: str, result: Expr) -> Array:
        domain = _domain(result)
        cells = self._resampler.economy.cells(domain)
        with suppress(HfdslError):
            economy = study.economy_for(result, scenario)
            return Table(economy.cells(domain), economy.evaluator(domain, Need.NONE).numbers(result)).on(cells).values
        return np.full(cells.size, np.nan)


class Resamples:
    def __init__(self, study: Study, unit: str, count: int) -> None:
        self._study, self._count, self._resampler = study, count, Resampler(study.declared, unit)
        self._results: dict[tuple[str, Expr], Array] = {}

    @staticmethod
    def asked_of(study: Study) -> Resamples | None:
        asked: dict[tuple[str, int], Bootstrap] = {}
        for block in study.declared.model.calibrations:
            if isinstance(block, Estimation) and (line := block.bootstrap):
                with line.origin.error_location():
                    if (count := whole_number(study.declared, line.draws, "bootstrap", least=0)) == 1:
                        raise ModelError("a bootstrap needs more than one draw", hint="Write 0 for none.")
                    asked |= {(line.unit, count): line} if count else {}
                    if len(asked) > 1:
                        raise ModelError("this differs from another `bootstrap` line", hint="Keep one: it covers all.")
        for (unit, count), line in asked.items():
            with line.origin.error_location():
                return Resamples(study, unit, count)
        return None

    def run(self, scenarios: Sequence[str]) -> list[Array]:
        """Each block's values, with a row for each draw."""
        wanted = [(name, result) for name in scenarios for result in self._asked_in(name)]
        draws = {number: number for number in range(1, self._count + 1)}
        outcomes = map_tasks(_Draw(self._study, self._resampler, wanted), draws, "the bootstrap").values()
        done, failures = [x.value for x in outcomes if not x.error], [x.error for x in outcomes if x.error]
        if not self._is_enough(len(done)):
            message = (
                f"{len(failures)} of the bootstrap's {self._count} draws failed; in the first, {failures[0].message}"
            )
            raise SolveError(message, failures[0].span)
        if failures:
            note = f"{len(failures)} of the bootstrap's {self._count} draws are left out; in the first, {failures[0].message}."
            self._study.notes.append(note)
        self._results |= {pair: np.array([x["results"][at] for x in done]) for at, pair in enumerate(wanted)}
        return [np.array(own) for own in zip(*(x["values"] for x in done), strict=True)]

    def _is_enough(self, count: Array) -> Array:
        return count >= max(2, self._count / 2)

    def _asked_in(self, scenario: str) -> list[Expr]:
        values = [x.value for x in self._study.models[scenario].quantities_with_role("report")]
        asked = (
            x.operands[0]
            for value in values
            for x in all_leaves(value)
            if is_op(x, "se") and x.operands[1].value in INTERVALS
        )
        return [x for x in dict.fromkeys(asked) if not self._varying(_domain(x).sets)]

    def _varying(self, sets: Sequence[str]) -> str:
        return next((name for name in sets if not name or name in self._resampler.varying), "")

    def applied(self, block: Estimates, draws: Array) -> Estimates:
        """The block with the draws' covariance in place of its own."""
        if not len(block.values) or not np.any(np.abs(draws - block.values) > 1e-12 * np.abs(block.values)):
            note = f"the bootstrap does not move {block.estimation.origin.label}, and takes it as known."
            self._study.notes += [note] if len(block.values) else []
            return block
        sets = [[x.name for x in own.cells.sets] for own in block.freed.values()]
        sizes = [own.cells.size for own in block.freed.values()]
        draws = np.where(np.repeat([bool(self._varying(own)) for own in sets], sizes), np.nan, draws)
        return replace(block, fits=[fit if fit.failure else self._fit(fit, draws[:, fit.rows]) for fit in block.fits])

    def _fit(self, fit: Fit, draws: Array) -> Fit:
        known = self._is_enough(np.isfinite(draws).sum(axis=0))
        usable = draws[np.isfinite(draws[:, known]).all(axis=1)]
        covariance = np.full(fit.covariance.shape, np.nan)
        if known.any() and self._is_enough(len(usable)):
            covariance[np.ix_(known, known)] = np.cov(usable[:, known].T)
        statistics = {**fit.statistics, "bootstrap_draws": len(usable) if known.any() else 0}
        return replace(fit, covariance=covariance, statistics=statistics, influence=None, apart=None)

    def summary(self, result: Expr, evaluator: Evaluator, scenario: str, level: float | None) -> Array:
        """The standard deviation over the draws, or their quantile at that level."""
        domain = _domain(result)
        if name := self._varying(domain.sets):
            hint = f"Ask it of a sum or a mean over `{name}`."
            raise ModelError(
                f"the bootstrap draws each `{name}` anew, so one of them has no error of its own", hint=hint
            )
        if (scenario, result) not in self._results:
            self.run([scenario])
        if (draws := self._results.get((scenario, result))) is None:
            raise ModelError("under a bootstrap, an error or an interval can stand only in a report")
        counts = np.isfinite(draws).sum(axis=0)
        if short := [count for count in counts if 0 < count < len(draws)]:
            self._study.notes.append(
                f"an error in `{scenario}` rests on {min(short)} of the {self._count} draws; the others give no value."
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            found = np.nanstd(draws, axis=0, ddof=1) if level is None else np.nanquantile(draws, level, axis=0)
        cells = self._resampler.economy.cells(domain)
        table = Table(cells, np.where(self._is_enough(counts), found, np.nan))
        return table.take(evaluator.on(evaluator.frame, Need.NONE).places("", cells, domain.letters))
