"""Who decides, and under what conduct: masses, entry, conducts, owners, and rows that choose nothing."""

import numpy as np

from .demand import split_into_sectors
from .economy import STRATEGIC, Economy, Relation
from .ingredient import Stage, by_firm
from .model import number

MASSES = Stage("masses", 0.15)
CONDUCT = Stage("conduct")
CHOICE = Stage("choice")
OWNERSHIP = Stage("ownership", 0.55)
PASSIVE = Stage("passive", 0.1)
ENTRY = Stage("entry", 0.3)


@MASSES.ingredient()
def masses(economy, random):
    economy.parameters["mass"] = np.array([random.choice([0.4, 1, 2, 3.5]) for _ in range(economy.firms)])


def _differentiated(economy: Economy) -> bool:
    return not economy.has("homogeneous")


def _behave(economy: Economy, random, *conducts: str) -> None:
    economy.market.conducts = conducts
    # With a constant cost, a price taker's choice is not determined, and a homogeneous good leaves some firms idle.
    if "competitive" in conducts or not _differentiated(economy):
        economy.parameters["slope"] = by_firm(economy, random, 0.1, 0.3)
        economy.terms.append(f"-slope[f] * {economy.market.quantity}[f]^2")


@CONDUCT.ingredient(4)
def cournot(economy, random):
    _behave(economy, random, "cournot")


@CONDUCT.ingredient(4, fits=_differentiated)
def bertrand(economy, random):
    _behave(economy, random, "bertrand")


@CONDUCT.ingredient(1.5, fits=_differentiated)
def monopolistic(economy, random):
    _behave(economy, random, "monopolistic")


@CONDUCT.ingredient(0.7)
def competitive(economy, random):
    _behave(economy, random, "competitive")


@CONDUCT.ingredient(2)
def mixed_conduct(economy, random):
    words = [*STRATEGIC, "monopolistic", "competitive"] if _differentiated(economy) else ["cournot", "competitive"]
    conducts = sorted(random.sample(words, 2), key=lambda x: x not in STRATEGIC)
    economy.market.leading = random.randrange(1, economy.firms)
    economy.ingredients += conducts
    _behave(economy, random, *conducts)


@CHOICE.ingredient(3)
def over_quantity(economy, random):
    economy.chosen = economy.market.quantity


@CHOICE.ingredient(2, fits=lambda economy: _differentiated(economy) and "competitive" not in economy.conducts)
def over_price(economy, random):
    economy.chosen = economy.market.price


def leading_firms(economy: Economy) -> int:
    """Counts the first firms, which share a strategic conduct and so may share an owner."""
    market = economy.market
    return (market.leading or economy.firms) if market.conducts[0] in STRATEGIC else 0


def _can_be_owned(economy: Economy) -> bool:
    return leading_firms(economy) > 1


@OWNERSHIP.ingredient(3, fits=_can_be_owned)
def owners(economy, random):
    """Every firm has an owner, and the first two have the same."""
    keys = np.arange(economy.firms) + 1.0
    keys[1 : leading_firms(economy)] = [1, *(random.randint(1, 3) for _ in range(leading_firms(economy) - 2))]
    economy.parameters["owner"] = keys


@OWNERSHIP.ingredient(2, fits=_can_be_owned)
def some_owners(economy, random):
    """The first firms have one owner, and the others have none."""
    owned = random.randint(2, max(2, leading_firms(economy) - 1))
    economy.parameters["owner"] = np.where(np.arange(economy.firms) < owned, 1.0, np.nan)


@OWNERSHIP.ingredient(0.7, fits=_can_be_owned)
def separate_owners(economy, random):
    economy.parameters["owner"] = np.arange(economy.firms) + 1.0


@OWNERSHIP.ingredient(0.5, fits=lambda economy: leading_firms(economy) == economy.firms and not economy.has("masses"))
def sectors_decide(economy, random):
    """The objective is indexed by sector, and sums over the sector's firms."""
    split_into_sectors(economy, random)
    economy.sectors_decide = True


@PASSIVE.ingredient(fits=lambda economy: not economy.sectors_decide)
def passive_row(economy, random):
    """The second firm's price or quantity is regulated."""
    economy.passive, market = 1, economy.market
    if _differentiated(economy) and random.random() < 0.6:
        economy.equations.append(Relation(f"{market.price}[f]", "=", str(number(random, 0.9, 1.1)), "f == 2"))
    else:
        economy.equations.append(Relation(f"{market.quantity}[f]", "=", str(number(random, 0.4, 0.9)), "f == 2"))


def _entry_lowers_sales(economy: Economy) -> bool:
    return economy.has("ces", "nested_ces", "logit", "nested_logit", "two_logits")


@ENTRY.ingredient(
    fits=lambda economy: economy.has("masses") and _entry_lowers_sales(economy) and len(economy.markets) == 1
)
def free_entry(economy, random):
    """All masses grow in proportion, until a share of sales just pays for entry."""
    economy.given["entrants"] = f"{number(random, 0.8, 1.3)} * sum(p[g] * y[g] for g in firm) / N"
