"""Recognises numbers as people write them: with a decimal point or comma, grouped thousands, or as accounts do."""

import datetime
import re
import unicodedata
from collections.abc import Collection, Iterable

from hfdsl.data.arrays.values import MISSING_NUMBERS

# Spaces and apostrophes, which can separate thousands whichever the decimal mark is.
_NEUTRAL_SEPARATORS = " '\u2019\u00a0\u202f\u2009"
_CURRENCY_SIGN = re.compile(r"\s{0,9}([$€£¥])\s*")
_ACCOUNTING_NEGATIVE = re.compile(r"\((\d.*)\)|(\d.*)-")


def _number_pattern(decimal_mark: str) -> re.Pattern[str]:
    """Returns the pattern of a number with this decimal mark. The other mark may separate its thousands."""
    separator = "," if decimal_mark == "." else "."
    # India groups digits as in 12,34,567.
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if decimal_mark == "." else ""
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{separator}{_NEUTRAL_SEPARATORS}]\d{{3}})+{lakhs}|\d+)"
    return re.compile(rf"[-+\u2212\u2013]?(?:{whole}(?:[{decimal_mark}]\d*)?|[{decimal_mark}]\d+)(?:[eE][-+]?\d+)?")


_NUMBER_PATTERNS = {mark: _number_pattern(mark) for mark in ".,"}

# A number as a published table may show it: `-1,200.5`, `(8)`, `$5`, `12%`, `30 e`, `450*`, `12 [p]` or `1,200(3)`.
_DRESSED_NUMBER = re.compile(
    r"\(?[-+\u2212\u2013<>~]?[$€£¥]? ?-?(?:\d+(?:[.,'\u2019\s]\d+)*[.,]?|[.,]\d+)(?:[eE][-+]?\d+)?\)?-?\s?[%$€£¥]?"
    r"(?: [a-z]{1,3}|\s?[(\[]\w{1,2}[)\]]|\s?[*†‡§⁰¹²³⁴-⁹]+)?|-?(?:Inf|inf)"
)
# What tables write in place of a number, beyond `MISSING_NUMBERS`. Only the option `missing` makes these missing.
_MARK = re.compile(
    r"[-\u2010-\u2015\u2212.…:*†?/]{1,3}|:\s?[a-z@]{1,4}|[(\[](?:[a-z]|na|nm|low)[)\]]|n\.? ?[acdrs]\.|n/[acds]|ns|nd"
    r"|#[a-z/0]+[!?]|nil|none|missing|unknown|withheld|suppressed|confidential|undisclosed|no data"
    r"|not (?:available|applicable|reported|disclosed|stated|shown|released|significant)",
    re.IGNORECASE,
)


def looks_like_number(text: str, flags: Collection[str] = ()) -> bool:
    """Returns whether `text` is a number, perhaps with a sign of currency, a footnote's mark or one of the `flags`."""
    bare = (text.removesuffix(flag).removeprefix(flag).strip() for flag in flags)
    return any(map(_DRESSED_NUMBER.fullmatch, (text, *bare)))


def is_mark(text: str) -> bool:
    """Returns whether `text` is of the kind that stands in place of a number, such as `NA`, `-`, `(D)` or `n.s.`."""
    return text in MISSING_NUMBERS or bool(_MARK.fullmatch(text))


def cell_to_text(cell: object) -> str:
    """Returns a cell as text, without outer blanks. A date with no time of day reads as it does in a text file."""
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return str(cell).strip()


def possible_decimal_marks(texts: Iterable[str], marks: str = ".,") -> set[str]:
    """Returns the decimal marks, among the characters of `marks`, with which all the `texts` read as numbers.

    Markers of a missing number, such as `NA`, are ignored. So `1.5` allows only a point, `1,200` allows both marks, and
    a word allows neither.
    """
    distinct = set(texts).difference(MISSING_NUMBERS)
    return {mark for mark in marks if all(map(_NUMBER_PATTERNS[mark].fullmatch, distinct))}


def to_python_numerals(texts: Iterable[str], decimal_mark: str) -> list[str]:
    """Returns numbers that are written with this decimal mark as `float` reads them: `1.200,5` becomes `1200.5`."""
    removed = dict.fromkeys(".," + _NEUTRAL_SEPARATORS)
    translation = str.maketrans({**removed, decimal_mark: ".", "\u2212": "-", "\u2013": "-"})
    return [text if text in MISSING_NUMBERS else text.translate(translation) for text in texts]


def strip_accounting_format(texts: Collection[str]) -> dict[str, str] | None:
    """Maps each of `texts` to a bare number, so that `$5` becomes `5`, and `(5)` or `5-` becomes `-5`.

    Full-width digits become ordinary ones. Returns None if some text is not an amount, if there are several currencies,
    or if all the texts look like the labels `(1)`, `(2)`.
    """
    numbers = {}
    for text in texts:
        narrow = unicodedata.normalize("NFKC", text) if re.search("[０-９]", text) else text
        bare = _CURRENCY_SIGN.sub("", narrow, count=1)
        negative = _ACCOUNTING_NEGATIVE.fullmatch(bare)
        numbers[text] = f"-{negative[1] or negative[2]}" if negative else bare
        if not possible_decimal_marks([numbers[text]]) or (text and not bare):
            return None
    # A column of nothing but `(1)`, `(2)` holds labels.
    are_labels = all(text in MISSING_NUMBERS or re.fullmatch(r"\(\d+\)", text) for text in texts)
    currencies = set(_CURRENCY_SIGN.findall("\n".join(texts)))
    return None if are_labels or len(currencies) > 1 else numbers
