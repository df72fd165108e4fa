"""Finds the responses in any market numerically, by adding its linearized equations to the model.

For each variable `x`, control `u` and deviating row `f'`, a hidden variable `market.dx_du[g, f']` holds the change in
`x[g]` when `u[f']` changes by one unit. The linearized block determines these, together with one equation for each row
and control: the deviator's control changes by 1, and what a rival holds changes by 0. They are solved with the
equilibrium. That takes an unknown for each pair of rows that can affect each other, so it is the last resort.

Where firms have masses, `dx_du` is the mean change over a row's mass. A second set of variables, `dx_du_over_twins`,
holds the *excess* of the deviator's change over its twins'. If the deviator is the share `w` of its row's mass, its own
change is `mean + (1 - w) * excess`, and a twin's is `mean - w * excess`.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from hfdsl.derive.symbolic.calculus import Differential, LinearForm, is_summation_letter
from hfdsl.derive.symbolic.sums import build_sum, fresh_letters_for
from hfdsl.errors import ModelError
from hfdsl.model.analysis.separability import find_matching_index, is_separable_by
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
    if_else,
    same_element,
)
from hfdsl.model.ir.rewrite import letters_in, letters_in_index, names_in, substitute_in_index, substitute_indices
from hfdsl.model.ir.sets import ancestry
from hfdsl.model.ir.statements import IN_LEVELS, Bounds, Domain, Equation, Origin, Quantity
from hfdsl.syntax.keywords import PRICE_CONDUCTS
from .block import MONOPOLISTIC, Firm, LinearizedBlock
from .owners import same_owner_conditions
from .partials import firm_mass, letters_and_ancestors, share_of_mass

# The one key of the linear forms here, which are directional derivatives along the deviation.
_DEVIATION = "deviation"
_EXCESS_SUFFIX = "_over_twins"


def is_pairwise_response(quantity: Quantity) -> bool:
    """Returns whether `quantity` is one of the hidden variables that a `PairwiseResponse` creates.

    They are recognized by their starting value of zero, which no other hidden variable has.
    """
    return quantity.role == "var" and quantity.is_internal and quantity.value == ZERO


class PairwiseResponse:
    """The hidden variables and linear equations that give every row's response to every deviator, under one conduct.

    Args:
        applies: The condition that a row has this conduct. Only such rows deviate.
        suffix: Appended to the variables' names, to tell them from those of the market's other branches of conduct.

    Attributes:
        variables: The variables to add to the model.
        equations: The equations to add to it.

    Raises:
        ModelError: If a set that the firms belong to has a mass.
    """

    def __init__(self, block: LinearizedBlock, applies: Expr, suffix: str) -> None:
        market, model = block.market, block.model
        if any(model.mass(parent) != ONE for index in block.firm for parent in ancestry(index, model.sets)[1:]):
            message = f"the market `{market.name}` is not nested, so a set that holds its firms cannot have a mass"
            hint = "Write its aggregates as nested sums, or give the mass to the firms themselves."
            raise ModelError(message, market.origin.span, hint)
        if block.holds_price != ONE:
            # A rival's price is then averaged with its quantity, which responds in levels. In logs, solving can stall.
            price = replace(model.quantities[market.price.target], bounds=Bounds())
            block = replace(block, model=replace(model, quantities={**model.quantities, price.name: price}))
        self._block, self._suffix = block, suffix
        self._origin = Origin(market.origin.span, f"the price response in `{market.name}`")
        self._to_deviator = {x: IndexLetter(f"{x.name}'", x.set) for x in market.rows.letters}
        self._deviates = substitute_indices(all_of(*market.rows.conditions, applies), self._to_deviator)
        # The indices, such as the sector, across which the block has no links. No pair needs to span them.
        candidates = letters_and_ancestors(market.rows.letters, model)
        self._separating = [x for x in candidates if is_separable_by(x, block.equations, block.variables, model)]
        is_owned = FALSE if block.conduct.owner is None else Op("exists", block.conduct.owner)
        share = if_else(is_owned, ONE, share_of_mass(firm_mass(block.firm, model)))
        self._share = substitute_indices(share, self._to_deviator)
        # The deviator and its twins face the same aggregates, so the excess obeys the block with the aggregates held.
        self._excess_block = replace(block, conduct=MONOPOLISTIC)
        self.variables = [x for control in block.controls for x in self._build_variables(control)]
        equations = [x for control in block.controls for x in self._build_equations(control)]
        # Responses have both signs and are often zero, so none may be solved for in logs.
        self.equations = [replace(x, relation=IN_LEVELS) for x in equations]

    def _reach_conditions(self, letters: tuple[IndexLetter, ...]) -> list[Expr]:
        """Returns the conditions under which the deviator can affect the cell that is indexed by `letters`.

        The two must agree in each index across which the market has no links. For example, if sectors are independent,
        they must be in the same sector.
        """
        matches = {index: find_matching_index(letters, index, self._block.model) for index in self._separating}
        return [same_element(substitute_in_index(x, self._to_deviator), match) for x, match in matches.items() if match]

    def _pair_domain(self, domain: Domain) -> Domain:
        """Returns the pairs of a cell of `domain` and a deviator that can affect it."""
        pairs = Domain((*domain.letters, *self._to_deviator.values()))
        return pairs.with_conditions(*self._reach_conditions(domain.letters), self._deviates, *domain.conditions)

    def _response_name(self, variable: str, control: Ref) -> str:
        return f"{self._block.market.name}.d{variable}_d{control.target}{self._suffix}"

    def _build_variables(self, control: Ref) -> Iterator[Quantity]:
        """Yields the variables for the mean responses to one control and, if there are twins, for the excesses."""
        quantities = self._block.model.quantities
        for name in self._block.variables:
            domain = self._pair_domain(quantities[name].domain)
            yield Quantity(self._response_name(name, control), "var", domain, self._origin, ZERO, is_internal=True)
        for name in self._excess_block.variables if self._share != ONE else ():
            firm = self._excess_block.firm_of(quantities[name].ref)
            domain = self._pair_domain(quantities[name].domain).with_conditions(self._deviating_firm_condition(firm))
            excess_name = self._response_name(name, control) + _EXCESS_SUFFIX
            yield Quantity(excess_name, "var", domain, self._origin, ZERO, is_internal=True)

    def _mean_response(self, control: Ref, ref: Ref) -> Expr:
        """Returns the mean response of `ref` to the deviator's control."""
        return Ref(self._response_name(ref.target, control), (*ref.indices, *self._to_deviator.values()))

    def _excess_response(self, control: Ref, ref: Ref) -> Expr:
        """Returns how much more `ref` responds to `control` in the deviator than in the deviator's twins.

        This is 0 for aggregates and for other firms' variables, and if there are no twins.
        """
        if self._share == ONE or ref.target not in self._excess_block.variables:
            return ZERO
        name = self._response_name(ref.target, control) + _EXCESS_SUFFIX
        excess = Ref(name, (*ref.indices, *self._to_deviator.values()))
        return if_else(self._deviating_firm_condition(self._excess_block.firm_of(ref)), excess, ZERO)

    def _directional_differential(
        self, response: Callable[[Ref], Expr], responds: Callable[[Leaf], bool]
    ) -> Differential[str]:
        """Returns a `Differential` that gives an expression's change along the deviation, under the key `_DEVIATION`.

        `responds(leaf)` says whether a variable or a sum changes at all. `response(ref)` gives a variable's change,
        which is in logs if the variable is positive.
        """
        block = self._block

        def of_input(leaf: Leaf) -> LinearForm[str]:
            if isinstance(leaf, Reduce) and responds(leaf):
                bound, conditions, form = block.linearize_sum(leaf, differential)
                return {_DEVIATION: block.unit(leaf) * build_sum(bound, conditions, form.get(_DEVIATION, ZERO))}
            return {_DEVIATION: block.unit(leaf) * response(leaf)} if isinstance(leaf, Ref) and responds(leaf) else {}

        differential = Differential(of_input, block.is_positive)
        return differential

    def _deviating_row_condition(self, indices: tuple[Index, ...]) -> Expr:
        """Returns the condition that the row at these indices is the deviator."""
        return all_of(*map(same_element, indices, self._to_deviator.values()))

    def _deviating_firm_condition(self, firm: Firm | None) -> Expr:
        """Returns the condition that `firm` is the deviator's firm. It is false for None, which means an aggregate."""
        deviating_firm = [substitute_in_index(index, self._to_deviator) for index in self._block.firm]
        return FALSE if firm is None else all_of(*map(same_element, firm, deviating_firm))

    def _non_rival_condition(self) -> Expr:
        """Returns the condition that a row of the market is no rival of the deviating firm.

        That is so if the row belongs to that firm, or if it has the same owner and some `maximize` chooses for it.
        """
        block, owner = self._block, self._block.conduct.owner
        is_same_firm = self._deviating_firm_condition(block.firm)
        if owner is None:
            return is_same_firm
        deviator_owner = substitute_indices(owner, self._to_deviator)
        is_same_owner = all_of(Op("exists", owner), Op("exists", deviator_owner), Op("==", owner, deviator_owner))
        return any_of(is_same_firm, all_of(is_same_owner, block.chooses))

    def _build_equations(self, control: Ref) -> Iterator[Equation]:
        """Yields the equations for the responses to one control: those of the means, and then those of the excesses."""
        block, excess_block, rows = self._block, self._excess_block, self._pair_domain(self._block.market.rows)
        mean, excess = partial(self._mean_response, control), partial(self._excess_response, control)

        def linearize(equation: Equation, differential: Differential[str], condition: Expr) -> Equation:
            change = block.linearize_equation(equation, differential).get(_DEVIATION, ZERO)
            return Equation(change, ZERO, self._pair_domain(equation.domain).with_conditions(condition), self._origin)

        of_means = self._directional_differential(mean, block.responds)
        yield from (linearize(equation, of_means, TRUE) for equation in block.equations)
        for held in block.controls:
            change = mean(held) + (1 - self._share) * excess(held)
            if held == block.market.quantity and block.conduct.word in PRICE_CONDUCTS:
                change = if_else(self._non_rival_condition(), change, self._change_held_by_rival(held, mean))
            step = if_else(self._deviating_row_condition(held.indices), ONE, ZERO) if held == control else ZERO
            yield Equation(change, step, rows, self._origin)
        if self._share == ONE:
            return
        of_excesses = self._directional_differential(excess, excess_block.responds)
        for equation in excess_block.equations:
            firm = excess_block.firm_of_equation(equation)
            yield linearize(equation, of_excesses, self._deviating_firm_condition(firm))
        for held in block.controls:
            twins_change = self._change_held_by_rival(held, lambda ref: mean(ref) - self._share * excess(ref))
            own_firm_rows = rows.with_conditions(self._deviating_firm_condition(block.firm))
            yield Equation(twins_change, ZERO, own_firm_rows, self._origin)

    def _change_held_by_rival(self, control: Ref, response: Callable[[Ref], Expr]) -> Expr:
        """Returns the change that a rival keeps at zero in place of `control`, given each variable's `response`.

        Usually this is the change in `control` itself. For the quantity under Bertrand conduct, it is the change in the
        price. A Bertrand rival that may sell nothing holds a mix of price and quantity, weighted by `holds_price`.
        """
        block, market = self._block, self._block.market
        if control != market.quantity or block.conduct.word not in PRICE_CONDUCTS:
            return response(control)
        # With this sign, the two terms change in the same direction along the rival's own curve, and never cancel.
        sign = 1 if market.buys else -1
        return block.holds_price * response(market.price) + sign * (1 - block.holds_price) * response(control)

    def _indirect_response(self, control: Ref, ref: Ref) -> Expr:
        """Returns the response to `control` of `ref`, which is a reference in the deviator's objective.

        The deviator's own unit step in `control` is left out, since that is the direct effect.
        """
        domain = self._block.model.domain_of(ref.target)
        is_reached = domain.instantiate(all_of(*self._reach_conditions(domain.letters)), ref.indices)
        response = if_else(is_reached, self._mean_response(control, ref), ZERO)
        # A sum over firms reads the deviator and its twins together, and so needs only their mean.
        firm = self._excess_block.firm_of(ref) if self._share != ONE else None
        is_summed = any(is_summation_letter(letter) for index in firm or () for letter in letters_in_index(index))
        if not is_summed:
            response += (1 - self._share) * self._excess_response(control, ref)
        if ref.target != control.target:
            return response
        without_step = response - self._share if is_summed else ZERO
        return if_else(self._deviating_row_condition(ref.indices), without_step, response)

    def indirect_effect(self, objective: Expr, control: Ref, scale: Expr) -> Expr:
        """Returns the change in `objective` through the responses to one unit of `control`, divided by `scale`.

        For a row with an owner, the objective is summed over the owner's firms. Raises a `ModelError` if the owner can
        differ between the rows of one firm.
        """
        block, owner = self._block, self._block.conduct.owner
        response = partial(self._indirect_response, control)
        differential = self._directional_differential(response, lambda x: not names_in(x).isdisjoint(block.variables))
        change = differential.of(objective).get(_DEVIATION, ZERO)
        from_deviator: dict[Index, Index] = {primed: letter for letter, primed in self._to_deviator.items()}
        if_alone = substitute_indices(change, from_deviator) / scale
        if owner is None:
            return if_alone
        to_co_owned = fresh_letters_for(block.firm)
        co_owned = list(to_co_owned.values())
        if not letters_in(substitute_indices(owner, to_co_owned)) <= set(co_owned):
            message = f"an owner in `{block.market.name}` must hold whole firms, as that market is not nested"
            raise ModelError(message, block.market.origin.span)
        firm_exists = [x for x in block.market.rows.conditions if letters_in(x) <= set(block.firm)]
        conditions = list(same_owner_conditions(owner, to_co_owned))
        conditions += [substitute_indices(x, to_co_owned) for x in firm_exists]
        # The owner's firm in another sector is not affected, unless its objective reads the deviator's sector.
        as_equation = Equation(objective, ZERO, block.market.rows, self._origin)
        separating = [x for x in self._separating if is_separable_by(x, [as_equation], block.variables, block.model)]
        conditions += [same_element(substitute_in_index(index, to_co_owned), index) for index in separating]
        weight = firm_mass(co_owned, block.model) / firm_mass(block.firm, block.model)
        co_owned_change = weight * substitute_indices(change, {**to_co_owned, **from_deviator})
        return if_else(Op("exists", owner), build_sum(co_owned, conditions, co_owned_change) / scale, if_alone)
