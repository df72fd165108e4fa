"""The profile of a split normal with a free share, in closed form: one pass over the sorted values tries every piece."""

from __future__ import annotations

from itertools import permutations

import numpy as np

from hfdsl.model.ir.distributions import split_normal
from hfdsl.model.ir.nodes import is_op
from hfdsl.support.array_types import Array
from .likelihood import Separable


def split_normal_profile(likelihood: Separable, column: int, ends: list[Array]) -> list[tuple[Array, Array]] | None:
    """For each problem, the log-likelihood and the best point at each of its ends; nothing for any other likelihood."""
    term, refs = likelihood.term, likelihood.refs
    if len(refs) != 4 or not is_op(term, "if") or not is_op(term.operands[0], "<"):
        return None
    value, mode = term.operands[0].operands
    orders = permutations(at for at in range(4) if at != column)
    others = next((list(x) for x in orders if split_normal(mode, *(refs[at] for at in x)).logpdf(value) == term), None)
    if others is None or likelihood.moves(value) or likelihood.varies(mode):
        return None
    counts = [len(own) for own in ends]
    problems, cuts = np.repeat(np.arange(len(ends)), counts), np.cumsum(counts)[:-1]
    points = likelihood.start[problems]
    points[:, column] = np.concatenate(ends)
    modes = likelihood.compiled([mode], 0, likelihood.firsts[problems])(points)[0]
    values = likelihood.rows.numbers(value)
    samples = [rows[np.argsort(values[rows])] for rows in likelihood.members]
    found = []
    for problem, (rows, at, own) in enumerate(zip(samples, np.split(modes, cuts), np.split(points, cuts), strict=True)):
        bounds = likelihood.lower[problem, others], likelihood.upper[problem, others]
        heights, own[:, others] = _profile(values[rows], likelihood.weights[rows], at, *bounds)
        found.append((heights, own))
    return found


def _profile(values: Array, weights: Array, modes: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """`values` is sorted. The columns are the two standard deviations and the share below."""
    cut, scale = np.searchsorted(values, modes), values[-1] - values[0]
    counts, squares = [], []
    # Each side is summed from its own end, which keeps the digits of a side with few values.
    for own, own_weights, taken in ((values, weights, cut), (values[::-1], weights[::-1], len(values) - cut)):
        distance = modes - own[0]
        count, first, second = (np.append(0, np.cumsum(own_weights * (own - own[0]) ** n))[taken] for n in range(3))
        counts.append(count)
        squares.append(np.maximum(second - 2 * distance * first + distance**2 * count, 0))
    spreads = [np.where(n > 0, np.sqrt(square / n), scale) for square, n in zip(squares, counts, strict=True)]
    best = np.clip(np.column_stack([*spreads, counts[0] / weights.sum()]), lower, upper)
    heights = sum(
        np.where(count > 0, count * np.log(share / sd) - square / (2 * sd**2), 0)
        for count, square, sd, share in zip(counts, squares, best.T, (best[:, 2], 1 - best[:, 2]), strict=False)
    )
    # With no floor, a side that holds one value has a likelihood without end.
    return np.where(np.isfinite(heights) & (best[:, :2].min(axis=1) > 1e-9 * scale), heights, -np.inf), best
