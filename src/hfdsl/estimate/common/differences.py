"""Central differences of a function that may have no value on one side."""

from collections.abc import Callable

import numpy as np

from hfdsl.support.array_types import FloatArray


def central_difference(
    evaluate: Callable[[FloatArray], FloatArray | None],
    point: FloatArray,
    step: FloatArray,
    value_at_point: Callable[[], FloatArray],
    subtract: Callable[[FloatArray, FloatArray], FloatArray] = np.subtract,
) -> tuple[FloatArray, int]:
    """Returns a function's change from `point - step` to `point + step`, and how many steps that change spans.

    `evaluate` is the function, and returns None where it has no value. `value_at_point()` then takes the place of that
    side. So the span is 2 for a central difference, 1 for a one-sided one, and 0 if neither side has a value.
    `subtract(ahead, behind)` computes the change.
    """
    sides = [evaluate(point + step), evaluate(point - step)]
    ahead, behind = (value_at_point() if side is None else side for side in sides)
    return subtract(ahead, behind), sum(side is not None for side in sides)
