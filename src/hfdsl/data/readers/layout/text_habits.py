"""Rewrites the first and last lines of a text file where its writer's habits would hide the table's shape."""

import re
from collections.abc import Sequence
from itertools import pairwise, takewhile

from hfdsl.data.arrays.values import MISSING_NUMBERS
from hfdsl.data.readers.numerals import is_mark, looks_like_number
from .fields import BLANKS, Record, has_comma_of_prose, is_remark, quote_cells, split_records, usual_records

# What R writes without quotes, besides numbers.
_BARE_IN_R = re.compile(r"TRUE|FALSE|[-\d:. ]+")


def name_row_labels(lines: list[str], separator: str, header_line: int | None) -> bool:
    """Gives the header an empty first title if each row starts with a name that it lacks, as from R's `write.table`.

    `lines` are the file's first lines, and are changed in place. `header_line` is the position of the header, if it is
    declared. Returns whether the change is a guess, since the header might lack its last title instead.
    """
    records = [x for x in split_records(lines, separator) if any(x.cells) and not lines[x.line].startswith("#")]
    records = [record for record in records if record.line >= (header_line or 0)]
    usual = usual_records(records)
    start = records.index(usual[0]) if usual else 0
    if not start:
        return False
    header, width = records[start - 1], len(usual[0].cells)
    rows = list(takewhile(lambda record: len(record.cells) == width, records[start:]))
    after, names = records[start + len(rows) :], [row.cells[0].strip() for row in rows]
    is_ragged = after and after[0].has_number and after[0].line == rows[-1].line + 1
    if len(header.cells) != width - 1 or header.line + 1 < rows[0].line or is_ragged or len(set(names)) < len(names):
        return False
    # Otherwise the short line may be a title, with the header below it.
    if not (names[0].isdecimal() or (width > 2 and rows[0].has_number and not _has_years(rows[0]))):
        return False
    are_quoted = all(lines[record.line].startswith('"') for record in (header, *rows))
    are_numbered = all(name.isdecimal() and len(name) < 10 for name in names)
    if not any(row.cells[-1].strip() for row in rows) and not (are_quoted and are_numbered):
        return False
    has_quoted_titles = are_quoted and lines[header.line].rstrip().endswith('"')
    is_plain = has_quoted_titles and (are_numbered or separator != ",")
    is_guess = False
    if not is_plain and separator in (BLANKS, "\t") and len(header.cells) > 1:
        is_indented = lines[header.line].startswith(" ") and separator == BLANKS
        is_counted = are_numbered and all(int(upper) < int(lower) for upper, lower in pairwise(names))
        is_plain = is_counted or is_indented or names[: len(header.cells)] == header.cells[: len(names)]
        are_numbers = all(looks_like_number(x) or x in MISSING_NUMBERS for row in rows for x in row.cells[1:20])
        is_guess = not is_plain and are_numbers and not header.has_number and not any(map(looks_like_number, names))
    if is_plain or is_guess:
        lines[header.line] = '""' + separator + lines[header.line].lstrip(" ")
    return is_guess


def join_leading_prose(lines: list[str], separator: str) -> None:
    """Makes one cell of each sentence above the table that the `separator` would cut up. `lines` change in place."""
    if separator not in (BLANKS, ","):
        return
    records = [record for record in split_records(lines, separator) if any(record.cells)]
    plain = [record for record in records if not _is_sentence(lines[record.line])]
    if usual := usual_records([record for record in plain if record.has_number] or plain):
        find_prose = _find_prose_between_blanks if separator == BLANKS else _find_prose_with_commas
        for record in find_prose(lines, records, usual[0]):
            lines[record.line] = quote_cells([lines[record.line].strip()], separator)


def _is_sentence(line: str) -> bool:
    return is_remark(line) or has_comma_of_prose(line)


def _has_years(record: Record) -> bool:
    """Returns whether the record has nothing but two or more rising years after its first cell."""
    years = record.cells[1:]
    return len(years) > 1 and all(re.fullmatch(r"(19|20)\d\d", x) for x in years) and years == sorted(set(years))


def _find_prose_between_blanks(lines: list[str], records: list[Record], usual: Record) -> list[Record]:
    """Returns the `records` above the header, which are not as wide as the `usual` one.

    A header that is written as a comment, as NumPy writes it, loses its `#` in `lines`.
    """
    width = len(usual.cells)
    above = list(
        takewhile(lambda x: len(x.cells) != width or x.has_stray_quote or _is_sentence(lines[x.line]), records)
    )
    if not above or len(above) == len(records):
        return []
    last, first = above[-1], records[len(above)]
    if not first.has_number or _has_years(first):
        return above
    # The data start here, so the header must be the last of those lines.
    if last.cells[0] == "#" and len(last.cells) == width + 1:
        lines[last.line] = lines[last.line].replace("#", "", 1)
        return above[:-1]
    return above if _is_sentence(lines[last.line]) or last.line + 1 < first.line else above[:-1]


def _find_prose_with_commas(lines: list[str], records: list[Record], usual: Record) -> list[Record]:
    """Returns the first `records`, in which a space follows each comma, if a header with no such space follows them."""

    def is_prose(record: Record) -> bool:
        line = lines[record.line]
        return len(record.cells) == 1 or line.startswith("#") or not re.search(r',(?! )|"', line)

    above = list(takewhile(is_prose, records))
    if not above or len(above) == len(records):
        return []
    header = records[len(above)]
    has_titles = _has_years(header) or all(
        x.strip() and not looks_like_number(x) and not is_mark(x) for x in header.cells[1:]
    )
    is_header = has_titles and len(header.cells) == len(usual.cells) and ", " not in lines[header.line]
    is_apart = above[-1].line + 1 < header.line
    if not is_header or not (usual.has_number or is_apart) or sum(record.has_number for record in above) > 2:
        return []
    return [record for record in above if len(record.cells) > 1 and not lines[record.line].startswith("#")]


def join_trailing_prose(lines: list[str]) -> None:
    """Makes one cell of each sentence below a table that blanks separate. Its last `lines` change in place."""
    records = [record for record in split_records(lines, BLANKS) if record.cells]
    usual = usual_records([x for x in records if x.has_number and not _is_sentence(lines[x.line])])

    def count_words(record: Record) -> int:
        return sum(not looks_like_number(cell) and not is_mark(cell) for cell in record.cells)

    def is_prose(record: Record) -> bool:
        has_values = record.has_number or any(map(is_mark, record.cells))
        extra = len(record.cells) - len(usual[0].cells)
        # Two words may be a name, and a word in place of a number.
        is_wordy = count_words(record) > count_words(usual[0]) + 2 or (
            not has_values and (extra != 0 or len(record.cells) > 2)
        )
        return is_wordy or _is_sentence(lines[record.line])

    for record in takewhile(is_prose, reversed(records if usual else [])):
        lines[record.line] = quote_cells([lines[record.line].strip()], BLANKS)


def quotes_all_text(lines: Sequence[str], separator: str) -> bool:
    """Returns whether a file's first `lines` show that it puts all text in quotes, so that a bare NA is no text."""
    text = "\n".join(line for line in lines if not line.startswith("#"))
    quoted = re.compile(r'"(?:[^"]|"")*"')
    has_needless_quotes = any(not set(cell[1:-1]) & {separator, '"', "\n"} for cell in quoted.findall(text))
    header, *rows = quoted.sub("", text).strip("\n").split("\n")
    # A quote that the end of the sample cuts short is left over.
    rows = list(takewhile(lambda row: '"' not in row, rows))
    bare = {cell.strip() for row in rows for cell in row.split(separator)[:100]}
    is_data_quoted = '"' in text.strip("\n").partition("\n")[2] or not header.strip(separator)
    are_values = all(x in MISSING_NUMBERS or looks_like_number(x) or _BARE_IN_R.fullmatch(x) for x in bare)
    return has_needless_quotes and is_data_quoted and are_values
