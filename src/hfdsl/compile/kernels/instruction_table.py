"""Reads all the instructions of a CasADi function at once, since its interface takes three calls for each."""

import struct
from collections.abc import Sequence

import casadi
import numpy as np

# An instruction is its opcode and three fields. They are the entry of the work vector that it writes and those that it
# reads, except that a constant has its double in the last two, an input its position in the last, and an output the
# entry that it reads and then its position.
_RECORD = struct.Struct("=4i")
_CONSTANT = struct.Struct("=2id")
# Serializing a function has a fixed cost, which fewer instructions than this do not repay.
_MIN_SERIALIZED = 200


def read_instructions(function: casadi.Function) -> tuple[Sequence[Sequence[int]], Sequence[float]]:
    """Returns the four numbers of each instruction of `function`, and for each the constant that it may hold."""
    count = function.n_instructions()
    records = _find_serialized(function, count) if count >= _MIN_SERIALIZED else None
    records = records or b"".join([_read_one(function, index) for index in range(count)])
    return list(_RECORD.iter_unpack(records)), np.frombuffer(records, np.float64)[1::2].tolist()


def _read_one(function: casadi.Function, index: int) -> bytes:
    opcode, writes = function.instruction_id(index), function.instruction_output(index)
    if opcode == casadi.OP_CONST:
        return _CONSTANT.pack(opcode, writes[0], function.instruction_constant(index))
    reads = function.instruction_input(index)
    return _RECORD.pack(opcode, writes[0], reads[0], writes[1] if opcode == casadi.OP_OUTPUT else reads[-1])


def _find_serialized(function: casadi.Function, count: int) -> bytes | None:
    """Returns the `count` instructions as they stand in the function's serialized form, or None if they are not found.

    That form is not documented. So they are located by the last one, and others are compared with the interface's.
    """
    # Each byte is written as two letters from a to p, the low four bits first.
    halves = np.frombuffer(function.serialize().encode(), np.uint8) - ord("a")
    content = (halves[:-1:2] | halves[1::2] << 4).tobytes()
    end = content.rfind(_read_one(function, count - 1)) + _RECORD.size
    records = content[max(end - count * _RECORD.size, 0) : end]
    spots = (0, 1, count // 3, count // 2, count - 2, count - 1)
    return records if all(records.startswith(_read_one(function, i), i * _RECORD.size) for i in spots) else None
