"""Turns each complementarity `a >= b perp c >= d` into equations, in two forms that a hidden parameter chooses between.

While the parameter `SMOOTHING` is positive, the form is that of an interior-point method, with two positive variables:

    a = b + gap1,    c = d + gap2,    gap1 * gap2 = SMOOTHING.

When it is zero, the form is that of an active-set method: `a = b` where the hidden parameter `first_binds` is true, and
`c = d` elsewhere. The solver sets both parameters.
"""

from dataclasses import replace

import sympy

from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import ONE, OPAQUE, ZERO, Op, Ref, is_op, opaque
from hfdsl.model.ir.statements import Bounds, Complementarity, Domain, Equation, Quantity

SMOOTHING = "#smoothing"


def gap_name(pair: Complementarity, side: int) -> str:
    """Returns the name of the variable that holds the slack of inequality number `side`, which is 0 or 1."""
    return f"{pair.name}.gap{side + 1}"


def is_gap_name(name: str) -> bool:
    """Returns whether the name is one that `gap_name` gives."""
    return name.startswith("#") and name.endswith((".gap1", ".gap2"))


def first_binds_name(pair: Complementarity) -> str:
    """Returns the name of the parameter that is true where the first inequality holds with equality."""
    return f"{pair.name}.first_binds"


def with_complementarity_equations(model: CheckedModel, pairs: list[Complementarity]) -> CheckedModel:
    """Returns the model with the smooth and the exact equations for each of the `pairs`, which must have names.

    The `pairs` also become the model's `complementarities`. A variable that is a whole side of one of their
    inequalities has its closed bounds relaxed, so that the solver can reach them.
    """
    if not pairs:
        return model
    quantities, equations = dict(model.quantities), list(map(_cancel_common_terms, model.equations))
    quantities[SMOOTHING] = Quantity(SMOOTHING, "param", Domain(), pairs[0].origin, ZERO, is_internal=True)
    is_smooth = Op(">", Ref(SMOOTHING), 0)
    for pair in pairs:
        smooth_rows, origin = pair.domain.with_conditions(is_smooth), pair.origin
        exact_rows = pair.domain.with_conditions(Op("not", is_smooth))
        first_binds = Quantity(first_binds_name(pair), "param", pair.domain, origin, ZERO, is_internal=True)
        names = gap_name(pair, 0), gap_name(pair, 1)
        gaps = [Quantity(name, "var", smooth_rows, origin, bounds=Bounds(ZERO), is_internal=True) for name in names]
        quantities.update({quantity.name: quantity for quantity in (first_binds, *gaps)})
        binding = first_binds.ref, Op("not", first_binds.ref)
        for (larger, smaller), gap, binds in zip(pair.sides, gaps, binding, strict=True):
            equations.append(Equation(larger, smaller + gap.ref, smooth_rows, origin))
            equations.append(Equation(larger, smaller, exact_rows.with_conditions(binds), origin))
            for side in (larger, smaller):
                if isinstance(side, Ref) and side.target in quantities and quantities[side.target].role == "var":
                    quantities[side.target] = _relax_closed_bounds(quantities[side.target])
        equations.append(Equation(gaps[0].ref * gaps[1].ref, Ref(SMOOTHING), smooth_rows, origin))
    return replace(model, quantities=quantities, equations=tuple(equations), complementarities=tuple(pairs))


def find_variable_compared_with_zero(pair: Complementarity, side: int, model: CheckedModel) -> Ref | None:
    """Returns the variable `x` if inequality number `side` is just `x >= 0` or `0 >= x`, and otherwise None."""
    larger, smaller = pair.sides[side]
    compared = larger if smaller == ZERO else smaller
    if ZERO not in (larger, smaller) or not isinstance(compared, Ref) or compared.version:
        return None
    quantity = model.quantities.get(compared.target)
    return compared if quantity and quantity.role == "var" else None


def _cancel_common_terms(equation: Equation) -> Equation:
    """Rewrites `x + ... = x * (1 + e) + ...`, in which `1 + e` is opaque, as `... = x * e + ...`.

    Such an `x` is a multiplier's effect through the price. Left on both sides, it swamps the other terms far from the
    solution, and the equation no longer fixes the price's level.
    """
    left, right = list(sympy.Add.make_args(equation.left)), list(sympy.Add.make_args(equation.right))
    for terms, opposite_terms in ((left, right), (right, left)):
        for i, term in enumerate(terms):
            for factor in (x for x in sympy.Mul.make_args(term) if is_op(x, OPAQUE)):
                if term / factor in opposite_terms and ONE in sympy.Add.make_args(factor.operands[0]):
                    opposite_terms.remove(term / factor)
                    terms[i] = term / factor * opaque(factor.operands[0] - 1)
                    break
    return replace(equation, left=sympy.Add(*left), right=sympy.Add(*right))


def _relax_closed_bounds(variable: Quantity) -> Quantity:
    """Returns the variable without its closed bounds, which the solver's change of variables could never reach.

    A closed lower bound that is a number, and not negative, becomes zero. The variable is then still solved for in
    logs, and reaches 0 as log(0). Any other closed bound becomes infinite, and open bounds stay.
    """
    bounds = variable.bounds
    if bounds.closed[0]:
        bounds = replace(bounds, lower=ZERO if bounds.lower.is_number and bounds.lower >= 0 else -sympy.oo)
    if bounds.closed[1]:
        bounds = replace(bounds, upper=sympy.oo)
    return replace(variable, bounds=bounds)
