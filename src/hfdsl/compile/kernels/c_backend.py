"""Runs a loop as machine code, on several threads."""

from __future__ import annotations

import ctypes
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import casadi
import numpy as np

from hfdsl.data.arrays.indexing import Read, Segments, is_constant, is_in_order
from hfdsl.parallel.worker import in_task
from hfdsl.support.array_types import Array
from hfdsl.support.stopwatch import timing
from . import c_source as source
from .c_source import DIRECT, GATHERED, SINGLE
from .c_toolchain import compiler, library
from .program import Loop, cached_while_alive

# Compiling takes about a tenth of a second for each loop, which fewer rows would not repay.
FEWEST_ROWS = 40_000
_MOST_STEPS = 3_000
# The parts depend on the size alone, so that sums are the same on any number of threads.
_ROWS_IN_A_PART, _MOST_PARTS = 60_000, 8


@cache
def _generator() -> str:
    return casadi.__version__ + Path(source.__file__).read_text(encoding="utf-8")


@cached_while_alive
def _function(loop: Loop, command: tuple[str, ...], kinds: tuple[str, ...], grouped: bool) -> Callable | None:
    loaded = library(command, repr((_generator(), loop, kinds, grouped)), lambda: source.c_source(loop, kinds, grouped))
    if loaded is None:
        return None
    loaded.run.argtypes, loaded.run.restype = [ctypes.c_longlong] * 2 + [ctypes.c_void_p] * 4, None
    return loaded.run


@cache
def _threads(process: int) -> tuple[int, ThreadPoolExecutor]:
    """A forked process has none of its parent's threads, so each has a pool of its own."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = os.environ.get("OMP_NUM_THREADS", "")
    count = min(count, max(int(limit), 1)) if limit.isdecimal() else count
    return count, ThreadPoolExecutor(max(count - 1, 1))


def _kind(places: Array) -> str:
    return SINGLE if is_constant(places) else DIRECT if is_in_order(places) else GATHERED


def native_loop(loop: Loop, size: int, reads: Sequence[Read], segments: Segments | None) -> NativeLoop | None:
    """None if there is no compiler, or if the loop would not repay it."""
    if size < FEWEST_ROWS or not 0 < len(loop.steps) <= _MOST_STEPS or not (command := compiler()):
        return None
    kinds = tuple(_kind(places) for _, places in reads)
    groups = segments.groups if loop.summed and segments and segments.size > 1 else None
    with timing("compile"):
        function = _function(loop, command, kinds, groups is not None)
    return NativeLoop(function, loop, kinds, groups) if function else None


def _addresses(arrays: Sequence[Array]) -> ctypes.Array:
    return (ctypes.c_void_p * len(arrays))(*(array.ctypes.data for array in arrays))


class NativeLoop:
    def __init__(self, function: Callable, loop: Loop, kinds: tuple[str, ...], groups: Array | None) -> None:
        self._function, self._loop, self._kinds = function, loop, kinds
        self._groups = None if groups is None else np.ascontiguousarray(groups, np.int64)

    def run(self, size: int, reads: Sequence[Read], segments: Segments | None) -> list[Array]:
        singles, arrays = [], []
        for kind, (values, places) in zip(self._kinds, reads, strict=True):
            if kind == SINGLE:
                singles.append(values[places[0]])
            else:
                arrays.append(np.ascontiguousarray(values, float))
            if kind == GATHERED:
                arrays.append(np.ascontiguousarray(places, np.int64))
        parts = min(1 << max(size // _ROWS_IN_A_PART, 1).bit_length() - 1, _MOST_PARTS)
        stored = [np.empty(size) for _ in self._loop.stored]
        sums = np.zeros((parts, len(self._loop.summed), segments.size if segments else 0))
        shared, inputs = (ctypes.c_double * len(singles))(*singles), _addresses(arrays)
        groups = None if self._groups is None else self._groups.ctypes.data
        outputs = [_addresses([*stored, *own]) for own in sums]
        count, pool = _threads(os.getpid())
        count = 1 if in_task.get() else count

        def work(thread: int) -> None:
            for at in range(thread, parts, count):
                self._function(size * at // parts, size * (at + 1) // parts, shared, inputs, outputs[at], groups)

        # Each thread holds `work`, and so the arrays, until it is done, even if this one is interrupted.
        work.arrays = arrays, stored, sums, self._groups  # type: ignore[attr-defined]
        others = [pool.submit(work, thread) for thread in range(1, min(count, parts))]
        work(0)
        for other in others:
            other.result()
        return [*stored, *(sums[0] if parts == 1 else sums.sum(axis=0))]
