"""Adds the boundary term of Leibniz's rule to the differential of a sum over a continuum.

If a variable `x` moves a cutoff in the sum's conditions, the sum changes through its summand (the interior term), and
through the elements that cross the cutoff (the boundary term). Until the integral is taken, the latter stands in the
sum as `boundary(integrand, x)`, with `x` marked as `shifted(x)` in the integrand's conditions.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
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
from hfdsl.errors import ModelError
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import (
    ORDERINGS,
    ZERO,
    Expr,
    IndexLetter,
    Leaf,
    Op,
    Parent,
    Reduce,
    Ref,
    all_of,
    if_else,
    is_op,
)
from hfdsl.model.ir.rewrite import all_leaves, letters_in_index, names_in, open_reduction, outer_leaves, replace_leaves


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
    """Takes a sum apart, and finds its boundary term under the differential. `continua` names the continua."""
    bound, conditions, summand = open_reduction(total)
    jumps = [test for expr in (*conditions, summand) for test in _find_jumps(expr, continua)] if continua else []
    inputs = [leaf for test in jumps if not _is_zero_at_cutoff(summand, test) for leaf in _references_and_sums(test)]
    varying = {leaf: form for leaf in inputs if (form := differential.of(leaf))}
    # A condition that follows a cutoff may rely on it, so all that read the continuum stay together, in order.
    cutoffs = tuple(x for x in conditions if varying and _reads_summed_element(x, continua))
    integrand = if_else(all_of(*cutoffs), summand, ZERO)

    def boundary_derivative(leaf: Leaf) -> Expr:
        # All conditions shift at once, since two of them may be the same cutoff.
        shifted = {test: replace_leaves(test, {leaf: Op("shifted", leaf)}) for test in jumps}
        return Op("boundary", replace_leaves(integrand, shifted), leaf)

    boundary = add_forms(scale_form(form, boundary_derivative(leaf)) for leaf, form in varying.items())
    return OpenedSum(bound, tuple(x for x in conditions if x not in cutoffs), cutoffs, summand, boundary)


def _continuum_letters(expr: Expr, continua: Collection[str]) -> set[IndexLetter]:
    """Returns the letters over continua that the expression reads, other than through their parents."""
    indices = [x for leaf in _references_and_sums(expr) for x in leaf.indices if not isinstance(x, Parent)]
    return {letter for index in indices for letter in letters_in_index(index) if letter.set in continua}


def _reads_summed_element(expr: Expr, continua: Collection[str]) -> bool:
    """Returns whether the expression reads an element of a continuum that an enclosing sum runs over."""
    return any(map(is_summation_letter, _continuum_letters(expr, continua)))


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
    """Returns whether the leaf is an `if` whose branches meet at its cutoff, as those of `min`, `max` and `abs` do."""
    if leaf.operator != "if":
        return False
    test, value, otherwise = leaf.operands
    if not is_op(test, *ORDERINGS):
        return False
    gap = test.operands[0] - test.operands[1]
    return any(value - otherwise == factor * gap for factor in (1, -1, 2, -2))


def _is_zero_at_cutoff(summand: Expr, inequality: Op) -> bool:
    """Returns whether the summand is a multiple of the gap between the inequality's sides, as a buyer's surplus is."""
    gap = inequality.operands[0] - inequality.operands[1]
    factors = sympy.Mul.make_args(summand)
    may_be_infinite = any(isinstance(x, sympy.Pow) and not x.exp.is_positive for x in factors)
    return any(x in (gap, -gap) for x in factors) and not may_be_infinite


def _references_and_sums(expr: Expr) -> Iterator[Leaf]:
    """Yields the references and reductions whose values the expression reads, outside any reduction."""
    for leaf in outer_leaves(expr):
        if isinstance(leaf, Ref | Reduce):
            yield leaf
        elif not is_op(leaf, "exists"):
            for operand in leaf.operands:
                yield from _references_and_sums(operand)


def check_cutoffs(expr: Expr, model: CheckedModel) -> None:
    """Raises a `ModelError` if a boundary term in the expression comes from a variable of the continuum's own elements.

    Each element would then move the cutoff for itself, and Leibniz's rule would not apply.
    """
    for leaf in all_leaves(expr) if model.continua else ():
        if is_op(leaf, "boundary") and _continuum_letters(leaf.operands[1], model.continua):
            name = min(names_in(leaf.operands[1]), key=lambda name: (model.quantities[name].role != "var", name))
            raise ModelError(
                f"a condition in a sum over a continuum reads `{name}`, which moves separately for each of its "
                "elements",
                hint=f"Write `{name}` as a `let` of the draws, or state the cutoff in the draws themselves.",
            )
