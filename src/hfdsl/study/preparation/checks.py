"""Checks the data and the parameters of an economy that is new or has changed, before it is solved."""

from __future__ import annotations

from hfdsl.data.arrays.values import Need
from hfdsl.data.economy.economy import Economy
from hfdsl.data.economy.requirements import check_requirements
from hfdsl.data.economy.starts import check_start_values
from hfdsl.derive.optimality.complementarity import first_binds_name
from hfdsl.errors import ErrorCollector, map_collecting_errors
from hfdsl.model.ir.nodes import Column
from hfdsl.model.ir.statements import Quantity
from .counts import check_counts


def prepare_changed_economy(economy: Economy) -> Economy:
    """Returns the economy without its record of who sells and which inequalities bind, after checking it."""
    economy = economy.with_changes(restored=[market.entry.active for market in economy.model.markets if market.entry])
    economy = economy.with_changes(restored=[first_binds_name(pair) for pair in economy.model.complementarities])
    check_inputs(economy)
    check_counts(economy)
    return economy


def check_inputs(economy: Economy) -> None:
    """Evaluates every set, parameter, requirement and start, so that a fault raises ModelError before any solving."""
    faults, parameters = ErrorCollector(), economy.model.quantities_with_role("param")
    faults.map(economy.elements, economy.model.sets)
    if faults:
        # No parameter can be read without its sets, but the columns that it names can be looked for.
        faults.map(lambda parameter: _check_column(economy, parameter), parameters)
        faults.raise_if_any()
    # A model's own messages say more than a domain's, so they come first.
    check_requirements(economy, solved=False)
    map_collecting_errors(economy.table, [parameter.name for parameter in parameters])
    # What a fitting block has yet to give a value is no fault.
    need = Need.SOME if economy.model.calibrations else Need.ALL
    unsolved = (start for start in economy.model.starts if start.cells.name not in economy.given)
    map_collecting_errors(lambda start: check_start_values(economy, start, need), unsolved)


def _check_column(economy: Economy, parameter: Quantity) -> None:
    """Raises ModelError if the parameter is declared as a column that cannot be read from its table."""
    if isinstance(column := parameter.value, Column) and parameter.name not in economy.given:
        with parameter.origin.error_location():
            economy.sheet(column.table).column(column.column)
