"""Splits the lines of a text file into fields, and finds the separator that does so."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hfdsl.data.readers.numerals import is_mark, looks_like_number, possible_decimal_marks

# Stands for any run of spaces and tabs.
BLANKS = " "
_SEPARATORS = ",;\t|"
_FIELD_BETWEEN_BLANKS = re.compile(r'"((?:[^"]|"")*)"(?![^ \t])|([^ \t]+)')
# Aligned columns are cut from a matrix of characters. One of this size takes 400 MB.
_MAX_ALIGNED_CHARACTERS = 100_000_000


@dataclass(frozen=True)
class Record:
    """One row of a text file, which takes several lines if a quoted cell has line ends in it.

    Attributes:
        line: The position of its first line.
        cells: Its fields, without their quotes.
        has_stray_quote: Whether it opens a quote that is never closed. It is then one line, split without regard to
            quotes.
    """

    line: int
    cells: list[str]
    has_stray_quote: bool = False

    @property
    def has_number(self) -> bool:
        """Returns whether one of the first cells is a number."""
        return any(looks_like_number(cell.strip()) for cell in self.cells[:20])


def split_records(lines: Sequence[str], separator: str) -> Iterator[Record]:
    """Yields the records of the `lines`, with one for each empty line too."""
    start = 0
    while start < len(lines):
        line, length, is_stray = lines[start], 1, False
        if separator == BLANKS:
            fields = _FIELD_BETWEEN_BLANKS.findall(line)
            cells = [bare or quoted.replace('""', '"') for quoted, bare in fields]
            is_stray = any(bare.startswith('"') and bare.count('"') == 1 for _, bare in fields)
        elif '"' not in line:
            cells = line.split(separator)
        else:
            following = (lines[index] if index < len(lines) else "" for index in range(start, len(lines) + 1))
            reader = csv.reader(following, delimiter=separator, skipinitialspace=True, strict=True)
            try:
                cells, length = next(reader), reader.line_num
            except csv.Error:
                cells, is_stray = line.split(separator), reader.line_num > 1
                # Words after a closing quote, as in `"Best" firms`, do no harm.
                with suppress(csv.Error):
                    cells = cells if is_stray else next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        yield Record(start, cells, is_stray)
        start += length


def quote_cells(cells: Sequence[str], separator: str) -> str:
    """Returns a line that holds these cells, each in quotes."""
    return separator.join('"' + cell.replace('"', '""') + '"' for cell in cells)


def usual_records(records: Sequence[Record]) -> list[Record]:
    """Returns the records that have the commonest number of fields above one. A tie goes to the later ones."""
    widths = [len(record.cells) for record in reversed(records) if len(record.cells) > 1]
    usual = max(Counter(widths).items(), key=lambda item: item[1], default=(0, 0))[0]
    return [record for record in records if len(record.cells) == usual]


def is_remark(line: str) -> bool:
    """Returns whether the line starts like a comment, a footnote or a note such as "Source: ..."."""
    return bool(re.match(r"[#*]+ |[A-Za-z]+: |©|Copyright |Table [\d.]+( |$)|\(\d+\) [A-Z][a-z]+ [a-z]", line))


def has_comma_of_prose(line: str) -> bool:
    """Returns whether the line has a comma between a word and a space, and no quote or other separator."""
    return bool(re.search("[a-z], ", line)) and not re.search('["\t;|]|,[^ ]', line)


def detect_separator(lines: Sequence[str], suffix: str) -> str:
    """Returns the comma, semicolon, tab, bar or `BLANKS` that cuts most of the `lines` into the same number of fields.

    None of the lines is empty. `suffix` is that of the file's name, and settles whether `1 200` is one number or two.
    """
    plain = [line for line in lines if not is_remark(line)]
    lines = plain if len(plain) > 1 else lines
    # A comma and a space are prose, unless most lines have them.
    unpunctuated = [line for line in lines if not has_comma_of_prose(line)]
    lines = unpunctuated if 3 * len(unpunctuated) > 2 * len(lines) else lines
    records = {separator: list(split_records(lines, separator)) for separator in (*_SEPARATORS, BLANKS)}
    regular = {separator: usual_records(found) for separator, found in records.items()}

    def count_regular(separator: str) -> int:
        """Returns how many lines have the usual number of fields, or 0 if more have a single field."""
        count = len(regular[separator])
        return count if count >= sum(len(record.cells) == 1 for record in records[separator]) else 0

    def has_numbers(separator: str) -> bool:
        return len(regular[separator]) > 1 and any(record.has_number for record in regular[separator])

    # A comma loses a tie: with decimal commas, every line but the header may split evenly at commas too.
    best = max(_SEPARATORS, key=lambda separator: (count_regular(separator), separator != ","))
    best = best if count_regular(best) else ","
    if not has_numbers(best):
        # The lines that split best may be those of a preamble that is longer than the table.
        taken = {record.line for record in regular[best]}
        others = (x for x in _SEPARATORS if has_numbers(x) and taken.isdisjoint(record.line for record in regular[x]))
        best = next(others, best)
    is_one_number = len(lines) > 1 and bool(possible_decimal_marks(line.strip() for line in lines[1:]))
    may_be_blanks = not (is_one_number and suffix.lower() in (".csv", ".tsv"))
    if may_be_blanks and _are_blanks_better(lines, regular[BLANKS], best, regular[best]):
        return BLANKS
    # There may be one column, whose commas are inside its numbers.
    return "\t" if best == "," and "," not in lines[0] and is_one_number else best


def _are_blanks_better(lines: Sequence[str], split: Sequence[Record], rival: str, by_rival: Sequence[Record]) -> bool:
    """Returns whether blanks plainly separate the fields of the `lines`, and are not merely inside names.

    `split` and `by_rival` are the records of the usual width when blanks and the separator `rival` divide them.
    """
    data = [line for line in lines if re.search(r"\d", line)] or lines
    if rival == "\t":
        # Runs of tabs may align the columns.
        tabbed = {position for position, line in enumerate(lines) if "\t" in line}
        is_ragged = len(by_rival) < len(tabbed) and any("\t\t" in line or " " in line for line in lines)
        return is_ragged and tabbed <= {record.line for record in split} and _has_numeric_column(split)
    inside = re.compile(r'"[^"]*"(?= |$)|(?<=\d),(?=\d)')
    has_rival = sum(rival in inside.sub("", line) for line in data)
    has_header = any(not record.has_number and record.line + 1 == after.line for record, after in pairwise(by_rival))
    is_rival_table = (has_header or len(by_rival) > len(split)) and any(record.has_number for record in by_rival[1:])
    if 2 * has_rival > len(data) or is_rival_table:
        return False
    rows = [record for record in split if record.has_number]
    if len(split) > 1 and all(re.match(r'"[^"]*"[ \t]+\S', lines[record.line]) for record in split):
        return True
    if len(split) == len(lines) and any(" " in cell for record in split for cell in record.cells):
        # Some cell is in quotes because it has a space.
        return True
    # "Firm 1" and "Firm 2" are names.
    are_names = len(rows) > 1 and len(rows[0].cells) == 2 and len({row.cells[0] for row in rows}) == 1
    if len(split) > 1 and _has_numeric_column(split) and not (are_names and not looks_like_number(rows[0].cells[0])):
        # Under a title of one word, such as `address`, each line is one cell.
        above = lines[split[0].line - 1].split() if split[0].line else []
        has_title = split[0].has_number and len(above) == 1 and split[0].line == 1
        if not has_title and 2 * len(rows) >= sum(
            bool(re.search(r"(^|\s)-?\d", line)) for line in lines[split[0].line :]
        ):
            return True
    return cut_aligned(lines) is not None


def _has_numeric_column(records: Sequence[Record]) -> bool:
    """Returns whether some column in the later half of the `records` has mostly numbers and marks of missing ones."""
    if sum(record.has_number for record in records[-4:]) > 1 and not records[-1].has_number:
        # The last line may be a note that happens to have as many words.
        records = records[:-1]
    for column in list(zip(*(record.cells for record in records[len(records) // 2 :]), strict=True))[:20]:
        count = sum(map(looks_like_number, column))
        if count and 3 * (count + sum(map(is_mark, column))) >= 2 * len(column):
            return True
    return False


def cut_aligned(lines: Sequence[str]) -> list[list[str]] | None:
    """Returns the cells of each line if they stand in columns that blanks align, and otherwise None.

    Such cells may be empty or hold single spaces. A line that does not keep to the columns, such as a title, is one
    cell.
    """
    lines = [line.expandtabs().rstrip() for line in lines]
    padded = [line for line in lines if re.search(r"\S  ", line) and not line.startswith("#")]
    width = max(map(len, padded), default=0)
    if len(padded) < 2 or 2 * len(padded) < sum(map(bool, lines)) or width * len(padded) > _MAX_ALIGNED_CHARACTERS:
        return None
    is_written = np.array(padded, f"U{width}").view(np.uint32).reshape(len(padded), width) > ord(" ")
    edges = np.flatnonzero(np.diff(np.concatenate([[False], is_written.any(axis=0), [False]])))
    spans: list[tuple[int, int]] = []
    for start, end in edges.reshape(-1, 2).tolist():
        if spans and start == spans[-1][1] + 1 and not _are_two_columns(padded, spans[-1], (start, end)):
            spans[-1] = spans[-1][0], end
        else:
            spans.append((start, end))
    if len(spans) < 2:
        return None
    cuts = [0, *(start for start, _ in spans[1:])]

    def cut(line: str) -> list[str]:
        if any(line[position - 1 : position].strip() for position in cuts[1:]):
            return [line.strip()]
        cells = [line[start:end].strip() for start, end in pairwise([*cuts, len(line)])]
        return [cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell for cell in cells]

    rows = [cut(line) for line in lines]
    # A run of blanks inside a cell shows that the columns are not aligned after all.
    return None if any("  " in cell for row in rows if len(row) > 1 for cell in row) else rows


def _are_two_columns(lines: Sequence[str], *spans: tuple[int, int]) -> bool:
    """Returns whether two `spans` of the `lines`, with one blank between them, are two columns and not two words.

    Both must have data. The right one must have a title, and either numbers or something in every line.
    """
    left, right = ([line[start:end].strip() for line in lines] for start, end in spans)
    are_numbers = all(looks_like_number(cell) or is_mark(cell) for cell in right[1:])
    return bool(right[0]) and any(right[1:]) and any(left[1:]) and (are_numbers or all(right))
