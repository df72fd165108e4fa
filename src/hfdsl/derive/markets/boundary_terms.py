"""The boundary term of a sum over a continuum: what the sum gains from those who cross a cutoff that moves.

Until the integral is taken, the term stands in the sum as `boundary(integrand, x)`, where `x` moves the cutoff. In the
integrand's conditions, `x` is marked as `shifted(x)`. `continuum/leibniz.py` finds its value.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import sympy

from hfdsl.derive.symbolic.calculus import Differential, Form, added, either, is_summed, scaled
from hfdsl.errors import ModelError
from hfdsl.model.ir.model import Model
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
    choice,
    is_op,
)
from hfdsl.model.ir.rewrite import all_leaves, index_letters, names_in, outer_leaves, replace_leaves, unfold


@dataclass(frozen=True)
class OpenedSum:
    """A sum of `body` where its `conditions` and its moving `cutoffs` hold. `boundary` is the differential from crossings."""

    bound: tuple[IndexLetter, ...]
    conditions: tuple[Expr, ...]
    cutoffs: tuple[Expr, ...]
    body: Expr
    boundary: Form

    def form(self, interior: Form, factor: Expr) -> Form:
        """The differential of one term, from that of the body. The boundary term is multiplied by the factor."""
        if not self.boundary:
            return interior
        return added([either(all_of(*self.cutoffs), interior, {}), scaled(self.boundary, factor)])


def open_sum(leaf: Reduce, differential: Differential, continua: Collection[str]) -> OpenedSum:
    bound, conditions, body = unfold(leaf)
    jumps = [test for part in (*conditions, body) for test in _jumps(part, continua)] if continua else []
    steps = [test for test in jumps if not _is_zero_at(test, body)]
    movers = {x: form for test in steps for x in _values(test) if (form := differential.of(x))}
    # A condition that follows a cutoff may rely on it, so all that read the continuum stay together, in order.
    cutoffs = tuple(part for part in conditions if movers and _is_summed_over(part, continua))
    integrand = choice(all_of(*cutoffs), body, ZERO)

    def crossing(x: Leaf) -> Expr:
        # All conditions shift at once, since two of them may be the same cutoff.
        shifted = {test: replace_leaves(test, {x: Op("shifted", x)}) for test in jumps}
        return Op("boundary", replace_leaves(integrand, shifted), x)

    boundary = added(scaled(form, crossing(x)) for x, form in movers.items())
    return OpenedSum(bound, tuple(part for part in conditions if part not in cutoffs), cutoffs, body, boundary)


def _elements(e: Expr, continua: Collection[str]) -> set[IndexLetter]:
    """The elements of continua that the expression reads, other than through their parents."""
    indices = [x for leaf in _values(e) for x in leaf.indices if not isinstance(x, Parent)]
    return {letter for index in indices for letter in index_letters(index) if letter.set in continua}


def _is_summed_over(e: Expr, continua: Collection[str]) -> bool:
    """Whether the expression reads an element of a continuum that an enclosing sum runs over."""
    return any(map(is_summed, _elements(e, continua)))


def _jumps(e: Expr, continua: Collection[str]) -> Iterator[Op]:
    """The inequalities at which the expression may jump, from one element of a continuum to the next."""
    for leaf in outer_leaves(e):
        if not isinstance(leaf, Op) or not _is_summed_over(leaf, continua):
            continue
        if is_op(leaf, *ORDERINGS):
            yield leaf
        else:
            for part in leaf.operands[1:] if _is_kink(leaf) else leaf.operands:
                yield from _jumps(part, continua)


def _is_kink(leaf: Op) -> bool:
    """Whether it chooses between two branches that meet at the cutoff, as `min`, `max` and `abs` do."""
    if not is_op(leaf, "if") or not is_op(leaf.operands[0], *ORDERINGS):
        return False
    test, one, other = leaf.operands
    gap = test.operands[0] - test.operands[1]
    return any(one - other == factor * gap for factor in (1, -1, 2, -2))


def _is_zero_at(test: Op, body: Expr) -> bool:
    """Whether the body is a multiple of the distance to the cutoff, as a buyer's surplus is. Those who cross add nothing."""
    gap = test.operands[0] - test.operands[1]
    factors = sympy.Mul.make_args(body)
    return any(x in (gap, -gap) for x in factors) and not any(x.is_Pow and not x.exp.is_positive for x in factors)


def _values(e: Expr) -> Iterator[Leaf]:
    """The references and sums that the expression reads, outside any sum."""
    for leaf in outer_leaves(e):
        if isinstance(leaf, Ref | Reduce):
            yield leaf
        elif not is_op(leaf, "exists"):
            for part in leaf.operands:
                yield from _values(part)


def check_cutoffs(e: Expr, model: Model) -> None:
    """Refuses a cutoff that each element of a continuum moves for itself, which has no boundary term."""
    for leaf in all_leaves(e) if model.continua else ():
        if is_op(leaf, "boundary") and _elements(leaf.operands[1], model.continua):
            name = min(names_in(leaf.operands[1]), key=lambda name: (model.quantities[name].role != "var", name))
            raise ModelError(
                f"a condition in a sum over a continuum reads `{name}`, which moves separately for each of its elements",
                hint=f"Write `{name}` as a `let` of the draws, or state the cutoff in the draws themselves.",
            )
