"""Judges from declared bounds and the form of the equations whether an expression is positive, or can reach zero."""

from __future__ import annotations

from dataclasses import replace

import sympy

from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import OPAQUE, Expr, Ref, children, is_op, is_sum
from hfdsl.model.ir.rewrite import names_in
from hfdsl.model.ir.statements import Market


def is_assumed_positive(model: CheckedModel, expr: Expr, strict: bool = False) -> bool:
    """Returns whether the expression may be taken to be positive, so that it has a logarithm.

    A variable is positive if its bounds say so. Unless `strict`, it is also assumed that parameters, powers other than
    whole ones, and sums of positive terms over a set (which may be empty) are positive.
    """
    if isinstance(expr, Ref):
        variable = model.quantities.get(expr.target)
        if expr.version or variable is None or variable.role != "var":
            return not strict
        lower, is_closed = variable.bounds.lower, variable.bounds.closed[0]
        return bool(lower.is_extended_positive if is_closed else lower.is_extended_nonnegative)
    if is_sum(expr):
        return not strict and is_assumed_positive(model, expr.body.operands[0])
    if is_op(expr, "if", OPAQUE):
        branches = expr.operands[-2:]
        return all(is_op(branch, "absent") or is_assumed_positive(model, branch, strict) for branch in branches)
    if isinstance(expr, sympy.Pow):
        return is_assumed_positive(model, expr.base, strict) or not (strict or expr.exp.is_Integer)
    is_constant = all(name in model.quantities and model.quantities[name].role != "var" for name in names_in(expr))
    if is_constant and (expr.is_number or strict):
        return bool(expr.is_positive)
    if is_constant:
        return expr.is_Add or not expr.could_extract_minus_sign()
    if expr.is_Add or expr.is_Mul:
        return all(is_assumed_positive(model, child, strict) for child in children(expr))
    return isinstance(expr, sympy.exp)


def has_no_choke_price(market: Market, model: CheckedModel) -> bool:
    """Returns whether the market's quantity is positive at any price, as under CES demand.

    The test is that some equation makes a power of the quantity equal to a product of positive factors.
    """
    return any(
        is_assumed_positive(model, ratio)
        and market.quantity.target in {x.target for x in ratio.as_powers_dict() if isinstance(x, Ref)}
        for ratio in (equation.left / equation.right for equation in market.equations)
    )


def is_never_zero(ref: Ref, market: Market, model: CheckedModel) -> bool:
    """Returns whether `ref`, the market's price or quantity, is kept above its lower bound of zero by the equations."""
    traded = [model.quantities[x.target] for x in (market.quantity, market.price)]
    with_open_bounds = {x.name: replace(x, bounds=replace(x.bounds, closed=(False, False))) for x in traded}
    return model.quantities[ref.target].bounds.lower == 0 and has_no_choke_price(
        replace(market, quantity=ref), replace(model, quantities={**model.quantities, **with_open_bounds})
    )
