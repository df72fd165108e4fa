"""Finds the rows that a statement or a sum runs over, and evaluates sums and other reductions on them.

A reduction is computed once for each *group*, which is a distinct tuple of the outer indices that it depends on. Its
*terms* are the rows that it runs over: each group with each element of the bound letters that meets the conditions.

In `sum(sales[f] for f in s)`, the sector `s` is an outer index, `f` is a bound letter, and each sector is a group.
"""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from hfdsl.data.arrays import extended_range as extended
from hfdsl.data.arrays.frame import Frame, check_row_count, factorize, find_distinct_rows
from hfdsl.data.arrays.indexing import (
    as_identity_if_equal,
    identity_index,
    is_all_found,
    is_identity_index,
    spread,
    take,
    zero_index,
)
from hfdsl.data.arrays.tables import encode_combinations
from hfdsl.data.arrays.values import Need, is_text
from hfdsl.data.statistics.group_statistics import rank_in_groups, reduce_groups
from hfdsl.model.ir.nodes import ANY_VALUE_SET, Expr, IndexLetter, Key, Reduce, Ref, is_op
from hfdsl.model.ir.rewrite import letters_in
from hfdsl.model.ir.statements import ACTIVE_SUFFIX, EvaluationError
from hfdsl.support.array_types import Array, IntArray
from .base import BaseEvaluator, MemoKey
from .key_comparisons import as_comparable

# With fewer pairs of a row and an element, testing them all is about as quick as finding the rows that are alike.
_MIN_PAIRS_TO_SHARE = 200_000
# No plan holds the terms of a sum by owner. Up to this many pairs they take no memory to speak of, so they are kept.
_MAX_KEPT_PAIRS = 2000


def expand_frame(outer: BaseEvaluator, letters: Sequence[IndexLetter], conditions: Sequence[Expr]) -> Frame:
    """Returns a frame that pairs each row of `outer` with each combination of `letters` that meets the `conditions`.

    The `origins` of the result are rows of `outer.frame`. The full product is avoided where possible: an equality such
    as `owner[g] == owner[f]` becomes a join, and other conditions apply, in order, as soon as their letters are bound.
    """
    if letters and not conditions and not outer.frame.columns and outer.frame.size == 1:
        shape = tuple(len(outer.economy.elements(letter.set)) for letter in letters)
        check_row_count(math.prod(shape), letters[-1])
        return Frame(Frame.grid(letters, shape).columns, zero_index(math.prod(shape)))
    if letters and conditions and (repeated := _expand_distinct_rows(outer, letters, conditions)):
        return repeated
    frame, pending = Frame.of(outer.frame.columns, outer.frame.size), list(conditions)
    for number, letter in enumerate(letters):
        frame, pending = _apply_ready_conditions(outer, frame, pending)
        if not pending:
            # Nothing is left to cut the product down, so it can be refused before any of it is built.
            sizes = (len(outer.economy.elements(later.set)) for later in letters[number:])
            check_row_count(frame.size * math.prod(sizes), letters[-1])
        count = len(outer.economy.elements(letter.set))
        joins = {condition: sides for condition in pending if (sides := _join_sides(condition, letter, frame))}
        if not joins:
            frame, pending = _cross_join(outer, frame, letter, pending)
            continue
        rows = outer.on(frame, Need.NONE)
        elements = outer.on(Frame.of({letter: identity_index(count)}, count), Need.NONE)
        codes = [_join_codes(rows, row_side, elements, element_side) for row_side, element_side in joins.values()]
        row_codes, element_codes, code_counts = zip(*codes, strict=True)
        row_keys = encode_combinations(row_codes, code_counts, frame.size)
        frame = frame.inner_join(letter, row_keys, encode_combinations(element_codes, code_counts, count))
        pending = [condition for condition in pending if condition not in joins]
    return _apply_ready_conditions(outer, frame, pending)[0]


def _expand_distinct_rows(
    outer: BaseEvaluator, letters: Sequence[IndexLetter], conditions: Sequence[Expr]
) -> Frame | None:
    """Returns what `expand_frame` does, by row of `outer`, with the conditions tested once for rows that are alike.

    Rows are alike if they differ only in letters that no condition reads. The result is None if that would save little.
    """
    frame, economy = outer.frame, outer.economy
    read = frozenset[IndexLetter]().union(*map(letters_in, conditions))
    used = {letter: column for letter, column in frame.columns.items() if letter in read}
    if len(used) == len(frame.columns) or any(x.set == ANY_VALUE_SET or not is_all_found(y) for x, y in used.items()):
        return None
    if frame.size * math.prod(len(economy.elements(letter.set)) for letter in letters) < _MIN_PAIRS_TO_SHARE:
        return None
    sizes = [len(economy.elements(letter.set)) for letter in used]
    examples, kind_of_row = find_distinct_rows(list(used.values()), sizes, frame.size)
    if 2 * len(examples) > frame.size:
        return None
    distinct = Frame.of({letter: take(column, examples) for letter, column in used.items()}, len(examples))
    try:
        terms = expand_frame(outer.on(distinct), letters, conditions)
    except EvaluationError:
        # The test of all the pairs meets the same error, and its message names the whole row.
        return None
    order, term_counts = np.argsort(terms.origins, kind="stable"), np.bincount(terms.origins, minlength=distinct.size)
    counts = term_counts[kind_of_row]
    check_row_count(total := int(counts.sum()), letters[-1])
    places = np.arange(total) + np.repeat(np.cumsum(term_counts)[kind_of_row] - np.cumsum(counts), counts)
    columns = {letter: np.repeat(column, counts) for letter, column in frame.columns.items()}
    columns |= {letter: terms.columns[letter][order][places] for letter in letters}
    return Frame(columns, np.repeat(np.arange(frame.size), counts))


def _cross_join(
    outer: BaseEvaluator, frame: Frame, letter: IndexLetter, conditions: list[Expr]
) -> tuple[Frame, list[Expr]]:
    """Pairs each row of `frame` with each element for a new letter. Returns that, and the conditions left to apply.

    If the first condition reads no other letter, it is applied to the elements beforehand, and not to every pair.
    """
    count = len(outer.economy.elements(letter.set))
    if frame.size > 1 and conditions and letters_in(conditions[0]) == {letter}:
        # An error is left to the test of the pairs, whose message names the whole row.
        with suppress(EvaluationError):
            kept = outer.on(Frame.of({letter: identity_index(count)}, count), Need.ALL).rows_where(conditions[0])
            pairs = frame.cross_join(letter, len(kept))
            return Frame({**pairs.columns, letter: take(kept, pairs.columns[letter])}, pairs.origins), conditions[1:]
    return frame.cross_join(letter, count), conditions


def _apply_ready_conditions(outer: BaseEvaluator, frame: Frame, conditions: list[Expr]) -> tuple[Frame, list[Expr]]:
    """Filters `frame` by each of the `conditions` in turn, up to the first that uses a letter the frame lacks.

    Returns the filtered frame and the conditions that were not applied. The order is kept, since one condition may
    guard the next. `outer` supplies the economy.
    """
    while conditions and letters_in(conditions[0]) <= frame.columns.keys():
        rows = outer.on(frame, Need.ALL).rows_where(conditions[0])
        frame, conditions = frame if len(rows) == frame.size else frame.take(rows), conditions[1:]
    return frame, conditions


def _join_sides(condition: Expr, letter: IndexLetter, frame: Frame) -> tuple[Expr, Expr] | None:
    """Returns the two sides of `condition` if it is an equality by which `letter` can be joined to `frame`.

    The first side returned uses only the frame's letters, and the second uses only `letter`. For a frame over `f` and
    the new letter `g`, `owner[g] == owner[f]` gives `(owner[f], owner[g])`. Returns None for any other condition.
    """
    if is_op(condition, "=="):
        left, right = condition.operands
        for row_side, element_side in (right, left), (left, right):
            row_letters = letters_in(row_side)
            if letters_in(element_side) == {letter} and row_letters and row_letters <= frame.columns.keys():
                return row_side, element_side
    return None


def _join_codes(
    rows: BaseEvaluator, row_side: Expr, elements: BaseEvaluator, element_side: Expr
) -> tuple[IntArray, IntArray, int]:
    """Codes the two sides of an equality as integers, so that equal values get equal codes.

    `row_side` is evaluated by `rows`, on the frame so far. `element_side` is evaluated by `elements`, on the elements
    of the new letter's set. Returns the codes of the rows, those of the elements, and the number of possible codes.
    """
    if isinstance(row_side, Key) and isinstance(element_side, Key):
        row_index, element_index = row_side.indices[0], element_side.indices[0]
        if row_index.set == element_index.set:
            code_count = len(rows.economy.elements(row_index.set))
            return rows.positions(row_index), elements.positions(element_index), code_count
    values = rows.values(row_side), elements.values(element_side)
    codes, code_count = factorize(np.concatenate(as_comparable(rows.economy, (row_side, element_side), values)))
    return codes[: rows.frame.size], codes[rows.frame.size :], code_count


def expand_frame_memoized(
    outer: BaseEvaluator, key: MemoKey, letters: Sequence[IndexLetter], conditions: tuple[Expr, ...]
) -> Frame:
    """Pairs each row of `outer` with each combination of `letters` that meets the `conditions`, and memoizes that.

    The frame is stored in the economy under `key` and the conditions, so `key` must identify both the rows of `outer`
    and the `letters`.

    The last condition may test whether a firm is active, which changes in every round of entry. The rows that meet the
    earlier conditions are then memoized too, so that only the last test is repeated.
    """

    def find_rows() -> Frame:
        last = conditions[-1] if conditions else None
        tests_activity = isinstance(last, Ref) and last.target.endswith(ACTIVE_SUFFIX)
        if tests_activity and letters and letters[-1] in letters_in(conditions[-1]):
            candidates = expand_frame_memoized(outer, key, letters, conditions[:-1])
            return _apply_ready_conditions(outer, candidates, [conditions[-1]])[0]
        return expand_frame(outer, letters, conditions)

    def find_or_share_rows() -> Frame:
        economy = outer.economy
        is_by_value = any(letter.set == ANY_VALUE_SET for letter in outer.frame.columns)
        if (
            is_by_value
            and outer.frame.size * math.prod(len(economy.elements(x.set)) for x in letters) <= _MAX_KEPT_PAIRS
        ):
            return economy.share((*key, conditions), find_rows)
        return find_rows()

    return outer.economy.memoize((*key, conditions), find_or_share_rows)


def find_reduction_groups(outer: BaseEvaluator, leaf: Reduce) -> tuple[Frame, IntArray, MemoKey]:
    """Finds the groups of a reduction: the distinct tuples that its outer indices take in the evaluator's rows.

    Returns:
        A frame with a row for each group, whose letters are the reduction's outer letters; the group of each of the
        evaluator's rows; and a key that is equal for equal lists of groups.
    """
    letters = leaf.body.outer_letters
    columns = [outer.positions(index) for index in leaf.indices[: len(letters)]]
    coded = [
        factorize(column) if letter.set == ANY_VALUE_SET else (column, len(outer.economy.elements(letter.set)))
        for letter, column in zip(letters, columns, strict=True)
    ]
    if not all(is_all_found(codes) for codes, _ in coded):
        # An absent element (-1) is a group like any other.
        coded = [(codes + 1, size + 1) for codes, size in coded]
    code_columns, code_counts = [codes for codes, _ in coded], [size for _, size in coded]
    examples, group_of_row = find_distinct_rows(code_columns, code_counts, outer.frame.size)
    group_columns = [as_identity_if_equal(take(column, examples)) for column in columns]
    groups = Frame.of(dict(zip(letters, group_columns, strict=True)), len(examples))
    return groups, group_of_row, key_of_groups(groups)


def key_of_groups(groups: Frame) -> MemoKey:
    """Returns a key that is equal for frames which list the same groups."""
    return tuple(
        len(column) if is_identity_index(column) else tuple(column) if is_text(column) else column.tobytes()
        for column in groups.columns.values()
    )


def find_reduction_terms(
    outer: BaseEvaluator, leaf: Reduce, groups: Frame, key: MemoKey, conditions: tuple[Expr, ...]
) -> Frame:
    """Returns the terms of a reduction that meet the conditions, as a frame whose `origins` are their groups.

    `groups` and `key` come from `find_reduction_groups`. The conditions are the reduction's own, or some of them.
    """
    terms_key = "terms", leaf.body.outer_letters, leaf.body.bound_letters, key
    return expand_frame_memoized(outer.on(groups), terms_key, leaf.body.bound_letters, conditions)


def evaluate_reduction(leaf: Reduce, outer: BaseEvaluator) -> Array:
    """Returns a reduction's value in each row, or just one value if it depends on no outer index.

    A sum or a product may have no terms. Any other reduction is then an error, or under `Need.NONE` is missing.
    """
    body = leaf.body
    groups, group_of_row, key = find_reduction_groups(outer, leaf)
    terms = find_reduction_terms(outer, leaf, groups, key, body.conditions)
    inner = outer.on(terms, Need.NONE if outer.need is Need.NONE else Need.ALL)

    def evaluate_operands() -> list[Array]:
        return [spread(inner.extended_numbers(operand), terms.size) for operand in body.operands]

    if body.kind == "rank":
        # A rank belongs to a term, not to a group. The leaf's further indices say which term each row asks about.
        sizes = [groups.size, *(len(outer.economy.elements(letter.set)) for letter in body.bound_letters)]

        def compute_ranks() -> tuple[pd.Index, Array]:
            # Asking for the terms here records that the ranks depend on what picks them.
            origins = find_reduction_terms(outer, leaf, groups, key, body.conditions).origins
            codes = encode_combinations([origins, *(terms.columns[x] for x in body.bound_letters)], sizes, terms.size)
            return pd.Index(codes), rank_in_groups(evaluate_operands()[0], origins)

        term_codes, ranks = outer.economy.memoize(("ranks", body, key, inner.need), compute_ranks)
        asked = map(outer.positions, leaf.indices[len(body.outer_letters) :])
        row_codes = encode_combinations([group_of_row, *asked], sizes, outer.frame.size)
        return np.append(ranks, np.nan)[term_codes.get_indexer(pd.Index(row_codes, copy=False))]

    def compute_totals() -> Array:
        # Asking for the terms here records that the totals depend on what picks them.
        group_of_term = find_reduction_terms(outer, leaf, groups, key, body.conditions).origins
        return reduce_groups(body.kind, evaluate_operands(), group_of_term, groups.size)

    totals = outer.economy.memoize(("reduction", body, key, inner.need), compute_totals)
    if body.kind not in ("sum", "prod") and (is_empty := np.bincount(terms.origins, minlength=groups.size) == 0).any():
        if outer.need is not Need.NONE:
            kind = "mean" if body.kind == "count" else body.kind
            raise EvaluationError(f"a `{kind}` has no elements{outer.describe(is_empty[group_of_row].argmax())}")
        totals = extended.where(is_empty, np.array(np.nan), totals)
    return totals[group_of_row] if body.outer_letters else totals[0]
