"""`hfdsl solve`."""

from __future__ import annotations

import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

from hfdsl.cli.options import FAULT, NO_SOLUTION, Formats, Json, Restart, SolveOptions
from hfdsl.errors import ModelError

if TYPE_CHECKING:
    from hfdsl.results.core.run import Run


def command(
    options: SolveOptions,
    replications: Annotated[
        int | None, typer.Option(metavar="N", help="Average over N seeds, with Monte Carlo errors.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write DIR/SCENARIO/SET.csv.")] = None,
    formats: Formats = None,
    restart: Restart = False,
    as_json: Json = False,
) -> None:
    """Fit the model, then solve its baseline and scenarios."""
    if formats and (not out or replications is not None):
        raise ModelError("`--format` goes with `--out`, and not with `--replications`")
    if out:
        from hfdsl.results.folders.saving import check_request

        check_request(out, formats or ())
    if replications is not None:
        _replicate(options, replications, out, restart, as_json)
    outcome = options.solved(out, restart)
    if as_json:
        print(json.dumps(outcome.summary()))
    elif outcome.has_results:
        from hfdsl.cli.tables import print_run

        print_run(outcome)
    print_notes(outcome)
    notes = []
    if out and outcome.has_results:
        from hfdsl.results.folders.saving import write_folder

        tell(notes := write_folder(outcome, out, formats or ()))
    finish(outcome, options, notes)


def tell(notes: Sequence[str]) -> None:
    for note in notes:
        print(f"Note: {note}", file=sys.stderr)


def print_notes(outcome: Run) -> None:
    tell(outcome.results.notes)
    for failure in dict.fromkeys(outcome.failures.values()):
        print(failure, file=sys.stderr)


def finish(outcome: Run, options: SolveOptions, other_notes: Sequence[str]) -> NoReturn:
    if outcome.failures:
        raise typer.Exit(FAULT if outcome.has_fault else NO_SOLUTION)
    finish_solved(options, bool(outcome.results.notes or other_notes))


def finish_solved(options: SolveOptions, has_notes: bool) -> NoReturn:
    """Ends a command in which everything was solved."""
    if options.strict and has_notes:
        print("With `--strict`, a note is a failure.", file=sys.stderr)
        raise typer.Exit(NO_SOLUTION)
    raise typer.Exit


def _replicate(options: SolveOptions, count: int, out: Path | None, restart: bool, as_json: bool) -> NoReturn:
    from hfdsl.cli.tables import print_replications
    from hfdsl.results.sweeps.replications import replicate

    found = replicate(options.loaded(), options.job(), count, out, restart)
    if as_json:
        print(json.dumps(found.summary()))
    else:
        print_replications(found)
    tell(found.notes)
    finish_solved(options, bool(found.notes))
