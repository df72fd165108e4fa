"""Typesets names as symbols: `gamma` is γ, `tauK` and `tau_K` are τ with a subscript, and `beta_hat` has a hat."""

from __future__ import annotations

import re
from collections.abc import Sequence

from hfdsl.results.files.escaping import GREEK
from .boxes import ACCENTS, MathBox, italic, join_boxes, operator_sign, upright, with_accent, with_scripts

_GREEK_BY_NAME = {name: letter for letter, name in GREEK.items()}
_GREEK_NAMES = "|".join(sorted(_GREEK_BY_NAME, key=len, reverse=True))
# A letter, and then any of: an accent, a star, and a subscript that follows an underscore or is attached directly.
_SYMBOL = re.compile(
    rf"(?P<base>{_GREEK_NAMES}|[^\W\d_])(?:_?(?P<accent>{'|'.join(ACCENTS)}))?(?P<star>_star)?"
    r"(?:_(?P<subscript>\w+)|(?P<attached>\w+))?"
)
# After a Latin letter, a longer subscript makes the name a word: `x_new` is a symbol, but `p_value` is not.
_MAX_LATIN_SUBSCRIPT = 3


def typeset_name(name: str, indices: Sequence[MathBox] = (), superscript: MathBox | None = None) -> MathBox:
    """Sets a name as a symbol, or else as a word in italics. The `indices` follow any subscript that it has."""
    base, subscripts, superscripts = italic(name), [], []
    if symbol := _match_symbol(name):
        base = italic(_GREEK_BY_NAME.get(symbol["base"], symbol["base"]))
        if symbol["accent"]:
            base = with_accent(base, symbol["accent"])
        if label := symbol["subscript"] or symbol["attached"]:
            subscripts.append(italic(_GREEK_BY_NAME[label]) if label in _GREEK_BY_NAME else upright(label))
        if symbol["star"]:
            superscripts.append(operator_sign("∗", 0))
    elif numbered := re.fullmatch(r"(\w+)_([0-9]+)", name):
        base, subscripts = italic(numbered[1]), [upright(numbered[2])]
    subscripts += indices
    if superscript:
        superscripts.append(superscript)
    below, above = (join_boxes(scripts) if scripts else None for scripts in (subscripts, superscripts))
    return with_scripts(base, below, above)


def is_word(name: str) -> bool:
    """Tells whether the name is set as a word, and not as one letter with scripts."""
    return _match_symbol(name) is None


def has_star(name: str) -> bool:
    """Tells whether the name is set with a star above it, as `p_star` is."""
    symbol = _match_symbol(name)
    return bool(symbol and symbol["star"])


def _match_symbol(name: str) -> re.Match[str] | None:
    """Splits a name into the groups of `_SYMBOL`, or returns None if it reads as a word."""
    symbol = _SYMBOL.fullmatch(name)
    if not symbol:
        return None
    is_greek = symbol["base"] in _GREEK_BY_NAME or symbol["base"] in GREEK
    attached, subscript = symbol["attached"], symbol["subscript"]
    # `x1` and `piX` are symbols, but `pivot` is a word.
    if attached and not (attached.isdigit() or (is_greek and attached[0].isupper())):
        return None
    return None if subscript and not is_greek and len(subscript) > _MAX_LATIN_SUBSCRIPT else symbol
