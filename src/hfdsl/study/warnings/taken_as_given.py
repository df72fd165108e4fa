"""Warns of what a `maximize` takes as given although its own choice moves it."""

from __future__ import annotations

from collections.abc import Iterator

from hfdsl.errors import quote_names
from hfdsl.model.analysis.taken_as_given import TakenAsGivenCheck
from hfdsl.model.ir.model import CheckedModel


def taken_as_given_notes(written: CheckedModel) -> Iterator[str]:
    """Yields a note for each problem that ignores how its choice moves a variable, in a model not yet derived."""
    for problem in written.maximizations:
        givens, label = TakenAsGivenCheck(written, problem), problem.origin.label
        if response := givens.find_ignored_response():
            variables = quote_names(response.variables)
            yield (
                f"{label} takes {variables} as given, although its choice of `{response.instrument}` moves the "
                f"equilibrium. For a planner who knows that, add {variables} and whatever else responds after `over`, "
                "and move their equations into the braces as constraints."
            )
        for definition in givens.find_dependent_variables():
            name = definition.variable
            if response and name in response.variables:
                continue
            advice = (
                "If it knows that, declare the two and that equation in a `market`. If it takes the price as given on "
                "purpose, give that market `conduct competitive`."
                if definition.is_price
                else f"If it knows that, write `let {name}` for the variable and its equation, or add `{name}` "
                "after `over` and move the equation into the braces."
            )
            yield (
                f"{label} takes `{name}` as given, although by {definition.equation.origin.label} its own choice of "
                f"`{definition.choice}` moves it. {advice}"
            )
