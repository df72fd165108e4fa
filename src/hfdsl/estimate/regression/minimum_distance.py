"""Solves a linear minimum distance problem directly, as generalised least squares on an earlier block's estimates.

This is the optimal minimum distance estimator (Chamberlain 1982). All groups' matches are evaluated together, so a
group costs a few small matrix products, and no compiled program of its own.
"""

import numpy as np

from hfdsl.data.arrays.values import Need
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import ModelError
from hfdsl.estimate.common.covariance import chi_squared_p_value
from hfdsl.estimate.common.dependencies import find_input_names
from hfdsl.estimate.common.estimates import FAILED, NOT_IDENTIFIED, Estimates, GroupFit, earlier_estimates
from hfdsl.estimate.common.groups import find_group_indices, find_grouped_freed_cells, group_positions, split_by_group
from hfdsl.estimate.common.parameters import with_freed_values
from hfdsl.model.ir.estimation import Criterion, Estimation
from hfdsl.support.array_types import BoolArray, FloatArray, IntArray
from .design import DesignColumn, RegressionUnknowns
from .linear_algebra import ColumnSpace, whitening_matrix


def try_linear_minimum_distance(economy: Economy, block: Estimation) -> Estimates | None:
    """Returns the estimates of a block of `match` lines that are linear in freed values without bounds.

    Returns None for any other block. It also returns None if the data or the covariance are unusable, so that the
    general estimator runs the block and reports the fault.
    """
    if not isinstance(block, Criterion) or not (source := _find_source(economy, block)):
        return None
    freed, value_groups = find_grouped_freed_cells(economy, block)
    if any(cells.lower is not None or cells.upper is not None for cells in freed.values()) or not len(value_groups):
        return None
    source_groups, group_count = np.empty(len(source.values), int), len(source.fits)
    for group, fit in enumerate(source.fits):
        source_groups[fit.positions] = group
    try:
        # The source's values count as unknowns too, so that the Jacobian carries their errors into the matches.
        unknowns = RegressionUnknowns(economy, {**freed, **source.freed}, np.append(value_groups, source_groups), ())
        columns = _build_linear_matches(unknowns, block, set(freed))
        if columns is None:
            return None
        residuals, jacobian = np.concatenate([x.values for x in columns]), np.vstack([x.jacobian for x in columns])
    except ModelError:
        return None
    values, statuses, fits = np.full(len(value_groups), np.nan), np.full(len(value_groups), FAILED, object), []
    group_rows = split_by_group(np.concatenate([column.groups for column in columns]), group_count)
    group_values = split_by_group(value_groups, group_count)
    for earlier, positions, rows in zip(source.fits, group_values, group_rows, strict=True):
        if not 0 < len(positions) <= len(rows):
            return None
        in_freed, in_source = np.hsplit(jacobian[rows, : len(positions) + len(earlier.positions)], [len(positions)])
        is_read = in_source.any(axis=0)
        if np.isnan(source.standard_errors[earlier.positions[is_read]]).any():
            cause = f"it reads a value that has no standard error in {source.estimation.origin.label}"
            fits.append(GroupFit.failed(positions, len(rows), cause))
            continue
        covariance = in_source[:, is_read] @ earlier.covariance[np.ix_(is_read, is_read)] @ in_source[:, is_read].T
        if not all(np.isfinite(array).all() for array in (covariance, in_freed, residuals[rows])):
            return None
        whitening = whitening_matrix(covariance)
        if len(whitening) < len(rows):
            return None
        step, unidentified, fit = _solve_whitened(positions, whitening @ residuals[rows], whitening @ in_freed)
        values[positions] = unknowns.start[positions] + step
        statuses[positions] = np.where(unidentified, NOT_IDENTIFIED, "")
        fits.append(fit)
    if all(fit.failure for fit in fits):
        return None
    return Estimates(block, with_freed_values(economy, freed, values), freed, values, list(statuses), fits)


def _find_source(economy: Economy, block: Criterion) -> Estimates | None:
    """Returns the earlier block whose estimates the matches of `block` read, or None if the direct method does not fit.

    There must be exactly one such block. It must have the same groups as `block`, and free different parameters.
    `block` itself must have only `free` and `match` lines, and must read no variable or calibrated value.
    """
    if block.terms or block.constraints or block.tolerances or block.tests:
        return None
    if block.simulated_sets or block.calibrations or block.starts:
        return None
    inputs, model = find_input_names(economy.model, block), economy.model
    fitting_blocks = [x for x in model.calibrations if x is not block and inputs & {free.name for free in x.free}]
    sources = [earlier for earlier in earlier_estimates(economy) if inputs & earlier.freed.keys()]
    reads_variable = any(model.quantities[name].role == "var" for name in inputs)
    if len(fitting_blocks) != 1 or len(sources) != 1 or reads_variable:
        return None
    (source,) = sources
    is_disjoint = source.freed.keys().isdisjoint(selection.name for selection in block.free)
    return source if is_disjoint and source.estimation.groups == block.groups else None


def _build_linear_matches(unknowns: RegressionUnknowns, block: Criterion, freed: set[str]) -> list[DesignColumn] | None:
    """Returns a column for each match of `block`, which holds the match's left side minus its right side.

    Returns None if a match is not linear in the parameters named in `freed`, if its rows do not belong to groups, or if
    the choice of its rows depends on an estimate.
    """
    economy, columns = unknowns.economy, []
    for match in block.targets:
        template = unknowns.prepare(match.left - match.right)
        indices = find_group_indices(economy, block.groups, match.domain.letters)
        derivatives = [x for (ref, *_), x in unknowns.gradient(template).items() if ref.target in freed]
        if indices is None or any(map(unknowns.are_read_by, (*derivatives, *match.domain.conditions))):
            return None
        in_some_group = (block.groups.instantiate(condition, indices) for condition in block.groups.conditions)
        domain = match.domain.with_conditions(*in_some_group)
        groups = group_positions(economy, block.groups, domain, indices)
        columns.append(DesignColumn(unknowns, template, economy.evaluator(domain, Need.ALL), groups))
    return columns


def _solve_whitened(
    positions: IntArray, residuals: FloatArray, jacobian: FloatArray
) -> tuple[FloatArray, BoolArray, GroupFit]:
    """Minimises `|residuals + jacobian @ step|`, where the residuals have unit covariance.

    Returns the step, a mask of the unidentified values, and the group's fit, whose statistics include a chi-squared
    test of the remaining distance. `positions` are those of the group's freed values, and are only recorded in the fit.
    """
    space = ColumnSpace.of(jacobian)
    covariance = space.gram_inverse
    step = -covariance @ (residuals @ jacobian)
    distance, spare = np.sum((residuals + jacobian @ step) ** 2), len(residuals) - space.rank
    test = {"distance": distance, "distance_p": chi_squared_p_value(distance, spare)} if spare else {}
    statistics = {"spare_moments": spare, **test}
    fit = GroupFit(positions, covariance, len(residuals), statistics, nonsampling_covariance=0 * covariance)
    return step, space.collinear, fit
