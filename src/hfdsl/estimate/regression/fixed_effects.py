"""Absorbs fixed effects."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from hfdsl.errors import SolveError
from hfdsl.support.array_types import Array
from .linear_algebra import indicators

_TOLERANCE, _MOST_STEPS = 1e-13, 20_000


def alone(effects: Sequence[Array]) -> Array:
    """The rows that an effect of their own explains, and those that are left so without them."""
    single = np.zeros(len(effects[0]), bool)
    while True:
        counts = [np.bincount(codes, ~single)[codes] for codes in effects]
        if not (new := ~single & np.any(np.equal(counts, 1), axis=0)).any():
            return single
        single |= new


class Effects:
    """The effect with most levels goes by subtracting means. The others are solved for by conjugate gradients.

    Each effect has a code from 0 for each row. Rows come multiplied by `roots`, the square roots of their weights.
    """

    def __init__(self, effects: Sequence[Array], roots: Array) -> None:
        ordered = sorted(effects, key=np.max, reverse=True)
        self._bases = [indicators(codes, roots / np.sqrt(np.bincount(codes, roots**2))[codes]) for codes in ordered]
        if len(ordered) > 1:
            self._others = sparse.vstack(self._bases[1:], "csc")
            overlap, own = (self._bases[0] @ self._others.T).tocsr(), (self._others @ self._others.T).tocsr()
            self._reduced = LinearOperator(own.shape, lambda x: own @ x - overlap.T @ (overlap @ x), dtype=float)

    def _within(self, matrix: Array) -> Array:
        return matrix - self._bases[0].T @ (self._bases[0] @ matrix)

    def removed(self, matrix: Array) -> Array:
        if not self._bases:
            return matrix
        within = self._within(matrix)
        if len(self._bases) == 1 or not matrix.size:
            return within
        levels = []
        for column, target in zip(within.T, (self._others @ within).T, strict=True):
            floor = _TOLERANCE * np.linalg.norm(column)
            found, failed = cg(self._reduced, target, rtol=_TOLERANCE, atol=floor, maxiter=_MOST_STEPS)
            if failed:
                raise SolveError("the fixed effects are too thinly connected to be absorbed")
            levels.append(found)
        return within - self._within(self._others.T @ np.column_stack(levels))
