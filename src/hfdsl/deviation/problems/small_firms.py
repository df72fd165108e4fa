"""What a firm under monopolistic conduct moves: the variables and equations that have its index, and no sum over firms."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from hfdsl.model.analysis.decisions import Participation, on_rows
from hfdsl.model.analysis.separability import references
from hfdsl.model.ir.model import Equation, Model, ancestry
from hfdsl.model.ir.nodes import Expr, Index, IndexLetter, Parent, Reduce, ReductionBody, Ref
from hfdsl.model.ir.rewrite import all_leaves, index_letters, names_in, outer_leaves, substitute_index, unfold

Firm = tuple[Index, ...]


class SmallFirm:
    """`variables` and `equations` are the firm's own, each with the firm's indices in its own letters."""

    def __init__(self, part: Participation, model: Model) -> None:
        self._market, self._model = part.market, model
        self.variables: dict[str, Firm] = {}
        self.equations: dict[Equation, Firm] = {}
        for name in (part.market.quantity.target, part.market.price.target, *(x.ref.target for x in part.choices)):
            self._claim(on_rows(name, part.market), part.firm)
        # A variable is the firm's if it stands in one of the firm's equations with the firm's indices.
        while new := {x: firm for x in part.market.equations if x not in self.equations and (firm := self._firm_of(x))}:
            self.equations.update(new)
            for equation, firm in new.items():
                for ref, _ in references(equation.left - equation.right, part.market.variables, {}):
                    self._claim(ref, firm)

    def _claim(self, ref: Ref, firm: Firm) -> None:
        if set(firm) <= {term for index in ref.indices for term in ancestry(index, self._model.sets)}:
            declared = dict(zip(ref.indices, self._model.domain_of(ref.target).letters, strict=True))
            self.variables.setdefault(ref.target, tuple(substitute_index(term, declared) for term in firm))

    def _firms_in(self, e: Expr) -> Iterator[Firm]:
        """Whose variable each reference reads."""
        for ref, ties in references(e, self.variables, {}):
            there = dict(zip(self._model.domain_of(ref.target).letters, ref.indices, strict=True))
            yield tuple(substitute_index(substitute_index(x, there), ties) for x in self.variables[ref.target])

    def _firm_of(self, equation: Equation) -> Firm | None:
        firms = self._firms_in(equation.left - equation.right)
        return next((firm for firm in firms if not _summed_over(firm, equation.domain.letters)), None)

    def _sums_over_firms(self, templates: Sequence[Expr]) -> Iterator[tuple[Reduce, set[str]]]:
        """Each sum that runs over firms, with the sets that it runs over."""
        for leaf in {x: None for template in templates for x in all_leaves(template) if isinstance(x, Reduce)}:
            firms = self._firms_in(Reduce(leaf.rule, leaf.rule.formals))
            if sets := {x.set for firm in firms for x in _summed_over(firm, leaf.rule.formals)}:
                yield leaf, sets

    def held_in_market(self) -> set[ReductionBody]:
        """The sums that the firm takes as given in the market's equations, which are all those over firms."""
        return {leaf.rule for leaf, _ in self._sums_over_firms([x.left - x.right for x in self._market.equations])}

    def held_in_problem(self, templates: Sequence[Expr]) -> set[ReductionBody]:
        """The sums that the firm takes as given in its objective, which comes first, and its constraints:
        those that do not name the firm."""
        held = self.held_in_market()
        for leaf, sets in self._sums_over_firms(templates):
            named = {x.set for index in leaf.indices if not isinstance(index, Parent) for x in index_letters(index)}
            if named.isdisjoint(sets):
                held.add(leaf.rule)
        if self._reads_market(templates[0], held):
            return held
        # An objective that is nothing but such sums, as an industry's profit is, has to move. Sums inside them do not.
        return held - {x.rule for x in _outermost_sums(templates[0])}

    def _reads_market(self, e: Expr, held: set[ReductionBody]) -> bool:
        for leaf in outer_leaves(e):
            if names_in(leaf).isdisjoint(self.variables) or (isinstance(leaf, Reduce) and leaf.rule in held):
                continue
            inside = [unfold(leaf)[2]] if isinstance(leaf, Reduce) else leaf.operands
            if isinstance(leaf, Ref) or any(self._reads_market(x, held) for x in inside):
                return True
        return False


def _summed_over(firm: Firm, outer: Sequence[IndexLetter]) -> list[Index]:
    return [term for term in firm if not index_letters(term) <= set(outer)]


def _outermost_sums(e: Expr) -> Iterator[Reduce]:
    for leaf in outer_leaves(e):
        yield from [leaf] if isinstance(leaf, Reduce) else (x for part in leaf.operands for x in _outermost_sums(part))
