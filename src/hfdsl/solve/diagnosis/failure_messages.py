"""What a search says when it finds no solution, and no diagnosis names a cause."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass

import numpy as np

from hfdsl.compile.formulation.problem import Problem
from hfdsl.compile.system.system import System
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import SolveError, Span
from hfdsl.solve.nonlinear.verify import Miss
from hfdsl.support.array_types import Array
from .cutoffs import cutoff_advice
from .parts import label_of

_MOST_OTHERS = 3


@dataclass(frozen=True)
class Loose:
    """An unknown that the equations leave free, as an error names it."""

    label: str
    span: Span


def miss_at(system: System, errors: Array) -> Miss:
    residual, row = system.residual_at(int(errors.argmax()))
    largest = [own.max(initial=0) for own in np.split(errors, system.first_rows[1:-1])]
    far = sorted(zip(largest, system.graph.residuals, strict=True), key=lambda pair: -pair[0])
    others = [x.equation for error, x in far if error > errors.max() / 10 and x.equation is not residual.equation]
    return Miss(float(errors.max()), residual.equation, row, tuple(others))


def loose_at(system: System, column: int, problem: Problem) -> Loose:
    for unknown in system.graph.unknowns:
        if 0 <= (row := column - system.offsets[unknown]) < unknown.size:
            quantity = problem.unknowns[unknown.name]
            return Loose(label_of(quantity) + unknown.coordinates.cells.describe(row), quantity.origin.span)
    return Loose("every unknown", problem.equations[-1].origin.span)


def what_was_tried(names: list[str]) -> str:
    """The lines of an error that say which strategies failed."""
    return textwrap.fill(f"Tried: {'; '.join(dict.fromkeys(names))}.", 120)


def undetermined(loose: Loose, what: str) -> SolveError:
    hint = (
        "It may be at its bound to within rounding, or run off to infinity. If not, a numeraire may be missing,\n"
        "or one equation may follow from the others (Walras' law)."
    )
    return SolveError(f"no single solution for {what}: the equations do not determine {loose.label}", loose.span, hint)


def unsolved(miss: Miss, economy: Economy, what: str, tried: list[str]) -> SolveError:
    """Names the equations that were furthest from holding at the closest point."""
    assert miss.equation
    origin, place = miss.equation.origin, economy.evaluator(miss.equation.domain).describe(miss.row)
    state = f"is furthest from holding{place} (relative error {miss.error:.2g})"
    state = state if np.isfinite(miss.error) else f"has no value{place}"
    advice = "Check this equation, and the bounds of its variables."
    if others := [x for x in dict.fromkeys(x.origin.label for x in miss.others) if x != origin.label]:
        state += f", followed by {' and '.join(others[:_MOST_OTHERS])}"
        advice = "Check these equations, and the bounds of their variables."
    if name := economy.model.cutoff_movers.get(origin):
        advice += f"\n{cutoff_advice(name)}"
    message = f"no solution found for {what}: {origin.label} {state}"
    return SolveError(message, origin.span, f"{advice}\n{what_was_tried(tried)}")
