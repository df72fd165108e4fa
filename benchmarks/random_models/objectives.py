"""What a firm's objective holds besides revenue and a constant cost, and what else it chooses."""

import re

import numpy as np

from .economy import Bounds, Economy, Relation
from .ingredient import Stage, by_firm
from .model import number

COSTS = Stage("costs", 0.35)
SPILLOVERS = Stage("spillovers", 0.4)
TAXES = Stage("taxes", 0.15)
OTHER_CHOICES = Stage("other choices", 0.2)
KINKS = Stage("kinks", 0.15)


def _charge(economy: Economy, cost: str, **parameters) -> None:
    """Subtracts a cost, in which `{y}` and `{p}` stand for the first market's quantity and price."""
    economy.parameters |= parameters
    economy.terms.append("-" + cost.format(y=economy.market.quantity, p=economy.market.price))
    if "{p}" in cost and economy.has("profit_weights"):
        # A markup is before any tax, but rivals' profits may be weighed against revenue before the tax or after it.
        economy.perceived = None


@COSTS.ingredient(4)
def rising_cost(economy, random):
    shape = random.choice(["{y}[f]^2", "{y}[f]^3", "exp({y}[f] / 2)"])
    _charge(economy, f"k[f] * {shape}", k=by_firm(economy, random, 0.03, 0.2))


@COSTS.ingredient(1)
def falling_cost(economy, random):
    """Increasing returns may leave the first-order conditions at a minimum or a saddle."""
    _charge(economy, "k[f] * log(1 + 3 * {y}[f])", k=by_firm(economy, random, 0.03, 0.25))


@SPILLOVERS.ingredient(2, fits=lambda economy: not economy.has("masses"))
def scope(economy, random):
    """A firm's cost falls or rises with the output of the others in its group."""
    economy.parameters["group"] = np.arange(economy.firms) // 2 + 1.0
    cost = "scope * {y}[f] * (sum({y}[g] for g in firm if group[g] == group[f]) - {y}[f])"
    _charge(economy, cost, scope=number(random, -0.06, 0.12))


@SPILLOVERS.ingredient(2)
def congestion(economy, random):
    """Unit cost rises with the output of all firms, or of the firm's sector."""
    name, over = ("Q", "firm") if economy.sectors is None or random.random() < 0.5 else ("Q[s]", "s")
    economy.lets[name] = f"sum({economy.market.quantity}[g] for g in {over})"
    _charge(economy, f"crowding * {name} * {{y}}[f]", crowding=round(random.uniform(0.05, 0.2) / economy.firms, 3))


@SPILLOVERS.ingredient(1, fits=lambda economy: not economy.market.block and "competitive" not in economy.conducts)
def index_in_cost(economy, random):
    """Unit cost depends on one of the market's own aggregates."""
    index = random.choice(list(economy.market.aggregates))
    _charge(economy, f"materials * {index} * {{y}}[f]", materials=number(random, 0.03, 0.12))


@SPILLOVERS.ingredient(1)
def given_input_price(economy, random):
    """An input's price rises with total output, but it is a variable outside the market, which firms take as given."""
    economy.given["R"] = f"(sum({economy.market.quantity}[g] for g in firm) / {economy.firms})^0.5"
    _charge(economy, "use * R * {y}[f]", use=number(random, 0.05, 0.2))


@SPILLOVERS.ingredient(2, fits=lambda economy: not economy.has("masses", "sectors_decide"))
def profit_weights(economy, random):
    """A firm counts a share of its rivals' profits."""
    economy.parameters["kappa"] = by_firm(economy, random, 0.05, 0.5)
    rival = "(p[g] - c[g]) * y[g]" if economy.market.sells else "(z[g] - w[g]) * l[g]"
    term = f"kappa[f] * sum({rival} for g in firm if g != f)"
    economy.terms.append(term)
    # Only for a seller with no owner is it plain which part of the objective is revenue.
    economy.perceived = term if economy.market.sells and "owner" not in economy.parameters else None


@TAXES.ingredient()
def tax_on_value(economy, random):
    _charge(economy, "tax[f] * {p}[f] * {y}[f]", tax=by_firm(economy, random, -0.1, 0.25))


@TAXES.ingredient(0.5)
def progressive_tax(economy, random):
    _charge(economy, "tax[f] * ({p}[f] * {y}[f])^2", tax=by_firm(economy, random, 0.02, 0.1))


def _all_choose(economy: Economy) -> bool:
    return economy.passive is None


def _can_choose_quality(economy: Economy) -> bool:
    market = economy.market
    return _all_choose(economy) and market.sells and not market.block and "competitive" not in economy.conducts


@OTHER_CHOICES.ingredient(2, fits=_can_choose_quality)
def quality(economy, random):
    """Buyers care about the price over a power of quality, which is a variable of the market."""
    market = economy.market

    def adjusted(formula: str) -> str:
        return re.sub(r"\bp\[(\w)\]", r"(p[\1] / q[\1]^0.1)", formula)

    market.formula = f"q[f]^0.1 * ({market.formula})" if market.inverse else adjusted(market.formula)
    market.aggregates = {name: adjusted(formula) for name, formula in market.aggregates.items()}
    market.other_variables.append("q")
    economy.variables["q"] = Bounds()
    economy.other_choices.append("q")
    _charge(economy, "effort[f] * q[f]^3", effort=by_firm(economy, random, 0.02, 0.05))


@OTHER_CHOICES.ingredient(2, fits=_all_choose)
def two_inputs(economy, random):
    """A firm needs two inputs, in a technology that is an equality or an inequality."""
    economy.variables |= {"u": Bounds(), "x": Bounds()}
    economy.other_choices += ["u", "x"]
    technology = f"u[f]^0.5 * x[f]^{random.choice([0.3, 0.5])}"
    if random.random() < 0.5:
        technology = f"ces({random.choice([0, 1e-9, -0.7, 0.4])}, 3, u[f], 2, x[f])"
        economy.ingredients.append("ces_technology")
    sign = random.choice(["=", "=", "<="])
    economy.constraints.append(Relation(f"{economy.market.quantity}[f]", sign, technology, adjusts="u"))
    _charge(economy, "rent[f] * (u[f] + 1.5 * x[f])", rent=by_firm(economy, random, 0.03, 0.08))


@OTHER_CHOICES.ingredient(1.5, fits=_all_choose)
def research(economy, random):
    """Research lowers the firm's unit cost, and perhaps its rivals' too. It may stop at 0."""
    economy.variables["x"] = Bounds(closed=("lower",))
    economy.other_choices.append("x")
    knowledge = random.choice(["x[f]", "x[f] + 0.2 * sum(x[g] for g in firm)"])
    cost = f"0.2 * exp(-({knowledge})) * {{y}}[f] - fee[f] * (x[f] + x[f]^2)"
    _charge(economy, cost, fee=by_firm(economy, random, 0.03, 0.15))


def _past_threshold(economy: Economy, random, cost: str) -> None:
    _charge(economy, cost, rate=number(random, 0.05, 0.25), threshold=by_firm(economy, random, 0.4, 1.2))


@KINKS.ingredient(2)
def kink_with_max(economy, random):
    _past_threshold(economy, random, "rate * max({y}[f] - threshold[f], 0)")


@KINKS.ingredient()
def kink_with_min(economy, random):
    """Unit cost falls past the threshold, so that there may be a peak on each side."""
    _past_threshold(economy, random, "rate * min({y}[f], threshold[f])")


@KINKS.ingredient()
def kink_with_abs(economy, random):
    gap = random.choice(["{y}[f] - threshold[f]", "{p}[f] - 0.7 - threshold[f] / 2"])
    _past_threshold(economy, random, f"rate / 2 * abs({gap})")


@KINKS.ingredient(2)
def notch(economy, random):
    _past_threshold(economy, random, "(rate / 8 if {y}[f] > threshold[f] else 0)")
