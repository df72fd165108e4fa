"""Runs a loop as one NumPy operation for each step."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import casadi
import numpy as np

from hfdsl.data.arrays.indexing import Read, Segments, is_constant, is_in_order
from hfdsl.model.operators.special_functions import scipy_special
from hfdsl.support.array_types import Array
from .program import Loop, cached_while_alive

# Rows in one pass: few enough that the intermediate values stay in the processor's cache.
_CHUNK = 8192


def _as_float(test: Callable) -> Callable:
    return lambda *values: test(*values) * 1.0


# CasADi's instructions, unused ones too, so that a new entry in the table of operators needs nothing here.
_BY_NAME: dict[str, Callable] = {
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
def _with_reuse(loop: Loop) -> tuple[list[tuple[Callable, int, int, int]], list[int]]:
    """The steps and outputs, with a register taken over once its value is done with, so that its memory is too."""
    outputs = (*loop.stored, *loop.summed)
    last_read = {register: at for at, step in enumerate(loop.steps) for register in step.arguments}
    places, steps = {register: register for register in range(loop.inputs)}, []
    free: list[int] = []
    for at, (code, arguments, result) in enumerate(loop.steps):
        free += [places[x] for x in set(arguments) if last_read[x] == at and x not in outputs]
        places[result] = free.pop() if free else result
        second = places[arguments[1]] if len(arguments) > 1 else -1
        steps.append((OPERATIONS[code], places[arguments[0]], second, places[result]))
    return steps, [places[register] for register in outputs]


class PortableLoop:
    def __init__(self, loop: Loop) -> None:
        self._loop, (self._steps, self._outputs) = loop, _with_reuse(loop)

    def run(self, size: int, reads: Sequence[Read], segments: Segments | None) -> list[Array]:
        singles = [values[places[0]] if is_constant(places) else None for values, places in reads]
        by_row = [(at, *reads[at], is_in_order(reads[at][1])) for at, x in enumerate(singles) if x is None]
        spare, outputs = [None] * len(self._steps), [np.empty(size) for _ in self._outputs]
        for start in range(0, size, _CHUNK):
            rows, registers = slice(start, min(start + _CHUNK, size)), singles + spare
            for at, values, places, direct in by_row:
                registers[at] = values[rows] if direct else values.take(places[rows])
            for operation, first, second, result in self._steps:
                registers[result] = (
                    operation(registers[first]) if second < 0 else operation(registers[first], registers[second])
                )
            for output, register in zip(outputs, self._outputs, strict=True):
                output[rows] = registers[register]
        stored = len(self._loop.stored)
        return outputs[:stored] + [segments.sum(terms) for terms in outputs[stored:] if segments]
