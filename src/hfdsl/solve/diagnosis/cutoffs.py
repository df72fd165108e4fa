"""Says that a search may have failed because a cutoff that a choice moves lies at an end of its draw's range."""

from __future__ import annotations

from collections.abc import Iterable

from hfdsl.errors import SolveError, Span
from hfdsl.model.ir.model import CheckedModel


def advise_on_cutoff(choice: str) -> str:
    """Returns advice for a failure in the first-order condition of `choice`, a variable that moves a cutoff."""
    return (
        "A cutoff that lies beyond the range of its draw moves nobody, and the condition then says nothing.\n"
        f"If the best `{choice}` is where everyone is just in, or just out, "
        "make that value a closed bound, with `>=` or `<=`.\n"
        f"Otherwise give `{choice}` a `start` at which some, but not all, meet each condition."
    )


def diagnose_cutoff_out_of_range(
    suspects: Iterable[tuple[Span, str]], model: CheckedModel, what: str
) -> SolveError | None:
    """Returns the error for the first suspect equation in which a choice moves a cutoff, or None if there is none.

    Each suspect is given by its span and its label.
    """
    choices = {(origin.span, origin.label): choice for origin, choice in model.cutoff_movers.items()}
    for span, label in suspects:
        if choice := choices.get((span, label)):
            message = f"no solution found for {what}: in {label}, a cutoff may have reached an end of its draw's range"
            return SolveError(message, span, advise_on_cutoff(choice))
    return None
