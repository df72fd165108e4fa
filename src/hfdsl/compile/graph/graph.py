"""Defines the compiled problem: scalar CasADi expressions, each applied to many rows, with gathers and sums between.

A block is one such expression with its rows. Its inputs are called slots, and read data, an unknown or a total. A total
is the result of a sum, such as the sales of each sector.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar, cast

import casadi
import numpy as np

from hfdsl.compile.formulation.masks import RowCondition
from hfdsl.compile.formulation.trace import Formula, Traced
from hfdsl.compile.formulation.transforms import Coordinates
from hfdsl.compile.kernels.kernel import RowKernel
from hfdsl.compile.kernels.numpy_backend import OPERATIONS
from hfdsl.compile.kernels.program import Program, Scalar
from hfdsl.data.arrays.indexing import (
    is_broadcast,
    is_identity_index,
    is_same_index,
    repeat_value,
    take,
    with_row_index,
)
from hfdsl.model.ir.statements import Equation
from hfdsl.support.array_types import Array, BoolArray, FloatArray, IntArray

# Stands for log(0). It is finite, so that differences and derivatives are too. Its exponential is exactly zero even
# after a small power, and yet a log that is added to it keeps about eleven decimal places.
LOG_ZERO = -1e5
# Data with one of these values in all rows become constants, since they make a term or an operation vanish.
_FOLDED_VALUES = (0.0, 1.0, -1.0, LOG_ZERO, np.inf, -np.inf)
_Plan = TypeVar("_Plan")
_Outcome = TypeVar("_Outcome")


@dataclass(frozen=True, eq=False)
class CellGroup:
    """Consecutive rows or columns of the Jacobian that belong together: one unknown, one total or one equation.

    When a graph is bound to other values, its groups are copied. Such a copy equals the original, so compare groups
    with `==` and not with `is`. A group that `dataclasses.replace` makes is a different one.

    Attributes:
        size: The number of cells.
        rank: The elimination rank. It is higher for finer indices, and linear solvers eliminate those first.
        in_levels: Whether the cells hold plain values, and not logs or logits.
    """

    size: int
    rank: float
    in_levels: bool
    _identity: object = field(default_factory=object, init=False, repr=False)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CellGroup) and self._identity is other._identity

    def __hash__(self) -> int:
        return id(self._identity)


@dataclass(frozen=True, eq=False)
class Unknown(CellGroup):
    """The cells of one variable or freed parameter.

    Attributes:
        coordinates: The map from what the solver moves to the values.
        start: The starting coordinate of each cell.
        row_conditions: The conditions on switches under which each cell exists.
    """

    name: str
    coordinates: Coordinates
    start: FloatArray
    row_conditions: tuple[RowCondition, ...] = ()


@dataclass(frozen=True, eq=False)
class Total(CellGroup):
    """A sum with a cell for each sector, say. Each row of its `blocks` adds a term to one cell.

    Unless it is `in_levels`, both the terms and the total are logs, so that it is a log-sum-exp.
    """

    blocks: list[ExpressionBlock]

    def has_terms(self) -> BoolArray:
        """Returns the mask of the cells to which some row adds a term."""
        mask = np.zeros(self.size, bool)
        for block in self.blocks:
            mask[block.rows] = True
        return mask


@dataclass(frozen=True, eq=False)
class Slot:
    """One input of a block, for which `symbol` stands in the block's expression.

    With a `source`, row i reads the source's cell `data[i]`. Without one, `data[i]` is the value itself. While a
    problem is being compiled, `traced` says how those values come from the data. It has shape () if all rows share one.
    """

    symbol: Scalar
    source: Unknown | Total | None
    data: Array
    traced: Traced[FloatArray] | None = None

    def take(self, rows: IntArray) -> Slot:
        """Returns the slot whose row i is this one's row `rows[i]`."""
        traced = self.traced
        if traced is None:
            return Slot(self.symbol, self.source, take(self.data, rows))
        if not traced.value.ndim:
            return Slot(self.symbol, None, repeat_value(traced.value, len(rows)), traced)
        if not (is_identity_index(rows) and len(rows) == len(self.data)):
            traced = Traced(traced.trace, Formula(take, (traced.formula,), (rows,)))
        return Slot(self.symbol, None, traced.value, traced)


@dataclass(eq=False)
class ExpressionBlock:
    """One scalar expression that is evaluated on many rows.

    Attributes:
        rows: For each of its rows, the row of the equation or the cell of the total that it feeds.
        value: The expression, in the slots' symbols.
        slots: The inputs.
        programs: A cache of the expression's translations, which blocks that differ only in their rows can share.
        row_conditions: The conditions on switches under which each row exists.
    """

    rows: IntArray
    value: Scalar = field(default_factory=casadi.SX)
    slots: list[Slot] = field(default_factory=list)
    programs: dict[Hashable, Program] = field(default_factory=dict)
    row_conditions: tuple[RowCondition, ...] = ()

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.rows)

    @property
    def variable_slots(self) -> list[Slot]:
        """The slots that read an unknown or a total, and not data."""
        return [slot for slot in self.slots if slot.source]

    @property
    def variable_reads(self) -> list[tuple[Unknown | Total, IntArray]]:
        """For each variable slot, its source and the cell that each row reads."""
        return [(slot.source, slot.data) for slot in self.slots if slot.source]

    @property
    def constant_inputs(self) -> list[FloatArray | None]:
        """For each slot its data, as one number if all rows share it; or None if it is a variable slot."""
        return [None if x.source else x.data[0] if is_broadcast(x.data) else x.data for x in self.slots]

    def symbol_for(self, source: Unknown | Total | None, data: Array) -> Scalar:
        """Returns the symbol that stands for an input in the block's expression, and adds a slot if the input is new.

        Row i of the input is cell `data[i]` of `source`. If `source` is None, `data` holds the values themselves.
        Values that are the same in all rows need no slot, and are returned as a constant.
        """
        if source is None and (not np.ndim(data) or (data[0] == data[-1] and np.all(data == data[0]))):
            return casadi.SX(float(np.asarray(data).flat[0]))
        for slot in self.slots:
            if slot.source is source and not slot.traced and is_same_index(slot.data, data):
                return slot.symbol
        return self._add_slot(source, data)

    def symbol_for_data(self, traced: Traced[FloatArray]) -> Scalar:
        """Returns the symbol that stands for data, which have a value for each row or one for all, and can be refilled.

        Data that are 0 or 1 in all rows, say, are returned as a constant. Equal columns share a slot.
        """
        if traced.value.ndim and traced.decide(_is_uniform):
            traced = traced.map(_first_value)
        is_uniform = not traced.value.ndim
        if is_uniform and (constant := traced.decide(_folded_value)) is not None:
            return casadi.SX(constant)
        for slot in self.slots:
            if slot.traced is traced:
                return slot.symbol
            # Single values are never merged, or two parameters that pass each other would need another form.
            if is_uniform or not slot.traced or not slot.traced.value.ndim:
                continue
            if traced.trace.guard(traced.trace.apply(is_same_index, (slot.traced, traced))):
                return slot.symbol
        return self._add_slot(None, repeat_value(traced.value, self.size) if is_uniform else traced.value, traced)

    def symbol_like(self, slot: Slot) -> Scalar:
        """Returns the symbol that stands in this block for what `slot`, which has as many rows, reads."""
        return self.symbol_for_data(slot.traced) if slot.traced else self.symbol_for(slot.source, slot.data)

    def _add_slot(
        self, source: Unknown | Total | None, data: Array, traced: Traced[FloatArray] | None = None
    ) -> Scalar:
        self.slots.append(Slot(casadi.SX.sym(f"x{len(self.slots)}"), source, data, traced))
        return self.slots[-1].symbol

    def decide_on_outputs(self, outputs: Sequence[Scalar], decide: Callable[[list[FloatArray]], _Outcome]) -> _Outcome:
        """Returns `decide(values of the outputs)`, and guards that decision if the block's data can be refilled.

        The `outputs` are expressions in the slots of data alone. `decide` must read nothing but its argument, and give
        a result that can be compared with `==`.
        """
        used = {symbol.element_hash() for symbol in casadi.symvar(casadi.vertcat(*outputs))}
        slots = [slot for slot in self.slots if slot.symbol.element_hash() in used]
        program = Program.from_casadi([slot.symbol for slot in slots], outputs)
        traced = tuple(slot.traced for slot in slots if slot.traced)
        if not traced or len(traced) < len(slots):
            return _decide_on_program(program, decide, *(slot.data for slot in slots))
        trace = traced[0].trace
        return trace.guard(trace.apply(partial(_decide_on_program, program, decide), traced))

    def set_value(self, value: Scalar) -> ExpressionBlock:
        """Sets the expression, drops the slots that it does not read, and returns this block."""
        self.value, self.programs = value, {}
        used = {symbol.element_hash() for symbol in casadi.symvar(value)}
        self.slots = [slot for slot in self.slots if slot.symbol.element_hash() in used]
        return self


def _decide_on_program(program: Program, decide: Callable[[list[FloatArray]], _Outcome], *data: FloatArray) -> _Outcome:
    """Returns `decide` of the outputs of `program` on `data`. Each input has a value by row, or one for all."""
    registers: dict[int, FloatArray | np.float64] = {x: np.float64(value) for x, value in program.constants.items()}
    registers.update(enumerate(values[0] if values.ndim and is_broadcast(values) else values[()] for values in data))
    with np.errstate(all="ignore"):
        for opcode, arguments, result in program.instructions:
            registers[result] = OPERATIONS[opcode](*[registers[register] for register in arguments])
    return decide([np.asarray(registers[register]) for register in program.outputs])


def _is_uniform(values: FloatArray) -> bool:
    return is_broadcast(values) or bool(values[0] == values[-1] and np.all(values == values[0]))


def _first_value(values: FloatArray) -> FloatArray:
    return np.array(values[0])


def _folded_value(value: FloatArray) -> float | None:
    return float(value) + 0.0 if float(value) in _FOLDED_VALUES else None


class BlockKernel:
    """Evaluates some scalar expressions on all the rows of `block`.

    `outputs` holds the expressions, which are written in the symbols of the block's slots. If they follow from the
    block's own expression, their program is kept in `block.programs` under `key`.
    """

    def __init__(self, block: ExpressionBlock, outputs: Sequence[Scalar], key: Hashable = None) -> None:
        self._size = block.size
        programs = {} if key is None else block.programs
        if (program := programs.get(key)) is None:
            program = programs[key] = Program.from_casadi([slot.symbol for slot in block.slots], outputs)
        self._kernel = RowKernel(program, block.constant_inputs, self._size, stored=range(len(outputs)))

    def run(self, inputs: Sequence[FloatArray], outputs: Sequence[FloatArray]) -> None:
        """Evaluates the expressions, and writes each into its array in `outputs`, which has an entry for each row.

        `inputs` has an array for each of the block's variable slots, with a value for each row or one for all rows.
        """
        results = self._kernel.run([with_row_index(np.atleast_1d(values), self._size) for values in inputs])
        for output, values in zip(outputs, results, strict=True):
            output[:] = values


@dataclass(frozen=True, eq=False)
class ResidualBlock:
    """The residuals of one case of an equation.

    Attributes:
        rank: The equation's elimination rank.
        in_levels: Whether the residual is the difference of the two sides, and not the log of their ratio.
        floor: In levels, the least size that the terms count as having when the relative error is computed.
        traced_floor: While the problem is being compiled, how the floor comes from the data, if it does.
    """

    equation: Equation
    block: ExpressionBlock
    rank: float
    in_levels: bool
    floor: float = 0.0
    traced_floor: Traced[float] | None = None


@dataclass(frozen=True, eq=False)
class Graph:
    """A whole compiled problem.

    Attributes:
        unknowns: What the solver moves.
        totals: The sums, each after those that it reads.
        residuals: What the solver drives to zero. The cases of one equation are adjacent.
        explicit: The unknowns that have been substituted away, each with the block that computes its coordinates.
        observed: Residuals that can be evaluated, but are not part of the system.
    """

    unknowns: list[Unknown]
    totals: list[Total]
    residuals: list[ResidualBlock]
    explicit: dict[Unknown, ExpressionBlock] = field(default_factory=dict)
    observed: list[ResidualBlock] = field(default_factory=list)
    _plans: dict[Hashable, object] = field(default_factory=dict, init=False, repr=False)

    @property
    def blocks(self) -> list[ExpressionBlock]:
        """All the blocks: those of the totals, the residuals, the observed residuals and the explicit unknowns."""
        terms = (block for total in self.totals for block in total.blocks)
        return [*terms, *(x.block for x in (*self.residuals, *self.observed)), *self.explicit.values()]

    def plan(self, key: Hashable, make: Callable[[], _Plan]) -> _Plan:
        """Returns the plan that is stored under `key`, after calling `make` and storing its result if there is none.

        A plan is something worked out from the graph's form, such as an order of elimination. It is kept when the
        graph is bound to other values. All bindings have equal groups, the same lists of blocks and slots, and the same
        expressions and index arrays, and a slot of data is broadcast in all of them or in none. They differ in the
        numbers in the slots of data, in the unknowns' starts and bounds, and in the residuals' floors.

        So a plan must not depend on those numbers, nor remember what happened in a solve, or a result would depend on
        what was solved before. It should refer to a block by its position, since blocks are copied too. A graph is
        bound separately in each thread, so a plan may hold scratch arrays for use within one call.
        """
        if key not in self._plans:
            self._plans[key] = make()
        return cast(_Plan, self._plans[key])
