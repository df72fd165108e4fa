"""Differentiates the solution of `F(x) = b` in the right side `b`, once or twice, by the implicit function theorem.

With J for the Jacobian of F, a change `db` moves the solution along the *tangent* u that solves `J u = db`. A move
along a second tangent v changes J by a matrix J', and so changes u by the solution w of `J w = -J' u`. J' comes from
the exact second derivatives of the equations.

Where one element of the solution is wanted for many changes of `b`, the transposed systems give them all at once. The
solution of a transposed system is called an *adjoint*. All vectors are lifted: the unknowns, and then the totals.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from hfdsl.compile.system.sparse_functions import SparseFunction, SparseLayout, lifted_constraint_terms
from hfdsl.compile.system.system import System
from hfdsl.solve.linalg.dense_sums import factor_lifted
from hfdsl.solve.linalg.lu import Solve
from hfdsl.solve.linalg.schur import SchurSolver
from hfdsl.support.array_types import BoolArray, FloatArray
from hfdsl.support.deadline import check_time

# An element of a tangent below this share of its largest is what rounding leaves of a zero.
_ROUNDING_SHARE = 1e-13
# The linear solvers aim at what a Newton step needs. A residual above this share of the right side is corrected once.
_RESIDUAL_SHARE = 1e-12


class ImplicitFunction:
    """The derivatives of the solution of `system`, at the lifted vector `point` that solves it.

    Its methods raise LinAlgError if the Jacobian is singular.
    """

    def __init__(self, system: System, point: FloatArray) -> None:
        self.size, self._point, self._ranks = system.lifted_size, point, system.ranks()
        self._system, self._terms = system, lifted_constraint_terms(system)
        equations = SparseFunction(self._terms, self.size, self.size)
        with np.errstate(all="ignore"):
            self._entries, self._layout = equations.jacobian(point), equations.jacobian_layout

    @cached_property
    def tangent(self) -> Solve:
        """The function that solves `J u = db` for u."""
        return self._factor(is_transposed=False)

    @cached_property
    def adjoint(self) -> Solve:
        """The function that solves the transposed system."""
        return self._factor(is_transposed=True)

    def _factor(self, is_transposed: bool) -> Solve:
        """Factors the Jacobian or its transpose. Its solver refines each answer."""
        order = slice(None, None, -1 if is_transposed else 1)
        rows, columns = (self._layout.rows, self._layout.columns)[order]

        def factor_assembled() -> Solve:
            return SchurSolver.for_pattern(rows, columns, *self._ranks[order]).factor(self._entries)

        solve = factor_lifted(self._system, self._point, is_transposed, factor_assembled)
        matrix = sparse.csr_matrix((self._entries, (rows, columns)), (self.size, self.size))

        def solve_and_refine(right_side: FloatArray) -> FloatArray:
            check_time()
            if not right_side.any():
                return np.zeros(self.size)
            solution = solve(right_side)
            residual = right_side - matrix @ solution
            is_rough = np.abs(residual).max() > _RESIDUAL_SHARE * np.abs(right_side).max()
            return solution + solve(residual) if is_rough else solution

        return solve_and_refine

    def jacobian_change(self, tangent: FloatArray) -> sparse.csr_matrix | None:
        """Returns the derivative of the Jacobian along `tangent`, or None if it is not finite.

        A second derivative that is infinite, as that of `y^1.5` is at 0, does no harm if its variable stays put.
        """
        pattern, to_entries, is_unbounded = self._curvature
        if np.abs(tangent[is_unbounded]).max(initial=0) > _ROUNDING_SHARE * np.abs(tangent).max():
            return None
        return sparse.csr_matrix((to_entries @ tangent, pattern.indices, pattern.indptr), pattern.shape)

    @cached_property
    def _curvature(self) -> tuple[sparse.csr_matrix, sparse.csr_matrix, BoolArray]:
        """The second derivatives of the equations, in the form that `jacobian_change` needs.

        These are a matrix with the pattern of J', the matrix that maps a tangent to the entries of that pattern, and
        the mask of the elements of a tangent that have a second derivative which is not finite.
        """
        no_index = np.zeros(0, int)
        runs, moved, values = [(no_index, no_index)], [no_index], [np.zeros(0)]
        is_unbounded = np.zeros(self.size, bool)
        for term in self._terms:
            with np.errstate(all="ignore"):
                second_partials = term.second_partials(self._point)
            for (first, second, is_mixed), partials in zip(term.hessian_columns, second_partials, strict=True):
                first, second, is_finite = *np.broadcast_arrays(first, second, term.rows)[:2], np.isfinite(partials)
                kept = np.flatnonzero(is_finite & (partials != 0))
                for column, other in ((first, second), (second, first))[: 1 + is_mixed]:
                    is_unbounded[other[~is_finite]] = True
                    # The layout is sorted by its second index, so giving it the transpose yields the order of CSR.
                    runs.append((column[kept], term.rows[kept]))
                    moved.append(other[kept])
                    values.append(partials[kept])
        layout = SparseLayout(runs, (self.size, self.size))
        count, positions = len(layout.rows), (np.concatenate(layout.destinations()), np.concatenate(moved))
        pattern = sparse.csr_matrix((np.ones(count), (layout.columns, layout.rows)), layout.shape)
        return pattern, sparse.csr_matrix((np.concatenate(values), positions), (count, self.size)), is_unbounded
