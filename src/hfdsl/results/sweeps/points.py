"""Solves a model at many points, each as a task: other parameters, conducts or seeds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from hfdsl.data.economy.economy import Economy
from hfdsl.data.readers.sheet import load_sheet
from hfdsl.errors import HfdslError, ModelError, check_names
from hfdsl.model.check.scenarios import BASELINE
from hfdsl.parallel import Outcome, map_tasks
from hfdsl.parallel.json_values import encode
from hfdsl.results.core.job import Job, Loaded
from hfdsl.results.core.provenance import plain
from hfdsl.results.core.run import chosen, run
from hfdsl.study.preparation.warm_start import started_from
from hfdsl.study.study import Study
from hfdsl.support.cache import content_key
from hfdsl.support.deadline import in_time, seconds_left, time_limit
from hfdsl.support.progress import Bars

Point = Mapping[str, Any]
SEED, _CONDUCT = "seed", ".conduct"
# With fewer points, solving the middle one in each worker costs more than it saves.
_FEWEST_FOR_A_WARM_START = 4


def job_at(loaded: Loaded, job: Job, point: Point) -> Job:
    """A name is a parameter, `MARKET.conduct` or just the market, or `seed`."""
    parameters = [x.name for x in loaded.model.quantities_with_role("param") if not x.internal]
    markets = [market.name for market in loaded.model.markets]
    settings, conduct, seed = dict(job.set or {}), dict(job.conduct or {}), job.seed
    for name, value in point.items():
        if name in parameters:
            settings[name] = value
        elif str(name).removesuffix(_CONDUCT) in markets:
            conduct[name.removesuffix(_CONDUCT)] = value
        elif name in loaded.model.quantities:
            raise ModelError(f"`{name}` is not a parameter, so it cannot be varied")
        else:
            check_names([name], [*parameters, *(x + _CONDUCT for x in markets), SEED], "parameter, conduct or seed")
            seed = int(value) if isinstance(value, float) and value.is_integer() else value
    return replace(job, set=settings, conduct=conduct, seed=seed)


def solve_points(loaded: Loaded, jobs: Sequence[Job], label: str, warm: bool, bars: Bars) -> list[Outcome]:
    """Each value is the summary of a run. If `warm`, the jobs of one seed start from the solution of their middle one."""
    bars.working("Deriving the equations and reading the data")
    for job in jobs:
        loaded.under(job.conduct).derive(chosen(loaded.scenarios, job.scenarios))
    by_seed: dict[int, dict[str, Job]] = {}
    keys = [_key(job, warm) for job in jobs]
    for key, job in zip(keys, jobs, strict=True):
        by_seed.setdefault(job.seed, {})[key] = job
    tasks: dict[str, tuple[Job, Job | None]] = {}
    for group in by_seed.values():
        middle = [*group.values()][len(group) // 2] if warm and len(group) >= _FEWEST_FOR_A_WARM_START else None
        tasks |= {key: (job, middle) for key, job in group.items()}
    solver = _Solver(loaded)
    bars.working("")
    outcomes = map_tasks(solver, tasks, label, lambda summary: not summary["out_of_time"])
    if all(isinstance(outcome.error, ModelError) for outcome in outcomes.values()):
        raise outcomes[keys[0]].error  # type: ignore[misc]
    return [outcomes[key] for key in keys]


def _key(job: Job, warm: bool) -> str:
    given = [sorted(plain(part or {}).items()) for part in (job.set, job.conduct)]
    return content_key(encode([*given, int(job.seed), warm]))[:32]


class _Solver:
    """Reads the tables here, once, so that a worker needs no file."""

    def __init__(self, loaded: Loaded) -> None:
        self._loaded, self._tables = loaded, dict(loaded.data)
        for name, table in loaded.model.tables.items():
            # A table that cannot be read is reported where it is used, if it is.
            with suppress(ModelError):
                self._tables[name] = load_sheet(name, loaded.data.get(name, table.path), table.decimal)
        self._middle: tuple[str, Economy | None] = "", None

    def __call__(self, task: tuple[Job, Job | None]) -> dict[str, Any]:
        job, middle = task
        start = self._solution(middle) if middle else None
        with time_limit(job.time_limit):
            study = self._warm(job, start) if start else None
            outcome = run(study or self._study(job), job.scenarios)
            return {**outcome.summary(), "out_of_time": seconds_left() <= 0, "has_fault": outcome.has_fault}

    def _study(self, job: Job) -> Study:
        return self._loaded.study(job, self._tables)

    def _warm(self, job: Job, start: Economy) -> Study | None:
        """The study with its baseline solved from that start. A start must never be why a point fails."""
        study = self._study(job)
        study.started = partial(started_from, start)
        with suppress(HfdslError), in_time("the baseline"):
            study.solution(BASELINE)
            return study
        return None

    def _solution(self, job: Job) -> Economy | None:
        if self._middle[0] != _key(job, True):
            self._middle = _key(job, True), None
            with suppress(HfdslError), time_limit(job.time_limit):
                self._middle = self._middle[0], self._study(job).economy(BASELINE)
        return self._middle[1]
