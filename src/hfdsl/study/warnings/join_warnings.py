"""Finds the joins that lose rows: those that match nothing, and those that miss keys which look alike."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hfdsl.data.arrays.tables import Elements
from hfdsl.data.arrays.values import format_value, is_text
from hfdsl.data.economy.accounts import HEADER, KeyJoin, TableAccount
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.key_comparisons import as_comparable, find_possible_keys
from hfdsl.data.keys.matching import match_keys
from hfdsl.data.keys.near_misses import find_near_miss, find_same_words
from hfdsl.data.readers.coded_columns import read_year
from hfdsl.data.readers.hints import text_cell_hint
from hfdsl.errors import ModelError, quote_keys
from hfdsl.model.ir.nodes import ANY_VALUE_SET, Column, Expr, Key, Leaf, Lookup, Ref, Text, is_op
from hfdsl.model.ir.rewrite import all_leaves
from hfdsl.model.ir.statements import Origin


def join_notes(economy: Economy, account: TableAccount) -> Iterator[str]:
    """Yields the notes on how the rows of one table match the model's sets."""
    source = account.sheet.source
    if not len(account.sheet.row_numbers):
        if len(account.whole.row_numbers):
            yield f"no row of {source} meets its `where`, so nothing is read from it."
        return
    notes = [note for join in account.joins if (note := _describe_fault(join, f"{join.place} of {source}"))]
    yield from notes
    for use, is_matched in account.row_masks.items():
        if not notes and isinstance(use, tuple) and not is_matched.any():
            columns = " and ".join(f"`{column}`" for column, _ in use)
            example = ", ".join(quote_keys(account.sheet.column(column)[:1]) for column, _ in use)
            yield f"no row of {source} matches in {columns} at once, so none is read. Its first has {example}."
    if account.used_columns and "wide" in account.row_masks:
        table, rows = economy.wide_table(account.sheet.name), np.flatnonzero(account.row_masks["wide"])
        if cell := table.find_text_cell(rows, np.array(sorted(account.used_columns))):
            row, title = cell
            text = account.sheet.column(title)[row]
            place = account.sheet.describe_row(row)
            yield f'`{title}` is the text "{text}" in {place}, and so counts as empty. {text_cell_hint(text)}'


def _describe_fault(join: KeyJoin, place: str) -> str:
    """Returns the note on a join that finds nothing, merges two keys or misses one narrowly, or "" for a sound one.

    `place` says where the join's `keys` stand.
    """
    keys, wanted, matched = join.keys, join.wanted, join.positions[join.positions >= 0]
    target = wanted.name if wanted.name == HEADER else f"`{wanted.name}`"
    if not len(matched) and len(keys) and len(wanted) and wanted.name:
        advice = "Write the keys alike, or name the right column."
        if join.column and _are_dates(keys) and not _are_dates(wanted):
            advice = f'To match dates by their year, write `years "{join.column}"` after the file\'s name.'
        elif join.column and _are_dates(wanted) and not _are_dates(keys):
            advice = 'To match dates by their year, write `years "COLUMN"` after the name of the file that has them.'
        return (
            f"no key in {place} matches {target}, so nothing is read by it. The first has {_show(keys)}, and the "
            f"second {_show(wanted)}. {advice}"
        )
    if len(np.unique(matched)) < len(matched):
        shared = np.flatnonzero(np.bincount(matched) > 1)[0]
        first, second = map(format_value, keys.keys[join.positions == shared][:2])
        return f"{place} has both {first} and {second}, and both are read as {wanted.describe(shared)}."
    if clash := _find_label_clash(join):
        column = f'"{join.column or "COLUMN"}"'
        return (
            f'{place} is matched to {target} by its codes, but one code has the label "{clash[0]}" in the first and '
            f'"{clash[1]}" in the second. If these differ in meaning, write `labels {column}` after the name of each '
            f"file. Otherwise write `codes {column}`."
        )
    if pair := _find_narrow_miss(join):
        owner = f"in {target}" if wanted.name else "in the model"
        return (
            f"{pair[0]} in {place} does not match {pair[1]} {owner}, so nothing is read by it. If they are one, spell "
            "them alike."
        )
    return ""


def _find_label_clash(join: KeyJoin) -> tuple[str, str] | None:
    """Returns the two labels of a code that matches although its label differs, as in files that were encoded apart."""
    if not _may_be_encoded(join.keys) or not _may_be_encoded(join.wanted):
        return None
    rows = np.flatnonzero(join.positions >= 0)
    own, other = (Elements("", side.as_labelled().keys) for side in (join.keys, join.wanted))
    for row in rows[match_keys(other, own)[rows] != join.positions[rows]]:
        code = join.keys.keys[row]
        first, second = join.keys.value_labels.get(code), join.wanted.value_labels.get(code)
        if first and second and first.casefold() != second.casefold():
            return first, second
    return None


def _may_be_encoded(keys: Elements) -> bool:
    """Returns whether the codes may only count the labels in alphabetical order, as those of Stata's `encode` do."""
    labels = [label for _, label in sorted(keys.value_labels.items())]
    return bool(labels) and (is_text(keys.keys) or labels == sorted(labels))


def _find_narrow_miss(join: KeyJoin) -> tuple[str, str] | None:
    """Returns an unmatched key of the table and a key of the model that looks like it, as a model would write them."""
    sides = join.keys, join.wanted
    if all(side.value_labels or is_text(side.keys) for side in sides):
        join = replace(
            join,
            keys=join.keys.as_labelled(),
            wanted=replace(sides[1], keys=sides[1].as_labelled().keys, value_labels={}),
        )
    unmatched, absent = join.unmatched_keys, join.absent_keys
    if not len(unmatched) or not (is_text(unmatched) or is_text(absent)):
        return None
    # An input-output table has rows and columns such as "Imports" and "Imports of services", which are not one.
    if pair := find_near_miss(unmatched, absent, may_be_shortened=join.wanted.name != HEADER):
        return format_value(unmatched[pair[0]]), format_value(absent[pair[1]])
    # The model's key may have found one row, and yet lose another that spells it differently.
    if pair := find_same_words(unmatched, join.wanted.keys):
        return format_value(unmatched[pair[0]]), format_value(join.wanted.keys[pair[1]])
    positions = match_keys(join.wanted, Elements("", unmatched))
    if (positions >= 0).any():
        return format_value(unmatched[positions.argmax()]), format_value(join.wanted.keys[positions.max()])
    return None


def _are_dates(keys: Elements) -> bool:
    """Returns whether the first of the keys is a date or a period shorter than a year."""
    text = format_value(keys.as_labelled().keys[0]).strip('"')
    return not np.isnan(read_year(text)) and len(text) > len("2001")


def _show(keys: Elements) -> str:
    """Returns the first few keys as their file shows them."""
    return quote_keys(keys.as_labelled().keys)


def lookup_notes(economy: Economy, leaves: Iterable[tuple[Origin, Leaf]]) -> Iterator[str]:
    """Yields the notes on keys from the data that a formula matches to a set.

    It may do so by an index, as in `rate[code[f]]`, or by a condition, as in `code[f] == s`.
    """
    pairs = dict.fromkeys(pair for _, leaf in leaves for pair in _looked_up_keys(leaf))
    for key, set_name in (pair for pair in pairs if _is_from_data(economy, pair[0])):
        with suppress(ModelError):
            keys, elements = find_possible_keys(economy, key), economy.elements(set_name)
            # Numbers that never meet are ordinary, as are years of birth before the first year of a sample.
            if keys is not None and any(is_text(side.as_labelled().keys) for side in (keys, elements)):
                join = KeyJoin("", "", keys, elements, match_keys(elements, keys))
                note = _describe_fault(join, f"`{keys.name}`")
                if note and not _meet_as_dates(economy, key, keys, elements):
                    yield note


def _meet_as_dates(economy: Economy, key: Expr, keys: Elements, elements: Elements) -> bool:
    """Returns whether `keys`, the values of `key`, are dates that an equality compares with the set by their period."""
    return _are_dates(keys) and not is_text(as_comparable(economy, (key, Text("")), (keys.keys, elements.keys))[0])


def _looked_up_keys(leaf: Leaf) -> Iterator[tuple[Expr, str]]:
    """Yields each expression that `leaf` matches to the keys of a set, with the name of that set."""
    for index in leaf.indices:
        if isinstance(index, Lookup) and index.set != ANY_VALUE_SET:
            yield index.value, index.set
    if is_op(leaf, "member") and isinstance(set_name := leaf.operands[1], Text):
        yield leaf.operands[0], set_name.value
    if is_op(leaf, "==", "!="):
        for value, key in (leaf.operands, leaf.operands[::-1]):
            if isinstance(key, Key) and key.indices[0].set != ANY_VALUE_SET:
                yield value, key.indices[0].set


def _is_from_data(economy: Economy, expression: Expr) -> bool:
    """Returns whether `expression` is a data column, or a parameter whose formula reads one."""
    if isinstance(expression, Ref) and expression.target in economy.model.quantities:
        quantity = economy.model.quantities[expression.target]
        formula = quantity.value if quantity.role == "param" else None
        return formula is not None and any(isinstance(leaf, Column) for leaf in all_leaves(formula))
    return isinstance(expression, Column)
