"""Ends a command: prints its notes and failures on standard error, and exits with the status that they call for."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, NoReturn

from typer import Exit

if TYPE_CHECKING:
    from hfdsl.results.core.run import Run

# For a fault in the model, data or arguments. Click exits with 2 for a wrong option, too.
BAD_INPUT = 2
# For a failed solve, or a note under `--strict`. Scripts test both statuses, so they never change.
NO_SOLUTION = 3


def print_notes(notes: Sequence[str]) -> None:
    """Prints each note on a line of its own."""
    for note in notes:
        print(f"Note: {note}", file=sys.stderr)


def print_notes_and_failures(run: Run) -> None:
    """Prints a run's notes, and then each distinct error that stopped a scenario."""
    print_notes(run.results.notes)
    for failure in dict.fromkeys(run.failures.values()):
        print(failure, file=sys.stderr)


def exit_after_run(run: Run, strict: bool, other_notes: Sequence[str]) -> NoReturn:
    """Exits with the status that `run` calls for.

    If a scenario failed, the status is `BAD_INPUT` for a fault in the model or data, and otherwise `NO_SOLUTION`. With
    `strict`, it is also `NO_SOLUTION` if the run has a note or there are `other_notes`, such as those from writing
    files. In all other cases it is 0.
    """
    if run.failures:
        raise Exit(BAD_INPUT if run.has_fault else NO_SOLUTION)
    exit_solved(strict, bool(run.results.notes or other_notes))


def exit_solved(strict: bool, has_notes: bool) -> NoReturn:
    """Exits from a command that solved everything. The status is 0, or `NO_SOLUTION` if `strict` and `has_notes`."""
    if strict and has_notes:
        print("With `--strict`, a note is a failure.", file=sys.stderr)
        raise Exit(NO_SOLUTION)
    raise Exit
