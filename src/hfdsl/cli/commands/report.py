"""The command `hfdsl report`."""

from pathlib import Path
from typing import Annotated

import typer

from hfdsl.cli.exit_status import exit_after_run, print_notes, print_notes_and_failures
from hfdsl.cli.options import SolveOptions
from hfdsl.errors import ModelError
from hfdsl.support.progress import progress_display


def command(
    options: SolveOptions,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Where to write. By default, the model's name here.")
    ] = None,
) -> None:
    """Solve the model, and write one HTML page that needs no network.

    It holds the scenarios side by side, figures, estimates, fit, parameters, the typeset model and its derived
    conditions.
    """
    out = out or Path(Path(options.model).stem + ".html")
    if out.suffix.lower() != ".html":
        raise ModelError(f"`--out` takes a file name that ends in `.html`, not `{out}`")
    from hfdsl.results.files.atomic_files import check_overwritable, is_sealed

    check_overwritable(out, [], is_sealed)
    run = options.solve()
    print_notes_and_failures(run)
    notes = []
    if run.has_results:
        with progress_display() as progress:
            progress.show_activity("Writing the report")
            from hfdsl.results.render.html import write_report

            notes = write_report(run, out)
        print_notes(notes)
        print(f"Wrote {out}")
    exit_after_run(run, options.strict, notes)
