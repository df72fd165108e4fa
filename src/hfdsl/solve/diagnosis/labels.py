"""Names some of a system's rows and columns as the model does."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hfdsl.compile.formulation.problem import Problem
from hfdsl.compile.graph.graph import Graph
from hfdsl.data.arrays.tables import Cells
from hfdsl.data.economy.economy import Economy
from hfdsl.derive.markets.pairwise_response import is_response
from hfdsl.derive.optimality.complementarity import is_gap
from hfdsl.errors import Span
from hfdsl.model.ir.model import HOLDS_PRICE, Domain, Equation, Quantity
from hfdsl.model.ir.nodes import is_op
from hfdsl.model.ir.rewrite import all_leaves
from hfdsl.support.array_types import Array

_MOST_NAMED = 8


@dataclass(frozen=True)
class Piece:
    """Some rows of one equation, or some cells of one unknown."""

    label: str
    span: Span
    cells: Cells
    rows: Array
    domain: Domain

    def __str__(self) -> str:
        # Sectors that no equation links are solved a few at a time, and then the cells are not all there are.
        is_cut = any(is_op(leaf, "position") for x in self.domain.conditions for leaf in all_leaves(x))
        if len(self.rows) == self.cells.size and not is_cut:
            return self.label
        more = f" and {len(self.rows) - 1:,} more" if len(self.rows) > 1 else ""
        return f"{self.label}{self.cells.describe(int(self.rows.min()))}{more}"


def equations_at(chosen: Array, graph: Graph, economy: Economy) -> list[Piece]:
    """`chosen` is true for some rows of the residuals. Equations with few rows come first: they are the likelier culprits."""
    found: dict[Equation, Array] = {}
    first = 0
    for residual in graph.residuals:
        rows = residual.block.rows
        found[residual.equation] = np.append(found.get(residual.equation, rows[:0]), rows[chosen[first:][: len(rows)]])
        first += len(rows)
    pieces = [
        Piece(x.origin.label, x.origin.span, economy.cells(x.domain), rows, x.domain) for x, rows in found.items()
    ]
    return sorted((piece for piece in pieces if len(piece.rows)), key=lambda piece: piece.cells.size)


def unknowns_at(chosen: Array, graph: Graph, problem: Problem) -> list[Piece]:
    """Those that the compiler made are left out, unless there are no others."""
    own: list[Piece] = []
    made: list[Piece] = []
    first = 0
    for unknown in graph.unknowns:
        quantity, rows = problem.unknowns[unknown.name], np.flatnonzero(chosen[first:][: unknown.size])
        if len(rows):
            (made if quantity.internal else own).append(
                Piece(label_of(quantity), quantity.origin.span, unknown.coordinates.cells, rows, quantity.domain)
            )
        first += unknown.size
    return own or made


def label_of(unknown: Quantity) -> str:
    """One that the compiler made has no name that the user would know, and is described."""
    name, label = unknown.name, unknown.origin.label
    if not unknown.internal:
        return f"`{name}`"
    if is_response(unknown):
        return label
    if is_gap(name):
        return f"the slack in {label}"
    if name.endswith(HOLDS_PRICE):
        return f"the limit price in `{name.removesuffix(HOLDS_PRICE)}`"
    return f"a sum over a continuum in {label}" if name.endswith(".") else f"a multiplier of {label}"


def listed(pieces: Sequence[Piece]) -> str:
    texts = list(dict.fromkeys(map(str, pieces)))
    more = f" and {len(texts) - _MOST_NAMED} more" if len(texts) > _MOST_NAMED else ""
    return ", ".join(texts[:_MOST_NAMED]) + more
