"""Builds the terms that constraints add to a decision maker's Lagrangian."""

from __future__ import annotations

from collections.abc import Mapping

from .nodes import ZERO, Expr, Index, IndexLetter, all_of, conjuncts, fresh_letter, if_else, same_element
from .rewrite import build_reduction, substitute_in_index, substitute_indices
from .statements import Domain


def sum_for_decision_maker(
    term: Expr, domain: Domain, decision_makers: Domain, maker_indices: Mapping[IndexLetter, Index]
) -> Expr:
    """Sums `term` over those rows of a constraint that belong to one decision maker.

    Args:
        term: A template in the letters of `domain`, such as a multiplier times the constraint's slack.
        domain: The constraint's rows.
        decision_makers: The decision decision_makers. The result is a template in their letters.
        maker_indices: For each letter of `decision_makers`, the index that gives it for a row of the constraint.
    """
    summed = {letter: fresh_letter(letter.set) for letter in domain.letters if letter not in decision_makers.letters}
    belongs = [same_element(substitute_in_index(index, summed), letter) for letter, index in maker_indices.items()]
    applies = [substitute_indices(test, summed) for test in domain.conditions if test not in decision_makers.conditions]
    conditions = conjuncts(*belongs, *applies)
    if not summed:
        return if_else(all_of(*conditions), term, ZERO)
    return build_reduction("sum", summed.values(), conditions, substitute_indices(term, summed))
