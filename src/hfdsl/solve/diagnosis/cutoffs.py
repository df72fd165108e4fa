"""Says that a search may have failed because a cutoff that a choice moves lies at an end of its draw's range."""

from __future__ import annotations

from collections.abc import Iterable

from hfdsl.errors import SolveError, Span
from hfdsl.model.ir.model import Model


def cutoff_advice(name: str) -> str:
    return (
        "A cutoff that lies beyond the range of its draw moves nobody, and the condition then says nothing.\n"
        f"If the best `{name}` is where everyone is just in, or just out, make that value a closed bound, with `>=` or `<=`.\n"
        f"Otherwise give `{name}` a `start` at which some, but not all, meet each condition."
    )


def cutoff_out_of_range(places: Iterable[tuple[Span, str]], model: Model, what: str) -> SolveError | None:
    """The error for the first of the equations, each given by its span and label, in which a choice moves a cutoff."""
    movers = {(origin.span, origin.label): name for origin, name in model.cutoff_movers.items()}
    for span, label in places:
        if name := movers.get((span, label)):
            message = f"no solution found for {what}: in {label}, a cutoff may have reached an end of its draw's range"
            return SolveError(message, span, cutoff_advice(name))
    return None
