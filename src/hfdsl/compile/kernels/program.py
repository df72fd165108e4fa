"""Represents a scalar CasADi function as a list of instructions on registers, which a backend can run on many rows."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, TypeVar, TypeVarTuple
from weakref import WeakKeyDictionary

import casadi

from .instruction_table import read_instructions

Scalar: TypeAlias = casadi.SX
_Owner = TypeVar("_Owner")
_Result = TypeVar("_Result")
_Rest = TypeVarTuple("_Rest")


def cached_while_alive(function: Callable[[_Owner, *_Rest], _Result]) -> Callable[[_Owner, *_Rest], _Result]:
    """Memoizes `function`, and drops each result when the first argument of its call is garbage collected.

    `functools.cache` would keep every argument alive, and with them the compiled code of every problem solved so far.
    """
    results_by_owner: WeakKeyDictionary[_Owner, dict[Hashable, _Result]] = WeakKeyDictionary()

    def cached(owner: _Owner, /, *arguments: *_Rest) -> _Result:
        results = results_by_owner.setdefault(owner, {})
        if arguments not in results:
            results[arguments] = function(owner, *arguments)
        return results[arguments]

    return cached


def partial_derivatives(value: Scalar, symbols: Sequence[Scalar]) -> list[Scalar]:
    """Returns the partial derivative of `value` with respect to each of the symbols."""
    # Forward mode, since in reverse mode a NaN in the branch that is not taken would reach the derivative.
    return [casadi.densify(casadi.jtimes(value, symbol, casadi.SX(1))) for symbol in symbols]


def _column(scalars: Sequence[Scalar]) -> Scalar:
    """Returns the scalars as one column. Most lists have one, for which CasADi's own way would be slow."""
    return scalars[0] if len(scalars) == 1 else casadi.vcat(list(scalars)) if scalars else casadi.SX(0, 1)


class Instruction(NamedTuple):
    """Applies the CasADi operation `opcode` to the registers in `arguments`, and writes the register `result`."""

    opcode: int
    arguments: tuple[int, ...]
    result: int


@dataclass(frozen=True, eq=False)
class Program:
    """A scalar function in static single assignment form. Registers 0 to n - 1 hold its n inputs.

    Attributes:
        constants: The value of each register that holds a number.
        instructions: The operations, in the order in which they run. Each writes a new register.
        outputs: The register of each output.
    """

    constants: dict[int, float]
    instructions: tuple[Instruction, ...]
    outputs: tuple[int, ...]

    @staticmethod
    def from_casadi(symbols: Sequence[Scalar], outputs: Sequence[Scalar]) -> Program:
        """Returns the program that computes the CasADi expressions `outputs` from the inputs `symbols`.

        A subexpression that occurs several times is computed once.
        """
        column = casadi.densify(casadi.SX(_column(outputs)))
        function = casadi.Function("program", [_column(symbols)], [column], {"cse": True})
        constants: dict[int, float] = {}
        instructions: list[Instruction] = []
        output_registers = [0] * column.numel()
        # CasADi reuses the entries of its work vector. This gives the register that each entry stands for at present.
        register_of: dict[int, int] = {}
        records, numbers = read_instructions(function)
        is_unary: dict[int, bool] = {}
        for index, (opcode, entry, first, second) in enumerate(records):
            new_register = len(symbols) + len(constants) + len(instructions)
            if opcode == casadi.OP_CONST:
                constants[new_register] = numbers[index]
                register_of[entry] = new_register
            elif opcode == casadi.OP_INPUT:
                register_of[entry] = second
            elif opcode == casadi.OP_OUTPUT:
                output_registers[second] = register_of[first]
            else:
                if opcode not in is_unary:
                    is_unary[opcode] = len(function.instruction_input(index)) == 1
                arguments = (register_of[first],) if is_unary[opcode] else (register_of[first], register_of[second])
                instructions.append(Instruction(opcode, arguments, new_register))
                register_of[entry] = new_register
        return Program(constants, tuple(instructions), tuple(output_registers))


def eliminate_dead_code(instructions: Sequence[Instruction], outputs: list[int]) -> tuple[list[Instruction], list[int]]:
    """Returns the instructions that the `outputs` registers need, and the registers that must be set beforehand."""
    live, needed = set(outputs), []
    for instruction in reversed(instructions):
        if instruction.result in live:
            live.remove(instruction.result)
            live.update(instruction.arguments)
            needed.append(instruction)
    return needed[::-1], sorted(live)


@dataclass(frozen=True, eq=False)
class Loop:
    """The body of a loop over rows. Constants count as inputs, so one loop serves for all values of the parameters.

    Attributes:
        input_count: How many of the first registers are inputs.
        instructions: The operations to run on each row.
        stored: The registers that are output with a value for each row.
        summed: The registers that are output as a sum over each segment of rows.
    """

    input_count: int
    instructions: tuple[Instruction, ...]
    stored: tuple[int, ...]
    summed: tuple[int, ...]
