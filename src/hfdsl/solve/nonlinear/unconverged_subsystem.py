"""Picks out the sectors whose equations do not yet hold, so that the others need not be iterated on."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hfdsl.compile.graph.graph import CellGroup, ExpressionBlock, Unknown
from hfdsl.compile.graph.subsystem import Subsystem
from hfdsl.compile.system.system import System
from hfdsl.support.array_types import BoolArray, FloatArray, IntArray

# With a larger share of the rows, building the subsystem costs about as much as its smaller steps save.
MAX_LAGGING_SHARE = 0.25


def find_unconverged_subsystem(
    system: System, sectors: Mapping[CellGroup, IntArray], lifted: FloatArray, is_unconverged: BoolArray
) -> Subsystem | None:
    """Returns the subsystem of the sectors that have an unconverged row, or None if no sector or too many have one.

    Args:
        system: The whole system.
        sectors: Maps each group of rows or columns to the sector of each of its cells. A sector is a cell of the
            system's coarsest index, and may as well be a country or a year. Groups that all sectors share are absent.
        lifted: The current values of all unknowns and totals. Those outside the subsystem stay fixed at these values,
            and the subsystem's `store` writes its results into this array.
        is_unconverged: For each of the system's rows, whether its error is still too large.
    """
    graph, row_groups = system.graph, system.structure.row_groups
    equations = row_groups[: len(row_groups) - len(graph.totals)]
    row_sectors = np.concatenate([sectors[x] if x in sectors else np.full(x.size, -1) for x in equations])
    # The extra last element serves the shared equations, whose sector is -1.
    sector_mask = np.zeros(row_sectors.max() + 2, bool)
    sector_mask[row_sectors[is_unconverged]] = True
    sector_mask[-1] = False
    row_mask = sector_mask[row_sectors]
    if not 0 < np.count_nonzero(row_mask) <= MAX_LAGGING_SHARE * system.size:
        return None
    blocks = [residual.block for residual in graph.residuals]
    block_masks = dict(zip(blocks, np.split(row_mask, system.first_rows[1:-1]), strict=True))

    def mask_of(node: Unknown | ExpressionBlock) -> BoolArray | None:
        """Marks the cells of an unknown, or the rows of an equation's block, to keep. Other blocks get None."""
        return sector_mask[sectors[node]] if isinstance(node, Unknown) else block_masks.get(node)

    fixed = {group for group in system.offsets if group not in sectors}
    return Subsystem(replace(graph, observed=[]), system.split_by_group(lifted), fixed, mask_of)
