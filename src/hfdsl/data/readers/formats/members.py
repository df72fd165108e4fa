"""Picks the table that the option `member` names, in a file that holds several things."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import pandas as pd

from hfdsl.data.readers.saved_table import SavedTable, check_shape
from hfdsl.errors import ModelError, quote_names, suggest
from hfdsl.model.ir.file_options import FileOptions


@dataclass(frozen=True)
class Vector:
    """A vector in a file of R or MATLAB. `read` returns the table that has it as a column under the given title."""

    name: str
    length: int
    read: Callable[[str], SavedTable]


@dataclass(frozen=True)
class Tabular:
    """An object that is a whole table. `is_data_set` is false for a matrix, and true if it has records and fields."""

    name: str
    read: Callable[[], SavedTable]
    is_data_set: bool = True


@dataclass(frozen=True)
class Group:
    """An object that holds others by name: a file, a list of R or a struct of MATLAB."""

    name: str
    parts: Sequence["Vector | Tabular | Group"]


@dataclass(frozen=True)
class _Candidate:
    """A table that can be made of a file's objects.

    Attributes:
        names: The full name of its object, or of each of its vectors.
        groups: The full names of the groups that it lies in, from the outermost.
        is_incidental: Whether it is made of single numbers, or of vectors that lie beside a data set.
    """

    names: tuple[str, ...]
    groups: tuple[str, ...]
    read: Callable[[], SavedTable]
    is_incidental: bool = False


def several_members_error(names: Sequence[str], path: Path, remark: str = "") -> ModelError:
    """Returns the error for a file in which each of `names` could be the table. `remark` is added to the hint."""
    hint = f'Say which one: `data NAME = "FILE" member "{names[0]}"`. {remark}'.strip()
    return ModelError(f"`{path.name}` holds more than one table: {quote_names(names)}", hint=hint)


def absent_member_error(requested: str, names: Sequence[str], path: Path) -> ModelError:
    """Returns the error for the member `requested`, which is not among the `names` in the file."""
    hint = suggest(requested, names, f"It has {quote_names(names)}.")
    return ModelError(f"`{path.name}` has no member `{requested}`", hint=hint)


def read_member(
    objects: Sequence[Vector | Tabular | Group], separator: str, path: Path, options: FileOptions
) -> SavedTable | None:
    """Returns the table among a file's `objects` that `options` name, or else the only one, or None if there is none.

    Vectors of one length in one group are the columns of one table, which any of them names. The name of an object in a
    group is joined to the group's by `separator`.
    """
    candidates = list(_find_candidates(objects, (), separator, path))
    requested = separator.join(options.member) or options.sheet
    # A file of one object without a name has no members, so the option was written for another copy of the data.
    if requested and any(candidate.names[0] for candidate in candidates):
        named = [candidate for candidate in candidates if requested in (*candidate.names, *candidate.groups)]
        if not named:
            raise absent_member_error(requested, [name for other in candidates for name in other.names], path)
        candidates = named
    candidates = [candidate for candidate in candidates if not candidate.is_incidental] or candidates
    if len(candidates) > 1:
        has_vectors = any(len(candidate.names) > 1 for candidate in candidates)
        remark = "A vector is read together with all others of its length." if has_vectors else ""
        raise several_members_error([candidate.names[0] for candidate in candidates], path, remark)
    if not candidates:
        return None
    (chosen,) = candidates
    name = chosen.names[0] if len(chosen.names) == 1 else "".join(chosen.groups[-1:])
    return replace(chosen.read(), member=(name,) if name else ())


def _find_candidates(
    objects: Sequence[Vector | Tabular | Group], groups: tuple[str, ...], separator: str, path: Path
) -> Iterator[_Candidate]:
    """Yields each table that can be made of `objects`, which lie in `groups`."""
    prefix = f"{groups[-1]}{separator}" if groups and groups[-1] else ""
    by_length: dict[int, list[Vector]] = {}
    for part in objects:
        if isinstance(part, Group):
            yield from _find_candidates(part.parts, (*groups, prefix + part.name), separator, path)
        elif isinstance(part, Tabular):
            yield _Candidate((prefix + part.name,), groups, part.read)
        elif part.length:
            by_length.setdefault(part.length, []).append(part)
    has_data_set = any(isinstance(part, Tabular) and part.is_data_set for part in objects)
    for length, vectors in by_length.items():
        names = tuple(prefix + vector.name for vector in vectors)
        yield _Candidate(names, groups, partial(_read_vectors, vectors, path), has_data_set or length == 1)


def _read_vectors(vectors: Sequence[Vector], path: Path) -> SavedTable:
    check_shape(vectors[0].length, len(vectors), path)
    return join_columns(vector.read(vector.name or "value") for vector in vectors)


def join_columns(parts: Iterable[SavedTable]) -> SavedTable:
    """Returns `parts`, tables of equal length, side by side with their value labels and notes."""
    tables = list(parts)
    if len({len(table.frame) for table in tables}) > 1:
        raise ValueError("its columns differ in length")
    frame = pd.concat([table.frame for table in tables], axis="columns") if tables else pd.DataFrame()
    value_labels = {title: labels for table in tables for title, labels in table.value_labels.items()}
    return SavedTable(frame, value_labels=value_labels, notes=tuple(note for table in tables for note in table.notes))
