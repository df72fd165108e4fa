"""The standard error of an estimate, or by the delta method that of anything that follows from estimates."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from hfdsl.data.arrays.tables import Cells, Table
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.errors import ModelError
from hfdsl.estimate.common.constraints import moving_names
from hfdsl.estimate.common.dependencies import sources_of
from hfdsl.estimate.common.estimates import NOT_IDENTIFIED, RESTRICTED, Estimates, with_freed
from hfdsl.estimate.common.nonsmooth import has_steps
from hfdsl.estimate.common.solving import refitted
from hfdsl.model.ir.nodes import Expr, Ref
from hfdsl.model.ir.rewrite import all_leaves
from hfdsl.support.array_types import Array
from .joint_covariance import NotJoined, joint_covariance

# The step of the differences, in standard errors. A result that jumps needs a step that spans many jumps.
_STEP, _WIDE_STEP = 1e-3, 1.0

# The result when everything after a block is solved again from another economy. The key says which one that is.
Redo = Callable[[Estimates, tuple, Callable[[], Economy]], Array]


def standard_error(
    result: Expr, evaluator: Evaluator, every: Sequence[Estimates], redo: Redo
) -> tuple[Array, list[Estimates]]:
    """The error, and the earlier blocks that it has to take as known."""
    blocks = [block for block in every if len(block.values)]
    if not blocks:
        raise ModelError("`se` is asked of a value that depends on no `estimate`")
    if (found := own_error(result, evaluator, blocks)) is None:
        error = _by_differences(blocks, redo, _WIDE_STEP if _jumps(result, evaluator.economy, blocks) else _STEP)
        # A block that only keeps residuals has no values to move.
        read = [x for block in blocks for x in sources_of(block, every[: every.index(block)])]
        return error, [x for x in every if x in read and not len(x.values)]
    block, own = found
    sources = sources_of(block, every[: every.index(block)]) if block.estimation.has_sample else []
    if sources and all(fit.influence is not None or fit.failure for x in (*sources, block) for fit in x.fits):
        with suppress(NotJoined):
            width = _WIDE_STEP if any(x.is_rough for x in block.fits) else _STEP
            moving = [x for x in (*sources, block) if len(x.values)]
            return np.where(np.isnan(own), np.nan, _by_differences(moving, redo, width)), []
    return own, sources


def _jumps(result: Expr, economy: Economy, blocks: Sequence[Estimates]) -> bool:
    model, moving = economy.model, set().union(*(moving_names(x.economy, x.estimation) for x in blocks))
    moving |= {x.name for block in model.calibrations for x in block.free}
    sellers = {market.entry.active for market in model.markets if market.entry}

    def reads(e: Expr, wanted: set[str]) -> bool:
        return any(isinstance(x, Ref) and x.target in wanted for x in all_leaves(e))

    varies = any(reads(x, moving) for x in model.set_formulas)
    if (sellers or varies) and reads(result, sellers | {x.name for x in model.quantities_with_role("var")}):
        return True
    return has_steps(model, result, partial(reads, wanted=moving))


def own_error(result: Expr, evaluator: Evaluator, blocks: Sequence[Estimates]) -> tuple[Estimates, Array] | None:
    """If the result is itself an estimate: its block, and the error that the block gives it."""
    for block in reversed(blocks):
        if isinstance(result, Ref) and result.target in block.freed and _is_as_estimated(result, evaluator, block):
            names, own = list(block.freed), block.freed[result.target].cells
            first = sum(block.freed[name].cells.size for name in names[: names.index(result.target)])
            sets = tuple(evaluator.economy.elements(index.set) for index in result.indices)
            rows = own.match(Cells(sets, tuple(map(evaluator.positions, result.indices)), evaluator.frame.size))
            return block, np.append(block.errors[first:], np.nan)[rows]
    return None


def _is_as_estimated(result: Ref, evaluator: Evaluator, block: Estimates) -> bool:
    return evaluator.economy.version(result.version).given.get(result.target) is block.economy.given[result.target]


def is_unidentified(blocks: Sequence[Estimates], redo: Redo) -> Array:
    """Whether the result moves with a value that is not identified."""
    found = np.zeros(1, bool)
    for block in (x for x in blocks if NOT_IDENTIFIED in x.statuses):
        sizes = np.random.default_rng(0).uniform(1e-6, 2e-6, len(block.values)) * (1 + np.abs(block.values))
        moved = block.values + sizes * (np.array(block.statuses) == NOT_IDENTIFIED)
        with suppress(ModelError):
            found = found | (_change(_at(block, moved, redo), _at(block, block.values, redo)) != 0)
    return found


def _at(block: Estimates, values: Array, redo: Redo) -> Array:
    return redo(
        block, (values.tobytes(),), lambda: refitted(with_freed(block.economy, block.freed, values), block.estimation)
    )


def _by_differences(blocks: Sequence[Estimates], redo: Redo, width: float) -> Array:
    """Not a number where the result moves with an estimate that has no standard error."""
    by_block = [(block, _slopes(block, redo, width)) for block in blocks]
    unknown = np.any([np.isnan(slopes).any(axis=0) for _, slopes in by_block], axis=0)
    variance = joint_covariance([(block, np.nan_to_num(slopes)) for block, slopes in by_block])
    blank = np.isnan(_at(blocks[-1], blocks[-1].values, redo))
    return np.where(unknown | blank, np.nan, np.sqrt(np.maximum(variance, 0)))


def _change(one: Array, other: Array) -> Array:
    return np.where(np.isclose(one, other, rtol=1e-11, atol=0, equal_nan=True), 0, one - other)


def _slopes(block: Estimates, redo: Redo, width: float) -> Array:
    result = partial(_at, block, redo=redo)
    if block.kept and np.nan_to_num(_change(result(block.values), redo(block, (), lambda: _shaken(block)))).any():
        message = f"this reads `{block.kept[0]}`, which does not follow a change in {block.estimation.origin.label}"
        raise NotJoined(message, hint="Add a line such as `bootstrap 200 by firm` to the estimate.")
    slopes, errors = [], block.errors
    for at, (value, error) in enumerate(zip(block.values, errors, strict=True)):
        if np.isnan(value):
            slopes.append(np.zeros_like(result(block.values)))
            continue
        step, ends = width * error if np.isfinite(error) else 1e-6 * (1 + abs(value)), []
        for sign in (1, -1):
            values = block.values.copy()
            values[at] += sign * step
            try:
                ends.append(result(values))
            except ModelError:
                # An estimate may lie within a step of its bound.
                ends.append(None)
        reach = step * sum(end is not None for end in ends)
        change = _change(*(result(block.values) if end is None else end for end in ends))
        regular = np.isfinite(error) or block.statuses[at] == RESTRICTED
        slopes.append(change / reach if regular and reach else np.where(change == 0, 0, np.nan))
    return np.array(slopes)


def _shaken(block: Estimates) -> Economy:
    tables, random = {name: block.economy.table(name) for name in block.kept}, np.random.default_rng(0)
    return block.economy.with_changes(
        {name: Table(x.cells, x.values * (1 + _STEP * random.random(len(x.values)))) for name, x in tables.items()}
    )
