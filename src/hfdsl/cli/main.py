"""The `hfdsl` command."""

from __future__ import annotations

import json
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..bundle import bundled_models
from ..errors import HfdslError, ModelError, SolveError, check_names, counted
from ..textfiles import read_text
from .options import Conduct, Data, ModelName, Params, Seed, Set, Solver, open_study

if TYPE_CHECKING:
    from ..study.study import Study

FAULT, NO_SOLUTION = 2, 3

app = typer.Typer(
    help="Solve economies of heterogeneous firms, written as .hfm files.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


@app.command("estimate", help="Run `solve`; a model's estimates and their standard errors are shown first.")
@app.command()
def solve(
    model: ModelName,
    data: Data = None,
    settings: Set = None,
    params: Params = None,
    conduct: Conduct = None,
    scenario: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Solve the baseline and this one only.")
    ] = None,
    seed: Seed = 0,
    replications: Annotated[
        int | None, typer.Option(metavar="N", help="Average over N seeds, with Monte Carlo errors.")
    ] = None,
    solver: Solver = "auto",
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write DIR/SCENARIO/SET.csv.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object instead of a table.")] = False,
) -> None:
    """Fit the model, then solve its baseline and scenarios."""
    if out and out.exists() and not out.is_dir():
        raise ModelError(f"`--out` takes a folder, but `{out}` is a file")
    if replications is not None:
        if out:
            raise ModelError("`--out` writes one sample, so it does not go with `--replications`", hint="Use `--json`.")
        seeds = range(seed, seed + replications)
        _replicate(
            lambda own: open_study(model, data, settings, params, conduct, own, solver)[0], seeds, scenario, as_json
        )
        return
    study, inputs = open_study(model, data, settings, params, conduct, seed, solver)
    from ..results.folder import write_folder
    from ..results.run import run
    from .tables import print_run, progress_bar

    with progress_bar(study):
        outcome = run(study, scenario or None)
    if as_json:
        print(json.dumps(outcome.summary()))
    elif outcome.results:
        print_run(outcome, study.declared.model.title)
    for message in (*(f"Note: {note}" for note in outcome.results.notes), *dict.fromkeys(outcome.failures.values())):
        print(message, file=sys.stderr)
    if out and outcome.results:
        write_folder(outcome, out, inputs)
    raise typer.Exit(NO_SOLUTION if outcome.failures else 0)


def _replicate(study_with: Callable[[int], Study], seeds: range, scenarios: list[str] | None, as_json: bool) -> None:
    from ..results.replications import replicate
    from ..results.run import run
    from .tables import print_replications

    found = replicate(lambda seed: run(study_with(seed), scenarios or None), seeds)
    if as_json:
        print(json.dumps(found.summary()))
    else:
        print_replications(found)
    for note in found.notes:
        print(f"Note: {note}", file=sys.stderr)


@app.command()
def check(
    model: ModelName,
    data: Data = None,
    settings: Set = None,
    params: Params = None,
    conduct: Conduct = None,
    seed: Seed = 0,
) -> None:
    """Look for errors in the model and its data, and count its equations and unknowns."""
    study, _ = open_study(model, data, settings, params, conduct, seed)
    from ..study import inspection

    inspection.check(study)
    economy = study.declared
    print(f"{economy.model.title or model}: no errors")
    for name in (name for name in economy.model.sets if name.isidentifier()):
        print(f"  set {name}: {counted(len(economy.elements(name)), 'element')}")
    print(f"  {counted(study.size, 'equation')}, {counted(study.size, 'unknown')}")
    for calibration, size in study.fitted_sizes.items():
        print(
            f"  {calibration.origin.label} adds {counted(size, 'match', 'matches')} and {counted(size, 'freed value')}"
        )
    print(f"  scenarios: {', '.join(study.scenarios)}")


@app.command("compile")
def compile_model(
    model: ModelName,
    data: Data = None,
    settings: Set = None,
    params: Params = None,
    conduct: Conduct = None,
    scenario: Annotated[str, typer.Option(metavar="NAME", help="The scenario to show.")] = "baseline",
    seed: Seed = 0,
    out: Annotated[Path | None, typer.Option(metavar="FILE.casadi", help="Also save a CasADi Function.")] = None,
) -> None:
    """Print the derived markups and equations."""
    if out and out.suffix != ".casadi":
        raise ModelError(f"`--out` takes a file name that ends in `.casadi`, not `{out}`")
    study, _ = open_study(model, data, settings, params, conduct, seed)
    check_names([scenario], study.scenarios, "scenario")
    from ..results.derivation import derivation
    from ..results.folder import staged
    from ..study.inspection import as_function

    print(derivation(study.models[scenario], study.scenarios[scenario].model))
    if out:
        function = as_function(study, scenario)
        with staged(out) as stage:
            function.save(str(stage / "function"))
            os.replace(stage / "function", out)


@app.command()
def models() -> None:
    """List the bundled models."""
    bundled = bundled_models()
    for name, path in bundled.items():
        title = re.search(r'^model "(.*?)"', read_text(path), re.MULTILINE)
        print(f"{name:{max(map(len, bundled))}}  {title[1] if title else ''}")
    print(f"\nTheir files are in {path.parent}")


def main(arguments: list[str] | None = None) -> None:
    try:
        app(arguments, prog_name="hfdsl")
    except HfdslError as error:
        print(error, file=sys.stderr)
        sys.exit(NO_SOLUTION if isinstance(error, SolveError) else FAULT)
    except (MemoryError, RecursionError) as error:
        cause = "needs more memory than there is" if isinstance(error, MemoryError) else "nests too deeply"
        print(f"the model {cause}", file=sys.stderr)
        sys.exit(FAULT)
