"""Holds parts of an objective fixed while it is differentiated, as a monopolistic firm holds the sums over all firms."""

from __future__ import annotations

from collections.abc import Callable, Collection

from hfdsl.model.ir.model import ancestry
from hfdsl.model.ir.nodes import Expr, Index, IndexLetter, Leaf, Op, Reduce, Ref
from hfdsl.model.ir.rewrite import all_leaves, fold, index_letters, inline, map_leaves, names_in, unfold
from .block import Block

# The version of a variable that has its current value, but does not move.
_HELD = "#held"


def held(e: Expr, variables: Collection[str]) -> Expr:
    return inline(e, variables, lambda ref: Ref(ref.target, ref.indices, _HELD))


def released(e: Expr) -> Expr:
    return inline(e, names_in(e, _HELD), lambda ref: Ref(ref.target, ref.indices), _HELD)


def with_sums_held(
    e: Expr, variables: Collection[str], holds: Callable[[Reduce, tuple[IndexLetter, ...]], bool]
) -> Expr:
    """Holds the variables in each sum that passes the test. The test is also given the letters of the sums around it."""

    def inside(part: Expr, around: tuple[IndexLetter, ...]) -> Expr:
        return map_leaves(part, lambda leaf: changed(leaf, around))

    def changed(leaf: Leaf, around: tuple[IndexLetter, ...]) -> Expr:
        if names_in(leaf).isdisjoint(variables) or not any(isinstance(x, Reduce) for x in all_leaves(leaf)):
            return leaf
        if isinstance(leaf, Op):
            return Op(leaf.operator, *(inside(part, around) for part in leaf.operands))
        if not isinstance(leaf, Reduce):
            return leaf
        if holds(leaf, around):
            return held(leaf, variables)
        bound, conditions, body = unfold(leaf)
        new = [inside(part, around + bound) for part in (body, *conditions)]
        if new == [body, *conditions] or len(leaf.rule.operands) > 1:
            return leaf
        return fold(leaf.rule.kind, bound, new[1:], new[0])

    return inside(e, ())


class Aggregates:
    """The sums of a market's variables that a monopolistic firm takes as given. `identity` is the indices that tell it from its rivals."""

    def __init__(self, block: Block, identity: tuple[Index, ...]) -> None:
        self._model, self._variables, self._identity = block.model, block.market.variables, identity
        own = {letter for term in identity for letter in index_letters(term)}
        self._sets = {term.set for letter in own for term in ancestry(letter, block.model.sets)}
        self._parents = {term for own in identity for term in ancestry(own, block.model.sets)[1:]}
        self._letters = own
        self._of_market = {x.rule for own in block.market.equations for x in block.held_sums(own.left - own.right)}

    def _is_aggregate(self, leaf: Reduce, around: tuple[IndexLetter, ...]) -> bool:
        if leaf.rule in self._of_market:
            return True
        # Within a sum over firms, a sum that names the firm of that sum belongs to it.
        firms = {letter for letter in around if letter.set in {term.set for term in self._identity}}
        parents = {term for firm in firms for term in ancestry(firm, self._model.sets)[1:]} | self._parents
        names_firm = any(index_letters(x) & (self._letters | firms) and x not in parents for x in leaf.indices)
        return not names_firm and any(letter.set in self._sets for letter in leaf.rule.bound)

    def held_in(self, objective: Expr, constraints: Expr) -> Expr:
        """The Lagrangian with its aggregates held. An objective that is itself one, such as total profit, still moves."""
        aim = with_sums_held(objective, self._variables, self._is_aggregate)
        if names_in(aim).isdisjoint(self._variables) and not names_in(objective).isdisjoint(self._variables):
            aim = with_sums_held(
                objective, self._variables, lambda x, around: bool(around) and self._is_aggregate(x, around)
            )
        return aim + with_sums_held(constraints, self._variables, self._is_aggregate)
