"""Sums up many verdicts: how many had each outcome, for what reasons, and with which ingredients."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping

from .verdict import OUTCOMES, SOLVED, Verdict

_MOST_SEEDS = 12
_MOST_INGREDIENTS = 6


def tally(verdicts: Mapping[int, Verdict], ingredients: Mapping[int, tuple[str, ...]]) -> Iterator[str]:
    """Yields the lines of the summary. Both mappings are by seed."""
    seeds = {outcome: [seed for seed, x in verdicts.items() if x.outcome == outcome] for outcome in OUTCOMES}
    for outcome in (x for x in OUTCOMES if x != SOLVED and seeds[x]):
        yield f"\n{outcome.capitalize()}"
        by_reason = defaultdict(list)
        for seed in seeds[outcome]:
            by_reason[_kind(verdicts[seed].reasons[0])].append(seed)
        for reason, alike in sorted(by_reason.items(), key=lambda x: -len(x[1])):
            listed = " ".join(map(str, alike[:_MOST_SEEDS])) + (" ..." if alike[_MOST_SEEDS:] else "")
            yield f"{len(alike):6}  {reason}\n        seeds {listed}"
        if shared := _shared(seeds[outcome], ingredients):
            yield f"        They share: {shared}"
    yield ""
    for outcome in OUTCOMES:
        yield f"{outcome:18}{len(seeds[outcome]):6}"
    yield f"{'all':18}{len(verdicts):6}   in {sum(x.seconds for x in verdicts.values()):.0f} CPU seconds"


def _kind(reason: str) -> str:
    """Drops what differs between reasons of one kind: the scenario, the numbers, and the details of a move."""
    reason = re.sub(r"^in (the )?(scenario )?\S+, | by moving .*", "", reason.partition("\n")[0])
    return re.sub(r"(?<!\w)-?\d[\d.e+-]*(, \d+)*", "#", reason)[:150]


def _shared(seeds: list[int], ingredients: Mapping[int, tuple[str, ...]]) -> str:
    """Lists the ingredients that these seeds have more often than chance would give, the most striking first."""
    here = Counter(name for seed in seeds for name in ingredients[seed])
    everywhere = Counter(name for names in ingredients.values() for name in names)
    expected = {name: everywhere[name] * len(seeds) / len(ingredients) for name in here}
    excess = {name: (here[name] - expected[name]) / math.sqrt(expected[name]) for name in here}
    striking = sorted((name for name in here if excess[name] > 2), key=lambda name: -excess[name])
    return ", ".join(f"{name} ({here[name]} of its {everywhere[name]})" for name in striking[:_MOST_INGREDIENTS])
