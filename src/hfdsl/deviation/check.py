"""Runs the deviation check on a solved economy."""

import logging
from collections.abc import Mapping

import numpy as np

from hfdsl.data.economy.economy import Economy
from hfdsl.errors import ModelError, pluralize
from hfdsl.model.analysis.decisions import problem_templates, with_problems_rewritten
from hfdsl.model.analysis.kinks import find_kinks
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import Expr, Ref
from hfdsl.model.ir.rewrite import inline_references, names_in
from hfdsl.support.array_types import IntArray
from .continuum.discretize import discretize_continua
from .findings import GAIN_TOLERANCE, Findings
from .problems.build import build_deviation_problems
from .problems.decision_makers import DecisionMakers, group_decision_makers
from .problems.sampling import RivalSample, draw_rival_sample, estimate_responding_rows, sample_decision_makers
from .search.best_response import find_best_responses

# Up to this many decision makers are all checked by default, since a sample would save little.
_MAX_UNSAMPLED = 50
# A batch has as many decision makers as make one trial about this much work, which keeps the arrays in the cache.
_BATCH_WORK = 20_000
# The work is not known until a batch is built, so the first one guesses this much for each row of a market.
_WORK_PER_ROW = 4
# The first batch is no larger than this, in case that guess is far too low.
_MAX_FIRST_BATCH = 50
# Building a batch takes memory for every row of its markets, also those that a sample of rivals leaves out.
_MAX_BATCH_ROWS = 1_000_000
# When someone in a sample has a better peak, everyone is checked if their markets have at most this many rows in all.
# The time grows with those rows, and beyond this it would dwarf that of the solve.
_MAX_FOLLOW_UP_ROWS = 100_000
# A sample of rivals is approximate, so it clears only those whose gain is this many times too small to count.
_RIVAL_SAMPLE_MARGIN = 10
_log = logging.getLogger(__name__)


def check_deviations(
    model: CheckedModel,
    economy: Economy,
    check_everyone: bool = False,
    suspects: Mapping[str, IntArray] = {},
    min_gain: float = GAIN_TOLERANCE,
) -> Findings:
    """Searches for decision makers that could do better than they do in `economy`.

    A problem that cannot be checked raises no error. The reason goes into the findings' `unchecked_reasons`.

    Args:
        model: The model as written, before any derivation.
        economy: The solved economy.
        check_everyone: Whether to check every decision maker instead of a sample. Everyone is checked anyway if they
            are few, or if their problem has kinks, since any one of them may then be on the wrong side of a kink.
        suspects: Maps a problem's name to rows of its domain that are likely to gain. A sample includes some of them.
        min_gain: The relative gain above which a better point is recorded, so that the model can be solved from it.
    """
    findings, model = Findings(), _inline_margins(model, economy.model)
    for number, problem in enumerate(model.maximizations):
        try:
            with np.errstate(all="ignore"):
                finite_model, finite_economy = discretize_continua(model, economy, problem)
                groups = list(group_decision_makers(finite_model.maximizations[number], finite_model, finite_economy))
                are_few = sum(group.count for group in groups) <= _MAX_UNSAMPLED
                takes_sample = not (check_everyone or are_few or find_kinks(problem, model))
                for group in groups:
                    checker = _GroupChecker(group, min_gain, findings)
                    if takes_sample:
                        checker.check_sample(suspects.get(problem.name, np.zeros(0, int)))
                    else:
                        checker.check_in_batches(np.arange(group.count), checker.rivals)
        except ModelError as error:
            findings.unchecked_reasons[problem.name] = error.message
    if findings.largest_gain is not None:
        who = pluralize(findings.checked_count, "decision maker")
        _log.info("the deviation check tried %s, and the largest gain is %.1e", who, findings.largest_gain)
    return findings


def _inline_margins(written: CheckedModel, derived: CheckedModel) -> CheckedModel:
    """Returns the `written` model with each markup or markdown that a problem reads replaced by its formula.

    The formulas come from the `derived` model, since the model as written only names these margins.
    """
    names = [market.margin_name for market in written.markets]
    margins = {name: derived.quantities.get(name) or derived.firm_formulas[name] for name in names}
    templates = [template for problem in written.maximizations for template in problem_templates(problem, written)]
    read = {name for template in templates for name in names_in(template)}
    # A formula that holds hidden unknowns cannot be followed, and the derivation refuses it wherever it would move.
    usable = {name: x for name, x in margins.items() if name in read and names_in(x.value) <= written.quantities.keys()}
    if not usable:
        return written

    def formula(ref: Ref) -> Expr:
        return usable[ref.target].domain.instantiate(usable[ref.target].formula, ref.indices)

    return with_problems_rewritten(written, lambda template: inline_references(template, usable, formula))


class _GroupChecker:
    """Checks decision makers of one group, and adds the results to `findings`.

    `rivals` is the sample of rivals that responds in a very large market, or None if the markets are small.
    """

    def __init__(self, group: DecisionMakers, min_gain: float, findings: Findings) -> None:
        self._group, self._min_gain, self._findings = group, min_gain, findings
        self._rows_each, self.rivals = estimate_responding_rows(group), draw_rival_sample(group)

    def check_sample(self, suspects: IntArray) -> None:
        """Checks a sample of the group, which includes some of the `suspects` (rows of the problem's domain).

        If someone in the sample has a better local maximum, the rest of the group is checked too, provided that is
        cheap.
        """
        group, findings, name = self._group, self._findings, self._group.problem.name
        sample = sample_decision_makers(group, suspects)
        gainers_before = findings.gainer_counts.get(name, 0)
        self.check_in_batches(sample, self.rivals)
        has_new_gainers = findings.gainer_counts.get(name, 0) > gainers_before
        has_better_peak = has_new_gainers and not findings.top_gains[name].is_still_rising
        if has_better_peak and self._rows_each * group.count <= _MAX_FOLLOW_UP_ROWS:
            self.check_in_batches(np.delete(np.arange(group.count), sample), self.rivals)
        else:
            findings.sampled_problems.add(name)

    def check_in_batches(self, numbers: IntArray, rivals: RivalSample | None) -> None:
        """Checks the decision makers at the positions `numbers` in the group, a batch at a time.

        If `rivals` is given, only that sample of rivals responds to a deviation. The result is then approximate, so
        anyone who might gain is checked again with all rivals responding.
        """
        first_rows = _MAX_BATCH_ROWS if rivals else _BATCH_WORK / _WORK_PER_ROW
        batch_size = int(np.clip(first_rows / self._rows_each, 1, _MAX_FIRST_BATCH))
        while len(numbers):
            batch_numbers, numbers = numbers[:batch_size], numbers[batch_size:]
            batch = self._group.select(batch_numbers)
            problems = build_deviation_problems(batch, rivals.with_exact(batch) if rivals else None)
            best = find_best_responses(problems.system)
            is_cleared = best.relative_gains <= self._min_gain / _RIVAL_SAMPLE_MARGIN
            if rivals and not is_cleared.all():
                self.check_in_batches(batch_numbers[~is_cleared], None)
                self._findings.count_checked(best.relative_gains[is_cleared])
            else:
                self._findings.add_batch(problems, best, self._min_gain)
            affordable = _BATCH_WORK * batch.count // problems.system.work
            batch_size = max(min(affordable, int(_MAX_BATCH_ROWS / self._rows_each)), 1)
