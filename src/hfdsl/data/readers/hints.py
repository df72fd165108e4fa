"""Advises on a cell of text that a model needs as a number."""

import re

from hfdsl.data.keys.periods import read_period

# A number, and then a flag or a footnote mark, as in `30 e`, `450*` or `1,200(3)`.
_FLAGGED_NUMBER = re.compile(r"-?\d[\d.,]*\s*(?P<flag>[a-z]{1,3}|[*†‡]+|[(\[]\w{1,3}[)\]])", re.IGNORECASE)


def text_cell_hint(text: str | None) -> str:
    """Returns the advice for a cell that holds `text` where a number is needed. It names the option that may help."""
    if text is None:
        return "Fill it in, or leave its row out with `where`."
    if read_period(text):
        return 'To read the year of a date, write `years "COLUMN"` after the file\'s name.'
    if flagged := _FLAGGED_NUMBER.fullmatch(text):
        flag = flagged["flag"]
        return f'Correct the cell. If {flag} is only a flag, write `flags "{flag}"` after the file\'s name.'
    return f'Correct the cell. If it marks a missing value, write `missing "{text}"` after the file\'s name.'
