"""Evaluates sums of blocks as a function of one vector, with exact sparse first and second derivatives.

The derivatives are assembled from each block's own. Differentiating a whole system at once would stall, because an
economy has dense rows and dense columns together. Nothing symbolic is made for each row, so the work of building a
function does not grow with the data.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeAlias

import casadi
import numpy as np
import pandas as pd
from scipy import sparse

from hfdsl.compile.graph.binding import FORMS
from hfdsl.compile.graph.graph import LOG_ZERO, BlockKernel, CellGroup, ExpressionBlock
from hfdsl.compile.kernels.program import Scalar, partial_derivatives
from hfdsl.data.arrays.indexing import is_broadcast
from hfdsl.support.array_types import FloatArray, IntArray
from hfdsl.support.deadline import check_time
from .system import System

# Maps the whole vector to some outputs of a block, each with a value for each row.
_BlockFunction: TypeAlias = Callable[[FloatArray], list[FloatArray]]
# Up to here, CasADi's own evaluator is quicker than translating its instructions for a kernel.
_MAX_INTERPRETED_ROWS = 64


def _collapse_if_constant(positions: IntArray) -> IntArray:
    """Returns an array of one position if all are the same, and otherwise the positions themselves."""
    is_same = is_broadcast(positions) or (positions[0] == positions[-1] and not np.ptp(positions))
    return positions[:1] if is_same else positions


class BlockTerm:
    """One block as a term of a vector function: its row i, times `weights[i]`, adds to element `rows[i]` of the result.

    `offsets` gives the position in the function's argument at which each unknown and total begins.

    Attributes:
        compact_rows: The `rows`, or an array of one if all are the same.
        columns: For each variable slot, the element of the argument that each row reads; or one if all read the same.
    """

    def __init__(
        self, block: ExpressionBlock, rows: IntArray, offsets: dict[CellGroup, int], weights: FloatArray | float = 1.0
    ) -> None:
        self.block, self.rows, self.weights, self.size = block, rows, weights, len(rows)
        self.compact_rows = _collapse_if_constant(rows)
        self.columns = [offsets[source] + _collapse_if_constant(cells) for source, cells in block.variable_reads]
        self._symbols = [slot.symbol for slot in block.variable_slots]

    @cached_property
    def symbolic_partials(self) -> list[Scalar]:
        """The derivative of the block's expression in each variable slot."""
        return partial_derivatives(self.block.value, self._symbols)

    @cached_property
    def symbolic_hessian(self) -> dict[tuple[int, int], Scalar]:
        """The nonzero second derivatives in variable slots i and j, for i >= j."""
        entries: dict[tuple[int, int], Scalar] = {}
        for j, symbol in enumerate(self._symbols):
            # One forward sweep gives a whole column.
            (column,) = partial_derivatives(casadi.vertcat(*self.symbolic_partials[j:]), [symbol])
            entries |= {(i, j): entry for i, entry in enumerate(casadi.vertsplit(column), j) if not entry.is_zero()}
        return entries

    @cached_property
    def hessian_columns(self) -> list[tuple[IntArray, IntArray, bool]]:
        """Where each array that `second_partials` returns belongs in the Hessian.

        A second derivative is taken with respect to two slots. Its tuple has the elements of the function's argument
        that the first slot reads, those that the second reads, and whether the two are different slots.
        """
        return [(self.columns[i], self.columns[j], i != j) for i, j in self.symbolic_hessian]

    @cached_property
    def values(self) -> _BlockFunction:
        """The function that gives the block's unweighted values, as a list of one array."""
        return self._compile([self.block.value], order=0)

    @cached_property
    def partials(self) -> _BlockFunction:
        """The function that gives the unweighted derivative in each variable slot."""
        return self._compile(self.symbolic_partials, order=1)

    @cached_property
    def second_partials(self) -> _BlockFunction:
        """The function that gives the unweighted second derivatives, in the order of `hessian_columns`."""
        return self._compile([*self.symbolic_hessian.values()], order=2)

    def expand(self, outputs: Sequence[Scalar], x: Scalar) -> Scalar:
        """Writes expressions in the block's symbols out for every row, in terms of the symbolic argument `x`.

        The result is one column: all rows of the first output, then all rows of the second, and so on.
        """
        columns = (np.broadcast_to(positions, self.size).tolist() for positions in self.columns)
        inputs = [
            casadi.vec(x[next(columns)]).T if slot.source else casadi.SX(slot.data).T for slot in self.block.slots
        ]
        return casadi.vec(self._map(outputs)(casadi.vertcat(casadi.SX(0, self.size), *inputs)).T)

    def _map(self, outputs: Sequence[Scalar]) -> casadi.Function:
        """Returns a CasADi function from the slots' values, of shape (slots, rows), to those of `outputs`."""
        symbols = casadi.vertcat(casadi.SX(0, 1), *(slot.symbol for slot in self.block.slots))
        return casadi.Function("block", [symbols], [casadi.densify(casadi.vertcat(*outputs))]).map(self.size)

    def _compile(self, outputs: Sequence[Scalar], order: int) -> _BlockFunction:
        """Returns a function that evaluates `outputs`, the block's derivatives of that `order`, on all its rows."""
        if not outputs:
            return lambda x: []
        if self.size <= _MAX_INTERPRETED_ROWS:
            return self._interpret(outputs)
        self.block.programs = FORMS.shared_programs(self.block)
        kernel = BlockKernel(self.block, outputs, (BlockTerm, order, *(x.source is None for x in self.block.slots)))

        def evaluate(x: FloatArray) -> list[FloatArray]:
            results = [np.empty(self.size) for _ in outputs]
            kernel.run([x[columns] for columns in self.columns], results)
            return results

        return evaluate

    def _interpret(self, outputs: Sequence[Scalar]) -> _BlockFunction:
        """Returns a function that evaluates these expressions on all rows with CasADi's own evaluator."""
        slots, function = self.block.slots, self._map(outputs)
        inputs = np.array([slot.data for slot in slots], float).reshape(len(slots), self.size)
        variable_inputs = [index for index, slot in enumerate(slots) if slot.source]

        def evaluate(x: FloatArray) -> list[FloatArray]:
            for index, columns in zip(variable_inputs, self.columns, strict=True):
                inputs[index] = x[columns]
            return list(function(inputs).full())

        return evaluate


def lifted_constraint_terms(system: System) -> list[BlockTerm]:
    """Returns the terms that add up to the equations of `system`, with each total treated as a further unknown.

    The equations are the residuals, followed by one for each cell of each total. A total in levels must equal the sum
    of its terms. For a total in logs, the shares `exp(term - total)` must add up to one, and a cell with no term must
    equal `LOG_ZERO`.
    """
    graph, offsets = system.graph, system.offsets
    terms = [
        BlockTerm(residual.block, first_row + np.arange(residual.block.size), offsets)
        for residual, first_row in zip(graph.residuals, system.first_rows, strict=False)
    ]
    for total in graph.totals:
        for block in total.blocks:
            copy = ExpressionBlock(block.rows, slots=list(block.slots))
            value = block.value if total.in_levels else casadi.exp(block.value - copy.symbol_for(total, block.rows))
            terms.append(BlockTerm(copy.set_value(value), offsets[total] + block.rows, offsets))
        right_side = ExpressionBlock(np.arange(total.size))
        variable = right_side.symbol_for(total, right_side.rows)
        if total.in_levels:
            value = -variable
        else:
            has_terms = right_side.symbol_for(None, total.has_terms().astype(float))
            value = casadi.if_else(has_terms, -1, LOG_ZERO - variable)
        terms.append(BlockTerm(right_side.set_value(value), offsets[total] + right_side.rows, offsets))
    return terms


class SparseLayout:
    """The pattern of a sparse matrix that is the sum of several runs of entries.

    Each run is given as its rows and its columns, either of which may be an array of one that all its entries share.

    Attributes:
        rows: The row of each distinct position, in column-major order.
        columns: The column of each distinct position.
    """

    def __init__(self, runs: Sequence[tuple[IntArray, IntArray]], shape: tuple[int, int]) -> None:
        height = shape[0]
        factorized = [pd.factorize(columns.astype(np.int64) * height + rows) for rows, columns in runs]
        # On millions of entries, sorting is many times quicker than the hash table of `np.unique`.
        positions = np.sort(np.concatenate([np.zeros(0, np.int64), *(distinct for _, distinct in factorized)]))
        positions = positions[np.diff(positions, prepend=-1) != 0]
        # Entry i of a run adds to the matrix's entry `targets[codes[i]]`.
        self._runs = [(codes, np.searchsorted(positions, distinct)) for codes, distinct in factorized]
        self.shape, self.rows, self.columns = shape, positions % height, positions // height

    def destinations(self) -> list[IntArray]:
        """Returns, for each run, the position among `rows` and `columns` to which each of its entries adds."""
        return [targets[codes] for codes, targets in self._runs]

    def sum_runs(self, run_values: Sequence[FloatArray]) -> FloatArray:
        """Returns the matrix's entries, in the order of `rows` and `columns`, given the values of each run."""
        entries = np.zeros(len(self.rows))
        for (codes, targets), values in zip(self._runs, run_values, strict=True):
            entries[targets] += values.sum() if len(targets) == 1 else np.bincount(codes, values)
        return entries

    def matrix(self, entries: FloatArray) -> sparse.csr_matrix:
        """Returns the matrix that has these entries, which are in the order of `rows` and `columns`."""
        return sparse.csr_matrix((entries, (self.rows, self.columns)), self.shape)


class SparseFunction:
    """The sum of some block terms, as a function from `width` numbers to `height` numbers.

    Attributes:
        jacobian_layout: The pattern of the Jacobian, of shape (height, width).
    """

    def __init__(self, terms: Sequence[BlockTerm], height: int, width: int) -> None:
        self._terms, self.height, self.width = terms, height, width
        self._value_layout = SparseLayout([(term.compact_rows, np.zeros(1, int)) for term in terms], (height, 1))
        runs = [(term.compact_rows, columns) for term in terms for columns in term.columns]
        self.jacobian_layout = SparseLayout(runs, (height, width))

    @cached_property
    def hessian_layout(self) -> SparseLayout:
        """The pattern of the Hessian's upper triangle, of shape (width, width)."""
        runs = [(np.minimum(i, j), np.maximum(i, j)) for term in self._terms for i, j, _ in term.hessian_columns]
        return SparseLayout(runs, (self.width, self.width))

    def values(self, x: FloatArray) -> FloatArray:
        """Returns the function's value at `x`, of shape (height,)."""
        check_time()
        values, layout = np.zeros(self.height), self._value_layout
        values[layout.rows] = layout.sum_runs([term.weights * term.values(x)[0] for term in self._terms])
        return values

    def jacobian(self, x: FloatArray) -> FloatArray:
        """Returns the Jacobian's entries at `x`, in the order of `jacobian_layout`."""
        runs = [term.weights * partial for term in self._terms for partial in term.partials(x)]
        return self.jacobian_layout.sum_runs(runs)

    def hessian(self, x: FloatArray, multipliers: FloatArray) -> FloatArray:
        """Returns the entries of the Hessian of `multipliers @ values(x)`, in the order of `hessian_layout`."""
        runs = []
        for term in self._terms:
            weights = term.weights * multipliers[term.compact_rows]
            for (i, j, is_mixed), values in zip(term.hessian_columns, term.second_partials(x), strict=True):
                # Two slots that read one variable put both of their cross terms on the diagonal.
                runs.append(values * (weights * (1 + (i == j)) if is_mixed else weights))
        return self.hessian_layout.sum_runs(runs)


class ExpandedFunction(SparseFunction):
    """A `SparseFunction` whose terms are all written out in one CasADi function, for a problem with few rows.

    An evaluation is then a single call. With a call for each term, Python's overhead would be most of the work.
    """

    def __init__(self, terms: Sequence[BlockTerm], height: int, width: int) -> None:
        super().__init__(terms, height, width)
        x, multipliers = casadi.SX.sym("x", width), casadi.SX.sym("multipliers", height)
        values, partials, second_partials = [], [], []
        for term in terms:
            values.append(term.expand([term.block.value], x) * term.weights)
            if term.columns:
                partials += [run * term.weights for run in self._split(term, term.symbolic_partials, x)]
            if term.symbolic_hessian:
                weights = casadi.vec(multipliers[term.rows.tolist()]) * term.weights
                runs = self._split(term, [*term.symbolic_hessian.values()], x)
                for (i, j, is_mixed), run in zip(term.hessian_columns, runs, strict=True):
                    second_partials.append(run * weights * (1.0 + (i == j) if is_mixed else 1.0))
        self._values = self._assemble(self._value_layout, values, [x])
        self._jacobian = self._assemble(self.jacobian_layout, partials, [x])
        self._hessian = self._assemble(self.hessian_layout, second_partials, [x, multipliers])

    @staticmethod
    def _split(term: BlockTerm, outputs: Sequence[Scalar], x: Scalar) -> list[Scalar]:
        """Returns a column over the term's rows for each of the `outputs`."""
        return casadi.vertsplit(term.expand(outputs, x), term.size)

    @staticmethod
    def _assemble(layout: SparseLayout, runs: Sequence[Scalar], inputs: list[Scalar]) -> Callable[..., FloatArray]:
        """Returns the function from values of the symbolic `inputs` to the layout's entries, which sum the `runs`."""
        function = casadi.Function("runs", inputs, [casadi.densify(casadi.vertcat(casadi.SX(0, 1), *runs))])
        targets = (np.broadcast_to(x, run.numel()) for x, run in zip(layout.destinations(), runs, strict=True))
        entry_of_value = np.concatenate([np.zeros(0, int), *targets])

        def evaluate(*arguments: FloatArray) -> FloatArray:
            values = function.call([*map(casadi.DM, arguments)])[0].full().ravel()
            return np.bincount(entry_of_value, values, len(layout.rows)).astype(float)

        return evaluate

    def values(self, x: FloatArray) -> FloatArray:
        """Returns the function's value at `x`, of shape (height,)."""
        check_time()
        values = np.zeros(self.height)
        values[self._value_layout.rows] = self._values(x)
        return values

    def jacobian(self, x: FloatArray) -> FloatArray:
        """Returns the Jacobian's entries at `x`, in the order of `jacobian_layout`."""
        return self._jacobian(x)

    def hessian(self, x: FloatArray, multipliers: FloatArray) -> FloatArray:
        """Returns the entries of the Hessian of `multipliers @ values(x)`, in the order of `hessian_layout`."""
        return self._hessian(x, multipliers)
