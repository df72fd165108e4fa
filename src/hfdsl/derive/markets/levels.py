"""Defines a market's levels of aggregation, such as firm, sector and economy, and sums from one level to the next.

A level is given by indices in the letters of the market's rows. With rows `(f, j)`, some levels are `(f, j)` itself,
`(sector of f, j)`, and `()` for the economy. The *nest* of a row at a level is the rows that share those indices.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from hfdsl.derive.symbolic.sums import build_sum, fresh_letters_for
from hfdsl.model.ir.existence import nonempty_condition
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import ONE, Expr, Index, IndexLetter, Lookup, Parent, conjuncts, same_element
from hfdsl.model.ir.rewrite import build_reduction, outer_leaves, substitute_in_index, substitute_indices
from hfdsl.model.ir.statements import Market
from .owners import same_owner_conditions
from .partials import letters_and_ancestors

NestLevel = tuple[Index, ...]


def determines(known: Sequence[Index], *indices: Index) -> bool:
    """Returns whether each of the indices is a function of the `known` ones, as a firm's sector is of the firm."""

    def is_known(index: Index) -> bool:
        if index in known:
            return True
        if isinstance(index, Parent):
            return is_known(index.child)
        return isinstance(index, Lookup) and is_known_value(index.value)

    def is_known_value(value: Expr) -> bool:
        leaves = outer_leaves(value)
        return all(all(map(is_known, leaf.indices)) and all(map(is_known_value, leaf.operands)) for leaf in leaves)

    return all(map(is_known, indices))


def level_of(indices: Iterable[Index]) -> NestLevel:
    """Returns the level given by `indices`: the same indices in a canonical order, without the redundant ones.

    An index is redundant if the others determine it. So `(f, sector of f)` gives the level `(f,)`.
    """
    distinct = sorted(set(indices), key=str)
    return tuple(index for index in distinct if not determines([x for x in distinct if x != index], index))


def is_looked_up(index: Index) -> bool:
    """Returns whether the index comes from a computed key, as that of `P[nest[f]]` does."""
    return is_looked_up(index.child) if isinstance(index, Parent) else isinstance(index, Lookup)


class _RowRange(NamedTuple):
    """The rows that a sum runs over.

    The sum is over the `bound` letters, where the `conditions` hold. `to_summed_row` rewrites an expression about the
    current row into one about a summed row.
    """

    bound: tuple[IndexLetter, ...]
    conditions: tuple[Expr, ...]
    to_summed_row: dict[Index, Index]


class LevelSums:
    """Builds sums over a market's rows and nests, as templates in the letters of one row.

    The methods call the row that those letters stand for "this row".

    Attributes:
        row_level: The level at which each row is a nest by itself.
    """

    def __init__(self, model: CheckedModel, market: Market) -> None:
        self._model, self._rows = model, market.rows
        self.row_level = level_of(market.rows.letters)

    def _rows_in_nest(self, level: NestLevel) -> _RowRange:
        """Returns the rows that are in this row's nest at the level."""
        fresh = fresh_letters_for(x for x in self._rows.letters if x not in level)
        ties = [same_element(substitute_in_index(index, fresh), index) for index in level]
        conditions = conjuncts(*ties, *(substitute_indices(condition, fresh) for condition in self._rows.conditions))
        return _RowRange(tuple(fresh.values()), conditions, {**fresh, **{index: index for index in level}})

    def _owned_rows_in_nest(self, level: NestLevel, firm: NestLevel, owner: Expr | None) -> _RowRange:
        """Returns the rows in this row's nest at `level` that have the same `owner` as this row.

        If `owner` is None, returns the rows in that nest that have the same `firm` indices as this row.
        """
        if owner is None:
            return self._rows_in_nest(level_of((*level, *firm)))
        rows = self._rows_in_nest(level)
        return rows._replace(conditions=(*same_owner_conditions(owner, rows.to_summed_row), *rows.conditions))

    def nonempty_conditions(self, level: NestLevel) -> tuple[Expr, ...]:
        """Returns the conditions, in the level's indices, that a nest holds at least one row of the market."""
        rows = self._rows_in_nest(level)
        return conjuncts(nonempty_condition(rows.bound, rows.conditions))

    def sum_over_nests(self, value: Expr, child: NestLevel, parent: NestLevel) -> Expr:
        """Sums a value over the nonempty nests of the `child` level within this row's nest of the `parent` level."""
        summed = [index for index in child if not determines(parent, index)]
        if any(map(is_looked_up, summed)):
            return self.sum_over_owned_nests(value, child, parent, ())
        fresh = fresh_letters_for(summed)
        ties = [same_element(substitute_in_index(index, fresh), index) for index in parent]
        to_summed_nest: dict[Index, Index] = {**fresh, **{index: index for index in parent}}
        is_nonempty = [substitute_indices(condition, fresh) for condition in self.nonempty_conditions(child)]
        return build_sum(fresh.values(), conjuncts(*ties, *is_nonempty), substitute_indices(value, to_summed_nest))

    def sum_over_owned_nests(
        self, value: Expr, child: NestLevel, parent: NestLevel, firm: NestLevel, owner: Expr | None = None
    ) -> Expr:
        """Sums `value` over those `child` nests of this row's `parent` nest in which the row's owner has a row.

        With no `owner`, the nests in which the row's `firm` has a row count instead; with an empty `firm`, all nests
        do. The sum runs over rows, so each nest's value is first divided by the number of its rows that are summed.
        """
        if owner is None and determines((*parent, *firm), *child):
            return value
        if not determines(child, *self.row_level):
            rows = self._owned_rows_in_nest(child, firm, owner)
            value = value / build_reduction("sum", rows.bound, rows.conditions, ONE)
        rows = self._owned_rows_in_nest(parent, firm, owner)
        return build_sum(rows.bound, rows.conditions, substitute_indices(value, rows.to_summed_row))

    def mass_between(self, child: NestLevel, parent: NestLevel, firm: NestLevel) -> Expr:
        """Returns how many identical copies of `firm` a sum from the `child` level to the `parent` level counts.

        This is the product of the masses of those of the firm's indices, ancestors included, that the sum runs over.
        """
        mass = ONE
        for index in letters_and_ancestors(self._rows.letters, self._model):
            if determines(child, index) and determines(firm, index) and not determines(parent, index):
                mass *= self._model.mass(index)
        return mass
