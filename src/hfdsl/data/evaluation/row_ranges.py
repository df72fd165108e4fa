"""The rows that a statement or a sum runs over, and reductions over them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hfdsl.data.arrays.frame import Frame, as_codes, check_row_count, distinct_rows
from hfdsl.data.arrays.indexing import in_order, in_order_if_so, is_all_found, take
from hfdsl.data.arrays.tables import encode
from hfdsl.data.arrays.values import Need, as_same_kind, is_text
from hfdsl.data.statistics.group_statistics import ranks, reduce_groups
from hfdsl.model.ir.model import ACTIVE, UseError
from hfdsl.model.ir.nodes import ANY_VALUE, Expr, IndexLetter, Key, Reduce, Ref, is_op
from hfdsl.model.ir.rewrite import letters_in
from hfdsl.support.array_types import Array

if TYPE_CHECKING:
    from .evaluator import Evaluator


def expanded(outer: Evaluator, new: Sequence[IndexLetter], conditions: Sequence[Expr]) -> Frame:
    """The frame's rows with the new letters' elements that meet the conditions. Equalities become joins."""
    frame, waiting = Frame.of(outer.frame.columns, outer.frame.size), list(conditions)
    for at, letter in enumerate(new):
        frame = _filtered(outer, frame, waiting)
        if not waiting:
            # Nothing is left to cut the product down, so it can be refused before any of it is built.
            check_row_count(frame.size * math.prod(len(outer.economy.elements(x.set)) for x in new[at:]), new[-1])
        count = len(outer.economy.elements(letter.set))
        joins = {part: sides for part in waiting if (sides := _join_sides(part, letter, frame))}
        if not joins:
            frame = frame.crossed(letter, count)
            continue
        elements, rows = outer.on(Frame.of({letter: in_order(count)}, count), Need.NONE), outer.on(frame, Need.NONE)
        coded = [_shared_codes(rows, theirs, elements, own) for own, theirs in joins.values()]
        row_codes, element_codes, sizes = zip(*coded, strict=True)
        frame = frame.joined(letter, encode(row_codes, sizes, frame.size), encode(element_codes, sizes, count))
        waiting = [part for part in waiting if part not in joins]
    return _filtered(outer, frame, waiting)


def _filtered(outer: Evaluator, frame: Frame, waiting: list[Expr]) -> Frame:
    """Applies, in order, the leading conditions that the frame has all the letters for."""
    while waiting and letters_in(waiting[0]) <= frame.columns.keys():
        rows = outer.on(frame, Need.ALL).holds(waiting.pop(0))
        frame = frame if len(rows) == frame.size else frame.take(rows)
    return frame


def groups_of(outer: Evaluator, leaf: Reduce) -> tuple[Frame, Array, tuple]:
    """The distinct tuples of a reduction's indices, which of them each row has, and a key for that list."""
    formals = leaf.rule.formals
    columns = [outer.positions(index) for index in leaf.indices[: len(formals)]]
    coded = [
        as_codes(column) if formal.set == ANY_VALUE else (column, len(outer.economy.elements(formal.set)))
        for formal, column in zip(formals, columns, strict=True)
    ]
    if not all(is_all_found(codes) for codes, _ in coded):
        coded = [(codes + 1, size + 1) for codes, size in coded]
    first, inverse = distinct_rows([codes for codes, _ in coded], [size for _, size in coded], outer.frame.size)
    distinct = [in_order_if_so(take(column, first)) for column in columns]
    key = tuple(tuple(column) if is_text(column) else column.tobytes() for column in distinct)
    return Frame.of(dict(zip(formals, distinct, strict=True)), len(first)), inverse, key


def terms_of(outer: Evaluator, leaf: Reduce, groups: Frame, key: tuple, conditions: tuple[Expr, ...]) -> Frame:
    """The rows that a reduction runs over; their `origins` are their groups."""
    rule = leaf.rule
    key = "terms", rule.formals, rule.bound, key
    return remembered_rows(outer.on(groups), key, rule.bound, conditions)


def remembered_rows(outer: Evaluator, key: tuple, new: Sequence[IndexLetter], conditions: tuple[Expr, ...]) -> Frame:
    """As `expanded`. Who is in a market changes often, so the rows before that last test are remembered as well."""

    def find() -> Frame:
        last = conditions[-1] if conditions else None
        if isinstance(last, Ref) and last.target.endswith(ACTIVE) and new and new[-1] in letters_in(last):
            return _filtered(outer, remembered_rows(outer, key, new, conditions[:-1]), [last])
        return expanded(outer, new, conditions)

    return outer.economy.memoize((*key, conditions), find)


def reduction(outer: Evaluator, leaf: Reduce) -> Array:
    rule = leaf.rule
    groups, inverse, key = groups_of(outer, leaf)
    terms = terms_of(outer, leaf, groups, key, rule.conditions)
    inside = outer.on(terms, Need.NONE if outer.need is Need.NONE else Need.ALL)

    def operands() -> list[Array]:
        return [np.broadcast_to(inside.raw_numbers(operand), terms.size) for operand in rule.operands]

    if rule.kind == "rank":
        sizes = [groups.size, *(len(outer.economy.elements(letter.set)) for letter in rule.bound)]
        ranked = encode([terms.origins, *(terms.columns[letter] for letter in rule.bound)], sizes, terms.size)
        wanted = encode([inverse, *map(outer.positions, leaf.indices[len(rule.formals) :])], sizes, outer.frame.size)
        order = np.argsort(ranked)
        return ranks(operands()[0], terms.origins)[order[np.searchsorted(ranked, wanted, sorter=order)]]

    def compute() -> Array:
        # Asking for the terms here records that the totals depend on what picks them.
        origins = terms_of(outer, leaf, groups, key, rule.conditions).origins
        return reduce_groups(rule.kind, operands(), origins, groups.size)

    totals = outer.economy.memoize(("reduction", rule, key, outer.precision, inside.need), compute)
    if rule.kind not in ("sum", "prod") and (empty := np.bincount(terms.origins, minlength=groups.size) == 0).any():
        if outer.need is not Need.NONE:
            kind = "mean" if rule.kind == "count" else rule.kind
            raise UseError(f"a `{kind}` has no elements{outer.describe(int(empty[inverse].argmax()))}")
        totals = np.where(empty, np.nan, totals)
    return totals[inverse] if rule.formals else totals[0]


def _join_sides(condition: Expr, letter: IndexLetter, frame: Frame) -> tuple[Expr, Expr] | None:
    """For an equality between the new letter alone and earlier letters: those two sides."""
    for inner, outer in (condition.operands, condition.operands[::-1]) if is_op(condition, "==") else ():
        if letters_in(inner) == {letter} and letters_in(outer) and letters_in(outer) <= frame.columns.keys():
            return inner, outer
    return None


def _shared_codes(rows: Evaluator, outer: Expr, elements: Evaluator, inner: Expr) -> tuple[Array, Array, int]:
    if isinstance(outer, Key) and isinstance(inner, Key) and outer.indices[0].set == inner.indices[0].set:
        size = len(rows.economy.elements(outer.indices[0].set))
        return rows.positions(outer.indices[0]), elements.positions(inner.indices[0]), size
    codes, size = as_codes(np.concatenate(as_same_kind(rows.values(outer), elements.values(inner))))
    return codes[: rows.frame.size], codes[rows.frame.size :], size
