"""Nested responses of prices to costs. Two scenarios move the first firm's cost a little, for the oracle to compare."""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import replace
from functools import partial

import numpy as np

from .economy import Economy
from .ingredient import Stage

RESPONSES = Stage("responses", 0.08)
# With this step, the solver's error and that of the differences are both far below the tolerance.
_STEP, _TOLERANCE = 1e-4, 1e-4
# Differences to the left and to the right that are further apart than this have a kink between them.
_KINK = 0.02


@RESPONSES.ingredient(fits=lambda economy: economy.market.sells and np.ndim(economy.parameters.get("c")) == 1)
def second_response(economy, random):
    inner, outer = (random.choice(["derivative", "elasticity"]) for _ in range(2))
    price, cause = f"{economy.market.price}[f]", random.choice(["c[1]", "c[2]", "c[f]", "c"])
    for name, step in (("dearer", _STEP), ("cheaper", -_STEP)):
        moved = economy.scenarios[name] = deepcopy(replace(economy, scenarios={}))
        moved.parameters["c"][0] += step
        economy.statements.append(f"scenario {name} {{ c[1] = c[1] + {step} }}")
        economy.statements.append(f"report {name}_response[f] = {name}.response[f]")
        economy.statements.append(f"report {name}_price[f] = {name}.{price}")
    economy.statements += [
        f"let response[f] = {inner}({price}, {cause})",
        f"report pass_through[f] = derivative({price}, c[1])",
        "report first_response[f] = response[f]",
        f"report second_response[f] = {outer}(response[f], c[1])",
    ]
    economy.checks.append(partial(_faults, economy, outer == "elasticity"))


def _faults(economy: Economy, is_elasticity: bool, solution: Mapping) -> Iterator[str]:
    """Compares the pass-through with differences of prices, and the second response with differences of the first."""
    names = economy.market.price, "pass_through", "first_response", "second_response"
    price, pass_through, first, second = (np.asarray(solution[name], float) for name in names)
    # A response of 0 has no elasticity.
    has_second = np.abs(first) > (_STEP if is_elasticity else -1)
    second = second * first / economy.parameters["c"][0] if is_elasticity else second
    for name, level, slope, firms in (
        ("price", price, pass_through, price > 0),
        ("response", first, second, has_second),
    ):
        right = (np.asarray(solution[f"dearer_{name}"], float) - level) / _STEP
        left = (level - np.asarray(solution[f"cheaper_{name}"], float)) / _STEP
        size, central = 1 + np.abs(right).max(), (left + right) / 2
        if np.abs(right - left).max() < _KINK * size:
            for row in np.flatnonzero(firms & ~(np.abs(slope - central) < _TOLERANCE * size))[:1]:
                yield f"the slope of the {name} of firm {row + 1} is {central[row]:.6g}, not {slope[row]:.6g}"
