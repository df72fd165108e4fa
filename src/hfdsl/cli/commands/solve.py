"""The command `hfdsl solve`."""

import json
from pathlib import Path
from typing import Annotated, NoReturn

import typer

from hfdsl.cli.exit_status import exit_after_run, exit_solved, print_notes, print_notes_and_failures
from hfdsl.cli.options import Formats, Json, Restart, SolveOptions
from hfdsl.errors import ModelError


def command(
    options: SolveOptions,
    replications: Annotated[
        int | None, typer.Option(metavar="N", help="Average over N seeds, with Monte Carlo errors.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write DIR/SCENARIO/SET.csv.")] = None,
    formats: Formats = None,
    restart: Restart = False,
    as_json: Json = False,
    show_all: Annotated[bool, typer.Option("--all", help="Also show the parameters that no scenario changes.")] = False,
) -> None:
    """Fit the model, then solve its baseline and scenarios."""
    if formats and (not out or replications is not None):
        raise ModelError("`--format` goes with `--out`, and not with `--replications`")
    if out:
        from hfdsl.results.folders import check_output_options

        check_output_options(out, formats or ())
    if replications is not None:
        _replicate(options, replications, out, restart, as_json, show_all)
    run = options.solve(out, restart)
    if as_json:
        print(json.dumps(run.summary()))
    elif run.has_results:
        from hfdsl.cli.tables import print_run

        print_run(run, show_all)
    print_notes_and_failures(run)
    notes = []
    if out and run.has_results:
        from hfdsl.results.folders import write_result_folder

        notes = write_result_folder(run, out, formats or ())
        print_notes(notes)
    exit_after_run(run, options.strict, notes)


def _replicate(
    options: SolveOptions, count: int, out: Path | None, restart: bool, as_json: bool, show_all: bool
) -> NoReturn:
    """Solves the model for `count` seeds, prints the means, and exits."""
    from hfdsl.cli.tables import print_replications
    from hfdsl.results.sweeps.sweep import run_replications

    loaded, job = options.load(), options.build_job()
    replications = run_replications(loaded, job, count, out, restart)
    if as_json:
        print(json.dumps(replications.summary()))
    else:
        print_replications(replications, loaded.model, job.set or {}, show_all)
    print_notes(replications.notes)
    exit_solved(options.strict, bool(replications.notes))
