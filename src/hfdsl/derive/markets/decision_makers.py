"""Who chooses in a market, and what counts for an owner where some of its rows choose nothing."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

from hfdsl.derive.symbolic.linear_systems import vanishes
from hfdsl.model.ir.existence import nonempty
from hfdsl.model.ir.model import Market, Maximization, Model, Requirement
from hfdsl.model.ir.nodes import FALSE, TRUE, Expr, Index, Op, all_of, any_of, conjuncts, fresh_letter, is_op
from hfdsl.model.ir.rewrite import names_in, substitute
from .levels import Rows, level_of
from .nesting import negation
from .owners import Aim, JointProblem, Ownership, ownerships, same_owner


class Deciders:
    """The `problems` that choose a market's price or quantity. All expressions are in the letters of its rows."""

    def __init__(self, model: Model, market: Market, firm: tuple[Index, ...], problems: Sequence[Maximization]) -> None:
        self._model, self._market, self._firm, self.problems = model, market, firm, problems
        self.owners = ownerships(market)

    def for_firm(self, e: Expr, problem: Maximization) -> Expr:
        return substitute(e, dict(zip(problem.domain.letters, self._firm, strict=True)))

    def _aim(self, value: Expr, problem: Maximization) -> Aim:
        return Aim(self.for_firm(value, problem), tuple(self.for_firm(x, problem) for x in problem.domain.conditions))

    def _objective(self, problem: Maximization) -> Aim:
        return self._aim(self._model.quantities[problem.name].value, problem)

    def beyond_rows(self, conditions: Iterable[Expr]) -> Expr:
        """The conditions, without those that every row meets."""
        known = set(self._market.rows.conditions)

        def is_known(part: Expr) -> bool:
            return part in known or (is_op(part, "or") and any(known.issuperset(conjuncts(x)) for x in part.operands))

        return all_of(*(part for part in conditions if not is_known(part)))

    @cached_property
    def chooses(self) -> Expr:
        """The condition under which a row falls under one of the problems. With no problem, all rows count as choosing."""
        guards = [self.beyond_rows(self._objective(problem).conditions) for problem in self.problems]
        is_everyone = not guards or any(a == negation(b) for a, b in itertools.permutations(guards, 2))
        return TRUE if is_everyone else any_of(*guards)

    def owner_has(self, owner: Ownership, condition: Expr) -> Expr:
        """Whether the row's owner has a row that meets the condition."""
        rows = self._market.rows
        others: dict[Index, Index] = {x: fresh_letter(x.set) for x in rows.letters}
        tests = [substitute(x, others) for x in (*rows.conditions, condition)]
        is_fellow = all_of(*same_owner(owner.key, others))
        return all_of(Op("exists", owner.key), nonempty(tuple(others.values()), conjuncts(*tests, is_fellow)))  # type: ignore[arg-type]

    def _is_passive(self, owners: Sequence[Ownership]) -> Expr:
        """Whether the row chooses nothing, and another row of its owner does."""
        counted = (self.owner_has(x, all_of(self.chooses, x.applies)) for x in owners)
        return FALSE if self.chooses == TRUE else all_of(Op("not", self.chooses), any_of(*counted))

    @cached_property
    def _passive_aims(self) -> list[Aim]:
        """A row that chooses nothing has the objective of those that choose, but none of their constraints."""
        if (is_passive := self._is_passive(self.owners)) == FALSE:
            return []
        has_rows = Rows(self._model, self._market).occupied(level_of(self._firm))
        return [Aim(self._objective(self.problems[0]).value, conjuncts(*has_rows, is_passive))]

    @cached_property
    def objectives(self) -> JointProblem:
        aims = [*map(self._objective, self.problems), *self._passive_aims]
        return JointProblem(self._model, self._firm, aims, self.owners)

    @cached_property
    def lagrangians(self) -> JointProblem:
        aims = [*(self._aim(problem.lagrangian, problem) for problem in self.problems), *self._passive_aims]
        return JointProblem(self._model, self._firm, aims, self.owners)

    def requirements(self) -> Iterator[Requirement]:
        """Refuses a row that chooses nothing, if it is unclear what its owner gains from it."""
        market, values = self._market, [self._objective(problem).value for problem in self.problems]
        start = f"a row of `{market.name}` chooses nothing, but its owner counts its objective, and "
        cases = []
        if not all(value == values[0] or vanishes(value - values[0]) for value in values):
            cases.append((self.owners, "several `maximize` statements could be its own"))
        if any(map(self._has_technology, self.problems)):
            reason = f"no constraint says what a change in its `{market.quantity.target}` costs"
            cases.append(([x for x in self.owners if x.word == "bertrand"], reason))
        for owners, reason in cases:
            if (is_passive := self._is_passive(owners)) != FALSE:
                advice = ": give it a `maximize` with a constraint that fixes its choice, or no owner"
                yield Requirement(Op("not", is_passive), market.rows, start + reason + advice, market.origin)

    def _has_technology(self, problem: Maximization) -> bool:
        """Whether a constraint ties the quantity to a choice outside the market."""
        inputs = {x.ref.target for x in problem.choices}.difference(self._market.variables)
        read = [names_in(x.left - x.right) for x in problem.constraints]
        return any(self._market.quantity.target in own and own & inputs for own in read)
