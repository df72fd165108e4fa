"""Firms that buy labor: with no market for their goods, or besides one."""

from .demand import TRADE, open_market, split_into_sectors
from .economy import STRATEGIC, Economy, Market, Relation
from .ingredient import Stage, by_firm
from .model import number

SECOND_MARKET = Stage("second market", 0.12)


def _buy(economy: Economy, random) -> Market:
    appeal = by_firm(economy, random, 0.6, 1.4)
    economy.parameters |= {"e": appeal, "E": round(appeal @ economy.masses, 2)}
    economy.parameters |= {"nu": number(random, 3, 6), "phi": number(random, 1, 2.5)}
    wage_index = "(sum(e[g] * w[g]^(1 + nu) for g in {0}) / sum(e[g] for g in {0}))^(1 / (1 + nu))"
    systems = {
        "ces_supply": {"formula": "e[f] * (w[f] / W)^nu * W^phi", "aggregates": {"W": wage_index.format("firm")}},
        "logit_supply": {
            "formula": "3 * e[f] * exp(nu * (w[f] - 1)) / J",
            "aggregates": {"J": "2 + sum(e[g] * exp(nu * (w[g] - 1)) for g in firm) / E"},
        },
        "linear_supply": {
            "formula": "0.5 + l[f] / e[f] / nu + 0.1 * phi * L",
            "aggregates": {"L": "sum(l[g] for g in firm) / E"},
            "inverse": True,
        },
        "nested_labor_block": {
            "formula": "e[f] * (w[f] / Ws[s])^nu * Ws[s]^phi",
            "aggregates": {"Ws[s]": wage_index.format("s")},
            "block": "nested_labor",
            "inputs": "l0[f] = e[f]; eta = nu; theta = phi",
        },
    }
    name = random.choice(list(systems))
    market = Market("labor", "l", "w", sells=False, **systems[name])
    if market.block:
        split_into_sectors(economy, random)
    economy.ingredients.append(name)
    open_market(economy, market)
    return market


@TRADE.ingredient(3)
def oligopsony(economy, random):
    _buy(economy, random)
    economy.parameters["z"] = by_firm(economy, random, 1.2, 1.6)
    economy.terms += [random.choice(["z[f] * l[f]", "1.2 * z[f] * l[f]^0.8"]), "-w[f] * l[f]"]


def _can_hire(economy: Economy) -> bool:
    return economy.market.sells and economy.passive is None and not economy.other_choices


@SECOND_MARKET.ingredient(fits=_can_hire)
def two_sided(economy, random):
    """The firms make their goods with labor that they buy. An owner acts as one in both markets."""
    goods, labor = economy.market, _buy(economy, random)
    jointly = "owner" in economy.parameters or economy.sectors_decide
    others = ("monopolistic", "competitive") if jointly else (*STRATEGIC, "monopolistic", "competitive")
    labor.conducts = tuple(random.choice(STRATEGIC if jointly and x in STRATEGIC else others) for x in goods.conducts)
    labor.leading = goods.leading
    economy.ingredients += [f"{conduct}_buyers" for conduct in set(labor.conducts)]
    economy.parameters["z"] = by_firm(economy, random, 1.6, 2.4)
    economy.parameters["c"] = (economy.parameters["c"] / 4).round(3)
    economy.terms.append("-w[f] * l[f]")
    economy.other_choices.append("l")
    technology = random.choice(["z[f] * l[f]", "z[f] * l[f]^0.8"])
    economy.constraints.append(Relation("y[f]", "=", technology, adjusts="l"))
    economy.perceived = economy.perceived if economy.perceived == "0" else None
