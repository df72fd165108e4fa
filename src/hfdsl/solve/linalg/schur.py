"""Solves nested arrowhead systems: each firm's block is eliminated in one batch, then each sector's, then the rest."""

from __future__ import annotations

import copy
import logging
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from hfdsl.data.arrays.indexing import inverse as inverse_of
from hfdsl.support.array_types import Array
from .gmres import has_small_parts, iterated, pivots_of, would_fill
from .lu import DENSE_UP_TO, Solve, border_of, factor_bordered, factor_dense, factor_sparse, thresholds
from .sparsity import connected_parts

if TYPE_CHECKING:
    from scipy import sparse

_log = logging.getLogger(__name__)
# A matrix with this share of its entries filled is treated as dense, up to that many places.
_FULL, _MOST_DENSE = 0.05, 1 << 24
_LARGEST_BLOCK, _SMALLEST_ITERATED = 100, 2500


def _sparse(form: str, entries: tuple[Any, ...], shape: tuple[int, int]) -> Any:
    # Most small models need no sparse matrix, and SciPy takes longer to import than they do to solve.
    from scipy import sparse

    return getattr(sparse, f"{form}_matrix")(entries, shape=shape)


def _is_dense(entries: int, shape: tuple[int, int]) -> bool:
    return shape[0] * shape[1] <= min(entries / _FULL, _MOST_DENSE)


def _dense(values: Array, places: Array, shape: tuple[int, int]) -> Array:
    return np.bincount(places, values, shape[0] * shape[1]).reshape(shape).astype(float, copy=False)


class _DensePattern:
    def __init__(self, entries: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> None:
        self._entries, self._places, self._shape = entries, columns * shape[0] + rows, shape

    def filled(self, values: Array) -> Array:
        return _dense(values[self._entries], self._places, self._shape[::-1]).T


class _Pattern:
    """Some of a matrix's entries, laid out once as a CSR matrix that any later values can fill."""

    def __init__(self, entries: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> None:
        order = np.argsort(rows, kind="stable")
        self._entries, self._columns, self._shape = entries[order], columns[order].astype(np.int32), shape
        self._starts = np.append(0, np.cumsum(np.bincount(rows, minlength=shape[0]))).astype(np.int32)

    def filled(self, values: Array) -> sparse.csr_matrix:
        return _sparse("csr", (values[self._entries], self._columns, self._starts), self._shape)


@dataclass
class _History:
    """What a plan has met so far. The plans for its Schur complements, which are made anew at each step, share it."""

    failed_sizes: set[int] = field(default_factory=set)
    routes: set[tuple[str, int]] = field(default_factory=set)

    def log(self, route: str, size: int) -> None:
        if (route, size) not in self.routes:
            self.routes.add((route, size))
            _log.debug("linear solver for %d unknowns: %s", size, route)


class Elimination:
    """A plan for one sparsity pattern. Ranks say how fine the level of each row and column is."""

    def __init__(
        self, rows: Array, columns: Array, row_ranks: Array, column_ranks: Array, history: _History | None = None
    ) -> None:
        self._history = history or _History()
        # The entries that have been other than zero; whether they form small separate parts; whether their LU factors fill.
        self._live, self._is_split, self._fills = np.zeros(len(rows), bool), False, False
        self._rows, self._columns, self._size = rows, columns, len(row_ranks)
        self._shape, self._local, self._rest_fills = (self._size, self._size), 0, False
        self._border: tuple[Array, Array] | None = None
        for rank in thresholds(row_ranks, column_ranks) if self._size > DENSE_UP_TO else ():
            if self._plan(row_ranks >= rank, column_ranks >= rank):
                # What could not be eliminated at this level joins the next one.
                below = column_ranks[column_ranks < rank].max()
                self._rest_ranks = [
                    np.minimum(ranks[order[self._local :]], below)
                    for ranks, order in ((row_ranks, self._row_order), (column_ranks, self._column_order))
                ]
                break
        else:
            self._border = border_of(row_ranks, column_ranks)

    def _plan(self, fine_rows: Array, fine_columns: Array) -> bool:
        """Finds the small square blocks that the fine rows and columns fall into, and puts them first."""
        rows, columns, size = self._rows, self._columns, self._size
        inside = fine_rows[rows] & fine_columns[columns]
        count, labels = connected_parts(rows[inside], columns[inside] + size, 2 * size)
        heights, widths = np.bincount(labels[:size], minlength=count), np.bincount(labels[size:], minlength=count)
        sides = np.where((heights == widths) & (widths <= _LARGEST_BLOCK), widths, _LARGEST_BLOCK + 1)
        self._batches = [(side, n) for side, n in enumerate(np.bincount(sides)[: _LARGEST_BLOCK + 1].tolist()) if n]
        self._local = local = sum(side * n for side, n in self._batches)
        if not local:
            return False
        # The rest keep their order, which has each total's own entry on the diagonal.
        keys = sides[labels] * count + np.where(sides[labels] <= _LARGEST_BLOCK, labels, 0)
        self._row_order, self._column_order = (
            np.argsort(keys[:size], kind="stable"),
            np.argsort(keys[size:], kind="stable"),
        )
        rows, columns = inverse_of(self._row_order)[rows], inverse_of(self._column_order)[columns]
        quarter = (rows >= local).astype(np.int8) * 2 + (columns >= local)
        own, right, below, rest = (np.flatnonzero(quarter == at) for at in range(4))
        self._right = _Pattern(right, rows[right], columns[right] - local, (local, size - local))
        self._is_network = _is_dense(len(below), (size - local, size)) and size - local > _LARGEST_BLOCK // 4
        pattern = _DensePattern if self._is_network else _Pattern
        self._below = pattern(below, rows[below] - local, columns[below], (size - local, local))
        self._rest = pattern(rest, rows[rest] - local, columns[rest] - local, (size - local, size - local))
        # The blocks are stored one after another, each row by row, which is also their inverse's CSR layout.
        row_sides = np.repeat([side for side, _ in self._batches], [side * n for side, n in self._batches])
        self._starts = np.append(0, np.cumsum(row_sides))
        firsts = np.cumsum([0, *(side * n for side, n in self._batches)])
        corners = np.concatenate(
            [a + np.arange(side * n) // side * side for a, (side, n) in zip(firsts, self._batches, strict=False)]
        )
        self._own, self._own_places = own, self._starts[rows[own]] + columns[own] - corners[rows[own]]
        self._block_columns = (np.arange(self._starts[-1]) + np.repeat(corners - self._starts[:-1], row_sides)).astype(
            np.int32
        )
        return True

    @cached_property
    def _layout(self) -> sparse.coo_matrix:
        return _sparse("coo", (np.zeros(len(self._rows)), (self._rows, self._columns)), self._shape)

    def _survey(self, values: Array) -> None:
        """Judges the pattern again if it has gained an entry.

        Stored zeros do not count: they pad the cells that lack an entry, and so link parts that are separate.
        """
        size = self._size
        if self._fills or size < _SMALLEST_ITERATED or not values[~self._live].any():
            return
        self._live |= values != 0
        rows, columns = self._rows[self._live], self._columns[self._live]
        self._is_split = has_small_parts(rows, columns, size)
        self._fills = not self._is_split and would_fill(
            _sparse("csr", (np.ones(len(rows)), (rows, columns)), self._shape)
        )

    def factor(self, values: Array) -> Solve:
        """Raises LinAlgError if the matrix is singular."""
        if not self._local:
            self._survey(values)
        if not self._local and (
            self._border is None or self._fills or self._is_split or _is_dense(len(values), self._shape)
        ):
            return self._factor_whole(values)
        whole: list[Solve] = []
        matrix = copy.copy(self._layout)
        matrix.data = values
        route = (
            "sparse LU inside a dense border" if self._border else f"{self._local} of them eliminated in small blocks"
        )
        self._history.log(route, self._size)
        try:
            quick = factor_bordered(matrix, *self._border) if self._border else self._factor_in_batches(values)
        except np.linalg.LinAlgError:
            _log.info("elimination meets a singular block, so all %d unknowns are solved together", self._size)
            return self._factor_whole(values)

        def solve(target: Array) -> Array:
            if not whole:
                # Blocks are eliminated without pivoting between them, so a nearly singular one can spoil the answer.
                answer = quick(target)
                if _is_accurate(matrix, answer, target):
                    return answer
                _log.info("elimination is inaccurate, so all %d unknowns are solved together", self._size)
                whole.append(self._factor_whole(values))
            return whole[0](target)

        return solve

    def _factor_in_batches(self, values: Array) -> Solve:
        local, blocks = self._local, np.bincount(self._own_places, values[self._own], self._starts[-1])
        first = 0
        for side, count in self._batches:
            batch = blocks[first : first + count * side * side].reshape(count, side, side)
            batch[:] = 1 / batch if side == 1 else np.linalg.inv(batch)
            first += batch.size
        if not np.isfinite(blocks).all():
            raise np.linalg.LinAlgError
        inverse = _sparse("csr", (blocks, self._block_columns, self._starts), (local, local))
        right, below, rest = (part.filled(values) for part in (self._right, self._below, self._rest))

        def factor_rest() -> Solve:
            schur = rest - below @ (inverse @ right)
            if self._is_network:
                self._history.log("dense LU", len(schur))
                return factor_dense(schur)
            schur = schur.tocoo()
            plan = Elimination(schur.row, schur.col, self._rest_ranks[0], self._rest_ranks[1], self._history)
            solve = plan.factor(schur.data)
            self._rest_fills = not plan._local and plan._fills
            return solve

        # What the blocks add to a network is far denser than they are, so it is applied and not formed.
        solve_rest = (
            iterated(
                lambda x: rest @ x - below @ (inverse @ (right @ x)),
                pivots_of(rest),
                factor_rest,
                self._history.failed_sizes,
            )
            if self._rest_fills
            else factor_rest()
        )

        def solve(target: Array) -> Array:
            target = target[self._row_order]
            own = inverse @ target[:local]
            coarse = solve_rest(target[local:] - below @ own)
            answer = np.empty(self._size)
            answer[self._column_order] = np.concatenate([own - inverse @ (right @ coarse), coarse])
            return answer

        return solve

    def _factor_whole(self, values: Array) -> Solve:
        self._survey(values)
        if not self._fills:
            return self._factor_directly(values)
        self._history.log("GMRES, since LU factors would fill", self._size)
        matrix = _sparse("csr", (values, (self._rows, self._columns)), self._shape)
        return iterated(
            matrix.dot, pivots_of(matrix), partial(self._factor_directly, values), self._history.failed_sizes
        )

    def _factor_directly(self, values: Array) -> Solve:
        size = self._size
        if size <= DENSE_UP_TO or _is_dense(len(values), (size, size)):
            self._history.log("dense LU", size)
            return factor_dense(_dense(values, self._rows.astype(int) * size + self._columns, (size, size)))
        self._history.log("sparse LU", size)
        matrix = _sparse("csc", (values, (self._rows, self._columns)), self._shape)
        matrix.eliminate_zeros()
        return factor_sparse(matrix)


def _is_accurate(matrix: sparse.coo_matrix, answer: Array, target: Array) -> bool:
    errors = np.abs(matrix @ answer - target)
    if errors.max() <= 1e-7 * np.abs(target).max():
        return True
    sizes = np.bincount(matrix.row, np.abs(matrix.data), len(target)) * np.abs(answer).max()
    return bool(np.all(errors <= 1e-9 * sizes))
