"""Each firm or owner is at the point that SciPy finds for it, with the economy written again in NumPy, firm by firm."""

from dataclasses import dataclass, field

import numpy as np
import pytest
from helpers import baseline, close
from scipy.optimize import fsolve, minimize

MODEL = """
set firm[f, g] count 4 mass {mass}
param c[f] = {cost}
param owner[f] = "A" if f <= 2
market goods {{
    var p[f] {price}
    var y[f] {quantity}
    {side} y[f] at p[f]
    conduct {conduct}
    {curve}
}}
let margin[f] = {sign} * (p[f] - c[f]) * y[f]
maximize profit[f] = {objective} over {over}[f] {rest}
"""
# Each has a form with nested aggregates and one without. `held` is the vector that a monopolistic firm's sums read.
CURVES = {
    ("sells", "nested"): (
        "y[f] = 3 * exp(2 - 2 * p[f]) / (1 + sum(exp(2 - 2 * p[g]) for g in firm))",
        lambda p, held, row: 3 * np.exp(2 - 2 * p) / (1 + np.exp(2 - 2 * held).sum()),
    ),
    ("sells", "pairwise"): (
        "y[f] = 3 * exp(2 - 2 * p[f]) / (1 + sum(exp(2 - 2 * p[g]) / (1 + (f - g)^2 / 9) for g in firm))",
        lambda p, held, row: 3 * np.exp(2 - 2 * p) / (1 + nearness(row) @ np.exp(2 - 2 * held)),
    ),
    ("buys", "nested"): (
        "y[f] = p[f]^3 / sum(p[g]^3 for g in firm)^0.5",
        lambda p, held, row: p**3 / (held**3).sum() ** 0.5,
    ),
    ("buys", "pairwise"): (
        "y[f] = p[f]^3 / sum(p[g]^3 / (1 + (f - g)^2 / 9) for g in firm)^0.5",
        lambda p, held, row: p**3 / (nearness(row) @ held**3) ** 0.5,
    ),
}


def nearness(row):
    return 1 / (1 + np.subtract.outer(row, row) ** 2 / 9)


@dataclass
class Case:
    """`gain` and `slack` give a firm's objective and constraint from margins, prices, quantities, rows and a total."""

    objective: str = "margin[f]"
    gain: object = lambda margin, p, y, row, total: margin
    rest: str = ""
    slack: object = None
    prices: tuple = (0, np.inf)
    quantities: tuple = (0, np.inf)
    passive: list = field(default_factory=list)


def interval(ends):
    return f"in {'[' if ends[0] else '('}{ends[0]}, {ends[1]}{']' if np.isfinite(ends[1]) else ')'}"


def solved(case, side, form, conduct, over="y", twins=False):
    text = MODEL.format(
        mass="(2 if f == 2 or f == 3 else 1)" if twins else 1,
        cost="0.3 + f / 8" if side == "sells" else "1.2 + f / 8",
        price=interval(case.prices),
        quantity=interval(case.quantities),
        side=side,
        conduct=conduct,
        curve=CURVES[side, form][0],
        sign=1 if side == "sells" else -1,
        objective=case.objective,
        over=over,
        rest=case.rest,
    )
    return baseline(text + f"report ratio[f] = goods.{'markup' if side == 'sells' else 'markdown'}[f]")


def check(case, side, form, conduct, over="y", twins=False):
    result = solved(case, side, form, conduct, over, twins)
    row = np.array([1, 2, 2, 3, 3, 4] if twins else [1, 2, 3, 4])
    p0, y0, c = (result[name].loc[row].to_numpy() for name in ("p", "y", "c"))
    curve, small = CURVES[side, form][1], conduct == "monopolistic"
    close(curve(p0, p0, row), y0)
    groups = [row <= 2, *np.eye(len(row), dtype=bool)[row > 2]] if " by " in conduct else np.eye(len(row), dtype=bool)
    for group in groups:
        moves = group & ~np.isin(row, case.passive)
        if not moves.any():
            continue

        def after(own, moves=moves):
            wanted = y0.copy()
            wanted[moves] = own
            by_quantity = moves | conduct.startswith("cournot")

            def gaps(p):
                return np.where(by_quantity, curve(p, p0 if small else p, row) - wanted, p - p0)

            p = fsolve(gaps, p0, xtol=1e-13, full_output=True)[0]
            y = curve(p, p0 if small else p, row)
            return (p - c) * y * (1 if side == "sells" else -1), p, y, row, (y0 if small else y).sum()

        def slack(own, group=group, moves=moves):
            point = after(own)
            prices = point[1][moves]
            stated = case.slack(*point)[group] if case.slack else []
            return np.concatenate([prices - case.prices[0], min(case.prices[1], 99) - prices, stated])

        best = minimize(
            lambda own, group=group: -case.gain(*after(own))[group].sum(),
            0.97 * y0[moves],
            method="SLSQP",
            bounds=[(max(case.quantities[0], 1e-3), case.quantities[1])] * moves.sum(),
            constraints={"type": "ineq", "fun": slack},
            options={"ftol": 1e-13},
        )
        close(best.x, y0[moves], 2e-4)
    return result


CONGESTION = Case(
    "margin[f] - 0.05 * f * y[f] * sum(y[g] for g in firm)",
    lambda margin, p, y, row, total: margin - 0.05 * row * y * total,
)
SCOPE = Case(
    "margin[f] + (0.1 * y[1] * y[2] - 0.02 * p[1] if f == 2 else 0)",
    lambda margin, p, y, row, total: margin + (row == 2) * (0.1 * y[0] * y - 0.02 * p[0]),
)
CAPACITY = Case(
    rest="{ sum(y[g] for g in firm if g <= 2) <= 0.4 if f == 1 }",
    slack=lambda margin, p, y, row, total: np.where(row == 1, 0.4 - y[row <= 2].sum(), 1),
)
REGULATED = Case(rest="if f != 2\np[2] = 0.9", passive=[2])
WEIGHTS = Case(
    "margin[f] + 0.1 * f * sum(margin[g] for g in firm if g != f)",
    lambda margin, p, y, row, total: margin + 0.1 * row * (np.not_equal.outer(row, row) @ margin),
)
SMALL, COURNOT, BERTRAND = "monopolistic", "cournot", "bertrand"
JOINT_COURNOT, JOINT_BERTRAND = "cournot by owner[f]", "bertrand by owner[f]"


@pytest.mark.parametrize(
    ("side", "form", "conduct", "over", "twins"),
    [
        ("sells", "nested", COURNOT, "y", False),
        ("sells", "nested", JOINT_BERTRAND, "p", True),
        ("buys", "nested", SMALL, "y", False),
        ("buys", "nested", JOINT_COURNOT, "p", True),
        ("buys", "pairwise", BERTRAND, "y", True),
    ],
)
@pytest.mark.parametrize("name", ["p", "y"])
def test_closed_bounds_bind_whichever_variable_is_chosen(name, side, form, conduct, over, twins):
    free = solved(Case(), side, form, conduct, over, twins)[name]
    ends = tuple(np.round(free.min() + np.array([0.2, 0.7]) * np.ptp(free), 4))
    bounded = check(Case(**{"prices" if name == "p" else "quantities": ends}), side, form, conduct, over, twins)[name]
    close([bounded.min(), bounded.max()], ends)


@pytest.mark.parametrize(
    ("case", "side", "form", "conduct", "twins"),
    [
        (CONGESTION, "sells", "nested", JOINT_COURNOT, True),
        (CONGESTION, "sells", "nested", JOINT_BERTRAND, True),
        (CONGESTION, "sells", "nested", SMALL, True),
        (SCOPE, "sells", "nested", JOINT_COURNOT, True),
        (SCOPE, "buys", "nested", JOINT_BERTRAND, False),
        (CAPACITY, "sells", "nested", JOINT_COURNOT, True),
        (CAPACITY, "buys", "pairwise", JOINT_BERTRAND, True),
        (REGULATED, "sells", "nested", JOINT_COURNOT, True),
        (REGULATED, "buys", "pairwise", JOINT_BERTRAND, True),
    ],
)
def test_an_owner_maximizes_the_sum_of_its_rows(case, side, form, conduct, twins):
    check(case, side, form, conduct, twins=twins)


@pytest.mark.parametrize(
    ("case", "side", "conduct", "twins"),
    [
        (WEIGHTS, "sells", BERTRAND, True),
        (WEIGHTS, "buys", COURNOT, True),
        (WEIGHTS, "sells", JOINT_BERTRAND, False),
        (REGULATED, "sells", JOINT_BERTRAND, False),
    ],
)
def test_a_margin_counts_the_other_rows_in_the_objective(case, side, conduct, twins):
    result = check(case, side, "nested", conduct, twins=twins)
    expected = (result["p"] / result["c"]) ** (1 if side == "sells" else -1)
    close(result["ratio"].drop(case.passive), expected.drop(case.passive))
