"""Workers on this machine. loky starts them without running the main script again, so it needs no guard."""

from __future__ import annotations

import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from typing import Any

from hfdsl.errors import SolveError
from hfdsl.support.deadline import check_time
from .worker import SECONDS_BETWEEN_LOOKS, Reply, attempt_sent

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_SHARE_OF_MEMORY = 0.7


def affordable_workers() -> int:
    """One for each processor that a container or batch job allows, if memory holds as many copies of this process."""
    import multiprocessing

    from loky import cpu_count  # type: ignore[import-untyped]

    # A worker of another pool may start none of its own.
    if multiprocessing.current_process().daemon:
        return 1
    if sys.platform == "win32":
        return cpu_count()
    import resource

    own = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return max(1, min(cpu_count(), int(_SHARE_OF_MEMORY * memory / own) - 1))


class Processes:
    """Each worker is a pool of its own, so that when one dies, the task is known and the others go on."""

    def __init__(self, count: int) -> None:
        self._count, self._pools = count, dict[int, Any]()

    def run(self, name: str, packed: bytes, tasks: Mapping[str, bytes]) -> Iterator[tuple[str, Reply]]:
        waiting, free = deque(tasks), list(reversed(range(self._count)))
        busy: dict[Future, tuple[int, str, bool]] = {}
        has_function, retried = set[int](), set[str]()
        while waiting or busy:
            while waiting and free:
                slot, key = free.pop(), waiting.popleft()
                sent = slot not in has_function
                busy[self._submit(slot, name, packed if sent else None, tasks[key])] = slot, key, sent
                has_function.add(slot)
            check_time()
            for future in wait(busy, SECONDS_BETWEEN_LOOKS, FIRST_COMPLETED).done:
                slot, key, sent = busy.pop(future)
                free.append(slot)
                if future.exception() is None:
                    yield key, future.result()
                    continue
                _end(self._pools.pop(slot))
                has_function.remove(slot)
                died = isinstance(future.exception(), BrokenExecutor)
                if not sent and not died:
                    # loky replaces a worker whose memory has grown, and the new one lacks the function.
                    waiting.append(key)
                elif key not in retried:
                    retried.add(key)
                    waiting.append(key)
                elif died:
                    yield key, SolveError("the task's process died twice; it may have run out of memory")
                else:
                    yield key, SolveError(f"a worker could not start the task: {future.exception()}")

    def _submit(self, slot: int, *arguments: Any) -> Future:
        from loky import ProcessPoolExecutor

        if slot not in self._pools:
            self._pools[slot] = ProcessPoolExecutor(1, initializer=_follow, initargs=(os.getpid(),), env=_ONE_THREAD)
        try:
            return self._pools[slot].submit(attempt_sent, *arguments)
        except BrokenExecutor as error:
            failed: Future = Future()
            failed.set_exception(error)
            return failed

    def close(self) -> None:
        while self._pools:
            _end(self._pools.popitem()[1])


def _end(pool: Any) -> None:
    """loky does not wait for the thread that frees its locks, and warns of a leak if Python exits meanwhile."""
    feeder = getattr(getattr(pool, "_call_queue", None), "_thread", None)
    pool.shutdown(kill_workers=True)
    if feeder:
        feeder.join(SECONDS_BETWEEN_LOOKS)


def _follow(parent: int) -> None:
    """Leaves Ctrl-C to the parent, and ends this worker if the parent is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
