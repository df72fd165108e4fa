"""Finds what a firm under monopolistic conduct moves: the variables and equations with its index, but no aggregate."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from hfdsl.model.analysis.decisions import Participation, market_row_ref
from hfdsl.model.analysis.separability import find_references
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import Expr, Index, IndexLetter, Parent, Reduce, ReductionBody, Ref
from hfdsl.model.ir.rewrite import (
    all_leaves,
    letters_in_index,
    names_in,
    open_reduction,
    outer_leaves,
    substitute_in_index,
)
from hfdsl.model.ir.sets import ancestry
from hfdsl.model.ir.statements import Equation

# The indices that name one firm: one for each letter of its `maximize` statement.
_FirmIndices = tuple[Index, ...]


class SmallFirm:
    """The part of a market that belongs to one firm, which is too small to move any sum over firms.

    Starting from its price, quantity and other choices, an equation is the firm's if it reads one of the firm's
    variables, and a variable is the firm's if it stands in one of those equations with the firm's indices.

    Attributes:
        variables: For the name of each of the firm's variables, the firm's indices in that variable's letters.
        equations: For each of the firm's equations, the firm's indices in that equation's letters.
    """

    def __init__(self, participation: Participation, model: CheckedModel) -> None:
        self._market = market = participation.market
        self._model = model
        self.variables: dict[str, _FirmIndices] = {}
        self.equations: dict[Equation, _FirmIndices] = {}
        for name in (market.quantity.target, market.price.target, *(x.ref.target for x in participation.choices)):
            self._add_if_indexed_by_firm(market_row_ref(name, market), participation.decision_maker)
        while new_equations := self._find_new_equations():
            self.equations.update(new_equations)
            for equation, firm in new_equations.items():
                for ref, _ in find_references(equation.left - equation.right, market.variables, {}):
                    self._add_if_indexed_by_firm(ref, firm)

    def _add_if_indexed_by_firm(self, ref: Ref, firm: _FirmIndices) -> None:
        """Adds the referenced variable to `variables` if its indices and their ancestors include all the firm's."""
        if set(firm) <= {x for index in ref.indices for x in ancestry(index, self._model.sets)}:
            to_declared = dict(zip(ref.indices, self._model.domain_of(ref.target).letters, strict=True))
            self.variables.setdefault(ref.target, tuple(substitute_in_index(index, to_declared) for index in firm))

    def _firms_read_by(self, expression: Expr) -> Iterator[_FirmIndices]:
        """Yields, for each reference to one of `variables`, the firm whose cell it reads."""
        for ref, ties in find_references(expression, self.variables, {}):
            to_actual = dict(zip(self._model.domain_of(ref.target).letters, ref.indices, strict=True))
            yield tuple(
                substitute_in_index(substitute_in_index(x, to_actual), ties) for x in self.variables[ref.target]
            )

    def _find_new_equations(self) -> dict[Equation, _FirmIndices]:
        """Returns those not yet in `equations` that read the `variables` of a firm that they do not sum over."""
        new_equations = {}
        for equation in (x for x in self._market.equations if x not in self.equations):
            firms = self._firms_read_by(equation.left - equation.right)
            if firm := next((x for x in firms if not _summed_indices(x, equation.domain.letters)), None):
                new_equations[equation] = firm
        return new_equations

    def _find_sums_over_firms(self, templates: Sequence[Expr]) -> Iterator[tuple[Reduce, set[str]]]:
        """Yields each sum in the templates that runs over firms, with the names of the sets of those firms."""
        for leaf in dict.fromkeys(x for template in templates for x in all_leaves(template) if isinstance(x, Reduce)):
            firms = self._firms_read_by(Reduce(leaf.body, leaf.body.outer_letters))
            if set_names := {index.set for firm in firms for index in _summed_indices(firm, leaf.body.outer_letters)}:
                yield leaf, set_names

    def given_sums_in_market(self) -> set[ReductionBody]:
        """Returns the sums that the firm takes as given in the market's equations, which are all those over firms."""
        return {leaf.body for leaf, _ in self._find_sums_over_firms([x.left - x.right for x in self._market.equations])}

    def given_sums_in_problem(self, objective: Expr, constraints: Sequence[Expr]) -> set[ReductionBody]:
        """Returns the sums that the firm takes as given in its objective and constraints.

        They are those of the market, and any other sum over firms that does not name the firm itself.
        """
        given_sums = self.given_sums_in_market()
        for leaf, summed_sets in self._find_sums_over_firms([objective, *constraints]):
            named = {x.set for index in leaf.indices if not isinstance(index, Parent) for x in letters_in_index(index)}
            if named.isdisjoint(summed_sets):
                given_sums.add(leaf.body)
        if self._reads_firm_variable(objective, given_sums):
            return given_sums
        # An objective that is nothing but such sums, as an industry's profit is, has to move. Sums inside them do not.
        return given_sums - {leaf.body for leaf in _outermost_sums(objective)}

    def _reads_firm_variable(self, expression: Expr, given_sums: set[ReductionBody]) -> bool:
        """Returns whether the template reads one of `variables` anywhere outside the given sums."""
        for leaf in outer_leaves(expression):
            if names_in(leaf).isdisjoint(self.variables) or (isinstance(leaf, Reduce) and leaf.body in given_sums):
                continue
            operands = [open_reduction(leaf)[2]] if isinstance(leaf, Reduce) else leaf.operands
            if isinstance(leaf, Ref) or any(self._reads_firm_variable(operand, given_sums) for operand in operands):
                return True
        return False


def _summed_indices(firm: _FirmIndices, outer_letters: Sequence[IndexLetter]) -> list[Index]:
    """Returns those of the firm's indices that hold a letter other than the outer ones, which a sum must bind."""
    return [index for index in firm if not letters_in_index(index) <= set(outer_letters)]


def _outermost_sums(expression: Expr) -> Iterator[Reduce]:
    """Yields the template's reductions that stand inside no other."""
    for leaf in outer_leaves(expression):
        if isinstance(leaf, Reduce):
            yield leaf
        for operand in leaf.operands:
            yield from _outermost_sums(operand)
