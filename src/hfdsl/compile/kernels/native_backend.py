"""Runs machine code on tiles of rows, on several threads. Results do not depend on the number of threads."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np

from hfdsl.data.arrays.indexing import IndexedValues, Segments, is_broadcast, is_identity_index
from hfdsl.parallel.worker import in_task
from hfdsl.support.array_types import Array, FloatArray, IntArray
from .jit import SweepFunction, compile_sweeps
from .llvm_source import BUFFER_ROWS
from .program import Loop
from .sweep import FIRST, SAME, Access, Stage, Sweep

# Loading LLVM takes a twentieth of a second, and so does compiling a loop. Fewer rows would not repay that.
MIN_ROWS = 40_000
# Tiles are split into batches for the threads. A batch must be long enough to repay handing it to another thread.
_MIN_BATCH_ROWS = 50_000
# More batches could keep more cores busy, but each needs its own copy of the sums.
_MAX_BATCHES = 8
# Arrays that threads write to are kept this many doubles apart, so that no two share a line of the cache.
_PADDING = 16


@cache
def _thread_pool(process_id: int) -> tuple[int, ThreadPoolExecutor]:
    """Returns how many threads may work, counting the caller's, and a pool for the others.

    The result is cached by `process_id`, because a forked process has none of its parent's threads.
    """
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = os.environ.get("OMP_NUM_THREADS", "")
    if limit.isdecimal():
        count = min(count, max(int(limit), 1))
    return count, ThreadPoolExecutor(max(count - 1, 1))


def _count_batches(size: int) -> int:
    """Returns the number of batches, a power of two, into which `size` rows are split.

    The number does not depend on how many threads there are, so sums are rounded alike with any number of threads.
    """
    largest_power_of_two = 1 << (max(size // _MIN_BATCH_ROWS, 1).bit_length() - 1)
    return min(largest_power_of_two, _MAX_BATCHES)


class Tiles:
    """A list of tiles, split into batches of about equal work.

    Attributes:
        ranges: For each tile and each level, the first row and the row after the last. Its shape is (tiles, levels, 2).
        longest: For each level, the most rows that a tile has.
        batches: For each batch, the address of its first tile and its number of tiles.
    """

    def __init__(self, ranges: IntArray) -> None:
        self.ranges = np.ascontiguousarray(ranges, np.int64)
        lengths = self.ranges[:, :, 1] - self.ranges[:, :, 0]
        self.longest: list[int] = lengths.max(axis=0, initial=0).tolist()
        rows_before = np.append(0, lengths.sum(axis=1).cumsum())
        count = _count_batches(int(rows_before[-1]))
        firsts = [*np.searchsorted(rows_before, rows_before[-1] * np.arange(count) // count).tolist(), len(ranges)]
        address, stride = self.ranges.ctypes.data, self.ranges.strides[0]
        self.batches = [(address + first * stride, end - first) for first, end in zip(firsts, firsts[1:], strict=False)]


class BoundSweep:
    """A compiled sweep together with the arrays that it works on.

    Args:
        function: The machine code of `sweep`.
        arrays: By number, each array that the sweep uses, apart from its temporaries. All must be contiguous, and hold
            doubles or 64-bit integers. The code checks no bounds.
        tiles: The tiles that the sweep runs on, unless it is given some that lie within them.
    """

    def __init__(self, function: SweepFunction, sweep: Sweep, arrays: Mapping[int, Array], tiles: Tiles) -> None:
        self._function, self._tiles = function, tiles
        self._arrays = dict(arrays)
        cleared = {x.array for x in sweep.cleared}
        # Several tiles add to these, so each batch has a copy of its own.
        self._sums = {x.array for stage in sweep.stages for x in stage.sums} - cleared
        maxima = {x.array for stage in sweep.stages for x in stage.maxima} - cleared
        lengths = {array: len(arrays[array]) for array in (*self._sums, *maxima)}
        self._shared_length = sum(lengths.values())
        lengths |= {array: tiles.longest[level] + _PADDING for array, level in sweep.temporaries}
        buffered = max(len(stage.sums) + len(stage.maxima) for stage in sweep.stages)
        lengths[sweep.array_count] = buffered * (BUFFER_ROWS + _PADDING) + _PADDING
        starts = np.cumsum([0, *lengths.values()]).tolist()
        self._workspace = np.empty((len(tiles.batches), starts[-1]))
        self._copies = {
            array: self._workspace[:, start : start + length]
            for (array, length), start in zip(lengths.items(), starts, strict=False)
            if array in self._sums or array in maxima
        }
        self._addresses = np.zeros((len(tiles.batches), sweep.array_count + 1), np.int64)
        self._used = {x for stage in sweep.stages for x in stage.arrays}
        self.replace_arrays(arrays)
        first_elements = np.arange(len(tiles.batches))[:, None] * starts[-1] + starts[:-1]
        self._addresses[:, list(lengths)] = self._workspace.ctypes.data + self._workspace.itemsize * first_elements
        self._tables = [row.ctypes.data for row in self._addresses]

    def replace_arrays(self, arrays: Mapping[int, Array]) -> None:
        """Makes later runs use these arrays. Once the sweep is bound, only those that it just reads may be replaced."""
        if used := list(arrays.keys() & self._used):
            self._arrays.update(arrays)
            self._addresses[:, used] = [arrays[array].ctypes.data for array in used]

    def run(self, tiles: Tiles | None = None) -> None:
        """Runs the sweep. Sums and maxima that several tiles share start from zero."""
        tiles = tiles or self._tiles
        batch_count, stride = len(tiles.batches), 2 * len(tiles.longest)
        self._workspace[:, : self._shared_length] = 0
        thread_count, pool = _thread_pool(os.getpid())
        waiting = iter(list(zip(tiles.batches, self._tables, strict=False)))

        def run_batches(_: Tiles) -> None:
            """Runs batches until none is left. Its argument keeps the tiles alive if the caller is interrupted."""
            for (address, count), table in waiting:
                self._function(address, count, stride, table)

        helper_count = 0 if in_task.get() else min(thread_count, batch_count) - 1
        futures = [pool.submit(run_batches, tiles) for _ in range(helper_count)]
        run_batches(tiles)
        for future in futures:
            if not future.cancel():
                future.result()
        for array, copies in self._copies.items():
            (np.add if array in self._sums else np.maximum).reduce(copies, axis=0, out=self._arrays[array])


def compile_loop(loop: Loop, size: int, reads: Sequence[IndexedValues], segments: Segments | None) -> NativeLoop | None:
    """Compiles `loop` for `size` rows. Returns None if that fails, or would take more time than it saves.

    The code is specialised to how each of the `reads` indexes its array, and to how `segments` groups the sums.
    """
    if size < MIN_ROWS or not loop.instructions:
        return None
    # The arrays are the inputs, the stored outputs, the sums, and then the index arrays.
    first_sum = len(reads) + len(loop.stored)
    first_index = first_sum + len(loop.summed)
    indices: dict[int, IntArray] = {}

    def number_of(index: IntArray) -> int:
        indices[id(index)] = index
        return first_index + list(indices).index(id(index))

    inputs = tuple(
        Access(k, k, FIRST if is_broadcast(index) else SAME if is_identity_index(index) else number_of(index))
        for k, (_, index) in enumerate(reads)
    )
    groups = number_of(segments.groups) if loop.summed and segments and segments.size > 1 else FIRST
    writes = tuple(Access(register, array, SAME) for array, register in enumerate(loop.stored, len(reads)))
    sums = tuple(Access(register, array, groups) for array, register in enumerate(loop.summed, first_sum))
    sweep = Sweep((Stage(0, inputs, loop.instructions, writes, sums),), first_index + len(indices))
    functions = compile_sweeps((sweep,))
    return NativeLoop(functions[0], sweep, size, list(indices.values())) if functions else None


class NativeLoop:
    """Runs a loop on `size` rows. `function` is the code of its `sweep`, and `indices` are that sweep's last arrays."""

    def __init__(self, function: SweepFunction, sweep: Sweep, size: int, indices: Sequence[IntArray]) -> None:
        self._function, self._sweep = function, sweep
        self._indices = [np.ascontiguousarray(index, np.int64) for index in indices]
        count = _count_batches(size)
        bounds = size * np.arange(count + 1) // count
        self._tiles = Tiles(np.column_stack([bounds[:-1], bounds[1:]])[:, None])

    def run(self, size: int, reads: Sequence[IndexedValues], segments: Segments | None) -> list[FloatArray]:
        """Returns the loop's stored outputs on `size` rows, and then its sums over each of the `segments`.

        `reads` gives, for each input, an array of values and the position in it that each row reads.

        `segments` groups the rows for the sums, and may be None if nothing is summed.
        """
        (stage,) = self._sweep.stages
        inputs = [
            np.ascontiguousarray(values[positions[:1]] if read.via == FIRST else values, float)
            for read, (values, positions) in zip(stage.reads, reads, strict=True)
        ]
        outputs = [np.empty(size) for _ in stage.writes]
        outputs += [np.empty(segments.size if segments else 1) for _ in stage.sums]
        arrays = dict(enumerate([*inputs, *outputs, *self._indices]))
        BoundSweep(self._function, self._sweep, arrays, self._tiles).run()
        return outputs
