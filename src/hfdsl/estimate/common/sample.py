"""Reads the common lines of an `estimate` block."""

from __future__ import annotations

import numpy as np

from hfdsl.data.arrays.cells import is_missing, show
from hfdsl.data.arrays.frame import as_codes
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import ModelError
from hfdsl.model.check.estimate_block import Estimation
from hfdsl.model.ir.model import Domain
from hfdsl.model.ir.nodes import Expr
from hfdsl.support.array_types import Array


def whole_number(economy: Economy, value: Expr, word: str, least: int = 1) -> int:
    count = economy.evaluator(Domain()).numbers(value)[0]
    if not least <= count < np.inf or count % 1:
        raise ModelError(f"`{word}` takes a whole number from {least}, not {show(count)}")
    return int(count)


def start_count(economy: Economy, estimation: Estimation, default: int = 1) -> int:
    return default if estimation.starts is None else whole_number(economy, estimation.starts, "starts")


def observation_weights(economy: Economy, estimation: Estimation) -> Array:
    evaluator = economy.evaluator(estimation.observations)
    weights = evaluator.numbers(estimation.weight)
    if (broken := ~((weights >= 0) & np.isfinite(weights))).any():
        row = int(broken.argmax())
        raise ModelError(f"the weight is {show(weights[row])}{evaluator.describe(row)}", hint="It must be 0 or more.")
    return weights


def cluster_codes(economy: Economy, estimation: Estimation) -> list[Array]:
    """For each way of clustering, each observation's cluster as a number from 0."""
    evaluator, found = economy.evaluator(estimation.observations), []
    for cluster in estimation.clusters:
        values = evaluator.values(cluster)
        if (blank := is_missing(values)).any():
            raise ModelError(f"the cluster has no value{evaluator.describe(int(blank.argmax()))}")
        codes, count = as_codes(values)
        if count < 2:
            raise ModelError("all observations are in one cluster", hint="Clustered errors need many.")
        found.append(codes)
    return found
