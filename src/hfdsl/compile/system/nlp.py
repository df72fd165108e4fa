"""The same system as a CasADi NLP, with each total as a variable and exact sparse derivatives.

The derivatives are put together from the kernels' local ones. Differentiating the whole system at once stalls,
because an economy has dense rows and dense columns together.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import casadi
import numpy as np
from scipy import sparse

from hfdsl.compile.graph.graph import LOG_ZERO, Block, Scalar
from hfdsl.compile.kernels.program import slopes
from hfdsl.support.array_types import Array
from hfdsl.support.deadline import seconds_left
from .system import System

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Piece:
    """A block whose values add to the constraints `rows`, and the variables that its moving slots read."""

    block: Block
    rows: Array
    columns: list[Array]


class Nlp:
    def __init__(self, system: System) -> None:
        self.system, self.size = system, system.lifted_size
        self.x = casadi.MX.sym("x", self.size)
        graph = system.graph
        self.pieces: list[Piece] = []
        for residual, first in zip(graph.residuals, system.first_rows, strict=False):
            self._add(residual.block, first + np.arange(len(residual.block.rows)))
        for total in graph.totals:
            own = Block(np.arange(total.size))
            value, filled = own.slot(total, own.rows), np.zeros(total.size)
            for block in total.blocks:
                filled[block.rows] = 1
                term = Block(block.rows, slots=list(block.slots))
                # Each term's share of the total; the shares add up to one.
                share = block.value if total.in_levels else casadi.exp(block.value - term.slot(total, block.rows))
                self._add(term.finish(share), system.offsets[total] + block.rows)
            rest = -value if total.in_levels else casadi.if_else(own.slot(None, filled), -1, LOG_ZERO - value)
            self._add(own.finish(rest), system.offsets[total] + own.rows)

    def _add(self, block: Block, rows: Array) -> None:
        columns = [slot.data + self.system.offsets[slot.source] for slot in block.moving if slot.source]
        self.pieces.append(Piece(block, rows, columns))

    def _mapped(self, piece: Piece, outputs: Sequence[Scalar]) -> list[casadi.MX]:
        """Each output as a column over the piece's rows."""
        slots, count, columns = piece.block.slots, len(piece.rows), iter(piece.columns)
        if not slots:
            return [casadi.MX(casadi.repmat(casadi.evalf(output), count)) for output in outputs]
        kernel = casadi.Function(
            "kernel", [slot.symbol for slot in slots], list(map(casadi.densify, outputs)), {"cse": True}
        )
        inputs = [
            casadi.vec(self.x[next(columns).tolist()]).T if slot.source else casadi.DM(slot.data).T for slot in slots
        ]
        return [casadi.MX(row).T for row in kernel.map(count).call(inputs)]

    def _assembled(self, entries: list[tuple[Array, Array, casadi.MX]], width: int) -> casadi.MX:
        """A sparse matrix from runs of entries; those at one place add up."""
        if not entries:
            return casadi.MX(self.size, width)
        rows, columns = (np.concatenate([entry[at] for entry in entries]) for at in (0, 1))
        places, target = np.unique(columns.astype(np.int64) * self.size + rows, return_inverse=True)
        gather = sparse.csc_matrix(
            (np.ones(len(rows)), target, np.arange(len(rows) + 1)), shape=(len(places), len(rows))
        )
        starts = np.searchsorted(places // self.size, np.arange(width + 1))
        pattern = casadi.Sparsity(self.size, width, starts.tolist(), (places % self.size).tolist())
        return casadi.MX(pattern, casadi.DM(gather) @ casadi.vertcat(*(entry[2] for entry in entries)))

    def constraints(self) -> casadi.MX:
        entries = [(x.rows, np.zeros_like(x.rows), self._mapped(x, [x.block.value])[0]) for x in self.pieces]
        return casadi.densify(self._assembled(entries, 1))

    def jacobian(self) -> casadi.MX:
        entries = []
        for piece in (piece for piece in self.pieces if piece.columns):
            values = self._mapped(piece, slopes(piece.block.value, [slot.symbol for slot in piece.block.moving]))
            entries += [(piece.rows, columns, value) for columns, value in zip(piece.columns, values, strict=True)]
        return self._assembled(entries, self.size)

    def hessian(self, multipliers: casadi.MX) -> casadi.MX:
        """The upper triangle of the constraints' second derivatives, weighted by their multipliers."""
        entries = []
        for piece in self.pieces:
            symbols = [slot.symbol for slot in piece.block.moving]
            seconds = {
                (a, b): second
                for a, first in enumerate(slopes(piece.block.value, symbols))
                for b, second in enumerate(slopes(first, symbols[: a + 1]))
                if not second.is_zero()
            }
            for (a, b), values in zip(
                seconds, self._mapped(piece, [*seconds.values()]) if seconds else [], strict=True
            ):
                one, other = piece.columns[a], piece.columns[b]
                # Two slots that read one variable put both of their cross terms on the diagonal.
                weights = casadi.vec(multipliers[piece.rows.tolist()]) * casadi.DM(1.0 + ((a != b) & (one == other)))
                entries.append((np.minimum(one, other), np.maximum(one, other), weights * values))
        return self._assembled(entries, self.size)

    def solver(self, options: dict) -> casadi.Function:
        """IPOPT, with the rows as constraints and no objective."""
        x, nothing, weight = self.x, casadi.MX.sym("p", 0), casadi.MX.sym("lam_f")
        constraints, multipliers, objective = self.constraints(), casadi.MX.sym("lam_g", self.size), casadi.MX(0)
        derivatives = {
            "grad_f": casadi.Function("nlp_grad_f", [x, nothing], [objective, casadi.MX.zeros(self.size)]),
            "jac_g": casadi.Function("nlp_jac_g", [x, nothing], [constraints, self.jacobian()]),
            "hess_lag": casadi.Function("nlp_hess_l", [x, nothing, weight, multipliers], [self.hessian(multipliers)]),
            "no_nlp_grad": True,
            "calc_lam_p": False,
        }
        options = {**options, "ipopt": {**options["ipopt"], "max_wall_time": min(max(seconds_left(), 1e-3), 1e20)}}
        return casadi.nlpsol(
            "equilibrium", "ipopt", {"x": x, "f": objective, "g": constraints}, {**derivatives, **options}
        )

    def function(self, shown: Sequence[str]) -> casadi.Function:
        """The stored form: `x` to the residuals, their Jacobian, a starting point, and each variable in its own units."""
        system = self.system
        outputs = {
            "residual": self.constraints(),
            "jacobian": self.jacobian(),
            "start": casadi.MX(casadi.DM(system.evaluate(system.start).lifted)),
            "format_version": casadi.MX(FORMAT_VERSION),
        }
        for unknown in (unknown for unknown in system.graph.unknowns if unknown.name in shown):
            first = system.offsets[unknown]
            outputs[f"var_{unknown.name}"] = unknown.coordinates.value(
                self.x[first : first + unknown.size], casadi.exp, casadi.DM
            )
        return casadi.Function("equilibrium", [self.x], [*outputs.values()], ["x"], [*outputs])
