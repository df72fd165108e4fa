"""Writes one iteration of Newton's method on a nested system as formulas, from the residuals to the next step.

The formulas fall into two parts. *Evaluating* computes the residuals at the trial point `BASE - LENGTH * STEP`, and
eliminates each level from the Jacobian by a Schur complement. What is left is a small matrix for the root. *Advancing*
takes the solution of that, substitutes back for the next step, and makes the trial point the base.

A *part* is a piece of the system with a line search of its own. If the sectors are independent, each is a part.
Otherwise the whole system is one.
"""

from __future__ import annotations

from collections import defaultdict
from enum import Enum, auto
from functools import lru_cache, reduce
from typing import NamedTuple

import casadi

from hfdsl.compile.formulation.residual_floors import RESIDUAL_FLOOR
from hfdsl.compile.graph.graph import LOG_ZERO
from hfdsl.compile.kernels.program import Program, Scalar, partial_derivatives
from .levels import ROOT, NotNested, path_to_root
from .schedule import Formulas, Schedule, Scheduler

# Doubles end near 1e-308 and 1e308. Within these limits, a sum of exponentials and its reciprocal have all digits.
_MIN_SUM, _MAX_SUM = 1e-280, 1e280
# A symbolic inverse grows quickly with the size of the block.
_MAX_BLOCK_SIZE = 12
# Up to this size, a sparse block has so few minors that they are the shortest way to its inverse.
_MAX_SIZE_FOR_MINORS = 6
# There is a formula for each pair of a coarser row and a coarser column, so more would take too long to compile.
_MAX_COUPLING_PAIRS = 24**2
# Stands for the right-hand side among the columns of the Jacobian.
RIGHT_HAND_SIDE = -1


class Key(Enum):
    """Names the inputs and outputs. Some are followed by numbers, which are given in brackets."""

    DATA = auto()  # (block, slot)
    FLOOR = auto()  # (block) The floor of a residual in levels.
    SCALE = auto()  # (block) The size of such a residual's terms at the base.
    RANDOM = auto()  # (block) A random number for each row of a residual.
    IS_EMPTY = auto()  # (group) 1 where a total in logs has no term, and otherwise 0.
    BASE = auto()  # (group) An unknown at the last accepted point, or a total at the trial point.
    STEP = auto()  # (group)
    ROOT_ENTRY = auto()  # (row, column) An entry of the root's matrix.
    ROOT_STEP = auto()  # (group) The solution of the root's system.
    # The right-hand side is `RESIDUAL_WEIGHT * residual + PROBE_WEIGHT * scale * RANDOM`.
    RESIDUAL_WEIGHT = auto()
    PROBE_WEIGHT = auto()
    SECTOR_ERROR = auto()  # The largest error in each sector.
    # The rest have a value for each part.
    LENGTH = auto()
    IS_ACCEPTED = auto()  # 1 where advancing is to take place, and otherwise 0.
    ERROR = auto()  # The largest residual, relative to its scale.
    MERIT = auto()  # The Euclidean norm of those errors.
    TRIAL_MERIT = auto()  # The same, with the scales of the base.
    NEEDS_SHIFT = auto()  # 1 if a sum of exponentials is too near overflow or underflow for the rest to be trusted.
    LOG_STEP = auto()  # The largest element of the next step among the unknowns in logs.
    RELATIVE_STEP = auto()  # The largest among all unknowns. One in levels counts by its effect on the errors.


class GroupShape(NamedTuple):
    """An unknown or a total."""

    level: int
    in_levels: bool
    is_total: bool


class BlockShape(NamedTuple):
    """A block of a residual or of a total.

    Attributes:
        program: Computes the block's value from its slots.
        sources: For each slot, the number of the group that it reads, or None if it holds data.
        is_uniform: For each slot, whether all rows share its data.
        row: The row of the Jacobian that it adds to.
        in_levels: Whether it is a residual in levels.
    """

    level: int
    program: Program
    sources: tuple[int | None, ...]
    is_uniform: tuple[bool, ...]
    row: int
    in_levels: bool


class SystemShape(NamedTuple):
    """All that the formulas depend on. It holds no data, and not even the number of rows.

    The groups, unknowns first, are the columns of the Jacobian. A total's row has the number of its column, and the
    equations have the numbers of the unknowns. `row_levels` has the level of each row. `sector_level` is the child
    of the root within which all other groups lie, if there is one.
    """

    parents: tuple[int, ...]
    groups: tuple[GroupShape, ...]
    row_levels: tuple[int, ...]
    blocks: tuple[BlockShape, ...]
    sector_level: int | None


@lru_cache(64)
def schedule_newton(shape: SystemShape, part_level: int, is_shifted: bool) -> Schedule:
    """Returns the sweeps of one iteration. Raises NotNested if a level's block is singular or too large.

    If `part_level` is not the root, each of its cells is a part. The root's groups are then held at their `BASE`, and
    all that does not lie within a part is left out. With `is_shifted`, a sum of exponentials has its largest term taken
    out first. That takes longer, and cannot overflow.
    """
    return Scheduler(_NewtonFormulas(shape, part_level, is_shifted).build()).build()


def _apply(program: Program, inputs: list[Scalar]) -> Scalar:
    """Returns the expression of a program's one output."""
    registers = dict(enumerate(inputs)) | {x: casadi.SX(value) for x, value in program.constants.items()}
    for opcode, arguments, result in program.instructions:
        operands = [registers[argument] for argument in arguments]
        registers[result] = (casadi.SX.unary if len(operands) == 1 else casadi.SX.binary)(opcode, *operands)
    return registers[program.outputs[0]]


def _invert(block: casadi.SX) -> casadi.SX:
    """Returns the inverse of a cell's block, by a method that needs no choice of pivots."""
    size = block.size1()
    if size > _MAX_BLOCK_SIZE or casadi.sprank(block) < size:
        raise NotNested("a cell's own block is singular or too large")
    is_sparse = size <= _MAX_SIZE_FOR_MINORS and block.nnz() <= 3 * size
    return casadi.inv_minor(block) if is_sparse else casadi.inv(block)


class _Elimination(NamedTuple):
    """Gives the step of a level's `columns` as `inverse @ right @ y`.

    The vector y has minus the step of each of the `outer_columns`, and 1 for the right-hand side.
    """

    columns: list[int]
    inverse: casadi.SX
    right: casadi.SX
    outer_columns: list[int]


class _NewtonFormulas:
    """Builds the formulas that `schedule_newton` describes."""

    def __init__(self, shape: SystemShape, part_level: int, is_shifted: bool) -> None:
        self._is_shifted = is_shifted
        self._shape, self._part_level, self._formulas = shape, part_level, Formulas()
        levels = range(len(shape.parents))
        self._levels = [x for x in levels if part_level == ROOT or part_level in path_to_root(shape.parents, x)]
        self._length = self._formulas.input(Key.LENGTH, part_level)
        self._is_accepted = self._formulas.input(Key.IS_ACCEPTED, part_level, is_late=True)
        # The value of each group at the trial point, and for those in levels also the size of their terms.
        self._values: dict[int, Scalar] = {}
        self._sizes: dict[int, Scalar] = {}
        # For each level, the entries that each of its rows adds to the Jacobian, by row and column.
        self._entries: list[dict[tuple[int, int], Scalar]] = [defaultdict(lambda: casadi.SX(0)) for _ in levels]
        self._row_factors: dict[int, Scalar] = {}
        # For each unknown in levels, the changes that a unit step makes in the errors.
        self._effects: dict[int, list[Scalar]] = defaultdict(list)
        self._measures: dict[Key, list[Scalar]] = defaultdict(list)

    def build(self) -> Formulas:
        """Returns the formulas."""
        formulas, shape = self._formulas, self._shape
        for number, group in enumerate(shape.groups):
            if group.level not in self._levels:
                self._values[number] = self._sizes[number] = formulas.input((Key.BASE, number), group.level)
            elif group.is_total:
                self._add_total(number, group)
            else:
                base, step = (formulas.input((key, number), group.level) for key in (Key.BASE, Key.STEP))
                self._values[number] = self._sizes[number] = base - self._length * step
        for number, block in enumerate(shape.blocks):
            if not shape.groups[block.row].is_total and shape.row_levels[block.row] in self._levels:
                self._add_residual(number, block)
        eliminations = [x for level in reversed(self._levels) if level != ROOT and (x := self._eliminate(level))]
        for (row, column), entry in self._entries[ROOT].items():
            formulas.outputs[Key.ROOT_ENTRY, row, column] = ROOT, entry * self._row_factors.get(row, 1)
        self._substitute_back(eliminations[::-1])
        if shape.sector_level:
            error = reduce(casadi.fmax, self._measures[Key.SECTOR_ERROR] or [casadi.SX(0)])
            formulas.outputs[Key.SECTOR_ERROR] = shape.sector_level, error
            self._measure(Key.ERROR, error, shape.sector_level, is_maximum=True)
        for key in (Key.MERIT, Key.TRIAL_MERIT):
            formulas.outputs[key] = self._part_level, casadi.sqrt(reduce(casadi.plus, self._measures[key]))
        for key in (Key.ERROR, Key.NEEDS_SHIFT, Key.LOG_STEP, Key.RELATIVE_STEP):
            formulas.outputs[key] = self._part_level, reduce(casadi.fmax, self._measures[key] or [casadi.SX(0)])
        return formulas

    def _evaluate(self, number: int, block: BlockShape) -> tuple[Scalar, list[tuple[int, Scalar]]]:
        """Returns a block's value, and the group and the partial derivative of each slot that reads a group."""
        inputs = [
            self._formulas.input((Key.DATA, number, slot), ROOT if is_uniform else block.level)
            if source is None
            else casadi.SX.sym("v")
            for slot, (source, is_uniform) in enumerate(zip(block.sources, block.is_uniform, strict=True))
        ]
        sources = [source for source in block.sources if source is not None]
        symbols = [symbol for symbol, source in zip(inputs, block.sources, strict=True) if source is not None]
        value = _apply(block.program, inputs)
        expressions = [value, *partial_derivatives(value, symbols)]
        if symbols:
            expressions = casadi.substitute(expressions, symbols, [self._values[source] for source in sources])
        return expressions[0], list(zip(sources, expressions[1:], strict=True))

    def _add_entry(self, level: int, row: int, column: int, entry: Scalar) -> None:
        """Adds to the Jacobian an `entry` for each row of `level`, unless the column is held."""
        if not entry.is_zero() and (column == RIGHT_HAND_SIDE or self._shape.groups[column].level in self._levels):
            self._entries[level][row, column] += entry

    def _add_total(self, number: int, total: GroupShape) -> None:
        """Computes a total, and adds its row to the Jacobian.

        In logs, the derivative in a term is the term's share. The row is built with the exponentials in place of the
        shares, and is divided by their sum only at the total's own level.
        """
        formulas, level = self._formulas, total.level
        blocks = [(x.level, *self._evaluate(k, x)) for k, x in enumerate(self._shape.blocks) if x.row == number]
        # How far the largest term is above `LOG_ZERO`. A maximum can be taken only of what is not negative.
        height = shift = casadi.SX(0)
        if self._is_shifted and not total.in_levels:
            heights = (formulas.reduce(casadi.fmax(x - LOG_ZERO, 0), own, level, True) for own, x, _ in blocks)
            height = reduce(casadi.fmax, heights, height)
            shift = height + LOG_ZERO
        added = size = casadi.SX(0)
        for own, value, partials in blocks:
            term = value if total.in_levels else casadi.exp(value - shift)
            added = added + formulas.reduce(term, own, level)
            size = size + formulas.reduce(casadi.fabs(term), own, level)
            for column, partial in partials:
                self._add_entry(own, number, column, partial if total.in_levels else term * partial)
        if total.in_levels:
            self._values[number], self._sizes[number] = added, size
            self._add_entry(level, number, number, casadi.SX(-1))
        else:
            if self._is_shifted:
                added = casadi.if_else(height > 0, added, casadi.fmax(added, 1))
            else:
                is_empty = formulas.input((Key.IS_EMPTY, number), level)
                added, shift = added + is_empty, is_empty * LOG_ZERO
                is_outside = casadi.logic_or(added < _MIN_SUM, added > _MAX_SUM)
                self._measure(Key.NEEDS_SHIFT, is_outside, level, is_maximum=True)
            self._values[number], self._row_factors[number] = casadi.log(added) + shift, 1 / added
            self._add_entry(level, number, number, -added)
        formulas.outputs[Key.BASE, number] = level, self._values[number]

    def _add_residual(self, number: int, block: BlockShape) -> None:
        """Adds one case of an equation to the Jacobian, to the right-hand side and to the measures of error."""
        formulas, level, groups = self._formulas, block.level, self._shape.groups
        residual, partials = self._evaluate(number, block)
        scale, error, trial_error = casadi.SX(1), residual, residual
        if block.in_levels:
            scale = casadi.fabs(residual) + formulas.input((Key.FLOOR, number), ROOT)
            scale += sum(casadi.fabs(x * self._sizes[group] if groups[group].in_levels else x) for group, x in partials)
            scale_at_base = formulas.input((Key.SCALE, number), level)
            formulas.outputs[Key.SCALE, number] = level, casadi.if_else(self._is_accepted, scale, scale_at_base)
            error, trial_error = residual / scale, residual / scale_at_base
        square = error * error
        if (sector_level := self._shape.sector_level) and sector_level in path_to_root(self._shape.parents, level):
            self._measures[Key.SECTOR_ERROR].append(formulas.reduce(error, level, sector_level, is_maximum=True))
        else:
            self._measure(Key.ERROR, error, level, is_maximum=True)
        self._measure(Key.MERIT, square, level)
        self._measure(Key.TRIAL_MERIT, trial_error * trial_error if block.in_levels else square, level)
        probe = formulas.input(Key.PROBE_WEIGHT, ROOT) * scale * formulas.input((Key.RANDOM, number), level)
        self._add_entry(level, block.row, RIGHT_HAND_SIDE, formulas.input(Key.RESIDUAL_WEIGHT, ROOT) * residual + probe)
        for column, partial in partials:
            self._add_entry(level, block.row, column, partial)
            if groups[column].in_levels:
                effect = casadi.if_else(scale > 10 * RESIDUAL_FLOOR, partial / scale, 0)
                self._effects[column].append(formulas.reduce(effect, level, groups[column].level, is_maximum=True))

    def _measure(self, key: Key, term: Scalar, level: int, is_maximum: bool = False) -> None:
        """Makes `term`, in each row of `level`, count towards its part's measure `key`."""
        self._measures[key].append(self._formulas.reduce(term, level, self._part_level, is_maximum))

    def _eliminate(self, level: int) -> _Elimination | None:
        """Eliminates a level's own unknowns and totals, if it has any, and passes what is left on to coarser levels."""
        shape, entries = self._shape, self._entries[level]
        rows = [row for row, own in enumerate(shape.row_levels) if own == level]
        columns = [column for column, group in enumerate(shape.groups) if group.level == level]
        outer_rows = sorted({row for row, _ in entries} - set(rows))
        outer_columns = sorted({column for _, column in entries} - set(columns))
        if len(outer_rows) * len(outer_columns) > _MAX_COUPLING_PAIRS:
            raise NotNested("a cell touches too many coarser equations and unknowns")

        def submatrix(some_rows: list[int], some_columns: list[int]) -> casadi.SX:
            matrix = casadi.SX(len(some_rows), len(some_columns))
            for (row, column), entry in entries.items():
                if row in some_rows and column in some_columns:
                    factor = self._row_factors.get(row, 1) if row in rows else 1
                    matrix[some_rows.index(row), some_columns.index(column)] = entry * factor
            return matrix

        for (row, column), entry in entries.items():
            if row in outer_rows and column in outer_columns:
                self._pass_on(level, row, column, [(entry, casadi.SX(1))])
        if not rows:
            return None
        inverse, right = _invert(submatrix(rows, columns)), submatrix(rows, outer_columns)
        multipliers = -submatrix(outer_rows, columns) @ inverse
        for i, row in enumerate(outer_rows):
            own = [multipliers[i, k] for k in range(len(rows))]
            for j, column in enumerate(outer_columns):
                self._pass_on(level, row, column, [(multiplier, right[k, j]) for k, multiplier in enumerate(own)])
        return _Elimination(columns, inverse, right, outer_columns)

    def _pass_on(self, level: int, row: int, column: int, products: list[tuple[Scalar, Scalar]]) -> None:
        """Adds a sum of `products`, from each row of `level`, to the Jacobian's entry at a coarser row and column."""
        shape, formulas = self._shape, self._formulas
        target = max(shape.row_levels[row], ROOT if column == RIGHT_HAND_SIDE else shape.groups[column].level)
        varying, entry = casadi.SX(0), casadi.SX(0)
        for multiplier, factor in products:
            if multiplier.is_zero() or factor.is_zero():
                continue
            if formulas.level_of(factor) <= target:
                # A factor that all terms share stays outside the sum, which can then serve several columns.
                entry += factor * formulas.reduce(multiplier, level, target)
            else:
                varying += multiplier * factor
        self._add_entry(target, row, column, entry + formulas.reduce(varying, level, target))

    def _substitute_back(self, eliminations: list[_Elimination]) -> None:
        """Computes the next step of every unknown. The `eliminations` go from coarse to fine."""
        formulas, groups = self._formulas, self._shape.groups
        steps = {RIGHT_HAND_SIDE: casadi.SX(-1)}
        if ROOT in self._levels:
            in_root = (number for number, group in enumerate(groups) if group.level == ROOT)
            steps |= {number: formulas.input((Key.ROOT_STEP, number), ROOT, is_late=True) for number in in_root}
        for columns, inverse, right, outer_columns in eliminations:
            outer = casadi.vertcat(casadi.SX(0, 1), *(-steps[column] for column in outer_columns))
            steps |= zip(columns, casadi.vertsplit(casadi.densify(inverse @ (right @ outer))), strict=True)
        taken = self._is_accepted * self._length
        for number, (level, in_levels, is_total) in enumerate(groups):
            if is_total or number not in steps:
                continue
            base, last_step = (formulas.input((key, number), level) for key in (Key.BASE, Key.STEP))
            step = steps[number]
            formulas.outputs[Key.BASE, number] = level, base - taken * last_step
            formulas.outputs[Key.STEP, number] = level, casadi.if_else(self._is_accepted, step, last_step)
            if in_levels:
                step = step * reduce(casadi.fmax, self._effects[number], casadi.SX(0))
            else:
                self._measure(Key.LOG_STEP, step, level, is_maximum=True)
            self._measure(Key.RELATIVE_STEP, step, level, is_maximum=True)
