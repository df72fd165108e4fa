"""Applies a program to many rows at once, with the work that depends on data alone hoisted out of the loop."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hfdsl.data.arrays.indexing import IndexedValues, Segments, with_row_index
from hfdsl.support.array_types import FloatArray
from hfdsl.support.stopwatch import timing
from .native_backend import NativeLoop, compile_loop
from .numpy_backend import OPERATIONS, NumpyLoop
from .program import Instruction, Loop, Program, cached_while_alive, eliminate_dead_code


class _LoopPlan(NamedTuple):
    """A program split into a part that runs once and a loop that runs at each call.

    Attributes:
        hoisted: The instructions that depend on data alone.
        loop: The other instructions, with their registers renumbered.
        variable_inputs: The loop's first inputs, as positions among the program's variable inputs.
        data_registers: The loop's remaining inputs, as the program's registers.
        stored_registers: The program's register for each of the loop's stored outputs.
        summed_registers: The program's register for each of the loop's summed outputs.
    """

    hoisted: list[Instruction]
    loop: Loop
    variable_inputs: list[int]
    data_registers: list[int]
    stored_registers: list[int]
    summed_registers: list[int]


@cached_while_alive
def _plan_loop(
    program: Program, is_variable: tuple[bool, ...], stored: tuple[int, ...], summed: tuple[int, ...]
) -> _LoopPlan:
    """Splits `program` into the instructions that can run once, and a loop of those that must run at each call.

    `is_variable` says of each of the program's inputs whether it changes between calls. `stored` lists the registers
    that are wanted row by row, and `summed` those that are wanted as sums. Instructions that neither needs are dropped.
    """
    variables = [register for register, changes in enumerate(is_variable) if changes]
    varying, hoisted, body = set(variables), [], []
    needed, _ = eliminate_dead_code(program.instructions, [*stored, *summed])
    for instruction in needed:
        if varying.isdisjoint(instruction.arguments):
            hoisted.append(instruction)
        else:
            varying.add(instruction.result)
            body.append(instruction)
    stored_registers = [register for register in dict.fromkeys(stored) if register in varying]
    summed_registers = list(dict.fromkeys(summed))
    _, inputs = eliminate_dead_code(body, [*stored_registers, *summed_registers])
    variable_registers = [register for register in inputs if register in varying]
    data_registers = [register for register in inputs if register not in varying]
    registers = [*variable_registers, *data_registers, *(instruction.result for instruction in body)]
    new_number = {register: number for number, register in enumerate(registers)}

    def renumber(old_numbers: Sequence[int]) -> tuple[int, ...]:
        return tuple(map(new_number.__getitem__, old_numbers))

    body = [Instruction(opcode, renumber(arguments), new_number[result]) for opcode, arguments, result in body]
    loop = Loop(len(inputs), tuple(body), renumber(stored_registers), renumber(summed_registers))
    variable_inputs = [variables.index(register) for register in variable_registers]
    return _LoopPlan(hoisted, loop, variable_inputs, data_registers, stored_registers, summed_registers)


class RowKernel:
    """Runs a program on `size` rows. Whatever depends on data alone is computed once, when the kernel is made.

    Args:
        program: The function of one row.
        data: For each of the program's inputs, its values by row, one value for all rows, or None if it is a variable.
        size: The number of rows.
        stored: The positions of the program's outputs that are returned row by row.
        summed: The positions of those that are summed over each of the `segments`.
        segments: The segment of each row. It is needed only if something is summed.
        repeated: Whether the kernel will run often enough that compiling it to machine code may pay.
    """

    def __init__(
        self,
        program: Program,
        data: Sequence[FloatArray | None],
        size: int,
        stored: Sequence[int] = (),
        summed: Sequence[int] = (),
        segments: Segments | None = None,
        repeated: bool = False,
    ) -> None:
        self._size, self._segments, self._repeated = size, segments, repeated
        self._stored = tuple(program.outputs[position] for position in stored)
        self._summed = tuple(program.outputs[position] for position in summed)
        with timing("compile"):
            self._plan = _plan_loop(program, tuple(values is None for values in data), self._stored, self._summed)
        known: dict[int, FloatArray | np.float64] = {x: np.float64(value) for x, value in program.constants.items()}
        known |= {register: values for register, values in enumerate(data) if values is not None}
        with np.errstate(all="ignore"):
            for opcode, arguments, result in self._plan.hoisted:
                known[result] = OPERATIONS[opcode](*(known[register] for register in arguments))
        self._constant_outputs = {x: np.atleast_1d(known[x]) for x in self._stored if x in known}
        self._data_reads = [with_row_index(np.atleast_1d(known[x]), size) for x in self._plan.data_registers]
        # The place of each result among the constant outputs, followed by the loop's stored and then summed ones.
        stored_order = [*self._constant_outputs, *self._plan.stored_registers]
        self._places = [stored_order.index(register) for register in self._stored]
        self._places += [len(stored_order) + self._plan.summed_registers.index(x) for x in self._summed]
        self._backend: NumpyLoop | NativeLoop | None = None

    def constant_outputs(self) -> list[FloatArray]:
        """Returns the stored outputs, which must all depend on data alone and so need no call of `run`."""
        return [self._constant_outputs[register] for register in self._stored]

    def run(self, inputs: Sequence[IndexedValues]) -> list[FloatArray]:
        """Returns the stored outputs, each of shape (size,), and then the sums, each with a value for each segment.

        A stored output that is one constant for all rows has shape (1,).

        Args:
            inputs: For each variable input, an array of values and the position in it that each row reads. The
                positions must be the same in every run, since the backend is specialised to them.
        """
        plan = self._plan
        reads = [inputs[position] for position in plan.variable_inputs] + self._data_reads
        if self._backend is None:
            compiled = compile_loop(plan.loop, self._size, reads, self._segments) if self._repeated else None
            self._backend = compiled or NumpyLoop(plan.loop, reads)
        has_work = plan.stored_registers or plan.summed_registers
        outputs = self._backend.run(self._size, reads, self._segments) if has_work else []
        results = [*self._constant_outputs.values(), *outputs]
        return [results[place] for place in self._places]
