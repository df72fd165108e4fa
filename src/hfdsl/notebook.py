"""Defines the `%%hfm` cell magic, which `%load_ext hfdsl` registers."""

from collections.abc import Mapping
from pathlib import Path

from IPython.core.error import UsageError
from IPython.core.interactiveshell import InteractiveShell

from .api import Model
from .errors import HfdslError, Source
from .results.core.job import LoadedModel


def register_magic(shell: InteractiveShell) -> None:
    """Adds `%%hfm` to an IPython shell. The docstring of the inner function is the magic's help."""

    def hfm(line: str, cell: str) -> Model:
        """%%hfm [NAME] [TABLE=VARIABLE ...]

        Checks the cell as a model, shows it as mathematics, and stores it as NAME, by default `model`.
        Each TABLE is read from the DataFrame, or the path, in that Python variable.
        """
        name, data = _parse_magic_line(line, shell.user_ns)
        try:
            # The blank line stands for the magic's own, so that an error gives the line of the cell.
            shell.user_ns[name] = model = Model(LoadedModel(Source("cell", "\n" + cell, Path.cwd()), data))
        except HfdslError as error:
            raise UsageError(str(error)) from None
        return model

    shell.register_magic_function(hfm, "cell")


def _parse_magic_line(line: str, variables: Mapping[str, object]) -> tuple[str, dict[str, object]]:
    """Parses `line`, the text `[NAME] [TABLE=VARIABLE ...]` that follows `%%hfm`.

    Returns NAME, by default "model", and a dict that maps each TABLE to the value of its VARIABLE in `variables`, the
    notebook's namespace. Raises `UsageError` if the line is malformed or a variable does not exist.
    """
    words = line.split()
    name = words.pop(0) if words and "=" not in words[0] else "model"
    pairs = [(table, variable) for table, _, variable in (word.partition("=") for word in words)]
    if not name.isidentifier() or not all(word.isidentifier() for pair in pairs for word in pair):
        raise UsageError("write `%%hfm NAME`, and then `TABLE=VARIABLE` for each table that Python holds")
    for _, variable in pairs:
        if variable not in variables:
            raise UsageError(f"there is no Python variable `{variable}`")
    return name, {table: variables[variable] for table, variable in pairs}
