"""A scenario's model is the one that checking its statements afresh would give, though most are taken over."""

import pytest

from hfdsl.errors import ModelError, Source
from hfdsl.model.check.checker import check_model
from hfdsl.model.check.includes import apply_replacements
from hfdsl.model.check.scenarios import check_scenarios
from hfdsl.model.ir.traversal import leaves_by_statement
from hfdsl.syntax.parser import parse

MODEL = """
set firm[f, g] count 4 mass weight
param c[f] = f
param k = 2
function square(x) = x^2
let weight = 1
let big[f] = c[f] > 1
let cost[f] = square(y[f]) * c[f]
let total = sum(cost[f] for f in firm)
var z[f] if big[f]
var w
market goods { var p[f], y[f] > 0; sells y[f] at p[f]; conduct cournot; demand: p[f] = 9 - sum(y[g] for g in firm) }
maximize profit[f] = p[f] * y[f] - cost[f] over y[f]
first: z[f] = k if big[f]
second: w = total
report sales = sum(y[f] for f in firm)
report extra = sum(z[f] for f in firm)
report profits = sum(profit[f] for f in firm)
"""


def contents(model):
    """Each template's leaves, by the place of the statement that holds it."""
    quantities = {name: (x.role, x.value, x.domain, x.bounds) for name, x in model.quantities.items()}
    return quantities, [(origin.span.start, leaf) for origin, leaf in leaves_by_statement(model)]


@pytest.mark.parametrize(
    "change, kept",
    [
        ("goods.conduct = bertrand", "total sales extra profits"),
        ("second: w = 2 * total", "total sales extra profits"),
        ("let cost[f] = 3 * y[f]", "sales extra"),
        ("maximize profit[f] = p[f] * y[f] over y[f]", "total sales extra"),
        # These change where a variable exists, or what a sum counts, in statements that never name them.
        ("let big[f] = c[f] > 2", ""),
        ("let weight = 3", ""),
    ],
)
def test_changed_statements(change, kept):
    nodes = parse(Source("model.hfm", f"{MODEL}scenario other {{ {change} }}"))
    parent, model = (scenario.model for scenario in check_scenarios(nodes).values())
    assert contents(model) == contents(check_model(apply_replacements(nodes, nodes[-1].changes, may_add=False))[0])
    names = ("total", "sales", "extra", "profits")
    assert [name for name in names if model.quantities[name] is parent.quantities[name]] == kept.split()


@pytest.mark.parametrize(
    "change, message", [("let cost = 1", "`cost` has a single value"), ("let big[f] = w > 1", "cannot depend")]
)
def test_a_change_that_breaks_another_statement(change, message):
    with pytest.raises(ModelError, match=message):
        check_scenarios(parse(Source("model.hfm", f"{MODEL}scenario other {{ {change} }}")))
