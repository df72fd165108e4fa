"""Runs pyreadstat on a file of SAS or SPSS. It is run in a child process, which starts faster without pandas."""

import io
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from hfdsl.support import limits
from hfdsl.support.array_types import Array

_LATIN_1 = "ISO-8859-1"


@dataclass(frozen=True)
class StoredData:
    """What a file of SAS or SPSS holds. If it is over a limit, only its size is given.

    Attributes:
        row_bytes: The size of a row when it is not compressed.
        encoding: The encoding that the file declares, or None if its text was read as Latin-1 to keep every byte.
        columns: Each column by its title. Dates are the stored numbers.
        formats: Each column's display format, such as "DATE9".
    """

    row_count: int
    column_count: int
    row_bytes: int
    encoding: str | None = None
    columns: dict[str, Array] = field(default_factory=dict)
    formats: dict[str, str | None] = field(default_factory=dict)
    value_labels: dict[str, dict[float | str, str]] = field(default_factory=dict)


def load(reader_name: str, content: bytes, is_decoded: bool, max_cells: int, max_bytes: int) -> StoredData:
    """Reads `content` with the function `reader_name` of pyreadstat, unless it is over either limit.

    If `is_decoded` is true, text is decoded as the file declares, provided that it is valid in that encoding.
    """
    import pyreadstat

    read = getattr(pyreadstat, reader_name)

    def load_as(encoding: str | None) -> StoredData:
        _, header = read(io.BytesIO(content), metadataonly=True, encoding=encoding, output_format="dict")
        column_count, row_bytes = len(header.column_names), sum(header.variable_storage_width.values())
        max_rows = min(max_cells // max(column_count, 1), max_bytes // max(row_bytes, 1))
        if (header.number_rows or 0) > max_rows or column_count > limits.TABLE_COLUMNS:
            return StoredData(header.number_rows or 0, column_count, row_bytes)
        # A header need not give the number of rows.
        cells, header = read(
            io.BytesIO(content),
            encoding=encoding,
            output_format="dict",
            disable_datetime_conversion=True,
            row_limit=0 if header.number_rows else max_rows + 1,
        )
        types = header.readstat_variable_types
        columns = {title: np.array(cells[title], object if types[title] == "string" else float) for title in cells}
        return StoredData(
            max(map(len, columns.values()), default=0),
            column_count,
            row_bytes,
            None if encoding else (header.file_encoding or "utf-8").lower(),
            columns,
            header.original_variable_types,
            header.variable_value_labels,
        )

    if is_decoded:
        # If the failure has another cause than the encoding, the second attempt raises it again.
        with suppress(UnicodeError, pyreadstat.ReadstatError):
            return load_as(None)
    return load_as(_LATIN_1)
