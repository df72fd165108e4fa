"""Takes partial derivatives with respect to one cell of an indexed variable, through sums, leads and lags.

It works in two steps. The expression is differentiated with respect to each occurrence of the variable. Each
occurrence is then matched with the cell, so that `y[g]` in a sum over `g` counts for `y[f]` just where `g == f`.

A sum over a continuum follows Leibniz's rule. If a variable `x` moves a cutoff in its conditions, the sum changes
through its summand (the interior term), and through the elements that cross the cutoff (the boundary term). Until the
integral is taken, the latter stands in the sum as `boundary(integrand, x)`, with `x` marked as `shifted(x)` in the
integrand's conditions.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic

import sympy

from hfdsl.derive.symbolic.calculus import (
    Differential,
    FormKey,
    LinearForm,
    add_forms,
    if_else_form,
    is_summation_letter,
    scale_form,
)
from hfdsl.derive.symbolic.sums import build_sum
from hfdsl.errors import ModelError
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import (
    FALSE,
    ONE,
    ORDERINGS,
    ZERO,
    Expr,
    Index,
    IndexLetter,
    Key,
    Leaf,
    Op,
    Parent,
    Reduce,
    Ref,
    all_of,
    if_else,
    is_op,
    same_element,
)
from hfdsl.model.ir.rewrite import (
    all_leaves,
    letters_in,
    letters_in_index,
    names_in,
    open_reduction,
    outer_leaves,
    replace_leaves,
    substitute_indices,
)
from hfdsl.model.ir.sets import ancestry
from hfdsl.model.ir.visits import once_per_leaf
from .bounds import is_assumed_positive


@dataclass(frozen=True)
class Occurrence:
    """One place where an expression reads a variable.

    `bound` has the letters of all the sums around the reference `ref`, and `conditions` has their conditions.
    """

    ref: Ref
    bound: tuple[IndexLetter, ...] = ()
    conditions: tuple[Expr, ...] = ()

    def inside_sum(self, bound: tuple[IndexLetter, ...], conditions: tuple[Expr, ...]) -> Occurrence:
        """Returns the occurrence with one more sum around it."""
        return Occurrence(self.ref, bound + self.bound, conditions + self.conditions)

    def are_same_firm(self, first: Sequence[Index], second: Sequence[Index]) -> bool:
        """Returns whether the indices `first` and `second` are certain to name the same firm at this occurrence.

        Each pair of indices must be identical, or be equated by a condition of an enclosing sum.
        """
        pairs = [(a, b) for a, b in zip(first, second, strict=True) if a != b]
        return all(same_element(a, b) in self.conditions or same_element(b, a) in self.conditions for a, b in pairs)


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
    """Returns the derivative of `expr` with respect to one `cell` of a variable, with all other cells fixed.

    `decision_maker` has the indices of the firm that changes the cell. If the cell stands for a mass of identical
    firms, only one of them changes it. A sum then counts the change for at most one firm, and not at all if the firm is
    part of a continuum. With `decision_maker=()`, the cell changes for the whole mass.
    """
    derivatives = differentiate_by_occurrence(expr, [cell.target], model)
    return sympy.Add(*(match_occurrence(x, value, cell, model, decision_maker) for x, value in derivatives.items()))


def match_occurrence(
    occurrence: Occurrence, derivative: Expr, cell: Ref, model: CheckedModel, decision_maker: Collection[Index] = ()
) -> Expr:
    """Returns the part of an expression's derivative by `cell` that comes through one `occurrence` of the variable.

    `derivative` is the derivative with respect to the occurrence. A summed letter that indexes the occurrence is
    replaced by the cell's index, and any other index must equal the cell's. The result is summed over the letters that
    remain. `decision_maker` has the indices of the one firm that changes the cell, or is `()` if the cell changes for
    its whole mass of identical firms.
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
    shares = []
    for letter, wanted in to_cell.items():
        if wanted in decision_maker:
            mass = substitute_indices(_summed_mass(letter, occurrence, model), to_cell)
            shares.append(ZERO if wanted.set in model.continua else share_of_mass(mass))
    bound = [letter for letter in occurrence.bound if letter not in to_cell]
    return build_sum(bound, conditions, sympy.Mul(substitute_indices(derivative, to_cell), *shares))


def _summed_mass(letter: Index, occurrence: Occurrence, model: CheckedModel) -> Expr:
    """Returns how many times the sums around `occurrence` count the element at `letter`.

    This is the element's mass times the masses of its ancestors. The product stops before the first ancestor that a
    condition fixes, as `for g in s` fixes the sector of `g`.
    """
    ties = [x.operands for x in occurrence.conditions if is_op(x, "==") and isinstance(x.operands[1], Key)]
    fixed_keys = [inner for inner, outer in ties if letters_in(outer).isdisjoint(occurrence.bound)]
    masses = []
    for index in ancestry(letter, model.sets):
        if index != letter and Key(index) in fixed_keys:
            break
        masses.append(model.mass(index))
    return sympy.Mul(*masses)


def firm_mass(firm: Collection[Index], model: CheckedModel) -> Expr:
    """Returns how many identical firms the indices stand for: the product of their masses and their ancestors'."""
    return sympy.Mul(*map(model.mass, set(letters_and_ancestors(firm, model))))


def share_of_mass(mass: Expr) -> Expr:
    """Returns the fraction of a row's mass that one firm makes up: `1 / mass`, but at most 1."""
    return ONE if mass == ONE else if_else(Op("<=", mass, 1), ONE, 1 / mass)


def letters_and_ancestors(letters: Collection[Index], model: CheckedModel) -> list[Index]:
    """Returns each letter followed by its ancestors: `f`, the sector of `f`, and `j` for the letters `(f, j)`."""
    return [index for letter in letters for index in ancestry(letter, model.sets)]


@dataclass(frozen=True)
class OpenedSum(Generic[FormKey]):
    """A sum of `summand` over the `bound` letters, taken apart so that it can be differentiated term by term.

    Attributes:
        conditions: The conditions that stay on the differentiated sum.
        cutoffs: The other conditions, which apply to the interior term alone. There are none unless a cutoff varies.
        boundary: The differential of one term through the cutoffs, or `{}` if none varies.
    """

    bound: tuple[IndexLetter, ...]
    conditions: tuple[Expr, ...]
    cutoffs: tuple[Expr, ...]
    summand: Expr
    boundary: LinearForm[FormKey]

    def add_boundary_term(self, interior: LinearForm[FormKey], factor: Expr) -> LinearForm[FormKey]:
        """Returns one term's differential: `interior` within the cutoffs, plus `factor` times the boundary term."""
        if not self.boundary:
            return interior
        return add_forms([if_else_form(all_of(*self.cutoffs), interior, {}), scale_form(self.boundary, factor)])


def open_sum(total: Reduce, differential: Differential[FormKey], continua: Collection[str]) -> OpenedSum[FormKey]:
    """Splits the sum `total` into its letters, conditions and summand, and finds its boundary term.

    `differential` says which variables vary, and so whether a cutoff in the sum moves. `continua` has the names of the
    sets that are continua. Only a sum over one of these can have a boundary term.
    """
    bound, conditions, summand = open_reduction(total)
    jumps = [test for expr in (*conditions, summand) for test in _find_jumps(expr, continua)] if continua else []
    inputs = [leaf for test in jumps if not _is_zero_at_cutoff(summand, test) for leaf in _references_and_sums(test)]
    varying = {leaf: form for leaf in inputs if (form := differential.of(leaf))}
    # A condition that follows a cutoff may rely on it, so all that read the continuum stay together, in order.
    cutoffs = tuple(x for x in conditions if varying and _reads_summed_element(x, continua))
    integrand = if_else(all_of(*cutoffs), summand, ZERO)

    def boundary_derivative(leaf: Leaf) -> Expr:
        """Returns the placeholder for the sum's derivative by `leaf` through the cutoffs that `leaf` moves."""
        # All conditions shift at once, since two of them may be the same cutoff.
        shifted = {test: replace_leaves(test, {leaf: Op("shifted", leaf)}) for test in jumps}
        return Op("boundary", replace_leaves(integrand, shifted), leaf)

    boundary = add_forms(scale_form(form, boundary_derivative(leaf)) for leaf, form in varying.items())
    return OpenedSum(bound, tuple(x for x in conditions if x not in cutoffs), cutoffs, summand, boundary)


def _continuum_letters(expr: Expr, continua: Collection[str]) -> set[IndexLetter]:
    """Returns the letters over continua that `expr` reads. A letter used only to get its parent does not count."""
    indices = [x for leaf in _references_and_sums(expr) for x in leaf.indices if not isinstance(x, Parent)]
    return {letter for index in indices for letter in letters_in_index(index) if letter.set in continua}


def _reads_summed_element(expr: Expr, continua: Collection[str]) -> bool:
    """Returns whether the expression reads an element of a continuum that an enclosing sum runs over."""
    return any(map(is_summation_letter, _continuum_letters(expr, continua)))


@once_per_leaf
def _find_jumps(expr: Expr, continua: Collection[str]) -> Iterator[Op]:
    """Yields the inequalities at which the expression may jump, from one element of a continuum to the next."""
    for leaf in outer_leaves(expr):
        if not isinstance(leaf, Op) or not _reads_summed_element(leaf, continua):
            continue
        if leaf.operator in ORDERINGS:
            yield leaf
        else:
            for operand in leaf.operands[1:] if _is_continuous_if(leaf) else leaf.operands:
                yield from _find_jumps(operand, continua)


def _is_continuous_if(leaf: Op) -> bool:
    """Returns whether `leaf` is an `if` whose branches meet at its cutoff, as those of `min`, `max` and `abs` do.

    The test is that the branches differ by the gap between the condition's sides, or by twice the gap as for `abs`.
    """
    if leaf.operator != "if":
        return False
    test, value, otherwise = leaf.operands
    if not is_op(test, *ORDERINGS):
        return False
    gap = test.operands[0] - test.operands[1]
    return any(value - otherwise == factor * gap for factor in (1, -1, 2, -2))


def _is_zero_at_cutoff(summand: Expr, inequality: Op) -> bool:
    """Returns whether `summand` is zero where the two sides of `inequality` are equal.

    The test is that the gap between the sides is a factor of the summand, and that no other factor may be infinite. An
    example is a buyer's surplus `v - p` under the condition `v > p`.
    """
    gap = inequality.operands[0] - inequality.operands[1]
    factors = sympy.Mul.make_args(summand)
    may_be_infinite = any(isinstance(x, sympy.Pow) and not x.exp.is_positive for x in factors)
    return any(x in (gap, -gap) for x in factors) and not may_be_infinite


@once_per_leaf
def _references_and_sums(expr: Expr) -> Iterator[Leaf]:
    """Yields the references and reductions whose values the expression reads, outside any reduction."""
    for leaf in outer_leaves(expr):
        if isinstance(leaf, Ref | Reduce):
            yield leaf
        elif not is_op(leaf, "exists"):
            for operand in leaf.operands:
                yield from _references_and_sums(operand)


def check_cutoffs(expr: Expr, model: CheckedModel) -> None:
    """Raises a `ModelError` if a cutoff in `expr` is moved by a variable that is indexed by the continuum itself.

    Each element of the continuum would then have its own cutoff, and Leibniz's rule would not apply.
    """
    for leaf in all_leaves(expr) if model.continua else ():
        if is_op(leaf, "boundary") and _continuum_letters(leaf.operands[1], model.continua):
            name = min(names_in(leaf.operands[1]), key=lambda name: (model.quantities[name].role != "var", name))
            message = f"a condition in a sum over a continuum reads `{name}`"
            hint = f"Write `{name}` as a `let` of the draws, or state the cutoff in the draws themselves."
            raise ModelError(f"{message}, which moves separately for each of its elements", hint=hint)
