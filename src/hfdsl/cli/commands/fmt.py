"""The command `hfdsl fmt`."""

import shutil
import sys
from pathlib import Path
from typing import Annotated

import typer

from hfdsl.cli.exit_status import BAD_INPUT
from hfdsl.errors import ModelError, Source
from hfdsl.support.file_system import replace_file
from hfdsl.support.text_files import decode_text, read_bytes

# The exit status of `--check` when a file would change, as with other formatters.
UNFORMATTED = 1
Paths = Annotated[
    list[Path], typer.Argument(metavar="PATH...", help="Files, or folders of .hfm files. `-` reads standard input.")
]


def command(
    paths: Paths,
    check: Annotated[bool, typer.Option("--check", help="Write nothing; exit with 1 if a file would change.")] = False,
) -> None:
    """Tidy model files, keeping their comments and meaning."""
    status = 0
    for path in (file for given in paths for file in (_models_in(given) if given.is_dir() else [given])):
        try:
            if _format_file(path, check):
                print(f"{'would format' if check else 'formatted'} {path}")
                status = max(status, UNFORMATTED if check else 0)
        except ModelError as error:
            print(error, file=sys.stderr)
            status = BAD_INPUT
    raise typer.Exit(status)


def _models_in(folder: Path) -> list[Path]:
    """Returns the model files under a folder. Hidden folders are skipped, since `.venv` holds the bundled models."""
    paths = sorted(path for path in folder.rglob("*.hfm") if path.is_file())
    return [path for path in paths if not any(part.startswith(".") for part in path.relative_to(folder).parts)]


def _format_file(path: Path, check: bool) -> bool:
    """Formats the file `path` in place, and returns whether its text changed.

    With `check`, nothing is written, and the result says whether the text would change. The path `-` means standard
    input. Without `check`, its formatted text goes to standard output, and the result is False.
    """
    from hfdsl.syntax.formatter import format_source

    is_piped = str(path) == "-"
    old = sys.stdin.buffer.read() if is_piped else read_bytes(path)
    text, is_encoding_guessed = decode_text(old, path)
    if is_encoding_guessed:
        raise ModelError(f"the encoding of `{path}` is in doubt, so it is not formatted", hint="Save it as UTF-8 text.")
    tidy = format_source(Source(str(path), text, path.parent))
    # Keep Windows line ends if the file has them. In UTF-16, a zero byte stands between their two characters.
    new = tidy.replace("\n", "\r\n" if b"\r\n" in old.replace(b"\0", b"") else "\n").encode()
    if is_piped and not check:
        sys.stdout.buffer.write(new)
        return False
    if tidy != text and not check:
        _rewrite(path.resolve(), old, new)
    return tidy != text


def _rewrite(path: Path, old: bytes, new: bytes) -> None:
    """Replaces the content of the file `path` with `new`, atomically.

    `old` is the content that was read before formatting. Raises a ModelError if the file has changed since then, or is
    read-only.
    """
    from hfdsl.results.files.atomic_files import staging_folder, write_to_disk

    if not path.stat().st_mode & 0o222:
        raise ModelError(f"`{path}` is read-only, so it is not formatted")
    with staging_folder(path) as staging:
        # The mode comes first, so that the text of a private file is never open to others.
        (staging / "file").touch()
        shutil.copymode(path, staging / "file")
        write_to_disk(staging / "file", new)
        if read_bytes(path) != old:
            raise ModelError(f"`{path}` was saved again meanwhile, so it is not formatted")
        replace_file(staging / "file", path)
