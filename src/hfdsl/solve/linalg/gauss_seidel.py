"""Solves a capacitance system by GMRES, with a block Gauss-Seidel sweep as the preconditioner.

A sweep solves the border's equations exactly, and then updates one matrix product after another, each from the latest
results of the others. That is one pass of the iteration that people write by hand for such models. It costs what a
product with the matrix does, and GMRES needs half as many.
"""

from collections.abc import Callable

import numpy as np

from hfdsl.compile.system.matrix_layout import multiply_batch
from hfdsl.support.array_types import Array, FloatArray, IntArray
from .capacitance import CapacitanceMatrix
from .gmres import run_gmres
from .lu import Solve
from .norms import euclidean_norm
from .planned_elimination import Triplets, add_up
from .schur import SchurSolver

# A wider border takes longer to invert than GMRES takes altogether, so it is factored as a sparse matrix.
_MAX_DENSE_BORDER = 400
# A preconditioner with a larger condition number would cost GMRES more digits than a Newton step can spare.
_MAX_CONDITION = 1e8
# GMRES measures the residual after a sweep. The system's own may be this many times as large without another run.
_RESIDUAL_SLACK = 5
# A second run nearly always makes up for that difference. What a third leaves is rounding.
_MAX_RUNS = 3


class GaussSeidel:
    """The iterative solver for one matrix.

    In the vectors that it sweeps, the border is multiplied by its own block of the matrix, so that all the elements are
    in the units of residuals.

    Args:
        matrix: The system.
        border_solver: Returns the pattern's solver for a wide border.

    Raises:
        LinAlgError: The border's equations are singular.
    """

    def __init__(self, matrix: CapacitanceMatrix, border_solver: Callable[[], SchurSolver]) -> None:
        pattern, (rows, columns, values) = matrix.pattern, matrix.sparse
        self._matrix, self._border, self._size = matrix, pattern.border, pattern.size

        def part(entries: IntArray, first_row: int) -> Triplets:
            return Triplets(rows[entries] - first_row, columns[entries], values[entries])

        self._top = part(pattern.in_top, 0)
        self._products = []
        for (_, results, inputs), entries, batch in zip(
            pattern.products, pattern.in_inputs, matrix.matrices, strict=True
        ):
            place = slice(self._border + results.start, self._border + results.stop)
            self._products.append((place, matrix.weights[results], batch, part(entries, self._border + inputs.start)))
        self._solve_border: Solve
        if self._border > _MAX_DENSE_BORDER:
            self._solve_border = border_solver().factor(values[pattern.in_corner])
        else:
            self._solve_border = self._invert_border(part(pattern.in_corner, 0)).dot

    def _invert_border(self, corner: Triplets) -> Array:
        """Returns the inverse of the border's block, or if that is singular, of its effects after one sweep."""
        width = self._border
        block = add_up(corner.rows * width + corner.columns, corner.values, width**2).reshape(width, width)
        try:
            inverse = np.linalg.inv(block)
            # This condition number does not depend on the units of the columns.
            if (np.abs(block) @ np.abs(inverse).sum(axis=1)).max(initial=0) < _MAX_CONDITION:
                return inverse
        except np.linalg.LinAlgError:
            pass
        # Some unknown acts only through the products.
        effects = [self._update_products(np.eye(1, self._size, column)[0]) for column in range(width)]
        return np.linalg.inv(np.column_stack(effects))

    def _update_products(self, vector: FloatArray, rhs: FloatArray | None = None) -> FloatArray:
        """Overwrites the results in `vector` one product after another, and returns the left sides of the border."""
        for place, weights, batch, inputs in self._products:
            np.multiply(
                weights, multiply_batch(batch, inputs.times(vector, len(batch) * batch.shape[2])), out=vector[place]
            )
            if rhs is not None:
                vector[place] += rhs[place]
        return self._top.times(vector, self._border)

    def _to_unknowns(self, vector: FloatArray) -> FloatArray:
        return np.concatenate([self._solve_border(vector[: self._border]), vector[self._border :]])

    def _sweep(self, vector: FloatArray) -> FloatArray:
        """Returns what a sweep makes of `vector`, with a right-hand side of zero."""
        swept = self._to_unknowns(vector)
        swept[: self._border] = vector[: self._border] - self._update_products(swept)
        return swept

    def solve(self, rhs: FloatArray, limit: float, max_iterations: float) -> tuple[FloatArray | None, int]:
        """Returns a solution whose residual is near `limit`, or as small as rounding allows; and the iterations taken.

        The solution is None if GMRES does not converge. The count is then 0 if that is because a value is not finite.
        """
        solution, residual, iterations, norm = np.zeros(self._size), rhs, 0, euclidean_norm(rhs)
        target = limit
        for _ in range(_MAX_RUNS):
            constant = np.zeros(self._size)
            constant[: self._border] = residual[: self._border] - self._update_products(constant, residual)
            change, count = run_gmres(self._sweep, constant, target, max_iterations - iterations)
            iterations += count
            if change is None:
                return None, iterations
            solution += self._to_unknowns(change)
            residual = rhs - self._matrix.times(solution)
            last_norm, norm = norm, euclidean_norm(residual)
            if norm <= _RESIDUAL_SLACK * limit or not norm < max(last_norm / 2, _RESIDUAL_SLACK**3 * limit):
                break
            target *= limit / norm
        return solution, iterations
