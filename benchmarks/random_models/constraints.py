"""Constraints and closed bounds. An economy gets one kind of each, and none that another would make infeasible."""

from .economy import Bounds, Economy, Relation
from .ingredient import Stage, by_firm
from .model import number

CONSTRAINTS = Stage("constraints", 0.25)
BOUNDS = Stage("bounds", 0.3)


def _choosers(economy: Economy) -> str:
    return "" if economy.passive is None else f"f != {economy.passive + 1}"


def _sets_prices(economy: Economy) -> bool:
    return "competitive" not in economy.market.conducts and not economy.has("homogeneous")


@CONSTRAINTS.ingredient(2)
def own_capacity(economy, random):
    economy.parameters["capacity"] = by_firm(economy, random, 0.4, 1.4)
    use = random.choice(["{0}[f]", "{0}[f]^2"]).format(economy.market.quantity)
    economy.constraints.append(Relation(use, "<=", "capacity[f]", _choosers(economy)))


@CONSTRAINTS.ingredient(fits=_sets_prices)
def price_constraint(economy, random):
    economy.parameters["limit"] = by_firm(economy, random, 0.9, 1.3)
    sign = random.choice(["<=", ">="])
    economy.constraints.append(Relation(f"{economy.market.price}[f]", sign, "limit[f]", _choosers(economy)))


@CONSTRAINTS.ingredient()
def market_share_limit(economy, random):
    """The first firm's quantity may not exceed a share of the total, which its rivals' quantities move too."""
    quantity, share = economy.market.quantity, round(number(random, 0.6, 1) / economy.masses.sum(), 3)
    limit = f"{share} * sum({quantity}[g] for g in firm)"
    economy.constraints.append(Relation(f"{quantity}[f]", "<=", limit, "f == 1"))


@CONSTRAINTS.ingredient()
def credit_limit(economy, random):
    """The value of what a firm trades is limited."""
    economy.parameters["credit"] = by_firm(economy, random, 0.7, 1.4)
    value = f"{economy.market.price}[f] * {economy.market.quantity}[f]"
    economy.constraints.append(Relation(value, "<=", "credit[f]", _choosers(economy)))


def _first_two_are_owned(economy: Economy) -> bool:
    return economy.has("owners", "some_owners")


def _share(economy: Economy, random, sign: str, where: str) -> None:
    quantity, limit = economy.market.quantity, round(number(random, 0.5, 1) * economy.masses[:2].sum(), 3)
    total = f"sum({quantity}[g] for g in firm if g <= 2)"
    economy.constraints.append(Relation(total, sign, str(limit), where, adjusts=quantity))


@CONSTRAINTS.ingredient(4, fits=_first_two_are_owned)
def shared_capacity(economy, random):
    _share(economy, random, "<=", "f == 1")


@CONSTRAINTS.ingredient(1, fits=lambda economy: _first_two_are_owned(economy) and economy.passive is None)
def shared_capacity_stated_twice(economy, random):
    _share(economy, random, "<=", "f <= 2")


@CONSTRAINTS.ingredient(2, fits=_first_two_are_owned)
def shared_quota(economy, random):
    _share(economy, random, "=", "f == 1")


def _can_be_bounded(economy: Economy) -> bool:
    limited = any(x.adjusts not in economy.other_choices for x in economy.constraints)
    return economy.passive is None and not limited


def _can_bound_prices(economy: Economy) -> bool:
    return _can_be_bounded(economy) and _sets_prices(economy)


def _limit(economy: Economy, random, name: str, low: float, high: float) -> str:
    """Declares a limit that is the same for all firms, or one for each."""
    is_common = random.random() < 0.5
    economy.parameters[name] = number(random, low, high) if is_common else by_firm(economy, random, low, high)
    return name if is_common else f"{name}[f]"


@BOUNDS.ingredient(2, fits=_can_bound_prices)
def price_floor(economy, random):
    economy.variables[economy.market.price] = Bounds(_limit(economy, random, "least", 0.7, 1.2), closed=("lower",))


@BOUNDS.ingredient(2, fits=_can_bound_prices)
def price_cap(economy, random):
    economy.variables[economy.market.price] = Bounds("0", _limit(economy, random, "most", 0.9, 1.4), ("upper",))


@BOUNDS.ingredient(fits=_can_bound_prices)
def price_band(economy, random):
    ends = _limit(economy, random, "least", 0.8, 1), _limit(economy, random, "most", 1.05, 1.3)
    economy.variables[economy.market.price] = Bounds(*ends, ("lower", "upper"))


@BOUNDS.ingredient(2, fits=_can_be_bounded)
def quantity_cap(economy, random):
    economy.variables[economy.market.quantity] = Bounds("0", _limit(economy, random, "most", 0.5, 1.5), ("upper",))


@BOUNDS.ingredient(fits=_can_be_bounded)
def quantity_floor(economy, random):
    economy.variables[economy.market.quantity] = Bounds(_limit(economy, random, "least", 0.3, 0.9), closed=("lower",))


@BOUNDS.ingredient(
    5,
    fits=lambda x: (
        x.market.linear and _can_be_bounded(x) and not x.has("two_inputs", "two_sided", "exports", "quality")
    ),
)
def idle_firm(economy, random):
    """Quantities may be 0, and the last firm's cost is often so high that its own is."""
    economy.variables[economy.market.quantity] = Bounds(closed=("lower",))
    economy.parameters["c"][-1] = number(random, 1, 3)
