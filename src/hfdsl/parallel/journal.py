"""Finished tasks, saved one to a line as they finish, so that a second run resumes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from hfdsl.errors import ModelError
from .json_values import decode, encode

FORMAT_VERSION = 1
FILE = "tasks.jsonl"


class Journal:
    """`describe` gives a digest of each thing that decides the results, such as the `model` and the `data`.

    Tasks saved under another description are never used. They are refused if `strict`, and otherwise replaced.
    Nothing is read or written until there is a task.
    """

    def __init__(
        self, folder: Path, describe: Callable[[], Mapping[str, str]], strict: bool = False, restart: bool = False
    ) -> None:
        self.path, self._describe, self._strict, self._restart = folder / FILE, describe, strict, restart
        self._opening = ""

    def saved(self, batch: str) -> dict[str, Any]:
        return self._batches.get(batch, {})

    def save(self, batch: str, key: str, encoded: str) -> None:
        self.saved(batch)
        line = f'{{"batch":{encode(batch)},"key":{encode(key)},"value":{encoded}}}\n'
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("wb" if self._opening.strip() else "ab") as file:
                file.write((self._opening + line).encode())
        except OSError as error:
            raise ModelError(f"cannot write `{self.path}`: {error.strerror}") from None
        self._opening = ""

    @cached_property
    def _batches(self) -> dict[str, dict[str, Any]]:
        run, batches = dict(self._describe()), dict[str, dict[str, Any]]()
        try:
            raw = self.path.read_bytes() if self.path.exists() else b""
        except OSError as error:
            raise ModelError(f"cannot read `{self.path}`: {error.strerror}") from None
        header, *lines = raw.split(b"\n")
        if not raw or not self._continues(header, run):
            self._opening = encode({"hfdsl_tasks": FORMAT_VERSION, "run": run}) + "\n"
            return batches
        # A run that was killed may have left half a line. That task is run again.
        self._opening = "" if raw.endswith(b"\n") else "\n"
        for line in lines:
            with suppress(ValueError, KeyError, TypeError):
                row = decode(line)
                batches.setdefault(row["batch"], {})[row["key"]] = row["value"]
        return batches

    def _continues(self, header: bytes, run: dict[str, str]) -> bool:
        elsewhere = "Choose another folder for the results"
        try:
            fields = decode(header)
            version, earlier = fields["hfdsl_tasks"], dict(fields["run"])
        except (ValueError, KeyError, TypeError):
            raise ModelError(f"`{self.path}` was not written by hfdsl", hint=f"{elsewhere}.") from None
        if version != FORMAT_VERSION:
            message = f"`{self.path}` holds tasks in format {version}, which this version cannot resume"
            raise ModelError(message, hint=f"{elsewhere}.")
        changed = [name for name in run if run[name] != earlier.get(name)]
        if changed and self._strict and not self._restart:
            message = f"`{self.path.parent}` holds another run: the {' and the '.join(changed)} changed since then"
            raise ModelError(message, hint=f"{elsewhere}, or discard that run with `--restart`.")
        return not changed and not self._restart
