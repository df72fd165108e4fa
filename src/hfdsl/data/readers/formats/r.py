"""Reads R's `.rds` files, which hold one object, and `.rda` or `.RData` files, which hold several by name."""

from __future__ import annotations

import io
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from hfdsl.data.readers.saved_table import NESTED_VALUE, SavedTable, check_shape
from hfdsl.errors import ModelError
from hfdsl.model.ir.file_options import FileOptions
from hfdsl.support.array_types import Array
from .members import Group, Tabular, Vector, join_columns, read_member
from .stored_values import ROW_NAMES_TITLE, SECONDS_PER_DAY, build_frame, exact_integers, numbered_titles, to_datetimes

if TYPE_CHECKING:
    from .r_parser import RValue

# In the text format, the versions of the format, of the R that wrote it and of the oldest R that reads it follow. The
# last is R 1.4, 2.3 or 3.5, which tells such a file from a column of numbers under the title `A`.
R_SIGNATURE = re.compile(
    rb"(?P<workspace>RD[AX][23]\r?\n)?"
    rb"(?:X\n(?=\0\0\0[\x02\x03])|(?P<text>A)\r?\n(?=[23]\r?\n\d{5,6}\r?\n(?:66560|131840|197888)\r?\n))"
)


def read_r(file: io.BytesIO, path: Path, options: FileOptions) -> SavedTable:
    """Returns the table in a file of R that is not compressed, or the one that the option `member` names."""
    from .r_parser import parse

    content = file.getvalue()
    if not (header := R_SIGNATURE.match(content)):
        raise ValueError("it does not start as such a file does")
    root, decoder = parse(content[header.end() :], bool(header["text"]), path, options.encoding)
    # R hides a name that starts with a point, such as `.Random.seed`.
    objects = [item for item in root.items if not item[0].startswith(".")] if header["workspace"] else [("", root)]
    if (table := read_member(_describe(objects), "$", path, options)) is None:
        hint = 'In R, make a data frame of it, and save that: `saveRDS(as.data.frame(x), "FILE.rds")`.'
        raise ModelError(f"`{path.name}` holds no data frame, matrix or vector", hint=hint)
    return replace(table, encoding=decoder.encoding, is_encoding_presumed=decoder.is_presumed)


def _describe(objects: Iterable[tuple[str, RValue]]) -> list[Vector | Tabular | Group]:
    """Returns those of the named `objects` that can be part of a table."""
    parts: list[Vector | Tabular | Group] = []
    for name, value in objects:
        classes, dimensions = value.texts("class"), _shape(value)
        if "data.frame" in classes:
            parts.append(Tabular(name, partial(_read_data_frame, value)))
        elif value.is_atomic and len(dimensions) == 2:
            parts.append(Tabular(name, partial(_read_matrix, value), is_data_set=False))
        elif value.is_atomic and len(dimensions) < 2:
            # Only a vector that is alone in its file keeps its names, since those of several could differ.
            parts.append(Vector(name, value.length, partial(_read_column if name else _read_lone_vector, value)))
        elif set(classes) <= {"list"}:
            # A list with a class is something else than data, such as a fitted model.
            items = [(title or str(number), item) for number, (title, item) in enumerate(value.items, 1)]
            parts.append(Group(name, _describe(items)))
    return parts


def _shape(value: RValue) -> list[int]:
    """Returns the lengths of an array's dimensions, or none if `value` is no array."""
    return [int(length) for length in value.attributes["dim"].cells] if "dim" in value.attributes else []


def _dimension_names(value: RValue, axis: int) -> Array | None:
    """Returns the names of an array's rows, for `axis` 0, or of its columns, if it has them."""
    axes = value.attributes["dimnames"].items if "dimnames" in value.attributes else []
    return axes[axis][1].cells if axes and axes[axis][1].is_atomic else None


def _count_rows(frame: RValue) -> int:
    """Returns the number of rows that a data frame claims."""
    if not (names := frame.attributes.get("row.names")):
        return next((column.length for _, column in frame.items if column.is_atomic), 0)
    # R shortens the row names 1 to n to `NA` and n or -n.
    is_shortened = names.is_integer and names.length == 2 and np.isnan(names.cells[0])
    return abs(int(names.cells[1])) if is_shortened else names.length


def _count_columns(value: RValue, row_count: int) -> int:
    """Returns how many columns of a table `value` makes. Raises `ValueError` unless each has `row_count` rows."""
    if "data.frame" in value.texts("class"):
        return sum(_count_columns(column, row_count) for _, column in value.items)
    width = _shape(value)[1] if len(_shape(value)) == 2 and value.is_atomic else 1
    if value.is_atomic and len(_shape(value)) <= 2 and value.length != row_count * width:
        raise ValueError("its columns differ in length")
    return width


def _read_data_frame(frame: RValue) -> SavedTable:
    """Returns a data frame, with its row names as a first column unless they are 1 to n."""
    row_count = _count_rows(frame)
    check_shape(row_count, max(_count_columns(frame, row_count), 1), frame.path)
    table = join_columns(_read_field(column, title, row_count) for title, column in frame.items)
    names = frame.attributes.get("row.names")
    if not names or not row_count or names.length != row_count or (names.is_integer and np.isnan(names.cells[0])):
        return table
    numbers = np.arange(1, row_count + 1)
    if (names.cells == (numbers if names.is_integer else numbers.astype(str).astype(object))).all():
        return table
    # Integers before a column of text are what a filter left of the rows' numbers, and the text names the rows.
    is_left_over = names.is_integer and table.frame.shape[1] > 0 and table.frame.dtypes.iloc[0].kind == "O"
    return replace(_with_row_names(table, names.cells), key_columns=(1,) if is_left_over else (0,))


def _with_row_names(table: SavedTable, names: Array | None) -> SavedTable:
    """Returns `table` with `names`, if there are any, as its first column."""
    if names is None:
        return table
    title = ROW_NAMES_TITLE
    while title in table.frame.columns:
        title += "_"
    return join_columns([SavedTable(build_frame([(title, names)])), table])


def _read_matrix(matrix: RValue) -> SavedTable:
    return _with_row_names(_read_matrix_columns(matrix, ""), _dimension_names(matrix, 0))


def _read_matrix_columns(matrix: RValue, prefix: str) -> SavedTable:
    """Returns the columns of a matrix. Their titles start with `prefix`."""
    row_count, column_count = _shape(matrix)
    check_shape(row_count, column_count, matrix.path)
    columns = _to_cells(matrix).reshape(column_count, row_count)
    names = _dimension_names(matrix, 1)
    if names is None:
        names = np.array(range(1, column_count + 1) if prefix else numbered_titles(column_count), object)
    titles = [f"{prefix}{name or ''}" for name in names]
    return SavedTable(build_frame(list(zip(titles, columns, strict=True))))


def _read_lone_vector(vector: RValue, title: str) -> SavedTable:
    names = vector.attributes["names"].cells if "names" in vector.attributes else _dimension_names(vector, 0)
    return _with_row_names(_read_column(vector, title), names)


def _read_field(column: RValue, title: str, row_count: int) -> SavedTable:
    """Returns one column of a data frame. One that is itself a table gives several, titled as R prints them."""
    classes, shape = column.texts("class"), _shape(column)
    if "data.frame" in classes and column.items:
        return join_columns(_read_field(inner, f"{title}.{name}", row_count) for name, inner in column.items)
    if column.is_atomic and len(shape) == 2 and shape[1] > 1:
        return _read_matrix_columns(column, f"{title}.")
    if column.is_atomic and column.length == row_count:
        return _read_column(column, title)
    if "POSIXlt" in classes:
        cells = _from_calendar_fields({name: part.cells for name, part in column.items})
    elif len(column.items) == row_count:
        cells = np.array([_to_scalar(item) for _, item in column.items], object)
    else:
        cells = np.full(row_count, "(an object of R)", object)
    return SavedTable(build_frame([(title, cells)]))


def _to_scalar(item: RValue) -> object:
    """Returns the one value in an item of a list, None if it is empty, and otherwise a description."""
    if item.is_atomic and item.length == 1:
        return pd.Series(_to_cells(item)).astype(object).iloc[0] if item.attributes else item.cells[0]
    return None if item.is_empty else NESTED_VALUE


def _read_column(vector: RValue, title: str) -> SavedTable:
    """Returns an atomic vector as a table of one column, with the value labels that the package haven gives it."""
    cells = _to_cells(vector)
    table = SavedTable(build_frame([(title, cells)]))
    if (codes := vector.attributes.get("labels")) and codes.is_atomic and cells.dtype == codes.cells.dtype == float:
        labels = zip(codes.cells.tolist(), codes.texts("names"), strict=False)
        return replace(table, value_labels={title: {code: label for code, label in labels if not np.isnan(code)}})
    is_zone_unknown = "POSIXct" in vector.texts("class") and _time_zone(vector) is None
    if is_zone_unknown and (vector.cells % SECONDS_PER_DAY > 0).any():
        note = f"the times in `{title}` of `{vector.path.name}` have no known time zone, and are read as UTC"
        return replace(table, notes=(note,))
    return table


def _to_cells(vector: RValue) -> Array:
    """Returns an atomic vector as numbers, text or dates, according to its class."""
    cells, classes = vector.cells, vector.texts("class")
    if "factor" in classes:
        levels = np.array([None, *vector.attributes["levels"].cells], object)
        if ((cells < 0) | (cells >= len(levels))).any():
            raise ValueError("a factor has a code without a level")
        return levels[np.nan_to_num(cells).astype(int)]
    if cells.dtype != object and "integer64" in classes:
        # The package bit64 keeps an integer in the bits of a double, and takes the smallest for `NA`.
        integers = cells.view(np.int64)
        return exact_integers(integers, integers == np.iinfo(np.int64).min)
    if cells.dtype != object and "Date" in classes:
        return to_datetimes(np.floor(cells) * SECONDS_PER_DAY)
    if cells.dtype != object and "POSIXct" in classes:
        moments = pd.DatetimeIndex(to_datetimes(cells), tz="UTC")
        return moments.tz_convert(_time_zone(vector) or "UTC").tz_localize(None).to_numpy()
    # haven keeps the values that SPSS declares to be missing, and R's `is.na` heeds them.
    is_missing = np.zeros(len(cells), bool)
    if "na_values" in vector.attributes:
        is_missing |= pd.Index(cells).isin(vector.attributes["na_values"].cells)
    if "na_range" in vector.attributes and cells.dtype != object:
        low, high = vector.attributes["na_range"].cells
        is_missing |= (cells >= low) & (cells <= high)
    return np.where(is_missing, np.nan, cells) if is_missing.any() else cells


def _time_zone(times: RValue) -> ZoneInfo | None:
    """Returns the zone in which R shows these times, or None if that is the computer's own or has an unknown name."""
    with suppress(IndexError, KeyError, ValueError, OSError):
        return ZoneInfo(times.texts("tzone")[0])
    return None


def _from_calendar_fields(fields: dict[str, Array]) -> Array:
    """Returns the times that R's class `POSIXlt` holds as years since 1900, months from 0, days and so on."""
    months = (fields["year"] - 70) * 12 + fields["mon"]
    first_days = np.nan_to_num(months).astype(int).astype("datetime64[M]").astype("datetime64[D]").astype(float)
    days = np.where(np.isnan(months), np.nan, first_days + fields["mday"] - 1)
    return to_datetimes(days * SECONDS_PER_DAY + (fields["hour"] * 60 + fields["min"]) * 60 + fields["sec"])
