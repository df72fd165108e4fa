"""Finds the cells that a scenario's assignment leaves out because they do not exist."""

from __future__ import annotations

import itertools
import math

import numpy as np

from hfdsl.data.arrays.tables import MAX_DENSE_ENTRIES, Cells
from hfdsl.data.economy.economy import Economy
from hfdsl.data.economy.overrides import evaluate_on_absent_cells
from hfdsl.model.ir.statements import Selection
from hfdsl.support.array_types import BoolArray


def find_skipped_cells(parent: Economy, economy: Economy, assignment: Selection) -> Cells | None:
    """Returns the absent cells that the assignment's writer may have meant to reach, or None if there are none.

    They are absent both in the `parent` and in the scenario's own `economy`. Nobody means a pair of an element with
    itself, or a cell where the rest of the model does not exist either, such as a firm in a year before its birth.
    """
    quantity = parent.model.quantities[assignment.name]
    domain = quantity.domain
    if (
        quantity.is_owner
        or not domain.conditions
        or math.prod(len(parent.elements(x)) for x in domain.sets) > MAX_DENSE_ENTRIES
    ):
        return None
    cells = evaluate_on_absent_cells(parent, assignment).cells
    is_meant = (economy.cells(domain).match(cells) < 0) & _has_other_quantity(economy, assignment.name, cells)
    for first, second in itertools.combinations(range(len(domain.sets)), 2):
        if domain.sets[first] == domain.sets[second]:
            is_meant &= cells.positions[first] != cells.positions[second]
    return cells.only(np.flatnonzero(is_meant)) if is_meant.any() else None


def _has_other_quantity(economy: Economy, name: str, cells: Cells) -> BoolArray:
    """Returns which cells of the parameter `name` some variable over the same sets exists in.

    If there is no such variable, other parameters decide. If there is none of those either, all cells count.
    """
    sets = economy.model.domain_of(name).sets
    for role in ("var", "param"):
        quantities = economy.model.quantities_with_role(role)
        peers = [x for x in quantities if x.domain.sets == sets and x.name != name and not x.is_internal]
        if peers and sets:
            return np.any([economy.cells(x.domain).match(cells) >= 0 for x in peers], axis=0)
    return np.ones(cells.size, bool)
