"""Levels of aggregation in a market, such as firm, sector and economy, and sums from one level to the next.

A level is given by indices in the letters of the market's rows: `(f, j)`, `(sector[f], j)` or `()`.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from hfdsl.derive.symbolic.sums import total
from hfdsl.model.ir.existence import nonempty
from hfdsl.model.ir.model import Market, Model, ancestry
from hfdsl.model.ir.nodes import ONE, Expr, Index, IndexLetter, Leaf, Lookup, Parent, conjuncts, fresh_letter, same
from hfdsl.model.ir.rewrite import fold, outer_leaves, substitute, substitute_index
from .owners import same_owner

Level = tuple[Index, ...]


def determines(level: Sequence[Index], *terms: Index) -> bool:
    """Whether knowing the level's indices is enough to know the terms."""

    def known(term: Index) -> bool:
        if term in level:
            return True
        if isinstance(term, Parent):
            return known(term.child)
        return isinstance(term, Lookup) and known_value(term.value)

    def known_value(value: Expr) -> bool:
        leaves: Iterable[Leaf] = outer_leaves(value)
        return all(all(map(known, leaf.indices)) and all(map(known_value, leaf.operands)) for leaf in leaves)

    return all(map(known, terms))


def level_of(terms: Iterable[Index]) -> Level:
    """The fewest of the terms that determine them all."""
    distinct = sorted(set(terms), key=str)
    return tuple(term for term in distinct if not determines([other for other in distinct if other != term], term))


def is_looked_up(term: Index) -> bool:
    return is_looked_up(term.child) if isinstance(term, Parent) else isinstance(term, Lookup)


class Rows:
    """Sums over a market's rows, as seen from one of them."""

    def __init__(self, model: Model, market: Market) -> None:
        self._model, self._domain = model, market.rows
        self.level = level_of(market.rows.letters)

    def _sharing(self, level: Level) -> tuple[tuple[IndexLetter, ...], tuple[Expr, ...], dict[Index, Index]]:
        """The rows that share this row's place at the level: letters, conditions, and how to rewrite a term for them."""
        moved: dict[Index, Index] = {x: fresh_letter(x.set) for x in self._domain.letters if x not in level}
        ties = [same(substitute_index(term, moved), term) for term in level]
        conditions = conjuncts(*ties, *(substitute(condition, moved) for condition in self._domain.conditions))
        return tuple(moved.values()), conditions, {**moved, **{term: term for term in level}}  # type: ignore[arg-type]

    def occupied(self, level: Level) -> tuple[Expr, ...]:
        bound, conditions, _ = self._sharing(level)
        return conjuncts(nonempty(bound, conditions))

    def sum_up(self, value: Expr, child: Level, parent: Level) -> Expr:
        """Adds a value up over the occupied places of the child level within this row's place at the parent level."""
        new = [term for term in child if not determines(parent, term)]
        if any(map(is_looked_up, new)):
            return self.sum_own(value, child, parent, ())
        moved: dict[Index, Index] = {term: fresh_letter(term.set) for term in new}
        ties = [same(substitute_index(term, moved), term) for term in parent]
        rewrite = {**moved, **{term: term for term in parent}}
        conditions = conjuncts(*ties, *(substitute(condition, moved) for condition in self.occupied(child)))
        return total(list(moved.values()), conditions, substitute(value, rewrite))  # type: ignore[arg-type]

    def sum_own(self, value: Expr, child: Level, parent: Level, firm: Level, owner: Expr | None = None) -> Expr:
        """The same sum, over the places where this row's firm, or else its owner, has rows."""
        if owner is None and determines((*parent, *firm), *child):
            return value
        if not determines(child, *self.level):
            bound, conditions, _ = self._mine(child, firm, owner)
            value = value / fold("sum", bound, conditions, ONE)
        bound, conditions, rewrite = self._mine(parent, firm, owner)
        return total(bound, conditions, substitute(value, rewrite))

    def _mine(
        self, level: Level, firm: Level, owner: Expr | None
    ) -> tuple[tuple, tuple[Expr, ...], dict[Index, Index]]:
        if owner is None:
            return self._sharing(level_of((*level, *firm)))
        bound, conditions, rewrite = self._sharing(level)
        return bound, (*same_owner(owner, rewrite), *conditions), rewrite

    def masses(self, child: Level, parent: Level, firm: Level) -> Expr:
        """How many twins of the mover the step from the child level to the parent level takes in."""
        mass = ONE
        for letter in self._domain.letters:
            for term in ancestry(letter, self._model.sets):
                if determines(child, term) and determines(firm, term) and not determines(parent, term):
                    mass *= self._model.mass(term)
        return mass
