"""Names as symbols: `gamma` is γ, `tauK` and `tau_K` are τ with a subscript, and `beta_hat` has a hat."""

from __future__ import annotations

import re
from collections.abc import Sequence

from hfdsl.results.files.escaping import GREEK
from .boxes import ACCENTS, Box, accented, italic, joined, operator, scripted, upright

_LETTERS = {name: letter for letter, name in GREEK.items()}
_NAMED = "|".join(sorted(_LETTERS, key=len, reverse=True))
_SYMBOL = re.compile(
    rf"(?P<base>{_NAMED}|[^\W\d_])(?:_?(?P<accent>{'|'.join(ACCENTS)}))?(?P<star>_star)?(?:_(?P<below>\w+)|(?P<tail>\w+))?"
)


def symbol(name: str, indices: Sequence[Box] = (), above: Box | None = None) -> Box:
    """`above` says whose value it is, such as another scenario's."""
    base, below, marks = italic(name), [], []
    if parts := _parts(name):
        base = italic(_LETTERS.get(parts["base"], parts["base"]))
        base = accented(base, parts["accent"]) if parts["accent"] else base
        label = parts["below"] or parts["tail"]
        below = [italic(_LETTERS[label]) if label in _LETTERS else upright(label)] if label else []
        marks = [operator("∗", 0)] if parts["star"] else []
    elif numbered := re.fullmatch(r"(\w+)_([0-9]+)", name):
        base, below = italic(numbered[1]), [upright(numbered[2])]
    below, marks = [*below, *indices], [*marks, *([above] if above else [])]
    return scripted(base, joined(below) if below else None, joined(marks) if marks else None)


def is_word(name: str) -> bool:
    return _parts(name) is None


def has_star(name: str) -> bool:
    return bool((parts := _parts(name)) and parts["star"])


def _parts(name: str) -> re.Match[str] | None:
    parts = _SYMBOL.fullmatch(name)
    if not parts:
        return None
    is_greek, tail, below = parts["base"] in _LETTERS or parts["base"] in GREEK, parts["tail"], parts["below"]
    # `pivot` and `p_value` are words; `piX`, `x1` and `x_new` are symbols.
    if tail and not (tail.isdigit() or (is_greek and tail[0].isupper())):
        return None
    return None if below and not is_greek and len(below) > 3 else parts
