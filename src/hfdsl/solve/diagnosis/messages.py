"""Names the rows and columns of a compiled system in the model's own terms, for error messages."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hfdsl.compile.formulation.problem import Problem
from hfdsl.compile.graph.graph import Graph
from hfdsl.data.arrays.tables import Cells
from hfdsl.data.economy.economy import Economy
from hfdsl.derive.markets.pairwise_response import is_pairwise_response
from hfdsl.derive.optimality.complementarity import is_gap_name
from hfdsl.errors import Span
from hfdsl.model.ir.nodes import is_op
from hfdsl.model.ir.rewrite import all_leaves
from hfdsl.model.ir.statements import HOLDS_PRICE_SUFFIX, Domain, Equation, Quantity
from hfdsl.support.array_types import BoolArray, IntArray

# A list in a message names this many equations or unknowns and counts the rest, so that it stays readable.
_MAX_NAMED = 8


@dataclass(frozen=True)
class LabelledRows:
    """Some rows of one equation, or some cells of one unknown. As text, it is the label and, if need be, which rows.

    Attributes:
        label: How messages name the equation or unknown.
        span: Where it is written.
        cells: All its rows or cells in the problem.
        rows: The positions, among those, of the ones that are meant.
        domain: The domain that gives the cells.
    """

    label: str
    span: Span
    cells: Cells
    rows: IntArray
    domain: Domain

    def __str__(self) -> str:
        # Sectors that no equation links are solved a batch at a time, and then the cells are not all there are.
        is_batch = any(is_op(leaf, "position") for x in self.domain.conditions for leaf in all_leaves(x))
        if len(self.rows) == self.cells.size and not is_batch:
            return self.label
        more = f" and {len(self.rows) - 1:,} more" if len(self.rows) > 1 else ""
        return f"{self.label}{self.cells.describe(int(self.rows.min()))}{more}"


def label_equations(row_mask: BoolArray, graph: Graph, economy: Economy) -> list[LabelledRows]:
    """Returns the equations, with their rows, that a mask over the system's rows marks.

    Equations with few rows come first, since they are the likelier culprits.
    """
    marked: dict[Equation, IntArray] = {}
    offset = 0
    # Conditions on data may have split one equation into several residuals.
    for residual in graph.residuals:
        rows = residual.block.rows
        earlier = marked.get(residual.equation, rows[:0])
        marked[residual.equation] = np.append(earlier, rows[row_mask[offset : offset + len(rows)]])
        offset += len(rows)
    equations = [
        LabelledRows(equation.origin.label, equation.origin.span, economy.cells(equation.domain), rows, equation.domain)
        for equation, rows in marked.items()
    ]
    return sorted((equation for equation in equations if len(equation.rows)), key=lambda x: x.cells.size)


def label_unknowns(column_mask: BoolArray, graph: Graph, problem: Problem) -> list[LabelledRows]:
    """Returns the unknowns, with their cells, that a mask over the system's columns marks.

    Those that the compiler made are left out, unless there are no others.
    """
    declared: list[LabelledRows] = []
    internal: list[LabelledRows] = []
    offset = 0
    for unknown in graph.unknowns:
        quantity, cells = problem.unknowns[unknown.name], unknown.coordinates.cells
        if len(rows := np.flatnonzero(column_mask[offset : offset + unknown.size])):
            labelled = LabelledRows(describe_unknown(quantity), quantity.origin.span, cells, rows, quantity.domain)
            (internal if quantity.is_internal else declared).append(labelled)
        offset += unknown.size
    return declared or internal


def describe_unknown(unknown: Quantity) -> str:
    """Returns an unknown's name in backticks or, if the compiler made it, a phrase that says what it stands for."""
    name, label = unknown.name, unknown.origin.label
    if not unknown.is_internal:
        return f"`{name}`"
    if is_pairwise_response(unknown):
        return label
    if is_gap_name(name):
        return f"the slack in {label}"
    if name.endswith(HOLDS_PRICE_SUFFIX):
        return f"the limit price in `{name.removesuffix(HOLDS_PRICE_SUFFIX)}`"
    return f"a sum over a continuum in {label}" if name.endswith(".") else f"a multiplier of {label}"


def describe_rows(labelled: Sequence[LabelledRows]) -> str:
    """Returns the first few distinct equations or unknowns, separated by commas, and the count of any others."""
    texts = list(dict.fromkeys(map(str, labelled)))
    more = f" and {len(texts) - _MAX_NAMED} more" if len(texts) > _MAX_NAMED else ""
    return ", ".join(texts[:_MAX_NAMED]) + more
