"""Compiles a loop to a shared library, and runs it on several threads.

Libraries are cached on disk by their content and the machine. Any failure to get one gives None, since the NumPy
backend can always take over.
"""

from __future__ import annotations

import ctypes
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path

import casadi
import numpy as np

from hfdsl.data.arrays.indexing import IndexedValues, Segments, is_broadcast, is_identity_index
from hfdsl.parallel.worker import in_task
from hfdsl.support import cache as disk
from hfdsl.support.array_types import Array, FloatArray, IntArray
from hfdsl.support.stopwatch import timing
from . import c_source
from .c_source import DIRECT, GATHERED, SINGLE, generate_c_source
from .program import Loop, cached_while_alive

# Compiling takes about a tenth of a second for each loop, which fewer rows would not repay.
MIN_ROWS = 40_000
# The optimiser's time grows faster than a loop's length, so longer loops are left to NumPy.
_MAX_INSTRUCTIONS = 3_000
# Rows are split into batches for the threads. A batch must be long enough to repay handing it to another thread.
_MIN_BATCH_ROWS = 60_000
# More batches could keep more cores busy, but each needs its own copy of the sums.
_MAX_BATCHES = 8

_CACHE_KIND = "kernels"
_FLAGS = "-O3 -shared -fPIC -fvisibility=hidden -fno-math-errno -fno-trapping-math -fopenmp-simd -march=native"
# Further flags, tried in turn. The first set needs glibc's vector library on x86-64. The second does not.
_FLAG_VARIANTS = ("-DVECTOR_MATH -mprefer-vector-width=512 -lmvec -lm", "-lm")
# Far more than any loop needs. It only keeps a compiler that hangs from hanging the solve.
_TIMEOUT_SECONDS = 120
_loaded_libraries: dict[str, ctypes.CDLL | None] = {}


def find_compiler() -> tuple[str, ...] | None:
    """Returns the absolute path and the options of the compiler in `CC`, or else of `cc`; None if there is none."""
    return _resolve_command(os.environ.get("CC", "cc"))


@cache
def _resolve_command(command: str) -> tuple[str, ...] | None:
    """Splits a shell command and finds its program. Returns None if that fails, or if the system is not POSIX."""
    try:
        name, *options = shlex.split(command)
    except ValueError:
        return None
    path = shutil.which(name) if os.name == "posix" else None
    return (os.path.abspath(path), *options) if path and not _is_installer_stub(path) else None


def _is_installer_stub(path: str) -> bool:
    """Returns whether `path` is one of the stand-ins for a compiler that a Mac without the developer tools has.

    Running one opens a dialog that offers to install the tools. Asking `xcode-select` where they are does not.
    """
    if sys.platform != "darwin" or os.path.dirname(os.path.realpath(path)) != "/usr/bin":
        return False
    try:
        answer = subprocess.run(["/usr/bin/xcode-select", "-p"], capture_output=True, timeout=_TIMEOUT_SECONDS)
    except (OSError, subprocess.SubprocessError):
        return True
    # An upgrade of macOS can remove the tools and leave their folder on record.
    return answer.returncode != 0 or not os.path.isdir(os.path.join(os.fsdecode(answer.stdout.strip()), "usr", "bin"))


@cache
def _describe_target(compiler: tuple[str, ...]) -> str | None:
    """Returns a text that identifies the compiler, the C library and the processor; None if the compiler fails.

    Machines may share a cache, and code built with `-march=native` can crash on another processor. The compiler's
    predefined macros name the instruction sets that it will use here.
    """
    list_macros = [*compiler, *_FLAGS.split(), "-dM", "-E", "-x", "c", os.devnull]
    try:
        macros = subprocess.run(list_macros, capture_output=True, timeout=_TIMEOUT_SECONDS, check=True).stdout
        file = os.stat(compiler[0])
    except (OSError, subprocess.SubprocessError):
        return None
    return repr((compiler, file.st_size, file.st_mtime, platform.libc_ver(), sorted(macros.splitlines()), _FLAGS))


def _compile_library(compiler: tuple[str, ...], name: str, source: str) -> ctypes.CDLL | None:
    """Compiles the C code `source` to a shared library, and loads it. Returns None if either step fails.

    Each of `_FLAG_VARIANTS` is tried until one compiles. The library is saved in the disk cache as `name`, if possible.
    """
    with suppress(OSError, subprocess.SubprocessError), tempfile.TemporaryDirectory() as folder:
        source_path, library_path = Path(folder) / "kernel.c", Path(folder) / name
        source_path.write_text(source, encoding="ascii")
        for variant in _FLAG_VARIANTS:
            arguments = [*compiler, *_FLAGS.split(), str(source_path), "-o", str(library_path), *variant.split()]
            if subprocess.run(arguments, capture_output=True, timeout=_TIMEOUT_SECONDS).returncode == 0:
                cached = disk.write(_CACHE_KIND, name, library_path.read_bytes())
                return _load_cached(cached) or ctypes.CDLL(str(library_path))
    return None


def _load_cached(path: Path | None) -> ctypes.CDLL | None:
    """Loads a library from the cache. Returns None if there is none, or if the system runs no code from that folder."""
    with suppress(OSError):
        return ctypes.CDLL(str(path)) if path else None
    return None


@cache
def _generator_version() -> str:
    """Returns a text that changes whenever the C code that is generated for a given loop may change."""
    return casadi.CasadiMeta.version() + Path(c_source.__file__).read_text(encoding="utf-8")


@cached_while_alive
def _load_function(
    loop: Loop, compiler: tuple[str, ...], access_kinds: tuple[str, ...], is_segmented: bool
) -> Callable[..., None] | None:
    """Returns the compiled C function that runs `loop` on a range of rows, or None if it cannot be had.

    The library comes from memory, from the disk cache, or else from `compiler`. `access_kinds` says how each input is
    read: `SINGLE`, `DIRECT` or `GATHERED`. `is_segmented` says whether sums are by group, and not over all rows.
    """
    target = _describe_target(compiler)
    if target is None:
        return None
    source_identity = repr((_generator_version(), loop, access_kinds, is_segmented))
    try:
        name = disk.content_key(source_identity, target, *_FLAG_VARIANTS) + ".so"
        if name not in _loaded_libraries:
            if cached := _load_cached(disk.path_of(_CACHE_KIND, name)):
                _loaded_libraries[name] = cached
            else:
                source = generate_c_source(loop, access_kinds, is_segmented)
                _loaded_libraries[name] = _compile_library(compiler, name, source)
    except OSError:
        return None
    library = _loaded_libraries[name]
    if library is None:
        return None
    library.run.argtypes = [ctypes.c_longlong] * 2 + [ctypes.c_void_p] * 4
    library.run.restype = None
    return library.run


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


def _access_kind(positions: IntArray) -> str:
    """Returns how the C code reads an input, given the position that each row reads."""
    if is_broadcast(positions):
        return SINGLE
    return DIRECT if is_identity_index(positions) else GATHERED


def _count_batches(size: int) -> int:
    """Returns the number of batches, a power of two, into which `size` rows are split.

    The number does not depend on how many threads there are, so sums are rounded alike with any number of threads.
    """
    largest_power_of_two = 1 << (max(size // _MIN_BATCH_ROWS, 1).bit_length() - 1)
    return min(largest_power_of_two, _MAX_BATCHES)


def _pointers_to(arrays: Sequence[Array]) -> ctypes.Array[ctypes.c_void_p]:
    return (ctypes.c_void_p * len(arrays))(*(array.ctypes.data for array in arrays))


def compile_loop(loop: Loop, size: int, reads: Sequence[IndexedValues], segments: Segments | None) -> CLoop | None:
    """Compiles `loop` to C for `size` rows. Returns None if that fails, or would take more time than it saves.

    The code is specialised to how each of the `reads` indexes its array, and to how `segments` groups the sums.
    """
    if size < MIN_ROWS or not 0 < len(loop.instructions) <= _MAX_INSTRUCTIONS or not (compiler := find_compiler()):
        return None
    access_kinds = tuple(_access_kind(positions) for _, positions in reads)
    row_segments = segments.groups if loop.summed and segments and segments.size > 1 else None
    with timing("compile"):
        function = _load_function(loop, compiler, access_kinds, row_segments is not None)
    return CLoop(function, loop, access_kinds, row_segments) if function else None


class CLoop:
    """Runs `loop` through `function`, its compiled C code, on several threads.

    `access_kinds` says how the code reads each input: `SINGLE`, `DIRECT` or `GATHERED`. `row_segments` gives the
    segment (group) to whose sums each row adds. It is None if there is only one segment, or nothing is summed.
    """

    def __init__(
        self, function: Callable[..., None], loop: Loop, access_kinds: tuple[str, ...], row_segments: IntArray | None
    ) -> None:
        self._function, self._loop, self._access_kinds = function, loop, access_kinds
        self._row_segments = None if row_segments is None else np.ascontiguousarray(row_segments, np.int64)

    def run(self, size: int, reads: Sequence[IndexedValues], segments: Segments | None) -> list[FloatArray]:
        """Returns the loop's stored outputs on `size` rows, and then its sums over each of the `segments`.

        `reads` gives, for each input, an array of values and the position in it that each row reads.

        `segments` groups the rows for the sums, and may be None if nothing is summed.
        """
        singles: list[float] = []
        inputs: list[Array] = []
        for kind, (values, positions) in zip(self._access_kinds, reads, strict=True):
            if kind == SINGLE:
                singles.append(values[positions[0]])
            else:
                inputs.append(np.ascontiguousarray(values, float))
            if kind == GATHERED:
                inputs.append(np.ascontiguousarray(positions, np.int64))
        batch_count = _count_batches(size)
        stored = [np.empty(size) for _ in self._loop.stored]
        sums = np.zeros((batch_count, len(self._loop.summed), segments.size if segments else 0))
        single_values = (ctypes.c_double * len(singles))(*singles)
        thread_count, pool = _thread_pool(os.getpid())
        if in_task.get():
            thread_count = 1

        def run_batches(thread: int) -> None:
            """Runs the batches of rows that fall to thread number `thread`."""
            # Taking the addresses here makes each thread hold the arrays, even if the calling one is interrupted.
            row_segments = None if self._row_segments is None else self._row_segments.ctypes.data
            input_pointers = _pointers_to(inputs)
            for batch in range(thread, batch_count, thread_count):
                first, last = size * batch // batch_count, size * (batch + 1) // batch_count
                output_pointers = _pointers_to([*stored, *sums[batch]])
                self._function(first, last, single_values, input_pointers, output_pointers, row_segments)

        futures = [pool.submit(run_batches, thread) for thread in range(1, min(thread_count, batch_count))]
        run_batches(0)
        for future in futures:
            future.result()
        return [*stored, *(sums[0] if batch_count == 1 else sums.sum(axis=0))]
