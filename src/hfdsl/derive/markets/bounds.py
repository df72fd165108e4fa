"""Draws the consequences of declared bounds: which expressions are positive, and which closed bounds can bind.

A closed bound, as in `var y >= 0`, is treated as a constraint with a multiplier.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Literal
from weakref import WeakKeyDictionary

import sympy

from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import OPAQUE, ZERO, Expr, Op, Ref, children, is_op, is_sum
from hfdsl.model.ir.rewrite import names_in
from hfdsl.model.ir.statements import Complementarity, Domain, Equation, Market, Origin, Quantity, Requirement

# How far a value may be beyond its bound, relative to the two. A value that equations put exactly on the bound misses
# it by the solver's error, which must not be refused.
_CROSSING_TOLERANCE = 1e-9

# Differentiation asks about every part of a template, and each answer rests on those for the parts below.
_POSITIVITY_BY_MODEL: WeakKeyDictionary[CheckedModel, dict[tuple[Expr, bool], bool]] = WeakKeyDictionary()


@dataclass(frozen=True)
class ClosedBound:
    """The bound at one `end` of the variable `ref`, as the inequality `larger >= smaller`."""

    ref: Ref
    end: Literal["lower", "upper"]
    larger: Expr
    smaller: Expr

    def as_constraint(self, domain: Domain, origin: Origin) -> Equation:
        """Returns the inequality over `domain`, with a label that names the bound."""
        label = f"the {self.end} bound of `{self.ref.target}`"
        return Equation(self.larger, self.smaller, domain, replace(origin, label=label), ">=")

    def build_multiplier(self, domain: Domain, origin: Origin, taken_names: Collection[str]) -> Quantity:
        """Returns a hidden variable over `domain` for the bound's multiplier, such as `y.lower_multiplier`.

        If that name is among `taken_names`, because another problem has the same bound, a number is appended to it.
        """
        name = f"{self.ref.target}.{self.end}_multiplier"
        count = sum(taken.startswith(name) for taken in taken_names)
        return Quantity(f"{name}{count + 1 if count else ''}", "var", domain, origin, is_internal=True)

    def complementary_slackness(self, multiplier: Quantity) -> Complementarity:
        """Returns the condition `larger >= smaller perp multiplier >= 0`."""
        origin = self.as_constraint(multiplier.domain, multiplier.origin).origin
        return Complementarity(((self.larger, self.smaller), (multiplier.ref, ZERO)), multiplier.domain, origin)


def closed_bounds(ref: Ref, model: CheckedModel) -> list[ClosedBound]:
    """Returns the finite closed bounds of a variable, at the reference's indices. The lower one comes first."""
    variable = model.quantities[ref.target]
    lower, upper = (variable.domain.instantiate(x, ref.indices) for x in (variable.bounds.lower, variable.bounds.upper))
    bounds = ClosedBound(ref, "lower", ref, lower), ClosedBound(ref, "upper", upper, ref)
    ends = zip(bounds, variable.bounds.closed, strict=True)
    return [x for x, is_closed in ends if is_closed and not (x.larger - x.smaller).has(sympy.oo, -sympy.oo)]


def closed_bound_requirements(variable: Quantity, model: CheckedModel) -> Iterator[Requirement]:
    """Yields the requirement that a solution keeps to each closed bound of the variable.

    The solver may cross a bound that has become a constraint, so nothing else guards the cells that no firm chooses.
    """
    for bound in closed_bounds(variable.ref, model):
        allowance = _CROSSING_TOLERANCE * (Op("abs", bound.larger) + Op("abs", bound.smaller)) + 1e-12
        message = (
            f"`{variable.name}` is beyond its {bound.end} bound where no firm can keep to it: a competitive firm takes "
            "its price as given, and a row outside every `maximize` chooses nothing"
        )
        yield Requirement(Op(">=", bound.larger - bound.smaller, -allowance), variable.domain, message, variable.origin)


def is_assumed_positive(model: CheckedModel, expr: Expr, strict: bool = False) -> bool:
    """Returns whether the expression may be taken to be positive, so that it has a logarithm.

    A variable is positive if its bounds say so. With `strict`, only what is certain counts. Without `strict`, three
    more things are assumed positive: a parameter, a power whose exponent is not an integer, and a sum of positive terms
    over a set, although the set may be empty.
    """
    known = _POSITIVITY_BY_MODEL.setdefault(model, {})
    if (expr, strict) not in known:
        known[expr, strict] = _deduce_positivity(model, expr, strict)
    return known[expr, strict]


def _deduce_positivity(model: CheckedModel, expr: Expr, strict: bool) -> bool:
    if isinstance(expr, Ref):
        variable = model.quantities.get(expr.target)
        if expr.version or variable is None or variable.role != "var":
            return not strict
        lower, is_closed = variable.bounds.lower, variable.bounds.closed[0]
        return bool(lower.is_extended_positive if is_closed else lower.is_extended_nonnegative)
    if is_sum(expr):
        return not strict and is_assumed_positive(model, expr.body.operands[0])
    if is_op(expr, "if", OPAQUE):
        branches = expr.operands[-2:]
        return all(is_op(branch, "absent") or is_assumed_positive(model, branch, strict) for branch in branches)
    if isinstance(expr, sympy.Pow):
        return is_assumed_positive(model, expr.base, strict) or not (strict or expr.exp.is_Integer)
    is_constant = all(name in model.quantities and model.quantities[name].role != "var" for name in names_in(expr))
    if is_constant and (expr.is_number or strict):
        return bool(expr.is_positive)
    if is_constant:
        return expr.is_Add or not expr.could_extract_minus_sign()
    if expr.is_Add or expr.is_Mul:
        return all(is_assumed_positive(model, child, strict) for child in children(expr))
    return isinstance(expr, sympy.exp)


def has_no_choke_price(market: Market, model: CheckedModel) -> bool:
    """Returns whether the market's quantity is positive at any price, as under CES demand.

    The test is that some equation makes a power of the quantity equal to a product of positive factors.
    """
    return any(
        is_assumed_positive(model, ratio)
        and market.quantity.target in {x.target for x in ratio.as_powers_dict() if isinstance(x, Ref)}
        for ratio in (equation.left / equation.right for equation in market.equations)
    )


def is_never_zero(ref: Ref, market: Market, model: CheckedModel) -> bool:
    """Returns whether `ref` has a lower bound of zero that the market's equations keep it from reaching.

    `ref` is the market's price or its quantity. The test is that of `has_no_choke_price`, applied to `ref`, with the
    bounds of both price and quantity treated as open.
    """
    traded = [model.quantities[x.target] for x in (market.quantity, market.price)]
    with_open_bounds = {x.name: replace(x, bounds=replace(x.bounds, closed=(False, False))) for x in traded}
    relaxed = replace(model, quantities={**model.quantities, **with_open_bounds})
    return model.quantities[ref.target].bounds.lower == 0 and has_no_choke_price(replace(market, quantity=ref), relaxed)
