"""Saves finished tasks, one to a line of JSON, so that a second run resumes where the first stopped."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from hfdsl.errors import ModelError
from .json_values import from_json, to_json

# A stored format: raise this only with a way to read the earlier one.
FORMAT_VERSION = 1
FILE = "tasks.jsonl"


class Journal:
    """The file of finished tasks in a result folder. Nothing is read or written until there is a task.

    Tasks are saved by batch. A *batch* is the tasks of one call of `map_tasks`, and is named by that call's label.

    Args:
        describe: Returns a hash of each input that decides the results, by a name such as "model" or "data".
        strict: Whether to raise a ModelError if the saved tasks came from other inputs. Otherwise they are discarded.
        restart: Whether to discard the saved tasks in any case.
    """

    def __init__(
        self, folder: Path, describe: Callable[[], Mapping[str, str]], strict: bool = False, restart: bool = False
    ) -> None:
        self.path, self._describe, self._strict, self._restart = folder / FILE, describe, strict, restart
        # What the next write starts with: a header if the file is to be replaced, or a missing line end.
        self._prefix = ""

    def saved(self, batch: str) -> dict[str, object]:
        """Returns the values that earlier runs saved for a batch, by the keys of their tasks."""
        return self._batches.get(batch, {})

    def save(self, batch: str, key: str, encoded: str) -> None:
        """Appends a finished task, whose value is already `encoded` as JSON."""
        self.saved(batch)  # Reading the file sets the prefix.
        line = f'{{"batch":{to_json(batch)},"key":{to_json(key)},"value":{encoded}}}\n'
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            # Only a header is more than white space, and a header starts the file anew.
            with self.path.open("wb" if self._prefix.strip() else "ab") as file:
                file.write((self._prefix + line).encode())
        except OSError as error:
            raise ModelError(f"cannot write `{self.path}`: {error.strerror}") from None
        self._prefix = ""

    @cached_property
    def _batches(self) -> dict[str, dict[str, object]]:
        """The saved values, by batch and key. The first use reads the file, and decides whether to continue it."""
        run, batches = dict(self._describe()), dict[str, dict[str, object]]()
        try:
            raw = self.path.read_bytes() if self.path.exists() else b""
        except OSError as error:
            raise ModelError(f"cannot read `{self.path}`: {error.strerror}") from None
        header, *lines = raw.split(b"\n")
        if not raw or not self._can_resume(header, run):
            self._prefix = to_json({"hfdsl_tasks": FORMAT_VERSION, "run": run}) + "\n"
            return batches
        # A run that was killed may have left half a line. That task is run again.
        self._prefix = "" if raw.endswith(b"\n") else "\n"
        for line in lines:
            with suppress(ValueError, KeyError, TypeError):
                row = from_json(line)
                batches.setdefault(row["batch"], {})[row["key"]] = row["value"]
        return batches

    def _can_resume(self, header: bytes, run: dict[str, str]) -> bool:
        """Returns whether the tasks in the existing file may be reused.

        `header` is the file's first line, and `run` holds the hashes of the present run's inputs. The tasks may be
        reused if the header has the same hashes and no restart was asked for.

        Raises a ModelError if the file is not a journal in the current format. A strict journal also raises one if the
        hashes differ, unless a restart was asked for.
        """
        elsewhere = "Choose another folder for the results"
        try:
            fields = from_json(header)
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
