"""Says for which rows of a market some `maximize` chooses, and what each row's firm or owner maximizes.

A row is *passive* if no `maximize` chooses for it, but one does choose for another row with the same owner. The owner
still counts the passive row's objective.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

from hfdsl.derive.symbolic.linear_systems import is_identically_zero
from hfdsl.derive.symbolic.sums import fresh_letters_for
from hfdsl.model.ir.existence import nonempty_condition
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import FALSE, TRUE, Expr, Index, Op, all_of, any_of, conjuncts, is_op
from hfdsl.model.ir.rewrite import names_in, substitute_indices
from hfdsl.model.ir.statements import Market, Maximization, Requirement
from hfdsl.syntax.keywords import PRICE_CONDUCTS
from .block import Firm
from .levels import LevelSums, level_of
from .nesting import negate
from .owners import FirmObjective, JointObjective, Ownership, find_ownerships, same_owner_conditions


class MarketDecisionMakers:
    """The `maximize` statements (`problems`) that choose a market's price or quantity, and the firms' owners.

    The conditions and objectives that the methods return are written in the letters of the market's rows.
    """

    def __init__(self, model: CheckedModel, market: Market, firm: Firm, problems: Sequence[Maximization]) -> None:
        self._model, self._market, self._firm, self.problems = model, market, firm, problems
        self.ownerships = find_ownerships(market)

    def _for_row(self, value: Expr, problem: Maximization) -> FirmObjective:
        """Returns `value` and the conditions of `problem`, with the problem's letters replaced by a row's firm."""
        to_firm: dict[Index, Index] = dict(zip(problem.domain.letters, self._firm, strict=True))
        return FirmObjective(value, problem.domain.conditions).with_indices(to_firm)

    def _objective(self, problem: Maximization) -> FirmObjective:
        return self._for_row(self._model.quantities[problem.name].formula, problem)

    def restriction(self, conditions: Iterable[Expr]) -> Expr:
        """Returns the conditions joined by `and`, without those that every row of the market meets."""
        known = set(self._market.rows.conditions)

        def is_known(test: Expr) -> bool:
            return test in known or (is_op(test, "or") and any(known.issuperset(conjuncts(x)) for x in test.operands))

        return all_of(*(condition for condition in conditions if not is_known(condition)))

    @cached_property
    def chooses(self) -> Expr:
        """The condition that a row falls under one of the problems. If there is no problem, it is true."""
        restrictions = [self.restriction(self._objective(problem).conditions) for problem in self.problems]
        is_exhaustive = any(a == negate(b) for a, b in itertools.permutations(restrictions, 2))
        return TRUE if is_exhaustive or not restrictions else any_of(*restrictions)

    def owner_has_row(self, ownership: Ownership, condition: Expr) -> Expr:
        """Returns the condition that a row has an owner, and that some row of that owner meets `condition`."""
        rows = self._market.rows
        to_other_row = fresh_letters_for(rows.letters)
        tests = [substitute_indices(x, to_other_row) for x in (*rows.conditions, condition)]
        conditions = conjuncts(*tests, *same_owner_conditions(ownership.key, to_other_row))
        return all_of(Op("exists", ownership.key), nonempty_condition(tuple(to_other_row.values()), conditions))

    def _passive_condition(self, ownerships: Sequence[Ownership]) -> Expr:
        """Returns the condition that a row chooses nothing, while another row with the same owner does choose.

        Only the owners under the given `ownerships` count.
        """
        if self.chooses == TRUE:
            return FALSE
        owner_chooses = (self.owner_has_row(x, all_of(self.chooses, x.applies)) for x in ownerships)
        return all_of(Op("not", self.chooses), any_of(*owner_chooses))

    @cached_property
    def _passive_objectives(self) -> list[FirmObjective]:
        """The objective that an owner counts for its passive rows, in a list that is empty if no row can be passive.

        It is the objective of the first problem, without that problem's constraints.
        """
        if (is_passive := self._passive_condition(self.ownerships)) == FALSE:
            return []
        has_rows = LevelSums(self._model, self._market).nonempty_conditions(level_of(self._firm))
        return [FirmObjective(self._objective(self.problems[0]).value, conjuncts(*has_rows, is_passive))]

    @cached_property
    def joint_objective(self) -> JointObjective:
        """The objectives of all firms, passive ones included, and the owners that add them up."""
        objectives = [*map(self._objective, self.problems), *self._passive_objectives]
        return JointObjective(self._model, self._firm, objectives, self.ownerships)

    @cached_property
    def joint_lagrangian(self) -> JointObjective:
        """The Lagrangians of all firms, the objectives of passive ones, and the owners that add them up."""
        lagrangians = [*(self._for_row(x.lagrangian, x) for x in self.problems), *self._passive_objectives]
        return JointObjective(self._model, self._firm, lagrangians, self.ownerships)

    def passive_row_requirements(self) -> Iterator[Requirement]:
        """Yields requirements that no row is passive, in the cases where the owner's gain from such a row is unclear.

        There are two such cases. The problems may have different objectives, so that any of them could be the passive
        row's. Or a Bertrand owner may change the row's quantity, whose cost only a problem's constraint gives.
        """
        market, objectives = self._market, [self._objective(problem).value for problem in self.problems]
        unclear_cases = []
        if not all(x == objectives[0] or is_identically_zero(x - objectives[0]) for x in objectives):
            unclear_cases.append((self.ownerships, "several `maximize` statements could be its own"))
        if any(map(self._has_production_function, self.problems)):
            reason = f"no constraint says what a change in its `{market.quantity.target}` costs"
            unclear_cases.append(([x for x in self.ownerships if x.word in PRICE_CONDUCTS], reason))
        for ownerships, reason in unclear_cases:
            if (is_passive := self._passive_condition(ownerships)) != FALSE:
                message = (
                    f"a row of `{market.name}` chooses nothing, but its owner counts its objective, and {reason}: "
                    "give it a `maximize` with a constraint that fixes its choice, or no owner"
                )
                yield Requirement(Op("not", is_passive), market.rows, message, market.origin)

    def _has_production_function(self, problem: Maximization) -> bool:
        """Returns whether a constraint ties the quantity to a choice outside the market, such as labor."""
        inputs = {x.ref.target for x in problem.choices}.difference(self._market.variables)
        names_by_constraint = [names_in(x.residual) for x in problem.constraints]
        return any(self._market.quantity.target in names and names & inputs for names in names_by_constraint)
