"""Computes any expressions in a block's slots, for each of its rows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hfdsl.compile.kernels.kernel import Routine
from hfdsl.compile.kernels.program import Program, Scalar
from hfdsl.data.arrays.indexing import each_row
from hfdsl.support.array_types import Array
from .graph import Block


class Kernel:
    def __init__(self, block: Block, outputs: Sequence[Scalar]) -> None:
        self.size, program = len(block.rows), Program.of([slot.symbol for slot in block.slots], outputs)
        self._routine = Routine(program, block.data, self.size, range(len(outputs)))

    def fixed_outputs(self) -> list[Array]:
        """The outputs of a kernel that reads data alone."""
        return self._routine.fixed_outputs

    def run(self, inputs: Sequence[Array], outputs: Sequence[Array]) -> None:
        """Fills the outputs from the moving slots' values: arrays over the rows, or single numbers."""
        found = self._routine.run([each_row(np.atleast_1d(values), self.size) for values in inputs])
        for output, values in zip(outputs, found, strict=True):
            output[:] = values
