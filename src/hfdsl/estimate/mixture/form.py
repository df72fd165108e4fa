"""Recognises a mixture, and one of normals, however its density is written."""

from __future__ import annotations

from dataclasses import dataclass

import sympy

from hfdsl.model.ir.nodes import Expr
from .likelihood import Separable, logs_of_parts


@dataclass(frozen=True)
class Normals:
    """`rows` holds each class's weight, up to a common factor; then their means; then their variances."""

    value: Expr
    rows: tuple[tuple[Expr, ...], ...]


def class_densities(likelihood: Separable) -> list[Expr]:
    """The log of each class's weighted density; nothing if the likelihood is no mixture."""
    moving = [x for x in sympy.Add.make_args(likelihood.term) if likelihood.moves(x)]
    if len(moving) != 1 or moving[0].func is not sympy.log:
        return []
    parts = logs_of_parts(moving[0].args[0])
    return parts if len(parts) > 1 and likelihood.separates else []


def as_normals(likelihood: Separable, parts: list[Expr]) -> Normals | None:
    """If the classes are normal in one value, and the same for all observations of a problem."""
    classes, value, rests = [], None, set()
    for part in parts:
        varying, steady = sympy.sift(_terms(part), likelihood.varies, binary=True)
        squares = [
            (term, x.base)
            for term in varying
            for x in sympy.Mul.make_args(term)
            if x.is_Pow and x.exp == 2 and likelihood.varies(x) and not likelihood.varies(term / x)
        ]
        if len(squares) != 1:
            return None
        term, distance = squares[0]
        own = sympy.Add(*filter(likelihood.varies, sympy.Add.make_args(distance)))
        value = own if value is None else value
        ratio, rest = sympy.cancel(own / value), sympy.Add(*varying) - term
        if not ratio.is_Number or likelihood.moves(own) or likelihood.moves(rest):
            return None
        variance = -(distance**2) / (2 * term * ratio**2)
        classes.append((sympy.exp(sympy.Add(*steady)) * sympy.sqrt(variance), (own - distance) / ratio, variance))
        rests.add(rest)
    return Normals(value, tuple(zip(*classes, strict=True))) if len(rests) == 1 else None


def _terms(part: Expr) -> list[Expr]:
    """With the log of a product as a sum, where a factor of it is data."""
    terms = []
    for term in sympy.Add.make_args(part):
        factors = sympy.Mul.make_args(term.args[0]) if term.func is sympy.log else ()
        terms += [sympy.log(x, evaluate=False) for x in factors] or [term]
    return terms
