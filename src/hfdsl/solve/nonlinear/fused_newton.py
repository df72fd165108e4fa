"""Runs Newton's method on the fused kernels of a large nested system, such as firms within sectors.

If the sectors are independent, each has a line search of its own, and drops out once it has converged. This method
diagnoses nothing. Whenever it fails, `Newton` starts again on the general path.
"""

import logging
from dataclasses import dataclass

import numpy as np

from hfdsl.compile.nested.fused_system import FusedKernels, FusedSystem
from hfdsl.compile.nested.newton_formulas import Key
from hfdsl.support.array_types import BoolArray, FloatArray, IntArray
from . import newton_rules as rules
from .regularity import MAX_FINAL_STEP, MAX_SENSITIVITY
from .unconverged_subsystem import MAX_LAGGING_SHARE

# As in `find_unidentified_column`, one solve with this right-hand side tests both the sensitivity and the next step.
_PROBE_WEIGHTS = MAX_SENSITIVITY / MAX_FINAL_STEP, 1.0
# A trial is taken for the last if its error is predicted within this factor of the tolerance. The guess is rough, and
# a wrong one costs a pass either way.
_PREDICTION_MARGIN = 3
# Full steps can go back and forth in a sector with one dominant firm. So a sector that has gained nothing in this many
# steps must then achieve this share of the decrease that the linear model promises.
_MAX_IDLE_STEPS, _REQUIRED_DECREASE = 2, 0.25
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class NewtonOptions:
    """When Newton's method stops, and which steps it takes.

    Attributes:
        tolerance: The largest error at which it stops.
        iterations: The maximum number of steps.
        monotone: Whether every step must lower the merit. Otherwise it need only beat the worst of the last three.
        allow_short_steps: Whether to go on after several steps in a row have had to be cut short.
        test_regularity: Whether the equations must also determine the answer.
    """

    tolerance: float = rules.NEWTON_TOLERANCE
    iterations: int = rules.MAX_ITERATIONS
    monotone: bool = False
    allow_short_steps: bool = True
    test_regularity: bool = True


def solve_fused(system: FusedSystem, options: NewtonOptions, hold_aggregates: bool = False) -> bool:
    """Solves from the point that `system` has loaded, and returns whether it holds a solution for `store` to fetch.

    With `hold_aggregates`, the unknowns and totals of the whole economy stay as they were loaded, their equations are
    ignored, and each sector is solved on its own.
    """
    by_sector = hold_aggregates or system.plan.is_separable
    if (kernels := system.kernels(by_sector)) is None:
        return False
    with np.errstate(all="ignore"):
        iteration = _FusedIteration(kernels, options, None if by_sector else system)
        if reason := iteration.run():
            _log.debug("the fused kernels give way, since %s", reason)
            return False
        if options.test_regularity and not iteration.has_probed:
            kernels.evaluate(*_PROBE_WEIGHTS)
        _accept_all(kernels)
        return not options.test_regularity or bool(np.all(kernels[Key.RELATIVE_STEP] <= MAX_SENSITIVITY))


def _accept_all(kernels: FusedKernels) -> None:
    """Moves every part to its last trial point."""
    kernels[Key.IS_ACCEPTED][:] = 1
    kernels.advance()


class _Progress:
    """The history of each of the parts that are still being solved.

    Attributes:
        parts: The number of each among all the parts.
        merits: The merits of the last three accepted points, the latest first, of shape (3, parts).
        best: The merit at the last step that gained a tenth on the best before, and `stalls` counts the steps since.
        halvings: How often the present step has been halved.
        capped: The length from which halving starts.
    """

    def __init__(self, merits: FloatArray) -> None:
        self.parts: IntArray = np.arange(len(merits))
        self.merits, self.best, self.capped = np.tile(merits, (3, 1)), merits.copy(), np.ones(len(merits))
        self.steps, self.stalls, self.short_steps, self.halvings = np.zeros((4, len(merits)), int)

    def keep(self, is_kept: BoolArray) -> None:
        """Forgets the other parts."""
        vars(self).update({name: values.compress(is_kept, axis=-1) for name, values in vars(self).items()})

    def record(self, is_accepted: BoolArray, merits: FloatArray, lengths: FloatArray) -> None:
        """Takes note of one trial in each part, at which it has these `merits`, after a step of these `lengths`."""
        self.merits = np.where(is_accepted, np.vstack([merits, self.merits[:2]]), self.merits)
        self.steps += is_accepted
        self.halvings = np.where(is_accepted, 0, self.halvings + 1)
        is_long = is_accepted & (lengths >= rules.SHORT_STEP_LENGTH)
        self.short_steps = np.where(is_long, 0, self.short_steps + is_accepted)
        has_gained = is_accepted & (merits <= rules.STALL_RATIO * self.best)
        self.best = np.where(has_gained, merits, self.best)
        self.stalls = np.where(has_gained, 0, self.stalls + is_accepted)

    def reason_to_stop(self, iterations: int, allow_short_steps: bool) -> str:
        """Returns the reason why some part should give up, or "" if all should go on."""
        if self.halvings.max() > rules.MAX_HALVINGS:
            return "no step lowers the errors"
        if self.steps.max() >= iterations:
            return f"{iterations} iterations were not enough"
        if np.any((self.steps >= rules.MIN_STEPS_TO_STALL) & (self.stalls >= rules.MAX_STALLED_STEPS)):
            return "the errors stopped falling"
        if not allow_short_steps and self.short_steps.max() >= rules.MAX_SHORT_STEPS:
            return "several steps in a row had to be cut short"
        return ""


class _FusedIteration:
    """One run of Newton's method on `kernels`.

    `linked` is their system if its sectors are linked, and otherwise None. The few sectors that hold a linked system
    back are then solved on their own from time to time.

    Attributes:
        has_probed: Whether the last evaluation had the right-hand side of the test of regularity.
    """

    def __init__(self, kernels: FusedKernels, options: NewtonOptions, linked: FusedSystem | None = None) -> None:
        self._kernels, self._options, self._linked = kernels, options, linked
        # Among thousands of sectors, some always need short steps, and they cost little.
        self._allows_short_steps = options.allow_short_steps or linked is None
        self._may_solve_sectors = linked is not None and linked.plan.sector_level is not None
        self.has_probed = False

    def run(self) -> str:
        """Iterates until the trial point of every part is a solution. Returns "" if so, and otherwise the reason."""
        kernels, tolerance = self._kernels, self._options.tolerance
        kernels.restart()
        kernels.evaluate()
        if not np.all(kernels[Key.ERROR] < rules.LOG_ZERO_ERROR):
            return "an equation has no value at the start, or forces a zero"
        progress = _Progress(kernels[Key.MERIT])
        is_accepted, is_done = np.ones(len(progress.parts), bool), kernels[Key.ERROR] <= tolerance
        while not is_done.all():
            if is_done.any():
                progress.keep(~is_done)
                is_accepted = is_accepted[~is_done]
                kernels.select(progress.parts)
            if reason := progress.reason_to_stop(self._options.iterations, self._allows_short_steps):
                return reason
            if is_accepted[0] and self._solve_lagging_sectors(progress) and kernels[Key.ERROR][0] <= tolerance:
                break
            if not self._choose_lengths(progress, is_accepted):
                return "the Jacobian is singular"
            self.has_probed = is_accepted[0] and self._is_last_step(progress)
            kernels.evaluate(*_PROBE_WEIGHTS if self.has_probed else ())
            is_accepted, is_done = self._judge_trials(progress)
            if self.has_probed and not is_done.all():
                self.has_probed = False
                kernels.evaluate()
        kernels.select(None)
        return ""

    def _is_last_step(self, progress: _Progress) -> bool:
        """Predicts from quadratic convergence whether the next trial will do, so that it can also test regularity."""
        if not (self._linked and self._options.test_regularity):
            return False
        error = self._kernels[Key.ERROR][0]
        error *= (progress.merits[0, 0] / progress.merits[1, 0]) ** 2 if progress.steps[0] else error
        return bool(error <= _PREDICTION_MARGIN * self._options.tolerance)

    def _choose_lengths(self, progress: _Progress, is_accepted: BoolArray) -> bool:
        """Gives each accepted part its next step, and halves that of the others. Returns whether all are finite."""
        kernels, parts = self._kernels, progress.parts
        if is_accepted.any():
            kernels[Key.IS_ACCEPTED][parts] = is_accepted
            kernels.advance()
            if not np.all(np.isfinite(kernels[Key.RELATIVE_STEP][parts]) | ~is_accepted):
                return False
            capped = rules.MAX_LOG_STEP / np.maximum(kernels[Key.LOG_STEP][parts], rules.MAX_LOG_STEP)
            progress.capped = np.where(is_accepted, capped, progress.capped)
        kernels[Key.LENGTH][parts] = np.where(is_accepted, 1, np.ldexp(progress.capped, -progress.halvings))
        return True

    def _judge_trials(self, progress: _Progress) -> tuple[BoolArray, BoolArray]:
        """Returns the mask of the parts whose trial is accepted, and that of those for which it is a solution."""
        keys = Key.ERROR, Key.MERIT, Key.TRIAL_MERIT, Key.LENGTH
        errors, merits, trial_merits, lengths = (self._kernels[key][progress.parts] for key in keys)
        _log.debug("fused Newton trial in %d parts: largest error %.3g", len(errors), errors.max())
        ceilings = progress.merits[0] if self._options.monotone else progress.merits.max(axis=0)
        is_cycling = (progress.stalls >= _MAX_IDLE_STEPS) & (self._linked is None)
        ceilings = np.where(is_cycling, progress.merits[0] * (1 - _REQUIRED_DECREASE * lengths), ceilings)
        is_accepted = (trial_merits <= ceilings * (1 - rules.SUFFICIENT_DECREASE * lengths)) & np.isfinite(merits)
        has_slowed = merits > progress.merits[0] / 4
        is_done = (errors <= self._options.tolerance) | ((errors <= rules.ACCEPTABLE_TOLERANCE) & has_slowed)
        progress.record(is_accepted, merits, lengths)
        return is_accepted, is_done

    def _solve_lagging_sectors(self, progress: _Progress) -> bool:
        """If a linked system's merit is falling slowly because of a few sectors, solves those with the aggregates held.

        Returns whether it has, in which case the trial point is the new one. After a failure it never tries again.
        """
        kernels, options = self._kernels, self._options
        is_slow = progress.steps[0] > 1 and progress.merits[0, 0] > progress.merits[1, 0] / 2
        if not (self._linked and self._may_solve_sectors and is_slow):
            return False
        tolerance = max(options.tolerance, kernels[Key.ERROR][0] / 100)
        if not 0 < self._linked.share_of_rows(kernels[Key.SECTOR_ERROR] > tolerance) <= MAX_LAGGING_SHARE:
            return False
        if (by_sector := self._linked.kernels(by_sector=True)) is None:
            return False
        _accept_all(kernels)
        if _FusedIteration(by_sector, NewtonOptions(tolerance, monotone=options.monotone)).run():
            self._may_solve_sectors = False
        else:
            _accept_all(by_sector)
        kernels.restart()
        kernels.evaluate()
        progress.merits[0] = kernels[Key.MERIT]
        return True
