"""Turns formulas on a tree of levels into sweeps, which do as much as they can while a tile is in the cache.

Each value is computed at the coarsest level at which it varies. A sum over a sector's firms can be used in the same
sweep, since a tile holds whole sectors. A sum over the whole economy is complete only when the sweep is over, so what
uses it waits for the next one.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from graphlib import TopologicalSorter
from typing import NamedTuple

import casadi

from hfdsl.compile.kernels.program import Instruction, Program, Scalar
from hfdsl.compile.kernels.sweep import FIRST, SAME, Access, LevelArray, Stage, Sweep
from .levels import ROOT

# The number of the first sweep that waits for the late inputs. It is more than any chain of sums could need.
_LATE = 1_000_000


class _Reduction(NamedTuple):
    """The sum of `term` over the rows of the level `source`, or the largest of its absolute values."""

    term: Scalar
    source: int
    is_maximum: bool


class Formulas:
    """Collects scalar expressions whose symbols each have a value for every row of some level.

    Inputs and outputs are known by keys. An output with the key of an input replaces that input's values.

    Attributes:
        symbols: The inputs and the reductions, and `levels` has the level of each.
        inputs: The position among the symbols of each input.
        late: The positions of the inputs that are set only after all that can do without them has been computed.
        reductions: What each of the other symbols stands for, by position.
        outputs: The level and the expression of each output.
    """

    def __init__(self) -> None:
        self.symbols: list[Scalar] = []
        self.levels: list[int] = []
        self.inputs: dict[Hashable, int] = {}
        self.late: set[int] = set()
        self.reductions: dict[int, _Reduction] = {}
        self.outputs: dict[Hashable, tuple[int, Scalar]] = {}
        self._known_reductions: dict[Hashable, Scalar] = {}
        self._level_by_hash: dict[int, int] = {}

    def _add_symbol(self, level: int) -> int:
        self.symbols.append(casadi.SX.sym("x"))
        self.levels.append(level)
        self._level_by_hash[self.symbols[-1].element_hash()] = level
        return len(self.symbols) - 1

    def input(self, key: Hashable, level: int, is_late: bool = False) -> Scalar:
        """Returns the symbol of the input `key`, which is added if it is new."""
        if key not in self.inputs:
            self.inputs[key] = self._add_symbol(level)
            if is_late:
                self.late.add(self.inputs[key])
        return self.symbols[self.inputs[key]]

    def level_of(self, value: Scalar) -> int:
        """Returns the finest level at which `value` varies."""
        return max((self._level_by_hash[x.element_hash()] for x in casadi.symvar(value)), default=ROOT)

    def reduce(self, term: Scalar, source: int, target: int, is_maximum: bool = False) -> Scalar:
        """Returns the sum of `term` over the rows of the level `source` that lie within each row of `target`.

        With `is_maximum`, it is the largest absolute value instead, or 0 where there is no row.
        """
        if source == target or term.is_zero():
            return casadi.fabs(term) if is_maximum else term
        if (key := (term.element_hash(), source, target, is_maximum)) not in self._known_reductions:
            position = self._add_symbol(target)
            self.reductions[position] = _Reduction(term, source, is_maximum)
            self._known_reductions[key] = self.symbols[position]
        return self._known_reductions[key]


@dataclass(frozen=True, eq=False)
class Schedule:
    """The sweeps that compute some formulas, and the arrays that they need.

    Attributes:
        sweeps: In order. Each has either the root's stage alone, or stages of the other levels.
        early_count: How many of the sweeps come before the late inputs are read.
        arrays: The level of each array of doubles that outlasts a sweep, by its number.
        numbers: The number of the array of each input and output, by its key.
        constants: The values of some of the root's arrays.
        indices: For each index array, the level that it has a row for, and the ancestor whose rows it names.
    """

    sweeps: tuple[Sweep, ...]
    early_count: int
    arrays: dict[int, int]
    numbers: dict[Hashable, int]
    constants: dict[int, float]
    indices: dict[int, tuple[int, int]]


class _Time(NamedTuple):
    """When a value is computed. Each sum within a tile ends a phase, in which levels run from coarse to fine."""

    sweep: int
    phase: int


@dataclass
class _StageParts:
    """The fields of a `Stage` while they are being collected."""

    reads: dict[int, Access] = field(default_factory=dict)
    instructions: list[Instruction] = field(default_factory=list)
    writes: list[Access] = field(default_factory=list)
    sums: list[Access] = field(default_factory=list)
    maxima: list[Access] = field(default_factory=list)

    def finish(self, level: int) -> Stage:
        """Returns the stage of `level` that has these parts."""
        reads, instructions = tuple(self.reads.values()), tuple(self.instructions)
        return Stage(level, reads, instructions, tuple(self.writes), tuple(self.sums), tuple(self.maxima))


def _with_reciprocals(program: Program, input_count: int) -> Program:
    """Returns the program with each division as a product. The slow reciprocal can then be shared, or be coarser."""
    first_free = input_count + len(program.constants) + len(program.instructions)
    reciprocals: dict[int, int] = {}
    instructions = []
    for opcode, arguments, result in program.instructions:
        if opcode != casadi.OP_DIV:
            instructions.append(Instruction(opcode, arguments, result))
            continue
        if (divisor := arguments[1]) not in reciprocals:
            reciprocals[divisor] = first_free + len(reciprocals)
            instructions.append(Instruction(casadi.OP_INV, (divisor,), reciprocals[divisor]))
        instructions.append(Instruction(casadi.OP_MUL, (arguments[0], reciprocals[divisor]), result))
    return Program(program.constants, tuple(instructions), program.outputs)


class Scheduler:
    """Assigns each operation of some formulas to a stage. A register that is stored has an array of its own number."""

    def __init__(self, formulas: Formulas) -> None:
        self._formulas = formulas
        terms = [reduction.term for reduction in formulas.reductions.values()]
        program = Program.from_casadi(formulas.symbols, [*terms, *(value for _, value in formulas.outputs.values())])
        program = _with_reciprocals(program, len(formulas.symbols))
        self._constants = program.constants
        self._instructions = {instruction.result: instruction for instruction in program.instructions}
        self._terms = dict(zip(formulas.reductions, program.outputs, strict=False))
        self._outputs = dict(zip(formulas.outputs, program.outputs[len(terms) :], strict=True))
        self._array_count = len(formulas.symbols) + len(program.constants) + len(program.instructions)
        self._levels = dict(enumerate(formulas.levels)) | dict.fromkeys(program.constants, ROOT)
        self._stages: dict[tuple[_Time, int], _StageParts] = defaultdict(_StageParts)
        # The stage that computes each register, and the last sweep that reads each array.
        self._homes: dict[int, tuple[_Time, int]] = {}
        self._last_read: dict[int, int] = {}
        self._indices: dict[tuple[int, int], int] = {}

    def build(self) -> Schedule:
        """Returns the schedule."""
        formulas = self._formulas
        needs = {x: instruction.arguments for x, instruction in self._instructions.items()}
        needs |= {x: (term,) for x, term in self._terms.items()}
        order = [x for x in TopologicalSorter(needs).static_order() if x in needs]
        earliest = self._find_earliest(order)
        due = self._find_due(order, earliest)
        for register in filter(due.__contains__, order):
            if register in self._terms:
                self._place_reduction(register, earliest[self._terms[register]])
            else:
                self._place_instruction(self._instructions[register], due[register])
        numbers = dict(formulas.inputs)
        for key, register in self._outputs.items():
            level, _ = formulas.outputs[key]
            if key not in numbers:
                numbers[key] = self._new_array()
                self._levels[numbers[key]] = level
            self._stage_with(register, earliest[register], level).writes.append(Access(register, numbers[key], SAME))

        temporaries = {x for x, (time, level) in self._homes.items() if self._last_read.get(x) == time.sweep}
        temporaries -= {x for x in temporaries if self._levels[x] == ROOT}
        arrays = {x: self._levels[x] for x in sorted({*numbers.values(), *self._last_read} - temporaries)}
        keys = sorted({(time.sweep, level != ROOT) for time, level in self._stages})
        sweeps = tuple(self._build_sweep(*key, temporaries) for key in keys)
        early_count = sum(number < _LATE for number, _ in keys)
        constants = {x: value for x, value in self._constants.items() if x in arrays}
        return Schedule(sweeps, early_count, arrays, numbers, constants, {x: y for y, x in self._indices.items()})

    def _find_earliest(self, order: list[int]) -> dict[int, _Time]:
        """Returns the earliest time at which each register can be known, and records the level of each."""
        earliest = {x: _Time(_LATE if x in self._formulas.late else 0, 0) for x in self._levels}
        for register in order:
            if register in self._terms:
                sweep, phase = earliest[self._terms[register]]
                earliest[register] = _Time(sweep + 1, 0) if self._levels[register] == ROOT else _Time(sweep, phase + 1)
            else:
                arguments = self._instructions[register].arguments
                earliest[register] = max(earliest[x] for x in arguments)
                self._levels[register] = max(self._levels[x] for x in arguments)
        return earliest

    def _find_due(self, order: list[int], earliest: dict[int, _Time]) -> dict[int, _Time]:
        """Returns the time at which each register is first needed, if it ever is.

        Outputs and the terms of sums are computed as early as they can be. All else waits until it is needed, so that
        few values have to be stored.
        """
        due = {register: earliest[register] for register in self._outputs.values()}
        for register in filter(due.__contains__, reversed(order)):
            if register in self._terms:
                due[self._terms[register]] = earliest[self._terms[register]]
            else:
                for argument in self._instructions[register].arguments:
                    due[argument] = min(due.get(argument, due[register]), due[register])
        return due

    def _new_array(self) -> int:
        self._array_count += 1
        return self._array_count - 1

    def _index(self, level: int, ancestor: int) -> int:
        """Returns how the rows of `level` find their element in an array of `ancestor`, which may be `level` itself."""
        if ancestor in (ROOT, level):
            return FIRST if ancestor == ROOT else SAME
        if (level, ancestor) not in self._indices:
            self._indices[level, ancestor] = self._new_array()
        return self._indices[level, ancestor]

    @staticmethod
    def _stage_key(time: _Time, level: int) -> tuple[_Time, int]:
        """The root has one stage before each sweep."""
        return _Time(time.sweep, 0) if level == ROOT else time, level

    def _stage_with(self, register: int, time: _Time, level: int) -> _StageParts:
        """Returns the stage of `level` at `time`, after making sure that it has the value of `register`."""
        key = self._stage_key(time, level)
        stage, home = self._stages[key], self._homes.get(register)
        if home != key:
            if register in self._instructions and register not in self._last_read:
                assert home
                self._stages[home].writes.append(Access(register, register, SAME))
            self._last_read[register] = max(self._last_read.get(register, 0), time.sweep)
            stage.reads[register] = Access(register, register, self._index(level, self._levels[register]))
        return stage

    def _place_instruction(self, instruction: Instruction, time: _Time) -> None:
        level = self._levels[instruction.result]
        for argument in instruction.arguments:
            stage = self._stage_with(argument, time, level)
        stage.instructions.append(instruction)
        self._homes[instruction.result] = self._stage_key(time, level)

    def _place_reduction(self, register: int, time: _Time) -> None:
        term, (_, source, is_maximum) = self._terms[register], self._formulas.reductions[register]
        stage = self._stage_with(term, time, source)
        target = Access(term, register, self._index(source, self._levels[register]))
        (stage.maxima if is_maximum else stage.sums).append(target)
        self._homes[register] = time, source

    def _build_sweep(self, number: int, is_below_root: bool, temporaries: set[int]) -> Sweep:
        """Returns the sweep with this `number`, or else the root's stage before it."""
        stages = tuple(
            x.finish(level)
            for (time, level), x in sorted(self._stages.items(), key=lambda item: item[0])
            if time.sweep == number and (level != ROOT) == is_below_root
        )
        reduced = [x.array for stage in stages for x in (*stage.sums, *stage.maxima) if x.via != FIRST]
        own_temporaries = [x for x in (*reduced, *(x.array for y in stages for x in y.writes)) if x in temporaries]
        with_levels = (tuple(LevelArray(x, self._levels[x]) for x in arrays) for arrays in (own_temporaries, reduced))
        return Sweep(stages, self._array_count, *with_levels)
