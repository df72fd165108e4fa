"""The mean of an expression over one firm of a continuum."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import cache, lru_cache

import sympy

from hfdsl.errors import ModelError
from hfdsl.model.ir.nodes import (
    CACHE_SIZE,
    OPAQUE,
    ZERO,
    Expr,
    Index,
    IndexLetter,
    Leaf,
    Op,
    Reduce,
    Text,
    Uniform,
    all_of,
    choice,
    is_op,
    is_sum,
)
from hfdsl.model.ir.printing import Printer
from hfdsl.model.ir.rewrite import fold, letters_in, map_leaves, outer_leaves, replace_leaves, substitute, unfold
from .expansion import Expansion
from .expectation import Expectation
from .regions import pieces


def mean_over(firm: IndexLetter, body: Expr, describe: Printer, placed: Mapping[Index, Index] = {}) -> Expr:
    """`placed` gives the index that stands for the firm's sector."""
    inner = next((x for x in open_leaves(body) if isinstance(x, Reduce) and firm in letters_in(x)), None)
    if inner is not None:
        return _with_sum_outside(firm, body, inner, describe, placed)
    body = _conditioned(firm, body)
    uniforms = [leaf for leaf in open_leaves(body) if isinstance(leaf, Uniform) and firm in letters_in(leaf)]
    if len({uniform.stream for uniform in uniforms}) < len(uniforms):
        raise ModelError("an integral cannot hold one draw at two different indices")
    draws = []
    for uniform in uniforms:
        normal, exponential = Op("normal draw", uniform), Op("exponential draw", uniform)
        pareto = Op("exponential level", uniform)
        draws.append(exponential if pareto in open_leaves(body) else normal)
        forms = {pareto: 1 - sympy.exp(-exponential), Op("ndtri", uniform): normal, uniform: Op("ndtr", normal)}
        body = replace_leaves(body, forms)
    body = _with_exact_tails(body)
    if firm in letters_in(replace_leaves(body, dict.fromkeys(draws, Text("draw")))):
        raise ModelError("the firms of a continuum differ only by their draws", hint="Declare the difference with `~`.")
    expansion = Expansion(draws)
    return sympy.Add(
        *(
            choice(
                all_of(*piece.settled),
                sympy.Add(
                    *(Expectation(term, piece.cutoffs, describe).value() for term in expansion.terms(piece.body))
                ),
                ZERO,
            )
            for piece in pieces(body, expansion)
        )
    )


def at_median(e: Expr, continua: Collection[str]) -> Expr:
    @cache
    def median(leaf: Leaf) -> Expr:
        if isinstance(leaf, Uniform) and any(letter.set in continua for letter in letters_in(leaf)):
            return sympy.S.Half
        if is_op(leaf, "given", "exponential level"):
            return map_leaves(leaf.operands[-1], median)
        return Op(leaf.operator, *(map_leaves(x, median) for x in leaf.operands)) if isinstance(leaf, Op) else leaf

    return map_leaves(e, median)


def _with_exact_tails(e: Expr) -> Expr:
    """Far out, a normal CDF rounds to 1. Its inverse and its complement, which a copula's margins take, need not."""

    def mended(leaf: Leaf) -> Expr:
        if is_op(leaf, "ndtri") and is_op(leaf.operands[0], "ndtr"):
            return leaf.operands[0].operands[0]
        return leaf.map_operands(_with_exact_tails) if isinstance(leaf, Op) else leaf

    if not any(is_op(leaf, "ndtr") for leaf in open_leaves(e)):
        return e
    e = map_leaves(e, mended)
    return e.xreplace({1 - x: Op("ndtr", -x.operands[0]) for x in outer_leaves(e) if is_op(x, "ndtr")})


def _with_sum_outside(
    firm: IndexLetter, body: Expr, inner: Reduce, describe: Printer, placed: Mapping[Index, Index]
) -> Expr:
    """Swaps the integral with a sum inside it, such as over destinations. The integrand must be linear in that sum."""
    if not is_sum(inner) or not _is_linear_in(body, inner):
        raise ModelError(
            "an integrand must be linear in a sum that depends on the firm",
            hint="Use a sample: `count n mass J / n`.",
        )
    bound, conditions, term = unfold(inner)
    term, *tests = (substitute(part, placed) for part in (term, *conditions))
    outer = [test for test in tests if firm not in letters_in(test)]
    term = choice(all_of(*(test for test in tests if test not in outer)), term, ZERO)
    return mean_over(firm, replace_leaves(body, {inner: ZERO}), describe, placed) + fold(
        "sum", bound, outer, mean_over(firm, _part_in(body, inner, term), describe, placed)
    )


def _conditioned(firm: IndexLetter, body: Expr) -> Expr:
    """Turns each truncation into a condition on its draw, divided by that condition's probability."""
    while True:
        found = [leaf for leaf in open_leaves(body) if is_op(leaf, "given") and firm in letters_in(leaf)]
        if not found:
            return body
        value, inside, probability, quantile = found[0].operands
        draw = next(leaf for leaf in open_leaves(quantile) if isinstance(leaf, Uniform))
        versions = [
            x for x in found if draw in open_leaves(x) and not any(x in open_leaves(other)[1:] for other in found)
        ]
        if len(versions) > 1:
            # Two scenarios truncate one draw, perhaps at different places. A firm then keeps its rank in both.
            body = replace_leaves(body, {leaf: leaf.operands[3] for leaf in versions})
        else:
            body = choice(inside, replace_leaves(body, {found[0]: value}), ZERO) / probability


@lru_cache(CACHE_SIZE)
def open_leaves(e: Expr) -> tuple[Leaf, ...]:
    """The leaves outside sums, outermost first."""
    found: dict[Leaf, None] = {}
    for leaf in outer_leaves(e):
        found.update(dict.fromkeys([leaf, *(x for part in leaf.operands for x in open_leaves(part))]))
    return tuple(found)


def _is_linear_in(e: Expr, leaf: Leaf) -> bool:
    holders = [part for part in (e.operands if isinstance(e, Op) else e.args) if leaf in open_leaves(part)]
    allowed = (
        e.is_Add
        or (e.is_Mul and len(holders) == 1)
        or is_op(e, OPAQUE)
        or (is_op(e, "if") and e.operands[0] not in holders)
    )
    return not holders or (allowed and all(_is_linear_in(part, leaf) for part in holders))


def _part_in(e: Expr, leaf: Leaf, term: Expr) -> Expr:
    """What multiplies the leaf in a linear expression, times the term."""
    if leaf not in open_leaves(e) or e == leaf:
        return term if e == leaf else ZERO
    if e.is_Mul:
        return sympy.Mul(*(_part_in(x, leaf, term) if leaf in open_leaves(x) else x for x in e.args))
    if is_op(e, "if"):
        return choice(e.operands[0], *(_part_in(x, leaf, term) for x in e.operands[1:]))
    return sympy.Add(*(_part_in(x, leaf, term) for x in (e.args or e.operands)))
