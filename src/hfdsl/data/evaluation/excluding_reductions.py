"""Evaluates a reduction over all elements but one's own, such as `sum(y[g] for g in s if g != f)`, without the pairs.

The elements that are left out together, such as the firms of one owner, form a *class*. Each class is reduced first. A
row's result is then put together from all the classes before its own and all those after it. Nothing is subtracted, so
no digit is lost to a large term, and an infinite term spoils no row that leaves it out.
"""

import math
from collections.abc import Callable

import numpy as np

from hfdsl.data.arrays import extended_range as extended
from hfdsl.data.arrays.frame import factorize, find_distinct_rows
from hfdsl.data.arrays.values import Need
from hfdsl.data.statistics.group_statistics import reduce_groups
from hfdsl.errors import ModelError
from hfdsl.model.ir import exclusions
from hfdsl.model.ir.exclusions import Exclusion, find_exclusion
from hfdsl.model.ir.nodes import ONE, TRUE, Expr, Key, Reduce
from hfdsl.support.array_types import Array, IntArray
from .base import BaseEvaluator
from .key_comparisons import as_comparable
from .row_ranges import evaluate_reduction, find_reduction_groups, find_reduction_terms

# After a fault, the reduction is taken as written if it has at most this many terms, which take some hundreds of MB.
_MAX_PAIRS_AFTER_FAULT = 5_000_000


def _choose(is_first: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    """Returns a function that picks from two arrays by the comparison `is_first`, and picks NaN if either has it."""

    def choose(a: Array, b: Array) -> Array:
        x, y = extended.comparable(a, b)
        return extended.where(is_first(x, y) | np.isnan(x), a, b)

    return choose


# For each kind of reduction, how two partial results are joined, and the result of no elements.
_JOINS: dict[str, tuple[Callable[[Array, Array], Array], float]] = {
    "sum": (extended.add, 0.0),
    "count": (extended.add, 0.0),
    "prod": (extended.multiply, 1.0),
    "min": (_choose(np.less_equal), np.inf),
    "max": (_choose(np.greater_equal), -np.inf),
}


def find_costly_exclusion(leaf: Expr, outer: BaseEvaluator) -> Exclusion | None:
    """Returns the exclusion of `leaf`, if it has one and may have too many terms to list in `outer`'s rows."""
    if not isinstance(leaf, Reduce) or (exclusion := find_exclusion(leaf, outer.economy.model)) is None:
        return None
    element_count = math.prod(len(outer.economy.elements(letter.set)) for letter in leaf.body.bound_letters)
    return exclusion if outer.frame.size * element_count > exclusions.MAX_PAIRS else None


def count_pairs(exclusion: Exclusion, outer: BaseEvaluator, is_fixed: Callable[[Expr], bool]) -> int:
    """Returns about how many terms the reduction has in the rows of `outer`, by the conditions that `is_fixed`."""
    whole = exclusion.whole
    groups, group_of_row, key = find_reduction_groups(outer, whole)
    terms = find_reduction_terms(outer, whole, groups, key, tuple(filter(is_fixed, whole.body.conditions)))
    return int(np.bincount(terms.origins, minlength=groups.size)[group_of_row].sum())


def evaluate_any_reduction(leaf: Reduce, outer: BaseEvaluator) -> Array:
    """Returns what `evaluate_reduction` does, but by classes if the reduction has an exclusion and many terms."""
    if (exclusion := find_costly_exclusion(leaf, outer)) is None:
        return evaluate_reduction(leaf, outer)
    try:
        return _evaluate_guarded(exclusion, outer)
    except ModelError:
        # The fault may lie in a term that every row leaves out, as that of a firm which is alone in its sector.
        if count_pairs(exclusion, outer.lenient(), lambda condition: True) > _MAX_PAIRS_AFTER_FAULT:
            raise
    return evaluate_reduction(leaf, outer)


def _evaluate_guarded(exclusion: Exclusion, outer: BaseEvaluator) -> Array:
    """Evaluates the reduction by classes in the rows that meet its guard, and as written in those with no element."""
    rows = np.arange(outer.frame.size) if exclusion.guard == TRUE else outer.rows_where(exclusion.guard)
    kind = exclusion.leaf.body.kind
    result: Array = np.full(outer.frame.size, _JOINS[kind][1] if kind in ("sum", "prod") else np.nan)
    if len(rows):
        classes = _Classes(exclusion, outer.only(rows))
        filled = np.flatnonzero(classes.other_counts > 0)
        rows, factors, parts = rows[filled], outer.only(rows[filled]), []
        for factor, term in zip(exclusion.row_factors, classes.whole.body.operands, strict=False):
            parts.append(extended.multiply(factors.extended_numbers(factor), classes.reduce_others(term)[filled]))
        total = parts[0]
        for part in parts[1:]:
            total = extended.add(total, part)
        result = total if len(rows) == outer.frame.size else extended.replace_rows(result, rows, total)
    if len(rows) < outer.frame.size and kind not in ("sum", "prod") and outer.need is not Need.NONE:
        # This raises the error that names the first row without an element.
        evaluate_reduction(exclusion.leaf, outer.only(np.setdiff1d(np.arange(outer.frame.size), rows)[:1]))
    return result


class _Classes:
    """The terms of the whole reduction in the rows of `outer`, sorted into classes. Each row belongs to a class too.

    Attributes:
        whole: The reduction without the exclusion.
        other_counts: The number of terms that each row does not leave out.
    """

    def __init__(self, exclusion: Exclusion, outer: BaseEvaluator) -> None:
        self.whole = whole = exclusion.whole
        groups, group_of_row, key = find_reduction_groups(outer, whole)
        terms = find_reduction_terms(outer, whole, groups, key, whole.body.conditions)
        self._inner = outer.on(terms, Need.NONE if outer.need is Need.NONE else Need.ALL)
        sides = zip(whole.body.operands[len(exclusion.products) :], exclusion.outer_sides, strict=True)
        coded = [self._code_sides(inner_side, outer_side, outer) for inner_side, outer_side in sides]
        group_codes = np.concatenate([terms.origins, group_of_row])
        columns, sizes = zip((group_codes, groups.size), *coded, strict=True)
        # The classes come sorted, so those of one group are adjacent.
        examples, classes = find_distinct_rows(columns, sizes, len(group_codes))
        self._group_of_class = group_codes[examples]
        self._class_of_term, self._class_of_row = classes[: terms.size], classes[terms.size :]
        self._class_sizes = np.bincount(self._class_of_term, minlength=len(examples))
        group_sizes = np.bincount(terms.origins, minlength=groups.size)
        self.other_counts = group_sizes[group_of_row] - self._class_sizes[self._class_of_row]

    def _code_sides(self, inner_side: Expr, outer_side: Expr, outer: BaseEvaluator) -> tuple[IntArray, int]:
        """Returns a code for each term and then each row, equal where the two sides are, and the number of codes."""
        if isinstance(inner_side, Key) and isinstance(outer_side, Key):
            (first,), (second,) = inner_side.indices, outer_side.indices
            if first.set and first.set == second.set:
                # An absent element has the position -1.
                positions = np.concatenate([self._inner.positions(first), outer.positions(second)])
                return positions + 1, len(outer.economy.elements(first.set)) + 1
        values = self._inner.values(inner_side), outer.values(outer_side)
        codes, count = factorize(np.concatenate(as_comparable(outer.economy, (inner_side, outer_side), values)))
        # A value that is missing equals nothing.
        is_missing = codes < 0
        return np.where(is_missing, count - 1 + np.cumsum(is_missing), codes), count + int(is_missing.sum())

    def reduce_others(self, term: Expr) -> Array:
        """Returns, for each row, the reduction of `term` over the other classes of its group."""
        kind, groups = self.whole.body.kind, self._group_of_class
        if term == ONE and kind in ("sum", "count"):
            return self.other_counts.astype(float)
        join, identity = _JOINS[kind]
        values = np.broadcast_to(self._inner.extended_numbers(term), self._inner.frame.size)
        totals = reduce_groups(kind, [values], self._class_of_term, len(groups))
        totals = extended.where(self._class_sizes > 0, totals, np.array(identity))
        before = _join_earlier(totals, groups, join, identity)
        after = _join_earlier(totals[::-1], groups[::-1], join, identity)[::-1]
        return join(before, after)[self._class_of_row]


def _join_earlier(values: Array, groups: IntArray, join: Callable[[Array, Array], Array], identity: float) -> Array:
    """Returns, for each of the `values`, the join of those before it in its group. A group's values must be adjacent.

    It is a prefix scan in which each pass doubles the distance that is covered, so its rounding is that of a tree.
    """

    def shifted(values: Array, distance: int) -> Array:
        has_source = np.zeros(len(groups), bool)
        has_source[distance:] = groups[distance:] == groups[:-distance]
        return extended.where(has_source, np.roll(values, distance), np.array(identity))

    result, distance, longest = shifted(values, 1), 1, np.bincount(groups).max()
    while distance < longest - 1:
        result, distance = join(shifted(result, distance), result), 2 * distance
    return result
