"""Gives a table from any source its final titles and key columns, and finds a column by its name."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from hfdsl.data.keys.matching import PART_SEPARATOR
from hfdsl.errors import ModelError, quote_names, suggest
from hfdsl.model.ir.file_options import FileOptions
from .columns import TableConventions
from .eurostat import drop_flag_columns, split_packed_column
from .footnotes import Marks
from .layout.merged_cells import MergedNumber
from .saved_table import SavedTable


class Titles:
    """Finds columns by name among their titles, `texts`. `marks` are those that were removed from the titles."""

    def __init__(self, texts: Sequence[str], marks: Marks) -> None:
        self.texts, self._marks = texts, marks
        self.positions = _group_positions(texts)

    @cached_property
    def _simplified(self) -> dict[str, list[int]]:
        return _group_positions([_simplify_title(text) for text in self.texts])

    def find(self, name: str) -> list[int]:
        """Returns the positions of the columns whose title is `name`.

        If there is none, it returns those that differ only in case, spaces or punctuation, unless the name has just one
        character. Failing that, `column3` is the third column.
        """
        for spelling in dict.fromkeys((name, self._marks.strip_name(name))):
            # `p` and `P` are different things in a model.
            if found := self.positions.get(spelling) or (
                len(spelling) > 1 and self._simplified.get(_simplify_title(spelling))
            ):
                return found
        if self._marks and (found := [x for x, text in enumerate(self.texts) if self._had_mark(text, name)]):
            return found
        counted = re.fullmatch(r"column([1-9][0-9]{0,8})", name)
        return [int(counted[1]) - 1] if counted and int(counted[1]) <= len(self.texts) else []

    def _had_mark(self, title: str, name: str) -> bool:
        """Returns whether `name` is the `title` with a mark's letters or digits, as `sales_1` is for "Sales (1)"."""
        endings = {_simplify_title(mark) for mark in self._marks.defined | self._marks.implied} - {""}
        simple = _simplify_title(title)
        return bool(simple) and any(_simplify_title(name) == simple + ending for ending in endings)


def _group_positions(texts: Sequence[str]) -> dict[str, list[int]]:
    positions: dict[str, list[int]] = {}
    for position, text in enumerate(texts):
        positions.setdefault(text, []).append(position)
    return positions


def _simplify_title(title: str) -> str:
    """Returns the title's letters and digits alone, in lower case."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", title)).casefold()


def shape_table(saved: SavedTable, options: FileOptions, source: str) -> SavedTable:
    """Returns the table with titles that are plain text, and with the key columns that it shows or `options` name.

    Raises `ModelError` if the option `keys` or `text` names a column that the table lacks. `source` is what messages
    call the table.
    """
    saved = split_packed_column(drop_flag_columns(_flatten(saved), options))
    marks = TableConventions(saved, options).marks
    texts = _strip_titles(saved.frame.columns.tolist(), marks)
    titles = Titles(texts, marks)
    for name in options.text:
        _locate_column("text", name, titles, source)
    keys = tuple(_locate_column("keys", key, titles, source) for key in options.keys) or saved.key_columns
    if len(set(keys)) < len(keys):
        raise ModelError(f"`keys` names one column of {source} twice")
    if keys != (0,):
        texts = [
            text if x not in keys or (text and texts.count(text) == 1) else f"column{x + 1}"
            for x, text in enumerate(texts)
        ]
    frame = saved.frame
    if texts != frame.columns.tolist():
        frame = frame.set_axis(pd.Index(texts, dtype=object), axis=1)
    if options.keys or len(keys) > 1:
        frame = _fill_keys(frame, keys)
    return replace(saved, frame=frame, key_columns=keys)


def _flatten(saved: SavedTable) -> SavedTable:
    """Returns the table with its named index levels as columns, and the levels of its titles joined as text."""
    frame, keys = saved.frame, saved.key_columns
    is_nested = isinstance(frame.columns, pd.MultiIndex)
    if is_nested:
        parts = ([str(part) for part in title if pd.notna(part) and str(part)] for title in frame.columns)
        frame = frame.set_axis([PART_SEPARATOR.join(title) for title in parts], axis=1)
        if frame.index.nlevels > 1:
            frame = frame.rename_axis([name or f"column{x}" for x, name in enumerate(frame.index.names, 1)])
    if levels := [level for level in frame.index.names if level is not None and level not in frame.columns]:
        if len(levels) > 1 and (
            is_nested or frame.index.get_level_values(frame.index.names.index(levels[0])).has_duplicates
        ):
            keys = tuple(range(len(levels)))
        frame = frame.reset_index(levels)
    # The copy keeps later changes to a user's DataFrame out of the model.
    is_from_file = bool(saved.header_rows)
    return replace(saved, frame=frame if is_from_file else frame.rename(columns=str), key_columns=keys)


def _strip_titles(titles: list[str], marks: Marks) -> list[str]:
    """Returns the titles without the marks of footnotes, except where only a mark tells two titles apart."""
    if not marks:
        return titles
    bare = [PART_SEPARATOR.join(map(marks.strip_name, title.split(PART_SEPARATOR))) for title in titles]
    positions = _group_positions(bare)
    return [new if len(positions[new]) == 1 else old for old, new in zip(titles, bare, strict=True)]


def _locate_column(option: str, name: str | int, titles: Titles, source: str) -> int:
    """Returns the position of the column that the `option` names, by its title or by its place from 1."""
    if isinstance(name, int):
        if name > len(titles.texts):
            raise ModelError(f"`{option}` names column {name}, but {source} has only {len(titles.texts)}")
        return name - 1
    if len(found := titles.find(name)) == 1:
        return found[0]
    known = [text for text in titles.texts if text]
    hint = f'Write "column{found[0] + 1}".' if found else suggest(name, known, f"It has {quote_names(known)}.")
    raise ModelError(
        f"`{option}` names the column `{name}`, but {source} has {'several' if found else 'none'} of that name",
        hint=hint,
    )


def _fill_keys(frame: pd.DataFrame, keys: Sequence[int]) -> pd.DataFrame:
    """Returns `frame` with a key in each row of the columns at the positions `keys`, where one above continues.

    A key continues over the cells that are merged with it. It continues over blanks if the column writes each key only
    once, and the row has a further key on the right but none on the left.
    """
    frame, positions = frame.copy(deep=False), sorted(keys)
    columns = [frame.iloc[:, position] for position in positions]
    is_blank = np.array([(column.isna() | column.astype(object).isin([""])).to_numpy() for column in columns], bool)
    for index, (position, column) in enumerate(zip(positions, columns, strict=True)):
        cells = column.to_numpy(object)
        is_continued = is_blank[: index + 1].all(axis=0) & ~is_blank[index + 1 :].all(axis=0)
        is_repeated = ~is_blank[index, 1:] & ~is_blank[index, :-1] & is_blank[:index, 1:].all(axis=0)
        is_repeated[is_repeated] = cells[1:][is_repeated] == cells[:-1][is_repeated]
        if is_continued.any() and not is_repeated.any():
            column = column.iloc[np.maximum.accumulate(np.where(is_continued, 0, np.arange(len(column))))]
        if column.dtype == object:
            cells = np.array([x.value if isinstance(x, MergedNumber) else x for x in column.tolist()], object)
            column = pd.Series(cells, dtype=object)
        frame.isetitem(position, column.set_axis(frame.index))  # type: ignore[arg-type]
    return frame
