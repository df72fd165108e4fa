"""A smoothing Newton method for complementarities, on one compiled system.

Each row of a complementarity has two positive gaps, which are unknowns in logs. A gap's share is its size relative to
the equations that it stands in, and so has no units. As on the central path of an interior-point method, the product
of the two shares is held at a smoothing parameter, which falls to zero as the errors do.

Arrays over the gaps have the shape (2, rows of all pairs): one line for the first gaps, and one for the second.

A gap is the slack of an inequality, and is closed when it is zero. Its partner is the other gap of the same row. A gap
is dragging if the other terms of its equations shrink with it, as in `cost = y^2`, so that its share never falls. The
share of such a gap is measured against a reference size instead: the size that it had when it was found to be dragging.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hfdsl.compile.graph.graph import LOG_ZERO
from hfdsl.compile.system.system import System, SystemPoint
from hfdsl.solve.linalg.norms import all_finite, euclidean_norm, max_abs
from hfdsl.solve.nonlinear.newton import NEWTON_TOLERANCE, Newton
from hfdsl.support.array_types import BoolArray, FloatArray
from .gaps import MIN_SHARE, GapPair, GapShares

# A wider smoothing rounds the corners off more, but distorts the equations. At this one, equal shares are about 5%.
_MAX_SMOOTHING = 3e-3
# At this smoothing even two equal shares, of 1e-14 each, count as closed, so nothing is gained below it.
_MIN_SMOOTHING = 1e-28
# A gap with a smaller share is closed: setting it to zero changes the equations by well under their tolerance.
_CLOSED_SHARE = 1e-12
# Gaps are moved back when the log of their shares' product is this far from that of the smoothing. That costs an
# evaluation, and Newton's steps mend smaller strays by themselves.
_MAX_LOG_STRAY = 5
# Along a shorter step than this the equations' sizes are taken as constant, which saves an evaluation.
_SHORT_STEP = 0.1
# The longest move, in logs, of the finite difference for the shares: short enough to be linear, far above rounding.
_DIFFERENCE_STEP = 1e-4
# A longer Newton step than this in a gap's log heads for zero, and not for some small value.
_PLUNGE_STEP = 50
# A step in logs up to this length is taken as it is. The linearization is not trusted for larger factors.
_MAX_UNDAMPED_STEP = 2
# Somewhat more than for plain Newton, since the smoothing needs iterations of its own to fall.
_MAX_ITERATIONS = 80
# When a step of some thousandths of Newton's still fails, widening the smoothing is likelier to help than halving.
_MAX_HALVINGS = 10
# A widening undoes several iterations' progress, so more of them would go round in a circle.
_MAX_WIDENINGS = 2
# After this many iterations near a solution with no exact one, it is quicker to solve the active set as equations.
_MAX_NEAR_ITERATIONS = 4
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SmoothingResult:
    """Where the smoothing Newton method stopped.

    Attributes:
        x: The system's unknowns.
        first_binds: For the rows of all pairs, whether the first gap is the one that closes.
        is_near: Whether the equations hold roughly, at a very small smoothing.
        is_exact: Whether they hold with the closing gaps at zero, and determine the point.
        reason: Why the method gave up, if the point is not near.
    """

    x: FloatArray
    first_binds: BoolArray
    is_near: bool
    is_exact: bool
    reason: str = ""


@dataclass(frozen=True)
class _SmoothingStep:
    """A Newton step, with each gap's change split into that of its share and that of its equations' size.

    Attributes:
        direction: The step in all unknowns. For a gap it has only the part that keeps the gap's share constant.
        share_growth: The relative change of each gap's share along the full step.
        gap_changes: Newton's whole step in each gap's log.
        is_long: Whether the step is long enough to change the sizes of the equations.
    """

    direction: FloatArray
    share_growth: FloatArray
    gap_changes: FloatArray
    is_long: bool


class SmoothingNewton:
    """Solves a system with complementarities by Newton steps, while it takes their smoothing to zero."""

    def __init__(self, system: System, pairs: Sequence[GapPair], slowly: bool) -> None:
        """Prepares the method for a `system` compiled with positive smoothing, whose gaps are listed in `pairs`.

        If `slowly`, the smoothing falls by a smaller factor in each step, which takes longer but is more robust.
        """
        self._system, self._newton = system, Newton(system)
        # In each step the smoothing is multiplied by the decay, or falls further, to a multiple of the squared error.
        self._decay, self._error_multiple = (0.85, 1.0) if slowly else (0.25, 0.003)
        first_rows = {x.equation: row for x, row in zip(system.graph.residuals, system.first_rows, strict=False)}
        self._product_rows = np.concatenate([first_rows[pair.product] + np.arange(pair.size) for pair in pairs])
        columns_by_pair = [[system.offsets[gap] + np.arange(pair.size) for gap in pair.unknowns] for pair in pairs]
        self._gap_columns = np.hstack(columns_by_pair)
        self._is_difference = np.hstack([np.outer(pair.is_difference, np.ones(pair.size, bool)) for pair in pairs])
        gaps = [pair.unknowns[side] for side in (0, 1) for pair in pairs]
        self._gap_shares = GapShares(system, gaps, ignored=[pair.product for pair in pairs])
        self._in_logs = ~system.columns_in_levels[: system.size]
        self._is_not_gap = np.ones(system.size, bool)
        self._is_not_gap[self._gap_columns] = False
        # A gap can drag its equations down with it, as `y` does in `cost = y^2`, so that its share never falls. Once
        # it is seen to do so, its log at that time is stored here, and its share is measured against that.
        self._reference_logs = np.full(self._gap_columns.shape, -np.inf)

    def solve(self, is_closed: BoolArray) -> SmoothingResult:
        """Runs the method from the system's start. `is_closed` marks the gaps that are known to be zero there."""
        with np.errstate(all="ignore"):
            return self._iterate(*self._initial_point(is_closed))

    def _initial_point(self, is_closed: BoolArray) -> tuple[SystemPoint, float]:
        """Returns the starting point and the starting value of the smoothing.

        Each gap starts at the slack of its inequality. A gap that is marked in `is_closed` starts near zero instead.
        """
        is_ratio, x = ~self._is_difference, self._system.start.copy()
        # A factor of e^-30, or about 1e-13, makes a gap negligible.
        x[self._gap_columns] -= 30 * (is_closed | is_ratio)
        point = self._newton.initial_point(x)
        if is_ratio.any():
            # With the gap near zero, the residual of the equation that defines it is the value that it should have.
            rows = self._gap_shares.equation_rows().reshape(2, -1)[is_ratio]
            x = point.x.copy()
            x[self._gap_columns[is_ratio]] = np.log(np.fmax(point.residuals[rows], 1e-13 * point.scales[rows]))
            point = self._system.evaluate(x)
        error = max_abs(self._relative_errors(point, point.scales))
        return point, float(np.clip(np.nan_to_num(error, nan=1) ** 2, 1e-8, _MAX_SMOOTHING))

    def _iterate(self, point: SystemPoint, smoothing: float) -> SmoothingResult:
        """Lowers the smoothing and takes a Newton step, over and over, until one gap of each row is closed.

        It also stops if progress stalls. The merit is the norm of the errors plus `sqrt(sum(first share * second
        share))`. A step is accepted if the norm of its errors is at most the largest of the last four merits. If the
        line search finds no such step, the smoothing is widened and the iteration goes on, at most `_MAX_WIDENINGS`
        times.
        """
        merits: list[float] = []
        gap_changes, near_iterations, widenings = np.zeros(self._gap_columns.shape), 0, 0
        reason = f"{_MAX_ITERATIONS} iterations were not enough"
        for iteration in range(_MAX_ITERATIONS):
            point, shares = self._recentre(point, smoothing)
            errors = self._relative_errors(point, point.scales)
            error = max_abs(errors)
            _log.debug("smoothing Newton iteration %d: largest error %.3g, smoothing %.3g", iteration, error, smoothing)
            if not np.isfinite(error):
                reason, near_iterations = "an equation has no value", 0
                break
            if error <= NEWTON_TOLERANCE and shares.min(axis=0).max() <= _CLOSED_SHARE:
                return self._close_gaps(point, self._guess_first_binds(shares, np.zeros_like(shares)))
            near_iterations = near_iterations + 1 if error < 1e-6 and smoothing < 1e-12 else 0
            merits.append(euclidean_norm(errors) + np.sqrt(shares[0] @ shares[1]))
            # Near a solution, it pays to go on only while two steps cut the merit tenfold.
            if near_iterations > _MAX_NEAR_ITERATIONS and (error <= NEWTON_TOLERANCE or merits[-1] > merits[-3] / 10):
                break
            # Ten steps that do not cut the merit by a tenth show that the method has stalled.
            if len(merits) > 15 and min(merits[-10:]) > 0.9 * min(merits[:-10]):
                reason = "the errors stopped falling"
                break
            # The smoothing follows the squared error down, but no faster than superlinearly.
            target = max(self._error_multiple * error**2, smoothing**1.5 / 10)
            smoothing = max(min(self._decay * smoothing, target), _MIN_SMOOTHING)
            if accepted := self._line_search(point, shares, smoothing, ceiling=max(merits[-4:])):
                point, gap_changes = accepted
                continue
            widenings += 1
            if widenings > _MAX_WIDENINGS:
                reason = "no step lowers the errors"
                break
            smoothing = min(_MAX_SMOOTHING, 1e4 * smoothing)
        first_binds, is_near = self._guess_first_binds(shares, gap_changes), near_iterations > 0
        return SmoothingResult(point.x, first_binds, is_near, is_exact=False, reason="" if is_near else reason)

    def _shares(self, point: SystemPoint) -> FloatArray:
        """Returns each gap's share at `point`. A gap with a reference size has a share of at most gap / reference."""
        shares = self._gap_shares.evaluate(point).reshape(2, -1)
        if self._reference_logs.max() == -np.inf:
            return shares
        return np.minimum(shares, np.maximum(np.exp(point.x[self._gap_columns] - self._reference_logs), MIN_SHARE))

    def _is_dragging(self, point: SystemPoint) -> BoolArray:
        """Marks the gaps that were seen to drag their equations down with them, and have not grown since."""
        return point.x[self._gap_columns] <= self._reference_logs

    def _relative_errors(self, point: SystemPoint, scales: FloatArray) -> FloatArray:
        """Returns the system's residuals over `scales`, with zeros in the rows that set the products of the gaps."""
        errors = point.residuals / scales
        errors[self._product_rows] = 0
        return errors

    def _recentre(self, point: SystemPoint, smoothing: float) -> tuple[SystemPoint, FloatArray]:
        """Resets the gaps of each row in which the product of the two shares has strayed far from `smoothing`.

        The gaps are scaled so that the product equals `smoothing` while the difference of the shares stays the same.
        Returns the new point and its shares. If an equation would have no value there, `point` is kept.
        """
        shares = self._shares(point)
        is_astray = np.abs(np.log(shares[0] * shares[1] / smoothing)) > _MAX_LOG_STRAY
        if not is_astray.any():
            return point, shares
        is_astray &= ~self._is_dragging(point).any(axis=0) & (shares > MIN_SHARE).all(axis=0)
        x = point.x.copy()
        x[self._gap_columns] += is_astray * np.log(_positive_pair(shares[0] - shares[1], smoothing) / shares)
        centred = self._system.evaluate(x)
        return (centred, self._shares(centred)) if all_finite(centred.residuals) else (point, shares)

    def _line_search(
        self, point: SystemPoint, shares: FloatArray, smoothing: float, ceiling: float
    ) -> tuple[SystemPoint, FloatArray] | None:
        """Computes the Newton step from `point`, and backtracks until the norm of the errors is at most `ceiling`.

        Returns the accepted point, and the change in each gap's log that the full step called for. Returns None if the
        Jacobian is singular, the step is not finite, or every trial is rejected.
        """
        try:
            step = self._newton_step(point, shares, smoothing)
        except np.linalg.LinAlgError:
            return None
        if not all_finite(step.direction):
            return None
        for x in self._trial_points(point, step, shares, smoothing):
            trial = self._system.evaluate(x)
            errors = self._relative_errors(trial, point.scales)
            if euclidean_norm(errors) <= ceiling and all(map(all_finite, trial.partials)):
                return trial, step.gap_changes
        return None

    def _newton_step(self, point: SystemPoint, shares: FloatArray, smoothing: float) -> _SmoothingStep:
        """Returns the Newton step towards a point where the equations hold and each product of shares is `smoothing`.

        A long step also changes the sizes of the equations, so the change in the `shares` is then measured by a finite
        difference. A gap that heads for zero while its share hardly falls is recorded as dragging. Raises a LinAlgError
        if the Jacobian is singular.
        """
        residuals = point.residuals.copy()
        residuals[self._product_rows] = np.maximum(1 - smoothing / (shares[0] * shares[1]), -1)
        direction = -self._newton.factor(point)(residuals)
        share_growth = gap_changes = direction[self._gap_columns]
        relative = direction if self._in_logs.all() else direction / np.where(self._in_logs, 1, np.abs(point.x) + 1)
        ratio_change = max_abs(gap_changes * shares * ~self._is_difference)
        # A gap plunges if it still matters, but heads for zero while its partner shoots up.
        is_plunging = (gap_changes < -_PLUNGE_STEP) & (gap_changes[::-1] > _PLUNGE_STEP)
        is_plunging &= self._is_difference & (shares > 0.01)
        is_long = bool(max(max_abs(relative * self._is_not_gap), ratio_change / 10) > _SHORT_STEP or is_plunging.any())
        if is_long:
            length = _DIFFERENCE_STEP / max(max_abs(relative), 1)
            share_growth = np.log(self._shares(self._system.evaluate(point.x + length * direction)) / shares) / length
            share_growth = np.where(self._is_difference & (shares > MIN_SHARE), share_growth, gap_changes)
            starts_dragging = is_plunging & (share_growth > gap_changes / 100)
            self._reference_logs = np.where(starts_dragging, point.x[self._gap_columns], self._reference_logs)
        direction[self._gap_columns] = gap_changes - share_growth * ~self._is_dragging(point)
        return _SmoothingStep(direction, share_growth, gap_changes, is_long)

    def _trial_points(
        self, point: SystemPoint, step: _SmoothingStep, shares: FloatArray, smoothing: float
    ) -> Iterator[FloatArray]:
        """Yields the line search's trial values of the unknowns: the full step, then damped steps halved each time.

        The gaps are placed by moving their `shares` linearly, and not in logs. A share that would become negative is
        cut off at zero. Each row's two shares are then adjusted, keeping their difference, so that their product moves
        towards `smoothing` in proportion to the step's length.
        """
        is_dragging = self._is_dragging(point)
        longest = max_abs(step.direction * self._in_logs)
        longest = max(longest, max_abs(step.share_growth * shares * ~self._is_difference))
        # A factor of e^200 is not worth trying, and a short step is the same whether it is damped or not.
        attempts = [(1.0, False)] if longest < 200 else []
        first_halving = 1 if longest <= _MAX_UNDAMPED_STEP else 0
        attempts += [(0.5**halvings, True) for halvings in range(first_halving, _MAX_HALVINGS)]
        for step_length, is_damped in attempts:
            move, share_changes = step_length * step.direction, shares * step_length * step.share_growth
            if is_damped:
                move = np.where(self._in_logs, _damp_log_step(move), move)
                share_changes = np.where(self._is_difference, share_changes, _damp_log_step(share_changes))
            # A term's share of an equation has a ceiling, which a long step along its tangent would pass.
            ceilings = np.where(self._is_difference & step.is_long, np.maximum(shares, 1), np.inf)
            reached = np.clip(shares + share_changes, 0, ceilings)
            product = (1 - step_length) * shares[0] * shares[1] + step_length * smoothing
            new_shares = _positive_pair(reached[0] - reached[1], product)
            if is_dragging.any():
                # A dragging gap's whole change is in `move` already. Its partner falls at most a hundredfold.
                new_shares = np.where(is_dragging[::-1], np.maximum(reached, shares / 100), new_shares)
                new_shares = np.where(is_dragging, shares, new_shares)
            move[self._gap_columns] += np.log(new_shares / shares)
            yield point.x + move

    def _guess_first_binds(self, shares: FloatArray, gap_changes: FloatArray) -> BoolArray:
        """Marks the rows in which the first gap, and not the second, seems to be the one that closes.

        As a rule, the gap with the smaller share closes. `gap_changes` is the last Newton step in the gaps' logs, which
        reveals a gap that is closing although its share stays large.
        """
        # A gap whose share is fixed, as in a product of powers, shows that it is closing by halving at every step.
        shares = np.where((gap_changes < -0.7) & (shares > 1e-3), 0, shares)
        # If both gaps close, the one that is a difference binds, and not the log ratio. That sets a variable to zero,
        # which it could not reach in logs.
        is_tied = (shares.max(axis=0) < 1e-7) & (self._is_difference[0] != self._is_difference[1])
        return np.where(is_tied, self._is_difference[0], shares[0] < shares[1])

    def _close_gaps(self, point: SystemPoint, first_binds: BoolArray) -> SmoothingResult:
        """Sets each row's binding gap to zero: the first gap where `first_binds`, and elsewhere the second.

        The result is exact if the equations still hold then, and determine the unknowns. Otherwise the result holds the
        unchanged `point`, marked as near but not exact.
        """
        residuals, x = point.residuals.copy(), point.x.copy()
        residuals[self._product_rows] = 0
        x[np.where(first_binds, self._gap_columns[0], self._gap_columns[1])] = LOG_ZERO
        if self._newton.assess_regularity(replace(point, residuals=residuals)).converged:
            errors = self._relative_errors(self._system.evaluate(x), point.scales)
            if max_abs(errors) <= 10 * NEWTON_TOLERANCE:
                return SmoothingResult(x, first_binds, is_near=True, is_exact=True)
        return SmoothingResult(point.x, first_binds, is_near=True, is_exact=False)


def _positive_pair(difference: FloatArray, product: FloatArray | float) -> FloatArray:
    """Returns positive `a` and `b` with `a - b = difference` and `a * b = product`, stacked to shape (2, rows)."""
    # The smaller one comes from a division, since a subtraction would cancel.
    larger = (np.sqrt(difference * difference + 4 * product) + np.abs(difference)) / 2
    return np.where([difference >= 0, difference < 0], larger, product / larger)


def _damp_log_step(step: FloatArray) -> FloatArray:
    """Shortens the long entries of a step in logs, and keeps their signs.

    An entry of size `s` above the threshold `t = _MAX_UNDAMPED_STEP` gets the size `t + log(1 + s - t)`.
    """
    size, threshold = np.abs(step), _MAX_UNDAMPED_STEP
    damped = threshold + np.log(np.maximum(size - (threshold - 1), 1))
    return np.sign(step) * np.where(size > threshold, damped, size)
