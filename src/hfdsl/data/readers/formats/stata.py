"""Reads Stata's `.dta` files, with their value labels and the display formats of their dates."""

import io
import re
import struct
from collections.abc import Callable
from pathlib import Path

import pandas as pd
from pandas.io.stata import StataReader

from hfdsl.data.readers.saved_table import SavedTable, check_shape
from hfdsl.model.ir.file_options import FileOptions
from .stored_values import TextDecoder, widen_single_precision

# The format of Stata 14, the first whose text is UTF-8.
_FIRST_UNICODE_FORMAT = 118
# In a table of labels, larger codes stand for the missing values `.a` to `.z`.
_LARGEST_CODE = 2_147_483_620
# A minus sign aligns to the left, and `%d` is the old spelling of `%td`. What follows only arranges the display.
_DATE_FORMAT = re.compile(r"%-?(?:t([cCdwmqhy])|d)")


class _Reader(StataReader):
    """Pandas' reader, with the parts of the header that it keeps to itself. It decodes all text as Latin-1."""

    _encoding: str
    _format_version: int
    _nobs: int
    _nvar: int
    _fmtlist: list[str]
    _lbllist: list[str]
    read: Callable[[], pd.DataFrame]

    def _set_encoding(self) -> None:
        self._encoding = "latin-1"


def read_stata(file: io.BytesIO, path: Path, options: FileOptions) -> SavedTable:
    """Returns the table in a Stata file, with the stored numbers also where Stata shows labels or dates."""
    with _Reader(file, convert_categoricals=False, convert_dates=False) as reader:
        reader.variable_labels()  # This makes it read the header.
        check_shape(reader._nobs, reader._nvar, path)
        frame = widen_single_precision(reader.read())
        label_sets, notes = {}, []
        try:
            label_sets = reader.value_labels()
        except (ValueError, struct.error):
            # Labels come last in the file, and most models need only the codes.
            notes.append(f"the value labels in `{path.name}` are damaged, so only the codes are read")
    decoder = TextDecoder(options.encoding, is_utf8_expected=reader._format_version >= _FIRST_UNICODE_FORMAT)
    frame.columns = pd.Index([decoder.recode(title) for title in frame.columns])
    value_labels, dates = {}, {}
    for position, (title, dtype) in enumerate(frame.dtypes.items()):
        if not pd.api.types.is_numeric_dtype(dtype):
            frame.isetitem(position, decoder.recode_column(frame.iloc[:, position]).array)
            continue
        labels = label_sets.get(reader._lbllist[position], {})
        if labels := {float(code): decoder.recode(text) for code, text in labels.items() if code <= _LARGEST_CODE}:
            value_labels[str(title)] = labels
        if date_format := _DATE_FORMAT.match(reader._fmtlist[position]):
            dates[str(title)] = f"%t{date_format[1] or 'd'}"
    return SavedTable(
        frame,
        encoding=decoder.encoding,
        is_encoding_presumed=decoder.is_presumed,
        value_labels=value_labels,
        stata_dates=dates,
        notes=tuple(notes),
    )
