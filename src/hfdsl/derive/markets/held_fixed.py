"""Holds parts of an expression fixed while it is differentiated, as a monopolistic firm holds the sums over all firms.

A held reference is given a special version, which the differentiation treats as a constant. `release_held` turns it
back into an ordinary reference afterwards.
"""

from collections.abc import Callable, Collection, Iterator
from functools import cache

from hfdsl.model.ir.nodes import Expr, IndexLetter, Leaf, Op, Reduce, Ref
from hfdsl.model.ir.rewrite import (
    all_leaves,
    build_reduction,
    inline_references,
    letters_in_index,
    map_leaves,
    names_in,
    open_reduction,
    outer_leaves,
)
from hfdsl.model.ir.sets import ancestry
from hfdsl.model.ir.visits import once_per_leaf
from .block import Firm, LinearizedBlock

_HELD_VERSION = "#held"


def hold_variables(expr: Expr, variables: Collection[str]) -> Expr:
    """Returns the expression with each reference to one of the variables marked as a constant."""
    return inline_references(expr, variables, lambda ref: Ref(ref.target, ref.indices, _HELD_VERSION))


def release_held(expr: Expr) -> Expr:
    """Returns the expression with the marks of `hold_variables` removed."""
    held_names = names_in(expr, _HELD_VERSION)
    return inline_references(expr, held_names, lambda ref: Ref(ref.target, ref.indices), _HELD_VERSION)


@once_per_leaf
def find_held_sums(expr: Expr, block: LinearizedBlock) -> Iterator[Reduce]:
    """Yields the sums in the expression, at any depth, that read the market's variables but do not respond."""
    for leaf in outer_leaves(expr):
        if isinstance(leaf, Reduce) and not names_in(leaf).isdisjoint(block.market.variables):
            if not block.responds(leaf):
                yield leaf
            _, _, summand = open_reduction(leaf)
            yield from find_held_sums(summand, block)
        for operand in leaf.operands:
            yield from find_held_sums(operand, block)


def hold_sums(
    expr: Expr, variables: Collection[str], is_held: Callable[[Reduce, tuple[IndexLetter, ...]], bool]
) -> Expr:
    """Returns `expr` with the `variables` marked as constants inside the reductions that `is_held` picks.

    `is_held` is called with a reduction, such as a sum, and the letters of the sums around it. A reduction that it does
    not pick is searched for inner ones.
    """

    def rewrite(template: Expr, enclosing: tuple[IndexLetter, ...]) -> Expr:
        return map_leaves(template, lambda leaf: rewrite_leaf(leaf, enclosing))

    @cache
    def rewrite_leaf(leaf: Leaf, enclosing: tuple[IndexLetter, ...]) -> Expr:
        if names_in(leaf).isdisjoint(variables) or not any(isinstance(x, Reduce) for x in all_leaves(leaf)):
            return leaf
        if not isinstance(leaf, Reduce):
            return leaf.map_operands(lambda operand: rewrite(operand, enclosing)) if isinstance(leaf, Op) else leaf
        if is_held(leaf, enclosing):
            return hold_variables(leaf, variables)
        bound, conditions, summand = open_reduction(leaf)
        new_summand = rewrite(summand, enclosing + bound)
        new_conditions = tuple(rewrite(condition, enclosing + bound) for condition in conditions)
        if (new_summand, new_conditions) == (summand, conditions) or len(leaf.body.operands) > 1:
            return leaf
        return build_reduction(leaf.body.kind, bound, new_conditions, new_summand)

    return rewrite(expr, ())


class HeldAggregates:
    """Finds the sums in a Lagrangian that a monopolistic firm takes as given, and holds the market's variables in them.

    Args:
        block: The market under monopolistic conduct.
        firm: The indices that tell the firm from its rivals.
    """

    def __init__(self, block: LinearizedBlock, firm: Firm) -> None:
        self._sets, self._variables = block.model.sets, block.market.variables
        self._firm_sets = {index.set for index in firm}
        self._firm_letters = {letter for index in firm for letter in letters_in_index(index)}
        self._firm_ancestors = {x for index in firm for x in ancestry(index, self._sets)[1:]}
        self._sets_with_rivals = {x.set for letter in self._firm_letters for x in ancestry(letter, self._sets)}
        residuals = (equation.residual for equation in block.market.equations)
        self._held_in_market = {total.body for residual in residuals for total in find_held_sums(residual, block)}

    def _is_aggregate(self, total: Reduce, enclosing: tuple[IndexLetter, ...]) -> bool:
        """Returns whether a monopolistic firm takes the sum `total` as given.

        It does if the same sum is held in the market's equations. It also does if the sum runs over rivals and is not
        specific to one firm. A sum is specific to a firm if it is indexed by the deciding firm, or by a firm that an
        outer sum runs over. `enclosing` has the letters of those outer sums.
        """
        if total.body in self._held_in_market:
            return True
        summed_firms = {letter for letter in enclosing if letter.set in self._firm_sets}
        ancestors = {x for firm in summed_firms for x in ancestry(firm, self._sets)[1:]} | self._firm_ancestors
        firms = self._firm_letters | summed_firms
        names_firm = any(letters_in_index(index) & firms and index not in ancestors for index in total.indices)
        return not names_firm and any(letter.set in self._sets_with_rivals for letter in total.body.bound_letters)

    def hold_in_lagrangian(self, objective: Expr, constraint_terms: Expr) -> Expr:
        """Returns `objective + constraint_terms`, with the market's variables marked as constants in the aggregates.

        An objective such as total profit is itself a sum over all firms, so holding it would leave nothing to vary. In
        that case only the aggregates inside the objective's outermost sums are held.
        """
        held = hold_sums(objective, self._variables, self._is_aggregate)
        if names_in(held).isdisjoint(self._variables) and not names_in(objective).isdisjoint(self._variables):
            held = hold_sums(objective, self._variables, lambda x, outer: bool(outer) and self._is_aggregate(x, outer))
        return held + hold_sums(constraint_terms, self._variables, self._is_aggregate)
