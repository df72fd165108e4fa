"""What a firm perceives in one market, under each word of its conduct."""

from __future__ import annotations

import sympy

from ..errors import ModelError, listing
from ..model.checked import Chosen, Conduct, Market, Maximization, Model, Quantity
from ..model.rewrite import fold, index_letters, substitute, substitute_index
from ..model.separation import references
from ..model.terms import ONE, ZERO, Expr, Index, Op, Ref, all_of, choice, fresh, same
from .block import Block
from .elimination import NestedResponse
from .levels import determines
from .nesting import Nesting, NotNested
from .partials import partial, row_terms
from .tangents import TangentResponse


class Perception:
    def __init__(self, model: Model, market: Market) -> None:
        self.model, self.market = model, market
        self._deciders = [(problem, x) for problem in model.maximizations for x in self._chosen_here(problem)[:1]]
        self.firm = self._firm()
        self.controls = self._controls()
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
        if self.model.continua & {term.set for term in self.firm} and conduct.word in ("cournot", "bertrand"):
            if conduct.owner is not None:
                raise ModelError("the firms of a continuum cannot have owners", self.market.origin.span)
            # One firm of a continuum moves no aggregate.
            conduct = Conduct("monopolistic", None, conduct.condition)
        return Block(self.model, self.market, conduct, self.firm, self.controls)

    def unit(self, ref: Ref) -> Expr:
        return self.block(self.market.conduct[0]).unit(ref)

    def objective(self, problem: Maximization, chosen: Chosen) -> Expr:
        return substitute(substitute(problem.lagrangian, chosen.maker), self.to_rows(chosen))

    def _all_objectives(self) -> Expr:
        """Any row's objective, whichever `maximize` it falls under."""
        shared, parts = set(self.market.rows.conditions), []
        for problem, chosen in self._deciders:
            conditions = [
                substitute(substitute(c, chosen.maker), self.to_rows(chosen)) for c in problem.domain.conditions
            ]
            parts.append(
                choice(all_of(*(c for c in conditions if c not in shared)), self.objective(problem, chosen), ZERO)
            )
        return sympy.Add(*parts)

    def price_term(self, objective: Expr) -> Expr:
        """What the objective gains when the row's own price rises by one percent, times 100."""
        return partial(objective, self.market.price, self.model, self.firm) * self.market.price

    def effect(self, objective: Expr, control: Ref, scale: Expr, joint: Expr | None = None) -> Expr:
        """What moving the control by one unit does to the objective through the market, over `scale`."""
        effect = ZERO
        for at, conduct in reversed(list(enumerate(self.market.conduct))):
            aim = objective if conduct.owner is None else self._all_objectives() if joint is None else joint
            effect = choice(conduct.condition, self._effect_under(at, aim, control, scale), effect)
        return effect

    def _effect_under(self, at: int, objective: Expr, control: Ref, scale: Expr) -> Expr:
        conduct = self.market.conduct[at]
        if conduct.word == "competitive":
            return ZERO
        block = self.block(conduct)
        if at not in self.tangents:
            try:
                if at not in self._nested:
                    nesting, owners = Nesting(block), dict.fromkeys([conduct.owner, None])
                    self._nested[at] = [NestedResponse(block, nesting, owner) for owner in owners]
                effects = [response.effect(objective, control, scale) for response in self._nested[at]]
                return effects[0] if conduct.owner is None else choice(Op("exists", conduct.owner), *effects)
            except NotNested:
                earlier = [Op("not", other.condition) for other in self.market.conduct[:at]]
                self.tangents[at] = TangentResponse(block, all_of(*earlier, conduct.condition), str(at or ""))
        return self.tangents[at].effect(objective, control, scale)

    def marginal_factor(self, objective: Expr, joint: Expr | None = None) -> Expr:
        """One plus the inverse elasticity that the firm perceives: marginal revenue, or marginal cost, over price."""
        quantity = self.market.quantity
        return Op(
            "kept",
            1 + self.effect(objective, quantity, self.price_term(objective), joint) * quantity / self.unit(quantity),
        )

    def margin(self) -> Quantity:
        """The markup or markdown, from a firm whose objective is its sales or its purchases."""
        market = self.market
        others: dict[Index, Index] = {x: fresh(x.set) for x in market.rows.letters if x not in self.firm}
        value = market.price * market.quantity
        if others:
            masses = [
                self.model.mass(x) for x in row_terms(market.rows.letters, self.model) if not determines(self.firm, x)
            ]
            ties = [same(substitute_index(term, others), term) for term in self.firm]
            conditions = [*ties, *(substitute(condition, others) for condition in market.rows.conditions)]
            value = fold("sum", others.values(), conditions, substitute(sympy.Mul(value, *masses), others))  # type: ignore[arg-type]
        factor = self.marginal_factor(value, joint=value)
        return Quantity(
            market.margin, "let", market.rows, market.origin, factor if market.buys else ONE / factor, internal=True
        )
