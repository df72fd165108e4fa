"""Picks out the sectors whose equations do not yet hold, so that the others need not be iterated on."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hfdsl.compile.graph.graph import Block, Group, Unknown
from hfdsl.compile.graph.subsystem import Restriction
from hfdsl.compile.system.system import System
from hfdsl.support.array_types import Array

# With more of the rows than this lagging, setting them apart saves nothing.
_LARGEST_SHARE = 0.25


def lagging_part(system: System, places: dict[Group, Array], lifted: Array, lagging: Array) -> Restriction | None:
    """The places that have a lagging row, with all else held at `lifted`, which the part then stores its answer in.

    `places` gives the sector, or whatever the coarsest level is, of each cell of the groups that have one.
    """
    shape, graph = system.shape, system.graph
    equations = shape.row_groups[: len(shape.row_groups) - len(graph.totals)]
    of_rows = np.concatenate([places[x] if x in places else np.full(x.size, -1) for x in equations])
    # The last is the place -1, of the equations that all places share.
    chosen = np.zeros(of_rows.max() + 2, bool)
    chosen[of_rows[lagging]] = True
    chosen[-1] = False
    rows = chosen[of_rows]
    if not 0 < np.count_nonzero(rows) <= _LARGEST_SHARE * system.size:
        return None
    by_block = {x.block: own for x, own in zip(graph.residuals, np.split(rows, system.first_rows[1:-1]), strict=True)}

    def is_on(part: Unknown | Block) -> Array | None:
        return chosen[places[part]] if isinstance(part, Unknown) else by_block.get(part)

    held = {x for x in system.offsets if x not in places}
    return Restriction(replace(graph, observed=[]), system.by_group(lifted), held, is_on)
