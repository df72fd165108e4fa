"""Demand systems. In each, a firm sells about 1 at a price of about 1, so that other ingredients know the scale."""

import numpy as np

from .economy import Bounds, Economy, Market
from .formulas import Continuum
from .ingredient import Stage, by_firm
from .laws import random_law
from .model import number

TRADE = Stage("trade")
CUTOFFS = Stage("cutoffs", 0.15)


def open_market(economy: Economy, market: Market) -> None:
    economy.markets.append(market)
    economy.variables |= {market.price: Bounds(), market.quantity: Bounds()}
    economy.ingredients.append("block" if market.block else "inverse" if market.inverse else "direct")


def split_into_sectors(economy: Economy, random) -> None:
    if economy.sectors is None:
        economy.sectors = 1 + (np.arange(economy.firms) >= random.randrange(1, economy.firms))


def _sell(economy: Economy, random, formula: str, aggregates: dict[str, str], parameters: dict, **options) -> None:
    taste = by_firm(economy, random, 0.6, 1.4)
    economy.parameters |= {"a": taste, "N": round(taste @ economy.masses, 2), "c": by_firm(economy, random, 0.5, 0.8)}
    economy.parameters |= {name: number(random, *ends) for name, ends in parameters.items()}
    if any(name.endswith("[s]") for name in aggregates):
        split_into_sectors(economy, random)
    economy.terms += ["p[f] * y[f]", "-c[f] * y[f]"]
    open_market(economy, Market("goods", "y", "p", formula, aggregates, **options))


_CES = {"sigma": (3, 6), "theta": (1.5, 2.5)}
_LOGIT = {"alpha": (3, 6)}


@TRADE.ingredient(3)
def ces(economy, random):
    if random.random() < 0.5:
        index = {"P": "(sum(a[g] * p[g]^(1 - sigma) for g in firm) / N)^(1 / (1 - sigma))"}
        _sell(economy, random, "a[f] * (p[f] / P)^-sigma * P^-theta", index, _CES)
    else:
        index = {"Y": "(sum(a[g] * (y[g] / a[g])^(1 - 1 / sigma) for g in firm) / N)^(sigma / (sigma - 1))"}
        _sell(economy, random, "(y[f] / a[f] / Y)^(-1 / sigma) * Y^(-1 / theta)", index, _CES, inverse=True)


@TRADE.ingredient(1)
def ces_function(economy, random):
    name, over = random.choice([("P", "firm"), ("Ps[s]", "s")])
    index = {name: f"ces(1 - sigma, a[g], p[g] for g in {over})"}
    _sell(economy, random, f"a[f] * (p[f] / {name})^-sigma * {name}^-theta", index, _CES)


@TRADE.ingredient(2)
def nested_ces(economy, random):
    parameters = {"sigma": (4, 6), "eta": (2.5, 3.5), "theta": (1.5, 2.2)}
    if random.random() < 0.5:
        indices = {
            "Ps[s]": "(2 * sum(a[g] * p[g]^(1 - sigma) for g in s) / N)^(1 / (1 - sigma))",
            "P": "(sum(Ps[r]^(1 - eta) for r in sector) / 2)^(1 / (1 - eta))",
        }
        _sell(economy, random, "a[f] * (p[f] / Ps[s])^-sigma * (Ps[s] / P)^-eta * P^-theta", indices, parameters)
    else:
        indices = {
            "Ys[s]": "(2 * sum(a[g] * (y[g] / a[g])^(1 - 1 / sigma) for g in s) / N)^(sigma / (sigma - 1))",
            "Y": "(sum(Ys[r]^(1 - 1 / eta) for r in sector) / 2)^(eta / (eta - 1))",
        }
        formula = "(y[f] / a[f] / Ys[s])^(-1 / sigma) * (Ys[s] / Y)^(-1 / eta) * Y^(-1 / theta)"
        _sell(economy, random, formula, indices, parameters, inverse=True)


@TRADE.ingredient(3)
def logit(economy, random):
    if random.random() < 0.6:
        choices = {"H": "1 + sum(a[g] * exp(alpha * (1 - p[g])) for g in firm) / N"}
        _sell(economy, random, "2 * a[f] * exp(alpha * (1 - p[f])) / H", choices, _LOGIT)
    else:
        outside = {"H": "2.5 - sum(y[g] for g in firm) / N"}
        _sell(economy, random, "1 - log(y[f] / a[f] / H) / alpha", outside, _LOGIT, inverse=True)


@TRADE.ingredient(2)
def nested_logit(economy, random):
    parameters = {"alpha": (2.5, 4), "rho": (0.2, 0.6)}
    if random.random() < 0.6:
        nests = {
            "D[s]": "sum(a[g] * exp(alpha * (1 - p[g]) / (1 - rho)) for g in s)",
            "H": "1 + sum(D[r]^(1 - rho) for r in sector) / N",
        }
        _sell(economy, random, "2 * a[f] * exp(alpha * (1 - p[f]) / (1 - rho)) * D[s]^-rho / H", nests, parameters)
    else:
        nests = {"D[s]": "sum(y[g] for g in s)", "H": "2.5 - sum(y[g] for g in firm) / N"}
        formula = "1 - ((1 - rho) * log(y[f] / a[f]) + rho * log(D[s]) - log(H)) / alpha"
        _sell(economy, random, formula, nests, parameters, inverse=True)


@TRADE.ingredient(4)
def linear(economy, random):
    # A sum that leaves the firm out has no single meaning for a row with twins.
    rivals = "" if economy.has("masses") or random.random() < 0.7 else " if g != f"
    name = "others[f]" if rivals else "M"
    if random.random() < 0.5:
        mean = {name: f"sum(p[g] for g in firm{rivals}) / N"}
        formula = f"a[f] + b * (1 - p[f]) + d * ({name} - 1)"
        _sell(economy, random, formula, mean, {"b": (2, 3), "d": (0.3, 1.1)}, linear=True)
    else:
        mean = {name: f"sum(y[g] for g in firm{rivals}) / N"}
        formula = f"1 + b * (a[f] - y[f]) + d * (1 - {name})"
        _sell(economy, random, formula, mean, {"b": (0.25, 0.5), "d": (0.1, 0.4)}, inverse=True, linear=True)


@TRADE.ingredient(0.7)
def homogeneous(economy, random):
    mean = {"M": "sum(y[g] for g in firm) / N"}
    _sell(economy, random, "1.2 + b * (1 - M)", mean, {"b": (0.8, 1.5)}, inverse=True, linear=True)


@TRADE.ingredient(1)
def two_logits(economy, random):
    """A few buyers care little about the price, so that profit often has a second peak at a high one."""
    choices = {
        "G": "1 + sum(a[g] * exp(beta * (1 - p[g])) for g in firm) / N",
        "H": "1 + sum(a[g] * exp(alpha * (1 - p[g])) for g in firm) / N",
    }
    formula = "2 * a[f] * (exp(alpha * (1 - p[f])) / H + few * exp(beta * (1 - p[f])) / G)"
    _sell(economy, random, formula, choices, {"alpha": (5, 8), "beta": (0.4, 0.8), "few": (0.05, 0.3)})


@TRADE.ingredient(1)
def ces_block(economy, random):
    index = {"P": "(sum(a[g] * p[g]^(1 - sigma) for g in firm) / sum(a[g] for g in firm))^(1 / (1 - sigma))"}
    inputs = "y0[f] = a[f]; sigma = sigma; theta = theta"
    _sell(economy, random, "a[f] * (p[f] / P)^-sigma * P^-theta", index, _CES, block="ces", inputs=inputs)


_SECTOR_INDEX = "(sum(a[g] * p[g]^(1 - {0}) for g in s) / sum(a[g] for g in s))^(1 / (1 - {0}))"


@TRADE.ingredient(0.7)
def nested_ces_block(economy, random):
    index, inputs = {"Ps[s]": _SECTOR_INDEX.format("sigma")}, "y0[f] = a[f]; sigma = sigma; theta = theta"
    formula = "a[f] * (p[f] / Ps[s])^-sigma * Ps[s]^-theta"
    _sell(economy, random, formula, index, _CES, block="nested_ces", inputs=inputs)


@TRADE.ingredient(0.4)
def kimball_block(economy, random):
    indices = {
        "D[s]": _SECTOR_INDEX.format("(sigma - epsilon)"),
        "Ps[s]": "(sigma * D[s] - epsilon * sum(a[g] * p[g] for g in s) / sum(a[g] for g in s)) / (sigma - epsilon)",
    }
    formula = "a[f] * Ps[s]^-theta * (sigma * (p[f] / D[s])^(epsilon - sigma) - epsilon) / (sigma - epsilon)"
    inputs = "y0[f] = a[f]; sigma = sigma; theta = theta; epsilon = epsilon"
    _sell(economy, random, formula, indices, _CES | {"epsilon": (0.2, 0.8)}, block="kimball", inputs=inputs)


@TRADE.ingredient(0.7)
def logit_block(economy, random):
    choices = {"H[s]": "1 + sum(a[g] * exp(alpha * (1 - p[g])) for g in s) / sum(a[g] for g in s)"}
    formula, inputs = "2 * a[f] * exp(alpha * (1 - p[f])) / H[s]", "y0[f] = a[f]; alpha = alpha"
    _sell(economy, random, formula, choices, _LOGIT, block="logit", inputs=inputs)


@TRADE.ingredient(0.5)
def nested_logit_block(economy, random):
    nests = {
        "D[s]": "sum(a[g] * exp(alpha * (1 - p[g]) / (1 - rho)) for g in s) / sum(a[g] for g in s)",
        "H": "1 + sum(a[g] * D[g]^(1 - rho) for g in firm) / sum(a[g] for g in firm)",
    }
    formula = "2 * a[f] * exp(alpha * (1 - p[f]) / (1 - rho)) * D[s]^-rho / H"
    inputs, parameters = "y0[f] = a[f]; alpha = alpha; rho = rho", {"alpha": (2.5, 4), "rho": (0.2, 0.6)}
    _sell(economy, random, formula, nests, parameters, block="nested_logit", inputs=inputs)


def _has_direct_demand(economy: Economy) -> bool:
    return economy.market.sells and not economy.market.inverse and not economy.market.block


@CUTOFFS.ingredient(fits=_has_direct_demand)
def fringe_cutoff(economy, random):
    """Small sellers take part of a firm's demand once its price covers their cost."""
    economy.continua["fringe"] = Continuum("v", random_law(random), number(random, 0.1, 0.4))
    supply = random.choice(["1", "1 / v[h]", "1.3 * p[f] - v[h] + 0.5"])
    economy.market.formula += f" - sum({supply} for h in fringe if v[h] <= 1.3 * p[f])"


@CUTOFFS.ingredient(fits=_has_direct_demand)
def buyers_cutoff(economy, random):
    """Further buyers drop out as the price rises above their valuation."""
    economy.continua["buyers"] = Continuum("v", random_law(random), number(random, 0.3, 1))
    demand = random.choice(["1", "v[h] / p[f]^2", "v[h] - p[f]"])
    economy.market.formula += f" + sum({demand} for h in buyers if v[h] >= 1.3 * p[f])"
