"""Reads the data sets and transport files of SAS, and the `.sav` and `.zsav` files of SPSS."""

import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pandas as pd

from hfdsl.data.readers.saved_table import SavedTable, check_shape
from hfdsl.errors import ModelError
from hfdsl.model.ir.file_options import FileOptions
from hfdsl.support import limits
from . import readstat
from .child_process import call_in_child
from .compression import check_unpacked_size
from .members import Tabular, read_member
from .stored_values import SECONDS_PER_DAY, TextDecoder, build_frame, to_datetimes


@dataclass(frozen=True)
class _DateFormat:
    """The names of display formats that mark a column as dates, which are counted in `unit` seconds from `epoch`."""

    names: str
    unit: int
    epoch: str


_SAS_DATES = (
    _DateFormat(r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM\w*|(E|B|IS)8601D[NTXZ]", 1, "1960"),
    _DateFormat(
        r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|YEAR|JULIAN|(WEEK|WORD)DAT[EX]|NLDATE\w*"
        r"|(E|B|IS)8601DA|EURDF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|MINGUO|NENGO|MONNAME|MONTH|QTRR?|DAY|DOWNAME|JULDAY"
        r"|WEEK(DAY|[UVW])|YYWEEK[UVW]",
        SECONDS_PER_DAY,
        "1960",
    ),
)
_SPSS_DATES = (_DateFormat(r"[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR", 1, "1582-10-14"),)
# A transport file is made of records of 80 bytes. Three open the file, and each data set then starts with a header.
_RECORD_BYTES = 80
_LIBRARY_HEADER_BYTES = 3 * _RECORD_BYTES
_DATA_SET_HEADER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER  .{140}(.{8})|V8  .{140}(.{32}))", re.DOTALL)


def read_spss(file: io.BytesIO, path: Path, options: FileOptions) -> SavedTable:
    """Returns the table in a file of SPSS. The values that it declares to be missing are empty."""
    return _read("read_sav", file.getvalue(), _SPSS_DATES, path, options)


def read_sas(file: io.BytesIO, path: Path, options: FileOptions) -> SavedTable:
    """Returns the table in a `.sas7bdat` file."""
    return _read("read_sas7bdat", file.getvalue(), _SAS_DATES, path, options)


def read_sas_transport(file: io.BytesIO, path: Path, options: FileOptions) -> SavedTable:
    """Returns the data set in a `.xpt` file that the option `member` names, or the only one."""
    content = file.getvalue()
    if len(content) % _RECORD_BYTES:
        raise ValueError("it ends in the middle of a record")
    # pyreadstat would take a second data set for more rows of the first.
    headers = [header for header in _DATA_SET_HEADER.finditer(content) if header.start() % _RECORD_BYTES == 0]
    ends = [*(header.start() for header in headers[1:]), len(content)]

    def read_data_set(start: int, end: int) -> SavedTable:
        return _read("read_xport", content[:_LIBRARY_HEADER_BYTES] + content[start:end], _SAS_DATES, path, options)

    data_sets = [
        Tabular((header[1] or header[2]).decode("latin-1").strip(" \0"), partial(read_data_set, header.start(), end))
        for header, end in zip(headers, ends, strict=False)
    ]
    if (table := read_member(data_sets, ".", path, options)) is None:
        raise ModelError(f"`{path.name}` holds no data set")
    return table


def _read(
    reader_name: str, content: bytes, date_formats: Sequence[_DateFormat], path: Path, options: FileOptions
) -> SavedTable:
    """Returns the table that the function `reader_name` of pyreadstat finds in `content`."""
    load = partial(readstat.load, reader_name, content, not options.encoding, limits.TABLE_CELLS, limits.DATA_BYTES)
    stored = call_in_child(load, len(content))
    check_shape(stored.row_count, stored.column_count, path)
    check_unpacked_size(stored.row_count * stored.row_bytes, path)
    decoder = TextDecoder(options.encoding)
    recode = str if stored.encoding else decoder.recode
    columns, value_labels = [], {}
    for stored_title, cells in stored.columns.items():
        title = recode(stored_title or "")
        if cells.dtype == object:
            cells = cells if stored.encoding else decoder.recode_column(pd.Series(cells, dtype=object)).to_numpy(object)
        else:
            # A format's name is followed by a width and a number of decimals.
            format_name = (stored.formats.get(stored_title) or "").upper().rstrip("0123456789.")
            if date := next((date for date in date_formats if re.fullmatch(date.names, format_name)), None):
                cells = to_datetimes(cells * date.unit, date.epoch)
            elif labels := stored.value_labels.get(stored_title):
                value_labels[title] = {code: recode(text) for code, text in labels.items() if isinstance(code, float)}
        columns.append((title, cells))
    return SavedTable(
        build_frame(columns),
        encoding=stored.encoding or decoder.encoding,
        is_encoding_presumed=decoder.is_presumed,
        value_labels=value_labels,
    )
