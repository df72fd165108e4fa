"""Keeps values that a double cannot hold, such as a large price to the power of -50, apart from a fixed scale."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from hfdsl.support.array_types import Array
from .autodiff import Tape

# A value is scaled beyond e to this power, about 1e65, which leaves room for any trial and for products of such values.
_LARGEST_LOG = 150


class Scaled(NamedTuple):
    """A step of a tape that stands for its value times `exp(logs)`. Most steps need no scale, and have None."""

    place: int
    logs: Array | None = None


def is_extreme(values: Array) -> bool:
    """Whether any of the values is very large or very small. Zero counts, since it may be what is left of a tiny one."""
    return bool((np.abs(np.log(np.abs(values))) > _LARGEST_LOG).any())


def rescaled(tape: Tape, value: Scaled, logs: Array | None = None) -> int:
    """The step that gives the value over `exp(logs)`."""
    if value.logs is None and logs is None:
        return value.place
    shift = (0 if value.logs is None else value.logs) - (0 if logs is None else logs)
    return tape.apply("multiply", value.place, tape.add(np.exp(shift)))


def common_scale(values: Sequence[Scaled]) -> Array | None:
    if all(x.logs is None for x in values):
        return None
    return reduce(np.maximum, (0.0 if x.logs is None else x.logs for x in values))


def total(tape: Tape, terms: Sequence[Scaled]) -> Scaled:
    logs = common_scale(terms)
    return Scaled(_chained(tape, "add", [rescaled(tape, x, logs) for x in terms]), logs)


def product(tape: Tape, factors: Sequence[Scaled]) -> Scaled:
    logs = [x.logs for x in factors if x.logs is not None]
    return Scaled(_chained(tape, "multiply", [x.place for x in factors]), reduce(np.add, logs) if logs else None)


def power(tape: Tape, base: Scaled, at_equilibrium: Array, exponent: Array) -> Scaled:
    """A power with a fixed exponent. Where it would be extreme, the base is first divided by its value at the equilibrium."""
    logs = np.log(np.abs(at_equilibrium))
    logs = np.where(np.isfinite(logs), logs, 0 if base.logs is None else base.logs)
    if base.logs is not None or (np.abs(exponent * logs) > _LARGEST_LOG).any():
        base = Scaled(rescaled(tape, base, logs), logs)
    return Scaled(
        tape.apply("power", base.place, tape.add(exponent)), None if base.logs is None else base.logs * exponent
    )


def _chained(tape: Tape, operator: str, places: list[int]) -> int:
    # With the constants first, they are combined once.
    return reduce(lambda a, b: tape.apply(operator, a, b), sorted(places, key=tape.moves))
