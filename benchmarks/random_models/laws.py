"""Distributions of the draws on a continuum, and integrals over them."""

from collections.abc import Callable
from dataclasses import dataclass
from random import Random

import numpy as np
from scipy import special

from .model import number

# A tanh-sinh rule on (0, 1), which is accurate also where the integrand grows without limit in a tail.
_STEPS = np.linspace(-3.6, 3.6, 49)
_NODES = special.expit(np.pi * np.sinh(_STEPS))
_WEIGHTS = 0.15 * np.pi * np.cosh(_STEPS) * _NODES * _NODES[::-1]


@dataclass(frozen=True)
class Law:
    """A distribution as hfdsl writes it, the share of draws above a value, and the inverse of that function."""

    text: str
    share_above: Callable
    value_at: Callable

    @property
    def name(self) -> str:
        return self.text.partition("(")[0]

    def rule(self, lower=0.0, upper=np.inf) -> tuple[np.ndarray, np.ndarray]:
        """Gives nodes and weights, along the last axis, for the draws between two cutoffs."""
        top, bottom = self.share_above(upper), self.share_above(lower)
        width = np.maximum(bottom - top, 0)
        return self.value_at(np.clip(top + width * _NODES, 1e-100, 1 - 1e-16)), width * _WEIGHTS

    def integral(self, function: Callable, lower=0.0, upper=np.inf) -> np.ndarray:
        nodes, weights = self.rule(lower, upper)
        return (function(nodes) * weights).sum(-1)


def pareto(shape: float) -> Law:
    return Law(f"pareto({shape})", lambda x: np.maximum(x, 1.0) ** -shape, lambda share: share ** (-1 / shape))


def lognormal(mean: float, spread: float) -> Law:
    return Law(
        f"lognormal({mean}, {spread})",
        lambda x: special.ndtr((mean - np.log(np.maximum(x, 1e-300))) / spread),
        lambda share: np.exp(mean - spread * special.ndtri(share)),
    )


def uniform(low: float, high: float) -> Law:
    return Law(
        f"uniform({low}, {high})",
        lambda x: np.clip((high - x) / (high - low), 0, 1),
        lambda share: high - share * (high - low),
    )


def random_law(random: Random, stands_alone: bool = True) -> Law:
    """Draws a distribution that has much of its mass between 1 and 2, and moments up to the fourth.

    hfdsl takes a uniform draw only where it `stands_alone` on one side of its condition.
    """
    laws = [pareto(number(random, 4.5, 7)), lognormal(number(random, 0, 0.3), number(random, 0.25, 0.5))]
    if stands_alone:
        laws.append(uniform(number(random, 0.1, 0.5), number(random, 2.5, 4)))
    return random.choice(laws)
