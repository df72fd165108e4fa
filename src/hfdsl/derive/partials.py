"""Partial derivatives with respect to one element of an indexed variable, through sums, leads and lags."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import sympy

from ..model.checked import Model, ancestry
from ..model.rewrite import names, substitute, unfold
from ..model.terms import ONE, ZERO, Expr, Index, Leaf, Letter, Op, Reduce, Ref, choice, same
from .block import has_one_sign
from .calculus import Differential, Form
from .sums import total


@dataclass(frozen=True)
class Occurrence:
    """A reference, with the letters and conditions of the sums that it stands in."""

    ref: Ref
    bound: tuple[Letter, ...] = ()
    conditions: tuple[Expr, ...] = ()


def occurrences(expression: Expr, targets: Collection[str], model: Model) -> dict[Occurrence, Expr]:
    """Each place where a target occurs, and the derivative with respect to it there."""

    def seed(leaf: Leaf) -> Form:
        if names(leaf).isdisjoint(targets):
            return {}
        if isinstance(leaf, Reduce):
            bound, conditions, body = unfold(leaf)
            found: dict = differential.of(body)
            return {Occurrence(x.ref, bound + x.bound, conditions + x.conditions): slope for x, slope in found.items()}
        return {Occurrence(leaf): ONE} if isinstance(leaf, Ref) and leaf.target in targets and not leaf.version else {}

    differential = Differential(seed, lambda e: has_one_sign(model, e, strict=True))
    return differential.of(expression)  # type: ignore[return-value]


def partial(expression: Expr, target: Ref, model: Model, maker: Collection[Index] = ()) -> Expr:
    """The derivative for one decision maker, who counts for at most one of a mass of twins in any sum."""
    terms = []
    for place, slope in occurrences(expression, [target.target], model).items():
        picked: dict[Index, Index] = {}
        for index, wanted in zip(place.ref.indices, target.indices, strict=True):
            if index in place.bound:
                picked.setdefault(index, wanted)
        matching = [same(index, wanted) for index, wanted in zip(place.ref.indices, target.indices, strict=True)]
        conditions = [substitute(condition, picked) for condition in (*matching, *place.conditions)]
        weights = [
            ZERO if index.set in model.continua else own_weight(model.mass(index))
            for index in picked.values()
            if index in maker
        ]
        bound = [letter for letter in place.bound if letter not in picked]
        terms.append(total(bound, conditions, sympy.Mul(substitute(slope, picked), *weights)))
    return sympy.Add(*terms)


def own_weight(mass: Expr) -> Expr:
    """The part of a row's mass that is the mover's own."""
    return ONE if mass == ONE else choice(Op("<=", mass, 1), ONE, 1 / mass)


def row_terms(letters: Collection[Letter], model: Model) -> list[Index]:
    return [term for letter in letters for term in ancestry(letter, model.sets)]
