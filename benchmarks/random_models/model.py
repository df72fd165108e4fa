"""What every family of random models gives: a text, and an oracle that judges a solution of it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from random import Random

import numpy as np

EQUATION_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Standard:
    """A gain counts if it exceeds `least_gain` of the objective's terms, with choices moved by up to `reach` times."""

    least_gain: float = 1e-6
    reach: float = 10.0


# An oracle takes one scenario's values by name, and yields a sentence for each fault that it finds in them.
Oracle = Callable[[Mapping, Standard], Iterator[str]]


@dataclass(frozen=True)
class RandomModel:
    """A model's text, the names of its ingredients, and an oracle for the baseline and for each scenario.

    `files` has the text of each table and other model that it reads, by the file's name.
    """

    text: str
    ingredients: tuple[str, ...]
    oracles: dict[str, Oracle]
    files: dict[str, str] = field(default_factory=dict)


def number(random: Random, low: float, high: float) -> float:
    """Draws a number with few digits, so that the text holds exactly what the oracle does."""
    return round(random.uniform(low, high), 3)


def mismatch(what: str, reported, right, tolerance: float = EQUATION_TOLERANCE) -> Iterator[str]:
    """Yields a sentence if two numbers or arrays differ, or if either is not a number."""
    reported, right = (np.ravel(x) for x in np.broadcast_arrays(reported, right))
    for at in np.flatnonzero(~np.isclose(reported, right, rtol=tolerance, atol=tolerance / 100))[:1]:
        yield f"{what}: {reported[at]:.8g} against {right[at]:.8g}" + (f" in row {at + 1}" if len(right) > 1 else "")
