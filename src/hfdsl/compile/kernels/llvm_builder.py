"""Writes the text of a function in LLVM's intermediate representation (IR), with arithmetic on vectors of doubles."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeAlias

# The name of a value in the IR, or a number that stands for a vector with that number in every lane.
Operand: TypeAlias = str | float | int


def bits_of(number: float) -> int:
    """Returns the 64 bits of a double, as an integer."""
    return int.from_bytes(struct.pack(">d", number), "big")


class FunctionBuilder:
    """Collects the instructions of one function. Each method that computes a value returns that value's name.

    Attributes:
        width: The number of lanes in a vector.
        doubles: The type of a vector of doubles. `integers` and `flags` are those of 64-bit integers and of booleans.
        declarations: The intrinsics that the function calls.
        constants: The position of each 64-bit constant in the table that the parameter `%constants` points to. It is
            shared by a module's functions. LLVM's own constants would each need an absolute address at every use.
    """

    def __init__(self, width: int, constants: dict[int, int]) -> None:
        self.width, self.constants = width, constants
        self.doubles, self.integers, self.flags = (f"<{width} x {lane}>" for lane in ("double", "i64", "i1"))
        self.declarations: set[str] = set()
        self._variables: list[str] = []
        self._lines: list[str] = []

    def text(self, signature: str) -> str:
        """Returns the function's definition."""
        return "\n".join([f"define {signature} #0 {{", *self._variables, *self._lines, "ret void", "}"])

    def do(self, instruction: str) -> None:
        """Appends an instruction that has no result."""
        self._lines.append(instruction)

    def value(self, instruction: str) -> str:
        """Appends an instruction, and returns its result."""
        name = f"%v{len(self._lines)}"
        self.do(f"{name} = {instruction}")
        return name

    def call(self, kind: str, intrinsic: str, *arguments: tuple[str, Operand]) -> str:
        """Calls an intrinsic whose result has the type `kind`. Each argument is a type and a value."""
        self.declarations.add(f"declare {kind} @llvm.{intrinsic}({', '.join(x for x, _ in arguments)})")
        call = f"call {kind} @llvm.{intrinsic}({', '.join(f'{x} {self.operand(y)}' for x, y in arguments)})"
        if kind != "void":
            return self.value(call)
        self.do(call)
        return ""

    def variable(self, kind: str, initial: str | None = None) -> str:
        """Returns the address of a new local variable, which LLVM will keep in a register if it can."""
        name = f"%local{len(self._variables)}"
        self._variables.append(f"{name} = alloca {kind}")
        if initial is not None:
            self.store(kind, initial, name)
        return name

    def element(self, array: str, index: str | int) -> str:
        """Returns the address of an element of an array. All elements have eight bytes."""
        return self.value(f"getelementptr i64, ptr {array}, i64 {index}")

    def load(self, kind: str, address: str) -> str:
        """Reads a value of the type `kind`."""
        return self.value(f"load {kind}, ptr {address}, align 8")

    def store(self, kind: str, value: str, address: str) -> None:
        """Writes a value of the type `kind`."""
        self.do(f"store {kind} {value}, ptr {address}, align 8")

    @contextmanager
    def when(self, condition: str) -> Iterator[None]:
        """Runs the instructions of the `with` block only if `condition` holds."""
        label = f"if{len(self._lines)}"
        self.do(f"br i1 {condition}, label %{label}, label %{label}.end\n{label}:")
        yield
        self.do(f"br label %{label}.end\n{label}.end:")

    @contextmanager
    def loop(self, start: str | int, stop: str | int, step: int = 1) -> Iterator[str]:
        """Runs the instructions of the `with` block for each number of `range(start, stop, step)`, which it yields."""
        counter = self.variable("i64", str(start))
        label = f"for{len(self._lines)}"
        self.do(f"br label %{label}\n{label}:")
        index = self.load("i64", counter)
        goes_on = self.value(f"icmp slt i64 {index}, {stop}")
        self.do(f"br i1 {goes_on}, label %{label}.body, label %{label}.end\n{label}.body:")
        yield index
        self.store("i64", self.value(f"add i64 {index}, {step}"), counter)
        self.do(f"br label %{label}\n{label}.end:")

    def operand(self, x: Operand) -> str:
        """Returns an operand as a value. A float stands for a vector of doubles, and an int for one of integers."""
        if isinstance(x, str):
            return x
        lane, bits = ("double", bits_of(x)) if isinstance(x, float) else ("i64", x)
        if 0 <= bits < 64:
            return f"splat (i64 {bits})" if lane == "i64" else f"splat (double 0x{bits:016X})"
        position = self.constants.setdefault(bits, len(self.constants))
        return self.splat(lane, self.load(lane, self.element("%constants", position)))

    def splat(self, lane: str, scalar: str) -> str:
        """Returns a vector that has `scalar`, of the type `lane`, in every lane."""
        kind = f"<{self.width} x {lane}>"
        first = self.value(f"insertelement {kind} poison, {lane} {scalar}, i64 0")
        return self.value(f"shufflevector {kind} {first}, {kind} poison, <{self.width} x i32> zeroinitializer")

    def real(self, operation: str, left: Operand, right: Operand) -> str:
        """Applies an operation such as "fadd" or "fcmp olt" to two vectors of doubles."""
        return self.value(f"{operation} {self.doubles} {self.operand(left)}, {self.operand(right)}")

    def integer(self, operation: str, left: Operand, right: Operand) -> str:
        """Applies an operation such as "add" or "shl" to two vectors of integers."""
        return self.value(f"{operation} {self.integers} {self.operand(left)}, {self.operand(right)}")

    def intrinsic(self, name: str, *arguments: Operand) -> str:
        """Applies an intrinsic such as "sqrt" to vectors of doubles."""
        return self.call(self.doubles, f"{name}.v{self.width}f64", *((self.doubles, x) for x in arguments))

    def select(self, flags: str, if_true: Operand, if_false: Operand) -> str:
        """Chooses between two vectors of doubles, lane by lane."""
        first, second = self.operand(if_true), self.operand(if_false)
        return self.value(f"select {self.flags} {flags}, {self.doubles} {first}, {self.doubles} {second}")

    def to_bits(self, doubles: str) -> str:
        """Returns the bits of a vector of doubles, as integers."""
        return self.value(f"bitcast {self.doubles} {doubles} to {self.integers}")

    def from_bits(self, integers: str) -> str:
        """Returns the doubles that have these bits."""
        return self.value(f"bitcast {self.integers} {integers} to {self.doubles}")
