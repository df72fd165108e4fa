"""Treats a variable's closed bound, as in `var y >= 0`, as a constraint with a multiplier."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Literal

import sympy

from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import ZERO, Expr, Op, Ref
from hfdsl.model.ir.statements import Complementarity, Domain, Equation, Origin, Quantity, Requirement

# How far a value may be beyond its bound, relative to the two. A value that equations put exactly on the bound misses
# it by the solver's error, which must not be refused.
_CROSSING_TOLERANCE = 1e-9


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
        """Returns a variable for the bound's multiplier, numbered if another problem has one for the same bound."""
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


def bound_requirements(variable: Quantity, model: CheckedModel) -> Iterator[Requirement]:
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
