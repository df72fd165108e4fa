"""Lays a market's differentiated equations out in a chain of levels, when its aggregates are nested.

Every equation and sum is rewritten as one row of the market sees it: its own, its sector's, the economy's.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from hfdsl.derive.symbolic.calculus import Differential, Form, added, either
from hfdsl.derive.symbolic.sums import total
from hfdsl.model.ir.existence import presence
from hfdsl.model.ir.model import Equation, ancestry
from hfdsl.model.ir.nodes import Expr, Index, IndexLetter, Leaf, Op, Reduce, Ref, all_of, conjuncts, is_op, same
from hfdsl.model.ir.rewrite import letters_in, substitute, substitute_index
from .block import Block
from .levels import Level, Rows, determines, is_looked_up, level_of
from .partials import row_terms


class NotNested(Exception):
    """The market's aggregates form no chain of levels."""


@dataclass(frozen=True)
class LiftedSum:
    """A sum as an unknown: `direct` is what moves all its terms; `each` is one term's part, at the `child` level."""

    direct: Form
    child: Level | None
    each: Form


@dataclass
class _Found:
    places: dict[str, Ref]
    sums: dict[Reduce, LiftedSum] = field(default_factory=dict)

    def copy(self) -> _Found:
        return _Found(dict(self.places), dict(self.sums))


class Nesting:
    def __init__(self, block: Block) -> None:
        self._block, self.rows = block, Rows(block.model, block.market)
        self._differential = Differential(lambda x: {x: block.unit(x)} if block.moves(x) else {}, block.positive)
        given = (*block.controls, block.market.price)
        self._found = _Found({ref.target: ref for ref in given})
        # The rows' own equations come first: they show where the aggregates stand.
        placed = [self._place_equation(e) for e in sorted(block.equations, key=lambda e: not self._is_by_row(e))]
        if set(self._found.places) != set(block.variables):
            raise block.undetermined()
        self.places, self.sums = self._found.places, self._found.sums
        self.equations = self._unconditional(placed)
        self.levels = self._chain()

    def unknowns(self, level: Level) -> list[Leaf]:
        return [leaf for leaf in (*self.sums, *self.places.values()) if level_of(leaf.indices) == level]

    def _is_by_row(self, equation: Equation) -> bool:
        return sorted(equation.domain.sets) == sorted(self._block.market.rows.sets)

    def _embeddings(self, own: Sequence[IndexLetter]) -> Iterator[dict[Index, Index]]:
        """The ways to read the letters as indices of one row, likeliest first."""
        model = self._block.model
        placed = (term for ref in self._found.places.values() for x in ref.indices for term in ancestry(x, model.sets))
        terms = list(dict.fromkeys([*row_terms(self._block.market.rows.letters, model), *placed]))
        options = [sorted((term for term in terms if term.set == x.set), key=lambda term: term != x) for x in own]
        for chosen in itertools.product(*options):
            if len(level_of(chosen)) == len(chosen):
                yield dict(zip(own, chosen, strict=True))

    def _place_equation(self, equation: Equation) -> tuple[Level, tuple[Expr, ...], Form, Expr]:
        for embedding in self._embeddings(equation.domain.letters):
            before = self._found.copy()
            seen = equation.mapped(lambda side, embedding=embedding: substitute(side, embedding))  # type: ignore[misc]
            form = self._block.equation_form(seen, self._differential)
            try:
                self._register(form)
            except NotNested:
                self._found = before
                continue
            conditions = tuple(substitute(condition, embedding) for condition in equation.domain.conditions)
            return level_of(embedding.values()), conditions, form, seen.left - seen.right
        raise NotNested

    def _register(self, form: Form) -> None:
        # Variables come before sums, which may run over the nests that the variables reveal.
        for leaf in sorted(form, key=lambda leaf: isinstance(leaf, Reduce)):
            if isinstance(leaf, Reduce):
                if leaf not in self._found.sums:
                    self._found.sums[leaf] = self._lift(leaf)
                continue
            assert isinstance(leaf, Ref)
            independent = len(level_of(leaf.indices)) == len(leaf.indices)
            if self._found.places.setdefault(leaf.target, leaf) != leaf or not independent:
                raise NotNested

    def _lift(self, leaf: Reduce) -> LiftedSum:
        bound, conditions, form = self._block.term_form(leaf, self._differential)
        inner = {key: value for key, value in form.items() if not letters_in(key).isdisjoint(bound)}
        direct = added([{key: total(bound, conditions, value) for key, value in form.items() if key not in inner}])
        self._register(direct)
        if not inner:
            return LiftedSum(direct, None, {})
        level = level_of(leaf.indices)
        for embedding in self._embeddings(bound):
            if not self._stays_within(level, embedding, conditions):
                continue
            before = self._found.copy()
            counted = conjuncts(*(substitute(condition, embedding) for condition in conditions))
            each = added({substitute(key, embedding): substitute(value, embedding)} for key, value in inner.items())
            try:
                self._register(each)
            except NotNested:
                self._found = before
                continue
            child = level_of((*level, *embedding.values()))
            extra = [part for part in counted if part not in self._implied(child)]
            return LiftedSum(direct, child, either(all_of(*extra), each, {}))
        raise NotNested

    def _stays_within(self, level: Level, embedding: dict[Index, Index], conditions: tuple[Expr, ...]) -> bool:
        """Whether each term of the sum belongs to the sum's own place alone, as `for g in s` ensures."""
        terms = list(embedding.values())
        if any(determines(level, term) for term in terms):
            return False
        back = {term: letter for letter, term in embedding.items()}
        shared = [x for own in level for x in ancestry(own, self._block.model.sets) if determines(terms, x)]
        tied = [(substitute_index(term, back), term) for term in level_of(shared)]
        return all(same(a, b) in conditions or same(b, a) in conditions for a, b in tied)

    def _implied(self, level: Level) -> set[Expr]:
        """Conditions that hold for every row."""
        plain = tuple(term for term in level if not is_looked_up(term))
        return {*self.rows.occupied(level), *self.rows.occupied(plain), *self.rows.occupied(self.rows.level)}

    def _unconditional(self, placed: list[tuple[Level, tuple[Expr, ...], Form, Expr]]) -> list[tuple[Level, Form]]:
        """The equations, with each pair for `if c` and `if not c` made one. Any other condition breaks the chain."""
        domain_of = self._block.model.domain_of
        implied = {part for level, *_ in placed for part in self._implied(level)}
        for _ in placed:
            # What an equation needs in order to exist must hold wherever that equation does.
            sure = [gap for _, conditions, _, gap in placed if implied.issuperset(conditions)]
            implied.update(part for gap in sure for part in presence(gap, domain_of))
        for ref in self.places.values():
            if not (implied | self._implied(level_of(ref.indices))).issuperset(presence(ref, domain_of)):
                raise NotNested
        equations: list[tuple[Level, Form]] = []
        waiting: dict[tuple[Level, Expr], list[Form]] = {}
        for level, conditions, form, _ in placed:
            extra = [condition for condition in conditions if condition not in implied]
            if not extra:
                equations.append((level, form))
            elif others := waiting.get((level, negation(all_of(*extra)))):
                equations.append((level, either(all_of(*extra), form, others.pop())))
            else:
                waiting.setdefault((level, all_of(*extra)), []).append(form)
        if any(waiting.values()):
            raise NotNested
        return equations

    def _chain(self) -> list[Level]:
        levels = {level_of(leaf.indices) for leaf in (*self.sums, *self.places.values())}
        levels |= {level for level, _ in self.equations} | {x.child for x in self.sums.values() if x.child is not None}
        chain = sorted(levels, key=lambda level: -sum(determines(level, *other) for other in levels))
        if not all(determines(a, *b) and not determines(b, *a) for a, b in itertools.pairwise(chain)):
            raise NotNested
        return chain


def negation(condition: Expr) -> Expr:
    opposite = {"==": "!=", "!=": "==", "<": ">=", ">=": "<", ">": "<=", "<=": ">"}
    if is_op(condition, *opposite):
        return Op(opposite[condition.operator], *condition.operands)
    return condition.operands[0] if is_op(condition, "not") else Op("not", condition)
