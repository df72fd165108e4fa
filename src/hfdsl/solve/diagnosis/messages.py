"""Words the errors of a search that finds no solution, and names a compiled system's rows and columns for them.

A search loads this module even if it succeeds, so it must not need SciPy.
"""

import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from hfdsl.compile.formulation.problem import Problem
from hfdsl.compile.graph.graph import Graph
from hfdsl.compile.system.system import System
from hfdsl.data.arrays.tables import Cells
from hfdsl.data.economy.economy import Economy
from hfdsl.derive.markets.pairwise_response import is_pairwise_response
from hfdsl.derive.optimality.complementarity import is_gap_name
from hfdsl.errors import SolveError, Span
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import is_op
from hfdsl.model.ir.rewrite import all_leaves
from hfdsl.model.ir.statements import HOLDS_PRICE_SUFFIX, Domain, Equation, Quantity
from hfdsl.solve.nonlinear.verify import MaxResidual
from hfdsl.support.array_types import BoolArray, FloatArray, IntArray

# A list in a message names this many equations or unknowns and counts the rest, so that it stays readable.
_MAX_NAMED = 8
# An error names this many equations after the worst one. A longer list would no longer say where to look.
_MAX_RUNNERS_UP = 3


@dataclass(frozen=True)
class LabelledRows:
    """Some rows of one equation, or some cells of one unknown, for naming in a message.

    `str()` gives the label. If only some rows are meant, it adds the first of them and a count of the others.

    Attributes:
        label: How messages name the equation or unknown.
        span: Where the equation or unknown is written in the source.
        cells: All the rows of the equation, or cells of the unknown, in the problem.
        rows: The positions in `cells` of the rows that are meant.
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
    """Returns each equation that has rows marked in `row_mask`, a mask over the system's rows, with those rows.

    Equations over small sets come first, since they are the likelier culprits.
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
    """Returns each unknown that has cells marked in `column_mask`, a mask over the system's columns, with those cells.

    Internal unknowns, which the user did not declare, are left out unless no other unknown is marked.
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


@dataclass(frozen=True)
class UndeterminedUnknown:
    """An unknown that the equations do not determine: how an error names it, and where it is declared."""

    label: str
    span: Span

    def to_error(self, subject: str) -> SolveError:
        """Returns the error that `subject` has no single solution, with the usual reasons for that."""
        message = f"no single solution for {subject}: the equations do not determine {self.label}"
        hint = (
            "It may be at its bound to within rounding, or run off to infinity. If not, a numeraire may be missing,\n"
            "or one equation may follow from the others (Walras' law)."
        )
        return SolveError(message, self.span, hint)


def find_undetermined(system: System, column: int, problem: Problem) -> UndeterminedUnknown:
    """Returns the label and location of the unknown's cell that is in `column` of `system`, the compiled `problem`.

    A `column` of -1 means that no unknown could be singled out, and gives the label "every unknown".
    """
    for unknown in system.graph.unknowns:
        if 0 <= (cell := column - system.offsets[unknown]) < unknown.size:
            quantity = problem.unknowns[unknown.name]
            label = describe_unknown(quantity) + unknown.coordinates.cells.describe(cell)
            return UndeterminedUnknown(label, quantity.origin.span)
    return UndeterminedUnknown("every unknown", problem.equations[-1].origin.span)


def largest_residual(system: System, errors: FloatArray) -> MaxResidual:
    """Returns the equation and row with the largest of `errors`, which has a relative error for each row of a system.

    The result also lists the other equations whose errors come within a factor of ten, largest first.
    """
    worst, row = system.locate_row(int(errors.argmax()))
    maxima = [block_errors.max(initial=0) for block_errors in np.split(errors, system.first_rows[1:-1])]
    ranked = sorted(zip(maxima, system.graph.residuals, strict=True), key=lambda pair: -pair[0])
    runners_up = [x.equation for error, x in ranked if error > errors.max() / 10 and x.equation is not worst.equation]
    return MaxResidual(float(errors.max()), worst.equation, row, tuple(runners_up))


def describe_tried(strategies: list[str]) -> str:
    """Returns the part of an error's hint that lists the failed `strategies`, as "Tried: a; b.", without repeats."""
    return textwrap.fill(f"Tried: {'; '.join(dict.fromkeys(strategies))}.", 120)


def unsolved_error(residual: MaxResidual, economy: Economy, subject: str, tried: list[str]) -> SolveError:
    """Returns the error that names the equations furthest from holding, and the strategies that were `tried`.

    `residual` is the largest residual at the point that came closest to a solution.
    """
    assert residual.equation
    origin, cell = residual.equation.origin, economy.evaluator(residual.equation.domain).describe(residual.row)
    if np.isfinite(residual.error):
        state = f"is furthest from holding{cell} (relative error {residual.error:.2g})"
    else:
        state = f"has no value{cell}"
    advice = "Check this equation, and the bounds of its variables."
    labels = dict.fromkeys(equation.origin.label for equation in residual.runners_up)
    if runners_up := [label for label in labels if label != origin.label]:
        state += f", followed by {' and '.join(runners_up[:_MAX_RUNNERS_UP])}"
        advice = "Check these equations, and the bounds of their variables."
    if choice := economy.model.cutoff_movers.get(origin):
        advice += f"\n{advise_on_cutoff(choice)}"
    message = f"no solution found for {subject}: {origin.label} {state}"
    return SolveError(message, origin.span, f"{advice}\n{describe_tried(tried)}")


def advise_on_cutoff(choice: str) -> str:
    """Returns advice for a failure in the first-order condition of `choice`, a variable that moves a cutoff."""
    return (
        "A cutoff that lies beyond the range of its draw moves nobody, and the condition then says nothing.\n"
        f"If the best `{choice}` is where everyone is just in, or just out, "
        "make that value a closed bound, with `>=` or `<=`.\n"
        f"Otherwise give `{choice}` a `start` at which some, but not all, meet each condition."
    )


def diagnose_cutoff_out_of_range(
    suspects: Iterable[tuple[Span, str]], model: CheckedModel, subject: str
) -> SolveError | None:
    """Returns the error that a cutoff may have left the range of its draw, or None if no suspect involves a cutoff.

    A cutoff is a threshold on a random draw, such as the lowest productivity at which a firm produces. `suspects` are
    equations, each given as (span, label). The error is about the first one that is the first-order condition of a
    choice that moves a cutoff.
    """
    choices = {(origin.span, origin.label): choice for origin, choice in model.cutoff_movers.items()}
    for span, label in suspects:
        if choice := choices.get((span, label)):
            message = (
                f"no solution found for {subject}: in {label}, a cutoff may have reached an end of its draw's range"
            )
            return SolveError(message, span, advise_on_cutoff(choice))
    return None
