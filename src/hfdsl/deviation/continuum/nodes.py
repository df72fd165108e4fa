"""Stands a finite set of firms in for a continuum. A firm is a node: a standard normal score for each of its draws."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hfdsl.deviation.numerics.system import Unchecked
from hfdsl.support.array_types import Array

# Firms that are checked one by one stand between these scores, from the lowest 0.1% to the highest 0.003%.
_FIRST, _LAST = -3, 4
# How many there are. Only a narrow range of firms may gain by bunching at a kink, so a problem with kinks gets far more.
_FIRMS, _FIRMS_WITH_KINKS = 15, 500
# An integral is a trapezoidal sum over scores. The upper end is far out, since a power of a Pareto draw has its mass there.
_LOWEST, _HIGHEST = -8.5, 18.0
_NODES_FOR_EACH_DRAW = {0: 1, 1: 1300, 2: 260}


@dataclass(frozen=True)
class Nodes:
    """Each draw's scores, and the nodes' weights. On a grid, `neighbors` has each node's two neighbors along each draw."""

    scores: dict[str, Array]
    weights: Array
    neighbors: tuple[tuple[Array, Array], ...] = ()


def at_quantiles(draws: Sequence[str], has_kinks: bool) -> Nodes:
    """Firms to check. The first draw rises from one to the next, and the others take the same scores in a seeded order."""
    random, even = np.random.default_rng(0), np.linspace(_FIRST, _LAST, _FIRMS_WITH_KINKS if has_kinks else _FIRMS)
    scores = {draw: random.permutation(even) if at else even for at, draw in enumerate(draws)}
    return Nodes(scores, _weights([even]))


def on_grid(draws: Sequence[str]) -> Nodes:
    """Firms close enough together to integrate over."""
    if len(draws) not in _NODES_FOR_EACH_DRAW:
        raise Unchecked(f"an integral that the decision maker moves has {len(draws)} draws")
    count = _NODES_FOR_EACH_DRAW[len(draws)]
    numbers = np.arange(count ** len(draws))
    strides = [count**at for at in range(len(draws))]
    places = [numbers // stride % count for stride in strides]
    scores = [np.linspace(_LOWEST, _HIGHEST, count)[own] for own in places]
    neighbors = tuple(
        (numbers - stride * (own > 0), numbers + stride * (own < count - 1))
        for stride, own in zip(strides, places, strict=True)
    )
    return Nodes(dict(zip(draws, scores, strict=True)), _weights(scores or [np.zeros(1)]), neighbors)


def upper_tail(scores: Array) -> Array:
    """The normal probability above each score, exact far out."""
    distinct, places = np.unique(scores, return_inverse=True)
    return np.array([math.erfc(x / math.sqrt(2)) / 2 for x in distinct])[places]


def _weights(scores: list[Array]) -> Array:
    density = np.exp(-np.square(scores).sum(axis=0) / 2)
    return density / density.sum()
