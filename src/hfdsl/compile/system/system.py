"""Evaluates a graph's residuals, and assembles their Jacobian from the kernels' partial derivatives.

Totals are computed exactly, but in the Jacobian each is a variable with an equation of its own, which keeps the matrix
sparse. The vector of the unknowns followed by the totals is called lifted, and so is that larger Jacobian.
"""

from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import groupby

import numpy as np

from hfdsl.compile.graph.graph import CellGroup, ExpressionBlock, Graph, ResidualBlock, Unknown
from hfdsl.data.arrays.indexing import identity_index, repeat_value, take_or_scalar
from hfdsl.data.arrays.tables import Table
from hfdsl.support.array_types import BoolArray, FloatArray, IntArray
from hfdsl.support.deadline import check_time
from .compiled_blocks import CompiledBlock, CompiledTotal, GroupValues
from .jacobian import Band, JacobianStructure, group_offsets

# A cell below this share of its unknown's largest is reported as zero. Newton's method leaves true zeros near the
# square of machine precision, about 1e-31, and no value that matters is anywhere near this small.
_ROUNDING_NOISE = 1e-25


@dataclass(frozen=True, eq=False)
class SystemPoint:
    """A system evaluated at one vector of unknowns.

    Attributes:
        lifted: The unknowns' coordinates and then the totals, of shape (lifted_size,).
        residuals: The residual of each equation, of shape (size,).
        partials: The arrays of partial derivatives that `structure` refers to.
        scales: The size of each equation's terms, of shape (size,). It is 1 for an equation in logs.
        structure: Where the partials stand in the lifted Jacobian.
    """

    lifted: FloatArray
    residuals: FloatArray
    partials: list[FloatArray]
    scales: FloatArray
    structure: JacobianStructure = field(repr=False)

    @property
    def x(self) -> FloatArray:
        """The unknowns' coordinates, as a view of `lifted`."""
        return self.lifted[: len(self.residuals)]

    @property
    def in_logs(self) -> bool:
        """Whether every equation is in logs, so that the residuals are relative errors as they stand."""
        # The scales are then still a read-only broadcast of 1.
        return not self.scales.flags.writeable

    @cached_property
    def jacobian(self) -> FloatArray:
        """The entries of the lifted Jacobian, in the order of the system's `pattern`."""
        return self.structure.entries(self.partials)

    @property
    def errors(self) -> FloatArray:
        """The absolute value of each residual over its scale. It is infinite where an equation has no value."""
        with np.errstate(all="ignore"):
            # `fmin` takes the other operand in place of a NaN.
            return np.fmin(np.abs(self.residuals) / self.scales, np.inf)


@cache
def raise_mmap_threshold() -> None:
    """Makes glibc keep freed arrays for reuse, since faulting them in again can take longer than the arithmetic.

    It keeps blocks up to the size of the largest that it has seen freed, within 32 MiB. So one of that size is freed.
    """
    np.empty(4_000_000)


class System:
    """A graph as a function from a vector of unknowns to residuals and their Jacobian.

    Attributes:
        use_schur_kernels: Whether Newton steps may come from the faster elimination that never pivots between firms.
        offsets: The position in the lifted vector at which each unknown and each total begins.
        size: The number of unknowns.
        lifted_size: The number of unknowns and of the totals' cells.
        start: The starting coordinates, of shape (size,).
        first_rows: The row at which each of the graph's residuals begins, and lastly the number of rows.
    """

    def __init__(self, graph: Graph, use_schur_kernels: bool = False) -> None:
        raise_mmap_threshold()
        self.graph, self.use_schur_kernels = graph, use_schur_kernels
        self.offsets = group_offsets([*graph.unknowns, *graph.totals])
        self.size = sum(unknown.size for unknown in graph.unknowns)
        self.lifted_size = sum(group.size for group in self.offsets)
        self.start = np.concatenate([np.zeros(0), *(unknown.start for unknown in graph.unknowns)])
        self.first_rows = np.cumsum([0, *(residual.block.size for residual in graph.residuals)])
        self._structure: JacobianStructure | None = None
        self._prepare_kernels(graph)

    def _prepare_kernels(self, graph: Graph) -> None:
        self._totals = [CompiledTotal(total, graph) for total in graph.totals]
        self._residuals = {residual: CompiledBlock(residual.block) for residual in graph.residuals}
        self._explicit = {unknown: CompiledBlock(block) for unknown, block in graph.explicit.items()}

    @cached_property
    def columns_in_levels(self) -> BoolArray:
        """The mask of the lifted vector's elements that are plain values, and not logs or logits."""
        return np.repeat(np.array([x.in_levels for x in self.offsets], bool), [x.size for x in self.offsets])

    @property
    def structure(self) -> JacobianStructure:
        """The structure of the lifted Jacobian. It is known only once the system has been evaluated."""
        return self._structure or self.evaluate(self.start).structure

    @property
    def pattern(self) -> tuple[IntArray, IntArray]:
        """The row and the column of each entry of the lifted Jacobian. Entries at one position add up."""
        return self.structure.pattern

    def ranks(self) -> tuple[FloatArray, FloatArray]:
        """Returns the elimination rank of each row of the lifted Jacobian, and that of each column."""
        return self.structure.ranks()

    def split_by_group(self, lifted: FloatArray) -> dict[CellGroup, FloatArray]:
        """Maps each unknown and each total to its slice of the vector `lifted`, as a view.

        `lifted` may hold the unknowns alone, and the totals then get empty views.
        """
        return {group: lifted[first : first + group.size] for group, first in self.offsets.items()}

    def evaluate(self, x: FloatArray, minus: FloatArray | float = 0.0) -> SystemPoint:
        """Evaluates the totals, residuals and partials at `x - minus`. Subtracting here saves a temporary array."""
        check_time()
        lifted, residuals = np.empty(self.lifted_size), np.empty(self.size)
        np.subtract(x, minus, out=lifted[: self.size])
        values = self.split_by_group(lifted)
        # The first array is the derivative of each total's equation in the total itself.
        partials, scales = [np.full(1, -1.0)], repeat_value(np.ones(()), self.size)
        first_partials: dict[CompiledTotal | ResidualBlock, int] = {}
        magnitudes: dict[CellGroup, FloatArray] = {}
        with np.errstate(all="ignore"):
            for total in self._totals:
                first_partials[total] = len(partials)
                partials += total.run(values, magnitudes)
            sizes = values | magnitudes
            for (residual, block), first_row in zip(self._residuals.items(), self.first_rows, strict=False):
                rows = slice(first_row, first_row + block.size)
                residuals[rows], *block_partials = block.run(values)
                first_partials[residual] = len(partials)
                partials += block_partials
                if residual.in_levels:
                    scales = scales if scales.flags.writeable else np.ones(self.size)
                    scales[rows] = np.abs(residuals[rows]) + residual.floor
                    _add_term_sizes(scales[rows], residual.block, block_partials, sizes)
        self._structure = self._structure or self._build_structure(partials, first_partials)
        return SystemPoint(lifted, residuals, partials, scales, self._structure)

    def _build_structure(
        self, partials: list[FloatArray], first_partials: dict[CompiledTotal | ResidualBlock, int]
    ) -> JacobianStructure:
        """Builds the Jacobian's structure, given where the arrays of each total and residual begin in `partials`."""
        bands = [band for total in self._totals for band in total.bands(partials, first_partials[total], minus_one=0)]
        equations = []
        for _, same_equation in groupby(self.graph.residuals, key=lambda residual: residual.equation):
            cases, first_row = list(same_equation), 0
            equation = CellGroup(sum(case.block.size for case in cases), cases[0].rank, in_levels=False)
            equations.append(equation)
            for case in cases:
                size = case.block.size
                rows = first_row + np.arange(size) if first_row else identity_index(size)
                bands.append(Band(equation, rows, self._residuals[case].stripes(partials, first_partials[case])))
                first_row += size
        return JacobianStructure.of((*equations, *self.graph.totals), tuple(self.offsets), bands)

    def locate_row(self, row: int) -> tuple[ResidualBlock, int]:
        """Returns the residual that a row of the system belongs to, and the row's number within its equation."""
        index = int(np.searchsorted(self.first_rows, row, side="right")) - 1
        residual = self.graph.residuals[index]
        return residual, int(residual.block.rows[row - self.first_rows[index]])

    def explicit_coordinates(self, x: FloatArray) -> dict[Unknown, FloatArray]:
        """Returns the coordinates of each unknown that was substituted away, given those of the others."""
        values = self.split_by_group(x)
        return {unknown: block.values(values) for unknown, block in self._explicit.items()}

    def tables(self, x: FloatArray) -> dict[str, Table]:
        """Returns, by name, the values of all the unknowns in the model's units, given the solver's coordinates `x`.

        The unknowns that were substituted away before solving are computed and included too.
        """
        values = self.split_by_group(x)
        coordinates = {unknown: values[unknown] for unknown in self.graph.unknowns}
        with np.errstate(all="ignore"):
            coordinates |= self.explicit_coordinates(x)
            return {unknown.name: table_of(unknown, coordinate) for unknown, coordinate in coordinates.items()}


def table_of(unknown: Unknown, coordinate: FloatArray) -> Table:
    """Returns the values of an unknown in the model's units, given the `coordinate` of each of its cells."""
    if unknown.in_levels:
        # A zero that rounding left at -1e-31 would have the wrong sign in the next solve.
        sizes = np.abs(coordinate)
        coordinate = np.where(sizes < _ROUNDING_NOISE * sizes.max(), 0.0, coordinate)
    return Table(unknown.coordinates.cells, unknown.coordinates.to_values(coordinate))


def _add_term_sizes(scales: FloatArray, block: ExpressionBlock, partials: list[FloatArray], sizes: GroupValues) -> None:
    """Adds to `scales`, in place, an estimate of the size of the terms in each row of the residual `block`.

    Each input v contributes `|v * d residual / dv|`. `partials` has the derivative for each variable slot. For an input
    in logs, that derivative is already the contribution. For an input in levels it is multiplied by the input's entry
    in `sizes`, which is an unknown's value or the sum of the absolute values of a total's terms.
    """
    for partial, (source, positions) in zip(partials, block.variable_reads, strict=True):
        scales += np.abs(partial * take_or_scalar(sizes[source], positions) if source.in_levels else partial)
