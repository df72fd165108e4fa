"""Runs a loop as one vectorised NumPy operation for each instruction. It needs no compiler."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import casadi
import numpy as np

from hfdsl.data.arrays.indexing import IndexedValues, Segments, is_broadcast, is_identity_index
from hfdsl.model.operators.special_functions import scipy_special
from hfdsl.support.array_types import FloatArray
from .program import Loop, cached_while_alive

_Operation: TypeAlias = Callable[..., FloatArray]
# Rows in one pass. With more, intermediate values leave the processor's cache; with fewer, Python's overhead shows.
_CHUNK_ROWS = 8192
_UNSET: FloatArray = np.zeros(0)


def _as_float(predicate: np.ufunc) -> _Operation:
    """Returns the predicate as a function that gives 1.0 or 0.0, as CasADi's comparisons do."""
    return lambda *values: predicate(*values) * 1.0


# CasADi's instructions, unused ones too, so that a new entry in the table of operators needs nothing here.
_BY_NAME: dict[str, _Operation] = {
    "ADD": np.add, "SUB": np.subtract, "MUL": np.multiply, "DIV": np.divide, "NEG": np.negative, "EXP": np.exp,
    "LOG": np.log, "POW": np.power, "CONSTPOW": np.power, "SQRT": np.sqrt, "SQ": np.square, "INV": np.reciprocal,
    "FMIN": np.minimum, "FMAX": np.maximum, "FABS": np.abs, "SIGN": np.sign, "FLOOR": np.floor, "CEIL": np.ceil,
    "SIN": np.sin, "COS": np.cos, "TAN": np.tan, "ASIN": np.arcsin, "ACOS": np.arccos, "ATAN": np.arctan,
    "SINH": np.sinh, "COSH": np.cosh, "TANH": np.tanh, "ASINH": np.arcsinh, "ACOSH": np.arccosh, "ATANH": np.arctanh,
    "ATAN2": np.arctan2, "HYPOT": np.hypot, "FMOD": np.fmod, "COPYSIGN": np.copysign,
    "LOG1P": np.log1p, "EXPM1": np.expm1, "ERF": scipy_special("erf"), "ERFINV": scipy_special("erfinv"),
    "ASSIGN": np.positive, "TWICE": lambda x: x + x, "IF_ELSE_ZERO": lambda test, x: np.where(test != 0, x, 0.0),
    "LT": _as_float(np.less), "LE": _as_float(np.less_equal), "EQ": _as_float(np.equal), "NE": _as_float(np.not_equal),
    "NOT": _as_float(np.logical_not), "AND": _as_float(np.logical_and), "OR": _as_float(np.logical_or),
}  # fmt: skip
OPERATIONS = {getattr(casadi, f"OP_{name}"): operation for name, operation in _BY_NAME.items()}


@cached_while_alive
def _allocate_registers(loop: Loop) -> tuple[list[tuple[_Operation, int, int | None, int]], list[int]]:
    """Renumbers the registers so that each is overwritten after its last read, which frees the array that it holds.

    Returns:
        The instructions, as (function, first argument, second argument or None, result), and the registers of the
        stored and then the summed outputs.
    """
    outputs = (*loop.stored, *loop.summed)
    last_read = {x: index for index, instruction in enumerate(loop.instructions) for x in instruction.arguments}
    allocated = {register: register for register in range(loop.input_count)}
    instructions = []
    free: list[int] = []
    for index, (opcode, arguments, result) in enumerate(loop.instructions):
        free += [allocated[x] for x in set(arguments) if last_read[x] == index and x not in outputs]
        allocated[result] = free.pop() if free else result
        second = allocated[arguments[1]] if len(arguments) > 1 else None
        instructions.append((OPERATIONS[opcode], allocated[arguments[0]], second, allocated[result]))
    return instructions, [allocated[register] for register in outputs]


class NumpyLoop:
    """Interprets a loop with NumPy, on one chunk of rows at a time.

    `reads` gives, for each input, an array of values and the position in it that each row reads. Every run must have
    the same positions.
    """

    def __init__(self, loop: Loop, reads: Sequence[IndexedValues]) -> None:
        self._stored_count, self._register_count = len(loop.stored), loop.input_count + len(loop.instructions)
        self._instructions, self._output_registers = _allocate_registers(loop)
        self._scalars: list[tuple[int, int]] = []
        self._by_row: list[tuple[int, bool]] = []
        for register, (_, positions) in enumerate(reads):
            if is_broadcast(positions):
                self._scalars.append((register, int(positions[0])))
            else:
                self._by_row.append((register, is_identity_index(positions)))

    def run(self, size: int, reads: Sequence[IndexedValues], segments: Segments | None) -> list[FloatArray]:
        """Returns the loop's stored outputs on `size` rows, and then its sums over each of the `segments`.

        `segments` groups the rows for the sums, and may be None if nothing is summed.
        """
        outputs = [np.empty(size) for _ in self._output_registers]
        for start in range(0, size, _CHUNK_ROWS):
            rows, registers = slice(start, min(start + _CHUNK_ROWS, size)), [_UNSET] * self._register_count
            for register, position in self._scalars:
                # NumPy would convert a scalar to such an array of no dimensions in every operation.
                registers[register] = reads[register][0][position, ...]
            for register, is_direct in self._by_row:
                values, positions = reads[register]
                registers[register] = values[rows] if is_direct else values.take(positions[rows])
            for operation, first, second, result in self._instructions:
                if second is None:
                    registers[result] = operation(registers[first])
                else:
                    registers[result] = operation(registers[first], registers[second])
            for output, register in zip(outputs, self._output_registers, strict=True):
                output[rows] = registers[register]
        sums = [segments.sum(terms) for terms in outputs[self._stored_count :]] if segments else []
        return outputs[: self._stored_count] + sums
