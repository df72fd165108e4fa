"""Gives advice where a `maximize` is likely to have left a model with too many equations, too few, or undetermined."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

from hfdsl.errors import quote_names
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.rewrite import names_in
from hfdsl.model.ir.statements import Maximization
from hfdsl.support.array_types import FloatArray
from .labels import LabelledRows, describe_rows
from .structural import UnbalancedPart


def advise_on_maximizations(parts: Sequence[UnbalancedPart], model: CheckedModel) -> Iterator[str]:
    """Yields advice for each `maximize` that may explain the over- and under-determined parts of a system.

    It knows three mistakes: a choice that is missing after `over`, an objective that is linear in a choice, and a
    constraint that was written outside the braces.
    """
    overdetermined = [equation for part in parts if part.excess > 0 for equation in part.equations]
    underdetermined = {unknown.label.strip("`") for part in parts if part.excess < 0 for unknown in part.unknowns}
    market_variables = {name for market in model.markets for name in market.variables}
    for maximization in model.maximizations:
        name, chosen = maximization.name, {choice.ref.target for choice in maximization.choices}
        is_overdetermined = any(equation.span == maximization.origin.span for equation in overdetermined)
        not_chosen = underdetermined & (_decision_makers_variables(maximization, model) - chosen - market_variables)
        if not_chosen and not overdetermined and sum(-part.excess for part in parts) > 1:
            yield f"`{name}` takes {quote_names(sorted(not_chosen))} as given. If it is chosen, add it after `over`."
        elif is_overdetermined and underdetermined & chosen:
            yield (
                f"`{name}` is linear in {quote_names(sorted(underdetermined & chosen))}, at what it takes as given, "
                "so no condition sets the scale.\n"
                "Give it decreasing returns, or a `market` in which its price moves, or allow corners with `>= 0`."
            )
        elif is_overdetermined and not maximization.constraints and len(chosen) > 1:
            yield f"`{name}` has no constraint. An equation that ties its choices together goes in its braces."


def advise_on_indifference(
    moves: Mapping[str, FloatArray], dependent: Sequence[LabelledRows], model: CheckedModel
) -> str:
    """Returns advice where a system is singular because decision makers are indifferent, and otherwise "".

    The usual advice to replace an equation does not apply there, since first-order conditions are derived.

    Args:
        moves: A direction that changes no equation, as the move of each cell of the variables that take part.
        dependent: The equations that are linearly dependent.
        model: The model that they belong to.
    """
    spans = {maximization.origin.span for maximization in model.maximizations}
    first_order_conditions = [equation for equation in dependent if equation.span in spans]
    if not first_order_conditions:
        return ""
    for market in model.markets:
        quantity = market.quantity.target
        is_reallocated = quantity in moves and moves[quantity].min() < 0 < moves[quantity].max()
        if is_reallocated and market.price.target not in moves:
            has_owners = any(conduct.owner is not None for conduct in market.conduct)
            sellers = "one owner's rows" if has_owners else "the firms"
            return (
                f"Prices are determined. Only the split of `{quantity}` among {sellers} is not, "
                "as with one good at equal, constant costs.\n"
                f"Let marginal cost rise with `{quantity}`, make the goods differ, "
                "or keep only one of the identical rows."
            )
    if len(first_order_conditions) < len(dependent):
        return ""
    return (
        f"All these choices are equally good, by {describe_rows(first_order_conditions)}.\n"
        "Add a cost or a constraint that tells them apart, or choose fewer variables."
    )


def _decision_makers_variables(maximization: Maximization, model: CheckedModel) -> set[str]:
    """Returns the declared variables in the objective and constraints that have one cell for each decision maker."""
    read = (model.quantities[name] for name in names_in(maximization.lagrangian))
    return {x.name for x in read if x.role == "var" and x.domain.sets == maximization.domain.sets and not x.is_internal}
