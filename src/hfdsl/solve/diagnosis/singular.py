"""Finds the equations that follow from one another, and the direction in which they leave the unknowns undetermined."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hfdsl.compile.formulation.problem import Problem
from hfdsl.compile.graph.graph import Unknown
from hfdsl.compile.system.system import System, SystemPoint
from hfdsl.data.arrays.indexing import segment_max
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import SolveError
from hfdsl.model.ir.model import CheckedModel
from hfdsl.solve.linalg.lu import Solve
from hfdsl.solve.linalg.schur import SchurSolver
from hfdsl.support.array_types import FloatArray
from .messages import LabelledRows, describe_rows, diagnose_cutoff_out_of_range, label_equations, label_unknowns

# Inverse iteration tells null vectors from those with singular values well above this shift. A smaller one would
# leave the factorization too few digits.
_MIN_DAMPING = 1e-7
# A step damped by more than this hardly moves, so the search for the least errors has ended.
_MAX_DAMPING = 1e3
# Each iteration shrinks a regular direction by about the shift over its singular value, so a few are enough.
_INVERSE_ITERATIONS = 5
# A direction is null if the scaled equations move by less than this along it, which allows for rounding in long sums.
_NULL_TOLERANCE = 1e-9
# An entry below this share of a null vector's largest is noise, and its equation or unknown is not named.
_NEGLIGIBLE_SHARE = 1e-7
# Entries of null vectors that differ by less than this count as equal. It leaves a margin above that noise.
_EQUALITY_TOLERANCE = 1e-5
# The errors are driven this low, since the Jacobian may be singular only where the equations hold.
_RESIDUAL_TOLERANCE = 1e-11
# Each iteration factors a matrix of twice the system's size, which delays the error that the user awaits.
_MAX_ITERATIONS = 40
# An unknown whose log has moved this far, a factor of 160,000, while the errors only fade is taken to diverge.
_DIVERGENCE_DISTANCE = 12.0


@dataclass(frozen=True)
class NullVectors:
    """Random vectors from the two null spaces of a singular Jacobian, scaled to have no units.

    Attributes:
        left: A weight for each equation's row, such that the weighted rows cancel.
        right: A move of each unknown's cell that changes no row.
        is_one_dimensional: Whether all such moves are multiples of this one.
    """

    left: FloatArray
    right: FloatArray
    is_one_dimensional: bool


class DampedLeastSquares:
    """Solves damped least-squares problems in a system's Jacobian J, by the augmented matrix [[mu, J], [J', -mu]].

    Here mu is the damping times the identity. The augmented matrix is nonsingular even if J is singular. It has the
    same nested block structure as J, so `SchurSolver` can factor it.
    """

    def __init__(self, system: System) -> None:
        self._system, size = system, system.lifted_size
        (rows, columns), diagonal = system.pattern, np.arange(2 * size)
        ranks = np.concatenate(system.ranks())
        augmented_rows = np.concatenate([rows, columns + size, diagonal])
        augmented_columns = np.concatenate([columns + size, rows, diagonal])
        self._elimination = SchurSolver.for_pattern(augmented_rows, augmented_columns, ranks, ranks)

    def find_null_vectors(self, point: SystemPoint) -> NullVectors | None:
        """Finds null vectors of the Jacobian by inverse iteration. Returns None if it is regular or not finite.

        Two random vectors are iterated. If they end up parallel, the null space has one dimension.
        """
        system, size = self._system, self._system.lifted_size
        entries, _ = self._equilibrate(point)
        if not np.isfinite(entries).all():
            return None
        solve, moves = self._factor(entries, _MIN_DAMPING), []
        jacobian = sparse.csr_matrix((entries, system.pattern), shape=(size, size))
        # The first half of a vector is over the rows, and the second over the columns.
        for vector in np.random.default_rng(0).normal(size=(2, 2 * size)):
            for _iteration in range(_INVERSE_ITERATIONS):
                halves = solve(vector).reshape(2, size)
                vector = (halves / np.abs(halves).max(axis=1, keepdims=True)).ravel()
            if not np.abs(jacobian @ vector[size:]).max() < _NULL_TOLERANCE:
                return None
            moves.append(vector[size : size + system.size])
        are_parallel = min(np.abs(moves[0] - sign * moves[1]).max() for sign in (1, -1)) < _EQUALITY_TOLERANCE
        return NullVectors(vector[: system.size], moves[0], are_parallel)

    def minimize_errors(self, point: SystemPoint) -> SystemPoint:
        """Takes Levenberg-Marquardt steps from `point` until the errors vanish or stall, and returns the last point."""
        system, size, damping = self._system, self._system.lifted_size, 1e-3
        for _ in range(_MAX_ITERATIONS):
            if not _RESIDUAL_TOLERANCE < point.errors.max() < np.inf or damping > _MAX_DAMPING:
                break
            entries, column_scales = self._equilibrate(point)
            right_side = np.zeros(2 * size)
            right_side[: system.size] = -point.residuals / point.scales
            step = (self._factor(entries, damping)(right_side)[size:] / column_scales)[: system.size]
            merit = np.square(point.errors).sum()
            for step_length in (1, 0.5, 0.2):
                trial = system.evaluate(point.x + step_length * step)
                if np.square(trial.residuals / point.scales).sum() < merit:
                    point, damping = trial, max(damping / 10, _MIN_DAMPING)
                    break
            else:
                damping = max(30 * damping, 1e-2)
        return point

    def _equilibrate(self, point: SystemPoint) -> tuple[FloatArray, FloatArray]:
        """Returns the Jacobian's entries scaled to have no units, and the number by which each column was divided.

        Each equation's row is divided by the size of the equation's terms. The column of an unknown in levels is then
        divided by its largest entry in those rows. Last, each row that defines a sum is divided by its largest entry.
        """
        system, (rows, columns), size = self._system, self._system.pattern, self._system.lifted_size
        row_scales = np.append(point.scales, np.full(size - system.size, np.inf))
        column_scales = segment_max(np.abs(point.jacobian) / row_scales[rows], columns, size)
        column_scales = np.where(system.columns_in_levels & (column_scales > 0), column_scales, 1)
        entries = point.jacobian / column_scales[columns]
        row_scales[system.size :] = segment_max(np.abs(entries), rows, size)[system.size :]
        return entries / row_scales[rows], column_scales

    def _factor(self, entries: FloatArray, damping: float) -> Solve:
        """Factors the augmented matrix with these entries of J and with `damping` as mu, and returns its solver."""
        diagonal = np.repeat([damping, -damping], self._system.lifted_size)
        return self._elimination.factor(np.concatenate([entries, entries, diagonal]))


def diagnose_singularity(
    system: System, problem: Problem, economy: Economy, subject: str, known_singular: bool
) -> SolveError | None:
    """Returns the error that names the dependent equations and undetermined unknowns of a singular system, or None.

    `system` is the compiled `problem`, with no unknown substituted away. `known_singular` says whether the search has
    already met a singular Jacobian. If it has not, an error is returned only if the Jacobian is singular both at a
    random point and at a solution. If it has, the error may also say that the equations contradict each other, or that
    they hold only in a limit.
    """
    random = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        try:
            start = system.evaluate(system.start + 0.1 * random.normal(size=system.size))
            least_squares = DampedLeastSquares(system)
            is_singular_at_random = least_squares.find_null_vectors(start) is not None
            if not known_singular and not is_singular_at_random:
                return None
            point = least_squares.minimize_errors(start)
            null = least_squares.find_null_vectors(point)
            equations_hold = point.errors.max() <= 100 * _RESIDUAL_TOLERANCE
        except np.linalg.LinAlgError:
            return None
    if null and (equations_hold or (known_singular and is_singular_at_random)):
        return _singularity_error(null, equations_hold, system, problem, economy, subject)
    return _diagnose_divergence(point, system, problem, subject) if known_singular else None


def _singularity_error(
    null: NullVectors, equations_hold: bool, system: System, problem: Problem, economy: Economy, subject: str
) -> SolveError:
    """Returns the error that names the unknowns and equations involved in the `null` vectors, with advice.

    `equations_hold` says whether the vectors were found at a solution. If they were not, the error says that the
    equations seem to contradict each other.
    """
    is_moving = np.abs(null.right) > _NEGLIGIBLE_SHARE
    is_dependent = np.abs(null.left) > _NEGLIGIBLE_SHARE * np.abs(null.left).max()
    unknowns = label_unknowns(is_moving, system.graph, problem)
    equations = label_equations(is_dependent, system.graph, economy)
    suspects = ((equation.span, equation.label) for equation in equations)
    if not equations_hold and (error := diagnose_cutoff_out_of_range(suspects, economy.model, subject)):
        return error
    declared = [unknown for unknown in system.graph.unknowns if not problem.unknowns[unknown.name].is_internal]
    moves = {x: null.right[system.offsets[x] : system.offsets[x] + x.size] for x in declared}
    moves = {unknown: move for unknown, move in moves.items() if np.abs(move).max() > _NEGLIGIBLE_SHARE}
    is_rescaling = null.is_one_dimensional and _is_change_of_units(moves)

    lines = []
    if is_rescaling:
        lines.append("They can be scaled together, so only their ratios are known. Fix one level, as a numeraire does.")
    elif is_moving.sum() > 1:
        directions = "one direction" if null.is_one_dimensional else "more than one direction"
        lines.append(f"They can move together in {directions} and change no equation.")
    names, moves_by_name = describe_rows(equations), {unknown.name: move for unknown, move in moves.items()}
    if not equations_hold:
        lines.append(f"These equations are not independent, and seem to contradict each other: {names}.")
    elif not is_rescaling and (advice := _advise_on_indifference(moves_by_name, equations, economy.model)):
        lines.append(advice)
    elif sum(len(equation.rows) for equation in equations) == 1:
        lines.append(f"This equation holds whatever the unknowns are: {names}. Replace it.")
    else:
        lines.append(f"These equations are not independent: {names}.")
        how_many = "One" if null.is_one_dimensional else "Each of several"
        walras = ", as one market's clearing does by Walras' law" if is_rescaling else ""
        lines.append(f"{how_many} follows from the others{walras}. Replace it.")
    message = f"no single solution for {subject}: the equations do not determine {describe_rows(unknowns)}"
    return SolveError(message, unknowns[0].span, "\n".join(lines))


def _advise_on_indifference(
    moves: Mapping[str, FloatArray], dependent: Sequence[LabelledRows], model: CheckedModel
) -> str:
    """Returns advice where a system is singular because decision makers are indifferent, and otherwise "".

    The usual advice to replace an equation does not apply there, since first-order conditions are derived.

    Args:
        moves: A direction that changes no equation, as the move of each cell of the variables that take part.
        dependent: The equations that are linearly dependent.
        model: The model that they belong to.
    """
    spans = {maximization.origin.span for maximization in model.maximizations}
    first_order_conditions = [equation for equation in dependent if equation.span in spans]
    if not first_order_conditions:
        return ""
    for market in model.markets:
        quantity = market.quantity.target
        is_reallocated = quantity in moves and moves[quantity].min() < 0 < moves[quantity].max()
        if is_reallocated and market.price.target not in moves:
            has_owners = any(conduct.owner is not None for conduct in market.conduct)
            sellers = "one owner's rows" if has_owners else "the firms"
            return (
                f"Prices are determined. Only the split of `{quantity}` among {sellers} is not, "
                "as with one good at equal, constant costs.\n"
                f"Let marginal cost rise with `{quantity}`, make the goods differ, "
                "or keep only one of the identical rows."
            )
    if len(first_order_conditions) < len(dependent):
        return ""
    return (
        f"All these choices are equally good, by {describe_rows(first_order_conditions)}.\n"
        "Add a cost or a constraint that tells them apart, or choose fewer variables."
    )


def _is_change_of_units(moves: Mapping[Unknown, FloatArray]) -> bool:
    """Returns whether a null direction looks like a common rescaling of variables, as when a numeraire is missing.

    `moves` gives the direction: for each variable that takes part, the move of each of its cells.
    """
    log_moves = [move for unknown, move in moves.items() if not unknown.in_levels]
    # In logs, a change of units moves all of a variable's cells alike.
    if len(moves) < 2 or not log_moves or not all(np.ptp(move) < _EQUALITY_TOLERANCE for move in log_moves):
        return False
    if len(moves) == len(log_moves) == 2:
        # Two that move in opposite ways, as in x + y = 1, have no fixed ratio.
        return log_moves[0][0] * log_moves[1][0] > 0
    return True


def _diagnose_divergence(point: SystemPoint, system: System, problem: Problem, subject: str) -> SolveError | None:
    """Returns the error for equations that hold only in a limit, or None if that does not seem to be the case.

    The sign of such a limit is that the equations nearly hold at `point`, while the log of some unknown has moved very
    far from its start.
    """
    distances = np.where(system.columns_in_levels[: system.size], 0, np.abs(point.x - system.start))
    if point.errors.max() > 1e-5 or distances.max() < _DIVERGENCE_DISTANCE:
        return None
    unknowns = label_unknowns(distances > distances.max() / 2, system.graph, problem)
    message = f"no finite solution for {subject}: the equations hold only in a limit of {describe_rows(unknowns)}"
    return SolveError(message, unknowns[0].span, "Their errors fade as it runs off to a bound, or to infinity.")
