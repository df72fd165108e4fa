"""The templates that the second-order condition of a `maximize` is checked with."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from .nodes import Expr
from .statements import Domain, Origin


@dataclass(frozen=True)
class CurvatureChoice:
    """One of the choices that a Hessian is taken in.

    Attributes:
        value: The chosen variable, or 0 in a row where it does not exist.
        is_interior: The condition that it exists and is not at a bound. Elsewhere it is held fixed.
        size: The size of the terms of its first-order condition, which scales its second derivatives.
        is_bounded: Whether the variable is declared with a bound.
    """

    value: Expr
    is_interior: Expr
    size: Expr
    is_bounded: bool


@dataclass(frozen=True, eq=False)
class Curvature:
    """The second-order terms of a decision maker's problem, as it perceives them, for each row of `domain`.

    Attributes:
        choices: The n choices that belong to a row.
        hessian: The Lagrangian's second derivatives in them, n by n.
        gradients: For each constraint, its n first derivatives. They are 0 where it does not bind.
    """

    domain: Domain
    choices: tuple[CurvatureChoice, ...]
    hessian: tuple[tuple[Expr, ...], ...]
    gradients: tuple[tuple[Expr, ...], ...]
    origin: Origin

    def map_templates(self, change: Callable[[Expr], Expr], domain: Domain) -> Curvature:
        """Returns a copy over another domain, with `change` applied to each of its templates."""
        choices = tuple(
            CurvatureChoice(change(x.value), change(x.is_interior), change(x.size), x.is_bounded) for x in self.choices
        )
        hessian = tuple(tuple(map(change, row)) for row in self.hessian)
        gradients = tuple(tuple(map(change, row)) for row in self.gradients)
        return Curvature(domain, choices, hessian, gradients, self.origin)
