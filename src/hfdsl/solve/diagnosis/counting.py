"""Says where a model with more or fewer equations than unknowns is over- or under-determined."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from hfdsl.compile.build import build, ground, with_values
from hfdsl.compile.formulation.problem import Problem, pose
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import ModelError
from hfdsl.model.ir.model import Equation
from hfdsl.solve.nonlinear.newton import Newton
from hfdsl.solve.nonlinear.verify import LIMIT, worst_miss
from .choices import faults_of_choice
from .structural import Part, unbalanced_parts

_MOST_LEFT_OUT = 4


def add_parts(error: ModelError, economy: Economy) -> None:
    """Adds to the error about the two counts. Any other fault waits until that one is mended."""
    with suppress(ModelError):
        problem = pose(economy)
        grounding = ground(problem, economy)
        parts = unbalanced_parts(build(grounding, bold=False, reduced=False).graph, problem, grounding.economy)
        lines = [str(part) for part in parts if not part.is_everything and (part.equations or len(parts) > 1)]
        spans = [x.span for part in parts for x in (part.equations if part.excess > 0 else part.unknowns)]
        error.span = error.span if error.span in spans or not spans else spans[0]
        if len(parts) == 1 and (spare := _redundant(parts[0], problem, economy)):
            lines.append(f"Solved without it, {spare.origin.label} still holds: it follows from the others.")
            error.span = spare.origin.span
        *counts, advice = error.hint.split("\n")
        error.hint = "\n".join([*counts, *lines, *([*faults_of_choice(parts, economy.model)] or [advice])])


def _redundant(part: Part, problem: Problem, economy: Economy) -> Equation | None:
    """An equation that holds at a quick solution of all the others."""
    spans = [piece.span for piece in part.equations if len(piece.rows) == piece.cells.size == part.excess]
    for equation in [x for x in reversed(problem.equations) if x.origin.span in spans][:_MOST_LEFT_OUT]:
        rest = Problem(tuple(x for x in problem.equations if x is not equation), problem.unknowns)
        system = build(ground(rest, economy))
        if system.size == system.first_rows[-1] and (outcome := Newton(system).solve(system.start)).converged:
            with np.errstate(all="ignore"):
                solved = with_values(economy, system.tables(outcome.point.x))
            return equation if worst_miss(problem, solved).error <= LIMIT else None
    return None
