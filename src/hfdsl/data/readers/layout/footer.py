"""Finds where a table's data end: at a second table, or at a footer."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hfdsl.data.readers.footnotes import starts_footnote
from hfdsl.support.array_types import IntArray
from .grid import MAX_LINES_EXAMINED, Body, Grid, Row
from .header import are_years, count_calendar_years

# No footer has more rows than this, and each row that is examined costs time.
_MAX_FOOTER_ROWS = 1000
# So many places after an empty row are examined for a second table. A file with more has them between its records.
_MAX_BREAKS_EXAMINED = 2000
# Up to so many lines of titles stand between two tables.
_MAX_TITLE_ROWS = 10
_KEYWORD = re.compile(
    r"((data )?sources?|(foot|general )?notes?|n\.?b\.?|legend|key|units?|quellen?|fuentes?|fonte|notas?|bron"
    r"|anmerkung(en)?|data from database|(last )?updated?( on)?|(data )?extracted( on| from)?|generated( on)?"
    r"|downloaded( on)?|available flags|observation flags)(\(s\))?\s*:|```|[#*] |©|copyright (\(c\) )?\d{4}"
    r"|data extracted on |(foot)?notes?( \d+\b|$)|legend( / footnotes)?:?$|special value$|[-=_]{3,}$",
    re.IGNORECASE,
)
# Words of statistical notes, which the name of a firm, a place or a sector hardly has.
_NOTE_WORDS = re.compile(
    r"\b(figures?|(thousand|million|billion)s?|round(ed|ing)|estimate[ds]?|provisional|preliminary|revised|source[ds]?"
    r"|current prices|constant prices|seasonally|per ?cent|calculations|based on|refers? to|may not"
    r"|compiled|updated|extracted|downloaded|retrieved|rights reserved|end of (table|file|report)"
    r"|rows? (affected|selected))\b|https?:",
    re.IGNORECASE,
)
# Words that make a sentence of a line, though a name may have them too.
_VERBS = re.compile(r"\b(see|are|is|were|as of)\b", re.IGNORECASE)


@dataclass(frozen=True)
class Footer:
    """The rows at the end of a table.

    Attributes:
        length: How many rows are plainly not data.
        doubtful: A row above those that may start the footer too, or None.
    """

    length: int
    doubtful: Row | None = None


def find_repeated_headers(grid: Grid, positions: IntArray, header: Sequence[Row]) -> IntArray:
    """Returns those of the rows at `positions` that have the same cells as a row of the `header`."""
    repeats = []
    for row in header:
        if len(row.texts) > 1 and (row.words or len(row.texts) > 2):
            # Comparing one column is quick, and leaves few rows to compare in full.
            column = max(row.words or row.filled)
            alike = positions[grid.values[positions, column] == grid.values[row.position, column]]
            repeats += [position for position in alike[:_MAX_BREAKS_EXAMINED] if grid.row(position).texts == row.texts]
    return np.unique(np.array(repeats, int))


def find_second_table(grid: Grid, positions: IntArray, body: Body, header: Sequence[Row]) -> tuple[int, Row] | None:
    """Returns where another table starts among the rows at `positions`: as an index of those, and as its header.

    Its header follows an empty row or a title. It repeats a row of the first `header` below a title, or else it
    has words or years where the first table has numbers. Returns None if there is no such table.
    """
    if not body.values or len(body.columns) < 2:
        return None
    follows_gap = np.diff(grid.numbers[positions]) > 1
    follows_title = np.count_nonzero(grid.is_filled, axis=1)[positions[:-1]] == 1
    for index in (np.flatnonzero((follows_gap | follows_title)[:-1])[:_MAX_BREAKS_EXAMINED] + 1).tolist():
        row = grid.row(positions[index])
        if len(row.filled | {body.first}) < 2 or (body.has_values(row) and not are_years(row, body)):
            continue
        start = _start_of_titles(grid, positions, index, body)
        following = grid.rows(positions[index + 1 : index + 4])
        has_data = any(other.numbers - {body.first} for other in following)
        if any(row.texts == other.texts for other in header):
            is_header = start < index
        elif body.has_values(row):
            years = count_calendar_years(row, Body(following, body.columns, body.numeric))
            is_header = years > (0 if start < index else 2) and body.first not in row.numbers
        else:
            columns = Body.of([other for other in following if other.numbers]).numeric
            words = row.words & columns
            is_set_apart = start < index or len(row.labels & columns) > 1 or max(row.filled) > body.columns[-1]
            is_header = is_set_apart and 2 * len(words) > len(columns - {body.first}) and not _KEYWORD.match(row.text)
        if is_header and has_data and start:
            # Between blanks, the words of a title may look like a header too.
            titles = [list(other.texts.values()) for other in header]
            return start, next((other for other in (row, *following) if list(other.texts.values()) in titles), row)
    return None


def _start_of_titles(grid: Grid, positions: IntArray, index: int, body: Body) -> int:
    """Returns the index, in `positions`, of the first of the lines of text just above the row at `index`.

    A line that follows the data with no empty row between is left out, since it may be a row with only a key.
    """
    start = index
    while start > max(0, index - _MAX_TITLE_ROWS) and not body.has_values(grid.row(positions[start - 1])):
        start -= 1
    steps = np.diff(grid.numbers[positions[max(start - 1, 0) : index + 1]])
    return start + int((steps > 1).argmax()) if start and (steps > 1).any() else max(start, index - 1)


def find_footer(grid: Grid, positions: IntArray, body: Body) -> Footer:
    """Returns the footer among the rows at `positions`, which are those below the header that are not empty."""
    judge = _FooterJudge(body, _sample_keys(grid.rows(positions[:MAX_LINES_EXAMINED]), body))
    first = len(positions)
    while first > max(1, len(positions) - _MAX_FOOTER_ROWS):
        if judge.is_data(grid.row(positions[first - 1]), _follows_gap(grid, positions, first - 1)):
            break
        first -= 1
    # Where empty rows part groups of data, one more says little.
    has_gaps = np.count_nonzero(np.diff(grid.numbers[positions[:first]]) > 1) > 0
    doubtful = _find_detached_row(grid, positions[:first], body)
    for index in range(first, len(positions)):
        row, is_set_apart = grid.row(positions[index]), _follows_gap(grid, positions, index) and not has_gaps
        if judge.is_plain_note(row, is_set_apart) or (
            is_set_apart and _introduces_notes(grid, positions, index, judge)
        ):
            return Footer(len(positions) - index, doubtful)
        if doubtful is None and judge.may_be_note(row, is_set_apart):
            doubtful = row
    return Footer(0, doubtful)


def _find_detached_row(grid: Grid, positions: IntArray, body: Body) -> Row | None:
    """Returns the first of a few last rows that have numbers but may be a footer, or None.

    They follow the only empty row among the data at `positions`, and have fewer cells or longer keys than the others.
    """
    gaps = np.flatnonzero(np.diff(grid.numbers[positions]) > 1) + 1
    if len(gaps) != 1 or len(positions) - gaps[0] > min(gaps[0], _MAX_TITLE_ROWS):
        return None
    first, above = grid.row(positions[gaps[0]]), grid.rows(positions[: min(gaps[0], MAX_LINES_EXAMINED)])
    keys = _sample_keys(above, body)
    is_odd = len(first.filled) < min(len(row.filled) for row in above) or _is_longer(first.first_text, keys)
    # A row of totals has a note of its own.
    return first if is_odd and first.first_text not in keys and "total" not in first.first_text.lower() else None


def _is_longer(text: str, keys: Sequence[str]) -> bool:
    """Returns whether the text has at least three words, and two more than any of the `keys`."""
    return len(text.split()) >= max(3, 2 + max((len(key.split()) for key in keys), default=0))


def _sample_keys(rows: Sequence[Row], body: Body) -> list[str]:
    """Returns the first cells of those `rows` that are data, short of any notes at the end."""
    data = [row for row in rows if body.has_values(row) or (not body.values and len(row.filled) >= body.width)]
    while len(data) > 1 and (_KEYWORD.match(data[-1].first_text) or _NOTE_WORDS.search(data[-1].first_text)):
        data.pop()
    return [row.texts.get(body.first, "") for row in data]


def _follows_gap(grid: Grid, positions: IntArray, index: int) -> bool:
    return bool(grid.numbers[positions[index]] - grid.numbers[positions[index - 1]] > 1)


@dataclass(frozen=True)
class _FooterJudge:
    """Tells notes from rows of data, given the table's `body` and some of the `keys` in its first column."""

    body: Body
    keys: Sequence[str]

    def is_data(self, row: Row, follows_gap: bool) -> bool:
        """Returns whether the row is certainly data, so that no footer starts above it."""
        body = self.body
        if body.has_values(row):
            # A comma in a note may put a year or a date among the numbers.
            is_note = _KEYWORD.match(row.first_text) and re.search("[:©]|copyright", row.first_text, re.IGNORECASE)
            is_dated = are_years(row, body) and self._is_prose(row.first_text) and _NOTE_WORDS.search(row.first_text)
            return not (is_note or (is_dated and follows_gap) or not row.first_text or row.first_text == ":")
        if body.values or self._has_keyword(row, follows_gap):
            return False
        return len(row.filled) >= body.width and not self._is_prose(row.first_text)

    def is_plain_note(self, row: Row, is_set_apart: bool) -> bool:
        """Returns whether the row starts a footer. `is_set_apart` says whether an empty row is above it."""
        body = self.body
        if self._has_keyword(row, is_set_apart) or not row.texts:
            return bool(row.texts)
        if row.first_text in self.keys and len(body.columns) > 1 and not row.labels & body.values:
            return False
        has_words_for_values = bool(row.labels & body.values) and len(body.columns) > 1
        if len(row.filled) > 1 and not has_words_for_values and row.filled <= set(body.columns):
            is_narrow = 2 * len(row.filled) <= body.width or bool(row.numbers & body.values)
            if not (is_narrow and is_set_apart and _NOTE_WORDS.search(row.text)):
                return False
        text = row.text if is_set_apart else row.first_text
        is_sentence = text.endswith(".") and len(text.split()) > 4 and sum(map(str.islower, text.split())) > 2
        if is_set_apart:
            has_numeric_keys = body.first in body.numeric and body.first in row.labels
            is_long = self._is_prose(text) and (len(body.columns) > 1 or bool(body.values))
            return is_long or is_sentence or has_numeric_keys or bool(_NOTE_WORDS.search(text) or _VERBS.search(text))
        return (is_sentence and self._is_prose(text)) or (" " in text and self._has_note_words(text))

    def may_be_note(self, row: Row, is_set_apart: bool) -> bool:
        """Returns whether the row looks enough like a note that the user should be told that it is read as data."""
        body = self.body
        if not row.texts or row.first_text in self.keys:
            return False
        if len(row.filled) > 1 and not row.labels & body.values:
            return is_set_apart and (len(row.filled) < body.width or bool(body.values))
        is_odd_key = body.first in body.numeric and body.first in row.labels and len(body.columns) > 1
        is_wordy = self._is_prose(row.first_text) and (len(body.columns) > 1 or bool(body.values))
        return is_set_apart or is_odd_key or is_wordy or self._has_note_words(row.first_text)

    def _has_keyword(self, row: Row, is_set_apart: bool) -> bool:
        """Returns whether the row starts with a word such as "Source:" or with a footnote's mark, unlike the keys."""
        is_source = row.first_text.lower() in ("source", "sources") and row.words & self.body.values
        if is_source or _KEYWORD.match(row.first_text):
            return not any(_KEYWORD.match(key) for key in self.keys)
        is_whole_row = len(row.filled) > 1 and len(row.filled) >= self.body.width and not row.labels & self.body.values
        are_keys_marked = any(starts_footnote(f"{key} and so on") for key in self.keys if not key.isdigit())
        # Right below the data, `20 Century Fox` and the cells `B`, `not yet known` are a row like the others.
        is_marked = is_set_apart or not row.first_text[:1].isalnum()
        text = row.text if is_marked else "" if re.match(r"\d+ ", row.first_text) else row.first_text
        return starts_footnote(text) and not is_whole_row and not are_keys_marked

    def _has_note_words(self, text: str) -> bool:
        return bool(_NOTE_WORDS.search(text)) and not any(map(_NOTE_WORDS.search, self.keys)) and not text.istitle()

    def _is_prose(self, text: str) -> bool:
        return _is_longer(text, self.keys)


def _introduces_notes(grid: Grid, positions: IntArray, index: int, judge: _FooterJudge) -> bool:
    """Returns whether the row at `index` of `positions` is a lone cell, and the row that touches it below is a note."""
    if index + 1 == len(positions) or _follows_gap(grid, positions, index + 1):
        return False
    return len(grid.row(positions[index]).filled) == 1 and judge.is_plain_note(grid.row(positions[index + 1]), True)
