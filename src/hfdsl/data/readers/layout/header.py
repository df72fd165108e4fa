"""Finds the header among a file's first rows, and tells the rows of units or labels below it from data."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise, takewhile

from .grid import Body, Grid, Row, quote_row

# Published tables start with at most so many columns of codes and names.
MAX_KEY_COLUMNS = 6
# Titles are compared with so many keys, which covers the sectors of one country in any input-output table.
_KEYS_COMPARED = 1000
# The first cell of a line about the whole file, such as "Source: ..." or "Exported".
_PREAMBLE_KEY = re.compile(
    r".*:|[#*©].*|(title|data ?set|(data )?source|author|created|exported|generated)( \w+)?", re.I
)
# The first cell of a row that describes the columns. The last seven are those of the ONS's time series.
_LABEL_KEY = re.compile(
    r"\(?(units?( of measure(ment)?)?|(variable )?labels?|descriptions?|frequency|scale"
    r"|cdid|source dataset id|pre ?unit|release date|next release|important notes|series id)\)?:?",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[%$€£¥].*|['\u2019]?000s?|(.*[ ,.(])?(?:[km]?(eur|usd|gbp|chf|jpy|cny)|euros?|dollars?|pounds|yen"
    r"|(thousand|million|billion)s?|mio|mn|bn|mln|ths|per ?cent(age)?|pct"
    r"|persons?|people|heads|headcount|fte|hours|days|years?|tonne?s?|kg|km|[kmgt]wh?)([ ,.)/].*)?",
    re.IGNORECASE,
)
# These are units only by themselves or with a base, since "index fund" is not one.
_MEASURE = re.compile(r"(index|ratio|share|rate|number|count|units?)(,? (of|per|\(|\d).*)?", re.IGNORECASE)
# `2 million` and `over 50%` are values. A thousand, a hundred or a year belongs to a unit.
_AMOUNT = re.compile(r"(?<![\w.,'\u2019])(?!(1[,. ]?)?000|100\b|(19|20)\d\d\b)\d")
# The OECD writes what the columns are in the header's first cell, and what the rows are in the cell below it.
_CORNER = re.compile(r"time( period)?|year|period", re.IGNORECASE)
_DIMENSION = re.compile(r"country|location|reference area|region|geo|industry|activity|sector|subject", re.IGNORECASE)
_YEAR = re.compile(r"(1[89]|20|21)\d\d(\.0)?( ?\D.{0,8}| \(\d\))?")


@dataclass
class Heading:
    """The rows at the top of a table, by their roles.

    Attributes:
        rows: The rows that give the titles, in the order in which their cells are joined.
        described: The rows beside those that are not data, each with its kind, such as "units".
        key_names: Rows whose first cells are the titles of the leading columns. A later one overrides an earlier one.
        key_columns: The columns that name the rows, if the header shows them.
        notes: What the user must know about the choice.
    """

    rows: list[Row]
    described: list[tuple[Row, str]] = field(default_factory=list)
    key_names: list[Row] = field(default_factory=list)
    key_columns: tuple[int, ...] = ()
    notes: list[str] = field(default_factory=list)

    @property
    def last_position(self) -> int:
        """Returns the position of the lowest of all these rows, or -1 if there is none."""
        return max((row.position for row in (*self.rows, *(row for row, _ in self.described))), default=-1)

    def skip_option(self, *numbers: int) -> str:
        """Returns the option `skip` for the rows with these `numbers`, and for those that are left out unasked."""
        lowest = max(row.number for row in self.rows)
        skipped = [row.number for row, _ in self.described if row.number > lowest]
        return f"skip {', '.join(map(str, (*skipped, *numbers))) or 0}"


def split_blocks(rows: Sequence[Row]) -> list[list[Row]]:
    """Splits the rows where the file has an empty row, unless it has one after nearly every row."""
    steps = [lower.number - upper.number for upper, lower in pairwise(rows)]
    usual_step = min(steps) if len(steps) > 2 else 1
    blocks = [list(rows[:1])]
    for row, step in zip(rows[1:], steps, strict=True):
        if step > usual_step:
            blocks.append([])
        blocks[-1].append(row)
    return blocks


def describe_body(rows: Sequence[Row]) -> Body:
    """Returns what the data of the first table among `rows` look like. The rows may include titles and footers."""
    blocks = split_blocks(rows)
    with_numbers = [[row for row in block if row.numbers] for block in blocks]

    def is_table(block: list[Row], numbered: list[Row]) -> bool:
        # Two columns may be a list of facts about the file.
        is_list = len(numbered[-1].filled) <= 2 and (block[0].numbers or is_preamble(block[0]))
        return len(numbered) >= 2 and not is_list and not is_preamble(numbered[-1])

    tables = (found for block, found in zip(blocks, with_numbers, strict=True) if found and is_table(block, found))
    numbered = next(tables, None) or max(with_numbers, key=lambda found: sum(len(row.filled) for row in found))
    # The first of them may be a header of years, or lines of a preamble.
    body = Body.of(numbered[len(numbered) // 3 :])
    wordy = [row for row in rows if len(row.filled) == body.width and row.words >= body.values]
    # A few numbers among many words make no column of numbers. A header and its labels take up to 10 rows.
    if body.values and len(wordy) <= sum(map(body.has_values, rows)) + 10:
        return body
    largest = max(reversed(blocks), key=lambda block: sum(len(row.filled) for row in block))
    body = Body.of(largest[len(largest) // 2 :])
    return Body(body.rows, body.columns, frozenset())


def is_preamble(row: Row) -> bool:
    """Returns whether the row starts like a line about the whole file."""
    return bool(_PREAMBLE_KEY.fullmatch(row.first_text))


def are_years(row: Row, body: Body) -> bool:
    """Returns whether all the numbers that the row has above the values are years, while those of the data are not."""
    columns = row.numbers & body.values

    def has_years(other: Row) -> bool:
        return all(_YEAR.fullmatch(other.texts.get(column, "")) for column in columns)

    if not columns or not has_years(row):
        return False
    below = [other for other in body.rows if other.position > row.position and other.numbers & columns]
    return 3 * sum(map(has_years, below)) <= len(below)


def count_calendar_years(row: Row, body: Body) -> int:
    """Returns how many years the row has above the values if they are one, five or ten years apart, or else 0."""
    if not are_years(row, body):
        return 0
    years = [int(row.texts[column][:4]) for column in sorted(row.numbers & body.values)]
    steps = {abs(later - earlier) for earlier, later in pairwise(years)}
    return len(years) if steps <= {1} or steps <= {5} or steps <= {10} else 0


class HeaderFinder:
    """Reads the top of a table. `rows` are the first rows of the `grid` that are not empty, and `body` their data."""

    def __init__(self, grid: Grid, rows: Sequence[Row], body: Body) -> None:
        self.grid, self.rows, self.body = grid, rows, body
        self._block_of = {row.position: index for index, block in enumerate(split_blocks(rows)) for row in block}
        self._matches: dict[int, int | None] = {}

    def find_main_row(self) -> Row:
        """Returns the row that is the header, or one of its rows.

        That is the first row that is as full as the data, unless a later one does better before the data start.
        """
        body = self.body
        index, best = next(((i, row) for i, row in enumerate(self.rows) if self._is_full(row)), (0, self.rows[0]))
        if not body.values:
            return self._find_header_of_text(best)
        if self._is_data(best):
            # The header lacks some titles, so that the first full row is data.
            above = next((row for row in reversed(self.rows[:index]) if len(row.filled) > 1 and not row.numbers), None)
            titled = len(above.words & body.values) if above else 0
            lacks_one = above is not None and self.touch(above, best) and len(above.filled) + 1 == len(body.columns)
            if above and not is_preamble(above) and (lacks_one or (titled and 2 * titled + 1 >= len(body.values))):
                return above
        for row in self.rows[index + 1 :]:
            is_other_block = self._block_of[row.position] != self._block_of[best.position]
            if self._is_data(row) and not is_preamble(row):
                # Facts about the file may have numbers, but they end at an empty row.
                if is_other_block or not (is_preamble(best) or best.numbers & body.values) or row in body.rows:
                    break
            elif self._could_be_header(row) and (is_other_block or self._is_better(row, best)):
                best = row
        return best

    def _is_full(self, row: Row) -> bool:
        # The first column may have no name, as when pandas or R writes its row labels.
        count = len(row.filled) + (self.body.first not in row.filled)
        return count >= self.body.width or (len(self.body.values) > 1 and self.body.is_titled_by(row))

    def _is_data(self, row: Row) -> bool:
        return self.body.has_values(row) and not self.has_numeric_titles(row)

    def _could_be_header(self, row: Row) -> bool:
        is_titled = self.body.is_titled_by(row) and (len(row.filled) > 1 or len(self.body.columns) <= 2)
        return is_titled and self._is_full(row) and not self._has_units(row) and not self._has_label_key(row)

    def _is_better(self, row: Row, best: Row) -> bool:
        """Returns whether `row` is the header rather than `best`, which is above it with no empty row between."""
        body = self.body
        if not body.is_titled_by(best) or len(best.filled) < min(2, len(row.filled)):
            return True
        if len(set(row.texts.values())) < len(row.texts):
            return False
        if len(body.columns) == 1:
            return best.first_text.endswith(":") or len(best.first_text.split()) > 5
        is_sentence = max(len(text.split()) for text in best.texts.values()) > 3 or is_preamble(best)
        if best.numbers & body.values and not self.has_numeric_titles(best):
            return True
        if all(_explains(best.texts.get(column, ""), row.texts[column]) for column in row.filled):
            return row.texts != best.texts
        is_fitter = row.filled != best.filled and row.filled >= set(body.columns)
        has_labels = len(row.labels & body.values) > 1 or is_sentence or self._has_units(best)
        is_below_title = any(len(x.filled) == 1 and best.position < x.position < row.position for x in self.rows)
        return (is_fitter or is_below_title) and (has_labels or self.has_numeric_titles(row))

    def _find_header_of_text(self, first_full: Row) -> Row:
        """Returns the header of a table with no numbers, in which only an empty row can set a title apart."""
        block = self._block_of[self.body.rows[0].position] if self.body.rows else 0
        start = next((row for row in self.rows if self._block_of[row.position] == block and self._is_full(row)), None)
        above = [row for row in self.rows if self._block_of[row.position] < block and self._is_full(row)]
        are_titles = all(is_preamble(row) or row.filled != set(self.body.columns) or _is_prose(row) for row in above)
        is_complete = start is not None and start.filled >= set(self.body.columns)
        return start if start and is_complete and are_titles and not _is_short_and_wide(above, start) else first_full

    def has_numeric_titles(self, row: Row) -> bool:
        """Returns whether the numbers in the row are titles: years, or the codes that also name the rows."""
        body = self.body
        if not row.numbers & body.values:
            return False
        if self.matching_column(row) is not None:
            return True
        if not are_years(row, body):
            return False
        above = next((other for other in reversed(self.rows) if other.position < row.position), None)
        if above is None or not self._has_distinct_titles(above) or body.first not in row.filled:
            return (
                above is None
                or is_preamble(above)
                or len(above.filled) < len(row.filled)
                or not above.numbers & body.values
            )
        # Below a complete header they are data, unless they run like a calendar.
        is_prose = bool(above.filled - set(body.columns)) and any(len(x.split()) > 2 for x in above.texts.values())
        return is_prose or count_calendar_years(row, body) > (2 if self.touch(above, row) else 1)

    def row_above(self, row: Row) -> Row | None:
        """Returns the row just above `row`, or None if there is an empty row or nothing."""
        return next((upper for upper, lower in pairwise(self.rows) if lower is row and self.touch(upper, lower)), None)

    def touch(self, upper: Row, lower: Row) -> bool:
        """Returns whether no empty row stands between the two rows."""
        return self._block_of.get(upper.position) == self._block_of.get(lower.position)

    def matching_column(self, row: Row) -> int | None:
        """Returns the leading column whose keys are most of the row's cells above the values, or None."""
        if row.position not in self._matches:
            self._matches[row.position] = self._find_matching_column(row)
        return self._matches[row.position]

    def _find_matching_column(self, row: Row) -> int | None:
        body, grid = self.body, self.grid
        below = grid.positions[grid.positions.searchsorted(row.position, "right") :][:_KEYS_COMPARED]
        for column in body.columns[:MAX_KEY_COLUMNS]:
            titles = [row.texts[other] for other in sorted(row.filled & body.values) if other > column]
            # A row of data may well hold numbers that are also keys, but then it has such a key itself.
            if len(titles) < 2 or column in row.numbers:
                continue
            keys = dict.fromkeys(
                str(cell).strip() for cell in grid.values[below[grid.is_filled[below, column]], column]
            )
            matched = [title for title in titles if title in keys]
            if 2 * len(matched) >= len(titles) and len(matched) > 1 and self._may_name_rows(row, column, matched, keys):
                return column
        return None

    def _may_name_rows(self, row: Row, column: int, matched: list[str], keys: Iterable[str]) -> bool:
        """Returns whether `matched`, the cells of `row` that are among the `keys` in `column`, are titles and not data.

        Small numbers recur by chance. So below a complete header they must be the first keys, in their order.
        """
        body = self.body
        if not row.numbers & body.values:
            return True
        own_key = row.texts.get(column, "")
        if column in row.marks or any(map(str.isdigit, own_key)) or (own_key and len(set(matched)) == 1):
            return False
        if not any(self._has_distinct_titles(other) for other in self.rows if other.position < row.position):
            return True
        is_in_order = all(title == key for title, key in zip(matched[:3], keys, strict=False))
        return is_in_order and (column == body.first or body.first not in row.filled or column not in body.values)

    def _has_distinct_titles(self, row: Row) -> bool:
        """Returns whether the row could be a header by itself."""
        titles = [row.texts[column] for column in row.filled & self.body.values]
        return len(set(titles)) == len(self.body.values) and not is_preamble(row)

    def stack_around(self, main: Row) -> list[Row]:
        """Returns `main` and the rows that touch it and have titles above the values too, from top to bottom."""
        body, index = self.body, self.rows.index(main)

        def has_titles(row: Row) -> bool:
            is_spread = bool(row.filled & body.values - {body.first}) and not row.first_text.startswith("#")
            return is_spread and self.touch(main, row) and not self._is_data(row)

        upper = list(takewhile(has_titles, reversed(self.rows[:index])))
        return [*reversed(upper), main, *takewhile(has_titles, self.rows[index + 1 :])]

    def add_described_rows(self, heading: Heading, name: str) -> None:
        """Adds to `heading` the rows of units or labels below it, or a note on a row that may be one.

        `name` is that of the file.
        """
        below = [row for row in self.rows if row.position > heading.last_position]
        for index, row in enumerate(below):
            if not (kind := self._describe(row, heading)):
                if self._has_odd_words(row, below[index + 1 :]):
                    heading.notes.append(
                        f"row {row.number} of `{name}`, {quote_row(row)}, is read as data, but has words where the "
                        f"other rows have numbers. Write `{heading.skip_option(row.number)}` if it is not data, or "
                        f"`{heading.skip_option()}` if it is"
                    )
                return
            heading.described.append((row, kind))
            if kind == "names of the keys":
                heading.key_names.append(row)

    def _has_odd_words(self, row: Row, below: Sequence[Row]) -> bool:
        """Returns whether the row has no values, but words in columns where none of the rows `below` have any."""
        body, odd = self.body, row.labels & self.body.values
        # The last row may be a footer.
        rest = [other for other in below if len(other.filled) > 1 or len(body.columns) == 1]
        return bool(odd and rest) and not body.has_values(row) and not any(x.words & odd for x in rest[:-1] or rest)

    def _describe(self, row: Row, heading: Heading) -> str:
        """Returns what the row below `heading` is, such as "units", or "" if it is not plainly other than data."""
        body = self.body
        if not body.values:
            return "labels" if heading.rows[0].first_text == "GEO_ID" and row.first_text == "Geography" else ""
        is_dimension = _DIMENSION.fullmatch(row.first_text) and _CORNER.fullmatch(heading.rows[-1].first_text)
        if (is_dimension or re.search(r"\((Labels|Codes)\)$", row.first_text)) and not row.filled & body.values:
            return "names of the keys"
        if all(re.fullmatch(r"[-=_+:]{3,}", text) for text in row.texts.values()):
            return "rule"
        if all(text == f"({place})" for place, text in enumerate(row.texts.values(), 1)) and len(row.texts) > 1:
            return "numbers of the columns"
        if row.numbers & body.values:
            return "labels" if self.has_numeric_titles(row) and self.matching_column(row) is not None else ""
        has_label = self._has_label_key(row) and (len(row.filled) > 1 or bool(heading.described))
        if has_label or (self._has_units(row) and not body.has_values(row)):
            return "units" if self._has_units(row) else "labels"
        lacks_key = body.first not in row.filled and all(body.first in other.filled for other in body.rows)
        if not (words := row.words & body.values):
            # A dash may say that a column has no unit.
            return "units" if lacks_key and set(row.texts.values()) <= {"-", "\u2013", "\u2014"} else ""
        texts = [row.texts[column] for column in words]
        are_phrases = len(set(texts)) > 1 and 2 * sum(" " in text for text in texts) >= len(texts)
        titles = heading.rows[-1].texts
        # The key "Firm 1" does not explain the title `firm`, since the other keys are like it.
        others = body.rows[-1].texts
        unlike = [column for column in row.words if not _explains(others.get(column, ""), titles.get(column, ""))]
        explains = [_explains(row.texts[column], titles.get(column, "")) for column in unlike] or [False]
        is_census = row.first_text in ("Geography", "id", "Geographic identifier code") and len(row.filled) > 2
        is_plain = lacks_key or is_census or 2 * sum(explains) >= len(explains) or self.matching_column(row) is not None
        longest_key = max(len(other.texts.get(body.first, "").split()) for other in body.rows)
        has_odd_key = body.first in body.numeric & row.labels or len(row.first_text.split()) > longest_key
        is_wordy = are_phrases and not row.marks & body.values and (has_odd_key or any(explains))
        return "labels" if is_plain or is_wordy else ""

    def _has_label_key(self, row: Row) -> bool:
        """Returns whether the row starts with a word such as "Unit", and is not the first that could be a header."""
        is_first = not any(self._is_full(other) for other in self.rows if other.position < row.position)
        return not is_first and self.row_above(row) is not None and bool(_LABEL_KEY.fullmatch(row.first_text))

    def _has_units(self, row: Row) -> bool:
        """Returns whether most of the row's words above the values are units, such as "EUR million" or "%"."""
        are_units = [_is_unit(row.texts[column]) for column in row.words & self.body.values]
        return 2 * sum(are_units) > len(are_units) and self._follows_titles(row)

    def _follows_titles(self, row: Row) -> bool:
        """Returns whether the row lacks a key or follows a row of titles, so that it is not the header itself."""
        above = self.row_above(row)
        if above is None or self.body.first not in row.filled:
            return above is not None
        return self.body.is_titled_by(above) and not self._is_data(above) and not is_preamble(above)


def _is_unit(text: str) -> bool:
    return bool(_UNIT.fullmatch(text) or _MEASURE.fullmatch(text)) and not _AMOUNT.search(text)


def _explains(label: str, title: str) -> bool:
    """Returns whether `label` spells `title` out, as "Total sales" does `sales`, and "Employment" does `EMP`."""
    return len(title) > 2 and re.search(rf"\b{re.escape(title)}", label, re.IGNORECASE) is not None


def _is_prose(row: Row) -> bool:
    return len(row.text.split()) > len(row.texts) + 3 or row.text.endswith(".")


def _is_short_and_wide(above: Sequence[Row], start: Row) -> bool:
    """Returns whether the rows `above` are a header with titles for more columns than the data at `start` fill."""
    return any(row.filled > start.filled and not _is_prose(row) and not is_preamble(row) for row in above)
