"""Finds a division by zero in an exponent. Floating point would hide it, since 1 to any power is 1."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
import sympy

from hfdsl.data.arrays.frame import Frame
from hfdsl.data.arrays.values import Need
from hfdsl.model.ir.arithmetic import USE_CES
from hfdsl.model.ir.model import UseError
from hfdsl.model.ir.nodes import CACHE_SIZE, OPAQUE, Expr, IndexLetter, Op, Reduce, Ref, is_op
from hfdsl.model.ir.printing import Printer
from hfdsl.model.ir.rewrite import letters_in, names_in, substitute, unfold
from hfdsl.support.array_types import Array
from .row_ranges import expanded

if TYPE_CHECKING:
    from .evaluator import Evaluator


class ExponentError(UseError):
    """An exponent divides by a value that is zero and is not solved for."""


def raised(base: Array, exponent: Array, written: Expr, rows: Evaluator) -> Array:
    """The power, with no value where the `written` exponent divides by zero. That is an error if every row is needed."""
    values = np.power(base, exponent)
    if written.is_Number or np.isfinite(exponent).all():
        return values
    return np.where(np.isnan(exponent) | _divides_by_zero(written, rows), np.nan, values)


def check_exponents(expression: Expr, rows: Evaluator, moves: Callable[[Expr], bool]) -> None:
    """Raises the error before a kernel is built, which would take such an exponent as data."""
    for exponent in _exponents(expression):
        if not moves(exponent) and not np.isfinite(rows.compact(exponent, numeric=True)).all():
            _divides_by_zero(exponent, rows)


@lru_cache(CACHE_SIZE)
def _exponents(e: Expr) -> tuple[Expr, ...]:
    own = [e.exp] if e.is_Pow and not e.exp.is_Number else []
    inside = e.operands if is_op(e, OPAQUE) else e.args
    return tuple(dict.fromkeys([*own, *(x for part in inside for x in _exponents(part))]))


def _divides_by_zero(exponent: Expr, rows: Evaluator) -> Array:
    """Whether it does so in each row. An exponent that is infinite because a parameter is `inf` does not."""
    found = np.zeros(rows.frame.size, bool)
    for at, divisor, own in _zero_divisors(exponent, rows, np.arange(rows.frame.size), frozenset()):
        quantities = own.economy.model.quantities
        # A variable may only be passing through that value.
        if rows.need is Need.ALL and all(quantities[name].role == "param" for name in names_in(divisor)):
            raise _error(divisor, own.only(np.zeros(1, int)) if own.frame.size > 1 else own)
        found[at] = True
    return found


def _zero_divisors(e: Expr, rows: Evaluator, at: Array, inside: frozenset[str]) -> list[tuple[Array, Expr, Evaluator]]:
    """Each divisor that leaves the expression without a finite value, with the places of those rows, and the rows.

    `at` has the place of each row. The formulas of parameters are followed, but for those that it is `inside`.
    """
    failing = np.flatnonzero(~np.isfinite(rows.numbers(e)))
    rows, at = rows.only(failing), at[failing]
    if not len(at):
        return []
    if e.is_Pow and len(zero := np.flatnonzero((rows.numbers(e.base) == 0) & (rows.numbers(e.exp) < 0))):
        return [(at[zero], e.base, rows.only(zero))]
    if isinstance(e, Ref):
        quantity = rows.economy.model.quantities.get(e.target)
        if e.version or not quantity or e.target in inside or not rows.economy.follows(e.target):
            return []
        lenient = rows.on(rows.frame, Need.NONE)
        return _zero_divisors(quantity.domain.at(quantity.value, e.indices), lenient, at, inside | {e.target})
    if isinstance(e, Reduce):
        bound, conditions, body = unfold(e)
        terms = expanded(rows, bound, conditions)
        return _zero_divisors(body, rows.on(terms), at[terms.origins], inside)
    if is_op(e, "if"):
        test = rows.numbers(e.operands[0])
        branches = zip(e.operands[1:], (np.flatnonzero(test != 0), np.flatnonzero(test == 0)), strict=True)
        return [x for part, own in branches for x in _zero_divisors(part, rows.only(own), at[own], inside)]
    parts = e.operands if is_op(e, OPAQUE) else () if isinstance(e, Op | sympy.Symbol) else e.args
    return [x for part in parts for x in _zero_divisors(part, rows, at, inside)]


def _error(divisor: Expr, row: Evaluator) -> ExponentError:
    sets, own = row.economy.model.sets, [x for x in row.frame.columns if x in letters_in(divisor)]
    # Inside a sum the letters have no names of the user's.
    named = {
        x: IndexLetter(sets[x.set].letters[0], x.set) if x.name.startswith("#") and x.set in sets else x for x in own
    }
    text = Printer(sets, named.values())(substitute(divisor, named))
    place = row.on(Frame.of({x: row.frame.columns[x] for x in own}, 1)).describe(0)
    return ExponentError(f"an exponent divides by `{text}`, which is 0{place}", hint=USE_CES)
