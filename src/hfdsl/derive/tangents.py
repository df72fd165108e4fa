"""Price responses for any market: one set of linear equations for each mover, solved with the equilibrium.

This takes unknowns for every pair of rows that can affect each other, so it is used only where no nesting is found.
"""

from __future__ import annotations

from collections.abc import Callable

from ..errors import ModelError
from ..model.checked import Domain, Equation, Origin, Quantity
from ..model.rewrite import letters, substitute, substitute_index
from ..model.separation import coordinate, separates
from ..model.terms import (
    ONE,
    ZERO,
    Expr,
    Index,
    Leaf,
    Letter,
    Op,
    Reduce,
    Ref,
    all_of,
    any_of,
    choice,
    fresh,
    same,
)
from .block import Block
from .calculus import Differential, Form
from .partials import row_terms
from .sums import total

_MOVE = "move"


def is_response(quantity: Quantity) -> bool:
    """Of the variables that hfdsl adds, these alone are given a starting value."""
    return quantity.role == "var" and quantity.internal and quantity.value == ZERO


class TangentResponse:
    def __init__(self, block: Block, movers: Expr, tag: str) -> None:
        market = block.market
        if any(block.model.mass(term) != ONE for term in row_terms(market.rows.letters, block.model)):
            hint = "Write its aggregates as nested sums, or list the firms one by one."
            raise ModelError(
                f"the market `{market.name}` is not nested, so its firms cannot have a mass", market.origin.span, hint
            )
        self._block, self._tag = block, tag
        self._mover: dict[Index, Index] = {x: Letter(f"{x.name}'", x.set) for x in market.rows.letters}
        self._movers = substitute(all_of(*market.rows.conditions, movers), self._mover)
        self._separate = [
            term
            for term in row_terms(market.rows.letters, block.model)
            if separates(term, block.equations, block.variables, block.model)
        ]
        self.origin = Origin(market.origin.span, f"the price response in `{market.name}`")
        self.variables = [self._variable(name, control) for control in block.controls for name in block.variables]
        self.equations = [equation for control in block.controls for equation in self._equations(control)]

    def _near_mover(self, own: tuple[Letter, ...]) -> list[Expr]:
        pairs = [
            (coordinate(own, term, self._block.model), substitute_index(term, self._mover)) for term in self._separate
        ]
        return [same(mover, place) for place, mover in pairs if place]

    def _domain(self, own: Domain) -> Domain:
        movers = tuple(x for x in self._mover.values() if isinstance(x, Letter))
        return Domain(own.letters + movers).where(*self._near_mover(own.letters), self._movers, *own.conditions)

    def _name(self, name: str, control: Ref) -> str:
        return f"{self._block.market.name}.d{name}_d{control.target}{self._tag}"

    def _variable(self, name: str, control: Ref) -> Quantity:
        domain = self._domain(self._block.model.domain_of(name))
        return Quantity(self._name(name, control), "var", domain, self.origin, ZERO, internal=True)

    def _tangent(self, ref: Ref, control: Ref) -> Ref:
        return Ref(self._name(ref.target, control), (*ref.indices, *self._mover.values()))

    def _differential(self, tangent: Callable[[Ref], Expr]) -> Differential:
        block = self._block

        def seed(leaf: Leaf) -> Form:
            if not block.moves(leaf):
                return {}
            if isinstance(leaf, Reduce):
                bound, conditions, form = block.term_form(leaf, differential)
                return {_MOVE: block.unit(leaf) * total(bound, conditions, form.get(_MOVE, ZERO))}
            return {_MOVE: block.unit(leaf) * tangent(leaf)}

        differential = Differential(seed, block.positive)
        return differential

    def _is_mover(self, indices: tuple[Index, ...]) -> Expr:
        return all_of(*map(same, indices, self._mover.values()))

    def _equations(self, control: Ref) -> list[Equation]:
        block, market = self._block, self._block.market
        differential = self._differential(lambda ref: self._tangent(ref, control))
        equations = [
            Equation(block.equation_form(x, differential).get(_MOVE, ZERO), ZERO, self._domain(x.domain), self.origin)
            for x in block.equations
        ]
        for held in block.controls:
            moved = self._tangent(held, control)
            if held == market.quantity and block.conduct.word == "bertrand":
                moved = choice(self._is_own(), moved, self._tangent(market.price, control))
            step = choice(self._is_mover(held.indices), ONE, ZERO) if held == control else ZERO
            equations.append(Equation(moved, step, self._domain(market.rows), self.origin))
        return equations

    def _is_own(self) -> Expr:
        block, owner = self._block, self._block.conduct.owner
        own = all_of(*(same(term, substitute_index(term, self._mover)) for term in block.firm))
        if owner is None:
            return own
        movers_owner = substitute(owner, self._mover)
        return any_of(own, all_of(Op("exists", owner), Op("exists", movers_owner), Op("==", owner, movers_owner)))

    def effect(self, objective: Expr, control: Ref, scale: Expr) -> Expr:
        """The change in the owner's objective through the block's other variables, over `scale`."""
        block, owner = self._block, self._block.conduct.owner

        def tangent(ref: Ref) -> Expr:
            domain = block.model.domain_of(ref.target)
            near = domain.at(all_of(*self._near_mover(domain.letters)), ref.indices)
            moved = choice(near, self._tangent(ref, control), ZERO)
            return choice(self._is_mover(ref.indices), ZERO, moved) if ref.target == control.target else moved

        change = self._differential(tangent).of(objective).get(_MOVE, ZERO)
        back = {mover: letter for letter, mover in self._mover.items()}
        alone = substitute(change, back) / scale
        if owner is None:
            return alone
        others: dict[Index, Index] = {term: fresh(term.set) for term in block.firm}
        if not letters(substitute(owner, others)) <= set(others.values()):
            message = f"an owner in `{block.market.name}` must hold whole firms, as that market is not nested"
            raise ModelError(message, block.market.origin.span)
        rows = [condition for condition in block.market.rows.conditions if letters(condition) <= set(block.firm)]
        conditions = [Op("==", substitute(owner, others), owner), *(substitute(row, others) for row in rows)]
        conditions += [same(substitute_index(term, others), term) for term in self._separate]
        joint = total(list(others.values()), conditions, substitute(change, {**others, **back}))  # type: ignore[arg-type]
        return choice(Op("exists", owner), joint / scale, alone)
