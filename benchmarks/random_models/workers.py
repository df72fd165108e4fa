"""Judges many seeds in worker processes, so that a model that hangs or kills its process stops no other."""

import multiprocessing
import queue
from collections.abc import Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from .generate import random_model
from .verdict import CRASHED, FAILED, Verdict, verdict_on

# hfdsl looks at its time limit between steps only, and the oracle needs time too.
_SECONDS_OF_GRACE = 30


def verdicts(seeds: Iterable[int], without: Collection[str], time_limit: float, jobs: int) -> Iterator[Verdict]:
    """Yields the verdicts in the order of the seeds."""
    workers, free = [_Worker(without, time_limit) for _ in range(jobs)], queue.SimpleQueue()
    for worker in workers:
        free.put(worker)

    def run(seed: int) -> Verdict:
        worker = free.get()
        try:
            return worker.verdict(seed)
        finally:
            free.put(worker)

    try:
        with ThreadPoolExecutor(jobs) as threads:
            yield from threads.map(run, seeds)
    finally:
        for worker in workers:
            worker.stop()


class _Worker:
    """A process that starts when it is needed, and is replaced if it dies or overruns."""

    def __init__(self, without: Collection[str], time_limit: float) -> None:
        self._without, self._time_limit, self._process = without, time_limit, None

    def verdict(self, seed: int) -> Verdict:
        if self._process is None:
            context = multiprocessing.get_context("spawn")
            self._pipe, other_end = context.Pipe()
            arguments = other_end, self._without, self._time_limit
            self._process = context.Process(target=_serve, args=arguments, daemon=True)
            self._process.start()
            other_end.close()
        seconds = self._time_limit + _SECONDS_OF_GRACE
        try:
            self._pipe.send(seed)
            if self._pipe.poll(seconds):
                return self._pipe.recv()
            verdict = Verdict(FAILED, ("it overran the time limit, and its process was stopped",), seconds)
        except (EOFError, OSError):
            verdict = Verdict(CRASHED, ("its process died",))
        self.stop()
        return verdict

    def stop(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._pipe.close()
            self._process = None


def _serve(pipe, without: Collection[str], time_limit: float) -> None:
    with suppress(EOFError, BrokenPipeError, KeyboardInterrupt):
        while True:
            pipe.send(verdict_on(random_model(pipe.recv(), without), time_limit))
