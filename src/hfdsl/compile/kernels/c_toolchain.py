"""Compiles C to a shared library, which is cached by its content and the machine. Any failure gives None."""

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

from numpy._core._multiarray_umath import __cpu_features__  # type: ignore[import-not-found]

from hfdsl.support import cache as disk

_KIND = "kernels"
_FLAGS = "-O3 -shared -fPIC -fvisibility=hidden -fno-math-errno -fno-trapping-math -fopenmp-simd -march=native"
# The first needs glibc's vector library on x86-64. The second does not.
_VARIANTS = ("-DVECTOR_MATH -mprefer-vector-width=512 -lmvec -lm", "-lm")
_SECONDS = 120
_loaded: dict[str, ctypes.CDLL | None] = {}


def compiler() -> tuple[str, ...] | None:
    """The command in `CC`, or else `cc`, if there is such a program."""
    return _found(os.environ.get("CC", "cc"))


@cache
def _found(command: str) -> tuple[str, ...] | None:
    try:
        name, *options = shlex.split(command)
    except ValueError:
        return None
    path = shutil.which(name) if os.name == "posix" else None
    return (os.path.abspath(path), *options) if path else None


@cache
def _machine(command: tuple[str, ...]) -> str:
    status, features = os.stat(command[0]), sorted(name for name, has in __cpu_features__.items() if has)
    return repr((command, status.st_size, status.st_mtime, platform.machine(), platform.libc_ver(), features, _FLAGS))


def library(command: tuple[str, ...], identity: str, source: Callable[[], str]) -> ctypes.CDLL | None:
    """`identity` must determine the source, which is written only if the cache lacks its library."""
    try:
        name = disk.content_key(identity, _machine(command), *_VARIANTS) + ".so"
        if name not in _loaded and (cached := disk.path_of(_KIND, name)):
            _loaded[name] = ctypes.CDLL(str(cached))
        if name not in _loaded:
            _loaded[name] = _built(command, name, source())
        return _loaded[name]
    except OSError:
        return None


def _built(command: tuple[str, ...], name: str, source: str) -> ctypes.CDLL | None:
    try:
        with tempfile.TemporaryDirectory() as folder:
            text, built = Path(folder) / "kernel.c", Path(folder) / name
            text.write_text(source, encoding="ascii")
            for variant in _VARIANTS:
                arguments = [*command, *_FLAGS.split(), str(text), "-o", str(built), *variant.split()]
                if not subprocess.run(arguments, capture_output=True, timeout=_SECONDS).returncode:
                    return ctypes.CDLL(str(disk.write(_KIND, name, built.read_bytes()) or built))
    except (OSError, subprocess.SubprocessError):
        pass
    return None
