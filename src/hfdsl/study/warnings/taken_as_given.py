"""Notes on what a `maximize` takes as given although its own choice moves it."""

from __future__ import annotations

from collections.abc import Iterator

from hfdsl.errors import listing
from hfdsl.model.analysis.taken_as_given import Givens
from hfdsl.model.ir.model import Model


def taken_as_given(model: Model) -> Iterator[str]:
    """`model` is as written, before anything is derived."""
    for problem in model.maximizations:
        givens, label = Givens(model, problem), problem.origin.label
        if found := givens.responding():
            variables = listing(found.variables)
            yield (
                f"{label} takes {variables} as given, although its choice of `{found.instrument}` moves the equilibrium. "
                f"For a planner who knows that, add {variables} and whatever else responds after `over`, and move their "
                "equations into the braces as constraints."
            )
        for x in givens.defined():
            if found and x.variable in found.variables:
                continue
            advice = (
                "If it knows that, declare the two and that equation in a `market`. If it takes the price as given on "
                "purpose, give that market `conduct competitive`."
                if x.is_price
                else f"If it knows that, write `let {x.variable}` for the variable and its equation, or add `{x.variable}` "
                "after `over` and move the equation into the braces."
            )
            yield (
                f"{label} takes `{x.variable}` as given, although by {x.equation.origin.label} its own choice of "
                f"`{x.choice}` moves it. {advice}"
            )
