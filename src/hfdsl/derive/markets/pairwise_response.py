"""Price responses for any market: one set of linear equations for each mover, solved with the equilibrium.

This takes unknowns for every pair of rows that can affect each other, so it is used only where no nesting is found.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

from hfdsl.derive.symbolic.calculus import Differential, Form, is_summed
from hfdsl.derive.symbolic.sums import total
from hfdsl.errors import ModelError
from hfdsl.model.analysis.separability import coordinate, separates
from hfdsl.model.ir.model import IN_LEVELS, Bounds, Conduct, Domain, Equation, Origin, Quantity, ancestry
from hfdsl.model.ir.nodes import (
    FALSE,
    ONE,
    TRUE,
    ZERO,
    Expr,
    Index,
    IndexLetter,
    Leaf,
    Op,
    Reduce,
    Ref,
    all_of,
    any_of,
    choice,
    fresh_letter,
    same,
)
from hfdsl.model.ir.rewrite import index_letters, letters_in, names_in, substitute, substitute_index
from .block import Block
from .owners import mass_of, same_owner
from .partials import own_weight, row_terms

_MOVE = "move"
_EXCESS = "_over_twins"


def is_response(quantity: Quantity) -> bool:
    """Of the variables that hfdsl adds, these alone are given a starting value."""
    return quantity.role == "var" and quantity.internal and quantity.value == ZERO


class TangentResponse:
    """A row's response is the mean over its mass. With masses, a second set says by how much the mover's exceeds its twins'."""

    def __init__(self, block: Block, movers: Expr, tag: str) -> None:
        market, model = block.market, block.model
        if any(model.mass(parent) != ONE for term in block.firm for parent in ancestry(term, model.sets)[1:]):
            hint = "Write its aggregates as nested sums, or give the mass to the firms themselves."
            raise ModelError(
                f"the market `{market.name}` is not nested, so a set that holds its firms cannot have a mass",
                market.origin.span,
                hint,
            )
        if block.holds_price != ONE:
            # A rival's price is weighed against its quantity, which responds in levels. In logs, the search often stalls.
            price = replace(model.quantities[market.price.target], bounds=Bounds())
            block = replace(block, model=replace(model, quantities={**model.quantities, price.name: price}))
        self._block, self._tag = block, tag
        self._mover: dict[Index, Index] = {x: IndexLetter(f"{x.name}'", x.set) for x in market.rows.letters}
        self._movers = substitute(all_of(*market.rows.conditions, movers), self._mover)
        self._separate = [
            term
            for term in row_terms(market.rows.letters, model)
            if separates(term, block.equations, block.variables, model)
        ]
        owned = FALSE if block.conduct.owner is None else Op("exists", block.conduct.owner)
        # The part of its row's mass that the mover is. It and its twins face the same aggregates.
        self._weight = substitute(choice(owned, ONE, own_weight(mass_of(block.firm, model))), self._mover)
        self._alone = replace(block, conduct=Conduct("monopolistic", None, TRUE))
        self.origin = Origin(market.origin.span, f"the price response in `{market.name}`")
        self.variables = [x for control in block.controls for x in self._variables(control)]
        # Responses have both signs and are often zero, so none may be solved for in logs.
        self.equations = [
            replace(x, relation=IN_LEVELS) for control in block.controls for x in self._equations(control)
        ]

    def _near_mover(self, own: tuple[IndexLetter, ...]) -> list[Expr]:
        pairs = [
            (coordinate(own, term, self._block.model), substitute_index(term, self._mover)) for term in self._separate
        ]
        return [same(mover, place) for place, mover in pairs if place]

    def _domain(self, own: Domain) -> Domain:
        movers = tuple(x for x in self._mover.values() if isinstance(x, IndexLetter))
        return Domain(own.letters + movers).where(*self._near_mover(own.letters), self._movers, *own.conditions)

    def _name(self, name: str, control: Ref) -> str:
        return f"{self._block.market.name}.d{name}_d{control.target}{self._tag}"

    def _variables(self, control: Ref) -> Iterator[Quantity]:
        quantities = self._block.model.quantities
        for name in self._block.variables:
            domain = self._domain(quantities[name].domain)
            yield Quantity(self._name(name, control), "var", domain, self.origin, ZERO, internal=True)
        for name in self._alone.variables if self._weight != ONE else ():
            domain = self._domain(quantities[name].domain).where(
                self._is_movers(self._alone.firm_of(quantities[name].ref))
            )
            yield Quantity(self._name(name, control) + _EXCESS, "var", domain, self.origin, ZERO, internal=True)

    def _tangent(self, ref: Ref, control: Ref) -> Ref:
        return Ref(self._name(ref.target, control), (*ref.indices, *self._mover.values()))

    def _excess(self, ref: Ref, control: Ref) -> Expr:
        """The mover's own response less that of its twins."""
        if self._weight == ONE or ref.target not in self._alone.variables:
            return ZERO
        excess = Ref(self._name(ref.target, control) + _EXCESS, (*ref.indices, *self._mover.values()))
        return choice(self._is_movers(self._alone.firm_of(ref)), excess, ZERO)

    def _differential(self, tangent: Callable[[Ref], Expr], moves: Callable[[Leaf], bool]) -> Differential:
        block = self._block

        def seed(leaf: Leaf) -> Form:
            if not moves(leaf):
                return {}
            if isinstance(leaf, Reduce):
                bound, conditions, form = block.term_form(leaf, differential)
                return {_MOVE: block.unit(leaf) * total(bound, conditions, form.get(_MOVE, ZERO))}
            return {_MOVE: block.unit(leaf) * tangent(leaf)}

        differential = Differential(seed, block.positive)
        return differential

    def _is_mover(self, indices: tuple[Index, ...]) -> Expr:
        return all_of(*map(same, indices, self._mover.values()))

    def _is_movers(self, firm: tuple[Index, ...] | None) -> Expr:
        own = [substitute_index(term, self._mover) for term in self._block.firm]
        return FALSE if firm is None else all_of(*map(same, firm, own))

    def _equations(self, control: Ref) -> Iterator[Equation]:
        block, rows = self._block, self._domain(self._block.market.rows)

        def mean(ref: Ref) -> Expr:
            return self._tangent(ref, control)

        def excess(ref: Ref) -> Expr:
            return self._excess(ref, control)

        def differentiated(equation: Equation, differential: Differential, where: Expr = TRUE) -> Equation:
            moved = block.equation_form(equation, differential).get(_MOVE, ZERO)
            return Equation(moved, ZERO, self._domain(equation.domain).where(where), self.origin)

        differential = self._differential(mean, block.moves)
        yield from (differentiated(x, differential) for x in block.equations)
        for held in block.controls:
            moved = mean(held) + (1 - self._weight) * excess(held)
            if held == block.market.quantity and block.conduct.word == "bertrand":
                moved = choice(self._is_own(), moved, self._held_by_rival(held, mean))
            step = choice(self._is_mover(held.indices), ONE, ZERO) if held == control else ZERO
            yield Equation(moved, step, rows, self.origin)
        if self._weight == ONE:
            return
        differential = self._differential(excess, self._alone.moves)
        for x in self._alone.equations:
            yield differentiated(x, differential, self._is_movers(self._alone.firm_of_equation(x)))
        for held in block.controls:
            moved = self._held_by_rival(held, lambda ref: mean(ref) - self._weight * excess(ref))
            yield Equation(moved, ZERO, rows.where(self._is_movers(block.firm)), self.origin)

    def _held_by_rival(self, control: Ref, tangent: Callable[[Ref], Expr]) -> Expr:
        """The change in what a rival holds in the place of this control."""
        block, market = self._block, self._block.market
        if control != market.quantity or block.conduct.word != "bertrand":
            return tangent(control)
        # With this sign, the two parts move the same way along the rival's own curve, and never cancel.
        sign = 1 if market.buys else -1
        return block.holds_price * tangent(market.price) + sign * (1 - block.holds_price) * tangent(control)

    def _is_own(self) -> Expr:
        block, owner = self._block, self._block.conduct.owner
        own = self._is_movers(block.firm)
        if owner is None:
            return own
        movers_owner = substitute(owner, self._mover)
        is_fellow = all_of(Op("exists", owner), Op("exists", movers_owner), Op("==", owner, movers_owner))
        return any_of(own, all_of(is_fellow, block.chooses))

    def effect(self, objective: Expr, control: Ref, scale: Expr) -> Expr:
        """The change in the owner's objective through the block's other variables, over `scale`."""
        block, owner = self._block, self._block.conduct.owner

        def tangent(ref: Ref) -> Expr:
            domain = block.model.domain_of(ref.target)
            near = domain.at(all_of(*self._near_mover(domain.letters)), ref.indices)
            moved = choice(near, self._tangent(ref, control), ZERO)
            # A sum over firms reads the mover and its twins together.
            firm = self._alone.firm_of(ref) if self._weight != ONE else None
            is_mean = any(is_summed(letter) for term in firm or () for letter in index_letters(term))
            moved += ZERO if is_mean else (1 - self._weight) * self._excess(ref, control)
            if ref.target != control.target:
                return moved
            return choice(self._is_mover(ref.indices), moved - self._weight if is_mean else ZERO, moved)

        differential = self._differential(tangent, lambda leaf: not names_in(leaf).isdisjoint(block.variables))
        change = differential.of(objective).get(_MOVE, ZERO)
        back = {mover: letter for letter, mover in self._mover.items()}
        alone = substitute(change, back) / scale
        if owner is None:
            return alone
        others: dict[Index, Index] = {term: fresh_letter(term.set) for term in block.firm}
        if not letters_in(substitute(owner, others)) <= set(others.values()):
            message = f"an owner in `{block.market.name}` must hold whole firms, as that market is not nested"
            raise ModelError(message, block.market.origin.span)
        rows = [condition for condition in block.market.rows.conditions if letters_in(condition) <= set(block.firm)]
        conditions = [*same_owner(owner, others), *(substitute(row, others) for row in rows)]
        # A fellow in another sector gains nothing from the move, unless its objective reads the mover's sector.
        aim = Equation(objective, ZERO, block.market.rows, self.origin)
        apart = [term for term in self._separate if separates(term, [aim], block.variables, block.model)]
        conditions += [same(substitute_index(term, others), term) for term in apart]
        weight = mass_of(list(others.values()), block.model) / mass_of(block.firm, block.model)
        joint = total(list(others.values()), conditions, weight * substitute(change, {**others, **back}))  # type: ignore[arg-type]
        return choice(Op("exists", owner), joint / scale, alone)
