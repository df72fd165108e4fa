"""Finds a missing numeraire in a large model with dense sums, for which the general diagnosis would take minutes."""

import numpy as np

from hfdsl.compile.formulation.problem import Problem
from hfdsl.compile.system.system import System
from hfdsl.errors import SolveError
from hfdsl.solve.linalg.dense_sums import probe_response
from hfdsl.solve.linalg.norms import max_abs
from hfdsl.solve.nonlinear.newton import Newton
from .messages import describe_rows, label_unknowns

# A smaller system soon reaches the general diagnosis, which also names the equation that follows from the others.
_MIN_SIZE = 500
# A move this long in logs would show any effect, in whatever units the data are.
_LONG_MOVE = 50.0
# A move of a direction that is known to about eight digits changes the errors by less than this.
_NO_CHANGE = 1e-4
# An unknown whose log moves by less than this share of the largest move is taken to stay put.
_NEGLIGIBLE_MOVE = 1e-3


def diagnose_free_scale(system: System, problem: Problem, subject: str) -> SolveError | None:
    """Returns the error for a large system with dense sums in which some unknowns can be scaled together, or None.

    The response to a random probe points along the Jacobian's null vector, if it has one. The scale is free if a long
    move either way along that vector changes no equation.
    """
    if system.size < _MIN_SIZE or not system.structure.products:
        return None
    newton = Newton(system)
    with np.errstate(all="ignore"):
        point = newton.initial_point(system.start)
        probe = point.scales * np.random.default_rng(0).uniform(0.5, 1, system.size)
        try:
            direction = probe_response(newton.factor(point), probe)
        except np.linalg.LinAlgError:
            return None
        direction /= max_abs(direction)
        for length in (_LONG_MOVE, -_LONG_MOVE):
            moved = system.evaluate(point.x + length * direction)
            if not max_abs(moved.residuals / moved.scales - point.residuals / point.scales) < _NO_CHANGE:
                return None
    is_moving = np.abs(direction) > _NEGLIGIBLE_MOVE
    if system.columns_in_levels[: system.size][is_moving].any() or is_moving.sum() < 2:
        return None
    unknowns = label_unknowns(is_moving, system.graph, problem)
    message = f"no single solution for {subject}: the equations do not determine {describe_rows(unknowns)}"
    hint = (
        "They can be scaled together, so only their ratios are known. Fix one level, as a numeraire does.\n"
        "It takes the place of one market's clearing, which follows from the others by Walras' law."
    )
    return SolveError(message, unknowns[0].span, hint)
