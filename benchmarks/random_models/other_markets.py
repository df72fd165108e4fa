"""Markets other than the one for goods: for labor, alone or besides goods, and for exports."""

from .demand import TRADE, open_market, split_into_sectors
from .economy import STRATEGIC, Economy, Market, Relation
from .ingredient import Stage, by_firm
from .model import number

SECOND_MARKET = Stage("second market", 0.16)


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


def _can_trade_twice(economy: Economy) -> bool:
    return economy.market.sells and economy.passive is None and not economy.other_choices


def _draw_conducts(economy: Economy, random, second: Market) -> None:
    """An owner acts as one in both markets."""
    jointly = "owner" in economy.parameters or economy.sectors_decide
    others = ("monopolistic", "competitive") if jointly else (*STRATEGIC, "monopolistic", "competitive")
    first = economy.market
    second.conducts = tuple(random.choice(STRATEGIC if jointly and x in STRATEGIC else others) for x in first.conducts)
    second.leading = first.leading
    economy.ingredients += [f"{conduct}_in_{second.name}" for conduct in second.conducts]
    economy.other_choices.append(second.quantity)
    economy.perceived = economy.perceived if economy.perceived == "0" else None


@SECOND_MARKET.ingredient(2, fits=_can_trade_twice)
def two_sided(economy, random):
    """The firms make their goods with labor that they buy."""
    _draw_conducts(economy, random, _buy(economy, random))
    economy.parameters["z"] = by_firm(economy, random, 1.6, 2.4)
    economy.parameters["c"] = (economy.parameters["c"] / 4).round(3)
    economy.terms.append("-w[f] * l[f]")
    technology = random.choice(["z[f] * l[f]", "z[f] * l[f]^0.8"])
    economy.constraints.append(Relation("y[f]", "=", technology, adjusts="l"))


@SECOND_MARKET.ingredient(fits=_can_trade_twice)
def exports(economy, random):
    """The firms sell abroad too, and a rising cost links the two markets."""
    index = {"PX": f"(sum(px[g]^-3 for g in firm) / {economy.masses.sum():g})^(-1 / 3)"}
    abroad = Market("abroad", "x", "px", "(px[f] / PX)^-4 * PX^-2 / 2", index)
    open_market(economy, abroad)
    _draw_conducts(economy, random, abroad)
    economy.parameters["shipping"] = by_firm(economy, random, 0.5, 0.7)
    economy.terms += ["px[f] * x[f]", "-shipping[f] * x[f]", "-0.04 * ((y[f] + x[f])^2 + 3 * x[f]^2)"]
