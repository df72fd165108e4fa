"""The errors of a search that finds no solution, for when no diagnosis names a cause."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass

import numpy as np

from hfdsl.compile.formulation.problem import Problem
from hfdsl.compile.system.system import System
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import SolveError, Span
from hfdsl.solve.nonlinear.verify import MaxResidual
from hfdsl.support.array_types import FloatArray
from .cutoffs import advise_on_cutoff
from .labels import describe_unknown

# An error names this many equations after the worst one. A longer list would no longer say where to look.
_MAX_RUNNERS_UP = 3


@dataclass(frozen=True)
class UndeterminedUnknown:
    """An unknown that the equations do not determine: how an error names it, and where it is declared."""

    label: str
    span: Span

    def to_error(self, what: str) -> SolveError:
        """Returns the error that `what` has no single solution, with the usual reasons for that."""
        message = f"no single solution for {what}: the equations do not determine {self.label}"
        hint = (
            "It may be at its bound to within rounding, or run off to infinity. If not, a numeraire may be missing,\n"
            "or one equation may follow from the others (Walras' law)."
        )
        return SolveError(message, self.span, hint)


def find_undetermined(system: System, column: int, problem: Problem) -> UndeterminedUnknown:
    """Names the unknown and cell in an undetermined column of the compiled problem, or every unknown for column -1."""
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
    """Returns the wrapped lines of an error that name the strategies that failed, each once."""
    return textwrap.fill(f"Tried: {'; '.join(dict.fromkeys(strategies))}.", 120)


def unsolved_error(residual: MaxResidual, economy: Economy, what: str, tried: list[str]) -> SolveError:
    """Returns the error that names the equations furthest from holding, and the strategies that were `tried`.

    `residual` is the largest one at the point that came closest to a solution.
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
    message = f"no solution found for {what}: {origin.label} {state}"
    return SolveError(message, origin.span, f"{advice}\n{describe_tried(tried)}")
