"""Compiles sweeps to machine code with LLVM, which the package llvmlite brings, and loads that code.

Object code is cached on disk by its content and the processor. Any failure to get it gives None, since NumPy can
always take over. LLVM's own loader makes the code's memory executable only once it is no longer writable, as Apple
silicon demands.
"""

from __future__ import annotations

import ctypes
import logging
import os
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from threading import Lock
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import casadi

from hfdsl.support import cache as disk
from hfdsl.support.stopwatch import timing
from .llvm_math import C_FUNCTIONS, CALLED_OPERATIONS, INLINE_OPERATIONS
from .llvm_source import generate_ir
from .sweep import Sweep

if TYPE_CHECKING:
    from llvmlite.binding import ModuleRef, TargetMachine

ENVIRONMENT_VARIABLE = "HFDSL_NATIVE"
# LLVM's time grows faster than a loop's length, so longer loops are left to NumPy.
_MAX_INSTRUCTIONS = 3_000
_CACHE_KIND = "kernels"
_SWEEP_TYPE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)
# Takes the address of the tiles, their number, the length of each, and the address of the arrays' addresses.
SweepFunction: TypeAlias = Callable[[int, int, int, int], None]
# LLVM's state is shared by all threads.
_lock = Lock()
# The engines own the memory of the loaded code, so they are kept for as long as the process runs.
_engines: list[object] = []
_log = logging.getLogger(__name__)


class Target(NamedTuple):
    """A system and a processor to compile for, in LLVM's terms."""

    triple: str
    processor: str
    features: str

    @property
    def width(self) -> int:
        """The lanes of a vector. Where registers hold only two, a pair of them hides the latency of each."""
        return 8 if "+avx512f" in self.features.split(",") else 4


@cache
def _load_llvm() -> tuple[ModuleType, Target] | None:
    """Imports LLVM, and returns it with this machine's target. Returns None if it is absent or may not run code."""
    try:
        from llvmlite import binding

        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        binding.check_jit_execution()
        _c_functions()
        triple, features = binding.get_process_triple(), binding.get_host_cpu_features().flatten()
    except (ImportError, OSError, RuntimeError, AttributeError) as error:
        _log.info("kernels run in NumPy, since LLVM cannot be used: %s", error)
        return None
    is_supported = triple.startswith(("x86_64", "aarch64", "arm64")) and sys.maxsize > 2**32
    return (binding, Target(triple, binding.get_host_cpu_name(), features)) if is_supported else None


@cache
def _c_functions() -> ctypes.Array[ctypes.c_void_p]:
    """Returns the addresses of `C_FUNCTIONS`."""
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    addresses = (ctypes.cast(getattr(library, name), ctypes.c_void_p) for name in C_FUNCTIONS)
    return (ctypes.c_void_p * len(C_FUNCTIONS))(*addresses)


def is_available() -> bool:
    """Returns whether machine code may be used. This imports LLVM, which takes longer than solving a small model."""
    if os.environ.get(ENVIRONMENT_VARIABLE) == "off":
        return False
    with timing("compile"):
        return _load_llvm() is not None


def prepare_module(llvm: ModuleType, target: Target, sweeps: tuple[Sweep, ...]) -> tuple[ModuleRef, TargetMachine]:
    """Returns the verified IR of the `sweeps`, and the code generator for `target`. `llvm` is `llvmlite.binding`."""
    module = llvm.parse_assembly(generate_ir(sweeps, target.width, "windows" in target.triple))
    module.verify()
    machine = _target_machine(llvm, target)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    # The one pass that is needed keeps local variables in registers.
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return module, machine


def compile_object(llvm: ModuleType, target: Target, sweeps: tuple[Sweep, ...]) -> bytes:
    """Returns the object code of the `sweeps` for `target`."""
    module, machine = prepare_module(llvm, target, sweeps)
    return machine.emit_object(module)


def _target_machine(llvm: ModuleType, target: Target) -> TargetMachine:
    """Returns LLVM's code generator for `target`, with the settings that its loader needs."""
    relocation = "static" if target.triple.startswith("x86") else "default"
    return llvm.Target.from_triple(target.triple).create_target_machine(
        target.processor, target.features, reloc=relocation, jit=True
    )


@cache
def _generator_version() -> str:
    """Returns a text that changes whenever the code that is generated for a given sweep may change."""
    names = ("jit", "llvm_builder", "llvm_math", "llvm_source", "sweep")
    sources = (Path(__file__).with_name(f"{name}.py").read_bytes() for name in names)
    return disk.content_key(casadi.CasadiMeta.version(), *sources)


def compile_sweeps(sweeps: tuple[Sweep, ...]) -> list[SweepFunction] | None:
    """Returns a function of machine code for each of the `sweeps`, or None if they have to be left to NumPy."""
    if not is_available():
        return None
    with timing("compile"), _lock:
        return _load_functions(sweeps)


@cache
def _load_functions(sweeps: tuple[Sweep, ...]) -> list[SweepFunction] | None:
    """Loads the code of the `sweeps` from the disk cache, or else compiles it. Returns None if that fails."""
    bodies = [stage.instructions for sweep in sweeps for stage in sweep.stages]
    opcodes = {instruction.opcode for body in bodies for instruction in body}
    if max(map(len, bodies)) > _MAX_INSTRUCTIONS or opcodes - INLINE_OPERATIONS.keys() - CALLED_OPERATIONS.keys():
        return None
    loaded = _load_llvm()
    assert loaded
    llvm, target = loaded
    try:
        name = disk.content_key(_generator_version(), repr((llvm.llvm_version_info, target, sweeps))) + ".o"
        if (code := disk.read(_CACHE_KIND, name)) is None:
            code = compile_object(llvm, target, sweeps)
            disk.write(_CACHE_KIND, name, code)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine(llvm, target))
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
    except (OSError, RuntimeError, AttributeError) as error:
        _log.info("a kernel runs in NumPy, since LLVM failed: %s", error)
        return None
    _engines.append(engine)
    addresses = [engine.get_function_address(f"sweep{number}") for number in range(len(sweeps))]
    return list(map(_function_at, addresses)) if all(addresses) else None


def _function_at(address: int) -> SweepFunction:
    function, c_functions = _SWEEP_TYPE(address), _c_functions()
    return lambda tiles, count, stride, arrays: function(tiles, count, stride, arrays, c_functions)
