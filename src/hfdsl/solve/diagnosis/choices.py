"""Says how a `maximize` is likely to have left its part of a model with too many equations, or too few, or undetermined."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

from hfdsl.errors import listing
from hfdsl.model.ir.model import Maximization, Model
from hfdsl.model.ir.rewrite import names_in
from hfdsl.support.array_types import Array
from .parts import Piece, listed
from .structural import Part


def faults_of_choice(parts: Sequence[Part], model: Model) -> Iterator[str]:
    over = [piece for part in parts if part.excess > 0 for piece in part.equations]
    under = {piece.label.strip("`") for part in parts if part.excess < 0 for piece in part.unknowns}
    traded = {name for market in model.markets for name in market.variables}
    for problem in model.maximizations:
        chosen = {choice.ref.target for choice in problem.choices}
        has_too_many = any(piece.span == problem.origin.span for piece in over)
        held = under & _firms_variables(problem, model) - chosen - traded
        if held and not over and sum(-part.excess for part in parts) > 1:
            yield f"`{problem.name}` takes {listing(sorted(held))} as given. If it is chosen, add it after `over`."
        elif has_too_many and under & chosen:
            yield (
                f"`{problem.name}` is linear in {listing(sorted(under & chosen))}, at what it takes as given, so no condition sets "
                "the scale.\nGive it decreasing returns, or a `market` in which its price moves, or allow corners with `>= 0`."
            )
        elif has_too_many and not problem.constraints and len(chosen) > 1:
            yield f"`{problem.name}` has no constraint. An equation that ties its choices together goes in its braces."


def indifference(free: Mapping[str, Array], dependent: Sequence[Piece], model: Model) -> str:
    """Advice where first-order conditions allow the `free` moves of some variables. Such a condition cannot be replaced."""
    spans = {problem.origin.span for problem in model.maximizations}
    conditions = [piece for piece in dependent if piece.span in spans]
    for market in model.markets if conditions else ():
        quantity = market.quantity.target
        if quantity in free and free[quantity].min() < 0 < free[quantity].max() and market.price.target not in free:
            is_owned = any(conduct.owner is not None for conduct in market.conduct)
            sellers = "one owner's rows" if is_owned else "the firms"
            return (
                f"Prices are determined. Only the split of `{quantity}` among {sellers} is not, as with one good at equal, constant costs.\n"
                f"Let marginal cost rise with `{quantity}`, make the goods differ, or keep only one of the identical rows."
            )
    if conditions and len(conditions) == len(dependent):
        return (
            f"All these choices are equally good, by {listed(conditions)}.\n"
            "Add a cost or a constraint that tells them apart, or choose fewer variables."
        )
    return ""


def _firms_variables(problem: Maximization, model: Model) -> set[str]:
    """The variables in the problem that each decision maker has for itself."""
    read = (model.quantities[name] for name in names_in(problem.lagrangian))
    return {x.name for x in read if x.role == "var" and x.domain.sets == problem.domain.sets and not x.internal}
