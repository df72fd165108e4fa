"""Turns each complementarity into equations, in two forms that a hidden parameter chooses between.

While `SMOOTHING` is positive, both gaps are positive variables whose product is that small number. At zero, a second hidden
parameter says which of the two inequalities holds with equality.
"""

from __future__ import annotations

from dataclasses import replace

import sympy

from hfdsl.model.ir.model import Bounds, Complementarity, Domain, Equation, Model, Quantity
from hfdsl.model.ir.nodes import ONE, OPAQUE, ZERO, Op, Ref, is_op, opaque

SMOOTHING = "#smoothing"


def gap_name(pair: Complementarity, side: int) -> str:
    return f"{pair.name}.gap{side + 1}"


def is_gap(name: str) -> bool:
    return name.startswith("#") and name.endswith((".gap1", ".gap2"))


def binding_name(pair: Complementarity) -> str:
    return f"{pair.name}.first_binds"


def with_complementarities(model: Model, pairs: list[Complementarity]) -> Model:
    if not pairs:
        return model
    quantities, equations = dict(model.quantities), list(map(_netted, model.equations))
    quantities[SMOOTHING] = Quantity(SMOOTHING, "param", Domain(), pairs[0].origin, ZERO, internal=True)
    smooth = Op(">", Ref(SMOOTHING), 0)
    for pair in pairs:
        binds = Quantity(binding_name(pair), "param", pair.domain, pair.origin, ZERO, internal=True)
        gaps = [
            Quantity(
                gap_name(pair, side), "var", pair.domain.where(smooth), pair.origin, bounds=Bounds(ZERO), internal=True
            )
            for side in (0, 1)
        ]
        quantities.update({quantity.name: quantity for quantity in (binds, *gaps)})
        product = ONE
        for (larger, smaller), gap, binding in zip(pair.sides, gaps, (binds.ref, Op("not", binds.ref)), strict=True):
            equations.append(Equation(larger, smaller + gap.ref, gap.domain, pair.origin))
            equations.append(Equation(larger, smaller, pair.domain.where(Op("not", smooth), binding), pair.origin))
            product *= gap.ref
            for side in (larger, smaller):
                if isinstance(side, Ref) and side.target in quantities and quantities[side.target].role == "var":
                    quantities[side.target] = _reachable(quantities[side.target])
        equations.append(Equation(product, Ref(SMOOTHING), gaps[0].domain, pair.origin))
    return replace(model, quantities=quantities, equations=tuple(equations), complementarities=tuple(pairs))


def variable_of(pair: Complementarity, side: int, model: Model) -> Ref | None:
    """The variable that an inequality compares with zero, if it does no more than that."""
    larger, smaller = pair.sides[side]
    other = larger if smaller == ZERO else smaller if larger == ZERO else None
    quantity = model.quantities.get(other.target) if isinstance(other, Ref) and not other.version else None
    return other if quantity and quantity.role == "var" else None


def _netted(equation: Equation) -> Equation:
    """Writes `x = x * (1 + e) + ...` as `0 = x * e + ...`, where `x` is a multiplier's effect through the price.

    Left on both sides, `x` swamps the other terms far from the solution, and the equation no longer fixes the price's level.
    """
    sides = [[*sympy.Add.make_args(side)] for side in (equation.left, equation.right)]
    for own, other in (sides, sides[::-1]):
        for at, term in enumerate(own):
            for factor in (x for x in sympy.Mul.make_args(term) if is_op(x, OPAQUE)):
                if term / factor in other and ONE in sympy.Add.make_args(factor.operands[0]):
                    other.remove(term / factor)
                    own[at] = term / factor * opaque(factor.operands[0] - 1)
                    break
    return replace(equation, left=sympy.Add(*sides[0]), right=sympy.Add(*sides[1]))


def _reachable(variable: Quantity) -> Quantity:
    """Without its closed bounds, which coordinates never reach. A lower bound of zero is reached, as log(0)."""
    bounds, free = variable.bounds, Bounds()
    lower = bounds.lower
    if bounds.closed[0]:
        # A variable above a positive bound is still solved for in logs.
        lower = ZERO if lower.is_number and lower >= 0 else free.lower
    return replace(
        variable, bounds=replace(bounds, lower=lower, upper=free.upper if bounds.closed[1] else bounds.upper)
    )
