"""Scenarios. Each adds its statement to the text, and keeps a changed copy of the economy for the oracle."""

from copy import deepcopy

from .economy import STRATEGIC, Economy
from .ingredient import Stage
from .model import number
from .ownership import leading_firms
from .text import conduct_text

SCENARIOS = Stage("scenarios", 0.25)


def _scenario(economy: Economy, name: str, changed: Economy, statement: str) -> None:
    economy.scenarios[name] = changed
    economy.statements.append(f"scenario {name} {{ {statement} }}")


@SCENARIOS.ingredient(4, fits=lambda economy: "owner" in economy.parameters)
def merger(economy, random):
    """The first owner buys firms, which may have had no owner."""
    merged, last = deepcopy(economy), random.randint(min(3, leading_firms(economy)), leading_firms(economy))
    merged.parameters["owner"][:last] = 1
    _scenario(economy, "merger", merged, f"owner[f] = 1 if f <= {last}")


@SCENARIOS.ingredient(fits=lambda x: leading_firms(x) == x.firms and not x.has("homogeneous"))
def other_conduct(economy, random):
    swapped = deepcopy(economy)
    swapped.market.conducts = tuple(x for x in STRATEGIC if x not in economy.market.conducts)
    _scenario(economy, "swapped", swapped, f"{swapped.market.name}.conduct = {conduct_text(swapped, swapped.market)}")


@SCENARIOS.ingredient(fits=lambda economy: economy.market.sells)
def cost_shock(economy, random):
    shocked, cost = deepcopy(economy), number(random, 0.4, 0.9)
    shocked.parameters["c"][0] = cost
    _scenario(economy, "shocked", shocked, f"c[1] = {cost}")
