"""Numbers as people write them: with a decimal point or comma, with separators between thousands, or as accounts do."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections.abc import Collection, Iterable

from hfdsl.data.arrays.values import MISSING_NUMBERS

_BLANK_SEPARATORS = " '\u2019\u00a0\u202f\u2009"
_FORMS = {
    mark: re.compile(
        rf"[-+\u2212\u2013]?(?:(?:[1-9]\d{{0,2}}(?:[{other}{_BLANK_SEPARATORS}]\d{{3}})+{lakhs}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )
    for mark, other, lakhs in ((".", ",", r"|[1-9]\d?(?:,\d\d)+,\d{3}"), (",", ".", ""))
}
_CURRENCY = re.compile(r"\s*([$€£¥])\s*")
_NEGATIVE = re.compile(r"\((\d.*)\)|(\d.*)-")


def word_of(cell: object) -> str:
    """A cell as text. A date with no time of day reads as it does in a text file."""
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return str(cell).strip()


def possible_marks(cells: Iterable[str], marks: str = ".,") -> set[str]:
    """The decimal marks under which every cell is a number or missing."""
    distinct = set(cells).difference(MISSING_NUMBERS)
    return {mark for mark in marks if all(map(_FORMS[mark].fullmatch, distinct))}


def plain(cells: Iterable[str], mark: str) -> list[str]:
    """The cells as Python writes numbers."""
    table = str.maketrans({**dict.fromkeys(".," + _BLANK_SEPARATORS), mark: ".", "\u2212": "-", "\u2013": "-"})
    return [cell if cell in MISSING_NUMBERS else cell.translate(table) for cell in cells]


def unformatted(cells: Collection[str]) -> dict[str, str] | None:
    """Each cell without its currency sign, with `(5)` and `5-` as `-5`; or None if they are not amounts of one currency."""
    found = {}
    for cell in cells:
        bare = _CURRENCY.sub("", unicodedata.normalize("NFKC", cell) if re.search("[０-９]", cell) else cell, count=1)
        found[cell] = f"-{negative[1] or negative[2]}" if (negative := _NEGATIVE.fullmatch(bare)) else bare
        if not possible_marks([found[cell]]) or (cell and not bare):
            return None
    # A column of nothing but `(1)`, `(2)` holds labels.
    labels = all(cell in MISSING_NUMBERS or re.fullmatch(r"\(\d+\)", cell) for cell in cells)
    return None if labels or len(set(_CURRENCY.findall("\n".join(cells)))) > 1 else found
