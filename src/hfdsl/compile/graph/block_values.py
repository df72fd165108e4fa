"""Evaluates any expressions in a block's slots on each of its rows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hfdsl.compile.kernels.kernel import RowKernel
from hfdsl.compile.kernels.program import Program, Scalar
from hfdsl.data.arrays.indexing import with_row_index
from hfdsl.support.array_types import FloatArray
from .graph import ExpressionBlock


class BlockKernel:
    """Computes the `outputs`, which are expressions in a block's symbols, from values for its variable slots."""

    def __init__(self, block: ExpressionBlock, outputs: Sequence[Scalar]) -> None:
        self.size = block.size
        program = Program.from_casadi([slot.symbol for slot in block.slots], outputs)
        self._kernel = RowKernel(program, block.constant_inputs, self.size, stored=range(len(outputs)))

    def constant_outputs(self) -> list[FloatArray]:
        """Returns the outputs without a run. All of them must depend on data alone."""
        return self._kernel.constant_outputs()

    def run(self, inputs: Sequence[FloatArray], outputs: Sequence[FloatArray]) -> None:
        """Writes into the `outputs`, each of shape (size,). Each input has a value for each row, or one for all."""
        results = self._kernel.run([with_row_index(np.atleast_1d(values), self.size) for values in inputs])
        for output, values in zip(outputs, results, strict=True):
            output[:] = values
