"""Finds the equations that follow from one another, and the direction in which they leave the unknowns free."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hfdsl.compile.formulation.problem import Problem
from hfdsl.compile.system.system import Point, System
from hfdsl.data.arrays.cells import segment_max
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import SolveError
from hfdsl.solve.linalg.schur import Elimination, Solve
from hfdsl.support.array_types import Array
from .choices import indifference
from .cutoffs import cutoff_out_of_range
from .parts import equations_at, listed, unknowns_at

_DAMPING = 1e-7
# A direction is free if the equations move by less than this along it.
_FLAT = 1e-9
# Less than this, next to a direction's largest part, is rounding.
_NEGLIGIBLE = 1e-7
_HOLDS, _MOST_STEPS = 1e-11, 40
_RUNAWAY = 12.0


@dataclass(frozen=True)
class NullSpace:
    """A random weighting of the rows that cancels, and a random move of the unknowns that changes no row."""

    rows: Array
    move: Array
    is_a_line: bool


class Damped:
    """Least squares, by the matrix [[mu, J], [J', -mu]]. It is regular even if J is not, and nests as J does."""

    def __init__(self, system: System) -> None:
        self.system, size = system, system.lifted_size
        (rows, columns), (row_ranks, column_ranks), own = system.pattern, system.ranks(), np.arange(2 * size)
        ranks = np.append(row_ranks, column_ranks)
        self._elimination = Elimination(
            np.concatenate([rows, columns + size, own]), np.concatenate([columns + size, rows, own]), ranks, ranks
        )

    def _balanced(self, point: Point) -> tuple[Array, Array]:
        """The Jacobian's entries with no units, and what its columns were divided by."""
        system, (rows, columns), size = self.system, self.system.pattern, self.system.lifted_size
        heights = np.append(point.scales, np.full(size - system.size, np.inf))
        widths = segment_max(np.abs(point.jacobian) / heights[rows], columns, size)
        widths = np.where(system.level_columns & (widths > 0), widths, 1)
        entries = point.jacobian / widths[columns]
        heights[system.size :] = segment_max(np.abs(entries), rows, size)[system.size :]
        return entries / heights[rows], widths

    def _solver(self, entries: Array, damping: float) -> Solve:
        diagonal = np.repeat([damping, -damping], self.system.lifted_size)
        return self._elimination.factor(np.concatenate([entries, entries, diagonal]))

    def null_space(self, point: Point) -> NullSpace | None:
        """By inverse iteration; None if the Jacobian is regular."""
        system, size = self.system, self.system.lifted_size
        entries = self._balanced(point)[0]
        if not np.isfinite(entries).all():
            return None
        solve, found = self._solver(entries, _DAMPING), []
        matrix = sparse.csr_matrix((entries, system.pattern), shape=(size, size))
        for vector in np.random.default_rng(0).normal(size=(2, 2 * size)):
            for _ in range(5):
                vector = solve(vector).reshape(2, size)
                vector = (vector / np.abs(vector).max(axis=1, keepdims=True)).ravel()
            if not np.abs(matrix @ vector[size:]).max() < _FLAT:
                return None
            found.append(vector[size:][: system.size])
        is_a_line = min(np.abs(found[0] - sign * found[1]).max() for sign in (1, -1)) < 1e-5
        return NullSpace(vector[: system.size], found[0], is_a_line)

    def nearest(self, point: Point) -> Point:
        """The point with the smallest errors that Levenberg-Marquardt steps reach."""
        system, size, damping = self.system, self.system.lifted_size, 1e-3
        for _ in range(_MOST_STEPS):
            if not _HOLDS < point.errors.max() < np.inf or damping > 1e3:
                break
            entries, widths = self._balanced(point)
            target = np.zeros(2 * size)
            target[: system.size] = -point.residuals / point.scales
            step = (self._solver(entries, damping)(target)[size:] / widths)[: system.size]
            trials = (system.evaluate(point.x + length * step) for length in (1, 0.5, 0.2))
            merit = np.square(point.errors).sum()
            better = next((x for x in trials if np.square(x.residuals / point.scales).sum() < merit), None)
            point, damping = (better, max(damping / 10, _DAMPING)) if better else (point, max(30 * damping, 1e-2))
        return point


def singular(system: System, problem: Problem, economy: Economy, what: str, sure: bool) -> SolveError | None:
    """Unless it is already `sure` that the system is singular, it must be so both at random and where its equations hold."""
    random = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        try:
            start = system.evaluate(system.start + 0.1 * random.normal(size=system.size))
            damped = Damped(system)
            anywhere = damped.null_space(start)
            if not sure and not anywhere:
                return None
            point = damped.nearest(start)
            null, holds = damped.null_space(point), point.errors.max() <= 100 * _HOLDS
        except np.linalg.LinAlgError:
            return None
    if null and (holds or (sure and anywhere)):
        return _explained(null, holds, system, problem, economy, what)
    return _runaway(point, system, problem, what) if sure else None


def _explained(
    null: NullSpace, holds: bool, system: System, problem: Problem, economy: Economy, what: str
) -> SolveError:
    graph, moving = system.graph, np.abs(null.move) > _NEGLIGIBLE
    unknowns = unknowns_at(moving, graph, problem)
    equations = equations_at(np.abs(null.rows) > _NEGLIGIBLE * np.abs(null.rows).max(), graph, economy)
    if not holds and (found := cutoff_out_of_range(((x.span, x.label) for x in equations), economy.model, what)):
        return found
    shown = [x for x in graph.unknowns if not problem.unknowns[x.name].internal]
    moves = [(x, own) for x in shown if np.abs(own := null.move[system.offsets[x] :][: x.size]).max() > _NEGLIGIBLE]
    # In logs, a change of units moves all of a variable's cells alike.
    scaled = null.is_a_line and len(moves) > 1 and all(np.ptp(own) < 1e-5 for x, own in moves if not x.in_levels)
    scaled = scaled and not all(x.in_levels for x, _ in moves)
    # Two that move in opposite ways, as in x + y = 1, have no fixed ratio.
    scaled = scaled and (len(moves) > 2 or any(x.in_levels for x, _ in moves) or moves[0][1][0] * moves[1][1][0] > 0)
    if scaled:
        lines = ["They can be scaled together, so only their ratios are known. Fix one level, as a numeraire does."]
    else:
        ways = "one direction" if null.is_a_line else "more than one direction"
        lines = [f"They can move together in {ways} and change no equation."] if moving.sum() > 1 else []
    if not holds:
        lines.append(f"These equations are not independent, and seem to contradict each other: {listed(equations)}.")
    elif not scaled and (advice := indifference({x.name: own for x, own in moves}, equations, economy.model)):
        lines.append(advice)
    elif sum(len(piece.rows) for piece in equations) == 1:
        lines.append(f"This equation holds whatever the unknowns are: {listed(equations)}. Replace it.")
    else:
        lines.append(f"These equations are not independent: {listed(equations)}.")
        walras = ", as one market's clearing does by Walras' law" if scaled else ""
        lines.append(f"{'One' if null.is_a_line else 'Each of several'} follows from the others{walras}. Replace it.")
    message = f"no single solution for {what}: the equations do not determine {listed(unknowns)}"
    return SolveError(message, unknowns[0].span, "\n".join(lines))


def _runaway(point: Point, system: System, problem: Problem, what: str) -> SolveError | None:
    distance = np.where(system.level_columns[: system.size], 0, np.abs(point.x - system.start))
    if point.errors.max() > 1e-5 or distance.max() < _RUNAWAY:
        return None
    unknowns = unknowns_at(distance > distance.max() / 2, system.graph, problem)
    message = f"no finite solution for {what}: the equations hold only in a limit of {listed(unknowns)}"
    return SolveError(message, unknowns[0].span, "Their errors fade as it runs off to a bound, or to infinity.")
