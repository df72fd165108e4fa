"""Follows a path of solutions from an easy problem to a hard one, by natural-parameter continuation."""

import logging
from collections.abc import Callable
from typing import TypeVar

from .work_limit import renew_work_allowance

# A point on a homotopy's path is only the start for the next, so it need not be accurate.
HOMOTOPY_TOLERANCE = 1e-4
_State = TypeVar("_State")
_log = logging.getLogger(__name__)


def run_continuation(start: _State, advance: Callable[[_State, float], _State | None], attempts: int) -> _State | None:
    """Follows a path from progress 0 to 1, with an adaptive stride.

    Args:
        start: The solution at progress 0.
        advance: Given the latest solution and a greater progress, returns the solution there, or None if it fails.
        attempts: The maximum number of calls to `advance`.

    Returns:
        The solution at progress 1, or None if the attempts ran out or the stride became negligible.
    """
    state, progress, stride, last_renewal = start, 0.0, 0.25, 0.0
    for _ in range(attempts):
        goal = min(1.0, progress + stride)
        moved = advance(state, goal)
        _log.debug("continuation to %.4g: %s", goal, "failed" if moved is None else "solved")
        # The stride shrinks faster than it grows, since a failure costs more iterations than a success.
        if moved is None:
            stride /= 3
        else:
            state, progress, stride = moved, goal, stride * 1.7
        if progress > last_renewal + 0.05:
            last_renewal = progress
            renew_work_allowance()
        if progress == 1 or stride < 1e-4:
            break
    return state if progress == 1 else None
