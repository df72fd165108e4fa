"""Small symbolic linear systems, solved and tidied in bounded time."""

from __future__ import annotations

import cmath
import math
import random
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

import sympy

from hfdsl.model.ir.nodes import ONE, OPAQUE, ZERO, Expr, Leaf, choice, fingerprint, is_op, opaque
from hfdsl.model.ir.rewrite import all_leaves
from .calculus import Form, added, scaled

_MAX_FACTORED_SIZE, _MAX_FACTORED_ATOMS, _MAX_DETERMINANT = 70, 7, 5
_TIDYING = ContextVar("tidying", default=True)


class Singular(Exception):
    """The equations do not determine the unknowns."""


def solve_linear(equations: Sequence[Form], unknowns: Sequence[Hashable]) -> dict[Hashable, Form]:
    """Each unknown as a form in the other keys, where every equation's form is zero."""
    if len(equations) != len(unknowns):
        raise Singular
    if not unknowns:
        return {}
    equations = [{key: value for key, value in form.items() if not vanishes(value)} for form in equations]
    pivot = _pivot(equations, unknowns)
    if pivot is None:
        return _cramer(equations, unknowns)
    row, unknown = pivot
    rest = {key: value for key, value in equations[row].items() if key != unknown}
    solved = scaled(rest, -1 / equations[row][unknown])
    others = [substituted(form, {unknown: solved}) for at, form in enumerate(equations) if at != row]
    solution = solve_linear(others, [other for other in unknowns if other != unknown])
    return {unknown: substituted(solved, solution), **solution}


def substituted(form: Form, solution: dict[Hashable, Form]) -> Form:
    parts = (scaled(solution[key], value) if key in solution else {key: value} for key, value in form.items())
    return {key: tidied for key, value in added(parts).items() if (tidied := tidy(value)) != ZERO}


def _pivot(equations: Sequence[Form], unknowns: Sequence[Hashable]) -> tuple[int, Hashable] | None:
    """A pivot that no parameter value can turn to zero without making the whole system singular."""
    entries = [(row, key) for row, form in enumerate(equations) for key in unknowns if key in form]
    for row, key in entries:
        alone = sum(at == row for at, _ in entries) == 1 or sum(other == key for _, other in entries) == 1
        if equations[row][key].is_Number or alone:
            return row, key
    if entries and len(unknowns) > _MAX_DETERMINANT:
        return min(entries, key=lambda entry: _size(equations[entry[0]][entry[1]]))
    return None


def _cramer(equations: Sequence[Form], unknowns: Sequence[Hashable]) -> dict[Hashable, Form]:
    masks: dict[Expr, Expr] = {ZERO: ZERO}
    rows = [
        [masks.setdefault(form.get(key, ZERO), sympy.Symbol(f"m{len(masks)}")) for key in unknowns]
        for form in equations
    ]
    matrix, unmask = sympy.Matrix(rows), {mask: value for value, mask in masks.items() if value != ZERO}
    determinant = tidy(matrix.det(method="laplace").xreplace(unmask))
    if vanishes(determinant):
        raise Singular
    adjugate = matrix.adjugate(method="laplace").xreplace(unmask)
    rests = [{key: value for key, value in form.items() if key not in unknowns} for form in equations]
    return {
        unknown: substituted(
            added(scaled(rest, -adjugate[at, row] / determinant) for row, rest in enumerate(rests)), {}
        )
        for at, unknown in enumerate(unknowns)
    }


def quotient(e: Expr, factor: Expr) -> Expr:
    """Divides term by term, so that a factor that may be zero cancels wherever it can."""
    if factor == ONE or factor not in all_leaves(e):
        return e / factor
    if e.is_Add:
        return sympy.Add(*(quotient(term, factor) for term in e.args))
    if is_op(e, "if"):
        return choice(e.operands[0], *(quotient(part, factor) for part in e.operands[1:]))
    holders = [part for part in e.args if factor in all_leaves(part)] if e.is_Mul else []
    return e / holders[0] * quotient(holders[0], factor) if len(holders) == 1 else e / factor


def _size(e: Expr) -> int:
    return 1 + sum(map(_size, e.args))


@contextmanager
def untidied() -> Iterator[None]:
    """Skips the factoring, which takes most of the time, for formulas that are neither shown nor solved with."""
    token = _TIDYING.set(False)
    try:
        yield
    finally:
        _TIDYING.reset(token)


def tidy(e: Expr) -> Expr:
    """Cancels and factors a small rational expression. A large one is kept whole, so that nothing swells."""
    for factor in e.args if e.is_Mul else ():
        # A share times its own total is just the term.
        if is_op(factor, OPAQUE) and any(1 / x in e.args for x in factor.operands[0].args if x.is_Pow):
            return tidy(e / factor * factor.operands[0])
    if _size(e) <= 3:
        return e
    if _size(e) > _MAX_FACTORED_SIZE or not _TIDYING.get():
        return opaque(e)
    masked, unmask = _masked(e)
    if len(unmask) > _MAX_FACTORED_ATOMS or not masked.has(sympy.Add):
        return e
    factored = sympy.factor(sympy.cancel(masked)).xreplace(unmask)
    return factored if _size(factored) <= _size(e) else e


def cancelled(e: Expr) -> Expr:
    """The expression as one fraction in lowest terms, unless it is too large to try."""
    masked, unmask = _masked(e)
    return (
        sympy.cancel(masked).xreplace(unmask)
        if _size(masked) <= 4 * _MAX_FACTORED_SIZE and len(unmask) <= 2 * _MAX_FACTORED_ATOMS
        else e
    )


def _masked(e: Expr) -> tuple[Expr, dict[Expr, Expr]]:
    """A rational function of plain symbols, and what each symbol stands for."""
    masks: dict[Expr, Expr] = {}

    def mask(part: Expr) -> Expr:
        if part.is_Add or part.is_Mul or (part.is_Pow and part.exp.is_Integer and abs(part.exp) <= 3):
            return part.func(*map(mask, part.args))
        return part if part.is_Rational else masks.setdefault(part, sympy.Symbol(f"m{len(masks)}"))

    return mask(e), {symbol: part for part, symbol in masks.items()}


def vanishes(e: Expr) -> bool:
    """Whether the expression's terms cancel at several arbitrary points, and so everywhere."""
    try:
        return all(abs(value) <= 1e-12 * size for value, size in (_value_at(e, point) for point in range(3)))
    except (ZeroDivisionError, OverflowError, ValueError):
        return False


def _value_at(expression: Expr, point: int) -> tuple[complex, float]:
    """The value, and the size of the terms before they cancel. A choice is opaque: any one branch may be nonzero."""

    @cache
    def value(e: Expr) -> tuple[complex, float]:
        if is_op(e, OPAQUE):
            return value(e.operands[0])
        parts, sizes = zip(*map(value, e.args), strict=True) if e.args else ((), ())
        if e.is_Add or e.is_Mul:
            return (sum(parts), sum(sizes)) if e.is_Add else (math.prod(parts), math.prod(sizes))
        if isinstance(e, Leaf):
            result = complex(random.Random(f"{point}{fingerprint(e)}").uniform(0.7, 1.3))
        elif e.is_Pow:
            result = parts[0] ** parts[1]
        else:
            result = getattr(cmath, type(e).__name__)(parts[0]) if parts else complex(e)
        if not result and parts:
            raise ValueError("underflow")
        return result, abs(result)

    return value(expression)
