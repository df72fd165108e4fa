"""Takes partial derivatives with respect to one cell of an indexed variable, through sums, leads and lags.

It works in two steps. The expression is differentiated with respect to each occurrence of the variable. Each
occurrence is then matched with the cell, so that `y[g]` in a sum over `g` counts for `y[f]` just where `g == f`.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import sympy

from hfdsl.derive.symbolic.calculus import Differential, LinearForm
from hfdsl.derive.symbolic.sums import build_sum
from hfdsl.model.ir.model import CheckedModel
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
    if_else,
    is_op,
    same_element,
)
from hfdsl.model.ir.rewrite import letters_in, names_in, substitute_indices
from hfdsl.model.ir.sets import ancestry
from .boundary_terms import open_sum
from .signs import is_assumed_positive


@dataclass(frozen=True)
class Occurrence:
    """A reference in an expression, with the letters and conditions of the sums that it stands in."""

    ref: Ref
    bound: tuple[IndexLetter, ...] = ()
    conditions: tuple[Expr, ...] = ()

    def inside_sum(self, bound: tuple[IndexLetter, ...], conditions: tuple[Expr, ...]) -> Occurrence:
        """Returns the occurrence with one more sum around it."""
        return Occurrence(self.ref, bound + self.bound, conditions + self.conditions)

    def are_same_firm(self, first: Sequence[Index], second: Sequence[Index]) -> bool:
        """Returns whether two firms are one here, because their indices are equal or its sums' conditions say so."""
        pairs = zip(first, second, strict=True)
        return all(
            a == b or same_element(a, b) in self.conditions or same_element(b, a) in self.conditions for a, b in pairs
        )


def differentiate_by_occurrence(expr: Expr, targets: Collection[str], model: CheckedModel) -> dict[Occurrence, Expr]:
    """Maps each occurrence of the variables named in `targets` to the expression's derivative with respect to it."""

    def of_input(leaf: Leaf) -> LinearForm[Occurrence]:
        if names_in(leaf).isdisjoint(targets):
            return {}
        if isinstance(leaf, Reduce):
            opened = open_sum(leaf, differential, model.continua)
            form = opened.add_boundary_term(differential.of(opened.summand), ONE)
            return {x.inside_sum(opened.bound, opened.conditions): derivative for x, derivative in form.items()}
        return {Occurrence(leaf): ONE} if isinstance(leaf, Ref) and leaf.target in targets and not leaf.version else {}

    differential = Differential(of_input, lambda x: is_assumed_positive(model, x, strict=True))
    return differential.of(expr)


def partial_derivative(expr: Expr, cell: Ref, model: CheckedModel, decision_maker: Collection[Index] = ()) -> Expr:
    """Returns the expression's derivative with respect to one cell of a variable, with all other cells fixed.

    `decision_maker` has the indices of whoever changes the cell. It acts without its twins, so a sum counts it for at
    most one firm, and for none if it belongs to a continuum. With `()`, the whole mass changes.
    """
    derivatives = differentiate_by_occurrence(expr, [cell.target], model)
    return sympy.Add(*(match_occurrence(x, value, cell, model, decision_maker) for x, value in derivatives.items()))


def match_occurrence(
    occurrence: Occurrence, derivative: Expr, cell: Ref, model: CheckedModel, decision_maker: Collection[Index] = ()
) -> Expr:
    """Returns what one occurrence adds to `partial_derivative`, given the `derivative` with respect to it.

    A summed letter that indexes the occurrence is replaced by the cell's index, and any other index must equal the
    cell's. The result is summed over the letters that remain.
    """
    index_pairs = list(zip(occurrence.ref.indices, cell.indices, strict=True))
    to_cell: dict[Index, Index] = {}
    for index, wanted in index_pairs:
        if index in occurrence.bound:
            to_cell.setdefault(index, wanted)
    matches = [same_element(index, wanted) for index, wanted in index_pairs]
    conditions = [substitute_indices(condition, to_cell) for condition in (*matches, *occurrence.conditions)]
    if FALSE in conditions:
        return ZERO
    shares = [
        ZERO
        if wanted.set in model.continua
        else share_of_mass(substitute_indices(_summed_mass(x, occurrence, model), to_cell))
        for x, wanted in to_cell.items()
        if wanted in decision_maker
    ]
    bound = [letter for letter in occurrence.bound if letter not in to_cell]
    return build_sum(bound, conditions, sympy.Mul(substitute_indices(derivative, to_cell), *shares))


def _summed_mass(letter: Index, occurrence: Occurrence, model: CheckedModel) -> Expr:
    """Returns how many times the sums around the occurrence count the element at `letter`.

    That is its mass times those of its ancestors, up to the first one that a condition fixes, as `for g in s` does.
    """
    ties = [x.operands for x in occurrence.conditions if is_op(x, "==") and isinstance(x.operands[1], Key)]
    fixed_keys = [inner for inner, outer in ties if letters_in(outer).isdisjoint(occurrence.bound)]
    masses = []
    for index in ancestry(letter, model.sets):
        if index != letter and Key(index) in fixed_keys:
            break
        masses.append(model.mass(index))
    return sympy.Mul(*masses)


def share_of_mass(mass: Expr) -> Expr:
    """Returns the fraction of a row's mass that one firm makes up: `1 / mass`, but at most 1."""
    return ONE if mass == ONE else if_else(Op("<=", mass, 1), ONE, 1 / mass)


def letters_and_ancestors(letters: Collection[IndexLetter], model: CheckedModel) -> list[Index]:
    """Returns each letter followed by its ancestors: `f`, the sector of `f`, and `j` for the letters `(f, j)`."""
    return [index for letter in letters for index in ancestry(letter, model.sets)]
