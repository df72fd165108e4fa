"""Gathers a model and every file that it names, as they would stand in a folder of their own."""

from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from hfdsl.support.resources import find_model
from hfdsl.support.text_files import read_bytes
from hfdsl.syntax import ast
from hfdsl.syntax.parser import parse, read_source
from hfdsl.syntax.walk import walk

_README = "README.md"


def named_files(nodes: tuple[ast.Node, ...]) -> Iterator[tuple[ast.Text, bool]]:
    """Yields each string in the declarations that names a file, and whether that file is a model."""
    for node in walk(nodes):
        if isinstance(node, ast.Data):
            yield node.path, False
        elif isinstance(node, ast.Base):
            yield node.file, True
        elif isinstance(node, ast.Market) and node.extends:
            yield node.extends, True


def copy_with_dependencies(model: Path, name: str) -> dict[str, bytes]:
    """Returns the files of a self-contained copy of `model`, as their contents by relative path. Nothing is written.

    The copy of the model itself has the file name `name`. The models that it extends stand beside it, and the data
    tables under `data/`. The paths inside the models are rewritten to match.
    """
    new_paths = {model.resolve(): name}
    files: dict[str, bytes] = {}
    models = [model]
    readmes: list[Path] = []
    # The list grows as the loop finds the models that each one extends.
    for path in models:
        source = read_source(path)
        text, edits = source.text, []
        for reference, is_model in named_files(parse(source)):
            target = find_model(reference.value, path.parent) if is_model else path.parent / reference.value
            if not target.is_file():
                continue
            if target.resolve() not in new_paths:
                new_path = _unused_path(target.name if is_model else f"data/{target.name}", new_paths)
                new_paths[target.resolve()] = new_path
                if is_model:
                    models.append(target)
                else:
                    files[new_path] = read_bytes(target)
                    readmes += _find_readme(target)
            edits.append((reference.span.start, reference.span.end, new_paths[target.resolve()]))
        for start, end, new_path in sorted(edits, reverse=True):
            text = f'{text[:start]}"{new_path}"{text[end:]}'
        files[new_paths[path.resolve()]] = text.encode()
    if readmes:
        files[f"data/{_README}"] = b"\n".join(map(read_bytes, dict.fromkeys(readmes)))
    # The model comes first, then the other models, and then the tables.
    return dict(sorted(files.items(), key=lambda file: (file[0] != name, "/" in file[0], file[0])))


def _find_readme(table: Path) -> list[Path]:
    """Finds the README that says where the data file `table` comes from. Returns a list of one path, or of none.

    The README must mention the table's file name, and lie in the table's folder or the one above. The nearer one wins.
    """
    pages = (folder / _README for folder in table.resolve().parents[:2])
    return [page for page in pages if page.is_file() and table.name.encode() in read_bytes(page)][:1]


def _unused_path(wanted: str, taken: dict[Path, str]) -> str:
    """Returns the path `wanted`, with `base_` put before its file name until it is not among the values of `taken`.

    Case is ignored in the comparison, as it is on Windows and macOS.
    """
    path = PurePosixPath(wanted)
    while str(path).lower() in map(str.lower, taken.values()):
        path = path.with_name(f"base_{path.name}")
    return str(path)
