"""Reads Parquet files."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hfdsl.data.readers.saved_table import NESTED_VALUE, SavedTable, check_shape
from hfdsl.model.ir.file_options import FileOptions
from hfdsl.support.array_types import Array
from .compression import check_unpacked_size
from .stored_values import ROW_NAMES_TITLE, TextDecoder, exact_integers, widen_single_precision


def read_parquet(file: io.BytesIO, path: Path, options: FileOptions) -> SavedTable:
    """Returns the table in a Parquet file. An index that pandas stored with it gives the first columns."""
    # Importing this teaches Arrow the periods and intervals of pandas.
    import pandas.core.arrays.arrow.extension_types  # type: ignore[import-not-found]  # noqa: F401
    import pyarrow as pa  # type: ignore[import-untyped]
    from pyarrow import parquet

    source = pa.BufferReader(file.getvalue())
    repeated_text = _check_size(parquet.ParquetFile(source), path)
    table = parquet.ParquetFile(source, read_dictionary=repeated_text).read(use_threads=False)
    table.validate(full=True)
    table = _expand_dictionaries(table, path)
    frame = _index_to_columns(table.to_pandas(date_as_object=False))
    decoder, columns = TextDecoder(options.encoding), {}
    for position, title in enumerate(frame.columns):
        cells, place = frame.iloc[:, position], table.schema.get_field_index(str(title))
        if place >= 0 and (converted := _convert(table.column(place))) is not None:
            cells = pd.Series(converted, dtype=converted.dtype)
        if pd.api.types.infer_dtype(cells) == "bytes":
            # Older programs do not mark their text as such.
            texts = {raw: decoder.decode(raw) for raw in cells.dropna().unique()}
            cells = cells.map(texts.get)
        columns[position] = cells
    frame = pd.DataFrame(columns, copy=False).set_axis(frame.columns, axis="columns")
    encoding = decoder.encoding if decoder.encoding != "utf-8" else ""
    return SavedTable(widen_single_precision(frame), encoding=encoding, is_encoding_presumed=decoder.is_presumed)


def _check_size(file: Any, path: Path) -> list[str]:
    """Raises `ModelError` if the metadata of Arrow's `file` put it over a limit.

    Returns the columns of text that store each distinct value once. Read otherwise, they could be of any size.
    """
    metadata = file.metadata
    check_shape(metadata.num_rows, metadata.num_columns, path)
    groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
    check_shape(sum(abs(group.num_rows) for group in groups), metadata.num_columns, path)
    check_unpacked_size(sum(abs(group.total_byte_size) for group in groups), path)
    # Damage in a column's metadata raises an error when a row is read, but aborts the process when they are asked for.
    first_rows = (next(file.iter_batches(1, [index], use_threads=False), None) for index in range(len(groups)))
    groups = [group for group, row in zip(groups, first_rows, strict=True) if row is not None]
    value_count, byte_count, repeated_text = 0, 0, []
    for position in range(metadata.num_columns):
        chunks = [group.column(position) for group in groups]
        value_count += sum(abs(chunk.num_values) for chunk in chunks)
        byte_count += sum(abs(chunk.total_uncompressed_size) for chunk in chunks)
        encodings = " ".join(encoding for chunk in chunks for encoding in chunk.encodings)
        column = metadata.schema.column(position)
        if column.physical_type == "BYTE_ARRAY" and "DICTIONARY" in encodings and "DELTA" not in encodings:
            repeated_text.append(column.path)
    # A column of lists has more values than rows.
    check_shape(value_count, 1, path)
    check_unpacked_size(byte_count, path)
    return repeated_text


def _expand_dictionaries(table: Any, path: Path) -> Any:
    """Returns Arrow's `table` with values in place of their numbers in a dictionary, if that is within the limit."""
    import pyarrow as pa
    from pyarrow import compute

    large_types, byte_count = {pa.string(): pa.large_string(), pa.binary(): pa.large_binary()}, 0
    for position, field in enumerate(table.schema):
        if not pa.types.is_dictionary(field.type):
            continue
        column, kind = table.column(position), large_types.get(field.type.value_type, field.type.value_type)
        if kind in large_types.values():
            for chunk in column.chunks:
                byte_count += compute.sum(compute.binary_length(chunk.dictionary).take(chunk.indices)).as_py() or 0
            check_unpacked_size(byte_count, path)
        values = pa.chunked_array([chunk.dictionary.cast(kind).take(chunk.indices) for chunk in column.chunks], kind)
        table = table.set_column(position, field.name, values)
    return table


def _convert(column: Any) -> Array | None:
    """Returns Arrow's `column` as plain cells if it has lists, decimals, or integers with gaps. Otherwise None."""
    import pyarrow as pa

    if pa.types.is_nested(column.type):
        return np.where(column.is_null().to_numpy(), np.array(None), np.array(NESTED_VALUE, object))
    if pa.types.is_integer(column.type) and column.null_count:
        # pandas would make doubles of them.
        return exact_integers(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    if pa.types.is_decimal(column.type) and column.type.scale == 0:
        integers = np.array([int(value or 0) for value in column.to_pylist()], object)
        return exact_integers(integers, column.is_null().to_numpy())
    if pa.types.is_decimal(column.type):
        # Arrow's direct conversion does not always give the nearest double.
        return column.cast(pa.string()).cast(pa.float64()).to_numpy()
    return None


def _index_to_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Returns `frame` with the levels of its index as its first columns.

    A level without a name is dropped if it holds integers that are not the columns' titles too, since it is then what a
    filter left of the rows' numbers.
    """
    index, frame = frame.index, frame.reset_index(drop=True)
    titles = set(map(str, frame.columns))
    for level in reversed(range(index.nlevels)):
        keys = index.get_level_values(level)
        is_numbering = keys.name is None and pd.api.types.is_integer_dtype(keys)
        may_be_square = not isinstance(keys, pd.RangeIndex) and len(keys) == len(titles)
        if is_numbering and not (may_be_square and set(map(str, keys)) == titles):
            continue
        title = keys.name if keys.name is not None else ROW_NAMES_TITLE + (str(level + 1) if level else "")
        if title not in frame.columns:
            frame.insert(0, title, keys)
    return frame
