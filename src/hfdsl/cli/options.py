"""The options that the commands share. A command takes a group of them as one argument."""

from __future__ import annotations

import gc
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, is_dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, get_type_hints

from typer import Argument, Option

from hfdsl.support.deadline import record_interrupts
from hfdsl.support.progress import progress_display
from .arguments import parse_pairs, parse_value, read_parameters
from .completion import complete_conduct, complete_model, complete_parameter, complete_scenario, complete_table
from .log import show_log

if TYPE_CHECKING:
    from hfdsl.results.core.job import Job, LoadedModel
    from hfdsl.results.core.run import Run

Formats = Annotated[
    list[str] | None,
    Option("--format", metavar="KIND", help="With --out, also write xlsx, parquet, dta, tex, png, svg or pdf."),
]
Json = Annotated[bool, Option("--json", help="Print one JSON object instead of a table.")]
Restart = Annotated[bool, Option("--restart", help="Discard the tasks saved in DIR, and solve them anew.")]
# The options that pass to a job as they are, under the same names.
_JOB_OPTIONS = ("solver", "cluster", "time_limit", "other_equilibria", "verify", "strict")


def _choice(words: str, help: str) -> object:
    """Returns a Typer option whose value is one of `words`, which are written as in "auto|newton|ipopt".

    The words appear in the help and in Tab completion. The option does not check the value, since `Job` does.
    """
    return Option(metavar=words, help=help, autocompletion=lambda: words.split("|"))


@dataclass(frozen=True)
class ModelOptions:
    """The options that choose a model, its data and its parameters."""

    model: Annotated[
        str,
        Argument(metavar="MODEL", help="A .hfm file, or the name of a bundled model.", autocompletion=complete_model),
    ]
    data: Annotated[
        list[str] | None,
        Option(metavar="NAME=FILE", help="Read a table from another file.", autocompletion=complete_table),
    ] = None
    set: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="Set a parameter, before fitting.", autocompletion=complete_parameter),
    ] = None
    params: Annotated[Path | None, Option(metavar="FILE.yaml", help="Set parameters from a YAML file.")] = None
    conduct: Annotated[
        list[str] | None,
        Option(metavar="MARKET=CONDUCT", help="Change a market's conduct.", autocompletion=complete_conduct),
    ] = None
    seed: Annotated[int, Option(metavar="N", help="The seed of the model's draws.")] = 0

    def build_job(self) -> Job:
        """Returns the settings to run the model with. `--set` wins over `--params`."""
        settings = read_parameters(self.params) if self.params else {}
        settings |= {name: parse_value(text) for name, text in parse_pairs("--set", "NAME=VALUE", self.set).items()}
        conduct = parse_pairs("--conduct", "MARKET=CONDUCT", self.conduct)
        with _gc_paused():
            from hfdsl.results.core.job import Job
        return Job(settings, conduct, seed=self.seed)

    def load(self, *other_files: Path | None) -> LoadedModel:
        """Reads and checks the model. `other_files` are further inputs, which no output may overwrite."""
        files = parse_pairs("--data", "NAME=FILE", self.data)
        with _gc_paused(), progress_display() as progress:
            progress.show_activity("Checking the model")
            from hfdsl.results.core.job import LoadedModel

            return LoadedModel(self.model, files, filter(None, (self.params, *other_files)))


@dataclass(frozen=True)
class SolveOptions(ModelOptions):
    """The options of `ModelOptions`, and those that say how to solve."""

    scenario: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Solve the baseline and this one only.", autocompletion=complete_scenario),
    ] = None
    solver: Annotated[str, _choice("auto|newton|ipopt", "`auto` is Newton's method, and IPOPT if that fails.")] = "auto"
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
    verify: Annotated[str, _choice("all|sample|none", "Which decision makers to check for a gainful deviation.")] = (
        "sample"
    )
    strict: Annotated[bool, Option("--strict", help="Treat any note as a failure, with exit status 3.")] = False
    verbose: Annotated[
        bool, Option("--verbose", help="Show each strategy, linear solver and iteration on standard error.")
    ] = False

    def build_job(self) -> Job:
        """Returns the settings to run the model with, the solver's included."""
        shared = {name: getattr(self, name) for name in _JOB_OPTIONS}
        # The log shows this process alone, so it starts no workers unasked.
        workers = 1 if self.verbose and self.workers is None and self.cluster is None else self.workers
        return replace(super().build_job(), scenarios=self.scenario or None, workers=workers, **shared)

    def solve(self, out: Path | None = None, restart: bool = False) -> Run:
        """Solves the model. Tasks are saved in the folder `out`, and resumed from it unless `restart` is set."""
        job = self.build_job()
        return self.load().solve(job, out, restart)


@contextmanager
def _gc_paused() -> Iterator[None]:
    """Pauses garbage collection during the `with` block, and exempts all existing objects from later collections.

    This saves time around importing libraries and loading a model, whose many objects live until the process ends.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def flatten_options(command: Callable[..., None]) -> Callable[..., None]:
    """Wraps a command for Typer, which needs each option as a parameter of its own.

    A parameter of `command` whose type is a dataclass, such as `SolveOptions`, is replaced by that dataclass's fields.
    The wrapper packs their values up again, and runs the command with Ctrl-C and `--verbose` set up.
    """
    parameters = inspect.signature(command, eval_str=True).parameters
    groups = {name: parameter.annotation for name, parameter in parameters.items()}
    groups = {name: group for name, group in groups.items() if isinstance(group, type) and is_dataclass(group)}
    fields = {name: _fields_as_parameters(group) for name, group in groups.items()}

    def wrapper(**values: object) -> None:
        is_verbose = values.get("verbose")
        for name, group in groups.items():
            values[name] = group(**{field.name: values.pop(field.name) for field in fields[name]})
        gc.enable()
        with record_interrupts(), show_log() if is_verbose else nullcontext():
            command(**values)

    flat = [field for name, parameter in parameters.items() for field in fields.get(name, [parameter])]
    signature = inspect.Signature([parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in flat])
    wrapper.__signature__ = signature  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    wrapper.__doc__ = command.__doc__
    return wrapper


def _fields_as_parameters(group: type) -> list[inspect.Parameter]:
    """Returns the parameters of a dataclass's constructor, with their annotations evaluated."""
    types = get_type_hints(group, include_extras=True)
    return [field.replace(annotation=types[name]) for name, field in inspect.signature(group).parameters.items()]
