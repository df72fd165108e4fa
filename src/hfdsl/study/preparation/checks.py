"""Checks an economy that is new or has changed before it is solved: its data, and its count of equations."""

import math
from collections.abc import Sequence
from dataclasses import replace

from hfdsl.compile.formulation.problem import check_square, find_dependent_formulas
from hfdsl.data.arrays.values import Need
from hfdsl.data.economy.economy import Economy
from hfdsl.data.economy.overrides import check_start_values
from hfdsl.data.economy.requirements import check_requirements
from hfdsl.derive.optimality.complementarity import first_binds_name
from hfdsl.errors import ErrorCollector, ModelError, map_collecting_errors
from hfdsl.model.ir.estimation import Estimation, Regression
from hfdsl.model.ir.nodes import Column
from hfdsl.model.ir.statements import Bounds, Calibration, Quantity
from hfdsl.support import limits


def prepare_changed_economy(economy: Economy) -> Economy:
    """Makes an economy whose parameters have changed ready to be solved again, and returns it.

    The old solution's record of which firms have entered and which inequalities bind is dropped. Raises ModelError if
    the inputs or the count of equations are at fault.
    """
    economy = economy.with_changes(restored=[market.entry.active for market in economy.model.markets if market.entry])
    economy = economy.with_changes(restored=[first_binds_name(pair) for pair in economy.model.complementarities])
    check_inputs(economy)
    check_counts(economy)
    return economy


def without_premature_bounds(economy: Economy, blocks: Sequence[Calibration]) -> Economy:
    """Returns the economy to check while the fitting `blocks` are still to run.

    A parameter that is computed from the result of an `estimate` among them has no meaningful value yet, so it loses
    its bounds. It keeps them if that block reads it, since the block's search has to start within them.
    """
    quantities, premature = economy.model.quantities, set()
    for block in blocks:
        if isinstance(block, Estimation):
            results = {selection.name for selection in block.free}
            if isinstance(block, Regression) and block.residual_parameter is not None:
                results.add(block.residual_parameter.target)
            premature |= find_dependent_formulas(economy, results).keys() - block.origin.mentions.keys()
    unbounded = {x: replace(quantities[x], bounds=Bounds()) for x in premature if quantities[x].bounds != Bounds()}
    if not unbounded:
        return economy
    return economy.with_changes(model=replace(economy.model, quantities={**quantities, **unbounded}))


def check_inputs(economy: Economy) -> None:
    """Evaluates every set, parameter, requirement and start, so that a fault raises ModelError before any solving."""
    errors, parameters = ErrorCollector(), economy.model.quantities_with_role("param")
    errors.map(economy.elements, economy.model.sets)
    if errors:
        # No parameter can be read without its sets, but the columns that it names can be looked for.
        errors.map(lambda parameter: _check_column(economy, parameter), parameters)
        errors.raise_if_any()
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


def check_counts(economy: Economy) -> int:
    """Returns the number of equations, after checking that there are as many unknowns.

    Raises ModelError if the counts differ, or if the number of unknowns is over the limit.
    """
    return economy.share(("equation count", economy.model), lambda: _count_equations(economy))


def _count_equations(economy: Economy) -> int:
    _check_unknown_limit(economy)
    try:
        return check_square(economy)
    except ModelError as error:
        if error.message.startswith("the model has"):
            from hfdsl.solve.diagnosis.structural import locate_count_mismatch

            locate_count_mismatch(error, economy)
        raise


def _check_unknown_limit(economy: Economy) -> None:
    """Raises ModelError at the variable that takes the number of unknowns over the limit."""
    count = 0
    for variable in economy.model.quantities_with_role("var"):
        with variable.origin.error_location():
            domain = variable.domain
            # A domain with no conditions is counted without building its rows, which might not fit in memory.
            full_size = math.prod(len(economy.elements(name)) for name in domain.sets)
            count += economy.frame(domain).size if domain.conditions else full_size
            if count > limits.UNKNOWNS:
                message = f"with this, the model has {count:,} unknowns; the limit is {limits.UNKNOWNS:,}"
                raise ModelError(message, hint="Let it exist for fewer rows, with a closing `if`.")


def has_solved_values(economy: Economy) -> bool:
    """Returns whether any of the economy's variables has been solved for, as it is by some fitting blocks."""
    return any(variable.name in economy.given for variable in economy.model.quantities_with_role("var"))
