"""Checks the values that `start` statements offer for variables, and applies those of a scenario."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hfdsl.data.arrays.values import Need, format_value
from hfdsl.errors import ModelError
from hfdsl.model.ir.statements import Domain, Start
from .economy import Economy, overlay_starts


def with_starts(economy: Economy, starts: Sequence[Start]) -> Economy:
    """Returns the economy with a scenario's starts, once checked, written over the solution of its parent."""
    for start in starts:
        check_start_values(economy, start, Need.ALL)
        name = start.cells.name
        economy = economy.with_changes({name: overlay_starts(economy, economy.table(name), [start])})
    return economy


def check_start_values(economy: Economy, start: Start, need: Need) -> None:
    """Raises `ModelError` if the start names an unknown element, breaks a bound, or under `Need.ALL` has no value."""
    name, bounds = start.cells.name, start.bounds
    with start.cells.origin.error_location():
        for index in start.cells.named_elements:
            economy.evaluator(Domain()).positions(index)  # This raises if there is no such element.
        evaluator = economy.evaluator(economy.model.domain_of(name), need)
        evaluator = evaluator.only(evaluator.rows_where(start.cells.condition))
        values, lower, upper = map(evaluator.numbers, (start.cells.value, bounds.lower, bounds.upper))
        is_outside = bounds.is_outside(values, lower, upper)
        if is_outside.any():
            row = int(is_outside.argmax())
            message = f"`{name}` starts at {format_value(values[row])}{evaluator.describe(row)}, outside its bounds"
            raise ModelError(
                f"{message} {bounds.describe_interval(format_value(lower[row]), format_value(upper[row]))}"
            )
        if need is Need.ALL and np.isnan(values).any():
            raise ModelError(f"this gives `{name}` no number{evaluator.describe(np.isnan(values).argmax())}")
