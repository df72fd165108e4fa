"""The data tables and sets of a checked model, and the ways in which a set gets its elements."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from .file_options import FileOptions
from .nodes import Expr, Index, IndexLetter, Parent
from .statements import Origin

_TITLE_PART = r'\w+|"(?:[^"\\]|\\["\\bfnrt]|\\u[0-9a-f]{4})*"'
_JOINT_TITLE = re.compile(rf"joint\(((?:(?:{_TITLE_PART}), )+(?:{_TITLE_PART}))\)")


@dataclass(frozen=True, eq=False)
class DataTable:
    """A `data` statement.

    Attributes:
        path: The file, as the model names it.
        where: The condition that a row of the file must meet to be read, if any.
        options: What is written after the file's name, such as its `decimal` mark or its `sheet`.
    """

    name: str
    path: str
    origin: Origin
    where: Expr | None
    options: FileOptions


@dataclass(frozen=True)
class FromTable:
    """Elements that are read from a data table.

    Attributes:
        column: The column whose distinct values are the elements, or None if each row is one. It is a template
            where a parameter gives the column's name.
        parent_column: The column that names each element's parent, if the set has one.
        added: The key after `plus`, if any: one more element in each parent, such as a fringe.
        is_joint: Whether the keys are made of several columns. `column` is then the operation `joint` of their names.
    """

    table: str
    column: str | Expr | None
    parent_column: str | None
    added: str | None = None
    is_joint: bool = False


@dataclass(frozen=True)
class FromGrid:
    """Elements that are the column titles of a wide table, which is one that is laid out as a matrix.

    If `square` is true, the elements are only the keys that name both a row and a column.
    """

    table: str
    square: bool


@dataclass(frozen=True)
class FromTitles:
    """Elements that are the column titles which fit a pattern. `patterns` is a text with commas between them."""

    table: str
    patterns: Expr


@dataclass(frozen=True)
class FromRange:
    """Elements that are the integers from `first` to `last`, both included."""

    first: Expr
    last: Expr


@dataclass(frozen=True)
class FromList:
    """Elements whose keys the model lists."""

    keys: tuple[Expr, ...]


@dataclass(frozen=True)
class FromCount:
    """A number of elements in each parent. `count` is a template in the first letter of the parent set."""

    count: Expr


@dataclass(frozen=True)
class Continuum:
    """A continuum of firms, which has no list of elements. They are known only by the distributions of their draws."""


Members = FromTable | FromGrid | FromTitles | FromRange | FromList | FromCount | Continuum


@dataclass(frozen=True, eq=False)
class IndexSet:
    """A declared set, with the names of its index letters, and the name of the set that it is nested in, if any.

    `former_names` has the name and letters that it had in its own file, if another extended model took them.
    """

    name: str
    letters: tuple[str, ...]
    parent: str | None
    origin: Origin
    former_names: tuple[str, ...] = ()

    @property
    def column_names(self) -> tuple[str, ...]:
        """The names that mark a column as holding this set's keys: the set's own, and those of its letters."""
        return self.name, *self.letters, *self.former_names

    @property
    def letter(self) -> IndexLetter:
        """The set's first letter, in which its mass and the counts of its children are written."""
        return IndexLetter(self.letters[0], self.name)


def joint_title(columns: Sequence[str]) -> str:
    """Returns the title under which a table gives the joint key of these columns, such as `joint(market, nest)`.

    The title for one column is its own, and that for none is empty.
    """
    if len(columns) < 2:
        return "".join(columns)
    parts = (name if re.fullmatch(r"\w+", name) else json.dumps(name, ensure_ascii=False) for name in columns)
    return f"joint({', '.join(parts)})"


def joint_columns(title: str) -> list[str]:
    """Returns the columns from which `joint_title` made this title, or none if it is an ordinary title."""
    match = _JOINT_TITLE.fullmatch(title)
    parts = re.findall(_TITLE_PART, match[1]) if match else []
    return [json.loads(part, strict=False) if part.startswith('"') else part for part in parts]


def ancestry(index: Index, sets: Mapping[str, IndexSet]) -> list[Index]:
    """Returns the index, its parent, its parent's parent, and so on."""
    parent = sets[index.set].parent if index.set in sets else None
    return [index, *ancestry(Parent(index, parent), sets)] if parent else [index]


def locate_letters(
    letters: Iterable[IndexLetter], indices: Iterable[Index], sets: Mapping[str, IndexSet]
) -> dict[IndexLetter, Index]:
    """Returns, for each of `letters`, the index that it stands for among `indices` and their ancestors.

    With the indices `[f]`, the letter `f` maps to itself and the sector letter `s` maps to the sector of `f`. A letter
    that is not found is left out of the result.
    """
    candidates = [ancestor for index in indices for ancestor in ancestry(index, sets)]
    located: dict[IndexLetter, Index] = {}
    for letter in letters:
        if letter in candidates:
            located[letter] = letter
        elif parents := [x for x in candidates if x.set == letter.set and not isinstance(x, IndexLetter)]:
            located[letter] = parents[0]
    return located
