"""Reads a block's statistics, as in `fit.log_likelihood`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.errors import ModelError, listing, suggest
from hfdsl.estimate.common.estimates import Estimates, Fit
from hfdsl.model.ir.nodes import Expr, lookup
from hfdsl.support.array_types import Array


def statistics_of(fit: Fit) -> dict[str, float]:
    return {"observations": fit.observations, "converged": float(not fit.failure), **fit.statistics}


def named_block(blocks: Sequence[Estimates], name: str) -> Estimates:
    for block in blocks:
        if block.estimation.name == name:
            return block
    raise ModelError(f"a statistic of `{name}` is needed before `{name}` is estimated", hint="Read it in a report.")


def statistic(block: Estimates, name: str, keys: Sequence[Expr], evaluator: Evaluator) -> Array:
    """Not a number in a group that has no such statistic."""
    each = [statistics_of(fit) for fit in block.fits]
    known = list(dict.fromkeys(key for own in each for key in own))
    if name not in known and not all(fit.failure for fit in block.fits):
        hint = suggest(name, known, f"It has {listing(known, 30)}.")
        raise ModelError(f"{block.estimation.origin.label} has no statistic `{name}`", hint=hint)
    groups = block.estimation.groups
    indices = [lookup(key, own) for key, own in zip(keys, groups.sets, strict=True)]
    places = evaluator.places(f"{block.estimation.name}.{name}", block.economy.cells(groups), indices)
    return np.array([*(own.get(name, np.nan) for own in each), np.nan], float)[places]
