"""Traces a value that is not finite down to the subexpressions that cause it, also where a power would hide it.

`walk_nonfinite` does every such search, whether for an equation, a parameter, an exponent or a regression's sample. Its
callers choose which subexpressions it enters, and turn what it finds into a message.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import sympy

from hfdsl.data.arrays import extended_range as extended
from hfdsl.data.arrays.values import Need, is_missing, is_text
from hfdsl.model.ir.arithmetic import USE_CES_HINT
from hfdsl.model.ir.nodes import CACHE_SIZE, OPAQUE, Expr, IndexLetter, Op, Reduce, Ref, children, is_op
from hfdsl.model.ir.printing import Printer
from hfdsl.model.ir.rewrite import letters_in, names_in, open_reduction, substitute_indices
from hfdsl.model.ir.statements import Domain, EvaluationError
from hfdsl.support.array_types import Array, BoolArray, IntArray
from .base import BaseEvaluator
from .row_ranges import expand_frame

# A derived expression can run to pages. About a line of it is enough to recognise it by.
_MAX_QUOTED_CHARACTERS = 90


def is_nonfinite(values: Array) -> BoolArray:
    """Returns a mask of the numbers that are NaN or infinite, or of the texts that are missing."""
    return is_missing(values) if is_text(values) else ~np.isfinite(values)


@dataclass(frozen=True, eq=False)
class Subexpression:
    """A part of a larger expression, with the rows in which that part is read.

    Attributes:
        evaluator: Evaluates the part on its rows. Inside a sum, those are the sum's terms.
        root_rows: For each row of `evaluator`, the row of the whole expression that it contributes to.
        parent: The part that reads this one, or None for the whole expression.
    """

    expression: Expr
    evaluator: BaseEvaluator
    root_rows: IntArray
    parent: Subexpression | None = None

    def only(self, rows: IntArray) -> Subexpression:
        """Returns the same part on these rows of its evaluator."""
        return replace(self, evaluator=self.evaluator.only(rows), root_rows=self.root_rows[rows])

    def nonfinite_rows(self) -> IntArray:
        """Returns the rows of its evaluator in which it has no finite value."""
        return np.flatnonzero(is_nonfinite(self.evaluator.values(self.expression)))

    def child(self, expression: Expr) -> Subexpression:
        """Returns the `Subexpression` for `expression`, which this part reads, on the same rows as this part."""
        return replace(self, expression=expression, parent=self)

    def operands(self) -> Iterator[Subexpression]:
        """Yields the parts that this part reads directly, each on the rows in which it is read.

        A sum yields its body, with a row for each term. An `if` yields its condition, and then each branch on the rows
        that take it. Any other node yields its operands, except plain numbers.
        """
        expression, evaluator = self.expression, self.evaluator
        if isinstance(expression, Reduce):
            bound, conditions, body = open_reduction(expression)
            terms = expand_frame(evaluator, bound, conditions)
            yield Subexpression(body, evaluator.on(terms), self.root_rows[terms.origins], self)
        elif is_op(expression, "if"):
            condition, value, otherwise = expression.operands
            yield self.child(condition)
            truth = evaluator.numbers(condition)
            yield self.child(value).only(np.flatnonzero((truth != 0) & ~np.isnan(truth)))
            yield self.child(otherwise).only(np.flatnonzero(truth == 0))
        else:
            operands = expression.operands if isinstance(expression, Op) else children(expression)
            yield from (self.child(operand) for operand in operands if not operand.is_Number)

    def formula(self) -> Subexpression | None:
        """Returns the formula of the quantity that this part refers to, at the same indices.

        It is None if the part is no such reference, reads another scenario, or is already inside that formula.
        """
        ref = self.expression
        if not isinstance(ref, Ref) or ref.version or ref.target in self.enclosing_names():
            return None
        quantity = self.evaluator.economy.model.quantities.get(ref.target)
        if quantity is None or quantity.value is None:
            return None
        return self.child(quantity.domain.instantiate(quantity.value, ref.indices))

    def enclosing_names(self) -> set[str]:
        """Returns the names of the quantities whose formulas were entered on the way to this part."""
        if self.parent is None:
            return set()
        names, enclosing = self.parent.enclosing_names(), self.parent.expression
        return names | {enclosing.target} if isinstance(enclosing, Ref) else names


def walk_nonfinite(
    part: Subexpression, parts_to_search: Callable[[Subexpression], Iterable[Subexpression]]
) -> Iterator[Subexpression]:
    """Yields the parts of an expression that are not finite, each on the rows where it is not, and causes first.

    The search is depth-first and lazy, and it enters no part that is finite. `parts_to_search` returns the parts to
    look at below a given one. It is `Subexpression.operands`, or a variation that stops sooner or enters formulas.
    """
    if len(rows := part.nonfinite_rows()):
        part = part.only(rows)
        for inner in parts_to_search(part):
            yield from walk_nonfinite(inner, parts_to_search)
        yield part


def find_nonfinite_subexpression(expression: Expr, evaluator: BaseEvaluator) -> Subexpression | None:
    """Returns the innermost operation that leaves the expression without a finite value in the evaluator's one row.

    That is a logarithm of zero, say, or a stored value that is infinite. In a sum, it is in the first term that fails.
    The result is None if the cause is a mere overflow, for which no single operand is to blame.
    """

    def first_failing_rows(part: Subexpression) -> Iterator[Subexpression]:
        """Yields each operand of `part` on just the first row in which it is not finite, or on no row."""
        return (operand.only(operand.nonfinite_rows()[:1]) for operand in part.operands())

    whole = Subexpression(expression, evaluator, evaluator.frame.origins)
    innermost = next(walk_nonfinite(whole, first_failing_rows), whole)
    operation = innermost.expression
    if operation.is_Add or operation.is_Mul or isinstance(operation, sympy.exp | Reduce):
        return None
    if isinstance(operation, sympy.Pow) and innermost.evaluator.numbers(operation.base)[0] > 0:
        return None
    return innermost


def first_operand(expression: Expr) -> Expr:
    """Returns the argument of a function or the base of a power, or the expression itself if it has no operand."""
    operands = expression.operands if isinstance(expression, Op) else children(expression)
    return operands[0] if operands else expression


def describe_nonfinite(part: Subexpression, domain: Domain) -> str:
    """Returns a phrase such as "divides by `x[f]`, which is 0 for firm 3" for `part`, which fails in its one row.

    `domain` is the domain of the statement that holds `part`. Its index letters keep their names in the phrase. Any
    other letter, such as that of a sum, is shown as a letter declared for its set.
    """
    operation, evaluator = part.expression, part.evaluator
    operand, sets = first_operand(operation), evaluator.economy.model.sets
    shown_letters = {
        letter: letter if letter in domain.letters else IndexLetter(sets[letter.set].letters[-1], letter.set)
        for letter in evaluator.frame.columns
        if letter in letters_in(operation)
    }
    text = shorten(Printer(sets, shown_letters.values())(substitute_indices(operand, shown_letters)))
    value = evaluator.numbers(operand)[0]
    if isinstance(operation, sympy.log):
        action = "takes the logarithm of"
    elif operation.is_Pow:
        action = "divides by" if value == 0 else "takes a root or a fractional power of"
    else:
        action = f"takes `{operation.operator}` of" if isinstance(operation, Op) else "reads"
    return f"{action} `{text}`, which is {value:.6g}{evaluator.describe_letters(shown_letters)}"


def shorten(text: str) -> str:
    """Returns the text of an expression, cut off with an ellipsis if it is too long to quote in a message."""
    return text if len(text) <= _MAX_QUOTED_CHARACTERS else f"{text[:_MAX_QUOTED_CHARACTERS]}..."


class ExponentError(EvaluationError):
    """An exponent divides by a value that is zero and is not solved for."""


def evaluate_power(power: sympy.Pow, evaluator: BaseEvaluator) -> Array:
    """Returns the value of `power` in each row, with NaN where its exponent is NaN or divides by zero.

    Floating point would hide such a division, as in `1 / (sigma - 1)` at `sigma = 1`, since 1 to any power is 1, and
    other bases give 0 or infinity without complaint.

    Raises:
        ExponentError: The evaluator has `Need.ALL`, and the divisor that is zero depends only on parameters.
    """
    base, exponent = evaluator.extended_numbers(power.base), evaluator.extended_numbers(power.exp)
    values = extended.power(base, exponent)
    if power.exp.is_Number or np.isfinite(extended.unscaled(exponent)).all():
        return values
    is_undefined = np.isnan(extended.unscaled(exponent)) | _find_division_by_zero(power.exp, evaluator)
    return extended.where(is_undefined, np.array(np.nan), values)


def check_exponents(expression: Expr, evaluator: BaseEvaluator, depends_on_unknowns: Callable[[Expr], bool]) -> None:
    """Raises `ExponentError` if an exponent in `expression` depends only on data and divides by zero.

    Compiled code would not notice such a division. `depends_on_unknowns` tells which exponents are not data.
    """
    for exponent in _exponents_in(expression):
        is_data = not depends_on_unknowns(exponent)
        if is_data and not np.isfinite(evaluator.compact_values(exponent, numeric=True)).all():
            _find_division_by_zero(exponent, evaluator)


@lru_cache(CACHE_SIZE)
def _exponents_in(expression: Expr) -> tuple[Expr, ...]:
    """Returns the distinct exponents that are not plain numbers, leaving out those inside sums and functions."""
    exponents = [expression.exp] if isinstance(expression, sympy.Pow) and not expression.exp.is_Number else []
    for operand in expression.operands if is_op(expression, OPAQUE) else children(expression):
        exponents += _exponents_in(operand)
    return tuple(dict.fromkeys(exponents))


def _find_division_by_zero(exponent: Expr, evaluator: BaseEvaluator) -> BoolArray:
    """Returns a mask of the rows in which `exponent` divides by zero.

    An exponent that is infinite only because a parameter is `inf` does not count. Under `Need.ALL`, a zero divisor that
    depends only on parameters raises `ExponentError`. One that reads a variable does not, since the variable may only
    be passing through zero.
    """
    divides_by_zero, quantities = np.zeros(evaluator.frame.size, bool), evaluator.economy.model.quantities
    whole = Subexpression(exponent, evaluator, np.arange(evaluator.frame.size))
    for part in list(walk_nonfinite(whole, _parts_that_may_divide)):
        if len(rows := _rows_with_zero_divisor(part)):
            divisor = first_operand(part.expression)
            if evaluator.need is Need.ALL and all(quantities[name].role == "param" for name in names_in(divisor)):
                raise _build_exponent_error(divisor, part.evaluator.only(rows[:1]))
            divides_by_zero[part.root_rows[rows]] = True
    return divides_by_zero


def _rows_with_zero_divisor(part: Subexpression) -> IntArray:
    """Returns the rows in which the part is itself a negative power of zero, which is how SymPy writes a division."""
    power = part.expression
    if not isinstance(power, sympy.Pow):
        return np.zeros(0, int)
    with np.errstate(all="ignore"):
        base = extended.unscaled(part.evaluator.extended_numbers(power.base))
    return np.flatnonzero((base == 0) & (part.evaluator.numbers(power.exp) < 0))


def _parts_that_may_divide(part: Subexpression) -> Iterator[Subexpression]:
    """Yields the parts directly below `part` in which to look for a division by zero.

    The search enters arithmetic, sums, the branches of an `if` and the formulas of parameters. It stops at any other
    function, and at a part that is itself a division by zero.
    """
    expression = part.expression
    if isinstance(expression, Ref):
        if (formula := part.formula()) and part.evaluator.economy.follows_formula(expression.target):
            yield replace(formula, evaluator=part.evaluator.lenient())
    elif is_op(expression, "if"):
        # The condition is not searched, and where it is undecided the first branch is.
        condition, value, otherwise = expression.operands
        is_false = part.evaluator.numbers(condition) == 0
        yield part.child(value).only(np.flatnonzero(~is_false))
        yield part.child(otherwise).only(np.flatnonzero(is_false))
    elif is_op(expression, OPAQUE) or not (isinstance(expression, Op) or len(_rows_with_zero_divisor(part))):
        yield from part.operands()


def _build_exponent_error(divisor: Expr, evaluator: BaseEvaluator) -> ExponentError:
    """Returns the error for a divisor that is zero in the evaluator's one row."""
    sets = evaluator.economy.model.sets
    shown_letters = {letter: letter for letter in evaluator.frame.columns if letter in letters_in(divisor)}
    for letter in shown_letters:
        # Inside a sum the letters have no names of the user's.
        if letter.name.startswith("#") and letter.set in sets:
            shown_letters[letter] = sets[letter.set].letter
    text = Printer(sets, shown_letters.values())(substitute_indices(divisor, shown_letters))
    place = evaluator.describe_letters(shown_letters)
    return ExponentError(f"an exponent divides by `{text}`, which is 0{place}", hint=USE_CES_HINT)
