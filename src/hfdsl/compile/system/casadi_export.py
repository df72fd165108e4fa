"""Exports a system as a self-contained CasADi Function, which `hfdsl compile --out FILE.casadi` saves.

The function is a graph of CasADi's MX expressions, so that it runs without hfdsl. No solver of hfdsl uses it.
"""

from collections.abc import Sequence

import casadi
import numpy as np
from scipy import sparse

from hfdsl.compile.kernels.program import Scalar
from hfdsl.support.array_types import IntArray
from .jacobian import casadi_sparsity
from .sparse_functions import BlockTerm, SparseLayout, lifted_constraint_terms
from .system import System

# Raise this when the meaning of the function's inputs or outputs changes, since users store them.
FORMAT_VERSION = 1


class CasadiExport:
    """Builds a system's equations and their Jacobian as CasADi MX expressions.

    Their argument is the lifted vector, which holds the unknowns and then the totals (the results of sums). Each cell
    of a total has an equation of its own.
    """

    def __init__(self, system: System) -> None:
        self._system, self._size = system, system.lifted_size
        self._x = casadi.MX.sym("x", self._size)
        self._terms = lifted_constraint_terms(system)

    def _map_over_rows(self, term: BlockTerm, outputs: Sequence[Scalar]) -> list[casadi.MX]:
        """Applies each scalar expression in `outputs` to all the rows of `term`, and returns a column for each."""
        slots = term.block.slots
        if not slots:
            return [casadi.MX(casadi.repmat(casadi.evalf(output), term.size)) for output in outputs]
        symbols = [slot.symbol for slot in slots]
        kernel = casadi.Function("kernel", symbols, list(map(casadi.densify, outputs)), {"cse": True})
        variables = (casadi.vec(self._x[np.broadcast_to(x, term.size).tolist()]).T for x in term.columns)
        inputs = [next(variables) if slot.source else casadi.DM(slot.data).T for slot in slots]
        return [casadi.MX(row).T for row in kernel.map(term.size).call(inputs)]

    def _assemble(self, runs: list[tuple[IntArray, IntArray]], values: list[casadi.MX], width: int) -> casadi.MX:
        """Returns a sparse matrix of shape (lifted_size, width), built from several runs of entries.

        `runs[k]` has the row indices and the column indices of run k, and the vector `values[k]` has its entries.
        Entries at the same position add up.
        """
        if not runs:
            return casadi.MX(self._size, width)
        layout = SparseLayout(runs, (self._size, width))
        destinations = np.concatenate(layout.destinations())
        count = len(destinations)
        adder = sparse.csc_matrix((np.ones(count), destinations, np.arange(count + 1)), shape=(len(layout.rows), count))
        entries = casadi.DM(adder) @ casadi.vertcat(*values)
        return casadi.MX(casadi_sparsity(layout.rows, layout.columns, layout.shape), entries)

    def _residuals(self) -> casadi.MX:
        runs = [(term.rows, np.zeros(1, int)) for term in self._terms]
        values = [self._map_over_rows(term, [term.block.value])[0] for term in self._terms]
        return casadi.densify(self._assemble(runs, values, width=1))

    def _jacobian(self) -> casadi.MX:
        terms = [term for term in self._terms if term.columns]
        runs = [(term.rows, columns) for term in terms for columns in term.columns]
        values = [partial for term in terms for partial in self._map_over_rows(term, term.symbolic_partials)]
        return self._assemble(runs, values, width=self._size)

    def build_function(self, variable_names: Sequence[str]) -> casadi.Function:
        """Returns the Function from the lifted vector `x` to `residual`, `jacobian`, `start` and `format_version`.

        For each of the named variables, a further output `var_NAME` gives its values in the model's units.
        """
        system = self._system
        outputs = {
            "residual": self._residuals(),
            "jacobian": self._jacobian(),
            "start": casadi.MX(casadi.DM(system.evaluate(system.start).lifted)),
            "format_version": casadi.MX(FORMAT_VERSION),
        }
        for unknown in system.graph.unknowns:
            if unknown.name in variable_names:
                first = system.offsets[unknown]
                coordinates = self._x[first : first + unknown.size]
                outputs[f"var_{unknown.name}"] = unknown.coordinates.to_values(coordinates, casadi.exp, casadi.DM)
        return casadi.Function("equilibrium", [self._x], [*outputs.values()], ["x"], [*outputs])
