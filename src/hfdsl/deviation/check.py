"""Runs the deviation check on a solved economy."""

from __future__ import annotations

import logging
from collections.abc import Mapping

import numpy as np

from ..data.cells import Array
from ..data.economy import Economy
from ..errors import ModelError, counted
from ..model.checked import Model
from .continuum import with_finite_firms
from .findings import LIMIT, Findings
from .makers import Makers, all_makers
from .problems import pose
from .sampling import market_rows, sample
from .search import best_moves

# By default every decision maker is checked where there are at most this many.
ALL_CHECKED_UP_TO = 50
# Decision makers are posed together until one trial takes about this much work, which keeps the arrays in the cache.
_BATCH_WORK = 20_000
# When someone in a sample gains, everyone is checked if their markets have at most this many rows in all.
_AFFORDABLE_ROWS = 100_000
_LOG = logging.getLogger("hfdsl.deviation")


def check(
    model: Model, economy: Economy, everyone: bool = False, suspects: Mapping[str, Array] = {}, least: float = LIMIT
) -> Findings:
    """Asks whether any decision maker of the model, as written, can do better than in the economy.

    `suspects` names rows of each problem that a sample should hold. Better points are kept for relative gains above `least`.
    """
    findings = Findings()
    for at, problem in enumerate(model.maximizations):
        try:
            with np.errstate(all="ignore"):
                finite_model, finite = with_finite_firms(model, economy, problem)
                groups = list(all_makers(finite_model.maximizations[at], finite_model, finite))
                is_whole = everyone or sum(x.count for x in groups) <= ALL_CHECKED_UP_TO
                for makers in groups:
                    own = suspects.get(problem.name, np.zeros(0, int))
                    _check_group(makers, finite_model, finite, None if is_whole else own, least, findings)
        except ModelError as error:
            findings.unchecked[problem.name] = error.message
    for name, reason in findings.unchecked.items():
        _LOG.info("the deviation check left out `%s`: %s", name, reason)
    if findings.largest is not None:
        who = counted(findings.checked, "decision maker")
        _LOG.info("the deviation check tried %s, and the largest gain is %.1e", who, findings.largest)
    return findings


def _check_group(
    makers: Makers, model: Model, economy: Economy, suspects: Array | None, least: float, findings: Findings
) -> None:
    """Checks a sample that holds some of the suspects, or everyone if they are None."""
    name, rows, numbers = makers.problem.name, market_rows(makers, model, economy), np.arange(makers.count)
    if suspects is not None:
        picked, before = sample(makers, model, economy, suspects), findings.gainers.get(name, 0)
        _check_batches(makers, picked, model, economy, least, findings)
        if findings.gainers.get(name, 0) == before or rows * makers.count > _AFFORDABLE_ROWS:
            findings.sampled.add(name)
            return
        numbers = np.delete(numbers, picked)
    _check_batches(makers, numbers, model, economy, least, findings)


def _check_batches(
    makers: Makers, numbers: Array, model: Model, economy: Economy, least: float, findings: Findings
) -> None:
    size = int(np.clip(_BATCH_WORK / 4 / market_rows(makers, model, economy), 1, ALL_CHECKED_UP_TO))
    while len(numbers):
        batch, numbers = makers.only(numbers[:size]), numbers[size:]
        # A copy remembers what it works out for this batch alone, so that memory does not grow with the batches.
        posed = pose(model, economy.changed(), batch)
        findings.add(batch, posed, best_moves(posed.system), model, economy, least)
        size = max(_BATCH_WORK * batch.count // posed.system.work, 1)
