"""A planner whose choices move a cutoff on a continuum."""

from collections.abc import Iterator
from dataclasses import dataclass
from random import Random

import numpy as np

from .formulas import Continuum, Points
from .laws import random_law
from .model import RandomModel, mismatch, number
from .search import Problem, gain_of


@dataclass(frozen=True)
class Plan:
    """The planner maximizes the sum of `terms` over positive `choices`, and keeps `budget` at or below 0.

    The oracle needs a condition that is solved for the draw. `rewritten` maps it to the form that the text has.
    """

    choices: tuple[str, ...]
    terms: tuple[str, ...]
    budget: str = ""
    rewritten: tuple[str, str] = ("", "")

    def text(self, firms: Continuum) -> str:
        choices, budget = ", ".join(self.choices), f" {{ {self.budget} <= 0 }}" if self.budget else ""
        objective = " + ".join(self.terms).replace("+ -", "- ")
        return f"""set firm[h] continuum mass {firms.mass}
param z[h] ~ {firms.law.text}
var {choices} > 0
maximize welfare = {objective} over {choices}{budget}
report achieved = welfare
""".replace(*self.rewritten)

    def faults(self, firms: Continuum, solution, standard) -> Iterator[str]:
        def at(choices: np.ndarray, formula: str) -> np.ndarray:
            values = {name: choices[:, [column]] for column, name in enumerate(self.choices)}
            return np.broadcast_to(Points(values, {}, {"firm": firms})(formula)[:, 0], len(choices))

        def outcome(choices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return at(choices, " + ".join(self.terms)), np.column_stack([choices, -at(choices, self.budget or "-1")])

        start = np.array([solution[name] for name in self.choices])
        (value,), (slacks,) = outcome(start[None])
        yield from mismatch("the objective", solution["achieved"], value)
        yield from mismatch("the excess over the budget", max(-slacks[-1], 0), 0)
        size = sum(abs(at(start[None], term)[0]) for term in self.terms)
        yield from gain_of(Problem("the planner", list(self.choices), start, value, size, outcome), standard)


def chosen_cutoff(random: Random) -> Plan:
    surplus = f"sum(z[h]^{random.choice([1, 2])} - {number(random, 1.2, 1.9)} for h in firm if z[h] >= c)"
    places = f"sum(1 for h in firm if z[h] >= c) - {number(random, 0.05, 0.4)}"
    return Plan(("c",), (surplus,), budget=random.choice(["", places]))


def license_fee(random: Random) -> Plan:
    """The planner weighs the revenue from a fee against the surplus of the firms that still pay it."""
    condition = "z[h] >= (fee + 1)^0.5"
    terms = (
        f"sum(fee for h in firm if {condition})",
        f"{number(random, 0.1, 0.6)} * sum(z[h]^2 - 1 - fee for h in firm if {condition})",
    )
    return Plan(("fee",), terms, rewritten=(condition, "z[h]^2 - 1 >= fee"))


def tariff(random: Random) -> Plan:
    """`t` is one plus a tariff on foreign firms, which sell if their profit covers a fixed cost."""
    sigma, fixed_cost = number(random, 2.5, 4), number(random, 0.2, 0.5)
    sales = f"(t * {sigma} / ({sigma} - 1) / z[h])^(1 - {sigma})"
    condition = f"z[h] >= t * {sigma} / ({sigma} - 1) * ({fixed_cost} * t * {sigma})^(1 / ({sigma} - 1))"
    terms = tuple(
        f"sum({sales} * {share} for h in firm if {condition})" for share in (f"1 / ({sigma} - 1)", "(1 - 1 / t)")
    )
    return Plan(("t",), terms, rewritten=(condition, f"{sales} / t / {sigma} >= {fixed_cost}"))


def cutoff_and_investment(random: Random) -> Plan:
    """The planner chooses a public input, and which firms to close."""
    terms = (
        f"sum(z[h] * (2 + k^0.3) / 2 - {number(random, 1.6, 2)} for h in firm if z[h] >= c)",
        f"-{number(random, 0.05, 0.15)} * k^2",
    )
    return Plan(("c", "k"), terms)


def planner(random: Random) -> RandomModel:
    kind = random.choice([chosen_cutoff, license_fee, tariff, cutoff_and_investment])
    plan = kind(random)
    firms = Continuum("z", random_law(random, stands_alone=not any(plan.rewritten)), random.choice([1, 2.5]))
    oracles = {"baseline": lambda solution, standard: plan.faults(firms, solution, standard)}
    return RandomModel(plan.text(firms), ("planner", kind.__name__, firms.law.name), oracles)
