"""Joins several keys into one text, such as "FRA, 1990"."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hfdsl.support.array_types import Array, IntArray
from .values import as_text


def join_keys(parts: Sequence[tuple[IntArray, Array]]) -> Array:
    """Returns the joint key of each row, or None for a row in which a part is missing.

    Each of the `parts` has a code for each row (-1 if its value is missing), and the text that each code stands for.
    """
    codes, labels = parts[0]
    for next_codes, texts in parts[1:]:
        is_blank = (codes < 0) | (next_codes < 0)
        # Texts are joined once for each distinct pair, not once for each row.
        codes, pairs = pd.factorize(np.where(is_blank, 0, codes * len(texts) + next_codes))
        if not is_blank.all():
            labels = labels[pairs // len(texts)] + ", " + texts[pairs % len(texts)]
        codes[is_blank] = -1
    return np.append(labels, np.array([None]))[codes]


def join_columns(columns: Sequence[Array]) -> Array:
    """Returns the joint key of each row of these columns of numbers or text, or None where a cell is missing."""
    return join_keys([(codes, as_text(distinct)) for codes, distinct in map(pd.factorize, columns)])
