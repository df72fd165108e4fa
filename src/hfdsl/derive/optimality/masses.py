"""Divides an equation by a mass of firms where that multiplies every term, as in a condition for free entry.

Left in, the factor makes a mass of zero look like a solution, and the solver heads for it.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import sympy

from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import ZERO, Expr, Key, Ref, children, is_op, is_sum
from hfdsl.model.ir.rewrite import build_reduction, names_in, open_reduction, substitute_indices
from hfdsl.model.ir.statements import Complementarity, Domain, Equation
from hfdsl.model.ir.visits import once_per_traversal


def with_masses_divided_out(model: CheckedModel) -> CheckedModel:
    """Returns the model with each equation or complementarity divided by a mass of firms that is a factor of it.

    Only masses that are variables are divided out. For example, `M * profit = M * entry_cost` becomes `profit =
    entry_cost`.
    """
    names = {name for mass in model.masses.values() for name in names_in(mass)}
    masses = [x for x in model.quantities_with_role("var") if x.name in names and x.bounds.lower == 0]
    if not masses:
        return model

    def masses_of_row(domain: Domain) -> Iterator[Ref]:
        """Yields each reference to a mass that can be written in the domain's letters."""
        for mass in masses:
            letters_by_set = ([x for x in domain.letters if x.set == name] for name in mass.domain.sets)
            yield from (Ref(mass.name, indices) for indices in product(*letters_by_set))

    def divide_equation(equation: Equation) -> Equation:
        """Returns `equation` divided by the first mass that is a factor of both sides and cannot be zero, if any.

        A mass that is in both the numerator and the denominator of a term is cancelled there first.
        """
        for mass in masses_of_row(equation.domain):
            left, right = _cancel_in_ratios(equation.left, mass), _cancel_in_ratios(equation.right, mass)
            may_be_zero = model.quantities[mass.target].bounds.closed[0]
            if not may_be_zero and (per_firm := _divide_sides(left, right, mass)):
                return replace(equation, left=per_firm[0], right=per_firm[1])
            equation = replace(equation, left=left, right=right)
        return equation

    def divide_complementarity(pair: Complementarity) -> Complementarity:
        """If one inequality of `pair` is `mass >= 0`, divides the other by that mass, where it is a factor.

        At a mass of zero, the other inequality then describes the first firm that would enter.
        """
        sides = list(pair.sides)
        for mass, i in product(masses_of_row(pair.domain), (0, 1)):
            sides[i] = _cancel_in_ratios(sides[i][0], mass), _cancel_in_ratios(sides[i][1], mass)
            if pair.sides[1 - i] == (mass, ZERO):
                sides[i] = _divide_sides(*sides[i], mass) or sides[i]
        return replace(pair, sides=tuple(sides))

    pairs = tuple(map(divide_complementarity, model.complementarities))
    return replace(model, equations=tuple(map(divide_equation, model.equations)), complementarities=pairs)


def _cancel_in_ratios(expr: Expr, mass: Ref) -> Expr:
    """Cancels `mass` in each term of `expr` that has it in both numerator and denominator, as a mean over firms has."""
    if expr.is_Add:
        return sympy.Add(*(_cancel_in_ratios(term, mass) for term in children(expr)))
    for factor in children(expr) if expr.is_Mul else ():
        if not isinstance(factor, sympy.Pow) or factor.exp != -1:
            continue
        if ratio := _divide_sides(expr / factor, factor.base, mass):
            numerator, denominator = ratio
            return numerator / denominator
    return expr


def _divide_sides(first: Expr, second: Expr, mass: Ref) -> tuple[Expr, Expr] | None:
    """Returns both expressions divided by the mass, or None unless it is a factor of both."""
    first_quotient, second_quotient = _divide_exactly(first, mass), _divide_exactly(second, mass)
    return None if first_quotient is None or second_quotient is None else (first_quotient, second_quotient)


@once_per_traversal
def _divide_exactly(expr: Expr, mass: Expr) -> Expr | None:
    """Returns `expr / mass` with `mass` cancelled, or None if it is not a factor of every term.

    A factor inside a sum over a set is found too.
    """
    if expr in (mass, ZERO):
        return expr / mass
    args = children(expr)
    if expr.is_Add:
        terms = [quotient for term in args if (quotient := _divide_exactly(term, mass)) is not None]
        return sympy.Add(*terms) if len(terms) == len(args) else None
    for i, factor in enumerate(args if expr.is_Mul else ()):
        if (quotient := _divide_exactly(factor, mass)) is not None:
            return sympy.Mul(*args[:i], quotient, *args[i + 1 :])
    if is_sum(expr):
        bound, conditions, summand = open_reduction(expr)
        # In a sum over one sector, the mass is written as that of each firm's sector.
        equalities = [x.operands for x in conditions if is_op(x, "==")]
        to_inner = {b.indices[0]: a.indices[0] for a, b in equalities if isinstance(a, Key) and isinstance(b, Key)}
        if (quotient := _divide_exactly(summand, substitute_indices(mass, to_inner))) is not None:
            return build_reduction(expr.body.kind, bound, conditions, quotient)
    return None
