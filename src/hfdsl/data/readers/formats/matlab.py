"""Reads MATLAB's `.mat` files up to version 7."""

import io
import math
import struct
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from hfdsl.data.readers.saved_table import NESTED_VALUE, SavedTable, check_shape
from hfdsl.errors import ModelError
from hfdsl.model.ir.file_options import FileOptions
from hfdsl.support.array_types import Array
from .child_process import call_in_child
from .compression import check_unpacked_size
from .members import Group, Tabular, Vector, read_member
from .stored_values import build_frame, numbered_titles, widen_single_precision

_HEADER_BYTES = 128
_TAG_BYTES = 8
# The types of a file's elements, and the classes of its arrays, as the format numbers them.
_MATRIX, _COMPRESSED = 14, 15
_CELL, _SPARSE, _OPAQUE = 1, 5, 17
# zlib unpacks to at most some thousand times the size, so a piece of this size gives no more than 16 MB.
_PACKED_PIECE_BYTES = 16 << 10
_TABLE_CLASSES = ("table", "timetable", "dataset")


def read_matlab(file: io.BytesIO, path: Path, options: FileOptions) -> SavedTable:
    """Returns the table that the variables in a `.mat` file make up, or the one that the option `member` names."""
    from scipy.io import loadmat

    content, objects = file.getvalue(), dict[str, str]()
    load = partial(loadmat)
    # Version 4 has neither a header nor compression, and starts with a small number.
    if b"\0" not in content[:4]:
        order = "<" if content[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
        content, objects = _unpack_variables(content, order, path)
        # By default, SciPy keeps only the low byte of each character.
        load = partial(load, uint16_codec="utf-16-le" if order == "<" else "utf-16-be")
    variables = call_in_child(partial(load, io.BytesIO(content)), len(content))
    parts = _describe({name: value for name, value in variables.items() if not name.startswith("__")}, objects, path)
    parts += [_refused(name, kind, path) for name, kind in objects.items() if kind in _TABLE_CLASSES]
    notes = tuple(
        f"`{name}` in `{path.name}` is left out, since it is a MATLAB `{kind}`; save it by `cellstr` or `double`"
        for name, kind in objects.items()
        if kind in ("string", "categorical", "datetime")
    )
    if (table := read_member(parts, ".", path, options)) is None:
        found = "".join(f"; `{name}` is a MATLAB `{kind}`" for name, kind in objects.items())
        hint = "Save vectors of equal length, a struct of them, or a matrix. Give text as a cell array, by `cellstr`."
        raise ModelError(f"`{path.name}` holds no table{found}", hint=hint)
    return replace(table, frame=widen_single_precision(table.frame), notes=notes)


def _unpack_variables(content: bytes, order: str, path: Path) -> tuple[bytes, dict[str, str]]:
    """Returns the file without compression and without MATLAB's objects, and the class of each object by its name.

    Raises `ModelError` if the variables are over a limit. `order` is the byte order, as `struct` writes it.
    """
    kept: list[bytes | memoryview] = [content[:_HEADER_BYTES]]
    objects, size, cell_count = {}, 0, 0
    for kind, data in _elements(memoryview(content)[_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            size = _add_unpacked_size(size, data, path)
            kind, data = next(_elements(memoryview(zlib.decompress(data)), order))
        if kind != _MATRIX:
            raise ValueError("it holds something other than a variable")
        array_class, parts = _split_array(data, order)
        if array_class == _OPAQUE:
            objects[bytes(parts[0][1]).decode("latin-1")] = bytes(parts[2][1]).decode("latin-1")
        elif len(parts[1][1]):  # The variable without a name holds the contents of the objects.
            check_shape(cell_count := cell_count + _count_cells(data, order), 1, path)
            kept += [struct.pack(f"{order}II", _MATRIX, len(data)), data]
    return b"".join(kept), objects


def _add_unpacked_size(size: int, packed: memoryview, path: Path) -> int:
    """Returns `size` plus the size that `packed` unpacks to. Raises `ModelError` once the sum is over the limit."""
    unpacker = zlib.decompressobj()
    for start in range(0, len(packed), _PACKED_PIECE_BYTES):
        size += len(unpacker.decompress(packed[start : start + _PACKED_PIECE_BYTES]))
        check_unpacked_size(size, path)
    return size


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yields the type and the bytes of each element in `data`."""
    start = 0
    while start + _TAG_BYTES <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, start)
        if small_size := kind >> 16:
            # Up to four bytes are kept within the tag.
            yield kind & 0xFFFF, data[start + 4 : start + 4 + small_size]
            size = 0
        else:
            yield kind, data[start + _TAG_BYTES : start + _TAG_BYTES + size]
        start += _TAG_BYTES + size + (0 if kind == _COMPRESSED else -size % _TAG_BYTES)


def _split_array(data: memoryview, order: str) -> tuple[int, list[tuple[int, memoryview]]]:
    """Returns an array's class and its further elements, which unless it is an object start with its shape and name."""
    (_, flags), *parts = _elements(data, order)
    return struct.unpack_from(f"{order}I", flags)[0] & 0xFF, parts


def _count_cells(data: memoryview, order: str) -> int:
    """Returns how many values an array claims to have, with those of the arrays in it. SciPy allocates them unseen."""
    if not data:
        return 0
    array_class, parts = _split_array(data, order)
    inner = [_count_cells(part, order) for kind, part in parts if kind == _MATRIX]
    if array_class in (_SPARSE, _OPAQUE):
        return sum(inner)
    count = math.prod(np.frombuffer(parts[0][1], f"{order}u4").tolist())
    if (inner or array_class == _CELL) and count > len(inner):
        raise ValueError("an array has fewer cells than it claims")
    return sum(inner) if inner else count


def _describe(variables: Mapping[str, Any], objects: dict[str, str], path: Path) -> list[Vector | Tabular | Group]:
    """Returns those of SciPy's `variables` that can be part of a table. It adds MATLAB's objects to `objects`."""
    from scipy import sparse
    from scipy.io.matlab import MatlabFunction, MatlabOpaque

    parts: list[Vector | Tabular | Group] = []
    for name, value in variables.items():
        if isinstance(value, MatlabFunction) or np.iscomplexobj(value):
            continue
        if isinstance(value, sparse.csc_matrix | sparse.csc_array | sparse.coo_matrix | sparse.coo_array):
            read = partial(_read_sparse, value, path)
            parts.append(Tabular(name, read, is_data_set=False))
        elif isinstance(value, MatlabOpaque):
            kind = value.flat[0][-2]
            kind = kind.decode("latin-1") if isinstance(kind, bytes) else str(kind)
            if kind in _TABLE_CLASSES:
                parts.append(_refused(name, kind, path))
            else:
                objects[name] = kind
        elif not isinstance(value, np.ndarray):
            continue
        elif value.dtype.names and value.size == 1:
            fields = {field: value.flat[0][field] for field in value.dtype.names}
            parts.append(Group(name, _describe(fields, objects, path)))
        elif value.dtype.names:
            parts.append(Tabular(name, partial(_read_records, value)))
        elif value.size == max(value.shape, default=1):
            parts.append(Vector(name, value.size, partial(_read_vector, value)))
        elif value.ndim == 2 and value.size:
            parts.append(Tabular(name, partial(_read_matrix, value, path), is_data_set=False))
    return parts


def _refused(name: str, kind: str, path: Path) -> Tabular:
    """Returns a stand-in for the object `name` of the class `kind`, which raises `ModelError` when it is read."""

    def refuse() -> NoReturn:
        hint = f"In MATLAB, save it with `writetable({name}, '{name}.csv')` or `parquetwrite`."
        raise ModelError(f"`{name}` in `{path.name}` is a MATLAB `{kind}`, which only MATLAB can read", hint=hint)

    return Tabular(name, refuse, is_data_set=False)


def _read_vector(vector: Array, title: str) -> SavedTable:
    return SavedTable(build_frame([(title, _to_column(vector))]))


def _read_records(records: Array) -> SavedTable:
    """Returns a struct array as a table with a row for each of its elements."""
    return SavedTable(build_frame([(field, _to_column(records[field])) for field in records.dtype.names or ()]))


def _read_sparse(matrix: Any, path: Path) -> SavedTable:
    check_shape(matrix.shape[0], matrix.shape[1], path)
    if matrix.format == "csc":
        # `toarray` would write outside its memory at a damaged index.
        matrix.check_format(full_check=True)
    return _read_matrix(matrix.toarray(), path)


def _read_matrix(matrix: Array, path: Path) -> SavedTable:
    """Returns a matrix as a table. A cell array whose first row is text, above some numbers, has its titles there."""
    check_shape(matrix.shape[0], matrix.shape[1], path)
    titles = numbered_titles(matrix.shape[1])
    if matrix.dtype == object:
        first, second = _to_column(matrix[0]), _to_column(matrix[1])
        is_text = [isinstance(cell, str) for cell in first]
        # The corner of a wide table may be empty.
        if all(is_text[1:]) and (is_text[0] or pd.isna(first[0])) and not all(isinstance(x, str) for x in second):
            titles, matrix = [cell if isinstance(cell, str) else "" for cell in first], matrix[1:]
    return SavedTable(build_frame([(title, _to_column(cells)) for title, cells in zip(titles, matrix.T, strict=True)]))


def _to_column(vector: Array) -> Array:
    """Returns an array of numbers, of characters or of cells as one column."""
    cells = vector.ravel(order="F")
    if cells.dtype == object:
        return np.array([_to_scalar(cell) for cell in cells], object)
    if cells.dtype.kind == "U":
        # The rows of a character matrix are padded with blanks.
        return np.char.rstrip(cells).astype(object)
    return cells.astype(cells.dtype.newbyteorder("="))


def _to_scalar(cell: object) -> object:
    """Returns the number or the text in one cell of a cell array, None if it is empty, and otherwise a description."""
    while isinstance(cell, np.ndarray) and cell.size == 1 and cell.dtype == object:
        cell = cell.flat[0]
    if cell is None or (isinstance(cell, np.ndarray) and not cell.size):
        return None
    if isinstance(cell, np.ndarray) and cell.size == 1 and cell.dtype.kind in "Ubiuf":
        return cell.item()
    return NESTED_VALUE
