"""Numbers as people write them: with a decimal point or comma, and with or without separators between thousands."""

from __future__ import annotations

import re
from collections.abc import Iterable

from .cells import MISSING_NUMBERS

_BLANK_SEPARATORS = " '\u2019\u00a0\u202f"
_FORMS = {
    mark: re.compile(
        rf"[-+\u2212]?(?:(?:[1-9]\d{{0,2}}(?:[{other}{_BLANK_SEPARATORS}]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


def possible_marks(cells: Iterable[str], marks: str = ".,") -> set[str]:
    """The decimal marks under which every cell is a number or missing."""
    distinct = set(cells).difference(MISSING_NUMBERS)
    return {mark for mark in marks if all(map(_FORMS[mark].fullmatch, distinct))}


def plain(cells: Iterable[str], mark: str) -> list[str]:
    """The cells as Python writes numbers."""
    table = str.maketrans({**dict.fromkeys(".," + _BLANK_SEPARATORS), mark: ".", "\u2212": "-"})
    return [cell if cell in MISSING_NUMBERS else cell.translate(table) for cell in cells]
