"""Solves one firm's equations for its variables, as formulas in its draws and the aggregates."""

from __future__ import annotations

from collections.abc import Iterator

import sympy

from hfdsl.derive.symbolic.linear_systems import cancelled
from hfdsl.errors import ModelError, listing
from hfdsl.model.ir.model import Equation, Model, Quantity
from hfdsl.model.ir.nodes import ONE, OPAQUE, ZERO, Expr, Op, Ref, is_op
from hfdsl.model.ir.rewrite import all_leaves, inline, map_leaves, names_in, outer_leaves, substitute
from .expansion import Expansion, written


def _opened(e: Expr, unknowns: dict[str, Quantity]) -> Expr:
    return map_leaves(
        e, lambda x: _opened(x.operands[0], unknowns) if is_op(x, OPAQUE) and names_in(x) & unknowns.keys() else x
    )


def _candidates(gap: Expr, equation: Equation, unknowns: dict[str, Quantity], model: Model) -> list[Ref]:
    """The variables that stand once, in the open, with just the equation's letters and conditions."""
    every = [x for x in all_leaves(gap) if isinstance(x, Ref) and x.target in unknowns and not x.version]
    hidden = {name for leaf in outer_leaves(gap) if not isinstance(leaf, Ref) for name in names_in(leaf)}
    return [
        ref
        for ref in every
        if ref.target not in hidden
        and sum(other.target == ref.target for other in every) == 1
        and sorted(ref.indices, key=str) == sorted(equation.domain.letters, key=str)
        and {model.domain_of(ref.target).at(x, ref.indices) for x in model.domain_of(ref.target).conditions}
        >= set(equation.domain.conditions)
    ]


def _solutions(gap: Expr, ref: Ref) -> Iterator[tuple[int, Expr]]:
    """Formulas for the variable, each with a rank: lower is less likely to divide by zero."""
    if gap in (ref, -ref):
        # From any other equation, a slack constraint's multiplier would be zero only to within rounding.
        yield -1, ZERO
        return
    log = Op("log of", ref)
    if (ratio := Expansion([log]).ratio(gap.xreplace({ref: sympy.exp(log)}))) and ratio[1] != ZERO and ratio[2]:
        first, second, line = ratio
        power = written(line) / log
        yield (0 if power.is_Number else 1), (-second / first) ** (1 / power)
        return
    if (linear := Expansion([ref]).linear(sympy.fraction(cancelled(gap))[0])) and ref in linear:
        yield 2, -linear.get(ONE, ZERO) / linear[ref]
    elif (formula := _undone(gap, ZERO, ref)) is not None:
        yield 3, formula


def _undone(e: Expr, value: Expr, ref: Ref) -> Expr | None:
    """Solves `e = value` by undoing one operation at a time, if the variable stands once and each has one inverse."""
    if e == ref:
        return value
    holders = [part for part in e.args if part.has(ref)]
    if len(holders) != 1:
        return None
    inner, others = holders[0], [part for part in e.args if not part.has(ref)]
    if e.is_Add or e.is_Mul:
        return _undone(inner, value - sympy.Add(*others) if e.is_Add else value / sympy.Mul(*others), ref)
    if isinstance(e, sympy.exp | sympy.log):
        return _undone(inner, sympy.log(value) if isinstance(e, sympy.exp) else sympy.exp(value), ref)
    if e.is_Pow and inner == e.exp:
        return _undone(inner, sympy.log(value) / sympy.log(e.base), ref)
    if e.is_Pow and not (e.exp.is_Number and e.exp % 2 == 0):
        return _undone(inner, value ** (1 / e.exp), ref)
    return None


def solve_firms(equations: list[Equation], unknowns: dict[str, Quantity], model: Model) -> dict[str, Expr]:
    """Each variable's formula, in its own letters."""
    unknowns = dict(unknowns)
    formulas: dict[str, Expr] = {}
    gaps = {equation: _opened(equation.left - equation.right, unknowns) for equation in equations}
    while unknowns or gaps:
        options = [
            (rank, len(names_in(gap) & unknowns.keys()), equation, ref, formula)
            for equation, gap in gaps.items()
            for ref in _candidates(gap, equation, unknowns, model)
            for rank, formula in _solutions(gap, ref)
        ]
        if not options:
            raise _unsolved(list(gaps), list(unknowns.values()))
        *_, equation, ref, formula = min(options, key=lambda option: option[:2])
        domain = unknowns.pop(ref.target).domain
        formula = substitute(formula, dict(zip(ref.indices, domain.letters, strict=True)))
        del gaps[equation]

        def solved(e: Expr, name: str = ref.target, formula: Expr = formula) -> Expr:
            return inline(e, [name], lambda x: model.domain_of(name).at(formula, x.indices))

        gaps = {equation: solved(gap) for equation, gap in gaps.items()}
        formulas = {**{name: solved(other) for name, other in formulas.items()}, ref.target: formula}
    return formulas


def _unsolved(equations: list[Equation], unknowns: list[Quantity]) -> ModelError:
    if not unknowns:
        return ModelError(
            "this equation holds for each firm of a continuum, but determines none of its variables",
            equations[0].origin.span,
        )
    message = (
        f"on a continuum a firm's variables need formulas, and none was found for {listing(x.name for x in unknowns)}"
    )
    hint = (
        "A firm's problem must have an explicit solution. One is found for products of powers, for linear equations, and\n"
        "for a variable that stands once. Otherwise write it as a `let`, or use a sample: `count n mass J / n`."
    )
    return ModelError(message, (equations[0] if equations else unknowns[0]).origin.span, hint)
