"""Ways to write an economy that leave its meaning as it is."""

from .economy import Economy
from .ingredient import Stage
from .model import number

AGGREGATES = Stage("aggregates")
OBJECTIVE = Stage("objective", 0.25)
START = Stage("start", 0.1)


def _write(economy: Economy, style: str) -> None:
    for market in economy.markets:
        if not market.block:
            market.style = style


@AGGREGATES.ingredient(2)
def aggregates_as_lets(economy, random):
    _write(economy, "let")


@AGGREGATES.ingredient(2, fits=lambda economy: "others[f]" not in economy.aggregates)
def aggregates_as_variables(economy, random):
    _write(economy, "var")


@AGGREGATES.ingredient(1)
def aggregates_inline(economy, random):
    _write(economy, "inline")


@OBJECTIVE.ingredient()
def terms_as_lets(economy, random):
    economy.lets |= {f"term{at}[f]": term for at, term in enumerate(economy.terms, 1)}
    economy.terms = [f"term{at}[f]" for at in range(1, len(economy.terms) + 1)]


def _has_constant_cost(economy: Economy) -> bool:
    is_free = not economy.constraints and not any(bounds.closed for bounds in economy.variables.values())
    all_decide = economy.passive is None and not economy.sectors_decide
    return economy.market.sells and len(economy.terms) == 2 and is_free and all_decide


@OBJECTIVE.ingredient(fits=_has_constant_cost)
def pricing_rule(economy, random):
    """The text sets each price to the markup times cost, and has no `maximize`."""
    economy.rule = "p[f] = goods.markup[f] * c[f]"


@START.ingredient(fits=lambda economy: not any(bounds.closed for bounds in economy.variables.values()))
def start(economy, random):
    """The solver is offered prices or quantities that may be far off, or near a point that is no maximum."""
    name = random.choice([economy.market.price, economy.market.quantity])
    which = random.choice(["", " if f == 1"])
    economy.statements.append(f"start {name}[f] = {number(random, 0.2, 3)}{which}")
