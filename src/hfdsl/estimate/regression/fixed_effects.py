"""Absorbs fixed effects. An effect is given by each row's level, as a code that counts from 0."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from hfdsl.errors import SolveError
from hfdsl.support.array_types import BoolArray, FloatArray, IntArray
from .linear_algebra import indicator_matrix

# What is left of a column that the effects explain must fall well below `RANK_TOLERANCE`, or it would pass for a
# regressor. This is about as far as rounding lets conjugate gradients go.
_CG_TOLERANCE = 1e-13
# Effects that are linked only in a long chain take about one iteration for each link. This allows for many, and still
# ends a solve that has stalled.
_MAX_CG_ITERATIONS = 20_000


def find_singletons(effects: Sequence[IntArray]) -> BoolArray:
    """Returns a mask of the rows that are alone in a level of some effect, or become so once those are dropped."""
    singletons = np.zeros(len(effects[0]), bool)
    while True:
        level_sizes = [np.bincount(codes, ~singletons)[codes] for codes in effects]
        newly_alone = ~singletons & np.any(np.equal(level_sizes, 1), axis=0)
        if not newly_alone.any():
            return singletons
        singletons |= newly_alone


class FixedEffects:
    """The within transformation for any number of effects, with weights.

    The effect with the most levels is removed by subtracting means. The rest are solved for by conjugate gradients, on
    the Schur complement of the normal equations. `root_weights` are the square roots of the rows' weights.
    """

    def __init__(self, effects: Sequence[IntArray], root_weights: FloatArray) -> None:
        # Each effect's weighted dummies, as the orthonormal rows of a matrix of shape (levels, rows).
        self._dummies = [
            indicator_matrix(codes, root_weights / np.sqrt(np.bincount(codes, root_weights**2))[codes])
            for codes in sorted(effects, key=np.max, reverse=True)
        ]
        if len(effects) > 1:
            self._minor_dummies = minor = sparse.vstack(self._dummies[1:], "csc")
            overlap, gram = (self._dummies[0] @ minor.T).tocsr(), (minor @ minor.T).tocsr()
            self._schur = LinearOperator(gram.shape, lambda x: gram @ x - overlap.T @ (overlap @ x), dtype=float)

    def _remove_largest_effect(self, matrix: FloatArray) -> FloatArray:
        """Subtracts from each column its weighted means by the effect that has the most levels."""
        return matrix - self._dummies[0].T @ (self._dummies[0] @ matrix)

    def demean(self, matrix: FloatArray) -> FloatArray:
        """Returns the residuals of each column of `matrix` from a weighted regression on the fixed effects.

        The rows of `matrix` must already be multiplied by the root weights, as those of the result are. Raises
        `SolveError` if conjugate gradients do not converge.
        """
        if not self._dummies:
            return matrix
        within = self._remove_largest_effect(matrix)
        if len(self._dummies) == 1 or not matrix.size:
            return within
        coefficients = []
        for column, right_side in zip(within.T, np.asarray(self._minor_dummies @ within).T, strict=True):
            floor = _CG_TOLERANCE * np.linalg.norm(column)
            solution, failed = cg(self._schur, right_side, rtol=_CG_TOLERANCE, atol=floor, maxiter=_MAX_CG_ITERATIONS)
            if failed:
                raise SolveError("the fixed effects are too thinly connected to be absorbed")
            coefficients.append(solution)
        return within - self._remove_largest_effect(self._minor_dummies.T @ np.column_stack(coefficients))
