"""What a firm perceives in one market, under each word of its conduct."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property

import sympy

from hfdsl.errors import ModelError, listing
from hfdsl.model.analysis.separability import references
from hfdsl.model.ir.model import HOLDS_PRICE, Chosen, Conduct, Market, Maximization, Model
from hfdsl.model.ir.nodes import FALSE, ONE, TRUE, ZERO, Expr, Index, Op, Ref, choice, fresh_letter, opaque, same
from hfdsl.model.ir.rewrite import fold, index_letters, substitute, substitute_index
from .block import Block, is_never_zero
from .bounds import closed_bounds
from .decision_makers import Deciders
from .held_fixed import Aggregates
from .nested_response import NestedResponse
from .nesting import Nesting, NotNested
from .owners import Aim, acts_as, conduct_conditions
from .pairwise_response import TangentResponse
from .partials import partial


class MarketConduct:
    def __init__(self, model: Model, market: Market) -> None:
        self.model, self.market = model, market
        self._deciders = [(problem, x) for problem in model.maximizations for x in self._chosen_here(problem)[:1]]
        self.firm = self._firm()
        self.controls = self._controls()
        self.deciders = Deciders(model, market, self.firm, [problem for problem, _ in self._deciders])
        self.tangents: dict[int, TangentResponse] = {}
        self._nested: dict[int, list[NestedResponse]] = {}

    def _chosen_here(self, problem: Maximization) -> list[Chosen]:
        """To choose the price is to choose the quantity: conduct says what rivals hold, not the firm."""
        traded = self.market.quantity.target, self.market.price.target
        found = [chosen for chosen in problem.choices if chosen.ref.target in traded]
        if len(found) > 1:
            hint = f"Choose `{traded[0]}` alone: the market `{self.market.name}` then gives `{traded[1]}`."
            raise ModelError(f"`{problem.name}` chooses both {listing(traded)}", problem.origin.span, hint)
        return found

    def to_rows(self, chosen: Chosen) -> dict[Index, Index]:
        return dict(zip(chosen.ref.indices, self._place(chosen.ref.target).indices, strict=True))

    def _place(self, name: str) -> Ref:
        market = self.market
        if name == market.price.target:
            return market.price
        if self.model.domain_of(name).sets != market.rows.sets:
            hint = f"A chosen variable of this market needs the indices of `{market.quantity.target}`."
            raise ModelError(f"a firm cannot choose `{name}` in the market `{market.name}`", market.origin.span, hint)
        return Ref(name, market.rows.letters)

    def _firm(self) -> tuple[Index, ...]:
        firms = {tuple(substitute_index(term, self.to_rows(x)) for term in x.maker.values()) for _, x in self._deciders}
        if len(firms) > 1:
            message = f"the `maximize` statements of the market `{self.market.name}` have different indices"
            raise ModelError(message, self._deciders[-1][0].origin.span)
        return firms.pop() if firms else self._rivals_index()

    def _rivals_index(self) -> tuple[Index, ...]:
        """With no `maximize`, the firm is the first index that the block sums over, or else simply the first."""
        market, summed = self.market, set()
        own = {ref.target: ref for ref in (market.quantity, market.price)}
        for equation in market.equations:
            for ref, _ in references(equation.left - equation.right, own, {}):
                pairs = zip(own[ref.target].indices, ref.indices, strict=True)
                summed |= {
                    letter for letter, index in pairs if not index_letters(index) <= set(equation.domain.letters)
                }
        return tuple(letter for letter in market.rows.letters if letter in summed or not summed)[:1]

    def check_no_choice_is_missed(self) -> None:
        """A firm whose objective holds its own price must choose in this market, or its conduct would count for nothing."""
        market = self.market
        if self._deciders or all(conduct.word == "competitive" for conduct in market.conduct):
            return
        for problem in self.model.maximizations:
            for ref, _ in references(problem.lagrangian, [market.price.target], {}):
                there = dict(zip(market.price.indices, ref.indices, strict=True))
                firm = {substitute_index(term, there) for term in self.firm}
                if firm <= set(problem.domain.letters) and (firm or not problem.domain.letters):
                    quantity = market.quantity.target
                    message = (
                        f"`{problem.name}` holds the firm's own price `{ref.target}`, but does not choose `{quantity}`"
                    )
                    hint = (
                        f"Add `{quantity}` after `over`, and put the equation that ties it to the inputs in the block."
                    )
                    raise ModelError(message, problem.origin.span, hint)

    def _controls(self) -> tuple[Ref, ...]:
        chosen = [x.ref.target for problem in self.model.maximizations for x in problem.choices]
        others = [name for name in self.market.variables if name in chosen and name != self.market.price.target]
        return tuple(dict.fromkeys([self.market.quantity, *map(self._place, others)]))

    def block(self, conduct: Conduct) -> Block:
        if self._is_continuum and conduct.word in ("cournot", "bertrand"):
            if conduct.owner is not None:
                raise ModelError("the firms of a continuum cannot have owners", self.market.origin.span)
            # One firm of a continuum moves no aggregate.
            conduct = Conduct("monopolistic", None, conduct.condition)
        return Block(
            self.model, self.market, conduct, self.firm, self.controls, self.deciders.chooses, self._holds_price
        )

    @cached_property
    def price_weight(self) -> Ref | None:
        """Where a Bertrand rival may sell nothing: a variable that is 1 if the row trades, and 0 if it stays out.

        In between, it is about to enter, and its rivals set the limit price.
        """
        market, model = self.market, self.model
        floors = [x for x in closed_bounds(market.quantity, model) if x.end == "lower" and x.smaller == ZERO]
        has_rivals = self._deciders and self.firm and not self._is_continuum and acts_as(market, "bertrand") != FALSE
        if not floors or not has_rivals or is_never_zero(market.quantity, market, model):
            return None
        return Ref(market.name + HOLDS_PRICE, market.rows.letters)

    @property
    def _holds_price(self) -> Expr:
        return ONE if self.price_weight is None else choice(self.deciders.chooses, self.price_weight, ONE)

    @property
    def _is_continuum(self) -> bool:
        return not self.model.continua.isdisjoint(term.set for term in self.firm)

    def unit(self, ref: Ref) -> Expr:
        return self.block(self.market.conduct[0]).unit(ref)

    def objective(self, problem: Maximization, chosen: Chosen) -> Expr:
        return substitute(substitute(problem.lagrangian, chosen.maker), self.to_rows(chosen))

    @cached_property
    def aggregates(self) -> Aggregates:
        rivals = set(self._rivals_index())
        identity = tuple(term for term in self.firm if index_letters(term) & rivals) or self.firm
        return Aggregates(self.block(Conduct("monopolistic", None, TRUE)), identity)

    def as_perceived(self, objective: Expr, constraints: Expr, derived: Callable[[Expr], Expr]) -> Expr:
        """What is `derived` from the Lagrangian, with the sums held that the row's conduct holds."""
        is_small, whole = acts_as(self.market, "monopolistic"), objective + constraints
        # One firm of a continuum has no weight in a sum anyway.
        if is_small == FALSE or not self.firm or self._is_continuum:
            return derived(whole)
        seen = self.aggregates.held_in(objective, constraints)
        return derived(seen) if is_small == TRUE or seen == whole else choice(is_small, derived(seen), derived(whole))

    def of_any_row(self, aims: Sequence[Aim]) -> Expr:
        """A row's aim, whichever of them it falls under."""
        return sympy.Add(*(choice(self.deciders.beyond_rows(aim.conditions), aim.value, ZERO) for aim in aims))

    def over_firm(self, value: Expr) -> Expr:
        """The sum of a row's value over all the rows of its firm."""
        rows = self.market.rows
        others: dict[Index, Index] = {x: fresh_letter(x.set) for x in rows.letters if x not in self.firm}
        if not others:
            return value
        ties = [same(substitute_index(term, others), term) for term in self.firm]
        conditions = [*ties, *(substitute(condition, others) for condition in rows.conditions)]
        return fold("sum", others.values(), conditions, substitute(value, others))  # type: ignore[arg-type]

    def price_term(self, objective: Expr) -> Expr:
        """What the objective gains when the row's own price rises by one percent, times 100."""
        return partial(objective, self.market.price, self.model, self.firm) * self.market.price

    def effect(self, objective: Expr, control: Ref, scale: Expr, joint: Expr) -> Expr:
        """What moving the control by one unit does to the objective through the market, over `scale`.

        Under an owner, it is what that does to the sum of `joint` over the owner's rows.
        """
        effect = ZERO
        for at, conduct in reversed(list(enumerate(self.market.conduct))):
            aim = objective if conduct.owner is None else joint
            effect = choice(conduct.condition, self._effect_under(at, aim, control, scale), effect)
        return effect

    def _effect_under(self, at: int, objective: Expr, control: Ref, scale: Expr) -> Expr:
        conduct = self.market.conduct[at]
        if conduct.word == "competitive":
            return ZERO
        if responses := self._nested_responses(at):
            # An objective that reads rivals needs their responses one by one, though the market is nested.
            with suppress(NotNested):
                effects = [response.effect(objective, control, scale) for response in responses]
                return effects[0] if conduct.owner is None else choice(Op("exists", conduct.owner), *effects)
        if at not in self.tangents:
            movers = list(conduct_conditions(self.market))[at]
            self.tangents[at] = TangentResponse(self.block(conduct), movers, str(at or ""))
        return self.tangents[at].effect(objective, control, scale)

    def _nested_responses(self, at: int) -> list[NestedResponse]:
        """For a row with an owner, if the conduct has any, and for one without. There are none unless the market is nested."""
        if at not in self._nested:
            conduct = self.market.conduct[at]
            block, owners = self.block(conduct), dict.fromkeys([conduct.owner, None])
            try:
                nesting = Nesting(block)
                self._nested[at] = [NestedResponse(block, nesting, owner) for owner in owners]
            except NotNested:
                self._nested[at] = []
        return self._nested[at]

    def marginal_factor(self, objective: Expr, joint: Expr, weight: Expr | None = None) -> Expr:
        """One plus the inverse elasticity that the firm perceives: marginal revenue, or marginal cost, over price.

        `weight` is what a unit of the row's sales counts for, if not what it does in the objective.
        """
        quantity = self.market.quantity
        sales = self.price_term(objective) if weight is None else weight * self.market.price * quantity
        # The quantity cancels within the scale, since it may be zero.
        return opaque(1 + self.effect(objective, quantity, sales * self.unit(quantity) / quantity, joint))
