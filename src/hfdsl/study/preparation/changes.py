"""Checks an economy whose parameters are new."""

from __future__ import annotations

from hfdsl.data.arrays.cells import Need
from hfdsl.data.economy.economy import Economy
from hfdsl.data.economy.requirements import check_requirements
from hfdsl.data.economy.starts import check_values
from hfdsl.derive.optimality.complementarity import binding_name
from hfdsl.errors import Faults, for_all
from hfdsl.model.ir.model import Quantity
from hfdsl.model.ir.nodes import Column
from .counts import check_square


def checked(economy: Economy) -> Economy:
    """The economy after a change, with every potential seller back in, and its counts checked."""
    economy = economy.with_changes(restored=[market.entry.active for market in economy.model.markets if market.entry])
    economy = economy.with_changes(restored=[binding_name(pair) for pair in economy.model.complementarities])
    read_everything(economy)
    check_square(economy)
    return economy


def read_everything(economy: Economy) -> None:
    """Works out every set and parameter, so that a fault in the data shows before any solving."""
    faults = Faults()
    faults.each(economy.elements, economy.model.sets)
    if faults:
        # No parameter can be read without its sets, but the columns that it names can be looked for.
        faults.each(lambda parameter: _find_columns(economy, parameter), economy.model.quantities_with_role("param"))
        faults.raise_any()
    # A model's own messages say more than a domain's, so they come first.
    check_requirements(economy, solved=False)
    for_all(economy.table, [parameter.name for parameter in economy.model.quantities_with_role("param")])
    # What a fitting block has yet to give a value is no fault.
    need = Need.SOME if economy.model.calibrations else Need.ALL
    unsolved = (x for x in economy.model.starts if x.cells.name not in economy.given)
    for_all(lambda start: check_values(economy, start, need), unsolved)


def _find_columns(economy: Economy, parameter: Quantity) -> None:
    if isinstance(column := parameter.value, Column) and parameter.name not in economy.given:
        with parameter.origin.error_location():
            economy.sheet(column.table).column(column.column)
