"""Finds the operation that leaves a formula with no finite value, and says what it was given."""

from __future__ import annotations

import numpy as np
import sympy

from hfdsl.data.arrays.frame import Frame
from hfdsl.data.arrays.values import is_text
from hfdsl.model.ir.model import Domain
from hfdsl.model.ir.nodes import Expr, IndexLetter, Op, Reduce, is_op
from hfdsl.model.ir.printing import Printer
from hfdsl.model.ir.rewrite import letters_in, substitute, unfold
from hfdsl.support.array_types import Array
from .evaluator import Evaluator
from .row_ranges import expanded

_LONGEST_SHOWN = 90


def operands_of(e: Expr) -> tuple[Expr, ...]:
    return e.operands if isinstance(e, Op) else e.args or (e,)


def _fails(e: Expr, evaluator: Evaluator) -> Array:
    values = evaluator.values(e)
    return np.zeros(len(values), bool) if is_text(values) else ~np.isfinite(values)


def culprit_in(e: Expr, row: Evaluator) -> tuple[Expr, Evaluator] | None:
    """The smallest part that is not finite in this one row, and the row that it is read in. An overflow is no culprit."""
    if isinstance(e, Reduce):
        bound, conditions, body = unfold(e)
        terms = row.on(expanded(row, bound, conditions))
        failing = np.flatnonzero(_fails(body, terms))
        return culprit_in(body, terms.only(failing[:1])) if len(failing) else None
    if is_op(e, "if") and not _fails(e.operands[0], row)[0]:
        return culprit_in(e.operands[1 if row.numbers(e.operands[0])[0] else 2], row)
    for part in operands_of(e):
        if part != e and not part.is_Number and _fails(part, row)[0]:
            return culprit_in(part, row)
    if e.is_Add or e.is_Mul or isinstance(e, sympy.exp) or (e.is_Pow and row.numbers(e.base)[0] > 0):
        return None
    return e, row


def described(e: Expr, row: Evaluator, domain: Domain) -> str:
    operand, sets = operands_of(e)[0], row.economy.model.sets
    own = [letter for letter in row.frame.columns if letter in letters_in(e)]
    named = {x: x if x in domain.letters else IndexLetter(sets[x.set].letters[-1], x.set) for x in own}
    text = shortened(Printer(sets, named.values())(substitute(operand, named)))
    value, place = row.numbers(operand)[0], row.on(Frame.of({x: row.frame.columns[x] for x in own}, 1)).describe(0)
    if isinstance(e, sympy.log):
        action = "takes the logarithm of"
    elif e.is_Pow:
        action = "divides by" if value == 0 else "takes a root or a fractional power of"
    else:
        action = f"takes `{e.operator}` of" if isinstance(e, Op) else "reads"
    return f"{action} `{text}`, which is {value:.6g}{place}"


def shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_SHOWN else f"{text[:_LONGEST_SHOWN]}..."
