"""`hfdsl report`."""

from pathlib import Path
from typing import Annotated

import typer

from hfdsl.cli.options import SolveOptions
from hfdsl.errors import ModelError
from hfdsl.support.progress import progress_bars
from .solve import finish, print_notes, tell


def command(
    options: SolveOptions,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Where to write. By default, the model's name here.")
    ] = None,
) -> None:
    """Solve the model, and write one HTML page that needs no network.

    It holds the scenarios side by side, figures, estimates, fit, parameters, the typeset model and its derived conditions.
    """
    out = out or Path(Path(options.model).stem + ".html")
    if out.suffix.lower() != ".html":
        raise ModelError(f"`--out` takes a file name that ends in `.html`, not `{out}`")
    from hfdsl.results.files.atomic_files import check_target, is_sealed

    check_target(out, [], is_sealed)
    outcome = options.solved()
    print_notes(outcome)
    notes = []
    if outcome.has_results:
        with progress_bars() as bars:
            bars.working("Writing the report")
            from hfdsl.results.render.html import write_report

            notes = write_report(outcome, out)
        tell(notes)
        print(f"Wrote {out}")
    finish(outcome, options, notes)
