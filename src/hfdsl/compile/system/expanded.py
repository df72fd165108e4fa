"""Evaluates a small system by one CasADi function, in which every row is written out.

A kernel costs a NumPy call for each instruction, however few its rows. With a handful of firms nearly all the time goes
to those calls. Here one call gives all the totals, residuals and derivatives. The data are an input of the function, so
it belongs to the compiled form and serves every binding.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import groupby

import casadi
import numpy as np

from hfdsl.compile.graph.graph import LOG_ZERO, CellGroup, ExpressionBlock, Graph, Total, Unknown
from hfdsl.compile.kernels.program import partial_derivatives
from hfdsl.data.arrays.indexing import identity_index, is_broadcast, is_identity_index, repeat_value
from hfdsl.support.array_types import FloatArray, IntArray
from hfdsl.support.deadline import check_time
from hfdsl.support.stopwatch import timing
from .jacobian import Band, Factor, JacobianStructure, Stripe
from .system import System, SystemPoint

# Writing out a row takes about as long as one run of its block's kernel, and a solve makes some ten runs. With more
# rows than this in a block, a model that is solved only once would be noticeably slower.
MAX_ROWS = 40


def is_small(graph: Graph) -> bool:
    """Returns whether all blocks of `graph` have so few rows that they are better written out, and can be."""

    def decide() -> bool:
        blocks = graph.blocks
        if any(block.size > MAX_ROWS for block in blocks):
            return False
        # CasADi's own inverse of the error function is right to only seven digits.
        return "erfinv" not in "".join(str(block.value) for block in blocks)

    return graph.plan(is_small, decide)


def _data_of(graph: Graph) -> list[FloatArray]:
    """Returns the values of each slot of data, with just one for a slot whose rows all share it."""
    columns = (slot.data for block in graph.blocks for slot in block.slots if not slot.source)
    return [values[:1] if is_broadcast(values) else values for values in columns]


class _BufferedFunction:
    """Calls a CasADi function from one vector to another, with none of the conversions of an ordinary call."""

    def __init__(self, inputs: casadi.SX, outputs: Sequence[casadi.SX]) -> None:
        result = casadi.densify(casadi.horzcat(casadi.SX(1, 0), *outputs))
        self._function = casadi.Function("system", [inputs], [result])
        self._input, self._output = np.zeros(inputs.numel()), np.zeros(result.numel())
        self._buffer, self._run = self._function.buffer()
        # CasADi's stubs list a size, which its Python wrapper takes from the memory view.
        self._buffer.set_arg(0, self._input.data)  # type: ignore[call-arg]
        self._buffer.set_res(0, self._output.data)  # type: ignore[call-arg]

    def __call__(self, x: FloatArray, data: FloatArray) -> FloatArray:
        self._input[: len(x)] = x
        self._input[len(x) :] = data
        self._run()
        return self._output.copy()


class _Expansion:
    """Writes out the rows of a graph. Each vector of expressions is a row, with a column for each cell.

    Attributes:
        evaluate: Maps the unknowns and the data to the lifted vector, the residuals, the Jacobian's entries and, unless
            all equations are in logs, their scales. The data are those of `_data_of`, and then the residuals' floors.
        explicit: Maps the unknowns and the data to the coordinates of the unknowns that were substituted away.
    """

    def __init__(self, graph: Graph) -> None:
        lengths = [*(x.size for x in graph.unknowns), *map(len, _data_of(graph)), *(1 for _ in graph.residuals)]
        symbols = casadi.SX.sym("x", 1, sum(lengths))
        parts = iter(casadi.horzsplit(symbols, np.cumsum([0, *lengths]).tolist()) if lengths else ())
        self._values: dict[CellGroup, casadi.SX] = {unknown: next(parts) for unknown in graph.unknowns}
        self._data = {(x, slot): next(parts) for x in graph.blocks for slot in x.slots if not slot.source}
        # For each total in levels, the sum of the absolute values of its terms.
        self._magnitudes: dict[CellGroup, casadi.SX] = {}
        self._entries: list[casadi.SX] = []
        self._bands: list[Band] = []
        self.entry_count = 0
        for total in graph.totals:
            self._add_total(total)
        equations, residuals, scales = [], [], []
        for _, same_equation in groupby(graph.residuals, key=lambda residual: residual.equation):
            cases, first_row = list(same_equation), 0
            equations.append(CellGroup(sum(case.block.size for case in cases), cases[0].rank, in_levels=False))
            for case in cases:
                block, floor = case.block, next(parts)
                value, *partials = self._run(block)
                rows = first_row + np.arange(block.size) if first_row else identity_index(block.size)
                self._add_band(equations[-1], rows, block.variable_reads, partials)
                residuals.append(value)
                sizes = self._term_sizes(block, value, partials) + floor if case.in_levels else None
                scales.append(casadi.SX.ones(1, block.size) if sizes is None else sizes)
                first_row += block.size
        self.in_logs = not any(residual.in_levels for residual in graph.residuals)
        self.structure = JacobianStructure((*equations, *graph.totals), tuple(self._values), tuple(self._bands))
        outputs = [*self._values.values(), *residuals, *self._entries, *([] if self.in_logs else scales)]
        self.evaluate = _BufferedFunction(symbols, outputs)
        explicit = [self._run(block, with_partials=False)[0] for block in graph.explicit.values()]
        self.explicit = _BufferedFunction(symbols, explicit)
        del self._values, self._data, self._magnitudes, self._entries

    def _run(self, block: ExpressionBlock, with_partials: bool = True) -> list[casadi.SX]:
        """Returns the value of `block` in each row and, if asked, its derivative in each variable slot."""
        check_time()
        variables = [slot.symbol for slot in block.variable_slots if with_partials]
        outputs = [casadi.densify(block.value), *partial_derivatives(block.value, variables)]
        kernel = casadi.Function("kernel", [slot.symbol for slot in block.slots], outputs, {"cse": True})
        inputs = [_gather(self._values[x.source], x.data) if x.source else self._data[block, x] for x in block.slots]
        results = kernel.call(inputs)
        if inputs and (block.size == 1 or results[0].numel() == block.size):
            return list(results)
        return [casadi.repmat(casadi.SX(result), 1, block.size) for result in results]

    def _add_band(
        self,
        group: CellGroup,
        rows: IntArray,
        reads: Sequence[tuple[CellGroup, IntArray]],
        derivatives: Sequence[casadi.SX],
    ) -> None:
        """Adds entries to some `rows` of `group` in the Jacobian: one of the `derivatives` for each of the `reads`."""
        stripes = []
        for source, columns in reads:
            stripes.append(Stripe(source, columns, (Factor(0, self.entry_count + np.arange(len(rows))),)))
            self.entry_count += len(rows)
        self._entries += derivatives
        if stripes:
            self._bands.append(Band(group, rows, tuple(stripes)))

    def _add_total(self, total: Total) -> None:
        """Writes out a total and its rows of the Jacobian, which are the derivatives of `sum of terms - total`."""
        cells, outputs = identity_index(total.size), list(map(self._run, total.blocks))
        self._add_band(total, cells, [(total, cells)], [-casadi.SX.ones(1, total.size)])
        terms = casadi.horzcat(casadi.SX(1, 0), *(value for value, *_ in outputs))
        targets = np.concatenate([np.zeros(0, int), *(block.rows for block in total.blocks)])
        adder = casadi.DM(casadi.Sparsity.triplet(len(targets), total.size, range(len(targets)), targets.tolist()), 1)
        if total.in_levels:
            self._values[total] = casadi.densify(terms @ adder)
            self._magnitudes[total] = casadi.densify(casadi.fabs(terms) @ adder)
        else:
            largest = _largest_by_cell(terms, targets, total.size)
            exponentials = casadi.exp(terms - _gather(largest, targets))
            sums = casadi.densify(exponentials @ adder)
            # This floor affects only cells that have no term above LOG_ZERO. Unlike `fmax`, it lets a NaN through.
            sums += sums < 0.5
            self._values[total], shares = largest + casadi.log(sums), exponentials / _gather(sums, targets)
        first = 0
        for block, (_, *partials) in zip(total.blocks, outputs, strict=True):
            if not total.in_levels:
                share = shares[first : first + block.size]
                partials, first = [share * partial for partial in partials], first + block.size
            self._add_band(total, block.rows, block.variable_reads, partials)

    def _term_sizes(self, block: ExpressionBlock, value: casadi.SX, partials: Sequence[casadi.SX]) -> casadi.SX:
        """Returns the size of the terms in each row of a residual in levels, as `System` estimates it."""
        sizes = casadi.fabs(value)
        for partial, (source, positions) in zip(partials, block.variable_reads, strict=True):
            level = _gather(self._magnitudes.get(source, self._values[source]), positions) if source.in_levels else 1
            sizes += casadi.fabs(partial * level)
        return sizes


def _gather(values: casadi.SX, positions: IntArray) -> casadi.SX:
    """Returns the entries of the row `values` at `positions`, or just one if the positions are all the same."""
    if values.numel() == (len(positions) if is_identity_index(positions) else 1):
        return values
    return values[0, (positions[:1] if is_broadcast(positions) else positions).tolist()]


def _largest_by_cell(terms: casadi.SX, cells: IntArray, size: int) -> casadi.SX:
    """Returns the largest of the `terms` in each of `size` cells, and at least `LOG_ZERO`. `cells` has each term's."""
    order, counts = np.argsort(cells, kind="stable"), np.bincount(cells, minlength=size)
    places = np.arange(len(cells)) - np.repeat(np.cumsum(counts) - counts, counts)
    # Each cell gets a column of terms that is padded to a power of two, and the columns are then folded in half.
    table = np.full((1 << int(counts.max(initial=0)).bit_length(), size), len(cells))
    table[places, cells[order]] = order
    largest = casadi.horzcat(terms, casadi.SX(LOG_ZERO))[0, table.ravel().tolist()]
    while largest.numel() > size:
        largest = casadi.fmax(*casadi.horzsplit(largest, largest.numel() // 2))
    return largest


class ExpandedSystem(System):
    """A system whose blocks have few rows. Its one array of partials holds the entries of the Jacobian."""

    def _prepare_kernels(self, graph: Graph) -> None:
        """Does nothing, since this system runs no kernels."""

    @cached_property
    def _expansion(self) -> _Expansion:
        def expand() -> _Expansion:
            with timing("compile"):
                return _Expansion(self.graph)

        return self.graph.plan(_Expansion, expand)

    @cached_property
    def _data(self) -> FloatArray:
        return np.concatenate([*_data_of(self.graph), [residual.floor for residual in self.graph.residuals]])

    @property
    def structure(self) -> JacobianStructure:
        """The structure of the lifted Jacobian."""
        return self._expansion.structure

    def evaluate(self, x: FloatArray, minus: FloatArray | float = 0.0) -> SystemPoint:
        """Evaluates the totals, residuals and partials at `x - minus`."""
        check_time()
        expansion = self._expansion
        outputs = expansion.evaluate(x - minus, self._data)
        first_entry = self.lifted_size + int(self.first_rows[-1])
        first_scale = first_entry + expansion.entry_count
        entries, residuals = outputs[first_entry:first_scale], outputs[self.lifted_size : first_entry]
        scales = repeat_value(np.ones(()), len(residuals)) if expansion.in_logs else outputs[first_scale:]
        point = SystemPoint(outputs[: self.lifted_size], residuals, [entries], scales, expansion.structure)
        vars(point)["jacobian"] = entries
        return point

    def explicit_coordinates(self, x: FloatArray) -> dict[Unknown, FloatArray]:
        """Returns the coordinates of each unknown that was substituted away, given those of the others."""
        coordinates, first, by_unknown = self._expansion.explicit(x[: self.size], self._data), 0, {}
        for unknown in self.graph.explicit:
            by_unknown[unknown], first = coordinates[first : first + unknown.size], first + unknown.size
        return by_unknown
