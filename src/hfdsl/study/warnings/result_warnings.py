"""Finds what a user should know about a solution, a report or a table of estimates before relying on it."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from hfdsl.data.arrays.frame import Frame
from hfdsl.data.arrays.values import Need, is_text
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.data.evaluation.overflow import describe_overflow
from hfdsl.deviation.findings import Findings, Gain
from hfdsl.errors import ModelError, pluralize, quote_names
from hfdsl.estimate.common.dependencies import find_source_blocks
from hfdsl.estimate.common.estimates import FAILED, Estimates
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import RESPONSE_OPERATORS, is_op
from hfdsl.model.ir.rewrite import all_leaves
from hfdsl.solve.diagnosis.concavity import find_second_order_failures
from hfdsl.solve.equilibrium.search import Solution, SolverContext
from hfdsl.study.preparation.checks import has_solved_values
from hfdsl.study.solving.best_choices import VerifiedSolution
from .multiplicity import describe_other_equilibria

# From here on the price responses take seconds, and they grow with the square of a market's size.
_MANY_PAIRS = 100_000
# Thousands of groups may fail, so a note gives the causes for this many only.
_MAX_FAILURES_SHOWN = 3


def solution_notes(
    solution: Solution, written: CheckedModel, context: SolverContext, subject: str, starts: int
) -> list[str]:
    """Returns the warnings about `solution`: slow markets, choices that are not optimal, and other equilibria.

    `written` is the model as written, and `subject` names the economy in the notes. Other equilibria are searched for
    from `starts` random points, so 0 means no search.
    """
    economy = solution.economy
    with context.stopwatch.timing("solve"):
        notes = [*pairwise_market_notes(economy), *optimality_notes(solution, subject, thorough=starts > 0)]
        if starts:
            notes.append(describe_other_equilibria(economy, written, context, subject, starts))
    return notes


def pairwise_market_notes(economy: Economy) -> Iterator[str]:
    """Yields a note for each market that is slow to solve, because it has unknowns for many pairs of firms."""
    variables = economy.model.quantities_with_role("var")
    for market in economy.model.markets:
        responses = [x for x in variables if x.is_internal and x.origin.span == market.origin.span]
        if (size := sum(economy.frame(x.domain).size for x in responses)) > _MANY_PAIRS:
            yield (
                f"the market `{market.name}` is solved pair by pair, which adds {size:,} unknowns. If its aggregates "
                "were nested sums, and each objective read the firm's own prices and quantities only, it would "
                "add none."
            )


def optimality_notes(solution: Solution, subject: str, thorough: bool = False) -> Iterator[str]:
    """Yields a note for each problem in which someone fails a second-order condition, can gain, or was not checked.

    With `thorough`, the second-order conditions are tested again by the fuller and slower test.
    """
    economy, findings, failures = solution.economy, Findings(), None
    if isinstance(solution, VerifiedSolution):
        findings, failures = solution.findings, solution.second_order_failures
    # Maps a problem's label to its name, for as long as no note has told of its gain.
    unreported = {f"`{name}`": name for name in findings.top_gains}
    for condition, rows in find_second_order_failures(economy, thorough) if thorough or failures is None else failures:
        place, label = economy.cells(condition.domain).describe(int(rows[0])), condition.origin.label
        if findings.checked_count and label not in unreported and label.strip("`") not in findings.unchecked_reasons:
            # The deviation check has tried these rows on the problem as written, and it found no gain.
            continue
        more = f" and {pluralize(len(rows) - 1, 'other')}" if len(rows) > 1 else ""
        rise = f"{label} {_describe_gain(findings.top_gains[unreported.pop(label)])}. " if label in unreported else ""
        yield (
            f"in {subject}, the second-order condition of {label} fails{place}{more}: the first-order conditions hold, "
            f"but not at a maximum. {rise}Look for increasing returns, or for demand that is too convex."
        )
    for label, name in unreported.items():
        gain, other_gainers = findings.top_gains[name], findings.gainer_counts[name] - 1
        scope = " in the sample" if name in findings.sampled_problems or gain.on_continuum else ""
        more = f" {pluralize(other_gainers, 'other')}{scope} can gain too." if other_gainers else ""
        yield f"in {subject}, a deviation pays: {label} {_describe_gain(gain)}.{more} {_advice_on_gain(gain)}"
    for name, reason in findings.unchecked_reasons.items():
        yield f"in {subject}, the deviation check could not cover `{name}`: {reason}."


def _describe_gain(gain: Gain) -> str:
    """Returns the rest of a sentence about an objective: by how much it rises, for whom, and at what choice."""
    onwards = ", and goes on rising" if gain.is_still_rising else ""
    return f"rises by {gain.amount:.4g}{gain.who} at {gain.choice}{onwards}"


def _advice_on_gain(gain: Gain) -> str:
    """Returns a sentence on why a gainful deviation remains, and what the user can do about it."""
    if gain.is_still_rising:
        return "It seems to have no maximum: look for increasing returns, or for a missing bound."
    if gain.on_continuum:
        return (
            "A continuum follows first-order conditions alone. For each firm's best choice, use a sample: "
            "`count n mass J / n`."
        )
    return "Solving again from that choice led to no point without a gain."


def stale_fit_notes(fitted: Economy, baseline: VerifiedSolution) -> tuple[str, ...]:
    """Returns a note if the fit may no longer hold in `baseline`, and else an empty tuple.

    That is so if the fitting blocks solved for variables in `fitted`, and the deviation check then moved some decision
    maker to a better choice.
    """
    if not baseline.has_moved or not has_solved_values(fitted):
        return ()
    return (
        "the fit rests on a solution of the first-order conditions in which someone gains by deviating. The baseline "
        "has the better choices, and so may not match what was fitted.",
    )


def nonfinite_report_notes(economy: Economy, name: str) -> list[str]:
    """Evaluates the report `name`, and returns a note on the cause if it overflows or is a single NaN or infinity.

    The list is empty if all values are finite, and if no cause is found.
    """
    values = economy.table(name).values
    if is_text(values) or np.isfinite(values).all():
        return []
    if cause := _describe_overflowing_report(economy, name):
        lacks = "has no finite value" if len(values) == 1 else "is not finite everywhere"
        return [f"the report `{name}` {lacks}: it {cause}. Work in logarithms, or in other units."]
    if len(values) != 1:
        return []
    from hfdsl.solve.diagnosis.impossible_values import describe_nonfinite_report

    cause = describe_nonfinite_report(economy.model.quantities[name], economy)
    return [f"the report `{name}` has no finite value: it {cause}."] if cause else []


def _describe_overflowing_report(economy: Economy, name: str) -> str:
    """Returns a phrase on the number that does not fit in a double in the report `name`, or "" if there is none."""
    report, table = economy.model.quantities[name], economy.table(name)
    if report.value is None:
        return ""
    # A response may solve the model again, which is too dear for a standard error that is merely blank.
    has_response = any(is_op(leaf, *RESPONSE_OPERATORS) for leaf in all_leaves(report.value))
    rows = np.flatnonzero(np.isinf(table.values) if has_response else ~np.isfinite(table.values))
    frame = Frame.of(dict(zip(report.domain.letters, table.cells.positions, strict=True)), table.cells.size)
    with suppress(ModelError):
        return describe_overflow(report.value, Evaluator(economy, frame.take(rows), Need.NONE))
    return ""


def estimate_notes(block: Estimates, all_blocks: Sequence[Estimates]) -> Iterator[str]:
    """Yields the warnings about the estimates of one `block`.

    They cover values with no standard error, the fits' own notes, and groups in which the fit failed. They also say if
    the standard errors ignore the uncertainty of an earlier block among `all_blocks`.
    """
    label, groups = block.estimation.origin.label, block.economy.cells(block.estimation.groups)
    without_errors = [
        f"{pluralize(count, 'freed value')} {status if count == 1 else status.replace('its bound', 'their bounds')}"
        for status, count in Counter(block.statuses).items()
        if status not in ("", FAILED)  # An ordinary estimate has an empty status.
    ]
    if without_errors:
        yield f"{label} leaves {' and '.join(without_errors)}, with no standard error."
    yield from (f"{label} {note}." for note in dict.fromkeys(note for fit in block.fits for note in fit.notes))
    if failures := [f"{groups.describe(group)}, {fit.failure}" for group, fit in enumerate(block.fits) if fit.failure]:
        # Each description of a group starts with a space.
        causes = ";".join(failures[:_MAX_FAILURES_SHOWN]) + ("; ..." if len(failures) > _MAX_FAILURES_SHOWN else ".")
        yield f"{label} failed in {len(failures)} of {len(block.fits)} groups, whose values are blank:{causes}"
    is_analytic = block.estimation.has_sample and not block.is_bootstrapped
    if is_analytic and np.isfinite(block.standard_errors).any() and (sources := find_source_blocks(block, all_blocks)):
        names = quote_names(source.estimation.name for source in sources)
        yield f"the errors in the table of {label} take {names} as known. Those of a `bootstrap` line do not."
