"""Evaluates the lines that any `estimate` block may have: its weights, its clusters and its number of starts."""

import numpy as np

from hfdsl.data.arrays.frame import factorize
from hfdsl.data.arrays.values import format_value, is_missing
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.errors import ModelError
from hfdsl.model.ir.estimation import Estimation
from hfdsl.model.ir.nodes import Expr
from hfdsl.model.ir.statements import Domain
from hfdsl.support.array_types import BoolArray, FloatArray, IntArray


def evaluate_whole_number(economy: Economy, value: Expr, word: str, minimum: int = 1) -> int:
    """Evaluates `value`, the count on a line such as `starts 20`. `word` is the line's keyword, for the message.

    Raises ModelError unless the count is a whole number of at least `minimum`.
    """
    count = economy.evaluator(Domain()).numbers(value)[0]
    if not minimum <= count < np.inf or count % 1:
        raise ModelError(f"`{word}` takes a whole number from {minimum}, not {format_value(count)}")
    return int(count)


def start_count(economy: Economy, estimation: Estimation, default: int = 1) -> int:
    """Returns the number on the block's `starts` line, or the default if it has no such line."""
    return default if estimation.starts is None else evaluate_whole_number(economy, estimation.starts, "starts")


def observation_weights(economy: Economy, estimation: Estimation) -> FloatArray:
    """Returns each observation's weight. Raises ModelError if one is negative or not finite."""
    evaluator = economy.evaluator(estimation.observations)
    weights = evaluator.numbers(estimation.weight)
    check_weights(weights, (weights >= 0) & np.isfinite(weights), evaluator)
    return weights


def check_weights(weights: FloatArray, is_valid: BoolArray, evaluator: Evaluator[Economy]) -> None:
    """Raises ModelError, naming the row, for the first of the `weights` at which `is_valid` is false.

    Both arrays have an entry for each of the evaluator's rows.
    """
    if not is_valid.all():
        row = int(is_valid.argmin())
        message = f"the weight is {format_value(weights[row])}{evaluator.describe(row)}"
        raise ModelError(message, hint="It must be 0 or more.")


def cluster_codes(economy: Economy, estimation: Estimation) -> list[IntArray]:
    """Returns each observation's cluster as a number from 0, in one array for each way of clustering.

    Raises ModelError if an observation has no cluster, or if all are in the same one.
    """
    evaluator, clusterings = economy.evaluator(estimation.observations), []
    for cluster in estimation.clusters:
        values = evaluator.values(cluster)
        if (missing := is_missing(values)).any():
            raise ModelError(f"the cluster has no value{evaluator.describe(int(missing.argmax()))}")
        codes, count = factorize(values)
        if count < 2:
            raise ModelError("all observations are in one cluster", hint="Clustered errors need many.")
        clusterings.append(codes)
    return clusterings
