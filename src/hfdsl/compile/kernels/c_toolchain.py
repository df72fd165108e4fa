"""Compiles C to shared libraries, which are cached on disk by their content and the machine.

Any failure gives None, since the NumPy backend can always take over.
"""

from __future__ import annotations

import ctypes
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path

from hfdsl.support import cache as disk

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
    return (os.path.abspath(path), *options) if path else None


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


def load_library(compiler: tuple[str, ...], identity: str, generate_source: Callable[[], str]) -> ctypes.CDLL | None:
    """Returns the library for some C source, from the cache or newly compiled; None if it cannot be had.

    `identity` is the cache key, and so must determine the source. `generate_source` is called only on a cache miss.
    """
    target = _describe_target(compiler)
    if target is None:
        return None
    try:
        name = disk.content_key(identity, target, *_FLAG_VARIANTS) + ".so"
        if name not in _loaded_libraries:
            cached = disk.path_of(_CACHE_KIND, name)
            library = ctypes.CDLL(str(cached)) if cached else _compile_library(compiler, name, generate_source())
            _loaded_libraries[name] = library
        return _loaded_libraries[name]
    except OSError:
        return None


def _compile_library(compiler: tuple[str, ...], name: str, source: str) -> ctypes.CDLL | None:
    """Compiles the source with the first flags that work, caches the library as `name` if it can, and loads it."""
    try:
        with tempfile.TemporaryDirectory() as folder:
            source_path, library_path = Path(folder) / "kernel.c", Path(folder) / name
            source_path.write_text(source, encoding="ascii")
            for variant in _FLAG_VARIANTS:
                arguments = [*compiler, *_FLAGS.split(), str(source_path), "-o", str(library_path), *variant.split()]
                if subprocess.run(arguments, capture_output=True, timeout=_TIMEOUT_SECONDS).returncode == 0:
                    return ctypes.CDLL(str(disk.write(_CACHE_KIND, name, library_path.read_bytes()) or library_path))
    except (OSError, subprocess.SubprocessError):
        pass
    return None
