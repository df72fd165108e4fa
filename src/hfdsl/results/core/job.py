"""Loads a model, and solves it under the options of a job. The Python interface and the commands both start here."""

import sys
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path

import pandas as pd

from hfdsl.data.readers.sheet import Sheet
from hfdsl.errors import ModelError, SolveError, Source, check_names, recursion_guard
from hfdsl.model.check.includes import merge_extended_files
from hfdsl.model.check.loader import read_model
from hfdsl.model.check.scenarios import BASELINE
from hfdsl.parallel import Journal, task_runner
from hfdsl.parallel.json_values import to_json
from hfdsl.results.files.arguments import as_dict, as_names, as_path
from hfdsl.solve.equilibrium.search import SOLVERS
from hfdsl.study.preparation.scenarios import Scenarios
from hfdsl.study.study import Study
from hfdsl.support.cache import content_key
from hfdsl.support.deadline import time_limit
from hfdsl.support.object_cache import code_digest
from hfdsl.support.progress import ProgressDisplay, progress_display
from hfdsl.support.resources import find_model
from hfdsl.syntax.parser import parse
from .model_files import ModelFile, with_conduct
from .provenance import DataSource, Provenance, json_items, to_json_value
from .run import Run, run_study

_VERIFY_CHOICES = ("all", "sample", "none")


@dataclass(frozen=True)
class Job:
    """Holds the options of one solve, checked. The fields are the keywords of `Model.solve`, which explains each."""

    set: Mapping[str, object] | None = None
    conduct: Mapping[str, str] | None = None
    scenarios: str | Iterable[str] | None = None
    seed: int = 0
    solver: str = "auto"
    time_limit: float | None = None
    other_equilibria: int = 0
    workers: int | None = None
    cluster: str | None = None
    verify: str = "sample"
    strict: bool = False

    def __post_init__(self) -> None:
        """Raises a ModelError for a wrong option. Makes `set` and `conduct` dicts, and any `scenarios` a list."""
        check_names([self.solver], SOLVERS, "solver")
        if not isinstance(self.verify, str) or self.verify not in _VERIFY_CHOICES:
            raise ModelError(f"`verify` must be `all`, `sample` or `none`, not `{self.verify}`")
        for label, number in (("seed", self.seed), ("number of starts for other equilibria", self.other_equilibria)):
            if not isinstance(number, Integral) or number < 0:
                raise ModelError(f"the {label} must be a whole number from 0 up, not `{number}`")
        # Entering the limit refuses one that makes no sense, before any task starts.
        with suppress(SolveError), time_limit(self.time_limit):
            pass
        settings = {
            name: value.to_dict("index") if isinstance(value, pd.DataFrame) else value
            for name, value in as_dict(self.set, "set", '{"gamma": 8}').items()
        }
        object.__setattr__(self, "set", settings)
        object.__setattr__(self, "conduct", as_dict(self.conduct, "conduct", '{"goods": "bertrand"}'))
        if self.scenarios is not None:
            object.__setattr__(self, "scenarios", as_names(self.scenarios))

    def sorted_overrides(self) -> list[list[tuple[str, object]]]:
        """Returns two lists of (name, value) pairs, one for `set` and one for `conduct`.

        The pairs are sorted and hold only JSON's types, so that jobs with equal options have equal hashes.
        """
        return [sorted(json_items(overrides or {})) for overrides in (self.set, self.conduct)]


class LoadedModel:
    """Holds a model that has been read and checked, and solves it for any number of jobs.

    Attributes:
        nodes: The model's declarations.
        file: The texts that they were read from.
        data: The tables that were given in place of the model's own.
        other_files: Further inputs that no output may overwrite, such as a YAML file of parameters.
        scenarios: The checked scenarios, under the conducts that the model declares.
        model: The baseline as it is written, before anything is derived.
    """

    def __init__(
        self,
        model: str | Path | Source | ModelFile,
        data: Mapping[str, object] | None,
        other_files: Iterable[Path] = (),
    ) -> None:
        """Reads and checks a model, which is given by its path, its bundled name or its text. No data is read yet."""
        start_time = time.perf_counter()
        if isinstance(model, ModelFile):
            self.nodes, self.file = model.statements(), model
        elif isinstance(model, Source):
            self.nodes, self.file = merge_extended_files(parse(model), model.folder / model.name), ModelFile.read(model)
        else:
            path = find_model(as_path(model, "the model"))
            self.nodes, self.file = read_model(path), ModelFile.read(path)
        self.other_files = tuple(other_files)
        self.data = {name: _as_data_source(name, x) for name, x in as_dict(data, "data", '{"firms": frame}').items()}
        self.scenarios = Scenarios(self.nodes)
        self.model = self.scenarios[BASELINE].model
        check_names(self.data, self.model.tables, "data table")
        self._scenarios_by_conduct: dict[tuple[tuple[str, str], ...], Scenarios] = {(): self.scenarios}
        self._unreported_seconds = time.perf_counter() - start_time

    def scenarios_under(self, conduct: Mapping[str, str] | None) -> Scenarios:
        """Returns the checked scenarios of the model, after changing the conduct of some markets. The result is cached.

        `conduct` maps a market's name to its new conduct, as in `{"goods": "bertrand"}`. None changes nothing.
        """
        key = tuple((market, str(text)) for market, text in (conduct or {}).items())
        if key not in self._scenarios_by_conduct:
            self._scenarios_by_conduct[key] = Scenarios(with_conduct(self.nodes, conduct or {}))
        return self._scenarios_by_conduct[key]

    def build_study(self, job: Job, data: Mapping[str, DataSource | Sheet] | None = None) -> Study:
        """Derives the baseline's equations and reads the data, and returns the unsolved study for `job`.

        `data` holds the tables to use in place of the model's files. If it is None or empty, `self.data` is used.
        """
        study = Study(self.scenarios_under(job.conduct), data or self.data, job.set or {}, job.solver, job.seed)
        study.other_starts, study.verify = job.other_equilibria, job.verify
        # The time that loading took counts towards the first study alone.
        study.watch.seconds["compile"] += self._unreported_seconds
        self._unreported_seconds = 0.0
        return study

    def solve(self, job: Job, out: Path | None = None, restart: bool = False) -> Run:
        """Runs the fitting blocks and solves the job's scenarios.

        Finished tasks are saved in the folder `out`, and a second run resumes from them unless `restart` is true.
        """
        with self.task_context(job, out, restart=restart) as progress, time_limit(job.time_limit), recursion_guard():
            progress.show_activity("Deriving the equations and reading the data")
            provenance, study = self.provenance(job), self.build_study(job)
            study.progress = progress.show_solving
            return replace(run_study(study, job.scenarios), provenance=provenance)

    @contextmanager
    def task_context(
        self, job: Job, out: Path | None, strict: bool = False, restart: bool = False
    ) -> Iterator[ProgressDisplay]:
        """Makes the tasks of the `with` block run on the workers or cluster of `job`, and yields a progress display.

        A task is an independent piece of work, such as one point of a sweep or one draw of a bootstrap.

        Args:
            out: The folder in which finished tasks are saved, so that a later run can resume. None saves nothing.
            strict: Whether to raise a ModelError if `out` holds tasks from another model, data or options. Otherwise
                such tasks are discarded.
            restart: Whether to discard the saved tasks.
        """
        journal = Journal(out, lambda: self._input_digests(job), strict, restart) if out else None
        try:
            with progress_display() as progress, task_runner(job.workers, job.cluster, progress.show_tasks, journal):
                yield progress
        except KeyboardInterrupt:
            if journal and journal.path.exists():
                print(f"The finished tasks are saved in `{out}`: run this again to resume.", file=sys.stderr)
            raise

    def provenance(self, job: Job) -> Provenance:
        """Returns a record of the inputs and options that the job would be solved from."""
        settings, conduct = dict(job.set or {}), dict(job.conduct or {})
        options = job.seed, job.solver, self.other_files, job.verify
        return Provenance(with_conduct(self.nodes, conduct), self.data, settings, conduct, *options, self.file)

    def _input_digests(self, job: Job) -> dict[str, str]:
        """Returns a hash each of the model, the data, the options of `job` and the version of hfdsl.

        The tasks that an earlier run saved are reused only if all four hashes are unchanged.
        """
        provenance = self.provenance(job)
        data_hashes = {name: table["sha256"] for name, table in provenance.record["data"].items()}
        has_pipe = any(isinstance(x, Path) and x.exists() and not x.is_file() for x in provenance.tables.values())
        scenarios = sorted(self.scenarios if job.scenarios is None else job.scenarios)
        options = to_json_value([scenarios, job.seed, job.solver, job.other_equilibria, job.verify])
        inputs = {
            "model": sorted(file["sha256"] for file in provenance.record["model"]["files"]),
            # What comes through a pipe cannot be compared, so it always counts as changed.
            "data": [uuid.uuid4().hex] if has_pipe else data_hashes,
            "options": [*job.sorted_overrides(), options],
            "version of hfdsl": code_digest(),
        }
        return {name: content_key(to_json(value)) for name, value in inputs.items()}


def _as_data_source(name: str, table: object) -> DataSource:
    """Returns what a user gave for the table `name` as a DataFrame or a path, or raises a ModelError."""
    if isinstance(table, pd.DataFrame):
        return table
    return as_path(table, f"the table `{name}`, if not a pandas DataFrame,")
