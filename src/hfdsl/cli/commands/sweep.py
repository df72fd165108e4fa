"""The command `hfdsl sweep`."""

from __future__ import annotations

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from hfdsl.cli.arguments import parse_pairs, parse_value_list, read_points
from hfdsl.cli.completion import complete_parameter
from hfdsl.cli.exit_status import NO_SOLUTION, exit_solved
from hfdsl.cli.options import Formats, Json, Restart, SolveOptions
from hfdsl.errors import ModelError, pluralize

if TYPE_CHECKING:
    import pandas as pd

# Enough to show a pattern without burying the table, which holds them all.
_MAX_FAILURES_SHOWN = 5


def command(
    options: SolveOptions,
    vary: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=V1,V2",
            help="The values of a parameter, of MARKET.conduct or of seed. Also 1..5 or 2,2.5,...,4.",
            autocompletion=complete_parameter,
        ),
    ] = None,
    points: Annotated[Path | None, Option(metavar="FILE.yaml", help="A grid, or a list of points.")] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Write DIR/sweep.csv, and resume what DIR holds.")] = None,
    formats: Formats = None,
    cold: Annotated[bool, Option("--cold", help="Start no point from another's solution.")] = False,
    restart: Restart = False,
    as_json: Json = False,
) -> None:
    """Solve the model at every point of a grid or list.

    Gives a row for each point and scenario, with every single value. Without --out, the rows are printed as CSV.
    """
    if formats and not out:
        raise ModelError("`--format` goes with `--out`")
    grids = []
    for text in vary or []:
        [(name, values)] = parse_pairs("--vary", "NAME=V1,V2", [text]).items()
        grids.append({name: parse_value_list(values)})
    factors, job = [*([read_points(points)] if points else []), *grids], options.build_job()
    from hfdsl.results.core.run import finite_or_none
    from hfdsl.results.files.formats import encode_table
    from hfdsl.results.sweeps.sweep import SWEEP_STEM, expand_points, run_sweep

    grid_points = expand_points(*factors)
    table = run_sweep(options.load(points), job, grid_points, out, cold, restart, formats or ())
    converged, _, failure, notes = (table[name] for name in table.attrs["status"])
    if as_json:
        rows = [{name: finite_or_none(x) for name, x in row.items()} for row in table.to_dict("records")]
        print(json.dumps({"rows": rows}))
    elif out:
        solved = f"{converged.sum():,} of {pluralize(len(table), 'row')} solved"
        print(f"{pluralize(len(grid_points), 'point')}, {solved}: {out / SWEEP_STEM}.csv")
    else:
        print(encode_table(table, "csv").decode(), end="")
    if notes.notna().any():
        print(f"Note: some results are not exact; see the column `{notes.name}`.", file=sys.stderr)
    if not converged.all():
        _print_failures(table[~converged], failure.name)
        raise Exit(NO_SOLUTION)
    exit_solved(options.strict, notes.notna().any())


def _print_failures(failed: pd.DataFrame, column: str) -> None:
    """Prints the first few failed points of a sweep's table, each with its message from `column`."""
    varied = failed.attrs["varied"]
    distinct = failed.drop_duplicates([*varied, column])
    for row in distinct.head(_MAX_FAILURES_SHOWN).to_dict("records"):
        print(f"At {', '.join(f'{name} = {row[name]}' for name in varied)}: {row[column]}", file=sys.stderr)
    if len(distinct) > _MAX_FAILURES_SHOWN:
        print(f"The column `{column}` has {len(distinct) - _MAX_FAILURES_SHOWN:,} more.", file=sys.stderr)
