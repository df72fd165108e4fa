"""The command `hfdsl new`."""

import os
import shlex
import subprocess
import sys
from pathlib import Path
from typing import Annotated

import typer

from hfdsl.cli.completion import complete_model
from hfdsl.errors import ModelError
from hfdsl.support.file_system import replace_file
from hfdsl.support.resources import find_model

_FROM_HELP = "A bundled model (see `hfdsl models`), or a .hfm file."


def command(
    name: Annotated[Path, typer.Argument(metavar="NAME", help="The folder to make. Its model is NAME/NAME.hfm.")],
    model: Annotated[
        str, typer.Option("--from", metavar="MODEL", help=_FROM_HELP, autocompletion=complete_model)
    ] = "oligopoly",
) -> None:
    """Copy a model, with its data and all that it extends."""
    from hfdsl.editor.copying import copy_with_dependencies
    from hfdsl.results.files.atomic_files import staging_folder, write_to_disk

    folder = name.with_suffix("") if name.suffix == ".hfm" else name
    main_file = f"{folder.resolve().name or 'model'}.hfm"
    files = copy_with_dependencies(find_model(model), main_file)
    for path in (folder / file for file in files):
        blocking = [parent for parent in path.parents if os.path.lexists(parent) and not parent.is_dir()]
        if blocking or os.path.lexists(path):
            taken = blocking[0] if blocking else path
            raise ModelError(f"`{taken}` already exists, so nothing is written", hint="Choose another name.")
    with staging_folder(folder / main_file) as staging:
        for number, content in enumerate(files.values()):
            write_to_disk(staging / str(number), content)
        for number, file in enumerate(files):
            (folder / file).parent.mkdir(exist_ok=True)
            replace_file(staging / str(number), folder / file)
            print(f"wrote {(folder / file).as_posix()}")
    # The command prompt of Windows knows only double quotes.
    join = subprocess.list2cmdline if sys.platform == "win32" else shlex.join
    print(f"\nSolve it with: {join(['hfdsl', 'solve', (folder / main_file).as_posix()])}")
