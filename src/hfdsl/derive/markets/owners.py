"""What an owner adds to the problem of one of its rows: the objectives and constraints of all its other rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import sympy

from hfdsl.derive.symbolic.linear_systems import quotient
from hfdsl.errors import ModelError
from hfdsl.model.ir.model import Market, Model, ancestry
from hfdsl.model.ir.nodes import (
    ONE,
    TRUE,
    Expr,
    Index,
    IndexLetter,
    Op,
    Ref,
    all_of,
    any_of,
    choice,
    conjuncts,
    fresh_letter,
)
from hfdsl.model.ir.rewrite import letters_in, substitute, substitute_index
from .partials import Occurrence, is_own, occurrences, slope_at


@dataclass(frozen=True)
class Aim:
    """What the firms that meet the `conditions` maximize."""

    value: Expr
    conditions: tuple[Expr, ...]

    def in_letters(self, mapping: dict[Index, Index]) -> Aim:
        return Aim(substitute(self.value, mapping), tuple(substitute(x, mapping) for x in self.conditions))


@dataclass(frozen=True)
class Ownership:
    """Rows that meet `applies` belong to the owner whose key is `key`, if they have one."""

    applies: Expr
    key: Expr
    word: str

    @property
    def is_owned(self) -> Expr:
        return all_of(self.applies, Op("exists", self.key))

    def in_letters(self, mapping: dict[Index, Index]) -> Ownership:
        return Ownership(substitute(self.applies, mapping), substitute(self.key, mapping), self.word)


def conduct_conditions(market: Market) -> Iterator[Expr]:
    """For each word of the market's conduct, the condition under which it is a row's own."""
    for at, conduct in enumerate(market.conduct):
        yield all_of(*(Op("not", other.condition) for other in market.conduct[:at]), conduct.condition)


def acts_as(market: Market, *words: str) -> Expr:
    """The condition under which a row's conduct is one of the words."""
    pairs = zip(market.conduct, conduct_conditions(market), strict=True)
    found = [applies for conduct, applies in pairs if conduct.word in words]
    return TRUE if len(found) == len(market.conduct) else any_of(*found)


def ownerships(market: Market) -> list[Ownership]:
    pairs = zip(market.conduct, conduct_conditions(market), strict=True)
    return [Ownership(applies, x.owner, x.word) for x, applies in pairs if x.owner is not None]


def agreed(one: Sequence[Ownership], other: Sequence[Ownership]) -> list[Ownership]:
    """The ownership on which two markets agree."""
    return [Ownership(all_of(a.applies, b.applies), a.key, a.word) for a in one for b in other if a.key == b.key]


def mass_of(firm: Sequence[Index], model: Model) -> Expr:
    """How many identical firms the firm stands for."""
    return sympy.Mul(*map(model.mass, {term for own in firm for term in ancestry(own, model.sets)}))


def same_owner(key: Expr, others: dict[Index, Index]) -> tuple[Expr, ...]:
    """The conditions under which the row with the other letters has this row's owner."""
    theirs = substitute(key, others)
    # An equality in one letter is looked up, which skips the rows with no owner. Any other is evaluated for each row.
    guards = [Op("exists", theirs)] if len(letters_in(theirs)) > 1 else []
    return *guards, Op("==", theirs, key)


def fellow(key: Expr, firm: Sequence[Index]) -> tuple[dict[Index, Index], Expr]:
    """New letters for any firm, and the condition that it has this firm's owner."""
    others: dict[Index, Index] = {term: fresh_letter(term.set) for term in firm}
    if not letters_in(substitute(key, others)) <= set(others.values()):
        hint = "After `by`, use only the indices of the `maximize`."
        raise ModelError(
            "an owner must hold whole firms here, since one firm's choice enters another's problem", hint=hint
        )
    return others, all_of(*same_owner(key, others))


@dataclass(frozen=True)
class JointProblem:
    """The `aims` of all firms and their `owners`, in the indices of one `firm`."""

    model: Model
    firm: tuple[Index, ...]
    aims: Sequence[Aim]
    owners: Sequence[Ownership]

    def partial(self, own: Expr, target: Ref, scale: Expr = ONE) -> Expr:
        """The derivative, over `scale`, of the firm's `own` aim, or of the sum of its owner's aims if it has an owner."""
        inner: list[Expr] = []
        outer: list[Expr] = []
        for place, slope in occurrences(own, [target.target], self.model).items():
            part = quotient(slope_at(place, slope, target, self.model, self.firm), scale)
            (inner if self._is_own(place, target, self.firm) else outer).append(part)
        across = sympy.Add(*outer)
        places = [x for aim in self.aims if self.owners for x in occurrences(aim.value, [target.target], self.model)]
        if not all(self._is_own(place, target, self.firm) for place in places):
            for owner in self.owners:
                across = choice(owner.is_owned, self._across_firms(owner, target, scale), across)
        return sympy.Add(*inner, across)

    def _is_own(self, place: Occurrence, target: Ref, firm: Sequence[Index]) -> bool:
        there = dict(zip(target.indices, place.ref.indices, strict=True))
        read = [substitute_index(term, there) for term in self.firm]
        # A sum over firms counts the mover's twins too, which move with it under an owner.
        return is_own(place, read, firm) and not any(term in place.bound for term in read)

    def _across_firms(self, owner: Ownership, target: Ref, scale: Expr) -> Expr:
        """The derivative through the places where an aim reads other firms. A row's whole mass moves."""
        others, is_fellow = fellow(owner.key, self.firm)
        bound = tuple(x for x in others.values() if isinstance(x, IndexLetter))
        weight = mass_of(bound, self.model) / mass_of(self.firm, self.model)
        terms = []
        for aim in self.aims:
            conditions = (*(substitute(part, others) for part in aim.conditions), *conjuncts(is_fellow))
            for place, slope in occurrences(substitute(aim.value, others), [target.target], self.model).items():
                if not self._is_own(place, target, bound):
                    summed = Occurrence(place.ref, bound + place.bound, conditions + place.conditions)
                    terms.append(quotient(slope_at(summed, weight * slope, target, self.model), scale))
        return sympy.Add(*terms)
