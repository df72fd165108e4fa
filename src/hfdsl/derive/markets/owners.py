"""Says which conduct and which owner a row has, and differentiates the joint objective of an owner's firms.

Under `conduct cournot by owner[f]`, the firms with equal `owner[f]` maximize the sum of their objectives.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sympy

from hfdsl.derive.symbolic.linear_systems import divide_termwise
from hfdsl.derive.symbolic.sums import fresh_letters_for
from hfdsl.errors import ModelError
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import ONE, TRUE, Expr, Index, Op, Ref, all_of, any_of, conjuncts, if_else
from hfdsl.model.ir.rewrite import letters_in, replace_leaves, substitute_indices
from hfdsl.model.ir.statements import Market
from .block import Firm, reindex
from .partials import Occurrence, differentiate_by_occurrence, firm_mass, match_occurrence


@dataclass(frozen=True)
class FirmObjective:
    """The `value` that is maximized by the firms that meet the `conditions`. It is an objective or a Lagrangian."""

    value: Expr
    conditions: tuple[Expr, ...]

    def with_indices(self, mapping: Mapping[Index, Index]) -> FirmObjective:
        """Returns a copy with its indices substituted."""
        conditions = tuple(substitute_indices(condition, mapping) for condition in self.conditions)
        return FirmObjective(substitute_indices(self.value, mapping), conditions)


@dataclass(frozen=True)
class Ownership:
    """A branch of a market's conduct that has a `by`.

    Attributes:
        applies: The condition that a row falls under this branch.
        key: The expression that names a row's owner. A row in which it does not exist acts alone.
        word: The branch's conduct, such as "cournot".
    """

    applies: Expr
    key: Expr
    word: str

    @property
    def is_owned(self) -> Expr:
        """The condition that a row falls under this branch and has an owner."""
        return all_of(self.applies, Op("exists", self.key))

    def with_indices(self, mapping: Mapping[Index, Index]) -> Ownership:
        """Returns a copy with its indices substituted."""
        return Ownership(substitute_indices(self.applies, mapping), substitute_indices(self.key, mapping), self.word)


def branch_conditions(market: Market) -> list[Expr]:
    """Returns, for each branch of the market's conduct, the condition that it is the first one to fit a row."""
    tests = [conduct.condition for conduct in market.conduct]
    return [all_of(*(Op("not", earlier) for earlier in tests[:i]), test) for i, test in enumerate(tests)]


def conduct_condition(market: Market, *words: str) -> Expr:
    """Returns the condition that a row's conduct is one of the `words`."""
    branches = zip(market.conduct, branch_conditions(market), strict=True)
    conditions = [applies for conduct, applies in branches if conduct.word in words]
    return TRUE if len(conditions) == len(market.conduct) else any_of(*conditions)


def find_ownerships(market: Market) -> list[Ownership]:
    """Returns the branches of the market's conduct that name an owner."""
    branches = zip(market.conduct, branch_conditions(market), strict=True)
    return [Ownership(applies, x.owner, x.word) for x, applies in branches if x.owner is not None]


def intersect_ownerships(first: Sequence[Ownership], second: Sequence[Ownership]) -> list[Ownership]:
    """Returns the ownerships that are in both `first` and `second`, which come from two markets.

    Two ownerships match if they have the same key. The result applies to the rows where both apply.
    """
    return [Ownership(all_of(a.applies, b.applies), a.key, a.word) for a in first for b in second if a.key == b.key]


def with_owner_tests_answered(exprs: list[Expr], market: Market, has_owner: Expr) -> list[Expr]:
    """Returns `exprs` with each test of whether the row has an owner replaced by `has_owner`, `TRUE` or `FALSE`."""
    answers = {Op("exists", branch.owner): has_owner for branch in market.conduct if branch.owner is not None}
    return [replace_leaves(x, answers) for x in exprs]


def same_owner_conditions(key: Expr, to_other_row: Mapping[Index, Index]) -> tuple[Expr, ...]:
    """Returns the conditions that another row has the same owner as the current row.

    `key` is the expression for the current row's owner. `to_other_row` maps that row's indices to the other row's.
    """
    other_key = substitute_indices(key, to_other_row)
    # An equality in one letter is looked up, which skips the rows with no owner. Any other is evaluated for each row.
    guards = [Op("exists", other_key)] if len(letters_in(other_key)) > 1 else []
    return *guards, Op("==", other_key, key)


@dataclass(frozen=True)
class JointObjective:
    """What firms maximize, when those with the same owner add up their objectives.

    `objectives` has every objective that some firm may have, and `ownerships` says who owns a firm. Both are written
    for one representative firm, whose indices are `firm`.
    """

    model: CheckedModel
    firm: Firm
    objectives: Sequence[FirmObjective]
    ownerships: Sequence[Ownership]

    def partial_derivative(self, objective: Expr, cell: Ref, scale: Expr = ONE) -> Expr:
        """Returns the derivative of what the firm maximizes with respect to `cell`, divided by `scale`.

        `cell` is one entry of a variable that belongs to the firm, such as `y[f]`. A firm with no owner maximizes
        `objective`. A firm with an owner also counts the direct effect of `cell` on the objectives of the owner's other
        firms. Prices do not respond here.
        """
        within_firm: list[Expr] = []
        across_firms: list[Expr] = []
        for occurrence, derivative in differentiate_by_occurrence(objective, [cell.target], self.model).items():
            term = divide_termwise(match_occurrence(occurrence, derivative, cell, self.model, self.firm), scale)
            (within_firm if self._reads_only(self.firm, occurrence, cell) else across_firms).append(term)
        spillover: Expr = sympy.Add(*across_firms)
        # If any objective reads another firm's cell, an owned firm uses the effect on its owner's total instead.
        values = [x.value for x in self.objectives] if self.ownerships else []
        occurrences = [x for value in values for x in differentiate_by_occurrence(value, [cell.target], self.model)]
        if not all(self._reads_only(self.firm, occurrence, cell) for occurrence in occurrences):
            for ownership in self.ownerships:
                spillover = if_else(ownership.is_owned, self._spillover_to_owner(ownership, cell, scale), spillover)
        return sympy.Add(*within_firm, spillover)

    def _reads_only(self, firm: Firm, occurrence: Occurrence, cell: Ref) -> bool:
        """Returns whether `occurrence` reads a value of `firm` alone, and none of another firm or of a twin.

        `occurrence` is a reference to the same variable as `cell`. `cell` shows which of its indices identify a firm.
        """
        firm_read = reindex(self.firm, cell.indices, occurrence.ref.indices)
        # A sum over firms counts the twins too, which change with the deviator under an owner.
        return occurrence.are_same_firm(firm_read, firm) and not any(x in occurrence.bound for x in firm_read)

    def _spillover_to_owner(self, ownership: Ownership, cell: Ref, scale: Expr) -> Expr:
        """Returns the effect of `cell` on the objectives of all the owner's firms, where these read other firms.

        A firm's references to its own values are left out, since the caller counts them. `cell` changes for all the
        identical firms that the row stands for. The result is per one of those firms, and is divided by `scale`.

        Raises a `ModelError` if the owner can differ between the rows of one firm.
        """
        to_co_owned = fresh_letters_for(self.firm)
        co_owned = tuple(to_co_owned.values())
        if not letters_in(substitute_indices(ownership.key, to_co_owned)) <= set(co_owned):
            message = "an owner must hold whole firms here, since one firm's choice enters another's problem"
            raise ModelError(message, hint="After `by`, use only the indices of the `maximize`.")
        has_same_owner = conjuncts(*same_owner_conditions(ownership.key, to_co_owned))
        weight = firm_mass(co_owned, self.model) / firm_mass(self.firm, self.model)
        terms = []
        for objective in (x.with_indices(to_co_owned) for x in self.objectives):
            derivatives = differentiate_by_occurrence(objective.value, [cell.target], self.model)
            for occurrence, derivative in derivatives.items():
                if not self._reads_only(co_owned, occurrence, cell):
                    summed = occurrence.inside_sum(co_owned, (*objective.conditions, *has_same_owner))
                    term = match_occurrence(summed, weight * derivative, cell, self.model)
                    terms.append(divide_termwise(term, scale))
        return sympy.Add(*terms)
