"""A loaded model, and what it is asked to solve."""

from __future__ import annotations

import sys
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

import pandas as pd

from hfdsl.errors import ModelError, SolveError, Source, check_names
from hfdsl.model.check.includes import Nodes, replaced, with_base
from hfdsl.model.check.loader import read_model
from hfdsl.model.check.scenarios import BASELINE
from hfdsl.parallel import Journal, running
from hfdsl.parallel.json_values import encode
from hfdsl.results.files.arguments import as_mapping, as_names, as_path
from hfdsl.solve.equilibrium.search import SOLVERS
from hfdsl.study.preparation.scenarios import Scenarios
from hfdsl.study.study import Study
from hfdsl.support.cache import content_key
from hfdsl.support.deadline import time_limit
from hfdsl.support.object_cache import code_digest
from hfdsl.support.progress import Bars, progress_bars
from hfdsl.support.resources import find_model
from hfdsl.syntax import ast as t
from hfdsl.syntax.parser import parse
from .provenance import CONDUCT, Provenance, plain
from .run import Run, run

COVERAGES = ("all", "sample", "none")


@dataclass(frozen=True)
class Job:
    """The fields are the keywords of `Model.solve`."""

    set: Mapping[str, Any] | None = None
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
        check_names([self.solver], SOLVERS, "solver")
        if not isinstance(self.verify, str) or self.verify not in COVERAGES:
            raise ModelError(f"`verify` must be `all`, `sample` or `none`, not `{self.verify}`")
        for what, number in (("seed", self.seed), ("number of starts for other equilibria", self.other_equilibria)):
            if not isinstance(number, Integral) or number < 0:
                raise ModelError(f"the {what} must be a whole number from 0 up, not `{number}`")
        # Refuses a limit that makes no sense before any task starts.
        with suppress(SolveError), time_limit(self.time_limit):
            pass
        given = as_mapping(self.set, "set", '{"gamma": 8}').items()
        object.__setattr__(
            self, "set", {name: x.to_dict("index") if isinstance(x, pd.DataFrame) else x for name, x in given}
        )
        object.__setattr__(self, "conduct", as_mapping(self.conduct, "conduct", '{"goods": "bertrand"}'))
        if self.scenarios is not None:
            object.__setattr__(self, "scenarios", as_names(self.scenarios))


class Loaded:
    """`data` holds the tables given in place of the model's own. `other_files` are further inputs, such as a YAML file."""

    def __init__(
        self, model: str | Path | Source, data: Mapping[str, Any] | None, other_files: Iterable[Path] = ()
    ) -> None:
        started = time.perf_counter()
        if isinstance(model, Source):
            self.nodes = with_base(parse(model), model.folder / model.name)
        else:
            self.nodes = read_model(find_model(as_path(model, "the model")))
        self.other_files = tuple(other_files)
        self.data = {
            name: x if isinstance(x, pd.DataFrame) else as_path(x, f"the table `{name}`, if not a pandas DataFrame,")
            for name, x in as_mapping(data, "data", '{"firms": frame}').items()
        }
        self.scenarios = Scenarios(self.nodes)
        self.model = self.scenarios[BASELINE].model
        check_names(self.data, self.model.tables, "data table")
        self._by_conduct: dict[tuple, Scenarios] = {(): self.scenarios}
        self._seconds = time.perf_counter() - started

    def under(self, conduct: Mapping[str, str] | None) -> Scenarios:
        key = tuple((market, str(text)) for market, text in (conduct or {}).items())
        if key not in self._by_conduct:
            self._by_conduct[key] = Scenarios(self._declarations(conduct))
        return self._by_conduct[key]

    def _declarations(self, conduct: Mapping[str, str] | None) -> Nodes:
        changes: list[t.Node] = []
        for market, text in (conduct or {}).items():
            check_names([market], [x.name for x in self.model.markets], "market")
            parsed = parse(Source(CONDUCT, f"{market}.conduct = {text}"))
            if len(parsed) != 1 or not isinstance(parsed[0], t.ConductChange):
                raise ModelError(f"`{text}` is not a conduct")
            changes += parsed
        return replaced(self.nodes, changes, adding=False) if changes else self.nodes

    def study(self, job: Job, data: Mapping[str, Any] | None = None) -> Study:
        study = Study(self.under(job.conduct), data or self.data, job.set or {}, job.solver, job.seed)
        study.other_starts, study.verify = job.other_equilibria, job.verify
        study.watch.seconds["compile"] += self._seconds
        self._seconds = 0.0
        return study

    def solved(self, job: Job, out: Path | None = None, restart: bool = False) -> Run:
        """Fits and solves. Finished tasks are saved in the folder `out`, and a second run resumes from them."""
        with self.running(job, out, restart=restart) as bars, time_limit(job.time_limit):
            bars.working("Deriving the equations and reading the data")
            provenance, study = self.provenance(job), self.study(job)
            study.progress = bars.solving
            outcome = run(study, job.scenarios)
            outcome.results._provenance = provenance
            return outcome

    @contextmanager
    def running(self, job: Job, out: Path | None, strict: bool = False, restart: bool = False) -> Iterator[Bars]:
        journal = Journal(out, lambda: self._digests(job), strict, restart) if out else None
        try:
            with progress_bars() as bars, running(job.workers, job.cluster, bars.tasks, journal):
                yield bars
        except KeyboardInterrupt:
            if journal and journal.path.exists():
                print(f"The finished tasks are saved in `{out}`: run this again to resume.", file=sys.stderr)
            raise

    def provenance(self, job: Job) -> Provenance:
        return Provenance(
            self._declarations(job.conduct),
            self.data,
            dict(job.set or {}),
            dict(job.conduct or {}),
            job.seed,
            job.solver,
            self.other_files,
            job.verify,
        )

    def _digests(self, job: Job) -> dict[str, str]:
        """Of all that decides a result."""
        provenance = self.provenance(job)
        # What comes through a pipe cannot be compared, so it counts as changed.
        piped = any(isinstance(x, Path) and x.exists() and not x.is_file() for x in provenance.tables.values())
        parts = {
            "model": sorted(file["sha256"] for file in provenance.record["model"]["files"]),
            "data": [uuid.uuid4().hex]
            if piped
            else {name: x["sha256"] for name, x in provenance.record["data"].items()},
            "options": [
                *(sorted(plain(given or {}).items()) for given in (job.set, job.conduct)),
                plain(
                    [
                        sorted(self.scenarios if job.scenarios is None else job.scenarios),
                        job.seed,
                        job.solver,
                        job.other_equilibria,
                        job.verify,
                    ]
                ),
            ],
            "version of hfdsl": code_digest(),
        }
        return {name: content_key(encode(part)) for name, part in parts.items()}
