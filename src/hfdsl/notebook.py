"""The `%%hfm` cell magic. `%load_ext hfdsl` registers it."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from IPython.core.error import UsageError

from .api import Model
from .errors import HfdslError, Source
from .results.core.job import Loaded


def register(shell: Any) -> None:
    def hfm(line: str, cell: str) -> Model:
        """%%hfm [NAME] [TABLE=VARIABLE ...]

        Checks the cell as a model, shows it as mathematics, and stores it as NAME, by default `model`.
        Each TABLE is read from the DataFrame, or the path, in that Python variable.
        """
        name, data = _arguments(line.split(), shell.user_ns)
        try:
            # The blank line stands for the magic's own, so that an error gives the line of the cell.
            shell.user_ns[name] = model = Model(Loaded(Source("cell", "\n" + cell, Path.cwd()), data))
        except HfdslError as error:
            raise UsageError(str(error)) from None
        return model

    shell.register_magic_function(hfm, "cell")


def _arguments(words: list[str], variables: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    name = words.pop(0) if words and "=" not in words[0] else "model"
    pairs = [word.partition("=")[::2] for word in words]
    if not all(part.isidentifier() for part in (name, *(part for pair in pairs for part in pair))):
        raise UsageError("write `%%hfm NAME`, and then `TABLE=VARIABLE` for each table that Python holds")
    for variable in (variable for _, variable in pairs if variable not in variables):
        raise UsageError(f"there is no Python variable `{variable}`")
    return name, {table: variables[variable] for table, variable in pairs}
