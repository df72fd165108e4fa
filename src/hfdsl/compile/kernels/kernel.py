"""Applies a program to many rows at once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hfdsl.data.arrays.indexing import Read, Segments, each_row
from hfdsl.support.array_types import Array
from hfdsl.support.stopwatch import timing
from .c_backend import NativeLoop, native_loop
from .numpy_backend import OPERATIONS, PortableLoop
from .program import Loop, Program, Step, cached_while_alive, needed


class _Plan(NamedTuple):
    """`hoisted` steps read data alone. The loop reads the `moving` inputs, and then the `constant` registers."""

    hoisted: list[Step]
    moving: list[int]
    constant: list[int]
    computed: list[int]
    totalled: list[int]
    loop: Loop


@cached_while_alive
def _plan(program: Program, moves: tuple[bool, ...], stored: tuple[int, ...], summed: tuple[int, ...]) -> _Plan:
    moving = [at for at, flag in enumerate(moves) if flag]
    varying, hoisted, steps = set(moving), [], []
    for step in needed(program.steps, [*stored, *summed])[0]:
        if varying.isdisjoint(step.arguments):
            hoisted.append(step)
        else:
            varying.add(step.result)
            steps.append(step)
    computed, totalled = [x for x in dict.fromkeys(stored) if x in varying], list(dict.fromkeys(summed))
    starts = needed(steps, [*computed, *totalled])[1]
    inputs, constant = [x for x in starts if x in varying], [x for x in starts if x not in varying]
    number = {register: at for at, register in enumerate([*inputs, *constant, *(x.result for x in steps)])}.__getitem__
    loop = Loop(
        len(starts),
        tuple(Step(code, tuple(map(number, arguments)), number(result)) for code, arguments, result in steps),
        tuple(map(number, computed)),
        tuple(map(number, totalled)),
    )
    return _Plan(hoisted, list(map(moving.index, inputs)), constant, computed, totalled, loop)


class Routine:
    """Gives the program's `stored` outputs for each row, and its `summed` ones for each of the `segments`.

    `data` has each input's values, or None if it moves. Whatever depends on data alone is computed once, here.
    A routine that is `repeated` may be compiled to machine code.
    """

    def __init__(
        self,
        program: Program,
        data: Sequence[Array | None],
        size: int,
        stored: Sequence[int] = (),
        summed: Sequence[int] = (),
        segments: Segments | None = None,
        repeated: bool = False,
    ) -> None:
        self._size, self._segments, self._repeated = size, segments, repeated
        self._stored, self._summed = (tuple(program.outputs[at] for at in chosen) for chosen in (stored, summed))
        with timing("compile"):
            self._plan = _plan(program, tuple(values is None for values in data), self._stored, self._summed)
        known: dict[int, Array] = {at: np.float64(value) for at, value in program.constants.items()}
        known |= {at: values for at, values in enumerate(data) if values is not None}
        with np.errstate(all="ignore"):
            for code, arguments, result in self._plan.hoisted:
                known[result] = OPERATIONS[code](*(known[register] for register in arguments))
        self._fixed = {x: np.atleast_1d(known[x]) for x in self._stored if x in known}
        self._constant = [each_row(np.atleast_1d(known[x]), size) for x in self._plan.constant]
        self._runner: PortableLoop | NativeLoop | None = None

    @property
    def fixed_outputs(self) -> list[Array | None]:
        """For each stored output that reads data alone, its values; a single one if all rows share it."""
        return [self._fixed.get(register) for register in self._stored]

    def run(self, inputs: Sequence[Read]) -> list[Array]:
        """The stored outputs and then the sums. The inputs must be read at the same places in every run."""
        _, moving, _, computed, totalled, loop = self._plan
        reads = [inputs[at] for at in moving] + self._constant
        if self._runner is None:
            native = native_loop(loop, self._size, reads, self._segments) if self._repeated else None
            self._runner = native or PortableLoop(loop)
        found = self._runner.run(self._size, reads, self._segments) if computed or totalled else []
        stored = dict(zip(computed, found, strict=False)) | self._fixed
        summed = dict(zip(totalled, found[len(computed) :], strict=True))
        return [stored[x] for x in self._stored] + [summed[x] for x in self._summed]
