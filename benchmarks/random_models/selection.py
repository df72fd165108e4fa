"""Monopolistic firms on a continuum, of which those sell whose profit covers a fixed cost."""

from collections.abc import Iterator
from dataclasses import dataclass
from random import Random

import numpy as np
from scipy import optimize

from .laws import Law, random_law
from .model import RandomModel, mismatch, number


@dataclass(frozen=True)
class Industry:
    """A firm with the draw z keeps `kept * z^-tilt` of its revenue, and makes `z * l^returns`, up to `capacity`."""

    law: Law
    sigma: float
    fixed_cost: float
    returns: float
    kept: float
    tilt: float
    capacity: float | None
    entry_cost: float | None

    def text(self, conduct: str, inverse: bool) -> str:
        demand = "p[f] = P * (y[f] / Y)^(-1 / sigma)" if inverse else "y[f] = (p[f] / P)^-sigma * Y"
        capacity = f"; y[f] <= {self.capacity}" if self.capacity else ""
        entry = f"sum(profit[f] - F for f in firm) = J * {self.entry_cost}" if self.entry_cost else "J = 1"
        kept = f"{self.kept} * z[f]^-{self.tilt}" if self.tilt else self.kept
        return f"""set firm[f] continuum mass J
param sigma = {self.sigma}; param F = {self.fixed_cost}
param z[f] ~ {self.law.text}
var J, Y > 0
var l[f] > 0 if exists(y[f])
market goods {{
    var p[f], y[f], P > 0
    sells y[f] at p[f] if profit[f] >= F
    conduct {conduct}
    {demand}
    P^(1 - sigma) = sum(p[f]^(1 - sigma) for f in firm)
}}
maximize profit[f] = {kept} * p[f] * y[f] - l[f] over y[f], l[f] {{
    y[f] = z[f] * l[f]^{self.returns}{capacity}
}}
{entry}
sum(l[f] + F for f in firm) + J * {self.entry_cost or 0} = 1
report survival = sum(exists(y[f]) for f in firm) / J
"""

    def faults(self, solution, standard) -> Iterator[str]:
        """Works out each firm's best choice by hand at the reported aggregates, and adds the firms up again."""
        mass, index, output = (solution[name] for name in ("J", "P", "Y"))
        power, capacity = 1 - 1 / self.sigma, self.capacity or np.inf

        def wanted(z):
            marginal = self.kept * z**-self.tilt * index * output ** (1 / self.sigma) * power
            return (marginal * self.returns * z ** (1 / self.returns)) ** (1 / (1 / self.returns - power))

        def firm(z):
            quantity = np.minimum(wanted(z), capacity)
            price, labor = index * (quantity / output) ** (-1 / self.sigma), (quantity / z) ** (1 / self.returns)
            profit = self.kept * z**-self.tilt * price * quantity - labor - self.fixed_cost
            return np.array([profit, price ** (1 - self.sigma), labor + self.fixed_cost, np.ones_like(z)])

        cutoff = _crossing(lambda z: firm(z)[0])
        kink = max(cutoff, _crossing(lambda z: wanted(z) - capacity))
        profit, prices, labor, survival = self.law.integral(firm, cutoff, kink) + self.law.integral(firm, kink)
        yield from mismatch("the price index", index ** (1 - self.sigma), mass * prices)
        yield from mismatch("the supply of labor", 1, mass * (labor + (self.entry_cost or 0)))
        yield from mismatch("the share of firms that sell", solution["survival"], survival)
        if self.entry_cost:
            yield from mismatch("the cost of entry", self.entry_cost, profit)


def _crossing(rising) -> float:
    """Gives the draw at which a rising function passes 0, or the end of the range at which it comes nearest."""
    low, high = 1e-3, 1e4
    if rising(low) >= 0 or rising(high) <= 0:
        return low if rising(low) >= 0 else high
    return optimize.brentq(rising, low, high, xtol=1e-14)


def selection(random: Random) -> RandomModel:
    drawn = [x for x in ("decreasing_returns", "size_tax", "firm_capacity", "free_entry") if random.random() < 0.35]
    if "firm_capacity" in drawn and "size_tax" in drawn:
        # With a capacity, a tax that rises with the draw would make the best firms leave too.
        drawn.remove("size_tax")
    industry = Industry(
        law=random_law(random, stands_alone=False),
        sigma=number(random, 2.5, 4),
        fixed_cost=number(random, 0.2, 0.5),
        returns=number(random, 0.7, 0.95) if "decreasing_returns" in drawn else 1,
        kept=number(random, 0.8, 1),
        tilt=number(random, 0.05, 0.2) if "size_tax" in drawn else 0,
        capacity=number(random, 1.5, 4) if "firm_capacity" in drawn else None,
        entry_cost=number(random, 0.03, 0.15) if "free_entry" in drawn else None,
    )
    conduct = random.choice(["monopolistic", "monopolistic", "cournot", "bertrand"])
    text = industry.text(conduct, inverse=random.random() < 0.3)
    return RandomModel(text, ("selection", industry.law.name, conduct, *drawn), {"baseline": industry.faults})
