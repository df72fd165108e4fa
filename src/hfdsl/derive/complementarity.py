"""Turns each complementarity into equations, in two forms that a hidden parameter chooses between.

While `SMOOTHING` is positive, both gaps are positive variables whose product is that small number. At zero, a second hidden
parameter says which of the two inequalities holds with equality.
"""

from __future__ import annotations

from dataclasses import replace

from ..model.checked import Bounds, Complementarity, Domain, Equation, Model, Quantity
from ..model.terms import ONE, ZERO, Expr, Op, Ref
from .block import has_one_sign

SMOOTHING = "#smoothing"


def gap_name(pair: Complementarity, side: int) -> str:
    return f"{pair.name}.gap{side + 1}"


def binding_name(pair: Complementarity) -> str:
    return f"{pair.name}.first_binds"


def with_complementarities(model: Model, pairs: list[Complementarity]) -> Model:
    if not pairs:
        return model
    quantities, equations = dict(model.quantities), list(model.equations)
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
            product *= gap.ref / _scale(model, larger, smaller)
            for side in (larger, smaller):
                if isinstance(side, Ref) and side.target in quantities and quantities[side.target].role == "var":
                    quantities[side.target] = _reachable(quantities[side.target])
        equations.append(Equation(product, Ref(SMOOTHING), gaps[0].domain, pair.origin))
    return replace(model, quantities=quantities, equations=tuple(equations), complementarities=tuple(pairs))


def _scale(model: Model, larger: Expr, smaller: Expr) -> Expr:
    """A gap between two positive sides is measured relative to them, and so has no units."""
    relative = smaller != ZERO and has_one_sign(model, larger, strict=True) | has_one_sign(model, smaller, strict=True)
    return ONE if not relative else larger if has_one_sign(model, larger, strict=True) else smaller


def _reachable(variable: Quantity) -> Quantity:
    """Without its closed bounds, which coordinates never reach. A lower bound of zero is reached, as log(0)."""
    bounds, free = variable.bounds, Bounds()
    lower = free.lower if bounds.closed[0] and bounds.lower != ZERO else bounds.lower
    return replace(
        variable, bounds=replace(bounds, lower=lower, upper=free.upper if bounds.closed[1] else bounds.upper)
    )
