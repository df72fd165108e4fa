"""What a user should know about a solution, though its equations hold."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hfdsl.data.arrays.cells import is_text
from hfdsl.data.economy.economy import Economy
from hfdsl.deviation.findings import Findings, Gain
from hfdsl.errors import counted
from hfdsl.model.ir.model import Model
from hfdsl.solve.diagnosis.concavity import convex_rows
from hfdsl.solve.equilibrium.search import Solution, SolverContext
from hfdsl.study.solving.best_choices import Verified

# From here on the price responses take seconds, and they grow with the square of a market's size.
MANY_PAIRS = 100_000


def remarks(solution: Solution, written: Model, tools: SolverContext, what: str, other_starts: int) -> list[str]:
    economy = solution.economy
    with tools.watch.timing("solve"):
        found = [*pair_by_pair(economy), *objections(solution, what, thorough=other_starts > 0)]
        if other_starts:
            from .multiplicity import other_equilibria

            found.append(other_equilibria(economy, written, tools, what, other_starts))
    return found


def pair_by_pair(economy: Economy) -> Iterator[str]:
    model = economy.model
    for market in model.markets:
        responses = [x for x in model.quantities_with_role("var") if x.internal and x.origin.span == market.origin.span]
        if (size := sum(economy.frame(x.domain).size for x in responses)) > MANY_PAIRS:
            yield (
                f"the market `{market.name}` is solved pair by pair, which adds {size:,} unknowns. If its aggregates were "
                "nested sums, and each objective read the firm's own prices and quantities only, it would add none."
            )


def objections(solution: Solution, what: str, thorough: bool = False) -> Iterator[str]:
    """A note for each problem in which someone gains by deviating, fails a second-order condition, or was not checked."""
    economy = solution.economy
    findings = solution.findings if isinstance(solution, Verified) else Findings()
    convex = solution.convex if isinstance(solution, Verified) and not thorough else None
    gains = {f"`{name}`": (name, gain) for name, gain in findings.worst.items()}
    for curvature, rows in convex_rows(economy, thorough) if convex is None else convex:
        place, label = economy.cells(curvature.domain).describe(int(rows[0])), curvature.origin.label
        if findings.checked and label not in gains and label.strip("`") not in findings.unchecked:
            # The deviation check has tried these rows on the problem as written, and it found no gain.
            continue
        more = f" and {counted(len(rows) - 1, 'other')}" if len(rows) > 1 else ""
        rise = f"{label} {_rise(gains.pop(label)[1])}. " if label in gains else ""
        yield (
            f"in {what}, the second-order condition of {label} fails{place}{more}: the first-order conditions hold, "
            f"but not at a maximum. {rise}Look for increasing returns, or for demand that is too convex."
        )
    for label, (name, gain) in gains.items():
        others, sampled = findings.gainers[name] - 1, " in the sample" * (name in findings.sampled or gain.on_continuum)
        more = f" {counted(others, 'other')}{sampled} can gain too." if others else ""
        yield f"in {what}, a deviation pays: {label} {_rise(gain)}.{more} {_advice(gain)}"
    for name, reason in findings.unchecked.items():
        yield f"in {what}, the deviation check could not cover `{name}`: {reason}."


def _rise(gain: Gain) -> str:
    onwards = ", and goes on rising" if gain.rising else ""
    return f"rises by {gain.amount:.4g}{gain.who} at {gain.choice}{onwards}"


def _advice(gain: Gain) -> str:
    if gain.rising:
        return "It seems to have no maximum: look for increasing returns, or for a missing bound."
    if gain.on_continuum:
        return "A continuum follows first-order conditions alone. For each firm's best choice, use a sample: `count n mass J / n`."
    return "Solving again from that choice led to no point without a gain."


def has_solved_values(economy: Economy) -> bool:
    """Whether a fit solved for any of the economy's variables."""
    return any(x.name in economy.given for x in economy.model.quantities_with_role("var"))


def note_on_fit(fitted: Economy, solution: Verified) -> tuple[str, ...]:
    """Says so if a fit solved for an equilibrium that the deviation check then moved away from."""
    if not solution.moved or not has_solved_values(fitted):
        return ()
    return (
        "the fit rests on a solution of the first-order conditions in which someone gains by deviating. The baseline "
        "has the better choices, and so may not match what was fitted.",
    )


def blank_report(economy: Economy, name: str) -> list[str]:
    """Works the report out, and says which row is to blame if a single number is blank or infinite."""
    values = economy.table(name).values
    if len(values) != 1 or is_text(values) or np.isfinite(values[0]):
        return []
    from hfdsl.solve.diagnosis.nonfinite import why_blank

    cause = why_blank(economy.model.quantities[name], economy)
    return [f"the report `{name}` has no finite value: it {cause}."] if cause else []
