"""No firm or owner gains from a small deviation. Each demand system is written again in NumPy, and differenced."""

import numpy as np
import pandas as pd
import pytest
from helpers import baseline, close, slopes
from scipy.optimize import brentq

RANDOM = np.random.default_rng(3)
FIRMS = pd.DataFrame(
    {
        "sector": [1, 1, 1, 1, 1, 2, 2, 2, 2],
        "branch": ["a", "a", "b", "b", "b", "c", "c", "d", "d"],
        "kind": ["x", "y", "x", "y", "x", "x", "y", "y", "x"],
        "owner": ["A", "B", "A", None, "A", "A", None, "B", "B"],
        "cost": RANDOM.uniform(0.6, 1.4, 9),
        "taste": RANDOM.uniform(0.7, 1.5, 9),
        "tax": RANDOM.uniform(-0.1, 0.2, 9),
    }
)
TASTE, COST, TAX = (FIRMS[name].to_numpy() for name in ("taste", "cost", "tax"))
MODEL = """
set sector[s] = firms.sector
set branch[b] in sector = firms.branch
set firm[f, g] in branch = rows(firms)
set nest[n] = firms.kind
set buyer[i] = 1..3
param kind[f] = firms.kind; param owner[f] = firms.owner
param cost[f] = firms.cost; param q[f] = firms.taste; param tax[f] = firms.tax
market goods {{
    var p[f], y[f] > 0
    sells y[f] at p[f]
    conduct {conduct}
    {demand}
}}
maximize profit[f] = (1 - tax[f]) * p[f] * y[f] - cost[f] * y[f]^1.1 over y[f]
report markup[f] = goods.markup[f]
"""


def within(values, *keys):
    return pd.Series(values).groupby([FIRMS[key] for key in keys]).transform("sum").to_numpy()


def three_tier(p):
    branch = within(TASTE * p**-5, "branch") ** (-1 / 5)
    sector = within(branch**-2.5 / within(np.ones(9), "branch"), "sector") ** (-1 / 2.5)
    top = (sector**-1 / within(np.ones(9), "sector")).sum() ** -1
    return TASTE * (p / branch) ** -6 * (branch / sector) ** -3.5 * (sector / top) ** -2 * top**-1.5


def logit(p):
    return np.exp(TASTE - 2 * p) / (1 + within(np.exp(TASTE - 2 * p), "sector"))


def nested_logit(p):
    weight = np.exp((TASTE - 2 * p) / 0.6)
    nest = within(weight, "sector", "kind")
    return weight / nest * nest**0.6 / (1 + within(nest**0.6 * weight / nest, "sector"))


def kimball(p):
    y = np.empty(9)
    for rows in FIRMS.groupby("sector").indices.values():

        def relative(index, rows=rows):
            return np.maximum(1 - 0.5 * np.log(p[rows] / index), 0) ** 10

        index = brentq(lambda index, rows=rows: (TASTE[rows] * relative(index) ** 0.8).sum() - 1, 0.05, 50, xtol=1e-15)
        y[rows] = TASTE[rows] * relative(index) * index**-2
    return y


def translog(p):
    count = within(np.ones(9), "sector")
    return (
        (1 / count + 0.9 * (within(np.log(p), "sector") / count - np.log(p))) * (within(p, "sector") / count) ** -1 / p
    )


def linear(p):
    slope = np.where(np.equal.outer(*[FIRMS.sector.to_numpy()] * 2), 0.3, 0) + 0.7 * np.eye(9)
    return np.linalg.solve(slope, 4 * TASTE - p)


def mixed_logit(p):
    weights = [np.exp(TASTE - (1 + i / 2) * p) for i in (1, 2, 3)]
    return sum(weight / (1 + within(weight, "sector")) for weight in weights) / 3


def crossed(p):
    return TASTE * p**-6 * within(p**-5, "sector") ** -0.4 * within(p**-5, "kind") ** -0.3


def two_groups(p):
    own = within(p**-5, "sector", "kind") ** (-1 / 5)
    sector = within(own**-2 * p**-5 / own**-5, "sector") ** (-1 / 2)
    return (p / own) ** -6 * (own / sector) ** -3 * sector**-1.5


DEMANDS = {
    three_tier: """var Pb[b], Ps[s], P > 0
        y[f] = q[f] * (p[f] / Pb[b])^-6 * (Pb[b] / Ps[s])^-3.5 * (Ps[s] / P)^-2 * P^-1.5
        Pb[b]^-5 = sum(q[g] * p[g]^-5 for g in b)
        Ps[s] = sum(Pb[b]^-2.5 for b in s)^(-1 / 2.5)
        1 / P = sum(1 / Ps[s] for s in sector)""",
    logit: "y[f] = exp(q[f] - 2 * p[f]) / (1 + sum(exp(q[g] - 2 * p[g]) for g in s))",
    nested_logit: """var D[s, n] > 0
        let u[f] = exp((q[f] - 2 * p[f]) / 0.6)
        y[f] = u[f] * D[s, kind[f]]^-0.4 / (1 + sum(D[s, n]^0.6 for n in nest))
        D[s, n] = sum(u[g] for g in s if kind[g] == n)""",
    kimball: """var z[f], D[s] > 0
        p[f] = D[s] * exp((1 - z[f]^0.1) / 0.5)
        y[f] = q[f] * z[f] * D[s]^-2
        sum(q[g] * z[g]^0.8 for g in s) = 1""",
    translog: (
        "p[f] * y[f] * mean(p[g] for g in s) = 1 / sum(1 for g in s) + 0.9 * (mean(log(p[g]) for g in s) - log(p[f]))"
    ),
    linear: "p[f] = 4 * q[f] - y[f] - 0.3 * sum(y[g] for g in s if g != f)",
    mixed_logit: """let u[f, i] = exp(q[f] - (1 + i / 2) * p[f])
        y[f] = mean(u[f, i] / (1 + sum(u[g, i] for g in s)) for i in buyer)""",
    crossed: """var N[n] > 0
        y[f] = q[f] * p[f]^-6 * sum(p[g]^-5 for g in s)^-0.4 * N[kind[f]]^-0.3
        N[n] = sum(p[g]^-5 for g in firm if kind[g] == n)""",
    two_groups: """var X[s], Y[s], Ps[s] > 0
        y[f] = (p[f] / X[s])^-6 * (X[s] / Ps[s])^-3 * Ps[s]^-1.5 if kind[f] == "x"
        y[f] = (p[f] / Y[s])^-6 * (Y[s] / Ps[s])^-3 * Ps[s]^-1.5 if kind[f] != "x"
        X[s]^-5 = sum(p[g]^-5 for g in s if kind[g] == "x")
        Y[s]^-5 = sum(p[g]^-5 for g in s if kind[g] == "y")
        Ps[s]^-2 = X[s]^-2 + Y[s]^-2""",
}
ALONE = np.eye(9, dtype=bool)
JOINT = ALONE | (np.equal.outer(*[FIRMS.owner.fillna("").to_numpy(object)] * 2) & FIRMS.owner.notna().to_numpy())
# For each conduct: whose profit each firm counts, and whether its rivals hold their prices.
CONDUCTS = {
    "cournot": (ALONE, [False] * 9),
    "bertrand": (ALONE, [True] * 9),
    "cournot by owner[f]": (JOINT, [False] * 9),
    "bertrand by owner[f]": (JOINT, [True] * 9),
    'bertrand if kind[f] == "x" else cournot': (ALONE, list(FIRMS.kind == "x")),
}


@pytest.mark.parametrize("conduct", CONDUCTS)
@pytest.mark.parametrize("demand", DEMANDS, ids=lambda demand: demand.__name__)
def test_no_one_gains_from_a_small_deviation(demand, conduct):
    result = baseline(MODEL.format(conduct=conduct, demand=DEMANDS[demand]), firms=FIRMS)
    p, y = result["p"].to_numpy(), result["y"].to_numpy()
    close(demand(p), y, 1e-8)
    response, (counted, prices_held) = slopes(demand, p), CONDUCTS[conduct]
    for firm, own in enumerate(counted):
        # The price moves that add one unit to this firm's quantity, and leave what the others hold as it was.
        held = np.where((own | (not prices_held[firm]))[:, None], response, np.eye(9))
        move = np.linalg.solve(held, np.eye(9)[firm])
        gain = (1 - TAX[firm]) * p[firm] + (own * (1 - TAX) * y) @ move - 1.1 * COST[firm] * y[firm] ** 0.1
        assert abs(gain) < 1e-6 * p[firm]
        close(result["markup"].iloc[firm], p[firm] / (p[firm] + (own * y) @ move), 1e-5)
