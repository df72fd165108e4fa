"""Says where a model with more or fewer equations than unknowns is over- or under-determined."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from hfdsl.compile.build import build_system, ground_problem, with_unknown_values
from hfdsl.compile.formulation.problem import Problem, pose_problem
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import ModelError
from hfdsl.model.ir.statements import Equation
from hfdsl.solve.nonlinear.newton import Newton
from hfdsl.solve.nonlinear.verify import VERIFICATION_TOLERANCE, find_max_residual
from .choices import advise_on_maximizations
from .structural import UnbalancedPart, find_unbalanced_parts

# Testing whether an equation is redundant compiles and solves the model, which delays the error that the user awaits.
_MAX_REDUNDANCY_TRIALS = 4


def locate_count_mismatch(error: ModelError, economy: Economy) -> None:
    """Changes an error about unequal numbers of equations and unknowns, so that it says where the imbalance lies.

    The hint gains the over- and under-determined parts, any equation that follows from the others, and more specific
    advice in its last line. The span moves to one of those parts. Any other fault that this meets is ignored.
    """
    with suppress(ModelError):
        problem = pose_problem(economy)
        grounding = ground_problem(problem, economy)
        parts = find_unbalanced_parts(
            build_system(grounding, assume_signs=False, presolve=False).graph, problem, grounding.economy
        )
        lines = [str(part) for part in parts if not part.is_whole_system and (part.equations or len(parts) > 1)]
        spans = [x.span for part in parts for x in (part.equations if part.excess > 0 else part.unknowns)]
        if spans and error.span not in spans:
            error.span = spans[0]
        if len(parts) == 1 and (redundant := _find_redundant_equation(parts[0], problem, economy)):
            lines.append(f"Solved without it, {redundant.origin.label} still holds: it follows from the others.")
            error.span = redundant.origin.span
        *counts, general_advice = error.hint.split("\n")
        advice = list(advise_on_maximizations(parts, economy.model)) or [general_advice]
        error.hint = "\n".join([*counts, *lines, *advice])


def _find_redundant_equation(part: UnbalancedPart, problem: Problem, economy: Economy) -> Equation | None:
    """Returns an equation of an over-determined part that still holds when the problem is solved without it.

    The candidates have as many rows as the part has too many, and are tried from the last backwards. The first
    without which Newton's method converges decides: if that one does not hold, the result is None.
    """
    spans = [equation.span for equation in part.equations if len(equation.rows) == equation.cells.size == part.excess]
    candidates = [equation for equation in reversed(problem.equations) if equation.origin.span in spans]
    for candidate in candidates[:_MAX_REDUNDANCY_TRIALS]:
        rest = Problem(tuple(x for x in problem.equations if x is not candidate), problem.unknowns)
        system = build_system(ground_problem(rest, economy))
        is_square = system.size == system.first_rows[-1]
        if is_square and (outcome := Newton(system).solve(system.start)).converged:
            with np.errstate(all="ignore"):
                solved = with_unknown_values(economy, system.tables(outcome.point.x))
            return candidate if find_max_residual(problem, solved).error <= VERIFICATION_TOLERANCE else None
    return None
