"""Differentiates templates by the chain rule, and represents the results as linear forms.

A *linear form* is a dictionary from keys to symbolic coefficients. It stands for the sum of `coefficient * d(key)`, so
the differential of `x^2 * y` is `{x: 2 * x * y, y: x^2}`. A key that is left out has a coefficient of zero.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from functools import cache
from itertools import zip_longest
from typing import Generic, TypeAlias, TypeVar

import sympy

from hfdsl.errors import ModelError
from hfdsl.model.ir.nodes import ZERO, Expr, IndexLetter, Leaf, Op, Reduce, children, choice, is_op, is_sum, opaque
from hfdsl.model.ir.rewrite import fold, unfold
from hfdsl.model.operators.table import OPERATORS

FormKey = TypeVar("FormKey", bound=Hashable)
Form: TypeAlias = dict[FormKey, Expr]


def scaled(form: Form[FormKey], factor: Expr) -> Form[FormKey]:
    """Returns the linear form with each coefficient multiplied by `factor`."""
    return {key: factor * coefficient for key, coefficient in form.items()} if factor != ZERO else {}


def added(forms: Iterable[Form[FormKey]]) -> Form[FormKey]:
    """Returns the sum of the linear forms, without the keys whose coefficients cancel."""
    total: Form[FormKey] = {}
    for form in forms:
        for key, coefficient in form.items():
            total[key] = total.get(key, ZERO) + coefficient
    return {key: coefficient for key, coefficient in total.items() if coefficient != ZERO}


def if_else_form(condition: Expr, form: Form[FormKey], otherwise: Form[FormKey]) -> Form[FormKey]:
    """Returns the linear form that is `form` where the condition holds, and `otherwise` elsewhere."""
    return {key: choice(condition, form.get(key, ZERO), otherwise.get(key, ZERO)) for key in {**form, **otherwise}}


def is_summation_letter(letter: IndexLetter) -> bool:
    """Returns whether the letter is a generated one, as are those that `open_reduction` makes a sum run over."""
    return letter.name.startswith("#")


def product_as_sum(product: Reduce) -> Expr:
    """Rewrites a product over a set as `exp(sum(log(factor)))`."""
    bound, conditions, factor = unfold(product)
    return sympy.exp(fold("sum", bound, conditions, sympy.log(factor)))


class Differential(Generic[FormKey]):
    """Takes total differentials of templates, in forward mode. The caller says which leaves vary, and how.

    Args:
        of_input: Returns the differential of a reference, a sum or another leaf with no operands. It is `{}` for one
            that is constant.
        is_positive: Returns whether an expression may be taken to be positive, and so be differentiated in logs.

    Attributes:
        of: Returns the differential `dx` of an expression `x`. Results are cached, so they must not be mutated.
        of_log: Returns `d log x = dx / x`, likewise.
    """

    def __init__(self, of_input: Callable[[Leaf], Form[FormKey]], is_positive: Callable[[Expr], bool]) -> None:
        self._of_input, self._is_positive = of_input, is_positive
        self.of: Callable[[Expr], Form[FormKey]] = cache(self._differentiate)
        self.of_log: Callable[[Expr], Form[FormKey]] = cache(self._differentiate_log)

    def _differentiate(self, expr: Expr) -> Form[FormKey]:
        """Returns the expression's differential, by the rules for sums, products, powers, `log` and `exp`."""
        if isinstance(expr, Leaf):
            return self._of_leaf(expr)
        args = children(expr)
        if expr.is_Add:
            return added(map(self.of, args))
        if expr.is_Mul:
            forms = list(map(self.of, args))
            return added(scaled(form, sympy.Mul(*args[:i], *args[i + 1 :])) for i, form in enumerate(forms) if form)
        if expr.is_Pow:
            base, exponent = args
            if self._is_positive(base):
                return scaled(self.of_log(expr), expr)
            through_exponent = scaled(self.of(exponent), expr * sympy.log(base)) if self.of(exponent) else {}
            return added([scaled(self.of(base), exponent * base ** (exponent - 1)), through_exponent])
        if isinstance(expr, sympy.log):
            return self.of_log(args[0])
        return scaled(self.of(args[0]), expr) if isinstance(expr, sympy.exp) else {}

    def _of_leaf(self, leaf: Leaf) -> Form[FormKey]:
        """Returns the differential of a leaf. An `if` is differentiated in each branch, with its condition constant.

        Raises:
            ModelError: If something varies inside an operation or a statistic that has no derivative.
        """
        if isinstance(leaf, Reduce) and leaf.rule.kind == "prod":
            return self.of(product_as_sum(leaf))
        if isinstance(leaf, Reduce) and not is_sum(leaf):
            _, _, operand = unfold(leaf)
            if self.of(operand):
                raise ModelError(f"`{leaf.rule.kind}` has no derivative, so it cannot hold what a firm moves")
            return {}
        if not isinstance(leaf, Op):
            return self._of_input(leaf)
        if leaf.operator == "if":
            return if_else_form(leaf.operands[0], *map(self.of, leaf.operands[1:]))
        if OPERATORS[leaf.operator].is_step:
            return {}
        terms = []
        for operand, partial in zip_longest(leaf.operands, OPERATORS[leaf.operator].partials):
            if form := self.of(operand):
                if partial is None:
                    raise ModelError(f"`{leaf.operator}(...)` cannot hold what a firm moves")
                terms.append(scaled(form, partial(*leaf.operands)))
        return added(terms)

    def _differentiate_log(self, expr: Expr) -> Form[FormKey]:
        """Returns `d log expr`. A product of powers weights its factors by exponents, and a positive sum by shares."""
        args = children(expr)
        if expr.is_Mul:
            return added(map(self.of_log, args))
        if expr.is_Pow:
            base, exponent = args
            through_exponent = scaled(self.of(exponent), sympy.log(base)) if self.of(exponent) else {}
            return added([scaled(self.of_log(base), exponent), through_exponent])
        if isinstance(expr, sympy.exp):
            return self.of(args[0])
        if is_op(expr, "if"):
            return if_else_form(expr.operands[0], *map(self.of_log, expr.operands[1:]))
        if expr.is_Add and self._is_positive(expr):
            return added(scaled(form, opaque(term / expr)) for term in args if (form := self.of_log(term)))
        return scaled(self.of(expr), 1 / expr) if self.of(expr) else {}
