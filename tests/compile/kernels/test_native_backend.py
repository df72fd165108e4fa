"""Machine code against NumPy and mpmath, and its object code for systems on which these tests may not be running."""

import re
import sys

import casadi
import mpmath
import numpy as np
import pytest

from hfdsl.compile.kernels import jit, native_backend
from hfdsl.compile.kernels.kernel import RowKernel
from hfdsl.compile.kernels.llvm_math import CALLED_OPERATIONS, INLINE_OPERATIONS
from hfdsl.compile.kernels.llvm_source import max_frame_bytes
from hfdsl.compile.kernels.native_backend import compile_loop
from hfdsl.compile.kernels.numpy_backend import OPERATIONS
from hfdsl.compile.kernels.program import Instruction, Loop, Program
from hfdsl.compile.kernels.sweep import FIRST, SAME, Access, LevelArray, Stage, Sweep
from hfdsl.data.arrays.indexing import Segments, identity_index, zero_index

llvm = pytest.importorskip("llvmlite.binding")
TINY, HUGE = np.finfo(float).smallest_normal, np.finfo(float).max
SIZES = [0, 5e-324, 3e-310, TINY, 1e-17, 0.5, 1, 2, 2.5, 709.78, 709.79, 745.13, 745.14, 1e5, HUGE, np.inf, np.nan]
AWKWARD = np.array([*SIZES, *np.negative(SIZES)])


@pytest.fixture(autouse=True)
def any_size(monkeypatch):
    monkeypatch.setattr(native_backend, "MIN_ROWS", 1)
    monkeypatch.setattr(native_backend, "_MIN_BATCH_ROWS", 200)


@pytest.fixture(params=["this processor", "the oldest of its kind"])
def processor(request, monkeypatch):
    """Also runs code with the narrower vectors, and on x86-64 with no fused multiplication and addition."""
    if request.param != "this processor":
        target = jit.Target(llvm.get_process_triple(), "generic", "")
        monkeypatch.setattr(jit, "_load_llvm", lambda: (llvm, target))
        monkeypatch.setattr(jit, "_load_functions", jit._load_functions.__wrapped__)


def instructions_for(opcodes):
    """One for each opcode, on the registers 0 and 1."""
    binary = "ADD SUB MUL DIV COPYSIGN FMIN FMAX LT LE EQ NE AND OR IF_ELSE_ZERO POW CONSTPOW ATAN2 FMOD".split()
    binary = {getattr(casadi, f"OP_{name}") for name in binary}
    return tuple(Instruction(x, (0, 1) if x in binary else (0,), k) for k, x in enumerate(opcodes, 2))


def apply(instructions, *inputs):
    size = len(inputs[0])
    loop = Loop(len(inputs), instructions, tuple(x.result for x in instructions), ())
    reads = [(values, identity_index(size)) for values in inputs]
    return compile_loop(loop, size, reads, None).run(size, reads, None)


def test_every_operation_agrees_with_numpy_on_awkward_numbers(processor):
    inputs = [grid.ravel() for grid in np.meshgrid(AWKWARD, AWKWARD)]
    instructions = instructions_for([*INLINE_OPERATIONS, *CALLED_OPERATIONS])
    for (opcode, arguments, _), result in zip(instructions, apply(instructions, *inputs), strict=True):
        with np.errstate(all="ignore"):
            expected = OPERATIONS[opcode](*inputs[: len(arguments)])
        np.testing.assert_allclose(result, expected, rtol=1e-15, atol=0, err_msg=f"opcode {opcode}")


@pytest.mark.parametrize("name", ["exp", "log"])
def test_exp_and_log_are_within_a_unit_and_a_half_in_the_last_place(processor, name):
    random = np.random.default_rng(0)
    x = np.concatenate([random.uniform(-745, 709.7, 50_000), random.normal(0, 0.5, 50_000), random.normal(0, 1e-9, 99)])
    x = np.exp(x) if name == "log" else x
    (result,) = apply((Instruction(getattr(casadi, f"OP_{name.upper()}"), (0,), 1),), x)
    np.testing.assert_array_max_ulp(result, getattr(np, name)(x), 2)
    with mpmath.workprec(100):
        for argument, value in zip(x[::100], result[::100], strict=True):
            assert abs(getattr(mpmath, name)(argument) - value) <= mpmath.mpf(np.spacing(abs(value))) * 1.5


def run_kernel(size, group_count=7, is_sorted=False):
    """Returns a kernel's backend, its outputs, and what they should be."""
    random = np.random.default_rng(size)
    own, shared, table = random.normal(size=size), random.normal(size=3), random.normal(size=(50, 2))[:, 0]
    positions, groups = random.integers(0, 50, size), random.integers(0, group_count, size)
    groups = np.sort(groups) if is_sorted else groups
    x, y, z = symbols = casadi.vertsplit(casadi.SX.sym("x", 3))
    program = Program.from_casadi(symbols, [casadi.exp(x) * y + z, casadi.sin(z) - x])
    kernel = RowKernel(program, [None] * 3, size, (0,), (0, 1), Segments(groups, group_count), repeated=True)
    outputs = kernel.run([(own, identity_index(size)), (shared, np.broadcast_to(2, size)), (table, positions)])
    first, second = np.exp(own) * shared[2] + table[positions], np.sin(table[positions]) - own
    return kernel._backend, outputs, [first, *(np.bincount(groups, terms, group_count) for terms in (first, second))]


@pytest.mark.parametrize("size", [1, 3, 8, 9, 255, 256, 257, 2001])
@pytest.mark.parametrize(("group_count", "is_sorted"), [(1, True), (7, True), (7, False)])
def test_a_loop_gathers_and_sums_at_any_length(size, group_count, is_sorted):
    backend, outputs, expected = run_kernel(size, group_count, is_sorted)
    assert isinstance(backend, native_backend.NativeLoop)
    for output, values in zip(outputs, expected, strict=True):
        np.testing.assert_allclose(output, values, rtol=1e-12, atol=1e-12)


def test_threads_do_not_change_a_digit(monkeypatch):
    threaded = run_kernel(2001)[1]
    monkeypatch.setattr(native_backend, "_thread_pool", lambda process: (1, None))
    assert all(map(np.array_equal, run_kernel(2001)[1], threaded))


def refuse(*arguments):
    raise OSError("not allowed")


@pytest.mark.parametrize("obstacle", ["switched off", "not installed", "no executable memory", "no code"])
def test_without_llvm_numpy_runs_the_loop(monkeypatch, obstacle):
    monkeypatch.setattr(jit, "_load_llvm", jit._load_llvm.__wrapped__)
    monkeypatch.setattr(jit, "_load_functions", jit._load_functions.__wrapped__)
    if obstacle == "switched off":
        monkeypatch.setenv("HFDSL_NATIVE", "off")
    elif obstacle == "not installed":
        monkeypatch.setitem(sys.modules, "llvmlite", None)
    else:
        monkeypatch.setattr(llvm, "create_mcjit_compiler" if obstacle == "no code" else "check_jit_execution", refuse)
    backend, outputs, expected = run_kernel(300)
    assert not isinstance(backend, native_backend.NativeLoop)
    np.testing.assert_allclose(outputs[0], expected[0])


def test_an_operation_with_no_machine_code_is_left_to_numpy():
    loop = Loop(1, (Instruction(casadi.OP_ERFINV, (0,), 1),), (1,), ())
    assert compile_loop(loop, 10, [(np.zeros(1), zero_index(10))], None) is None


def test_cached_code_is_loaded_and_damaged_code_is_compiled_again(monkeypatch, tmp_path):
    compiled, compile_object = [], jit.compile_object
    monkeypatch.setenv("HFDSL_CACHE", str(tmp_path))
    monkeypatch.setattr(jit, "_load_functions", jit._load_functions.__wrapped__)
    monkeypatch.setattr(jit, "compile_object", lambda *given: compiled.append(given) or compile_object(*given))
    first = run_kernel(300)[1]
    assert all(map(np.array_equal, run_kernel(300)[1], first)) and len(compiled) == 1
    (path,) = tmp_path.glob("*/*.o")
    path.write_bytes(path.read_bytes()[:-100])
    assert all(map(np.array_equal, run_kernel(300)[1], first)) and len(compiled) == 2


def sweep_with_a_large_frame():
    """Has every operation, and so many values at once that they need several pages of the stack."""
    instructions = instructions_for([*INLINE_OPERATIONS, *CALLED_OPERATIONS])
    instructions += tuple(Instruction(casadi.OP_MUL, (0, k - 1), k) for k in range(len(instructions) + 2, 200))
    instructions += (Instruction(casadi.OP_SIN, (199,), 200),)
    instructions += tuple(Instruction(casadi.OP_ADD, (400 - k, k - 1), k) for k in range(201, 399))
    reductions = [(Access(398, k, FIRST), Access(398, k + 1, 2)) for k in (4, 6)]
    stage = Stage(0, (Access(0, 0, SAME), Access(1, 1, 2)), instructions, (Access(398, 3, SAME),), *reductions)
    return Sweep((stage,), 8, (LevelArray(3, 0),), (LevelArray(5, 1), LevelArray(7, 1)))


@pytest.mark.parametrize(
    "target",
    [
        ("x86_64-pc-windows-msvc-elf", "x86-64", ""),
        ("x86_64-pc-windows-msvc-elf", "znver4", "+avx512f"),
        ("aarch64-pc-windows-msvc-elf", "generic", ""),
        ("x86_64-apple-darwin", "haswell", ""),
        ("arm64-apple-darwin", "apple-m1", ""),
        ("x86_64-unknown-linux-gnu", "haswell", ""),
        ("aarch64-unknown-linux-gnu", "neoverse-n1", ""),
    ],
    ids=" ".join,
)
def test_code_for_each_system_needs_no_outside_symbol(target):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    target, sweep = jit.Target(*target), sweep_with_a_large_frame()
    module, machine = jit.prepare_module(llvm, target, (sweep,))
    assembly = machine.emit_assembly(module.clone())
    assert machine.emit_object(module)[:4] == (b"\xcf\xfa\xed\xfe" if "apple" in target.triple else b"\x7fELF")
    # A symbol is called by name, or else has its address loaded first.
    used = re.findall(r"(?:\b(?:callq?|bl|b|jmp)\s+|\$|:abs_g\d\w*:|adrp\s+\w+, )([A-Za-z_.][\w.]*)", assembly)
    assert used and set(used) <= set(re.findall(r"^([\w.]+):", assembly, re.MULTILINE))
    if "windows" in target.triple:
        stage = assembly[assembly.index("sweep0.0:") :]
        steps = re.findall(r"subq\s+\$(\d+), %rsp()|sub\s+\w+, sp, #(\d+)(, lsl #12)?", stage)
        frame = sum(int(x86 or arm) * (4096 if is_shifted else 1) for x86, _, arm, is_shifted in steps)
        assert 4096 < frame < max_frame_bytes(sweep, target.width)


def test_code_with_the_stack_probe_of_windows_runs(monkeypatch):
    generate = jit.generate_ir
    monkeypatch.setenv("HFDSL_CACHE", "off")
    monkeypatch.setattr(jit, "_load_functions", jit._load_functions.__wrapped__)
    monkeypatch.setattr(jit, "generate_ir", lambda sweeps, width, is_windows: generate(sweeps, width, True))
    backend, outputs, expected = run_kernel(300)
    assert isinstance(backend, native_backend.NativeLoop)
    np.testing.assert_allclose(outputs[0], expected[0])
