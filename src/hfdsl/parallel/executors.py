"""Runs tasks outside this process: in worker processes on this machine, or on a Dask cluster."""

from __future__ import annotations

import json
import os
import queue
import signal
import sys
import threading
import time
import warnings
from collections import deque
from collections.abc import Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hfdsl.errors import ModelError, SolveError
from hfdsl.support.deadline import check_time
from hfdsl.support.text_files import read_text
from .worker import POLL_SECONDS, Reply, run_pickled_task, software_version

if TYPE_CHECKING:
    import distributed

# The last is for Apple's Accelerate, which NumPy uses on a Mac, and which cannot be limited once it is loaded.
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# Enough for a busy scheduler; a mistyped address is then reported sooner than with Dask's 30 seconds.
_SECONDS_TO_CONNECT = 10


class WorkerProcesses:
    """Runs tasks in up to `count` worker processes on this machine.

    The library loky starts them, since it does not run the user's main script again. Each worker is a pool of one
    process. So when a worker dies, it is known which task was lost, and the other workers go on.
    """

    def __init__(self, count: int) -> None:
        self._count, self._pools = count, dict[int, Any]()
        self._earlier_threads = set(threading.enumerate())

    def run(self, batch_id: str, pickled_function: bytes, tasks: Mapping[str, bytes]) -> Iterator[tuple[str, Reply]]:
        """Calls `pickled_function` on each pickled argument in `tasks`, and yields (key, reply) as each task ends.

        `batch_id` is unique to this call. A worker keeps the function under that id, so the function is sent to each
        worker only once. A task whose worker dies is tried once more, and after a second death its reply is a
        SolveError.
        """
        waiting, idle = deque(tasks), list(reversed(range(self._count)))
        # For each running task: its worker's number, its key, and whether the function was sent along with it.
        busy: dict[Future[Reply], tuple[int, str, bool]] = {}
        has_function, retried = set[int](), set[str]()
        while waiting or busy:
            while waiting and idle:
                worker, key = idle.pop(), waiting.popleft()
                sent_function = worker not in has_function
                future = self._submit(worker, batch_id, pickled_function if sent_function else None, tasks[key])
                busy[future] = worker, key, sent_function
                has_function.add(worker)
            check_time()
            for future in wait(busy, POLL_SECONDS, FIRST_COMPLETED).done:
                worker, key, sent_function = busy.pop(future)
                idle.append(worker)
                if future.exception() is None:
                    yield key, future.result()
                    continue
                self._pools.pop(worker).shutdown(kill_workers=True)
                has_function.remove(worker)
                died = isinstance(future.exception(), BrokenExecutor)
                if not sent_function and not died:
                    # loky replaces a worker whose memory has grown, and the new one lacks the function.
                    waiting.append(key)
                elif key not in retried:
                    retried.add(key)
                    waiting.append(key)
                elif died:
                    yield key, SolveError("the task's process died twice; it may have run out of memory")
                else:
                    yield key, SolveError(f"a worker could not start the task: {future.exception()}")

    def _submit(self, worker: int, *arguments: str | bytes | None) -> Future[Reply]:
        """Sends one task to the worker with the number `worker`, and starts that worker if it is not running.

        `arguments` are passed to `run_pickled_task`. If the worker has died, the returned future holds the error.
        """
        from loky import ProcessPoolExecutor  # type: ignore[import-untyped]

        if worker not in self._pools:
            self._pools[worker] = ProcessPoolExecutor(
                1, initializer=_exit_with_parent, initargs=(os.getpid(),), env=_ONE_THREAD
            )
        try:
            return self._pools[worker].submit(run_pickled_task, *arguments)
        except BrokenExecutor as error:
            failed: Future[Reply] = Future()
            failed.set_exception(error)
            return failed

    def close(self) -> None:
        """Kills the workers."""
        while self._pools:
            self._pools.popitem()[1].shutdown(kill_workers=True)
        # loky does not wait for the threads that free its locks, and warns of a leak if Python exits meanwhile.
        for thread in set(threading.enumerate()) - self._earlier_threads:
            if thread.name == "QueueFeederThread":
                thread.join(POLL_SECONDS)


def _exit_with_parent(parent: int) -> None:
    """Makes this worker ignore Ctrl-C, which its parent process handles, and exit if the parent dies.

    `parent` is the parent's process id.
    """
    import psutil  # type: ignore[import-untyped]

    def watch() -> None:
        # `os.getppid` would not do: on Windows it goes on giving the id of a parent that has died.
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(POLL_SECONDS)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


class Cluster:
    """Runs tasks on a Dask cluster, whose scheduler gives the tasks of a worker that dies to the other workers.

    `address` is the scheduler's address, or the .json file that `dask scheduler --scheduler-file` wrote. A ModelError
    is raised if Dask is not installed or no scheduler answers.
    """

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise ModelError("a cluster needs Dask", hint='Install it with `pip install "hfdsl[cluster]"`.') from None
        try:
            if address.endswith(".json"):
                address = json.loads(read_text(Path(address)))["address"]
            self._client = Client(str(address), timeout=_SECONDS_TO_CONNECT, set_as_default=False)
        except (OSError, ValueError, TypeError, KeyError, RuntimeError) as error:
            hint = "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
            raise ModelError(f"no Dask scheduler answers at `{address}`: {error}", hint=hint) from None

    def run(self, batch_id: str, pickled_function: bytes, tasks: Mapping[str, bytes]) -> Iterator[tuple[str, Reply]]:
        """Calls `pickled_function` on each pickled argument in `tasks`, and yields (key, reply) as each task ends.

        `batch_id` is unique to this call. It is part of the names that the scheduler knows the tasks by.
        """
        if not self._client.nthreads():
            print("Waiting for a worker to join the cluster.", file=sys.stderr)
        # The function travels as the result of a task, and not by `Client.scatter`. If the worker that holds it dies,
        # Dask can compute a result again, but scattered data is lost.
        function_key = f"hfdsl-function-{batch_id}"
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            function = self._client.submit(bytes, pickled_function, key=function_key)
        # Every task checks the version, since it may go to any worker, even one that has only just joined.
        submit = partial(self._client.submit, run_pickled_task, batch_id, function, version=software_version())
        pending = {
            submit(argument, key=f"hfdsl-{batch_id}-{number}"): key
            for number, (key, argument) in enumerate(tasks.items())
        }
        finished: queue.SimpleQueue[distributed.Future] = queue.SimpleQueue()
        for future in pending:
            future.add_done_callback(finished.put)
        while pending:
            check_time()
            try:
                future = finished.get(timeout=POLL_SECONDS)
            except queue.Empty:
                continue
            yield pending.pop(future), self._read_reply(future)

    def _read_reply(self, future: distributed.Future) -> Reply:
        """Returns the reply of the finished task `future`. If the task failed in Dask, the reply is a SolveError.

        Raises a ModelError if the worker has another version of hfdsl or Python, or lacks a library. Raises a
        SolveError if the connection was lost.
        """
        if future.status == "cancelled":
            hint = "Run the same command again: it resumes from the tasks that were saved."
            raise SolveError("the connection to the cluster was lost", hint=hint)
        try:
            return future.result()
        except (ImportError, TypeError) as error:
            # A TypeError comes from a version whose `run_pickled_task` takes other arguments.
            cause = error if isinstance(error, ImportError) else f"a worker has another version of hfdsl ({error})"
            hint = "Install the same versions of Python and hfdsl on every machine."
            raise ModelError(f"the cluster cannot run the tasks: {cause}", hint=hint) from None
        except Exception as error:
            return SolveError(f"the cluster could not run the task: {type(error).__name__}: {error}")
        finally:
            future.release()

    def close(self) -> None:
        """Closes the connection. The cluster keeps running."""
        self._client.close()
