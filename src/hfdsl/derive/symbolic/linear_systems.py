"""Solves small symbolic linear systems, and simplifies their rational coefficients in bounded time.

SymPy's own solvers and simplifiers can take very long on a large expression, so every step here has a limit on size.
"""

import cmath
import math
import random
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, lru_cache

import sympy

from hfdsl.model.ir.algebra import tree_size, with_arguments
from hfdsl.model.ir.nodes import (
    CACHE_SIZE,
    ONE,
    OPAQUE,
    ZERO,
    Expr,
    Leaf,
    children,
    fingerprint,
    if_else,
    is_constant,
    is_op,
    opaque,
)
from hfdsl.model.ir.rewrite import all_leaves
from hfdsl.model.ir.visits import once_per_traversal
from .calculus import FormKey, LinearForm, add_forms, scale_form

# The most nodes in an expression that is factored. A higher limit gives shorter formulas, but factoring takes most of
# the time of a derivation. Cancelling alone is cheaper, and is allowed a multiple of this limit and the next.
_MAX_FACTORED_SIZE = 70
# The most distinct symbols in an expression that is factored, since expanding it costs exponentially in their number.
_MAX_FACTORED_SYMBOLS = 7
# The most unknowns that Cramer's rule is used for. A determinant has up to n! terms, which is 120 here.
_MAX_CRAMER_UNKNOWNS = 5
# Terms cancel if their sum is this small relative to their sizes. It leaves room for some thousands of rounding errors.
_CANCELLATION_TOLERANCE = 1e-12

_IS_FACTORING = ContextVar("is_factoring", default=True)


class SingularSystem(Exception):
    """The linear equations do not determine the unknowns."""


def solve_linear(
    equations: Sequence[LinearForm[FormKey]], unknowns: Sequence[FormKey]
) -> dict[FormKey, LinearForm[FormKey]]:
    """Solves the equations `form = 0`, and returns each unknown as a linear form in the keys that are not unknowns.

    It uses Gaussian elimination while there is a safe pivot, and Cramer's rule for the rest.

    Raises:
        SingularSystem: If the system is not square, or its determinant is identically zero.
    """
    if len(equations) != len(unknowns):
        raise SingularSystem
    if not unknowns:
        return {}
    equations = [{key: value for key, value in form.items() if not is_identically_zero(value)} for form in equations]
    pivot = _find_pivot(equations, unknowns)
    if pivot is None:
        return _solve_by_cramer(equations, unknowns)
    pivot_row, unknown = pivot
    off_pivot = {key: value for key, value in equations[pivot_row].items() if key != unknown}
    formula = scale_form(off_pivot, -1 / equations[pivot_row][unknown])
    reduced = [substitute_forms(form, {unknown: formula}) for row, form in enumerate(equations) if row != pivot_row]
    solution = solve_linear(reduced, [key for key in unknowns if key != unknown])
    return {unknown: substitute_forms(formula, solution), **solution}


def substitute_forms(form: LinearForm[FormKey], solution: dict[FormKey, LinearForm[FormKey]]) -> LinearForm[FormKey]:
    """Substitutes `solution`, which maps keys to linear forms, into `form`, and simplifies the coefficients."""
    terms = (scale_form(solution[key], value) if key in solution else {key: value} for key, value in form.items())
    return simplify_form(add_forms(terms))


def simplify_form(form: LinearForm[FormKey]) -> LinearForm[FormKey]:
    """Simplifies each coefficient of a linear form, and drops those that turn out to be zero."""
    return {key: simplified for key, value in form.items() if (simplified := simplify_rational(value)) != ZERO}


def _find_pivot(equations: Sequence[LinearForm[FormKey]], unknowns: Sequence[FormKey]) -> tuple[int, FormKey] | None:
    """Returns the (row, unknown) to pivot on, or None if Cramer's rule should be used.

    A pivot is safe if no parameter value can make it zero without making the whole system singular. That is so if it is
    a number, or the only entry of its row or column. If no pivot is safe and the system is too large for Cramer's rule,
    the entry with the shortest formula is returned.
    """
    entries = [(row, key) for row, form in enumerate(equations) for key in unknowns if key in form]
    in_row, in_column = Counter(row for row, _ in entries), Counter(key for _, key in entries)
    for row, key in entries:
        if equations[row][key].is_Number or in_row[row] == 1 or in_column[key] == 1:
            return row, key
    if entries and len(unknowns) > _MAX_CRAMER_UNKNOWNS:
        return min(entries, key=lambda entry: tree_size(equations[entry[0]][entry[1]]))
    return None


def _solve_by_cramer(
    equations: Sequence[LinearForm[FormKey]], unknowns: Sequence[FormKey]
) -> dict[FormKey, LinearForm[FormKey]]:
    """Solves the equations `form = 0` by Cramer's rule, and returns each unknown as a linear form in the other keys.

    It divides by nothing but the determinant. Raises `SingularSystem` if the determinant is identically zero.
    """
    # Each distinct entry becomes a plain symbol, which keeps SymPy from expanding it.
    symbols: dict[Expr, Expr] = {ZERO: ZERO}
    entries = [form.get(key, ZERO) for form in equations for key in unknowns]
    placeholders = [symbols.setdefault(entry, sympy.Symbol(f"m{len(symbols)}")) for entry in entries]
    matrix = sympy.Matrix(len(equations), len(unknowns), placeholders)
    entry_of = {symbol: entry for entry, symbol in symbols.items() if entry != ZERO}
    determinant = simplify_rational(matrix.det(method="laplace").xreplace(entry_of))
    if is_identically_zero(determinant):
        raise SingularSystem
    adjugate = matrix.adjugate(method="laplace").xreplace(entry_of)
    constants = [{key: value for key, value in form.items() if key not in unknowns} for form in equations]
    solution = {}
    for i, unknown in enumerate(unknowns):
        terms = (scale_form(form, -adjugate[i, j] / determinant) for j, form in enumerate(constants))
        solution[unknown] = simplify_form(add_forms(terms))
    return solution


@once_per_traversal
def divide_termwise(expr: Expr, divisor: Expr) -> Expr:
    """Returns `expr / divisor`, with the division moved into each term of a sum and each branch of an `if`.

    This lets `divisor` cancel where it is a factor: `(p * y + c * y) / y` becomes `p + c`, which is defined at `y = 0`.
    """
    if divisor == ONE or divisor not in all_leaves(expr):
        return expr / divisor
    if expr.is_Add:
        return sympy.Add(*(divide_termwise(term, divisor) for term in children(expr)))
    if is_op(expr, "if"):
        return if_else(expr.operands[0], *(divide_termwise(branch, divisor) for branch in expr.operands[1:]))
    factors = [factor for factor in children(expr) if divisor in all_leaves(factor)] if expr.is_Mul else []
    return expr / factors[0] * divide_termwise(factors[0], divisor) if len(factors) == 1 else expr / divisor


@contextmanager
def skip_factoring() -> Iterator[None]:
    """Makes `simplify_rational` skip factoring within a `with` block.

    This saves time on formulas that are neither shown to the user nor part of the equations to solve.
    """
    token = _IS_FACTORING.set(False)
    try:
        yield
    finally:
        _IS_FACTORING.reset(token)


def simplify_rational(expr: Expr) -> Expr:
    """Cancels and factors a small rational expression, unless that makes it longer.

    A large expression is made opaque instead, so that later steps cannot expand it.
    """
    for factor in children(expr) if expr.is_Mul else ():
        # An opaque share `term / total` times its own total is just the term.
        if is_op(factor, OPAQUE) and any(1 / x in expr.args for x in children(factor.operands[0]) if x.is_Pow):
            return simplify_rational(expr / factor * factor.operands[0])
    size = tree_size(expr)
    # One operation on two atoms is as simple as it can be.
    if size <= 3:
        return expr
    if size > _MAX_FACTORED_SIZE or not _IS_FACTORING.get():
        return opaque(expr)
    rational, meanings = _as_rational_function(expr)
    if len(meanings) > _MAX_FACTORED_SYMBOLS or not rational.has(sympy.Add):
        return expr
    factored = _substitute_symbols(_factor(rational), meanings)
    return factored if tree_size(factored) <= size else expr


# The same fraction in plain symbols comes up for every market, scenario and integral of one form.
_cancel = lru_cache(CACHE_SIZE)(sympy.cancel)


@lru_cache(CACHE_SIZE)
def _factor(rational: Expr) -> Expr:
    factored: Expr = sympy.factor(_cancel(rational))
    return factored


def _substitute_symbols(expr: Expr, meanings: dict[Expr, Expr]) -> Expr:
    """Returns `expr.xreplace(meanings)`, for `meanings` whose keys are symbols."""
    if is_constant(expr) or not expr.args:
        return meanings.get(expr, expr)
    return with_arguments(expr, [_substitute_symbols(child, meanings) for child in children(expr)])


def cancel_fraction(expr: Expr) -> Expr:
    """Returns the expression as one fraction in lowest terms, or unchanged if it is too large to try."""
    rational, meanings = _as_rational_function(expr)
    is_small = tree_size(rational) <= 4 * _MAX_FACTORED_SIZE and len(meanings) <= 2 * _MAX_FACTORED_SYMBOLS
    return _substitute_symbols(_cancel(rational), meanings) if is_small else expr


def _as_rational_function(expr: Expr) -> tuple[Expr, dict[Expr, Expr]]:
    """Returns the expression as a rational function of plain symbols, and the subexpression that each one stands for.

    Whole powers up to the cube stay. A higher one becomes a symbol, since it would expand into many terms.
    """
    symbols: dict[Expr, Expr] = {}

    def rewrite(node: Expr) -> Expr:
        if node.is_Add or node.is_Mul or (isinstance(node, sympy.Pow) and node.exp.is_Integer and abs(node.exp) <= 3):
            return with_arguments(node, map(rewrite, children(node)))
        return node if node.is_Rational else symbols.setdefault(node, sympy.Symbol(f"m{len(symbols)}"))

    return rewrite(expr), {symbol: node for node, symbol in symbols.items()}


@lru_cache(CACHE_SIZE)
def is_identically_zero(expr: Expr) -> bool:
    """Returns whether the expression is zero for all values of its leaves, judged at three pseudo-random points.

    If it cannot be evaluated there, the answer is False.
    """
    try:
        samples = (_evaluate_at_random_point(expr, seed) for seed in range(3))
        return all(abs(value) <= _CANCELLATION_TOLERANCE * size for value, size in samples)
    except (ZeroDivisionError, OverflowError, ValueError):
        return False


def _evaluate_at_random_point(expr: Expr, seed: int) -> tuple[complex, float]:
    """Evaluates `expr` with each leaf set to a pseudo-random number near 1, which `seed` determines.

    Returns the value, and the size that the value would have if no terms cancelled. Values are complex, so that a
    negative number has a root and a log. An `if` gets a random value like any other leaf, since either branch may be
    nonzero. Raises ValueError if a power or a function gives 0, since that may be an underflow.
    """

    @cache
    def evaluate(node: Expr) -> tuple[complex, float]:
        if is_op(node, OPAQUE):
            return evaluate(node.operands[0])
        evaluated = list(map(evaluate, children(node)))
        values, sizes = [value for value, _ in evaluated], [size for _, size in evaluated]
        if node.is_Add:
            return sum(values), sum(sizes)
        if node.is_Mul:
            return math.prod(values), math.prod(sizes)
        if isinstance(node, Leaf):
            result = complex(random.Random(f"{seed}{fingerprint(node)}").uniform(0.7, 1.3))
        elif node.is_Pow:
            result = values[0] ** values[1]
        else:
            result = getattr(cmath, type(node).__name__)(values[0]) if values else complex(node)
        if not result and values:
            raise ValueError("underflow")
        return result, abs(result)

    return evaluate(expr)
