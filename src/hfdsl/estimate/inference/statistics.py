"""Evaluates the statistics of a block that a report reads, such as `fit.log_likelihood`."""

from collections.abc import Sequence

import numpy as np

from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.errors import ModelError, quote_names, suggest
from hfdsl.estimate.common.estimates import Estimates
from hfdsl.model.ir.nodes import Expr, index_of_key
from hfdsl.support.array_types import FloatArray


def find_block(blocks: Sequence[Estimates], name: str) -> Estimates:
    """Returns the result of the block with that name. Raises ModelError if it has not run yet."""
    for block in blocks:
        if block.estimation.name == name:
            return block
    raise ModelError(f"a statistic of `{name}` is needed before `{name}` is estimated", hint="Read it in a report.")


def evaluate_statistic(block: Estimates, name: str, keys: Sequence[Expr], evaluator: Evaluator) -> FloatArray:
    """Returns the block's statistic `name` in each of the evaluator's rows.

    `keys` has an expression for each of the block's group letters, which together pick a group in each row. The result
    is NaN for a group that lacks the statistic. Raises ModelError if no group has it, unless every group has failed.
    """
    by_group = [{"observations": x.observations, "converged": float(not x.failure), **x.statistics} for x in block.fits]
    known = list(dict.fromkeys(key for statistics in by_group for key in statistics))
    if name not in known and not all(fit.failure for fit in block.fits):
        hint = suggest(name, known, f"It has {quote_names(known, 30)}.")
        raise ModelError(f"{block.estimation.origin.label} has no statistic `{name}`", hint=hint)
    groups = block.estimation.groups
    indices = [index_of_key(key, set_name) for key, set_name in zip(keys, groups.sets, strict=True)]
    positions = evaluator.find_cell_rows(f"{block.estimation.name}.{name}", block.economy.cells(groups), indices)
    return np.array([*(statistics.get(name, np.nan) for statistics in by_group), np.nan], float)[positions]
