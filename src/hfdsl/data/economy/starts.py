"""The values that `start` statements offer for variables."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from hfdsl.data.arrays.tables import Table, overwritten
from hfdsl.data.arrays.values import Need, show
from hfdsl.errors import ModelError
from hfdsl.model.ir.model import Domain, Start

if TYPE_CHECKING:
    from .economy import Economy


def offered(economy: Economy, table: Table, starts: Iterable[Start]) -> Table:
    """A variable's table with the starts in place, the later over the earlier. A start with no value is left out."""
    for start in starts:
        with start.cells.origin.error_location():
            rows = economy.evaluator(economy.model.domain_of(start.cells.name), Need.NONE)
            picked = rows.holds(start.cells.condition)
            values = rows.only(picked).numbers(start.cells.value)
        table = overwritten(table, picked[np.isfinite(values)], values[np.isfinite(values)])
    return table


def with_starts(economy: Economy, starts: Sequence[Start]) -> Economy:
    """The economy with a scenario's starts in place of its parent's solution."""
    for start in starts:
        check_values(economy, start, Need.ALL)
        economy = economy.with_changes({start.cells.name: offered(economy, economy.table(start.cells.name), [start])})
    return economy


def check_values(economy: Economy, start: Start, need: Need) -> None:
    """Refuses a value outside the variable's bounds, or if all are needed, one that is missing."""
    name, bounds = start.cells.name, start.bounds
    with start.cells.origin.error_location():
        for index in start.cells.named:
            economy.evaluator(Domain()).positions(index)
        rows = economy.evaluator(economy.model.domain_of(name), need)
        rows = rows.only(rows.holds(start.cells.condition))
        values, lower, upper = (rows.numbers(x) for x in (start.cells.value, bounds.lower, bounds.upper))
        is_outside = bounds.exclude(values, lower, upper)
        if is_outside.any():
            row = int(is_outside.argmax())
            message = f"`{name}` starts at {show(values[row])}{rows.describe(row)}, outside its bounds"
            raise ModelError(f"{message} {bounds.interval(show(lower[row]), show(upper[row]))}")
        if need is Need.ALL and np.isnan(values).any():
            raise ModelError(f"this gives `{name}` no number{rows.describe(int(np.isnan(values).argmax()))}")
