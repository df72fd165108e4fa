"""Finds keys that look alike but do not match, and may therefore be one thing that is spelt in two ways."""

import re
import unicodedata
from collections.abc import Sequence

from hfdsl.data.arrays.values import as_text, is_missing, is_text
from hfdsl.support.array_types import Array
from .periods import MONTH_NAMES

# Sound tables are searched for the same words too, so more keys than this would slow down an ordinary run.
_MAX_KEYS_COMPARED = 20_000
# So many keys of the shorter list are compared, in a Python loop. A fault of spelling in a longer list shows in these.
_MAX_KEYS_PROBED = 5_000
# The longer list is only looked up in, which is cheaper, but still takes a second at this length.
_MAX_KEYS_SEARCHED = 200_000
# Each key of this many is also tried with one typing error, which takes a variant for each of its letters.
_MAX_KEYS_RETYPED = 1_000
# Shorter words that differ by a letter are often different things, as the codes "EU" and "DEU" are.
_MIN_LETTERS_RETYPED = 5
_DAY_AND_MONTH = re.compile(rf"([0-9]{{1,2}})({'|'.join(MONTH_NAMES)})")
_FISCAL_YEAR = re.compile(r"((?:19|20)[0-9]{2})[-/\u2013](?:19|20)?[0-9]{2}")
_PREFIXED_CODE = re.compile(r"[a-z]{1,8} ?([0-9].*)")


def find_near_miss(first: Array, second: Array, may_be_shortened: bool = True) -> tuple[int, int] | None:
    """Returns the positions of a key in `first` and a key in `second` that nearly match, or None if no two do.

    They do if they differ only in case, accents, spaces, punctuation or leading zeros; in a prefix, as "C10" and "10"
    do; or by one letter that is dropped or swapped with the next. If they `may_be_shortened`, they also do if one is
    the first words of the other, as with "Korea" and "Korea, Rep.". Two numbers never do.
    """
    if not len(first) or not len(second) or not (is_text(first) or is_text(second)):
        return None
    if len(first) > len(second):
        pair = find_near_miss(second, first, may_be_shortened)
        return (pair[1], pair[0]) if pair else None
    probed, searched = _simplify_all(first[:_MAX_KEYS_PROBED]), _simplify_all(second[:_MAX_KEYS_SEARCHED])
    for key, position in probed.items():
        if key in searched:
            return position, searched[key]
    for is_reversed, (written, keys, others) in enumerate([(first, probed, searched), (second, searched, probed)]):
        for number, (key, position) in enumerate(keys.items()):
            variants = _without_prefix(key)
            if number < _MAX_KEYS_RETYPED:
                variants += _retyped(key) + _parts(str(written[position]), may_be_shortened)
            for variant in variants:
                if variant in others:
                    return (others[variant], position) if is_reversed else (position, others[variant])
    return None


def find_same_words(first: Array, second: Array) -> tuple[int, int] | None:
    """Returns the positions of a key in `first` and another in `second` that are the same words, or else None.

    The two differ only in case, spacing, Unicode form or a closing full stop.
    """
    if not is_text(first) or not is_text(second) or max(len(first), len(second)) > _MAX_KEYS_COMPARED:
        return None

    def normalize(key: str | None) -> str:
        return " ".join(unicodedata.normalize("NFKC", key or "").casefold().split()).rstrip(".")

    positions = {normalize(key): position for position, key in reversed(list(enumerate(second)))}
    for position, key in enumerate(first):
        form = normalize(key)
        if len(form) > 1 and form in positions and second[positions[form]] != key:
            return position, positions[form]
    return None


def _simplify_all(keys: Array) -> dict[str, int]:
    """Returns the position of each key that is not missing, by its simplified spelling."""
    texts: Sequence[str] = as_text(keys).tolist()
    forms = ((_simplify(texts[position]), position) for position in (~is_missing(keys)).nonzero()[0].tolist())
    return {form: position for form, position in forms if form}


def _simplify(key: str) -> str:
    """Returns the key's letters and digits, in lower case and without accents or leading zeros."""
    if not key.isascii():
        key = "".join(letter for letter in unicodedata.normalize("NFKD", key) if not unicodedata.combining(letter))
    sign = "-" if re.fullmatch(r"-[0-9]+", key) else ""
    return sign + re.sub(r"\.0+$|[\W_]", "", key.casefold().replace("&", "and")).lstrip("0")


def _without_prefix(key: str) -> list[str]:
    """Returns the simplified `key` without the letters before its first digit, if it has both."""
    prefixed = _PREFIXED_CODE.fullmatch(key)
    return [prefixed[1].lstrip("0")] if prefixed else []


def _retyped(key: str) -> list[str]:
    """Returns what the simplified `key` may have been before a slip: one letter too many, or two in the wrong order.

    A spreadsheet also turns a code such as "1-2" into the date "02-Jan".
    """
    if date := _DAY_AND_MONTH.fullmatch(key):
        day, month = date[1], MONTH_NAMES.index(date[2]) + 1
        return [f"{day}{month}", f"{month}{day}"]
    if not key.isalpha() or len(key) < _MIN_LETTERS_RETYPED:
        return []
    splits = [(key[:place], key[place], key[place + 1 :]) for place in range(len(key))]
    return [text for start, letter, end in splits for text in (start + end, start + end[:1] + letter + end[1:])]


def _parts(key: str, may_be_shortened: bool) -> list[str]:
    """Returns the simplified ends of `key` after a prefix such as "CPA_", and if it `may_be_shortened` its starts.

    For a fiscal year such as "2012-13", it also returns the first year.
    """
    parts = [key[mark.end() :] for mark in re.finditer("[_:]", key)]
    if may_be_shortened:
        parts += [key[: mark.start()] for mark in re.finditer("[ ,:(/]", key)]
    if fiscal_year := _FISCAL_YEAR.fullmatch(key):
        parts.append(fiscal_year[1])
    return list(map(_simplify, parts))
