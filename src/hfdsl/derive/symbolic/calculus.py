"""Differentials of templates, as linear forms."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from functools import cache
from itertools import zip_longest

import sympy

from hfdsl.errors import ModelError
from hfdsl.model.ir.nodes import ZERO, Expr, IndexLetter, Leaf, Op, Reduce, choice, is_op, is_sum, opaque
from hfdsl.model.ir.rewrite import fold, unfold
from hfdsl.model.operators.table import OPERATORS

# What moves, and its coefficient.
Form = dict[Hashable, Expr]


def scaled(form: Form, factor: Expr) -> Form:
    return {key: factor * coefficient for key, coefficient in form.items()} if factor != ZERO else {}


def added(forms: Iterable[Form]) -> Form:
    total: Form = {}
    for form in forms:
        for key, coefficient in form.items():
            total[key] = total.get(key, ZERO) + coefficient
    return {key: coefficient for key, coefficient in total.items() if coefficient != ZERO}


def either(condition: Expr, form: Form, otherwise: Form) -> Form:
    return {key: choice(condition, form.get(key, ZERO), otherwise.get(key, ZERO)) for key in {**form, **otherwise}}


def is_summed(letter: IndexLetter) -> bool:
    """Whether a sum that has been opened runs over the letter, which is then a fresh one."""
    return letter.name.startswith("#")


def product_as_sum(leaf: Reduce) -> Expr:
    bound, conditions, body = unfold(leaf)
    return sympy.exp(fold("sum", bound, conditions, sympy.log(body)))


class Differential:
    """`seed` gives the differential of a reference or a sum; `positive` says what may be divided by."""

    def __init__(self, seed: Callable[[Leaf], Form], positive: Callable[[Expr], bool]) -> None:
        self._seed, self._positive = seed, positive
        self.of = cache(self._of)
        self.relative = cache(self._relative)

    def _of(self, e: Expr) -> Form:
        if isinstance(e, Leaf):
            return self._of_leaf(e)
        if e.is_Add:
            return added(map(self.of, e.args))
        if e.is_Mul:
            moving = [(at, form) for at, factor in enumerate(e.args) if (form := self.of(factor))]
            return added(scaled(form, sympy.Mul(*e.args[:at], *e.args[at + 1 :])) for at, form in moving)
        if e.is_Pow and self._positive(e.base):
            return scaled(self.relative(e), e)
        if e.is_Pow:
            by_exponent = scaled(self.of(e.exp), e * sympy.log(e.base)) if self.of(e.exp) else {}
            return added([scaled(self.of(e.base), e.exp * e.base ** (e.exp - 1)), by_exponent])
        if isinstance(e, sympy.log):
            return self.relative(e.args[0])
        return scaled(self.of(e.args[0]), e) if isinstance(e, sympy.exp) else {}

    def _of_leaf(self, leaf: Leaf) -> Form:
        if isinstance(leaf, Reduce) and leaf.rule.kind == "prod":
            return self.of(product_as_sum(leaf))
        if isinstance(leaf, Reduce) and not is_sum(leaf):
            if self.of(unfold(leaf)[2]):
                raise ModelError(f"`{leaf.rule.kind}` has no derivative, so it cannot hold what a firm moves")
            return {}
        if not isinstance(leaf, Op):
            return self._seed(leaf)
        if leaf.operator == "if":
            return either(leaf.operands[0], *map(self.of, leaf.operands[1:]))
        if OPERATORS[leaf.operator].is_step:
            return {}
        terms = []
        for operand, partial in zip_longest(leaf.operands, OPERATORS[leaf.operator].partials):
            if form := self.of(operand):
                if partial is None:
                    raise ModelError(f"`{leaf.operator}(...)` cannot hold what a firm moves")
                terms.append(scaled(form, partial(*leaf.operands)))
        return added(terms)

    def _relative(self, e: Expr) -> Form:
        """The differential of the logarithm. For products of powers its coefficients are the exponents."""
        if e.is_Mul:
            return added(map(self.relative, e.args))
        if e.is_Pow:
            by_exponent = scaled(self.of(e.exp), sympy.log(e.base)) if self.of(e.exp) else {}
            return added([scaled(self.relative(e.base), e.exp), by_exponent])
        if isinstance(e, sympy.exp):
            return self.of(e.args[0])
        if is_op(e, "if"):
            return either(e.operands[0], *map(self.relative, e.operands[1:]))
        if e.is_Add and self._positive(e):
            return added(scaled(form, opaque(term / e)) for term in e.args if (form := self.relative(term)))
        return scaled(self.of(e), 1 / e) if self.of(e) else {}
