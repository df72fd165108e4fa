"""Finds what a reader of an `estimate` block's table must know."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from hfdsl.errors import pluralize, quote_names
from hfdsl.estimate.common.dependencies import find_source_blocks
from hfdsl.estimate.common.estimates import FAILED, Estimates

# Thousands of groups may fail, so a note gives the causes for this many only.
_MAX_FAILURES_SHOWN = 3


def estimate_notes(block: Estimates, all_blocks: Sequence[Estimates]) -> Iterator[str]:
    """Yields notes on values with no standard error, on failed groups, and on earlier blocks taken as known."""
    label, groups = block.estimation.origin.label, block.economy.cells(block.estimation.groups)
    without_errors = [
        f"{pluralize(count, 'freed value')} {status if count == 1 else status.replace('its bound', 'their bounds')}"
        for status, count in Counter(block.statuses).items()
        if status not in ("", FAILED)
    ]
    if without_errors:
        yield f"{label} leaves {' and '.join(without_errors)}, with no standard error."
    yield from (f"{label} {note}." for note in dict.fromkeys(note for fit in block.fits for note in fit.notes))
    if failures := [f"{groups.describe(group)}, {fit.failure}" for group, fit in enumerate(block.fits) if fit.failure]:
        causes = ";".join(failures[:_MAX_FAILURES_SHOWN]) + ("; ..." if len(failures) > _MAX_FAILURES_SHOWN else ".")
        yield f"{label} failed in {len(failures)} of {len(block.fits)} groups, whose values are blank:{causes}"
    has_analytic_errors = (
        block.estimation.has_sample and not block.is_bootstrapped and np.isfinite(block.standard_errors).any()
    )
    if has_analytic_errors and (sources := find_source_blocks(block, all_blocks)):
        names = quote_names(source.estimation.name for source in sources)
        yield f"the errors in the table of {label} take {names} as known. Those of a `bootstrap` line do not."
