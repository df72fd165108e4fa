"""Recognises Eurostat's downloads, splits their packed first column, and drops their columns of flags."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from hfdsl.model.ir.file_options import FileOptions
from .saved_table import SavedTable

# `freq,unit,geo\TIME_PERIOD` names the parts of each row's key, and then what the other columns are.
_PACKED_TITLE = re.compile(r"(\w+(?:,\w+)+)\\\w+|(\w+)\\(?:time|TIME_PERIOD|geo)")
_SPREADSHEET_NOTE = re.compile(r".*\[ESTAT\]|Source of data, Eurostat|:, not available$")


def is_from_eurostat(saved: SavedTable) -> bool:
    """Returns whether the table has the first title of Eurostat's text files, or the notes of its spreadsheets."""
    return bool(_packed_names(saved)) or any(_SPREADSHEET_NOTE.match(row.text) for row in saved.skipped)


def _packed_names(saved: SavedTable) -> list[str]:
    """Returns the names of the parts that are packed into the first column, if it is such a column."""
    match = _PACKED_TITLE.fullmatch(saved.frame.columns[0]) if saved.frame.shape[1] else None
    return (match[1] or match[2]).split(",") if match else []


def split_packed_column(saved: SavedTable) -> SavedTable:
    """Returns the table with a further column, at its end, for each part of a packed first column.

    The parts that vary become the key columns, or else the last part. A table with no such column is returned as it is.
    """
    names, frame = _packed_names(saved), saved.frame
    if not names or frame.empty or frame.columns.isin(names).any():
        return saved
    parts = [str(cell).strip().split(",") for cell in frame.iloc[:, 0].tolist()]
    if any(len(row) != len(names) for row in parts):
        return saved
    added = pd.DataFrame(parts, index=frame.index, columns=pd.Index(names, dtype=object), dtype=object)
    varying = np.flatnonzero(added.nunique() > 1).tolist() or [len(names) - 1]
    keys = tuple(frame.shape[1] + position for position in varying)
    return replace(saved, frame=pd.concat([frame, added], axis=1), key_columns=keys)


def drop_flag_columns(saved: SavedTable, options: FileOptions) -> SavedTable:
    """Returns the table without the untitled columns that hold only flags for the column on their left.

    The flags are those of the option `flags`, or Eurostat's if the file is Eurostat's or `missing` names its `:`.
    """
    flags = [re.escape(flag) for flag in options.flags if flag]
    flags += ["[a-z]|@?[CNP]|[|,]"] * (":" in options.missing or is_from_eurostat(saved))
    frame, pattern = saved.frame, re.compile(f"(?:{'|'.join(flags)}){{0,4}}")
    untitled = [position for position, title in enumerate(frame.columns) if not title and flags]
    dropped = [
        position
        for position in untitled
        if position > max(saved.key_columns) + 1
        and all(pattern.fullmatch(str(cell).strip()) for cell in frame.iloc[:, position].dropna().unique())
    ]
    return replace(saved, frame=frame.iloc[:, np.delete(np.arange(frame.shape[1]), dropped)]) if dropped else saved
