"""Advises on a cell of text that a model needs as a number."""

import re

import numpy as np
import pandas as pd

from hfdsl.data.arrays.values import is_number_or_missing
from hfdsl.data.keys.periods import read_period
from hfdsl.support.array_types import Array
from .numerals import possible_decimal_marks

# A number, and then a flag or a footnote mark, as in `30 e`, `450*` or `1,200(3)`.
_FLAGGED_NUMBER = re.compile(r"-?\d[\d.,]*\s*(?P<flag>[a-z]{1,3}|[*†‡]+|[(\[]\w{1,3}[)\]])", re.IGNORECASE)


def find_blamable_text(texts: Array) -> int:
    """Returns the position of the cell that keeps `texts` from being numbers. At least one must do so.

    A cell such as `1,200` is blamed last, since it is read as a number once the others are.
    """
    faults = [text for text in pd.unique(texts) if not is_number_or_missing(text)]
    return int(np.argmax(texts == next((text for text in faults if not possible_decimal_marks([text])), faults[0])))


def text_cell_hint(text: str | None) -> str:
    """Returns the advice for a cell that holds `text` where a number is needed. It names the option that may help."""
    if text is None:
        return "Fill it in, or leave its row out with `where`."
    if possible_decimal_marks([text]):
        return "Another cell of its column is no number, so the whole column is text. `hfdsl data FILE` shows which."
    if read_period(text):
        return 'To read the year of a date, write `years "COLUMN"` after the file\'s name.'
    if text.endswith("%") and possible_decimal_marks([text[:-1].strip()]):
        return 'To read such a cell as its number of percent, write `flags "%"` after the file\'s name.'
    if flagged := _FLAGGED_NUMBER.fullmatch(text):
        flag = flagged["flag"]
        return f'Correct the cell. If {flag} is only a flag, write `flags "{flag}"` after the file\'s name.'
    return f'Correct the cell. If it marks a missing value, write `missing "{text}"` after the file\'s name.'
