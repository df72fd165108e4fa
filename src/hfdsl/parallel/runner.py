"""Maps a function over keyed tasks. Where they run is chosen once, around the whole run, by `task_runner`."""

import math
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeVar

from hfdsl.errors import HfdslError, ModelError
from .executors import Cluster, WorkerProcesses
from .journal import Journal
from .json_values import from_json
from .machine import affordable_workers
from .worker import Reply, TaskFunction, in_task, limit_to_one_thread, run_task

_Key = TypeVar("_Key")
# A callback that is given the label of a batch, how many of its tasks are done, and how many there are.
ProgressCallback = Callable[[str, int, int], None]

# About what a new process takes to import the numerical libraries and to unpickle a model.
_SECONDS_TO_START_WORKERS = 3.0


@dataclass(frozen=True)
class TaskResult:
    """A task's value, or the error that it failed with."""

    value: Any = None
    error: HfdslError | None = None


class _Runner:
    """The settings of a `task_runner` block, and the workers that it has started."""

    def __init__(
        self, workers: int | None, cluster: str | None, progress: ProgressCallback | None, journal: Journal | None
    ) -> None:
        if workers is not None and (not isinstance(workers, Integral) or workers < 1):
            raise ModelError(f"the number of workers must be a whole number from 1 up, not `{workers}`")
        if cluster is not None and (not isinstance(cluster, str) or not cluster.strip()):
            raise ModelError(f"a cluster is given by the address of its scheduler, not `{cluster}`")
        if cluster and workers:
            raise ModelError("a cluster has its own workers", hint="Give either the workers or the cluster.")
        self.workers, self.progress, self.journal = workers, progress, journal
        self.batches: Counter[str] = Counter()
        self.executor: Cluster | WorkerProcesses | None = None
        self._min_tasks_to_send = math.inf
        if cluster:
            self.executor, self._min_tasks_to_send = Cluster(cluster), 1
        elif workers and workers > 1:
            self.executor, self._min_tasks_to_send = WorkerProcesses(workers), 2

    def run(self, function: TaskFunction, tasks: dict[str, object]) -> Iterator[tuple[str, Reply]]:
        """Calls `function` on each argument in `tasks`, and yields each task's key and reply as it finishes.

        If the user chose neither a number of workers nor a cluster, the tasks begin in this process. The rest move to
        workers once the timings show that this would finish sooner. A task that runs in this process is removed from
        the dict `tasks`.
        """
        pickled_function = None
        if len(tasks) >= self._min_tasks_to_send:
            pickled_function = _pickle(function)
        elif tasks:
            may_start_workers, seconds = self.workers is None, []
            with limit_to_one_thread():
                while tasks and pickled_function is None:
                    key, started = next(iter(tasks)), time.perf_counter()
                    yield key, run_task(function, tasks.pop(key))
                    seconds.append(time.perf_counter() - started)
                    if may_start_workers and _workers_save_time(seconds, len(tasks)):
                        may_start_workers, pickled_function = False, _try_pickle(function)
        if pickled_function is not None:
            self.executor = self.executor or WorkerProcesses(affordable_workers())
            pickled_tasks = {key: _pickle(argument) for key, argument in tasks.items()}
            yield from self.executor.run(uuid.uuid4().hex, pickled_function, pickled_tasks)


_current: ContextVar[_Runner | None] = ContextVar("runner", default=None)


@contextmanager
def task_runner(
    workers: int | None = None,
    cluster: str | None = None,
    progress: ProgressCallback | None = None,
    journal: Journal | None = None,
) -> Iterator[None]:
    """Chooses where the tasks of `map_tasks` run within the `with` block.

    Args:
        workers: The number of local processes. By default, they start only once that would save time.
        cluster: The address of a Dask scheduler, in place of local processes.
        progress: Is called as tasks finish.
        journal: Saves finished tasks, and supplies those of an earlier run.
    """
    runner = _Runner(workers, cluster, progress, journal)
    token = _current.set(runner)
    try:
        yield
    finally:
        _current.reset(token)
        if runner.executor:
            runner.executor.close()


def map_tasks(
    function: TaskFunction,
    tasks: Mapping[_Key, object],
    label: str,
    is_final: Callable[[Any], bool] = lambda value: True,
) -> dict[_Key, TaskResult]:
    """Calls `function` on each argument in `tasks`, and returns the results under the same keys, in the same order.

    The enclosing `task_runner` decides where the tasks run, and whether their values are saved for a later run. If a
    task itself calls `map_tasks`, the inner tasks run in that task's process. A task that raises an error does not stop
    the others: its result holds the error, and is not saved.

    Args:
        function: Takes one argument, on which alone its value must depend. The value must be made of numbers, text,
            arrays, lists and dicts with text keys. The function is pickled, and sent once to each worker.
        tasks: The argument of each task, by a key that is a number, a text or a tuple of them.
        label: The name of this batch of tasks, on the progress bar and among the saved tasks.
        is_final: Tells whether a task's value may be saved. If it may not, a later run repeats the task.
    """
    if in_task.get():
        return {key: _decode_reply(run_task(function, argument)) for key, argument in tasks.items()}
    runner = _current.get()
    if runner is None:
        with task_runner():
            return map_tasks(function, tasks, label, is_final)
    runner.batches[label] += 1
    batch = label if runner.batches[label] == 1 else f"{label} #{runner.batches[label]}"
    arguments = {str(key): argument for key, argument in tasks.items()}
    assert len(arguments) == len(tasks), "two tasks have keys that read the same"
    saved = runner.journal.saved(batch) if runner.journal else {}
    results = {name: TaskResult(saved[name]) for name in arguments if name in saved}
    report = runner.progress or (lambda label, done, total: None)
    report(label, len(results), len(arguments))
    for name, reply in runner.run(function, {name: x for name, x in arguments.items() if name not in saved}):
        results[name] = _decode_reply(reply)
        if runner.journal and isinstance(reply, str) and is_final(results[name].value):
            runner.journal.save(batch, name, reply)
        report(label, len(results), len(arguments))
    return {key: results[str(key)] for key in tasks}


def _decode_reply(reply: Reply) -> TaskResult:
    """Converts a task's reply, which is either its value as JSON or its error, to a `TaskResult`."""
    return TaskResult(from_json(reply)) if isinstance(reply, str) else TaskResult(error=reply)


def _workers_save_time(seconds: list[float], tasks_left: int) -> bool:
    """Returns whether moving the remaining tasks to workers would save more time than starting the workers takes.

    `seconds` holds the duration of each task that has run so far, and `tasks_left` counts the remaining ones.
    """
    # The first task also compiles, as each worker's first would, so it says little about the rest.
    recent = seconds[1:][-20:] or seconds
    serial_seconds = tasks_left * sum(recent) / len(recent)
    # Tasks that have run only briefly give too noisy a forecast to act on.
    observed_seconds = sum(seconds[1:]) + seconds[0] / 4
    if serial_seconds < _SECONDS_TO_START_WORKERS or observed_seconds < _SECONDS_TO_START_WORKERS / 10:
        return False
    return serial_seconds * (1 - 1 / min(tasks_left, affordable_workers())) > _SECONDS_TO_START_WORKERS


def _pickle(value: object) -> bytes:
    from hfdsl.support.pickling import pickle_exactly

    return pickle_exactly(value)


def _try_pickle(function: TaskFunction) -> bytes | None:
    """Returns the pickled `function`, or None if it cannot be pickled.

    This is for workers that the user did not ask for. The tasks can then stay in this process, and the run need not
    fail.
    """
    try:
        return _pickle(function)
    except Exception:
        return None
