"""Finds the standard error of any result that follows from estimates, by the delta method with finite differences.

The *result* is the expression inside `se(...)`, which has a value in each of several rows. A *block* is the outcome of
one `estimate` block. Its *by-products* are parameters that it sets without freeing them, such as residuals.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from hfdsl.data.arrays.tables import Table
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.errors import ModelError
from hfdsl.estimate.common.constraints import names_depending_on_unknowns, recalibrate
from hfdsl.estimate.common.dependencies import find_source_blocks
from hfdsl.estimate.common.differences import central_difference
from hfdsl.estimate.common.estimates import FIXED_BY_CONSTRAINT, NOT_IDENTIFIED, Estimates
from hfdsl.estimate.common.nonsmooth import has_steps
from hfdsl.estimate.common.parameters import positions_read, with_freed_values
from hfdsl.model.ir.nodes import Expr, Ref
from hfdsl.model.ir.rewrite import all_leaves
from hfdsl.support.array_types import BoolArray, FloatArray
from .joint_covariance import UnknownCorrelation, joint_covariance

# The step of a difference, in standard errors. It is too short for curvature to matter, yet far above solver error.
_STEP = 1e-3
# The step for a result that jumps, which must span many jumps to show their trend.
_WIDE_STEP = 1.0
# The relative step for a value with no standard error. It only has to show whether the result changes at all.
_PROBE_STEP = 1e-6
# Two solutions that differ by less than this share differ by rounding alone, and count as equal.
_ROUNDING_TOLERANCE = 1e-11

# `reevaluate(block, key, build_economy)` replaces the block's economy by the one built, runs all that follows the block
# again, and returns the result in each of its rows. Calls with the same block and key may share one solution.
Reevaluate = Callable[[Estimates, bytes, Callable[[], Economy]], FloatArray]


class DirectEstimate(NamedTuple):
    """The block that estimated a parameter, and its standard error in each row that is read."""

    block: Estimates
    errors: FloatArray


def delta_standard_error(
    result: Expr, evaluator: Evaluator[Economy], all_blocks: Sequence[Estimates], reevaluate: Reevaluate
) -> tuple[FloatArray, list[Estimates]]:
    """Returns the standard error of `result` in each of the evaluator's rows, and the blocks whose errors it omits.

    `all_blocks` are the estimates that have run, in order. `reevaluate` computes the result again at other estimates.

    If `result` is itself an estimated parameter, its block may read the estimates of earlier blocks. Their errors are
    included if their correlation with the block's own is known. Otherwise the block's own standard error is returned,
    and the earlier blocks are listed as omitted.

    Raises ModelError if no block has estimated any value.
    """
    blocks = [block for block in all_blocks if len(block.values)]
    if not blocks:
        raise ModelError("`se` is asked of a value that depends on no `estimate`")
    if (direct := find_direct_estimate(result, evaluator, blocks)) is None:
        step = _WIDE_STEP if _may_jump(result, evaluator.economy, blocks) else _STEP
        errors = _propagate_errors(blocks, reevaluate, step)
        # A block that only stores residuals has no values to vary.
        sources = [source for block in blocks for source in find_source_blocks(block, all_blocks)]
        return errors, [block for block in all_blocks if block in sources and not len(block.values)]
    sources = find_source_blocks(direct.block, all_blocks) if direct.block.estimation.has_sample else []
    stages = (*sources, direct.block)
    if sources and all(fit.influence is not None or fit.failure for block in stages for fit in block.fits):
        with suppress(UnknownCorrelation):
            step = _WIDE_STEP if any(fit.is_nonsmooth for fit in direct.block.fits) else _STEP
            errors = _propagate_errors([block for block in stages if len(block.values)], reevaluate, step)
            return np.where(np.isnan(direct.errors), np.nan, errors), []
    return direct.errors, sources


def _may_jump(result: Expr, economy: Economy, blocks: Sequence[Estimates]) -> bool:
    """Returns whether the result can jump as the estimates change: through entry, a changing set or a step function."""
    model = economy.model
    dependent_names = {selection.name for block in model.calibrations for selection in block.free}
    dependent_names.update(*(names_depending_on_unknowns(block.economy, block.estimation) for block in blocks))
    entry_flags = {market.entry.active for market in model.markets if market.entry}
    solved_names = entry_flags | {variable.name for variable in model.quantities_with_role("var")}
    has_changing_set = any(_reads_any(dependent_names, formula) for formula in model.set_size_formulas)
    if (entry_flags or has_changing_set) and _reads_any(solved_names, result):
        return True
    return has_steps(model, result, partial(_reads_any, dependent_names))


def _reads_any(names: set[str], expression: Expr) -> bool:
    """Returns whether the expression reads any of these quantities, from any scenario."""
    return any(isinstance(leaf, Ref) and leaf.target in names for leaf in all_leaves(expression))


def find_direct_estimate(
    result: Expr, evaluator: Evaluator[Economy], blocks: Sequence[Estimates]
) -> DirectEstimate | None:
    """Looks up the standard errors of a `result` that is simply a parameter which one of the `blocks` estimated.

    Returns None if `result` is any other expression, or if the parameter has been changed since it was estimated.
    """
    if not isinstance(result, Ref):
        return None
    name, economy = result.target, evaluator.economy
    for block in reversed(blocks):
        if name in block.freed and economy.version(result.version).given.get(name) is block.economy.given[name]:
            # A cell that was not freed has the position -1, and so picks the NaN at the end.
            errors = np.append(block.standard_errors, np.nan)[positions_read(block.freed, result, evaluator)]
            return DirectEstimate(block, errors)
    return None


def depends_on_unidentified(blocks: Sequence[Estimates], reevaluate: Reevaluate) -> BoolArray:
    """Returns which rows of the result change when the values that are not identified are perturbed at random."""
    changes = np.zeros(1, bool)
    for block in (x for x in blocks if NOT_IDENTIFIED in x.statuses):
        shares = np.random.default_rng(0).uniform(_PROBE_STEP, 2 * _PROBE_STEP, len(block.values))
        perturbed = block.values + shares * (1 + np.abs(block.values)) * (np.array(block.statuses) == NOT_IDENTIFIED)
        result_at = partial(_result_at, block, reevaluate)
        with suppress(ModelError):
            changes = changes | (_subtract_ignoring_rounding(result_at(perturbed), result_at(block.values)) != 0)
    return changes


def _result_at(block: Estimates, reevaluate: Reevaluate, values: FloatArray) -> FloatArray:
    """Returns the result in each row, as it would be if `block` had estimated `values`."""

    def build_economy() -> Economy:
        return recalibrate(with_freed_values(block.economy, block.freed, values), block.estimation)

    return reevaluate(block, values.tobytes(), build_economy)


def _propagate_errors(blocks: Sequence[Estimates], reevaluate: Reevaluate, step: float) -> FloatArray:
    """Returns the result's standard error by the delta method, with differences of `step` standard errors.

    The error is NaN in rows where the result itself is NaN, and in rows where the result changes with an estimate that
    has no standard error.
    """
    gradients = [(block, _gradients(block, reevaluate, step)) for block in blocks]
    undefined = np.any([np.isnan(gradient).any(axis=0) for _, gradient in gradients], axis=0)
    variance = joint_covariance([(block, np.nan_to_num(gradient)) for block, gradient in gradients])
    missing = np.isnan(_result_at(blocks[-1], reevaluate, blocks[-1].values))
    return np.where(undefined | missing, np.nan, np.sqrt(np.maximum(variance, 0)))


def _subtract_ignoring_rounding(first: FloatArray, second: FloatArray) -> FloatArray:
    """Returns `first - second`, but exactly 0 where the two agree to rounding or are both NaN."""
    return np.where(np.isclose(first, second, rtol=_ROUNDING_TOLERANCE, atol=0, equal_nan=True), 0, first - second)


def _gradients(block: Estimates, reevaluate: Reevaluate, step_in_errors: float) -> FloatArray:
    """Returns the result's derivatives in the block's values by central differences, of shape (values, result rows).

    Each value is moved by `step_in_errors` times its standard error. An entry is NaN where the result changes with a
    value that has no standard error. Raises UnknownCorrelation if the result reads a by-product of the block, since
    by-products are not recomputed when the values move.
    """
    unchanged = partial(_result_at, block, reevaluate, block.values)

    def try_result_at(values: FloatArray) -> FloatArray | None:
        # An estimate may lie within a step of its bound.
        with suppress(ModelError):
            return _result_at(block, reevaluate, values)
        return None

    if block.by_products:
        before, after = unchanged(), reevaluate(block, b"", partial(_perturb_by_products, block))
        if np.nan_to_num(_subtract_ignoring_rounding(before, after)).any():
            label = block.estimation.origin.label
            message = f"this reads `{block.by_products[0]}`, which does not follow a change in {label}"
            raise UnknownCorrelation(message, hint="Add a line such as `bootstrap 200 by firm` to the estimate.")
    gradients = []
    for position, (value, error) in enumerate(zip(block.values, block.standard_errors, strict=True)):
        if np.isnan(value):
            gradients.append(np.zeros_like(unchanged()))
            continue
        step = np.zeros(len(block.values))
        step[position] = step_in_errors * error if np.isfinite(error) else _PROBE_STEP * (1 + abs(value))
        change, span = central_difference(try_result_at, block.values, step, unchanged, _subtract_ignoring_rounding)
        distance = step[position] * span
        has_variance = np.isfinite(error) or block.statuses[position] == FIXED_BY_CONSTRAINT
        gradients.append(change / distance if has_variance and distance else np.where(change == 0, 0, np.nan))
    return np.array(gradients)


def _perturb_by_products(block: Estimates) -> Economy:
    """Returns the block's economy with a small random change in each parameter that it set without freeing it."""
    tables, random = {name: block.economy.table(name) for name in block.by_products}, np.random.default_rng(0)
    noisy = {name: Table(x.cells, x.values * (1 + _STEP * random.random(len(x.values)))) for name, x in tables.items()}
    return block.economy.with_changes(noisy)
