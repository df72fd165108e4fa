"""The options that the commands share. A command takes a group of them as one argument."""

from __future__ import annotations

import gc
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, is_dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_type_hints

from typer import Argument, Option

from hfdsl.support.deadline import heeding_interrupts
from hfdsl.support.progress import progress_bars
from .arguments import pairs_of, read_parameters, value_of
from .completion import conducts, declared, models
from .log import log_shown

if TYPE_CHECKING:
    from hfdsl.results.core.job import Job, Loaded
    from hfdsl.results.core.run import Run
    from hfdsl.study.study import Study

FAULT, NO_SOLUTION = 2, 3

Formats = Annotated[
    list[str] | None,
    Option("--format", metavar="KIND", help="With --out, also write xlsx, parquet, dta, tex, png, svg or pdf."),
]
Json = Annotated[bool, Option("--json", help="Print one JSON object instead of a table.")]
Restart = Annotated[bool, Option("--restart", help="Discard the tasks saved in DIR, and solve them anew.")]


@dataclass(frozen=True)
class ModelOptions:
    """What says which model, on which data."""

    model: Annotated[
        str, Argument(metavar="MODEL", help="A .hfm file, or the name of a bundled model.", autocompletion=models)
    ]
    data: Annotated[
        list[str] | None,
        Option(metavar="NAME=FILE", help="Read a table from another file.", autocompletion=declared("Data", "=")),
    ] = None
    set: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=VALUE", help="Set a parameter, before fitting.", autocompletion=declared("Parameter", "=")
        ),
    ] = None
    params: Annotated[Path | None, Option(metavar="FILE.yaml", help="Set parameters from a YAML file.")] = None
    conduct: Annotated[
        list[str] | None, Option(metavar="MARKET=CONDUCT", help="Change a market's conduct.", autocompletion=conducts)
    ] = None
    seed: Annotated[int, Option(metavar="N", help="The seed of the model's draws.")] = 0

    def job(self) -> Job:
        settings = read_parameters(self.params) if self.params else {}
        settings |= {name: value_of(text) for name, text in pairs_of("--set", "NAME=VALUE", self.set).items()}
        conduct = pairs_of("--conduct", "MARKET=CONDUCT", self.conduct)
        with _without_collection():
            from hfdsl.results.core.job import Job
        return Job(settings, conduct, seed=self.seed)

    def loaded(self, *other_files: Path | None) -> Loaded:
        files = pairs_of("--data", "NAME=FILE", self.data)
        with _without_collection(), progress_bars() as bars:
            bars.working("Checking the model")
            from hfdsl.results.core.job import Loaded

            return Loaded(self.model, files, filter(None, (self.params, *other_files)))

    def study(self) -> Study:
        """With every scenario derived."""
        job, loaded = self.job(), self.loaded()
        with progress_bars() as bars:
            bars.working("Deriving the equations and reading the data")
            study = loaded.study(job)
            study.scenarios.derive(study.scenarios)
        return study

    def inputs(self, study: Study) -> list[Path]:
        """The data files that the study reads."""
        files = pairs_of("--data", "NAME=FILE", self.data)
        return [Path(files.get(name, table.path)) for name, table in study.declared.model.tables.items()]


@dataclass(frozen=True)
class SolveOptions(ModelOptions):
    """What also says how to solve it."""

    scenario: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Solve the baseline and this one only.", autocompletion=declared("Scenario")),
    ] = None
    solver: Annotated[
        str,
        Option(
            metavar="auto|newton|ipopt",
            help="`auto` is Newton's method, and IPOPT if that fails.",
            autocompletion=lambda: ["auto", "newton", "ipopt"],
        ),
    ] = "auto"
    workers: Annotated[
        int | None, Option(metavar="N", help="Run tasks in N processes. By default, in as many as repay starting.")
    ] = None
    cluster: Annotated[str | None, Option(metavar="ADDRESS", help="Run tasks on this Dask scheduler's workers.")] = None
    time_limit: Annotated[
        float | None, Option(metavar="SECONDS", help="Give up after this long; in a sweep, at each point.")
    ] = None
    other_equilibria: Annotated[
        int, Option(metavar="N", help="Look for another equilibrium from N scattered starts.")
    ] = 0
    verify: Annotated[
        str,
        Option(
            metavar="all|sample|none",
            help="Which decision makers to check for a gainful deviation.",
            autocompletion=lambda: ["all", "sample", "none"],
        ),
    ] = "sample"
    strict: Annotated[bool, Option("--strict", help="Treat any note as a failure, with exit status 3.")] = False
    verbose: Annotated[
        bool, Option("--verbose", help="Show each strategy, linear solver and iteration on standard error.")
    ] = False

    def job(self) -> Job:
        shared = ("solver", "cluster", "time_limit", "other_equilibria", "verify", "strict")
        # The log shows this process alone, so it starts no workers unasked.
        workers = 1 if self.verbose and self.workers is None and self.cluster is None else self.workers
        return replace(
            super().job(), scenarios=self.scenario or None, workers=workers, **{x: getattr(self, x) for x in shared}
        )

    def solved(self, out: Path | None = None, restart: bool = False) -> Run:
        job = self.job()
        return self.loaded().solved(job, out, restart)


@contextmanager
def _without_collection() -> Iterator[None]:
    """Libraries and models last as long as the command, so searching them for garbage would only take time."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def with_options(command: Callable[..., None]) -> Callable[..., None]:
    """The command as Typer needs it, with each option of a group as an argument of its own."""
    own = inspect.signature(command, eval_str=True).parameters
    groups: dict[str, Any] = {name: x.annotation for name, x in own.items() if is_dataclass(x.annotation)}
    members = {name: _members(group) for name, group in groups.items()}

    def spread(**given: Any) -> None:
        is_verbose = given.get("verbose")
        grouped = {name: group(**{x.name: given.pop(x.name) for x in members[name]}) for name, group in groups.items()}
        gc.enable()
        with heeding_interrupts(), log_shown() if is_verbose else nullcontext():
            command(**grouped, **given)

    flat = [member.replace(kind=member.KEYWORD_ONLY) for name, x in own.items() for member in members.get(name, [x])]
    spread.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    spread.__annotations__, spread.__doc__ = {x.name: x.annotation for x in flat}, command.__doc__
    return spread


def _members(group: type) -> list[inspect.Parameter]:
    types = get_type_hints(group, include_extras=True)
    return [x.replace(annotation=types[name]) for name, x in inspect.signature(group).parameters.items()]
