"""Solves a nested market's linearized equations in closed form, by block elimination from the finest level up.

At each level there are three steps:

1. Solve that level's equations for its unknowns, in terms of the controls and the unknowns of coarser levels.
2. Substitute the solution into the terms of the sums above. This is done for the deviator's nest, and for a rival
   nest, in which the conduct says what is held: the quantity under Cournot, and the price under Bertrand.
3. Add the terms up to the next level, as if all nests were rivals, and then correct for the deviator's own.

Back-substitution then gives any variable's response. For nested CES demand under Cournot conduct, with hats for log
changes, step 1 gives `p^[g] = -y^[g] / gamma + (1 - theta / gamma) * Ps^`. Steps 2 and 3 put that into
`Ps^ = sum(share[g] * p^[g])` with `y^[g] = 0` for rivals, and solving gives `Ps^ = -share[f] / theta * y^[f]`.
"""

from collections.abc import Collection

import sympy

from hfdsl.derive.symbolic.calculus import LinearForm, add_forms, scale_form
from hfdsl.derive.symbolic.linear_systems import (
    SingularSystem,
    simplify_form,
    simplify_rational,
    solve_linear,
    substitute_forms,
)
from hfdsl.model.ir.nodes import ONE, ZERO, Expr, Reduce, Ref
from hfdsl.syntax.keywords import PRICE_CONDUCTS
from .block import LinearizedBlock, reindex
from .levels import NestLevel, determines, level_of
from .nesting import Nesting, NotNested
from .partials import Occurrence, differentiate_by_occurrence, partial_derivative, share_of_mass

# For each unknown of one level, its change as a linear form in the controls and the unknowns of coarser levels.
_LevelSolution = dict[Expr, LinearForm[Expr]]
# For each sum at a coarser level, what one nest adds to its change.
_Contributions = dict[Reduce, LinearForm[Expr]]


class NestedResponse:
    """The closed-form responses of a nested block's variables to the deviator's controls.

    Args:
        owner: The key of the deviator's owner, whose rows act together with their twins. It is None for a firm that
            acts alone.

    Raises:
        NotNested: If the responses cannot be found level by level.
        ModelError: If the block's equations do not determine them.
    """

    def __init__(self, block: LinearizedBlock, nesting: Nesting, owner: Expr | None) -> None:
        self._block, self._nesting, self._owner = block, nesting, owner
        self._sums, self._firm = nesting.level_sums, level_of(block.firm)
        self._rivals_hold_prices = block.conduct.word in PRICE_CONDUCTS
        # The deviator and its owner's other rows hold their quantities, whatever rivals hold.
        self._held_by_rivals = (block.market.price, *block.controls[1:]) if self._rivals_hold_prices else block.controls
        self._solutions: list[_LevelSolution] = []
        if owner is not None and self._rivals_hold_prices and block.chooses != ONE:
            # Some of the owner's rows hold their prices, and others their quantities.
            raise NotNested
        try:
            self._eliminate_levels()
        except SingularSystem:
            raise NotNested if self._is_price_fixed_through_sums() else block.undetermined_error() from None

    def _is_price_fixed_through_sums(self) -> bool:
        """Returns whether elimination may have failed only because a Bertrand firm's price is fixed through a sum.

        This happens with perfect complements. The finest level's equations are then singular given the quantity, but
        not given the price. The market as a whole may still be solvable, though not level by level.
        """
        is_price_summed = any(self._block.market.price in x.per_term for x in self._nesting.sums.values())
        if not self._rivals_hold_prices or self._solutions or not is_price_summed:
            return False
        try:
            self._solve_level(self._nesting.levels[0], {}, self._held_by_rivals)
        except SingularSystem:
            return False
        return True

    def _eliminate_levels(self) -> None:
        """Fills `_solutions` with the solution of each level in the deviator's nest, finest first."""
        block, levels, held = self._block, self._nesting.levels, self._held_by_rivals
        deviator: _Contributions = {}
        rival: _Contributions = {}
        for level, parent in zip(levels, [*levels[1:], None], strict=True):
            solution, deviator = self._solve_level(level, deviator, block.controls)
            self._solutions.append(solution)
            if parent is None:
                break
            rival = deviator if held == block.controls else self._solve_level(level, rival, held)[1]
            rival = {total: _without_keys(form, {*held, *block.controls}) for total, form in rival.items()}
            if level == self._sums.row_level and held != block.controls and block.holds_price != ONE:
                rival = {total: self._mix_rival_responses(form, deviator[total]) for total, form in rival.items()}
            all_as_rivals = {
                total: {key: self._sums.sum_over_nests(value, level, parent) for key, value in form.items()}
                for total, form in rival.items()
            }
            deviator = {
                total: add_forms([all_as_rivals[total], self._deviator_correction(form, rival[total], level, parent)])
                for total, form in deviator.items()
            }
            rival = all_as_rivals

    def _mix_rival_responses(
        self, if_price_held: LinearForm[Expr], if_quantity_held: LinearForm[Expr]
    ) -> LinearForm[Expr]:
        """Returns a Bertrand rival's contribution to a sum, when the rival may hold either price or quantity.

        It is `holds_price * if_price_held + (1 - holds_price) * if_quantity_held`. The rival's own controls do not
        change, so their terms are dropped from `if_quantity_held`.
        """
        weight, if_quantity_held = self._block.holds_price, _without_keys(if_quantity_held, self._block.controls)
        return add_forms([scale_form(if_price_held, weight), scale_form(if_quantity_held, 1 - weight)])

    def _solve_level(
        self, level: NestLevel, from_below: _Contributions, given: tuple[Ref, ...]
    ) -> tuple[_LevelSolution, _Contributions]:
        """Solves one nest's equations for all its unknowns but the `given` ones.

        Args:
            from_below: What the finer levels within the nest add to each sum.

        Returns:
            The solution, and what the nest adds to each sum of a coarser level.
        """
        sums = self._nesting.sums
        unknowns = [leaf for leaf in self._nesting.unknowns_at(level) if leaf not in given]
        equations = [form for equation_level, form in self._nesting.equations if equation_level == level]
        totals = [leaf for leaf in unknowns if isinstance(leaf, Reduce)]
        equations += [add_forms([{total: -ONE}, sums[total].common, from_below.get(total, {})]) for total in totals]
        solution = solve_linear(equations, unknowns)
        contributions = {total: form for total, form in from_below.items() if total not in unknowns}
        contributions.update({total: x.per_term for total, x in sums.items() if x.child == level})
        return solution, {total: substitute_forms(form, solution) for total, form in contributions.items()}

    def _sum_over_owned_nests(self, value: Expr, level: NestLevel, parent: NestLevel) -> Expr:
        return self._sums.sum_over_owned_nests(value, level, parent, self._firm, self._owner)

    def _deviator_correction(
        self, deviator: LinearForm[Expr], rival: LinearForm[Expr], level: NestLevel, parent: NestLevel
    ) -> LinearForm[Expr]:
        """Returns what must be added to a sum that treated all its nests as rivals, to account for the deviator.

        The sum runs over the nests at `level` within one nest at `parent`. `deviator` is what a nest contributes if it
        holds the deviator, and `rival` is what it contributes otherwise. The correction has two parts: the direct
        effect of the controls, and `deviator - rival` for each nest where the firm or its owner has rows.
        """
        controls, mass = self._block.controls, self._sums.mass_between(level, parent, self._firm)
        # One firm changes its control. If it has an owner, its twins also hold what it holds, and are no rivals.
        control_share = share_of_mass(mass) if self._owner is None else 1 / mass
        non_rival_share = share_of_mass(mass) if self._owner is None else ONE
        direct = scale_form({key: deviator[key] for key in controls if key in deviator}, control_share)
        difference = simplify_form(add_forms([_without_keys(deviator, controls), scale_form(rival, -ONE)]))
        summed = {key: self._sum_over_owned_nests(non_rival_share * x, level, parent) for key, x in difference.items()}
        return direct | summed

    def indirect_effect(self, objective: Expr, control: Ref, scale: Expr) -> Expr:
        """Returns the change in `objective` through the responses to one unit of `control`, divided by `scale`.

        That is the sum of `d objective / dx * dx / d control` over those variables `x`, found by back-substitution.
        Under an owner, the objective is summed over the owner's rows.

        Raises:
            NotNested: If the objective reads a rival's variables.
        """
        levels = self._nesting.levels
        # Each term is a weight in money times a linear form of elasticities. They stay apart so that each simplifies.
        terms: list[tuple[Expr, LinearForm[Expr]]] = [(x, {ref: ONE}) for ref, x in self._gradient(objective).items()]
        effects = []
        for level, parent, solution in zip(levels, [*levels[1:], None], self._solutions, strict=True):
            terms = [(weight, substitute_forms(form, solution)) for weight, form in terms]
            effects += [(weight, form[control]) for weight, form in terms if control in form]
            terms = [(weight, _without_keys(form, self._block.controls)) for weight, form in terms]
            if parent is None:
                break
            if self._owner is not None or not determines((*parent, *self._firm), *level):
                # The coarser unknowns act on all the nests in which the firm or its owner has rows.
                mass = ONE if self._owner is None else self._sums.mass_between(level, parent, self._firm)
                per_nest = add_forms(scale_form(form, weight * mass) for weight, form in terms)
                terms = [(self._sum_over_owned_nests(x, level, parent), {key: ONE}) for key, x in per_nest.items()]
        by_weight = add_forms({weight / scale: response} for weight, response in effects)
        return sympy.Add(*(weight * simplify_rational(response) for weight, response in by_weight.items()))

    def response_of(self, ref: Ref, control: Ref) -> Expr:
        """Returns the change in `ref`, a variable of the deviator's row, per unit change in `control`.

        Positive variables are measured in logs, so if both are positive the result is an elasticity.
        """
        form: LinearForm[Expr] = {ref: ONE}
        response = ZERO
        for solution in self._solutions:
            form = substitute_forms(form, solution)
            response += form.get(control, ZERO)
            form = _without_keys(form, self._block.controls)
        return response

    def _gradient(self, objective: Expr) -> LinearForm[Ref]:
        """Returns the nonzero derivatives of `objective` by the variables that respond, other than the controls.

        The derivative by a positive variable `x` is taken by `log x`.

        Raises:
            NotNested: If the objective reads a rival's variable that is not held.
        """
        block = self._block
        responding = {name: ref for name, ref in self._nesting.refs.items() if ref not in block.controls}
        not_held = [*responding, block.market.quantity.target] if self._rivals_hold_prices else list(responding)
        for occurrence in differentiate_by_occurrence(objective, not_held, block.model):
            if not self._reads_own_firm(occurrence) and block.conduct.word != "monopolistic":
                raise NotNested
        decision_maker = block.firm if self._owner is None else ()
        partials = {ref: partial_derivative(objective, ref, block.model, decision_maker) for ref in responding.values()}
        return {ref: derivative * block.unit(ref) for ref, derivative in partials.items() if derivative != ZERO}

    def _reads_own_firm(self, occurrence: Occurrence) -> bool:
        """Returns whether `occurrence` reads only what belongs to the deviating firm.

        A variable of single rows must be read at one of the firm's rows. An aggregate counts only if the firm has a
        single row, and the aggregate is read at that row's nest and outside any sum.
        """
        row_ref = self._nesting.refs[occurrence.ref.target]
        if level_of(row_ref.indices) != self._sums.row_level:
            return occurrence.ref == row_ref and not occurrence.bound and self._firm == self._sums.row_level
        return occurrence.are_same_firm(reindex(self._firm, row_ref.indices, occurrence.ref.indices), self._firm)


def _without_keys(form: LinearForm[Expr], keys: Collection[Expr]) -> LinearForm[Expr]:
    return {key: value for key, value in form.items() if key not in keys}
