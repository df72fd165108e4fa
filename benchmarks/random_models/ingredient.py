"""How the ingredients of an economy are declared and drawn."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from random import Random

import numpy as np

from .economy import Economy
from .model import number


@dataclass(frozen=True)
class Ingredient:
    """A change to an economy, its weight within its stage, and a test of whether it has a meaning in that economy."""

    add: Callable[[Economy, Random], None]
    weight: float
    fits: Callable[[Economy], bool]

    @property
    def name(self) -> str:
        return self.add.__name__


class Stage:
    """Ingredients of which an economy gets at most one, with the probability `chance`."""

    def __init__(self, name: str, chance: float = 1.0) -> None:
        self.name, self.chance, self.ingredients = name, chance, list[Ingredient]()

    def ingredient(self, weight: float = 1.0, fits: Callable[[Economy], bool] = lambda economy: True) -> Callable:
        """Adds the decorated function to this stage."""

        def register(add: Callable) -> Callable:
            self.ingredients.append(Ingredient(add, weight, fits))
            return add

        return register

    def apply(self, economy: Economy, seed: int, without: Collection[str]) -> None:
        """Each stage has random numbers of its own, so that a new stage leaves the others' draws as they are."""
        random = Random(f"{seed} {self.name}")
        fitting = [x for x in self.ingredients if x.fits(economy)]
        if random.random() < self.chance and fitting:
            (drawn,) = random.choices(fitting, [x.weight for x in fitting])
            if drawn.name not in without or self.chance == 1:
                economy.ingredients.append(drawn.name)
                drawn.add(economy, random)


def by_firm(economy: Economy, random: Random, low: float, high: float) -> np.ndarray:
    return np.array([number(random, low, high) for _ in range(economy.firms)])
