"""Finds where a likelihood jumps or bends in one freed value: wherever it is compared with an observation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hfdsl.model.ir.nodes import COMPARISONS, Expr, is_op
from hfdsl.model.ir.rewrite import all_leaves
from hfdsl.support.array_types import Array
from .likelihood import Separable


@dataclass(frozen=True)
class Kinks:
    """For each comparison and observation, the neighbouring floats between which it turns; or not a number."""

    column: int
    before: Array
    after: Array


def kinks_of(likelihood: Separable) -> Kinks | None:
    tests = [x for x in all_leaves(likelihood.term) if is_op(x, *COMPARISONS) and likelihood.moves(x)]
    if not tests or not likelihood.separates:
        return None
    tests = [x for x in tests if likelihood.varies(x)]
    compared = {ref for test in tests for ref in likelihood.reads(test)}
    if len(compared) != 1:
        return None
    column = likelihood.refs.index(compared.pop())
    before, after = np.stack([_turns(likelihood, test, column) for test in tests], axis=1)
    return Kinks(column, before, after) if np.isfinite(before).any() else None


def _turns(likelihood: Separable, test: Expr, column: int) -> Array:
    """Bisects the floats between the value's bounds, in the order of their bits."""
    problems = likelihood.problems
    holds, point = likelihood.compiled([test], 0, np.arange(len(problems))), likelihood.start.T[:, problems].T

    def at(ranks: Array) -> Array:
        point[:, column] = _from_rank(ranks)
        return holds(point)[0]

    low, high = (_rank(np.clip(x[problems, column], -1e100, 1e100)) for x in (likelihood.lower, likelihood.upper))
    first = at(low)
    turns = first != at(high)
    for _ in range(64):
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        stays = at(middle) == first
        low, high = np.where(stays, middle, low), np.where(stays, high, middle)
    return np.where(turns, [_from_rank(low), _from_rank(high)], np.nan)


def _rank(values: Array) -> Array:
    return np.abs(values).view(np.int64) * np.sign(values).astype(np.int64)


def _from_rank(ranks: Array) -> Array:
    return np.copysign(np.abs(ranks).view(float), ranks)
