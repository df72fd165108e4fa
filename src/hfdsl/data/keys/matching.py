"""Matches a column of keys to the elements of a set.

Keys that are equal match first. Those that are left then match an element that is also left, if both plainly mean the
same: 1 and "01", "X111CA" and "111CA", 2001 and "2001-12-31", or a stored code and its label.
"""

import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hfdsl.data.arrays.tables import Elements, ValueLabels
from hfdsl.data.arrays.values import as_text, is_missing, is_text
from hfdsl.support.array_types import Array, IntArray
from .periods import has_time_of_day, read_period, read_periods

# What `joint` writes between the parts of a key.
PART_SEPARATOR = ", "
_NUMERAL = re.compile(r"-?[0-9]+(?:\.[0-9]+)?")
_PADDED = re.compile(r"^0[0-9]+(?:\.[0-9]+)?$", re.MULTILINE)
# A program that holds codes as floats writes 1 so.
_ZERO_DECIMALS = re.compile(r"^[0-9]+\.0$", re.MULTILINE)
# No program writes a number with such zeros, so a column that has none may have been read as numbers.
_SPARE_ZEROS = re.compile(r"-?0[0-9].*|.*\..*0")
_EXPONENT = re.compile(r"[0-9]+(?:\.[0-9]+)?[eE][-+]?[0-9]+")
_UNUSUAL_SPACE = re.compile(r"[^\S \n]|  ")
_R_NAME_TRACE = re.compile(r"^X[\W\d]|\.", re.MULTILINE)
_NOT_AN_R_NAME = re.compile(r"^[\d_]|[^\w.\n]", re.MULTILINE)
# A list of periods shows itself within so many keys, also after a few titles such as "Country Name".
_KEYS_PROBED = 50
_NO_LABELS: Mapping[float, str] = {}


@dataclass(frozen=True, eq=False)
class _Side:
    """The distinct keys of one side of a join, as text.

    Attributes:
        keys: All of them.
        unmatched: Those that have no partner yet.
        are_numbers: Whether they were read as numbers, and so have lost any zeros that the file padded them with.
    """

    keys: Sequence[str]
    unmatched: Sequence[str]
    are_numbers: bool

    @cached_property
    def lines(self) -> str:
        """Returns the keys, one on each line, so that one search goes through them all."""
        return "\n".join(self.keys)


_Pairs = dict[str, str]


def distinct_keys(name: str, values: Array, value_labels: ValueLabels = _NO_LABELS) -> tuple[Elements, IntArray]:
    """Returns the distinct `values` that are not missing, and each value's position among them, or -1."""
    codes, keys = pd.factorize(values if is_text(values) else np.asarray(values, float))
    return Elements(name, keys, value_labels=value_labels), codes


def match_column(elements: Elements, values: Array, value_labels: ValueLabels = _NO_LABELS) -> IntArray:
    """Returns the position in `elements` of each of the `values`, which may repeat, or -1 for one that has no match."""
    if not value_labels and not elements.value_labels:
        positions = elements.locate(values)
        if not (is_text(values) or is_text(elements.keys)) or np.all((positions >= 0) | is_missing(values)):
            return positions
    keys, codes = distinct_keys("", values, value_labels)
    return np.append(match_keys(elements, keys), -1)[codes]


def match_keys(elements: Elements, keys: Elements, is_literal: bool = False) -> IntArray:
    """Returns the position in `elements` of each of the distinct `keys`, or -1 for a key that has no match.

    Where a file stores codes with labels, the codes are compared. The labels are compared instead if more of them
    match, if they are dates on both sides, or if both sides have labels and give one label different codes, as two
    files do that were encoded apart.

    `is_literal` says that one side is written in the model. Two texts must then agree in their zeros and punctuation.
    """
    positions = _match_spellings(elements, keys, is_literal)
    if not elements.value_labels and not keys.value_labels:
        return positions
    by_label = _match_spellings(elements.as_labelled(), keys.as_labelled(), is_literal)
    if elements.value_labels and keys.value_labels:
        # Stata's number for a quarter is also its number for some month and for some day.
        are_dates = all(read_period(next(iter(side.value_labels.values()))) for side in (elements, keys))
        if are_dates or np.any((by_label >= 0) & (by_label != positions)):
            return by_label
    return by_label if np.sum(by_label >= 0) > np.sum(positions >= 0) else positions


def _match_spellings(elements: Elements, keys: Elements, is_literal: bool) -> IntArray:
    """Returns the position in `elements` of each of the `keys`, or -1, whatever labels the two have."""
    positions = elements.locate(keys.keys)
    is_free = ~is_missing(elements.keys)
    is_free[positions[positions >= 0]] = False
    is_lost = (positions < 0) & ~is_missing(keys.keys)
    kinds = is_text(keys.keys), is_text(elements.keys)
    if not any(kinds) or not is_lost.any() or not is_free.any():
        return positions
    key_texts, element_texts = as_text(keys.keys), as_text(elements.keys)
    sides = (
        _Side(key_texts[~is_missing(key_texts)].tolist(), key_texts[is_lost].tolist(), not kinds[0]),
        _Side(element_texts[~is_missing(element_texts)].tolist(), element_texts[is_free].tolist(), not kinds[1]),
    )
    rules = (_pair_periods,) if is_literal and all(kinds) else (*_RULES_FOR_ONE_PART, _pair_by_parts)
    if pairs := _apply_rules(sides[0], sides[1], rules):
        partners = np.array([pairs.get(text) for text in key_texts[is_lost]], object)
        positions[is_lost] = elements.locate(partners)
    return positions


def _apply_rules(first: _Side, second: _Side, rules: Iterable[Callable[[_Side, _Side], _Pairs]]) -> _Pairs:
    """Returns the partner in `second` of each unmatched key of `first` that one of the `rules` finds one for."""
    pairs: _Pairs = {}
    for rule in rules:
        if first.unmatched and second.unmatched and (found := rule(first, second)):
            pairs |= found
            taken = set(found.values())
            first = _Side(first.keys, [key for key in first.unmatched if key not in found], first.are_numbers)
            second = _Side(second.keys, [key for key in second.unmatched if key not in taken], second.are_numbers)
    return pairs


def _pair_by_form(first: Iterable[str], second: Iterable[str], form_of: Callable[[str], Hashable | None]) -> _Pairs:
    """Pairs the keys that have the same form, unless another key of either side has it too. None is no form."""
    return _pair_forms(*({key: form_of(key) for key in keys} for keys in (first, second)))


def _pair_forms(first: Mapping[str, Hashable], second: Mapping[str, Hashable]) -> _Pairs:
    """Does what `_pair_by_form` does, given the form of each key of the two sides."""

    def by_unique_form(forms: Mapping[str, Hashable]) -> dict[Hashable, str]:
        counts = Counter(forms.values())
        return {form: key for key, form in forms.items() if form is not None and counts[form] == 1}

    partners = by_unique_form(second)
    return {key: partners[form] for form, key in by_unique_form(first).items() if form in partners}


def _pair_numerals(first: _Side, second: _Side) -> _Pairs:
    """Pairs codes that differ only in the zeros that a spreadsheet drops, such as "01" and "1", or "10.10" and 10.1.

    One side must have lost all its zeros. A classification with several levels has both "011" and "11", so a code is
    not padded if the other side has codes of its length.
    """
    has_numbers = first.are_numbers or second.are_numbers
    is_padded = [not side.are_numbers and bool(_PADDED.search(side.lines)) for side in (first, second)]
    has_zero_decimals = any(_ZERO_DECIMALS.search(side.lines) for side in (first, second))
    if all(is_padded) or not (has_numbers or any(is_padded) or has_zero_decimals):
        return {}

    def without_zeros(key: str) -> str | None:
        if not _NUMERAL.fullmatch(key):
            return None
        whole, _, decimals = key.partition(".")
        return f"{whole.lstrip('0')}.{decimals.rstrip('0') if has_numbers or decimals == '0' else decimals}"

    pairs = _pair_by_form(first.unmatched, second.unmatched, without_zeros)
    if not pairs or not any(is_padded):
        return pairs
    lengths = {len(key) for key in (first if is_padded[0] else second).keys if key.isdigit()}
    shorter = {key: min(key, partner, key=len) for key, partner in pairs.items()}
    return {key: pairs[key] for key, bare in shorter.items() if not bare.isdigit() or len(bare) not in lengths}


def _pair_exponents(first: _Side, second: _Side) -> _Pairs:
    """Pairs a code such as the CUSIP "12345E10" with the number that a column of numbers made of it."""
    texts, numbers = (second, first) if first.are_numbers else (first, second)
    if not numbers.are_numbers or not (codes := list(filter(_EXPONENT.fullmatch, texts.unmatched))):
        return {}
    left, right = (numbers.unmatched, codes) if first.are_numbers else (codes, numbers.unmatched)
    return _pair_by_form(left, right, float)


def _pair_spaced(first: _Side, second: _Side) -> _Pairs:
    """Pairs keys that look the same, since they differ only in the kind or number of spaces between their words."""
    if not any(_UNUSUAL_SPACE.search("\n".join(side.unmatched)) for side in (first, second)):
        return {}
    return _pair_by_form(first.unmatched, second.unmatched, lambda key: " ".join(key.split()))


def _as_r_name(key: str) -> str:
    """Returns what R's `make.names` makes of a column's title: "111CA" gives "X111CA", and "a b" gives "a.b"."""
    prefix = "" if re.match(r"[^\W\d_]|\.(?!\d)", key) else "X"
    return prefix + re.sub(r"[^\w.]", ".", key)


def _pair_r_names(first: _Side, second: _Side) -> _Pairs:
    """Pairs keys with the titles that R made of them, if all the keys of one side are names that R allows."""
    for side in (first, second):
        if not side.are_numbers and _R_NAME_TRACE.search(side.lines) and not _NOT_AN_R_NAME.search(side.lines):
            if first.are_numbers or second.are_numbers:
                # The numbers may have lost zeros that the titles kept.
                return _pair_by_form(
                    first.unmatched, second.unmatched, lambda key: re.sub("^X0+", "X", _as_r_name(key))
                )
            return _pair_by_form(first.unmatched, second.unmatched, _as_r_name)
    return {}


def _pair_periods(first: _Side, second: _Side) -> _Pairs:
    """Pairs periods that are written differently. A date also matches its year, quarter or month.

    That takes a table with at most one date in each. Otherwise it is not plain which of them is meant. A table that has
    several kinds of period, such as years and then quarters, means each as it is written.
    """
    if not all(any(map(read_period, side.unmatched[:_KEYS_PROBED])) for side in (first, second)):
        return {}
    whole = [read_periods(side.keys) for side in (first, second)]
    if all(map(has_time_of_day, whole)):
        return {}
    sides = zip((first, second), whole, strict=True)
    periods = [{key: found[key] for key in side.unmatched if key in found} for side, found in sides]
    frequencies = [{period.frequency for period in side.values()} for side in whole]
    if any(len(kinds) > 1 for kinds in frequencies):
        return _pair_forms(*({key: x if x.month else None for key, x in side.items()} for side in periods))
    frequency = min(set.union(*frequencies))
    forms = [{key: period.within(frequency) for key, period in side.items()} for side in periods]
    for side, kinds in zip(forms, frequencies, strict=True):
        if len(set(side.values())) < len(side) and max(kinds) > frequency:
            return {}
    return _pair_forms(*forms)


_RULES_FOR_ONE_PART = (_pair_numerals, _pair_exponents, _pair_spaced, _pair_r_names, _pair_periods)


def _pair_by_parts(first: _Side, second: _Side) -> _Pairs:
    """Pairs keys of several parts, such as "AUS, 1" and "AUS, 01", by matching the parts in each place."""
    if PART_SEPARATOR not in first.lines or PART_SEPARATOR not in second.lines:
        return {}
    split = [[key.split(PART_SEPARATOR) for key in side.keys] for side in (first, second)]
    count = Counter(map(len, split[0])).most_common(1)[0][0]
    by_place = [list(zip(*(parts for parts in side if len(parts) == count), strict=True)) for side in split]
    if count == 1 or not by_place[1]:
        return {}
    renames = [_pair_parts(*place) for place in zip(*by_place, strict=True)]
    free, pairs = set(second.unmatched), {}
    for key in first.unmatched:
        if len(parts := key.split(PART_SEPARATOR)) == count:
            renamed = PART_SEPARATOR.join(rename.get(part, part) for rename, part in zip(renames, parts, strict=True))
            if renamed in free:
                pairs[key] = renamed
    return pairs


def _pair_parts(first: Sequence[str], second: Sequence[str]) -> _Pairs:
    """Pairs the parts that stand in one place of the keys of two sides, and that are spelt differently."""
    common = set(first) & set(second)

    def as_side(parts: Sequence[str]) -> _Side:
        keys = list(dict.fromkeys(parts))
        are_numbers = all(_NUMERAL.fullmatch(key) and not _SPARE_ZEROS.fullmatch(key) for key in keys)
        return _Side(keys, [key for key in keys if key not in common], are_numbers)

    return _apply_rules(as_side(first), as_side(second), _RULES_FOR_ONE_PART)
