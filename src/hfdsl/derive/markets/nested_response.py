"""Price responses in closed form, by eliminating a nested market's levels from the finest up."""

from __future__ import annotations

from collections.abc import Hashable

import sympy

from hfdsl.derive.symbolic.calculus import Form, added, scaled
from hfdsl.derive.symbolic.linear_systems import Singular, solve_linear, substituted, tidy
from hfdsl.model.ir.nodes import ONE, ZERO, Expr, Reduce, Ref
from hfdsl.model.ir.rewrite import substitute_index
from .block import Block
from .levels import Level, determines, level_of
from .nesting import Nesting, NotNested
from .partials import Occurrence, is_own, occurrences, own_weight, partial

# What the levels so far add to each sum above them.
_Pending = dict[Reduce, Form]


class NestedResponse:
    """How the block's variables respond to the mover, whose owner is `owner` or who acts alone."""

    def __init__(self, block: Block, nesting: Nesting, owner: Expr | None) -> None:
        self._block, self._nesting, self._owner = block, nesting, owner
        self._firm = level_of(block.firm)
        self._solutions: list[dict[Hashable, Form]] = []
        if owner is not None and block.conduct.word == "bertrand" and block.chooses != ONE:
            # Some of the owner's rows hold their prices, and others their quantities.
            raise NotNested
        try:
            self._eliminate()
        except Singular:
            raise NotNested if self._price_acts_through_sums() else block.undetermined() from None

    def _price_acts_through_sums(self) -> bool:
        """Whether a Bertrand firm's quantity may fix its price through a sum alone, as with perfect complements.

        No level can then be solved by itself, though the whole market can.
        """
        block, nesting, price = self._block, self._nesting, self._block.market.price
        if (
            block.conduct.word != "bertrand"
            or self._solutions
            or not any(price in x.each for x in nesting.sums.values())
        ):
            return False
        try:
            self._solve_level(nesting.levels[0], {}, (price, *block.controls[1:]))
        except Singular:
            return False
        return True

    def _eliminate(self) -> None:
        block, levels = self._block, self._nesting.levels
        # The mover and its owner's other rows hold their quantities, whatever rivals hold.
        held = (block.market.price, *block.controls[1:]) if block.conduct.word == "bertrand" else block.controls
        own: _Pending = {}
        rival: _Pending = {}
        for level, parent in zip(levels, [*levels[1:], None], strict=True):
            solution, own = self._solve_level(level, own, block.controls)
            self._solutions.append(solution)
            if parent is None:
                break
            rival = own if held == block.controls else self._solve_level(level, rival, held)[1]
            rival = {leaf: _without(form, {*held, *block.controls}) for leaf, form in rival.items()}
            if level == self._nesting.rows.level and held != block.controls and block.holds_price != ONE:
                rival = {leaf: self._either_held(form, own[leaf]) for leaf, form in rival.items()}
            summed = {leaf: self._sum_up(form, level, parent) for leaf, form in rival.items()}
            own = {leaf: added([summed[leaf], self._own_part(own[leaf], rival[leaf], level, parent)]) for leaf in own}
            rival = summed

    def _either_held(self, by_price: Form, by_quantity: Form) -> Form:
        """How a rival responds, from how it would if it held its price, and if it held its quantity."""
        weight, by_quantity = self._block.holds_price, _without(by_quantity, set(self._block.controls))
        return added([scaled(by_price, weight), scaled(by_quantity, 1 - weight)])

    def _solve_level(
        self, level: Level, below: _Pending, held: tuple[Ref, ...]
    ) -> tuple[dict[Hashable, Form], _Pending]:
        nesting = self._nesting
        unknowns = [leaf for leaf in nesting.unknowns(level) if leaf not in held]
        equations = [form for own_level, form in nesting.equations if own_level == level]
        equations += [
            added([{x: -ONE}, nesting.sums[x].direct, below.get(x, {})]) for x in unknowns if x in nesting.sums
        ]
        solution = solve_linear(equations, unknowns)
        pending = {leaf: form for leaf, form in below.items() if leaf not in unknowns}
        pending.update({leaf: lifted.each for leaf, lifted in nesting.sums.items() if lifted.child == level})
        return solution, {leaf: substituted(form, solution) for leaf, form in pending.items()}

    def _sum_up(self, form: Form, level: Level, parent: Level) -> Form:
        return {key: self._nesting.rows.sum_up(value, level, parent) for key, value in form.items()}

    def _sum_own(self, value: Expr, level: Level, parent: Level) -> Expr:
        return self._nesting.rows.sum_own(value, level, parent, self._firm, self._owner)

    def _own_part(self, own: Form, rival: Form, level: Level, parent: Level) -> Form:
        """What the mover's own move adds to a sum, and how its rows respond otherwise than a rival's would."""
        controls, mass = self._block.controls, self._nesting.rows.masses(level, parent, self._firm)
        alone = self._owner is None
        move = scaled({key: own[key] for key in controls if key in own}, own_weight(mass) if alone else 1 / mass)
        difference = substituted(added([_without(own, set(controls)), scaled(rival, -ONE)]), {})
        weight = own_weight(mass) if alone else ONE
        return {**move, **{key: self._sum_own(weight * value, level, parent) for key, value in difference.items()}}

    def effect(self, objective: Expr, control: Ref, scale: Expr) -> Expr:
        """The change in the owner's objective through the block's other variables, over `scale`."""
        levels, rows = self._nesting.levels, self._nesting.rows
        # Weights in money stay apart from the elasticities, so that the two never mix in `tidy`.
        weighted = [(slope, {ref: ONE}) for ref, slope in self._gradient(objective).items()]
        effects = []
        for level, parent, solution in zip(levels, [*levels[1:], None], self._solutions, strict=True):
            weighted = [(weight, substituted(form, solution)) for weight, form in weighted]
            effects += [(weight, form[control]) for weight, form in weighted if control in form]
            weighted = [(weight, _without(form, set(self._block.controls))) for weight, form in weighted]
            if parent is None:
                break
            if self._owner is not None or not determines((*parent, *self._firm), *level):
                mass = ONE if self._owner is None else rows.masses(level, parent, self._firm)
                joint = added(scaled(form, weight * mass) for weight, form in weighted)
                weighted = [(self._sum_own(value, level, parent), {key: ONE}) for key, value in joint.items()]
        by_weight = added({weight / scale: value} for weight, value in effects)
        return sympy.Add(*(weight * tidy(value) for weight, value in by_weight.items()))

    def of(self, ref: Ref, control: Ref) -> Expr:
        """How a variable of the mover's own row moves."""
        form: Form = {ref: ONE}
        total = ZERO
        for solution in self._solutions:
            form = substituted(form, solution)
            total, form = total + form.get(control, ZERO), _without(form, set(self._block.controls))
        return total

    def _gradient(self, objective: Expr) -> Form:
        block = self._block
        moving = {name: ref for name, ref in self._nesting.places.items() if ref not in block.controls}
        watched = [*moving, *([block.market.quantity.target] if block.conduct.word == "bertrand" else [])]
        for place in occurrences(objective, watched, block.model):
            if not self._is_own(place) and block.conduct.word != "monopolistic":
                raise NotNested
        mover = block.firm if self._owner is None else ()
        slopes = {ref: partial(objective, ref, block.model, mover) * block.unit(ref) for ref in moving.values()}
        return {ref: slope for ref, slope in slopes.items() if slope != ZERO}

    def _is_own(self, place: Occurrence) -> bool:
        """Whether the objective reads the variable at the firm's own rows, and not at a rival's."""
        own = self._nesting.places[place.ref.target]
        if level_of(own.indices) != self._nesting.rows.level:
            return place.ref == own and not place.bound and self._firm == self._nesting.rows.level
        there = dict(zip(own.indices, place.ref.indices, strict=True))
        return is_own(place, [substitute_index(term, there) for term in self._firm], self._firm)


def _without(form: Form, keys: set) -> Form:
    return {key: value for key, value in form.items() if key not in keys}
