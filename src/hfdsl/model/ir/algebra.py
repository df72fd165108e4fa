"""Builds sums, products, powers and exponentials of templates, as SymPy would but without its search for special cases.

SymPy's constructors ask whether each operand is real, zero or infinite, and rebuild every factor of a product. About a
leaf it can learn nothing, so that work is nearly always in vain. These functions build the result directly where no
such question matters, and leave every other case to SymPy. Their results are cached, so that equal templates are mostly
one object, and comparing them takes one step.
"""

from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any, cast

import sympy
from sympy.core.basic import ordering_of_classes

from .nodes import CACHE_SIZE, ONE, OPAQUE, ZERO, Expr, children, is_constant, is_op, opaque

_CLASS_RANKS = {name: rank for rank, name in enumerate(ordering_of_classes)}
_ONE_ARGUMENT = sympy.FiniteSet(1)
_NOT_REAL = (sympy.nan, sympy.zoo, sympy.I)
# The most nodes that a definition is written out with. Below it, terms of different definitions can cancel and printed
# equations show them in full, as formulas of a few lines should. Above it, SymPy's visits to each node add up.
_MAX_UNSHARED_SIZE = 250
# A fraction with more bits than this is far beyond a double's precision, and repeated squaring would double them.
_MAX_EXACT_BITS = 4096


@lru_cache(CACHE_SIZE)
def tree_size(expression: Expr) -> int:
    """Returns the number of nodes that SymPy sees. A repeated subexpression counts each time, and a leaf as one."""
    return 1 + sum(map(tree_size, expression.args))


def shared(value: Expr) -> Expr:
    """Returns a `value` that may be used many times, as one opaque leaf if it is large.

    SymPy treats an expression as a tree, which doubles with each definition that uses the one before twice. It does not
    look into a leaf, and every stage works on a leaf once, however often it is used.
    """
    number, rest = value.as_coeff_Mul()
    if isinstance(number, sympy.Rational) and max(abs(number.p), number.q).bit_length() > _MAX_EXACT_BITS:
        value = multiply(sympy.Float(number), rest)
    return opaque(value) if tree_size(value) > _MAX_UNSHARED_SIZE else value


def is_shared(expression: Expr) -> bool:
    """Returns whether `expression` is an opaque leaf as large as those that `shared` makes."""
    return is_op(expression, OPAQUE) and tree_size(expression.operands[0]) > _MAX_UNSHARED_SIZE


@lru_cache(CACHE_SIZE)
def _sort_key(expression: Expr) -> tuple[object, ...]:
    """Returns a key that orders terms and factors as `sympy.Basic.compare` does."""
    name = type(expression).__name__
    contents = tuple(map(_sort_key, expression.args)) or expression._hashable_content()
    return _CLASS_RANKS.get(name, len(_CLASS_RANKS)), name, len(contents), *contents


@lru_cache(CACHE_SIZE)
def is_undefined(expression: Expr) -> bool:
    """Returns whether SymPy has found a piece of the expression to have no real value, such as `1 / 0`."""
    if not expression.args:
        return any(expression is value for value in _NOT_REAL)
    return isinstance(expression, sympy.AccumBounds) or any(map(is_undefined, expression.args))


@lru_cache(CACHE_SIZE)
def _is_ordinary(expression: Expr) -> bool:
    """Returns whether all the numbers in the expression are real and finite."""
    if isinstance(expression, sympy.Add | sympy.Mul | sympy.Pow | sympy.exp | sympy.log):
        return all(map(_is_ordinary, expression.args))
    return isinstance(expression, sympy.Symbol | sympy.Rational | sympy.Float | sympy.NumberSymbol)


@lru_cache(CACHE_SIZE)
def _node(kind: type, arguments: tuple[Expr, ...]) -> Expr:
    """Returns the operation on exactly these arguments."""
    node: Any = sympy.Expr.__new__(kind, *arguments)
    if issubclass(kind, sympy.Function):
        node.nargs = _ONE_ARGUMENT
    else:
        node.is_commutative = True
    return cast("Expr", node)


def _sorted_node(kind: type[sympy.Add | sympy.Mul], number: Expr, others: Iterable[Expr]) -> Expr:
    """Returns the sum or product of `number` and the `others`, in SymPy's order. Nothing in it may combine."""
    arguments = sorted(others, key=_sort_key)
    if number is not kind.identity or not arguments:
        arguments.insert(0, number)
    return _node(cast("type", kind), tuple(arguments)) if len(arguments) > 1 else arguments[0]


def _without_number(term: Expr) -> tuple[Expr, ...]:
    """Returns the factors of `term` other than its numerical coefficient."""
    factors = children(term) if term.is_Mul else (term,)
    return factors[1:] if factors[0].is_Number else factors


@lru_cache(CACHE_SIZE)
def add(*terms: Expr) -> Expr:
    """Returns `sympy.Add(*terms)`."""
    if not all(map(_is_ordinary, terms)):
        return sympy.Add(*terms)
    number, pending = ZERO, list(terms)
    like_terms: dict[tuple[Expr, ...], list[Expr]] = {}
    for term in pending:
        if term.is_Add:
            pending += children(term)
        elif term.is_Number:
            number = term if number is ZERO and not term.is_zero else number + term
        else:
            like_terms.setdefault(_without_number(term), []).append(term)
    merged = (group[0] if len(group) == 1 else sympy.Add(*group) for group in like_terms.values())
    return _sorted_node(sympy.Add, number, (term for term in merged if term is not ZERO))


def _like_factor_key(factor: Expr) -> tuple[Expr, ...]:
    """Returns what factors have in common if SymPy merges them: the base, and the exponent but for its coefficient."""
    if isinstance(factor, sympy.exp):
        return sympy.E, *_without_number(factor.exp)
    return (factor.base, *_without_number(factor.exp)) if isinstance(factor, sympy.Pow) else (factor,)


@lru_cache(CACHE_SIZE)
def multiply(*factors: Expr) -> Expr:
    """Returns `sympy.Mul(*factors)`."""
    factors = tuple(factor for factor in factors if factor is not ONE)
    if len(factors) < 2 or not all(map(_is_ordinary, factors)):
        return factors[0] if len(factors) == 1 else sympy.Mul(*factors)
    if any(factor is ZERO for factor in factors):
        return ZERO
    number, pending = ONE, list(factors)
    number_powers: list[Expr] = []
    like_factors: dict[tuple[Expr, ...], list[Expr]] = {}
    for factor in pending:
        if factor.is_Mul:
            pending += children(factor)
        elif factor.is_Number:
            number = factor if number is ONE else number * factor
        elif (key := _like_factor_key(factor))[0].is_Number:
            number_powers.append(factor)
        else:
            like_factors.setdefault(key, []).append(factor)
    groups = list(like_factors.values())
    if any(len(group) > 1 for group in groups):
        return multiply(number, *number_powers, *map(_merge_powers, groups))
    others = [group[0] for group in groups]
    if number_powers:
        number, rest = sympy.Mul(number, *number_powers).as_coeff_Mul()
        others += () if rest is ONE else sympy.Mul.make_args(rest)
    if number.is_zero:
        return sympy.Mul(*factors)
    if len(others) == 1 and others[0].is_Add and number is not ONE:
        return add(*(multiply(number, term) for term in children(others[0])))
    return _sorted_node(sympy.Mul, number, others)


def _merge_powers(powers: list[Expr]) -> Expr:
    """Returns the product of powers of one base, whose exponents are multiples of each other."""
    if len(powers) == 1:
        return powers[0]
    pairs = [x.as_base_exp() if isinstance(x, sympy.Pow | sympy.exp) else (x, ONE) for x in powers]
    return raise_to(pairs[0][0], add(*(exponent for _, exponent in pairs)))


@lru_cache(CACHE_SIZE)
def raise_to(base: Expr, exponent: Expr) -> Expr:
    """Returns `sympy.Pow(base, exponent)`."""
    if base is sympy.E:
        return exponential(exponent)
    if is_constant(base) or exponent is ZERO or exponent is ONE or not (_is_ordinary(base) and _is_ordinary(exponent)):
        return sympy.Pow(base, exponent)
    if not isinstance(base, sympy.Mul | sympy.Pow | sympy.exp):
        return _node(sympy.Pow, (base, exponent))
    if exponent.is_Integer and base.is_Mul:
        return multiply(*(raise_to(factor, exponent) for factor in children(base)))
    if isinstance(base, sympy.Pow | sympy.exp):
        if exponent.is_Integer:
            return raise_to(base.base, multiply(base.exp, exponent))
        stays = not is_constant(base.exp)
    else:
        stays = not exponent.is_Number
    return _node(sympy.Pow, (base, exponent)) if stays else sympy.Pow(base, exponent)


@lru_cache(CACHE_SIZE)
def exponential(exponent: Expr) -> Expr:
    """Returns `sympy.exp(exponent)`. Only a term that is a constant, or a constant times a log, can simplify."""

    def stays(term: Expr) -> bool:
        varying = [factor for factor in sympy.Mul.make_args(term) if not is_constant(factor)]
        return len(varying) > 1 or (len(varying) == 1 and not isinstance(varying[0], sympy.log))

    if _is_ordinary(exponent) and all(map(stays, sympy.Add.make_args(exponent))):
        return _node(sympy.exp, (exponent,))
    return sympy.exp(exponent)


def logarithm(value: Expr) -> Expr:
    """Returns `sympy.log(value)`."""
    return sympy.log(value) if is_constant(value) else _node(sympy.log, (value,))


def negate(value: Expr) -> Expr:
    """Returns `-value`."""
    return multiply(sympy.S.NegativeOne, value)


def subtract(left: Expr, right: Expr) -> Expr:
    """Returns `left - right`."""
    return add(left, negate(right))


def divide(numerator: Expr, denominator: Expr) -> Expr:
    """Returns `numerator * denominator ** -1`."""
    return multiply(numerator, raise_to(denominator, sympy.S.NegativeOne))


_CONSTRUCTORS: dict[type, Callable[..., Expr]] = {
    sympy.Add: add, sympy.Mul: multiply, sympy.Pow: raise_to, sympy.exp: exponential, sympy.log: logarithm
}  # fmt: skip


def with_arguments(expression: Expr, arguments: Iterable[Expr]) -> Expr:
    """Returns `expression.func(*arguments)`."""
    return _CONSTRUCTORS.get(type(expression), expression.func)(*arguments)


def with_renamed_arguments(expression: Expr, arguments: list[Expr]) -> Expr:
    """Returns `with_arguments` for `arguments` that differ from the old only in the names of their distinct leaves.

    Nothing can then simplify, and a product that was factored on purpose stays so.
    """
    if isinstance(expression, sympy.Add | sympy.Mul):
        if arguments[0].is_Number:
            return _sorted_node(type(expression), arguments[0], arguments[1:])
        return _sorted_node(type(expression), expression.identity, arguments)
    if isinstance(expression, sympy.Pow | sympy.exp | sympy.log):
        return _node(expression.func, tuple(arguments))
    return expression.func(*arguments)
