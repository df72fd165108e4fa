"""Runs a CasADi scalar function over many rows at once, one NumPy operation for each of its instructions."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import casadi
import numpy as np

from ..data.cells import Array
from ..data.special import special_function
from .graph import Block, Scalar

# Rows in one pass: few enough that the intermediate values stay in the processor's cache.
_CHUNK = 8192


def _as_float(test: Callable) -> Callable:
    return lambda *values: test(*values) * 1.0


_BY_NAME: dict[str, Callable] = {
    "ADD": np.add, "SUB": np.subtract, "MUL": np.multiply, "DIV": np.divide, "NEG": np.negative, "EXP": np.exp,
    "LOG": np.log, "POW": np.power, "CONSTPOW": np.power, "SQRT": np.sqrt, "SQ": np.square, "INV": np.reciprocal,
    "FMIN": np.minimum, "FMAX": np.maximum, "FABS": np.abs, "SIGN": np.sign, "SIN": np.sin, "COS": np.cos,
    "ASIN": np.arcsin, "TANH": np.tanh, "FLOOR": np.floor, "CEIL": np.ceil, "LOG1P": np.log1p, "EXPM1": np.expm1, "ERF": special_function("erf"),
    "ERFINV": special_function("erfinv"),
    "ASSIGN": np.positive, "TWICE": lambda x: x + x, "IF_ELSE_ZERO": lambda test, x: np.where(test != 0, x, 0.0),
    "LT": _as_float(np.less), "LE": _as_float(np.less_equal), "EQ": _as_float(np.equal), "NE": _as_float(np.not_equal),
    "NOT": _as_float(np.logical_not), "AND": _as_float(np.logical_and), "OR": _as_float(np.logical_or),
}  # fmt: skip
_OPERATIONS = {getattr(casadi, f"OP_{name}"): operation for name, operation in _BY_NAME.items()}


def slopes(value: Scalar, symbols: Sequence[Scalar]) -> list[Scalar]:
    # Forward mode, since in reverse a NaN in the branch that is not taken would reach the derivative.
    return [casadi.densify(casadi.jtimes(value, symbol, casadi.SX(1))) for symbol in symbols]


class Kernel:
    """Computes `outputs` for each of the block's rows. Whatever depends on data alone is computed once, here."""

    def __init__(self, block: Block, outputs: Sequence[Scalar]) -> None:
        self.size = len(block.rows)
        symbols = [slot.symbol for slot in block.slots]
        function = casadi.Function("kernel", symbols, [casadi.densify(x) for x in outputs], {"cse": True})
        # A register holds its value if that is fixed, and None if it moves.
        self._registers: list[Array] = [None if slot.source else slot.data for slot in block.slots]
        self._inputs = [at for at, slot in enumerate(block.slots) if slot.source]
        self._steps: list[tuple[Callable, list[int], int]] = []
        self._outputs = [0] * len(outputs)
        with np.errstate(all="ignore"):
            self._translate(function)
        read = {*self._outputs, *(register for _, arguments, _ in self._steps for register in arguments)}
        self._registers = [value if at in read else None for at, value in enumerate(self._registers)]

    def _translate(self, function: casadi.Function) -> None:
        registers, work = self._registers, {}
        for at in range(function.n_instructions()):
            code, reads, writes = (
                function.instruction_id(at),
                function.instruction_input(at),
                function.instruction_output(at),
            )
            if code == casadi.OP_INPUT:
                work[writes[0]] = reads[0]
            elif code == casadi.OP_OUTPUT:
                self._outputs[writes[0]] = work[reads[0]]
            else:
                arguments = [] if code == casadi.OP_CONST else [work[place] for place in reads]
                if any(registers[register] is None for register in arguments):
                    self._steps.append((_OPERATIONS[code], arguments, len(registers)))
                    registers.append(None)
                elif arguments:
                    registers.append(_OPERATIONS[code](*(registers[register] for register in arguments)))
                else:
                    registers.append(np.float64(function.instruction_constant(at)))
                work[writes[0]] = len(registers) - 1

    def fixed_outputs(self) -> list[Array]:
        """The outputs of a kernel that reads data alone."""
        return [self._registers[register] for register in self._outputs]

    def run(self, inputs: Sequence[Array], outputs: Sequence[Array]) -> None:
        """Fills the outputs from the moving slots' values: arrays over the rows, or single numbers."""
        whole = list(self._registers)
        for register, value in zip(self._inputs, inputs, strict=True):
            whole[register] = value
        by_row = [at for at, value in enumerate(whole) if np.ndim(value)]
        for start in range(0, self.size, _CHUNK):
            rows, registers = slice(start, start + _CHUNK), list(whole)
            for at in by_row:
                registers[at] = whole[at][rows]
            for operation, arguments, result in self._steps:
                registers[result] = operation(*[registers[register] for register in arguments])
            for output, register in zip(outputs, self._outputs, strict=True):
                output[rows] = registers[register]
