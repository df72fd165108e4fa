"""Maps a function over keyed tasks, in the place that the caller of the whole run chose."""

from __future__ import annotations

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
from .cluster import Cluster
from .journal import Journal
from .json_values import decode
from .processes import Processes, affordable_workers
from .worker import Reply, attempt, in_task, one_thread

Key = TypeVar("Key")
# Is told what is running, how many of its tasks are done, and how many there are.
Progress = Callable[[str, int, int], None]

_SECONDS_TO_START_WORKERS = 3.0


@dataclass(frozen=True)
class Outcome:
    """A task's value, or the error that it failed with."""

    value: Any = None
    error: HfdslError | None = None


class _Runner:
    def __init__(
        self, workers: int | None, cluster: str | None, progress: Progress | None, journal: Journal | None
    ) -> None:
        if workers is not None and (not isinstance(workers, Integral) or workers < 1):
            raise ModelError(f"the number of workers must be a whole number from 1 up, not `{workers}`")
        if cluster is not None and (not isinstance(cluster, str) or not cluster.strip()):
            raise ModelError(f"a cluster is given by the address of its scheduler, not `{cluster}`")
        if cluster and workers:
            raise ModelError("a cluster has its own workers", hint="Give either the workers or the cluster.")
        self.workers, self.progress, self.journal = workers, progress, journal
        self._fewest_to_send = 1 if cluster else 2 if workers and workers > 1 else math.inf
        self.batches: Counter[str] = Counter()
        self.others: Cluster | Processes | None = Cluster(cluster) if cluster else None
        if workers and workers > 1:
            self.others = Processes(workers)

    def run(self, function: Callable[[Any], Any], tasks: dict[str, Any]) -> Iterator[tuple[str, Reply]]:
        packed = None
        if len(tasks) >= self._fewest_to_send:
            packed = _pack(function)
        elif tasks:
            may_share, seconds = self.workers is None, []
            with one_thread():
                while tasks and packed is None:
                    key, started = next(iter(tasks)), time.perf_counter()
                    yield key, attempt(function, tasks.pop(key))
                    seconds.append(time.perf_counter() - started)
                    if may_share and _repays_workers(seconds, len(tasks)):
                        may_share, packed = False, _pack_if_possible(function)
        if packed is not None:
            self.others = self.others or Processes(affordable_workers())
            yield from self.others.run(uuid.uuid4().hex, packed, {key: _pack(x) for key, x in tasks.items()})


_current: ContextVar[_Runner | None] = ContextVar("runner", default=None)


@contextmanager
def running(
    workers: int | None = None,
    cluster: str | None = None,
    progress: Progress | None = None,
    journal: Journal | None = None,
) -> Iterator[None]:
    """Says where the tasks inside run, and who is told of them. By default, workers start when they repay it."""
    runner = _Runner(workers, cluster, progress, journal)
    token = _current.set(runner)
    try:
        yield
    finally:
        _current.reset(token)
        if runner.others:
            runner.others.close()


def map_tasks(
    function: Callable[[Any], Any],
    tasks: Mapping[Key, Any],
    label: str,
    is_final: Callable[[Any], bool] = lambda value: True,
) -> dict[Key, Outcome]:
    """The outcome of `function(argument)` for each task's argument, under the task's key and in the tasks' order.

    The function is pickled, once for each worker. Its value must depend on its argument alone, and be made of numbers,
    text, arrays, lists and dicts with text keys. A key is a number, text or a tuple of them. Tasks that a task starts
    run in its own process. A second run repeats the tasks that failed, and those whose value is not final.
    """
    if in_task.get():
        return {key: _outcome(attempt(function, argument)) for key, argument in tasks.items()}
    runner = _current.get()
    if runner is None:
        with running():
            return map_tasks(function, tasks, label, is_final)
    runner.batches[label] += 1
    batch = label if runner.batches[label] == 1 else f"{label} #{runner.batches[label]}"
    named = {str(key): argument for key, argument in tasks.items()}
    assert len(named) == len(tasks), "two tasks have keys that read the same"
    saved = runner.journal.saved(batch) if runner.journal else {}
    outcomes = {name: Outcome(saved[name]) for name in named if name in saved}
    tell = runner.progress or (lambda label, done, total: None)
    tell(label, len(outcomes), len(named))
    for name, reply in runner.run(function, {name: x for name, x in named.items() if name not in saved}):
        outcomes[name] = _outcome(reply)
        if runner.journal and isinstance(reply, str) and is_final(outcomes[name].value):
            runner.journal.save(batch, name, reply)
        tell(label, len(outcomes), len(named))
    return {key: outcomes[str(key)] for key in tasks}


def _outcome(reply: Reply) -> Outcome:
    return Outcome(decode(reply)) if isinstance(reply, str) else Outcome(error=reply)


def _repays_workers(seconds: list[float], left: int) -> bool:
    # The first task also compiles, as each worker's first would.
    recent = seconds[1:][-20:] or seconds
    rest = left * sum(recent) / len(recent)
    if rest < _SECONDS_TO_START_WORKERS or sum(seconds[1:]) + seconds[0] / 4 < _SECONDS_TO_START_WORKERS / 10:
        return False
    return rest * (1 - 1 / min(left, affordable_workers())) > _SECONDS_TO_START_WORKERS


def _pack(value: Any) -> bytes:
    from hfdsl.support.pickling import pickled

    return pickled(value)


def _pack_if_possible(function: Callable[[Any], Any]) -> bytes | None:
    """Workers that nobody asked for must not be the reason that a run fails."""
    try:
        return _pack(function)
    except Exception:
        return None
