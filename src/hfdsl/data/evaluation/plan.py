"""Runs a plan, which is a flat list of NumPy calls that evaluates some templates in plain doubles.

A plan holds rows and constants, but no data. Its *inputs* read the data from an economy, and its *steps* then work on
numbered *registers*. A plan explains nothing: at a missing value, an overflow or any other irregularity it gives up,
and the evaluator's own rules decide what that means.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from hfdsl.data.arrays.frame import Frame
from hfdsl.data.arrays.values import Need
from hfdsl.support.array_types import Array
from hfdsl.support.deadline import check_time
from .base import BaseEvaluator

# Long arrays are evaluated in chunks of about this many entries. A few such arrays fit the processor's cache, and each
# is under the 128 kB from which the C library asks the system for fresh pages. Shorter chunks cost more in Python.
CHUNK_SIZE = 16_000

# A function, the register of its result, and those of its first, second (or -1) and further operands.
_Step: TypeAlias = tuple[Callable[..., Any], int, int, int, tuple[int, ...]]


class IrregularError(Exception):
    """A plan cannot evaluate these values as the evaluator's rules would."""


class OutdatedError(Exception):
    """The economy lacks the structure that a plan was made for."""


class Run:
    """What the inputs of a plan read from: the `economy`, and evaluators that last for one run."""

    def __init__(self, evaluator: BaseEvaluator) -> None:
        self.economy, self.evaluator = evaluator.economy, evaluator
        self._evaluators: dict[Frame, BaseEvaluator] = {}

    def on(self, frame: Frame, need: Need) -> BaseEvaluator:
        """Returns the evaluator on the frame. A plan has only one `need`."""
        if frame not in self._evaluators:
            self._evaluators[frame] = self.evaluator.on(frame, need)
        return self._evaluators[frame]


@dataclass
class Plan:
    """A plan, with the methods that build it. Equal calls give the same register, so common parts are computed once.

    A register is *long* if its first axis is the one that is cut into chunks.

    Attributes:
        length: The length of that axis.
        chunk_length: How much of it one chunk covers.
        held_rows: The length of all the index arrays that nothing but the plan keeps in memory.
    """

    length: int
    chunk_length: int
    held_rows: int = 0
    _initial: list[Any] = field(default_factory=list)
    _inputs: list[tuple[int, Callable[[Run], Any]]] = field(default_factory=list)
    _steps: list[_Step] = field(default_factory=list)
    _long_steps: list[_Step] = field(default_factory=list)
    _long: set[int] = field(default_factory=set)
    _chunked: list[int] = field(default_factory=list)
    _registers: dict[Hashable, int] = field(default_factory=dict)
    _outputs: tuple[int, ...] = ()

    def constant(self, value: object, is_long: bool = False) -> int:
        """Returns a register that always holds `value`."""
        self._initial.append(value)
        register = len(self._initial) - 1
        if is_long and self.length > self.chunk_length:
            self._long.add(register)
            self._chunked.append(register)
        return register

    def input(self, read: Callable[[Run], Any], is_long: bool = False) -> int:
        """Returns a register that each run fills by `read`. Inputs are read in the order in which they were added."""
        register = self.constant(None, is_long)
        self._inputs.append((register, read))
        return register

    def step(self, function: Callable[..., Any], *operands: int) -> int:
        """Returns the register of `function` applied to the operands. It is long if any of them is."""
        key = function, operands
        if (register := self._registers.get(key)) is None:
            register = self._registers[key] = self.constant(None)
            step = function, register, operands[0], operands[1] if len(operands) > 1 else -1, operands[2:]
            if self._long.isdisjoint(operands):
                self._steps.append(step)
            else:
                self._long.add(register)
                self._long_steps.append(step)
        return register

    def finish(self, outputs: Sequence[int]) -> None:
        """Says which registers a run returns, and lets each long step overwrite a result that is no longer needed."""
        self._registers = {}
        last_use = {x: n for n, step in enumerate(self._long_steps) for x in (step[2], step[3], *step[4])}
        places: dict[int, int] = {}
        free: list[int] = []
        for number, (function, result, first, second, rest) in enumerate(self._long_steps):
            operands = (first, second, *rest)
            free += [places[x] for x in set(operands) if x in places and last_use[x] == number and x not in outputs]
            places[result] = free.pop() if free else result
            first, second, *others = (places.get(x, x) for x in operands)
            self._long_steps[number] = function, places[result], first, second, tuple(others)
        self._long = {places.get(x, x) for x in outputs if x in self._long}
        self._outputs = tuple(places.get(x, x) for x in outputs)

    def run(self, evaluator: BaseEvaluator) -> list[Array]:
        """Returns the outputs in the evaluator's economy. The chunks of a long one are joined along its first axis.

        Raises:
            FloatingPointError: A number left the range of a double.
            IrregularError, OutdatedError, ModelError: The data do not suit the plan.
        """
        check_time()
        registers, run = self._initial.copy(), Run(evaluator)
        for register, read in self._inputs:
            registers[register] = read(run)
        return self._compute(registers)

    @np.errstate(over="raise", under="raise", invalid="ignore", divide="ignore")
    def _compute(self, registers: list[Any]) -> list[Array]:
        _execute(self._steps, registers)
        if not self._chunked:
            return [registers[x] for x in self._outputs]
        wholes = [(x, registers[x]) for x in self._chunked]
        parts: dict[int, list[Array]] = {x: [] for x in self._long}
        for start in range(0, self.length, self.chunk_length):
            check_time()
            for register, whole in wholes:
                registers[register] = whole[start : start + self.chunk_length]
            _execute(self._long_steps, registers)
            for register, chunks in parts.items():
                chunks.append(registers[register])
        joined = {x: np.concatenate(chunks) for x, chunks in parts.items() if x not in self._chunked} | dict(wholes)
        return [joined.get(x, registers[x]) for x in self._outputs]


def _execute(steps: list[_Step], registers: list[Any]) -> None:
    for function, result, first, second, rest in steps:
        if second < 0:
            registers[result] = function(registers[first])
        elif not rest:
            registers[result] = function(registers[first], registers[second])
        else:
            registers[result] = function(registers[first], registers[second], *[registers[x] for x in rest])
