"""Divides an equation by a mass of firms where that multiplies every term, as in free entry.

Left in, it makes a mass of zero look like a solution, and the search heads for it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import sympy

from hfdsl.model.ir.model import Complementarity, Domain, Equation, Model
from hfdsl.model.ir.nodes import ZERO, Expr, Key, Reduce, Ref, is_op, is_sum
from hfdsl.model.ir.rewrite import fold, names_in, substitute, unfold


def per_firm(model: Model) -> Model:
    used = {name for mass in model.masses.values() for name in names_in(mass)}
    masses = [x for x in model.quantities_with_role("var") if x.name in used and x.bounds.lower == 0]

    def own_masses(domain: Domain) -> Iterator[Ref]:
        for mass in masses:
            choices = ([x for x in domain.letters if x.set == name] for name in mass.domain.sets)
            yield from (Ref(mass.name, indices) for indices in product(*choices))

    def divided(equation: Equation) -> Equation:
        for mass in own_masses(equation.domain):
            equation = replace(equation, left=_cancelled(equation.left, mass), right=_cancelled(equation.right, mass))
            if model.quantities[mass.target].bounds.closed[0]:
                continue
            left, right = _quotient(equation.left, mass), _quotient(equation.right, mass)
            if left is not None and right is not None:
                return replace(equation, left=left, right=right)
        return equation

    def divided_pair(pair: Complementarity) -> Complementarity:
        """A mass may be zero here, and a value for each of its firms is then that of the first to enter."""
        sides = list(pair.sides)
        for mass, at in product(own_masses(pair.domain), (0, 1)):
            sides[at] = larger, smaller = _cancelled(sides[at][0], mass), _cancelled(sides[at][1], mass)
            if pair.sides[1 - at] == (mass, ZERO):
                left, right = _quotient(larger, mass), _quotient(smaller, mass)
                sides[at] = sides[at] if left is None or right is None else (left, right)
        return replace(pair, sides=tuple(sides))

    if not masses:
        return model
    pairs = tuple(map(divided_pair, model.complementarities))
    return replace(model, equations=tuple(map(divided, model.equations)), complementarities=pairs)


def _cancelled(e: Expr, mass: Ref) -> Expr:
    """Takes the mass out of both parts of a ratio, such as a mean over firms."""
    if e.is_Add:
        return sympy.Add(*(_cancelled(term, mass) for term in e.args))
    for factor in e.args if e.is_Mul else ():
        if factor.is_Pow and factor.exp == -1:
            above, below = _quotient(e / factor, mass), _quotient(factor.base, mass)
            if above is not None and below is not None:
                return above / below
    return e


def _quotient(e: Expr, mass: Ref) -> Expr | None:
    """None unless the mass is a factor of each term."""
    if e in (mass, ZERO):
        return e / mass
    if e.is_Add:
        terms = [_quotient(term, mass) for term in e.args]
        return None if None in terms else sympy.Add(*terms)
    for at, factor in enumerate(e.args if e.is_Mul else ()):
        if (rest := _quotient(factor, mass)) is not None:
            return sympy.Mul(*e.args[:at], rest, *e.args[at + 1 :])
    if isinstance(e, Reduce) and is_sum(e):
        bound, conditions, body = unfold(e)
        # In a sum over one sector, the mass is written as that of each firm's sector.
        ties = [x.operands for x in conditions if is_op(x, "==") and all(isinstance(y, Key) for y in x.operands)]
        inside = substitute(mass, {outer.indices[0]: inner.indices[0] for inner, outer in ties})
        if (rest := _quotient(body, inside)) is not None:
            return fold(e.rule.kind, bound, conditions, rest)
    return None
