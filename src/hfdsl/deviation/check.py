"""Runs the deviation check on a solved economy."""

from __future__ import annotations

import logging
from collections.abc import Mapping

import numpy as np

from hfdsl.data.economy.economy import Economy
from hfdsl.errors import ModelError, counted
from hfdsl.model.analysis.decisions import problem_templates, with_problems_rewritten
from hfdsl.model.analysis.kinks import kinks_of
from hfdsl.model.ir.model import Model
from hfdsl.model.ir.nodes import Expr, Ref
from hfdsl.model.ir.rewrite import inline, names_in
from hfdsl.support.array_types import Array
from .continuum.discretize import with_finite_firms
from .findings import LIMIT, Findings
from .problems.build import pose
from .problems.decision_makers import Makers, all_makers
from .problems.rival_sample import StandIns, draw_stand_ins
from .problems.sampling import market_rows, sample
from .search.best_response import best_moves

# By default every decision maker is checked where there are at most this many.
ALL_CHECKED_UP_TO = 50
# Decision makers are posed together until one trial takes about this much work, which keeps the arrays in the cache.
_BATCH_WORK = 20_000
# Nor do the markets of a batch have more rows than this, counting those that others stand in for.
_BATCH_ROWS = 1_000_000
# When someone in a sample has a better peak, everyone is checked if their markets have at most this many rows in all.
_AFFORDABLE_ROWS = 100_000
_LOG = logging.getLogger("hfdsl.deviation")


def check(
    model: Model, economy: Economy, everyone: bool = False, suspects: Mapping[str, Array] = {}, least: float = LIMIT
) -> Findings:
    """Asks whether any decision maker of the model, as written, can do better than in the economy.

    Everyone is checked if there are few, and in a problem with kinks, where any one of them may be on the wrong side.
    `suspects` names rows of each problem that a sample should hold. Better points are kept for relative gains above `least`.
    """
    findings, model = Findings(), _with_margins(model, economy.model)
    for at, problem in enumerate(model.maximizations):
        try:
            with np.errstate(all="ignore"):
                finite_model, finite = with_finite_firms(model, economy, problem)
                groups = list(all_makers(finite_model.maximizations[at], finite_model, finite))
                is_whole = everyone or sum(x.count for x in groups) <= ALL_CHECKED_UP_TO or kinks_of(problem, model)
                for makers in groups:
                    own = suspects.get(problem.name, np.zeros(0, int))
                    _check_group(makers, finite_model, finite, None if is_whole else own, least, findings)
        except ModelError as error:
            findings.unchecked[problem.name] = error.message
    if findings.largest is not None:
        who = counted(findings.checked, "decision maker")
        _LOG.info("the deviation check tried %s, and the largest gain is %.1e", who, findings.largest)
    return findings


def _with_margins(model: Model, solved: Model) -> Model:
    """An objective that itself reads a markup has that markup's formula for a part, as it has any other `let`."""
    margins = {x.margin: solved.quantities.get(x.margin) or solved.formulas[x.margin] for x in model.markets}
    read = {name for problem in model.maximizations for e in problem_templates(problem, model) for name in names_in(e)}
    # A formula that holds hidden unknowns cannot be followed, and the derivation refuses it wherever it would move.
    known = {name: x for name, x in margins.items() if name in read and names_in(x.value) <= model.quantities.keys()}

    def formula(ref: Ref) -> Expr:
        return known[ref.target].domain.at(known[ref.target].value, ref.indices)

    return with_problems_rewritten(model, lambda e: inline(e, known, formula)) if known else model


def _check_group(
    makers: Makers, model: Model, economy: Economy, suspects: Array | None, least: float, findings: Findings
) -> None:
    """Checks a sample that holds some of the suspects, or everyone if they are None."""
    name, rows, numbers = makers.problem.name, market_rows(makers, model, economy), np.arange(makers.count)
    rivals = draw_stand_ins(makers, model, economy)
    if suspects is not None:
        picked, before = sample(makers, model, economy, suspects), findings.gainers.get(name, 0)
        _check_batches(makers, picked, model, economy, least, findings, rivals)
        has_peak = findings.gainers.get(name, 0) > before and not findings.worst[name].rising
        if not has_peak or rows * makers.count > _AFFORDABLE_ROWS:
            findings.sampled.add(name)
            return
        numbers = np.delete(numbers, picked)
    _check_batches(makers, numbers, model, economy, least, findings, rivals)


def _check_batches(
    makers: Makers,
    numbers: Array,
    model: Model,
    economy: Economy,
    least: float,
    findings: Findings,
    rivals: StandIns | None,
) -> None:
    """Checks these decision makers, a batch at a time. With `rivals`, it uses stand-ins and keeps only what they clear."""
    rows = market_rows(makers, model, economy)
    size = int(np.clip((_BATCH_ROWS if rivals else _BATCH_WORK / 4) / rows, 1, ALL_CHECKED_UP_TO))
    while len(numbers):
        batch, own, numbers = makers.only(numbers[:size]), numbers[:size], numbers[size:]
        # A copy remembers what it works out for this batch alone, so that memory does not grow with the batches.
        posed = pose(model, economy.with_changes(), batch, rivals.for_batch(batch, model, economy) if rivals else None)
        best = best_moves(posed.system)
        if rivals and len(doubtful := np.flatnonzero(~(best.relative <= least / 10))):
            _check_batches(makers, own[doubtful], model, economy, least, findings, None)
            findings.count(np.delete(best.relative, doubtful))
        else:
            findings.add(batch, posed, best, model, economy, least)
        size = max(min(_BATCH_WORK * batch.count // posed.system.work, int(_BATCH_ROWS / rows)), 1)
