"""Finds keys that look alike but do not match, and may therefore be one thing that is spelt in two ways."""

import re
import unicodedata
from collections.abc import Iterator, Sequence

from hfdsl.data.arrays.values import as_text, is_missing, is_text
from hfdsl.support.array_types import Array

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
_PREFIXED_CODE = re.compile(r"[a-z]{1,8} ?([0-9].*)")


def find_near_miss(first: Array, second: Array) -> tuple[int, int] | None:
    """Returns the positions of a key in `first` and a key in `second` that nearly match, or None if no two do.

    They do if they differ only in case, accents, spaces, punctuation or leading zeros; in a prefix, as "C10" and "10"
    do; or by one letter that is dropped or swapped with the next. Two numbers never do.
    """
    if not len(first) or not len(second) or not (is_text(first) or is_text(second)):
        return None
    if len(first) > len(second):
        pair = find_near_miss(second, first)
        return (pair[1], pair[0]) if pair else None
    probed, searched = _simplify_all(first[:_MAX_KEYS_PROBED]), _simplify_all(second[:_MAX_KEYS_SEARCHED])
    for key, position in probed.items():
        if key in searched:
            return position, searched[key]
    for is_reversed, (keys, others) in enumerate([(probed, searched), (searched, probed)]):
        for number, (key, position) in enumerate(keys.items()):
            for variant in _variants(key, with_typing_errors=number < _MAX_KEYS_RETYPED):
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
    return re.sub(r"\.0+$|[\W_]", "", key.casefold().replace("&", "and")).lstrip("0")


def _variants(key: str, with_typing_errors: bool) -> Iterator[str]:
    """Yields the simplified `key` without its prefix, and with each letter dropped or swapped with the next."""
    if prefixed := _PREFIXED_CODE.fullmatch(key):
        yield prefixed[1].lstrip("0")
    if with_typing_errors and key.isalpha() and len(key) >= _MIN_LETTERS_RETYPED:
        for place in range(len(key)):
            yield key[:place] + key[place + 1 :]
            yield key[:place] + key[place + 1 : place + 2] + key[place] + key[place + 2 :]
