"""Solves a model at many points, each as a task. A point gives values to some parameters, conducts or the seed."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from hfdsl.data.economy.economy import Economy
from hfdsl.data.readers.sheet import Sheet, load_sheet
from hfdsl.errors import HfdslError, ModelError, check_names
from hfdsl.model.check.scenarios import BASELINE
from hfdsl.parallel import TaskResult, map_tasks
from hfdsl.parallel.json_values import to_json
from hfdsl.results.core.job import Job, LoadedModel
from hfdsl.results.core.provenance import DataSource
from hfdsl.results.core.run import run_study, select_scenarios
from hfdsl.results.files.atomic_files import JsonObject
from hfdsl.study.preparation.warm_start import with_warm_start
from hfdsl.study.study import Study
from hfdsl.support.cache import content_key
from hfdsl.support.deadline import fail_at_deadline, seconds_left, time_limit
from hfdsl.support.progress import ProgressDisplay

SweepPoint: TypeAlias = Mapping[str, Any]
# A job to solve, and the job in the middle of its sweep, if that has enough points.
_PointTask: TypeAlias = tuple[Job, Job | None]

SEED = "seed"
_CONDUCT_SUFFIX = ".conduct"
# With fewer points, preparing the middle one in each worker costs more than it saves.
_MIN_POINTS_TO_SHARE = 4


def job_at_point(loaded: LoadedModel, job: Job, point: SweepPoint) -> Job:
    """Returns a copy of `job` with the values that `point` sets.

    A key of `point` is the name of a parameter, or `seed`, or `MARKET.conduct`, which may be shortened to the market's
    name. Any other key raises a ModelError.
    """
    parameters = [quantity.name for quantity in loaded.model.quantities_with_role("param") if not quantity.is_internal]
    markets = [market.name for market in loaded.model.markets]
    settings, conduct, seed = dict(job.set or {}), dict(job.conduct or {}), job.seed
    for name, value in point.items():
        if name in parameters:
            settings[name] = value
        elif str(name).removesuffix(_CONDUCT_SUFFIX) in markets:
            conduct[name.removesuffix(_CONDUCT_SUFFIX)] = value
        elif name in loaded.model.quantities:
            raise ModelError(f"`{name}` is not a parameter, so it cannot be varied")
        else:
            known = [*parameters, *(market + _CONDUCT_SUFFIX for market in markets), SEED]
            check_names([name], known, "parameter, conduct or seed")
            seed = int(value) if isinstance(value, float) and value.is_integer() else value
    return replace(job, set=settings, conduct=conduct, seed=seed)


def solve_points(
    loaded: LoadedModel,
    jobs: Sequence[Job],
    label: str,
    progress: ProgressDisplay,
    *,
    warm_start: bool,
    find_noise: bool = False,
) -> list[TaskResult]:
    """Solves each job as a task, under a progress bar with this `label`. Equal jobs are solved once.

    The jobs that share a seed take what does not depend on their settings from the job in the middle of their list.
    With `warm_start`, they also start from its baseline's solution. Neither is done for a seed with only a few jobs.

    Returns:
        A result for each job, which holds either its error or its `Run.summary()`. The summary has two more keys:
        `out_of_time` says that the time limit passed, and `has_fault` that a scenario failed with a ModelError.
        With `find_noise`, its key `noise` lists the single values of each scenario that cannot be told from 0.

    Raises:
        ModelError: If every job raises one, since the fault then lies in the model and not in a point.
    """
    progress.show_activity("Deriving the equations and reading the data")
    for job in jobs:
        loaded.scenarios_under(job.conduct).derive(select_scenarios(loaded.scenarios, job.scenarios))
    keys = [_task_key(job, warm_start) for job in jobs]
    jobs_by_seed: dict[int, dict[str, Job]] = {}
    for key, job in zip(keys, jobs, strict=True):
        jobs_by_seed.setdefault(job.seed, {})[key] = job
    tasks: dict[str, _PointTask] = {}
    for group in jobs_by_seed.values():
        middle_job = list(group.values())[len(group) // 2] if len(group) >= _MIN_POINTS_TO_SHARE else None
        tasks |= {key: (job, middle_job) for key, job in group.items()}
    solver = _PointSolver(loaded, warm_start, find_noise)
    progress.show_activity("")
    # A point that ran out of time is not saved, so that a second run tries it again.
    outcomes = map_tasks(solver, tasks, label, lambda summary: not summary["out_of_time"])
    model_errors = [outcome.error for outcome in outcomes.values() if isinstance(outcome.error, ModelError)]
    if len(model_errors) == len(outcomes):
        raise model_errors[0]
    return [outcomes[key] for key in keys]


def _task_key(job: Job, warm_start: bool) -> str:
    """Returns the key under which the result of `job` is saved.

    The key is a hash of the job's parameter values, conducts and seed, and of `warm_start`.
    """
    return content_key(to_json([*job.sorted_overrides(), int(job.seed), warm_start]))[:32]


class _MiddlePoint(NamedTuple):
    """The middle job of a sweep and its key, its study unless that is at fault, and its baseline if that is a start."""

    job: Job
    key: str
    study: Study | None
    start: Economy | None


class _PointSolver:
    """A callable that solves one point of a sweep.

    It reads the data tables when it is made, and is sent to each worker with them. So a worker needs no access to the
    data files.
    """

    def __init__(self, loaded: LoadedModel, warm_start: bool, find_noise: bool) -> None:
        self._loaded, self._warm_start, self._find_noise = loaded, warm_start, find_noise
        self._tables: dict[str, DataSource | Sheet] = dict(loaded.data)
        for name, table in loaded.model.tables.items():
            # A table that cannot be read is reported where it is used, if it is.
            with suppress(ModelError):
                self._tables[name] = load_sheet(name, loaded.data.get(name, table.path), table.options)
        self._middle: _MiddlePoint | None = None

    def __call__(self, task: _PointTask) -> JsonObject:
        """Solves one job, and returns the summary of its run.

        `task` is the job to solve, and the middle job of its sweep or None. If there is no warm start from the middle
        job, or that leads to no solution, the job is solved from scratch.
        """
        job, middle_job = task
        middle = self._prepare_middle(middle_job) if middle_job else None
        with time_limit(job.time_limit):
            study = _try_warm_start(self._build_study(job, middle), middle.start) if middle and middle.start else None
            run = run_study(study or self._build_study(job, middle), job.scenarios)
            summary = {**run.summary(), "out_of_time": seconds_left() <= 0, "has_fault": run.has_fault}
        if self._find_noise:
            scenarios = run.results.scenarios
            summary["noise"] = {name: list(filter(x.noise, x.single_values())) for name, x in scenarios.items()}
        return summary

    def _build_study(self, job: Job, middle: _MiddlePoint | None) -> Study:
        """Returns the unsolved study of `job`. It builds on the `middle` one if only the values of settings differ."""
        settings = job.set or {}
        is_alike = middle and job.conduct == middle.job.conduct and list(settings) == list(middle.job.set or {})
        if is_alike and middle and middle.study:
            return middle.study.with_other_settings(settings)
        return self._loaded.build_study(job, self._tables)

    def _prepare_middle(self, job: Job) -> _MiddlePoint:
        """Builds the study of the middle `job`, and solves its baseline if other points are to start from that.

        The latest result is cached, since many tasks have the same middle job.
        """
        if self._middle and self._middle.job is job:
            return self._middle
        key = _task_key(job, warm_start=True)
        if not self._middle or key != self._middle.key:
            self._middle, study, start = None, None, None
            with suppress(HfdslError), time_limit(job.time_limit):
                study = self._loaded.build_study(job, self._tables)
                start = study.economy(BASELINE) if self._warm_start else None
            self._middle = _MiddlePoint(job, key, study, start)
        return self._middle


def _try_warm_start(study: Study, start: Economy) -> Study | None:
    """Returns `study` with its baseline solved from the values in `start`, or None if that fails."""
    study.with_starting_values = partial(with_warm_start, start)
    with suppress(HfdslError), fail_at_deadline("the baseline"):
        study.solution(BASELINE)
        return study
    return None
