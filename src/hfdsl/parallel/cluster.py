"""Runs tasks on a Dask cluster. Its scheduler gives the tasks of a worker that dies to the others."""

from __future__ import annotations

import json
import queue
import sys
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from hfdsl.errors import ModelError, SolveError
from hfdsl.support.deadline import check_time
from hfdsl.support.object_cache import code_digest
from hfdsl.support.text_files import read_text
from .worker import POLL_SECONDS, Reply, check_version, run_pickled_task

if TYPE_CHECKING:
    from distributed import Future

# Enough for a busy scheduler; a mistyped address is then reported sooner than with Dask's 30 seconds.
_SECONDS_TO_CONNECT = 10


class Cluster:
    """A connection to a Dask scheduler, by its address or the file that `dask scheduler --scheduler-file` wrote."""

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
        """Runs the function on each pickled argument in `tasks`. Yields each task's key and reply as it finishes."""
        if not self._client.nthreads():
            print("Waiting for a worker to join the cluster.", file=sys.stderr)
        # Scattered data would be lost with the worker that held it; the result of a task is made again.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            function = self._client.submit(
                check_version, code_digest(), pickled_function, key=f"hfdsl-function-{batch_id}"
            )
        pending = {
            self._client.submit(run_pickled_task, batch_id, function, argument, key=f"hfdsl-{batch_id}-{number}"): key
            for number, (key, argument) in enumerate(tasks.items())
        }
        finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
        for future in pending:
            future.add_done_callback(finished.put)
        while pending:
            check_time()
            try:
                future = finished.get(timeout=POLL_SECONDS)
            except queue.Empty:
                continue
            yield pending.pop(future), self._read_reply(future, function)

    def _read_reply(self, future: Future, function: Future) -> Reply:
        """Returns a finished task's reply. Raises if the connection was lost or the workers refused the function."""
        if future.status == "cancelled":
            hint = "Run the same command again: it resumes from the tasks that were saved."
            raise SolveError("the connection to the cluster was lost", hint=hint)
        if function.status == "error":
            hint = "Install the same versions of Python and hfdsl on every machine."
            raise ModelError(f"the cluster cannot run the tasks: {function.exception()}", hint=hint)
        try:
            return future.result()
        except Exception as error:
            return SolveError(f"the cluster could not run the task: {type(error).__name__}: {error}")
        finally:
            future.release()

    def close(self) -> None:
        """Closes the connection. The cluster keeps running."""
        self._client.close()
