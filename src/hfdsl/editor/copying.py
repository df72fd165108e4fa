"""Gathers a model and every file that it names, as they would stand in a folder of their own."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from hfdsl.support.resources import find_model
from hfdsl.support.text_files import read_bytes
from hfdsl.syntax import ast as t
from hfdsl.syntax.parser import parse, read_source
from hfdsl.syntax.walk import walk

_NOTES = "README.md"


def named_files(nodes: tuple[t.Node, ...]) -> Iterator[tuple[t.Text, bool]]:
    """Each text that names a file, and whether that file is a model."""
    for node in walk(nodes):
        if isinstance(node, t.Data):
            yield node.path, False
        elif isinstance(node, t.Title | t.Market) and node.extends:
            yield node.extends, True


def copies(model: Path, name: str) -> dict[str, bytes]:
    """The content of each file by its new path: models at the top, and tables under `data/`."""
    places = {model.resolve(): name}
    files: dict[str, bytes] = {}
    waiting = [model]
    notes: list[Path] = []
    for path in waiting:
        source = read_source(path)
        text, edits = source.text, []
        for written, is_model in named_files(parse(source)):
            found = find_model(written.value, path.parent) if is_model else path.parent / written.value
            if not found.is_file():
                continue
            if found.resolve() not in places:
                place = places[found.resolve()] = _unused(found.name if is_model else f"data/{found.name}", places)
                if is_model:
                    waiting.append(found)
                else:
                    files[place] = read_bytes(found)
                    notes += _notes_on(found)
            edits.append((written.span.start, written.span.end, places[found.resolve()]))
        for start, end, place in sorted(edits, reverse=True):
            text = f'{text[:start]}"{place}"{text[end:]}'
        files[places[path.resolve()]] = text.encode()
    if notes:
        files[f"data/{_NOTES}"] = b"\n".join(map(read_bytes, dict.fromkeys(notes)))
    return dict(sorted(files.items(), key=lambda file: (file[0] != name, "/" in file[0], file[0])))


def _notes_on(table: Path) -> list[Path]:
    """The nearest page that names the table, since that says where it comes from."""
    pages = (folder / _NOTES for folder in table.resolve().parents[:2])
    return [page for page in pages if page.is_file() and table.name.encode() in read_bytes(page)][:1]


def _unused(place: str, places: dict[Path, str]) -> str:
    """Names that differ in case alone are one file on some systems."""
    path = PurePosixPath(place)
    while str(path).lower() in map(str.lower, places.values()):
        path = path.with_name(f"base_{path.name}")
    return str(path)
