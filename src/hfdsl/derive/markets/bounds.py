"""Closed bounds as constraints, each with a multiplier and its complementary slackness."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import sympy

from hfdsl.model.ir.model import Complementarity, Domain, Equation, Model, Origin, Quantity, Requirement
from hfdsl.model.ir.nodes import ZERO, Expr, Op, Ref

# A value this far beyond its bound, relative to the two, is rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class ClosedBound:
    """The `end` of a variable, which is "lower" or "upper", as the inequality `larger >= smaller`."""

    ref: Ref
    end: str
    larger: Expr
    smaller: Expr

    def constraint(self, domain: Domain, origin: Origin) -> Equation:
        label = f"the {self.end} bound of `{self.ref.target}`"
        return Equation(self.larger, self.smaller, domain, replace(origin, label=label), ">=")

    def multiplier(self, domain: Domain, origin: Origin, taken: Collection[str] = ()) -> Quantity:
        """Several problems may choose parts of one variable, so a name that is `taken` gets a number."""
        name = f"{self.ref.target}.{self.end}_multiplier"
        count = sum(other.startswith(name) for other in taken)
        return Quantity(f"{name}{count + 1 if count else ''}", "var", domain, origin, internal=True)

    def slackness(self, multiplier: Quantity) -> Complementarity:
        origin = self.constraint(multiplier.domain, multiplier.origin).origin
        return Complementarity(((self.larger, self.smaller), (multiplier.ref, ZERO)), multiplier.domain, origin)


def closed_bounds(ref: Ref, model: Model) -> Iterator[ClosedBound]:
    variable = model.quantities[ref.target]
    lower, upper = (variable.domain.at(x, ref.indices) for x in (variable.bounds.lower, variable.bounds.upper))
    for end, closed, sides in zip(
        ("lower", "upper"), variable.bounds.closed, ((ref, lower), (upper, ref)), strict=True
    ):
        if closed and not (sides[0] - sides[1]).has(sympy.oo, -sympy.oo):
            yield ClosedBound(ref, end, *sides)


def kept_by_others(variable: Quantity, model: Model) -> Iterator[Requirement]:
    """The solver is free to cross a bound that is a constraint. Where it is no one's constraint, it must still hold."""
    for bound in closed_bounds(variable.ref, model):
        room = _ROUNDING * (Op("abs", bound.larger) + Op("abs", bound.smaller)) + 1e-12
        message = (
            f"`{variable.name}` is beyond its {bound.end} bound where no firm can keep to it: a competitive firm takes "
            "its price as given, and a row outside every `maximize` chooses nothing"
        )
        yield Requirement(Op(">=", bound.larger - bound.smaller, -room), variable.domain, message, variable.origin)
