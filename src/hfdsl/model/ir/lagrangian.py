"""Builds the terms that constraints add to a decision maker's Lagrangian."""

from __future__ import annotations

from collections.abc import Mapping

from .model import Domain
from .nodes import ZERO, Expr, Index, IndexLetter, all_of, choice, conjuncts, fresh_letter, same
from .rewrite import fold, substitute, substitute_index


def added_up(term: Expr, domain: Domain, makers: Domain, placed: Mapping[IndexLetter, Index]) -> Expr:
    """Sums `term` over those rows of a constraint that belong to one decision maker.

    Args:
        term: A template in the letters of `domain`, such as a multiplier times the constraint's slack.
        domain: The constraint's rows.
        makers: The decision makers. The result is a template in their letters.
        placed: For each letter of `makers`, the index that gives it for a row of the constraint.
    """
    summed = {letter: fresh_letter(letter.set) for letter in domain.letters if letter not in makers.letters}
    belongs = [same(substitute_index(index, summed), letter) for letter, index in placed.items()]
    applies = [substitute(condition, summed) for condition in domain.conditions if condition not in makers.conditions]
    conditions = conjuncts(*belongs, *applies)
    if not summed:
        return choice(all_of(*conditions), term, ZERO)
    return fold("sum", summed.values(), conditions, substitute(term, summed))
