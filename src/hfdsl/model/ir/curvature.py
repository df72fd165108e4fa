"""What the second-order condition of a `maximize` is checked with."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from .model import Domain, Origin
from .nodes import Expr


@dataclass(frozen=True)
class Move:
    """A choice that may move. It stays where it is unless `free`. `size` is that of its first-order condition's terms."""

    value: Expr
    free: Expr
    size: Expr
    is_bounded: bool


@dataclass(frozen=True, eq=False)
class Curvature:
    """The Lagrangian's second derivatives in some choices, and each constraint's first, as the firm perceives them."""

    domain: Domain
    moves: tuple[Move, ...]
    hessian: tuple[tuple[Expr, ...], ...]
    gradients: tuple[tuple[Expr, ...], ...]
    origin: Origin

    def mapped(self, change: Callable[[Expr], Expr], domain: Domain) -> Curvature:
        moves = tuple(Move(change(x.value), change(x.free), change(x.size), x.is_bounded) for x in self.moves)
        hessian, gradients = (tuple(tuple(map(change, x)) for x in lines) for lines in (self.hessian, self.gradients))
        return Curvature(domain, moves, hessian, gradients, self.origin)
