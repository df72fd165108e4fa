"""Partial derivatives with respect to one element of an indexed variable, through sums, leads and lags."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import sympy

from hfdsl.derive.symbolic.calculus import Differential, Form
from hfdsl.derive.symbolic.sums import total
from hfdsl.model.ir.model import Model, ancestry
from hfdsl.model.ir.nodes import (
    FALSE,
    ONE,
    ZERO,
    Expr,
    Index,
    IndexLetter,
    Key,
    Leaf,
    Op,
    Reduce,
    Ref,
    choice,
    is_op,
    same,
)
from hfdsl.model.ir.rewrite import letters_in, names_in, substitute
from .block import has_one_sign
from .boundary_terms import open_sum


@dataclass(frozen=True)
class Occurrence:
    """A reference, with the letters and conditions of the sums that it stands in."""

    ref: Ref
    bound: tuple[IndexLetter, ...] = ()
    conditions: tuple[Expr, ...] = ()


def occurrences(expression: Expr, targets: Collection[str], model: Model) -> dict[Occurrence, Expr]:
    """Each place where a target occurs, and the derivative with respect to it there."""

    def seed(leaf: Leaf) -> Form:
        if names_in(leaf).isdisjoint(targets):
            return {}
        if isinstance(leaf, Reduce):
            opened = open_sum(leaf, differential, model.continua)
            bound, conditions = opened.bound, opened.conditions
            found: dict = opened.form(differential.of(opened.body), ONE)
            return {Occurrence(x.ref, bound + x.bound, conditions + x.conditions): slope for x, slope in found.items()}
        return {Occurrence(leaf): ONE} if isinstance(leaf, Ref) and leaf.target in targets and not leaf.version else {}

    differential = Differential(seed, lambda e: has_one_sign(model, e, strict=True))
    return differential.of(expression)  # type: ignore[return-value]


def partial(expression: Expr, target: Ref, model: Model, maker: Collection[Index] = ()) -> Expr:
    """The derivative for one decision maker, who counts for at most one of a mass of twins in any sum."""
    found = occurrences(expression, [target.target], model)
    return sympy.Add(*(slope_at(place, slope, target, model, maker) for place, slope in found.items()))


def slope_at(place: Occurrence, slope: Expr, target: Ref, model: Model, maker: Collection[Index] = ()) -> Expr:
    """What one occurrence, with this slope, adds to the derivative with respect to the target."""
    picked: dict[Index, Index] = {}
    for index, wanted in zip(place.ref.indices, target.indices, strict=True):
        if index in place.bound:
            picked.setdefault(index, wanted)
    matching = [same(index, wanted) for index, wanted in zip(place.ref.indices, target.indices, strict=True)]
    conditions = [substitute(condition, picked) for condition in (*matching, *place.conditions)]
    weights = [
        ZERO if wanted.set in model.continua else own_weight(substitute(_twins(index, place, model), picked))
        for index, wanted in picked.items()
        if wanted in maker
    ]
    bound = [letter for letter in place.bound if letter not in picked]
    return ZERO if FALSE in conditions else total(bound, conditions, sympy.Mul(substitute(slope, picked), *weights))


def _twins(letter: Index, place: Occurrence, model: Model) -> Expr:
    """How often the sums count one element: by its own mass, and by those of the parents that they also run over."""
    ties = [x.operands for x in place.conditions if is_op(x, "==") and isinstance(x.operands[1], Key)]

    def counted() -> Iterator[Index]:
        for term in ancestry(letter, model.sets):
            if term != letter and any(a == Key(term) and letters_in(b).isdisjoint(place.bound) for a, b in ties):
                return
            yield term

    return sympy.Mul(*map(model.mass, counted()))


def is_own(place: Occurrence, read: Sequence[Index], firm: Sequence[Index]) -> bool:
    """Whether the firm that the occurrence reads is this one, by its indices or by the conditions of its sums."""
    pairs = zip(read, firm, strict=True)
    return all(a == b or same(a, b) in place.conditions or same(b, a) in place.conditions for a, b in pairs)


def own_weight(mass: Expr) -> Expr:
    """The part of a row's mass that is the mover's own."""
    return ONE if mass == ONE else choice(Op("<=", mass, 1), ONE, 1 / mass)


def row_terms(letters: Collection[IndexLetter], model: Model) -> list[Index]:
    return [term for letter in letters for term in ancestry(letter, model.sets)]
