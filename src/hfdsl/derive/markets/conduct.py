"""Says how a firm's objective responds to its choice in one market, under each conduct.

A firm with the Lagrangian `L` sets a control `u`, and the market's other variables `x` respond. Its condition is

    dL/du + sum over x of dL/dx * dx/du = 0,

and `MarketConduct.indirect_effect` gives the sum. The responses `dx/du` solve the market's linearized equations. A
conduct is the set of restrictions that makes that system square:

    conduct        what the firm takes as fixed          condition for `L = (p - c) * y`, with `e = d log p / d log y`
    competitive    every `x`, its own price too          p = c
    monopolistic   all but its own variables             p * (1 + e) = c, with `e` from its own equations alone
    cournot        rivals' quantities                    p * (1 + e) = c, with `e` from the whole market
    bertrand       rivals' prices                        likewise

With `by owner`, `L` is summed over the owner's rows, and those rows hold their quantities under either conduct.

To add a conduct:

1. List its word in `CONDUCTS` of `hfdsl.syntax.keywords`. List it in `STRATEGIC_CONDUCTS` too if a firm foresees how
   the whole market responds, and in `PRICE_CONDUCTS` if rivals set prices. A strategic word then acts as `cournot` or
   as `bertrand`, here and in the deviation check, until the steps below say otherwise. An argument other than `by`
   also needs a rule in the grammar, and a field in the `Conduct` of both the syntax tree and the checked model.
2. Name what it holds fixed in `LinearizedBlock.undetermined_error`. If it holds aggregates, also change that class's
   `variables`, `equations` and `responds`.
3. Say what rivals hold in `NestedResponse._held_by_rivals`, for nested markets. `_eliminate_levels` sets the change in
   those variables to zero, so that is where a nonzero conjecture about rivals would enter.
4. Say the same in `PairwiseResponse._build_equations` and `._change_held_by_rival`, for any other market.
5. State it again in `ConductRules` of `hfdsl.deviation`, which checks solutions without this code. Those rules can
   hold a rival's variable or let it respond. Rivals that follow the deviating firm would need a new kind of equation.

First-order conditions, markups and second-order conditions then follow from the responses.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property

import sympy

from hfdsl.derive.symbolic.sums import fresh_letters_for
from hfdsl.errors import ModelError, quote_names
from hfdsl.model.analysis.decisions import market_row_ref
from hfdsl.model.analysis.separability import find_references
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import FALSE, ONE, TRUE, ZERO, Expr, Index, Op, Ref, if_else, opaque, same_element
from hfdsl.model.ir.rewrite import build_reduction, letters_in_index, substitute_in_index, substitute_indices
from hfdsl.model.ir.statements import HOLDS_PRICE_SUFFIX, ChoiceVariable, Conduct, Market, Maximization
from hfdsl.syntax.keywords import PRICE_CONDUCTS, STRATEGIC_CONDUCTS
from .block import MONOPOLISTIC, Firm, LinearizedBlock, reindex
from .bounds import closed_bounds, is_never_zero
from .decision_makers import MarketDecisionMakers
from .held_fixed import HeldAggregates
from .nested_response import NestedResponse
from .nesting import Nesting, NotNested
from .owners import FirmObjective, branch_conditions, conduct_condition
from .pairwise_response import PairwiseResponse
from .partials import partial_derivative


class MarketConduct:
    """One market as its firms perceive it.

    The methods take and return expressions that are written in the index letters of the market's rows. A *branch* is
    one case of the market's conduct, which may differ between rows.

    Attributes:
        firm: The indices that say who decides for a row.
        controls: The market's variables that firms set, the quantity first. To choose the price is to choose the
            quantity, since a conduct says what rivals hold and not what the firm itself sets.
        pairwise_responses: By the position of a branch of the conduct, the responses that had no closed form.
            `indirect_effect` adds to them, and the caller must add their variables and equations to the model.
    """

    def __init__(self, model: CheckedModel, market: Market) -> None:
        self.model, self.market = model, market
        choices = {x: chosen for x in model.maximizations if (chosen := self._find_price_or_quantity_choice(x))}
        self.firm = self._find_firm(choices) if choices else self._find_rivals_index()
        self.controls = self._find_controls()
        self.decision_makers = MarketDecisionMakers(model, market, self.firm, list(choices))
        self.pairwise_responses: dict[int, PairwiseResponse] = {}
        self._nested_by_branch: dict[int, list[NestedResponse]] = {}

    def _find_price_or_quantity_choice(self, problem: Maximization) -> ChoiceVariable | None:
        """Returns the choice by which `problem` sets this market's price or quantity, or None if it sets neither.

        Raises a `ModelError` if the problem chooses both.
        """
        traded = self.market.quantity.target, self.market.price.target
        choices = [chosen for chosen in problem.choices if chosen.ref.target in traded]
        if len(choices) > 1:
            hint = f"Choose `{traded[0]}` alone: the market `{self.market.name}` then gives `{traded[1]}`."
            raise ModelError(f"`{problem.name}` chooses both {quote_names(traded)}", problem.origin.span, hint)
        return choices[0] if choices else None

    def _find_firm(self, choices: dict[Maximization, ChoiceVariable]) -> Firm:
        """Returns the indices that say which firm decides for a row.

        `choices` maps each problem that chooses this market's price or quantity to that choice. Raises a `ModelError`
        if the problems disagree on the indices.
        """
        firms = set(map(self.decision_maker_of, choices.values()))
        if len(firms) > 1:
            message = f"the `maximize` statements of the market `{self.market.name}` have different indices"
            raise ModelError(message, list(choices)[-1].origin.span)
        return firms.pop()

    def _find_rivals_index(self) -> Firm:
        """Infers from the market's equations which of the row letters tells a firm from its rivals.

        It is the first row letter over which some equation sums prices or quantities. If there is no such sum, it is
        the first row letter. The result is a tuple of that one letter, or `()` if the market has no indices.
        """
        market, summed = self.market, set[Index]()
        traded = {ref.target: ref for ref in (market.quantity, market.price)}
        for equation in market.equations:
            for ref, _ in find_references(equation.residual, traded, {}):
                pairs = zip(traded[ref.target].indices, ref.indices, strict=True)
                summed |= {letter for letter, x in pairs if not letters_in_index(x) <= set(equation.domain.letters)}
        return tuple(letter for letter in market.rows.letters if letter in summed or not summed)[:1]

    def _find_controls(self) -> tuple[Ref, ...]:
        """Returns the variables that firms set: the quantity, and then any other chosen one except the price."""
        chosen = {x.ref.target for problem in self.model.maximizations for x in problem.choices}
        names = [name for name in self.market.variables if name in chosen and name != self.market.price.target]
        return tuple(dict.fromkeys([self.market.quantity, *map(self._row_ref, names)]))

    def _row_ref(self, name: str) -> Ref:
        """Returns a reference to the chosen variable `name`, indexed by the letters of the market's rows.

        Raises a `ModelError` if the variable is not the price and is declared over other sets than the rows.
        """
        market = self.market
        if name != market.price.target and self.model.domain_of(name).sets != market.rows.sets:
            hint = f"A chosen variable of this market needs the indices of `{market.quantity.target}`."
            raise ModelError(f"a firm cannot choose `{name}` in the market `{market.name}`", market.origin.span, hint)
        return market_row_ref(name, market)

    def to_rows(self, chosen: ChoiceVariable) -> dict[Index, Index]:
        """Returns the substitution from the indices of a choice in this market to those of its rows."""
        return dict(zip(chosen.ref.indices, self._row_ref(chosen.ref.target).indices, strict=True))

    def from_rows(self, chosen: ChoiceVariable) -> dict[Index, Index]:
        """Returns the substitution from the indices of the market's rows to those of the choice `chosen`."""
        return {row_index: index for index, row_index in self.to_rows(chosen).items()}

    def in_row_letters(self, expr: Expr, chosen: ChoiceVariable) -> Expr:
        """Rewrites `expr` from the letters of a `maximize` to the letters of the market's rows.

        `chosen` is a choice of that `maximize` in this market. Its indices say which letters correspond.
        """
        return substitute_indices(substitute_indices(expr, chosen.decision_maker), self.to_rows(chosen))

    def decision_maker_of(self, chosen: ChoiceVariable) -> Firm:
        """Returns the indices of the firm that makes the choice `chosen`, in the letters of the market's rows."""
        return tuple(substitute_in_index(index, self.to_rows(chosen)) for index in chosen.decision_maker.values())

    def control_for(self, chosen: ChoiceVariable) -> Ref:
        """Returns the variable to differentiate by for `chosen`: the chosen variable, or the quantity for a price."""
        name = chosen.ref.target
        return self.market.quantity if name == self.market.price.target else self._row_ref(name)

    def check_firms_choose_here(self) -> None:
        """Raises a `ModelError` if a firm's problem reads its own price, but no problem chooses price or quantity.

        The market's conduct would then be silently ignored.
        """
        market, quantity = self.market, self.market.quantity.target
        if self.decision_makers.problems or all(conduct.word == "competitive" for conduct in market.conduct):
            return
        hint = f"Add `{quantity}` after `over`, and put the equation that ties it to the inputs in the block."
        for problem in self.model.maximizations:
            for ref, _ in find_references(problem.lagrangian, [market.price.target], {}):
                firm = set(reindex(self.firm, market.price.indices, ref.indices))
                if firm <= set(problem.domain.letters) and (firm or not problem.domain.letters):
                    message = f"`{problem.name}` holds the firm's own price `{ref.target}`"
                    raise ModelError(f"{message}, but does not choose `{quantity}`", problem.origin.span, hint)

    @property
    def _is_continuum(self) -> bool:
        return not self.model.continua.isdisjoint(index.set for index in self.firm)

    def block(self, conduct: Conduct) -> LinearizedBlock:
        """Returns the market's linearized block under `conduct`.

        One firm of a continuum moves no aggregate, so for such firms Cournot and Bertrand conduct become monopolistic.
        Raises a `ModelError` if such a conduct names an owner.
        """
        if self._is_continuum and conduct.word in STRATEGIC_CONDUCTS:
            if conduct.owner is not None:
                raise ModelError("the firms of a continuum cannot have owners", self.market.origin.span)
            conduct = Conduct("monopolistic", None, conduct.condition)
        chooses = self.decision_makers.chooses
        holds_price = ONE if self.holds_price_ref is None else if_else(chooses, self.holds_price_ref, ONE)
        return LinearizedBlock(self.model, self.market, conduct, self.firm, self.controls, chooses, holds_price)

    @cached_property
    def holds_price_ref(self) -> Ref | None:
        """The hidden variable that says whether a Bertrand rival holds its price or its quantity.

        The variable is 1 for a row that trades, and so holds its price. It is 0 for a row that stays out, and so holds
        its quantity of zero. In between, the row is about to enter, and its rivals set the limit price.

        The property is None if the market has no Bertrand rivals, or if their quantities cannot be zero.
        """
        market, model = self.market, self.model
        may_be_zero = any(x.end == "lower" and x.smaller == ZERO for x in closed_bounds(market.quantity, model))
        has_rivals = self.decision_makers.problems and self.firm and not self._is_continuum
        has_bertrand_rivals = has_rivals and conduct_condition(market, *PRICE_CONDUCTS) != FALSE
        if not may_be_zero or not has_bertrand_rivals or is_never_zero(market.quantity, market, model):
            return None
        return Ref(market.name + HOLDS_PRICE_SUFFIX, market.rows.letters)

    def unit(self, ref: Ref) -> Expr:
        """Returns what a change in the variable is measured in: itself if it is taken in logs, and otherwise 1."""
        return self.block(self.market.conduct[0]).unit(ref)

    @cached_property
    def held_aggregates(self) -> HeldAggregates:
        """The sums that a monopolistic firm of this market takes as given."""
        rivals_index = set(self._find_rivals_index())
        identity = tuple(index for index in self.firm if letters_in_index(index) & rivals_index) or self.firm
        return HeldAggregates(self.block(MONOPOLISTIC), identity)

    def apply_to_perceived_lagrangian(
        self, function: Callable[[Expr], Expr], objective: Expr, constraint_terms: Expr
    ) -> Expr:
        """Applies `function` to the Lagrangian `objective + constraint_terms`, as each row's firm perceives it.

        A monopolistic firm takes the sums over all firms as given. For its rows, the market's variables in those sums
        are marked as constants before `function` is called. The caller removes the marks with `release_held`.
        """
        is_monopolistic, lagrangian = conduct_condition(self.market, "monopolistic"), objective + constraint_terms
        # One firm of a continuum has no weight in a sum anyway.
        if is_monopolistic == FALSE or not self.firm or self._is_continuum:
            return function(lagrangian)
        perceived = self.held_aggregates.hold_in_lagrangian(objective, constraint_terms)
        if is_monopolistic == TRUE or perceived == lagrangian:
            return function(perceived)
        return if_else(is_monopolistic, function(perceived), function(lagrangian))

    def objective_of_any_row(self, objectives: Sequence[FirmObjective]) -> Expr:
        """Returns one expression that is, in each row, the value of whichever objective applies there."""
        return sympy.Add(*(if_else(self.decision_makers.restriction(x.conditions), x.value, ZERO) for x in objectives))

    def sum_over_firm(self, value: Expr) -> Expr:
        """Returns the sum of a row's value over all the rows of its firm."""
        rows = self.market.rows
        fresh = fresh_letters_for(x for x in rows.letters if x not in self.firm)
        if not fresh:
            return value
        ties = [same_element(substitute_in_index(index, fresh), index) for index in self.firm]
        conditions = [*ties, *(substitute_indices(condition, fresh) for condition in rows.conditions)]
        return build_reduction("sum", fresh.values(), conditions, substitute_indices(value, fresh))

    def log_price_derivative(self, objective: Expr) -> Expr:
        """Returns `d objective / d log p` for the row's own price `p`. For a seller's profit, this is its sales."""
        return partial_derivative(objective, self.market.price, self.model, self.firm) * self.market.price

    def indirect_effect(self, objective: Expr, control: Ref, scale: Expr, joint_objective: Expr) -> Expr:
        """Returns the change in `objective` through the market's response to `control`, divided by `scale`.

        The change is the sum of `d objective / dx * dx / d control` over the variables `x` that respond. The derivative
        is by `log control` if the control is positive. Each row gets the responses of its own branch of the conduct.

        A branch with an owner uses `joint_objective` in place of `objective`, and sums it over the owner's rows. So
        `joint_objective` must give the right objective in every row of the market.
        """
        effect = ZERO
        for branch, conduct in reversed(list(enumerate(self.market.conduct))):
            maximized = objective if conduct.owner is None else joint_objective
            effect = if_else(conduct.condition, self._indirect_effect_under(branch, maximized, control, scale), effect)
        return effect

    def _indirect_effect_under(self, branch: int, objective: Expr, control: Ref, scale: Expr) -> Expr:
        """Returns the change in `objective` through the responses to `control`, divided by `scale`, for one conduct.

        `branch` is the conduct's position in `market.conduct`. The responses are in closed form if possible. Otherwise
        they are hidden variables, which are recorded in `pairwise_responses`.
        """
        conduct = self.market.conduct[branch]
        if conduct.word == "competitive":
            return ZERO
        if responses := self._nested_responses(branch):
            # An objective that reads rivals needs their responses one by one, though the market is nested.
            with suppress(NotNested):
                effects = [response.indirect_effect(objective, control, scale) for response in responses]
                return effects[0] if conduct.owner is None else if_else(Op("exists", conduct.owner), *effects)
        if branch not in self.pairwise_responses:
            applies = branch_conditions(self.market)[branch]
            self.pairwise_responses[branch] = PairwiseResponse(self.block(conduct), applies, str(branch or ""))
        return self.pairwise_responses[branch].indirect_effect(objective, control, scale)

    def _nested_responses(self, branch: int) -> list[NestedResponse]:
        """Returns the closed-form responses under the conduct at position `branch`, or `[]` if there are none.

        If the conduct names an owner, the list has two items: for a row with an owner, and for a row that acts alone.
        Otherwise it has only the item for a row that acts alone.
        """
        if branch not in self._nested_by_branch:
            conduct = self.market.conduct[branch]
            block, owners = self.block(conduct), [None] if conduct.owner is None else [conduct.owner, None]
            try:
                nesting = Nesting(block)
                self._nested_by_branch[branch] = [NestedResponse(block, nesting, owner) for owner in owners]
            except NotNested:
                self._nested_by_branch[branch] = []
        return self._nested_by_branch[branch]

    def marginal_revenue_over_price(self, objective: Expr, joint_objective: Expr, weight: Expr | None = None) -> Expr:
        """Returns 1 plus the inverse elasticity that the firm perceives. For a buyer it is marginal cost over price.

        The inverse elasticity is the `indirect_effect` on `objective` of a change in `log y`, divided by the row's
        sales as the objective counts them. A row with an owner uses `joint_objective`, summed over the owner's rows.

        The sales count as `weight * p * y`. If `weight` is None, they count as `d objective / d log p`.
        """
        quantity = self.market.quantity
        sales = self.log_price_derivative(objective) if weight is None else weight * self.market.price * quantity
        # The quantity cancels within the scale, since it may be zero.
        scale = sales * self.unit(quantity) / quantity
        return opaque(1 + self.indirect_effect(objective, quantity, scale, joint_objective))
