"""Places the nodes that stand for a continuum. A node is a firm, with a standard normal score for each draw."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hfdsl.deviation.numerics.system import CannotCheck
from hfdsl.support.array_types import FloatArray, IntArray

# Firms that are checked one by one range from the lowest 0.1% to the highest 0.003%, since large firms matter most.
_CHECKED_SCORES = (-3, 4)
# This many lie half a standard deviation apart, which is enough where choices vary smoothly with the draws.
_CHECKED_FIRMS = 15
# Only a narrow range of firms may gain by bunching at a kink, so a problem with kinks gets far more.
_CHECKED_FIRMS_WITH_KINKS = 500
# The range of an integral. Below it the probability is under 1e-16. The upper end is far further out, since a power of
# a Pareto draw has its mass there.
_GRID_SCORES = (-8.5, 18.0)
# The nodes along each draw, by the number of draws. Every trial sums over the whole grid, so two draws get a coarser
# one, and three would be either too coarse or too slow.
_NODES_PER_DRAW = {0: 1, 1: 1300, 2: 260}


@dataclass(frozen=True)
class FirmNodes:
    """A finite set of firms that stands for a continuum. Every array has shape (nodes,).

    Attributes:
        scores: The standard normal scores, by the name of the draw.
        weights: The nodes' probabilities, which add up to 1.
        neighbors: On a grid, for each draw, the node below and the node above. One on the edge is its own neighbor.
    """

    scores: dict[str, FloatArray]
    weights: FloatArray
    neighbors: tuple[tuple[IntArray, IntArray], ...] = ()


def place_checked_firms(draws: Sequence[str], has_kinks: bool) -> FirmNodes:
    """Returns firms to check one by one, in a Latin hypercube: each draw has evenly spaced scores in a seeded order."""
    random = np.random.default_rng(0)
    ascending = np.linspace(*_CHECKED_SCORES, _CHECKED_FIRMS_WITH_KINKS if has_kinks else _CHECKED_FIRMS)
    scores = {draw: random.permutation(ascending) if number else ascending for number, draw in enumerate(draws)}
    return FirmNodes(scores, _normal_weights([ascending]))


def place_quadrature_grid(draws: Sequence[str]) -> FirmNodes:
    """Returns a product grid for the trapezoidal rule in the scores. Raises `CannotCheck` for more than two draws."""
    if len(draws) not in _NODES_PER_DRAW:
        raise CannotCheck(f"an integral that the decision maker moves has {len(draws)} draws")
    count = _NODES_PER_DRAW[len(draws)]
    nodes, scores, neighbors = np.arange(count ** len(draws)), {}, []
    for axis, draw in enumerate(draws):
        stride = count**axis
        coordinates = nodes // stride % count
        scores[draw] = np.linspace(*_GRID_SCORES, count)[coordinates]
        neighbors.append((nodes - stride * (coordinates > 0), nodes + stride * (coordinates < count - 1)))
    return FirmNodes(scores, _normal_weights(list(scores.values()) or [np.zeros(1)]), tuple(neighbors))


def normal_upper_tail(scores: FloatArray) -> FloatArray:
    """Returns the standard normal probability above each score, exactly also far out, and without importing SciPy."""
    distinct, positions = np.unique(scores, return_inverse=True)
    return np.array([math.erfc(score / math.sqrt(2)) / 2 for score in distinct])[positions]


def _normal_weights(scores: list[FloatArray]) -> FloatArray:
    """Returns the joint normal density at each node, given an array of scores for each draw, scaled to add up to 1."""
    density = np.exp(-np.square(scores).sum(axis=0) / 2)
    return density / density.sum()
