"""Picks a table's columns by patterns, for `columns(TABLE) like "cost*"`."""

import re
import unicodedata
from collections.abc import Iterable
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from hfdsl.data.arrays.values import as_text, is_text
from hfdsl.data.readers.columns import parse_column
from hfdsl.data.readers.sheet import Sheet
from hfdsl.errors import ModelError, quote_names
from hfdsl.support.array_types import Array

# The user has to find the wanted columns in this list, so it is longer than that of other hints.
_MAX_LISTED_TITLES = 40


def find_titles_like(sheet: Sheet, patterns: Iterable[str]) -> Array:
    """Returns the titles of the sheet that fit any of the patterns, in the sheet's order.

    They are numbers if all of them spell numbers plainly, as years do. Raises `ModelError` if there is no pattern, if
    one fits no title, or if two of the columns have the same title.
    """
    titles = [title for title in sheet.frame.columns if title]
    listing = f"It has {quote_names(titles, _MAX_LISTED_TITLES)}."
    chosen: set[str] = set()
    for pattern in list(patterns) or [""]:
        if not (fitting := {title for title in titles if _fits(title, pattern)}):
            fits_inside = pattern and any(_fits(title, f"*{pattern}*") for title in titles)
            advice = f' A pattern covers the whole name: try "*{pattern.strip("*")}*".' if fits_inside else ""
            raise ModelError(f'no column of {sheet.source} is like "{pattern}"', hint=listing + advice)
        chosen |= fitting
    keys = np.array([sheet.find_title(title) for title in titles if title in chosen], object)
    numbers = parse_column(pd.Series(keys, dtype=object))
    # `column(TABLE, key)` spells a number anew, so a title such as `1.50` has to stay text.
    return numbers if not is_text(numbers) and np.array_equal(as_text(numbers), keys) else keys


def _fits(title: str, pattern: str) -> bool:
    """Tells whether the whole title fits the pattern, in which `*` stands for any text and `?` for one character.

    A space, an underscore and a hyphen stand for each other. Case matters only in a pattern with a single letter, since
    `p` and `P` are different things in a model.
    """
    title, pattern = (re.sub(r"[\s_-]", "_", unicodedata.normalize("NFKC", text)) for text in (title, pattern))
    if len(re.sub(r"[*?]", "", pattern)) > 1:
        title, pattern = title.lower(), pattern.lower()
    return fnmatchcase(title, pattern.replace("[", "[[]"))
