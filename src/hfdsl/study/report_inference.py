"""Answers what reports ask of estimates: errors, intervals, tests and statistics."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from hfdsl.data.arrays.cells import Need, show
from hfdsl.data.arrays.tables import Table
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.errors import ModelError, counted, listing
from hfdsl.estimate.common.dependencies import sources_of
from hfdsl.estimate.common.estimates import FAILED, Estimates
from hfdsl.estimate.inference.delta_method import is_unidentified, own_error, standard_error
from hfdsl.estimate.inference.ks_test import kolmogorov_smirnov
from hfdsl.estimate.inference.statistics import named_block, statistic
from hfdsl.model.ir.model import Domain
from hfdsl.model.ir.nodes import Expr, Op
from hfdsl.model.resolve.inference_calls import TESTS
from hfdsl.support.array_types import Array

if TYPE_CHECKING:
    from .study import Study

_MOST_FAILURES_SHOWN = 3
_COUNT_ALL = "Add a `bootstrap` line to count every stage."


class Inferences:
    def __init__(self, study: Study) -> None:
        self._study = study
        self._variants: dict[tuple, Study] = {}

    def value(self, op: Op, evaluator: Evaluator) -> Array:
        result, kind, *rest = op.operands
        if kind.value == "statistic":
            return statistic(named_block(self._study.estimates, rest[0].value), rest[1].value, rest[2:], evaluator)
        if kind.value in TESTS:
            return kolmogorov_smirnov(evaluator, result, rest[0], kind.value == "ks_p_value")
        if (scenario := self._study.scenario_of(evaluator.economy)) is None:
            raise ModelError(f"`{kind.value}` can stand only in a report, and not inside `after`")
        level = evaluator.economy.evaluator(Domain()).numbers(rest[0])[0]
        if not 0 < level < 1:
            raise ModelError(
                f"the level of an interval lies between 0 and 1, but is {show(level)}", hint="Write 0.9 for 90%."
            )
        tail = {"ci_lower": (1 - level) / 2, "ci_upper": (1 + level) / 2}.get(kind.value)
        return self._answer(result, evaluator, scenario, tail)

    def _answer(self, result: Expr, evaluator: Evaluator, scenario: str, tail: float | None) -> Array:
        study = self._study

        def redo(block: Estimates, key: tuple, economy: Callable[[], Economy]) -> Array:
            if (block, key) not in self._variants:
                self._variants[block, key] = study.resumed(block, economy())
            other = self._variants[block, key].economy_for(result, scenario)
            return Evaluator(other, evaluator.frame, evaluator.need).numbers(result)

        own = own_error(result, evaluator, study.estimates)
        if study.resamples and not (own and "bootstrap_draws" not in own[0].statistics):
            found = study.resamples.summary(result, evaluator, scenario, tail)
            return np.where(np.isnan(own[1]) if own else is_unidentified(study.estimates, redo), np.nan, found)
        error, known = (
            (own[1], []) if own and study.resamples else standard_error(result, evaluator, study.estimates, redo)
        )
        if known:
            note = (
                f"a reported error or interval takes {listing(x.estimation.name for x in known)} as known. {_COUNT_ALL}"
            )
            study.notes += [] if note in study.notes else [note]
        if tail is None:
            return error
        from scipy.special import ndtri

        return evaluator.numbers(result) + ndtri(tail) * error


def notes_on(blocks: list[Estimates], at: int) -> list[str]:
    """What a reader of a block's table must know."""
    block, label = blocks[at], blocks[at].estimation.origin.label
    statuses, groups = list(block.statuses), block.economy.cells(block.estimation.groups)
    doubts = [
        f"{counted(statuses.count(x), 'freed value')} {x}" for x in dict.fromkeys(statuses) if x not in ("", FAILED)
    ]
    doubts = [x if x.startswith("1 ") else x.replace("its bound", "their bounds") for x in doubts]
    notes = [f"{label} leaves {' and '.join(doubts)}, with no standard error."] if doubts else []
    notes += [f"{label} {note}." for note in dict.fromkeys(note for fit in block.fits for note in fit.notes)]
    if failed := [f"{groups.describe(group)}, {fit.failure}" for group, fit in enumerate(block.fits) if fit.failure]:
        causes = ";".join(failed[:_MOST_FAILURES_SHOWN]) + ("; ..." if failed[_MOST_FAILURES_SHOWN:] else ".")
        notes.append(f"{label} failed in {len(failed)} of {len(block.fits)} groups, whose values are blank:{causes}")
    is_conditional = block.estimation.has_sample and "bootstrap_draws" not in block.statistics
    if is_conditional and np.isfinite(block.errors).any() and (sources := sources_of(block, blocks[:at])):
        known = listing(x.estimation.name for x in sources)
        notes.append(f"the errors in the table of {label} take {known} as known. Those of a `bootstrap` line do not.")
    return notes


def tabulate_leniently(economy: Economy, name: str) -> None:
    """Works out a report, and leaves it blank where it reads what a failed group left missing."""
    try:
        economy.table(name)
    except ModelError as error:
        if "has no value" not in error.message:
            raise
        report = economy.model.quantities[name]

        def blanked() -> Table:
            return Table(economy.cells(report.domain), economy.evaluator(report.domain, Need.NONE).values(report.value))

        with report.origin.error_location():
            economy.memoize(("value", name), blanked, [name])
