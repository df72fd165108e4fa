"""Each block against its textbook form, written again in NumPy, and against finite differences of profit."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, load, slopes
from scipy.optimize import brentq

RANDOM = np.random.default_rng(5)
FIRMS = pd.DataFrame(
    {
        "city": [1, 1, 1, 1, 1, 2, 2, 2, 2],
        "industry": ["a", "a", "b", "b", "b", "c", "c", "d", "d"],
        "owner": ["A", "B", "A", None, "A", "A", None, "B", "B"],
        "price": RANDOM.uniform(0.8, 1.3, 9),
        "quantity": RANDOM.uniform(0.5, 2, 9),
        "cost": RANDOM.uniform(0.7, 0.8, 9),
    }
)
P0, Y0 = FIRMS.price.to_numpy(), FIRMS.quantity.to_numpy()
SIGMA, THETA, EPSILON, RHO, OUTSIDE = 6, 1.8, 2, 0.4, 0.3
# No name here is the blocks' own, but for `alpha` and `weight`, which must not reach them.
MODEL = """
set city[c] = firms.city
set industry[n] in city = firms.industry
set plant[h] in industry = rows(firms)
param owner[h] = firms.owner; param cost[h] = firms.cost * firms.price
param alpha = 1.1; param weight = 0
market shop extends "blocks/{block}" {{
    {verb} q[h] at price[h]
    conduct competitive
    {inputs}
}}
maximize profit[h] = {profit} over q[h]
report margin[h] = shop.{margin}[h]
"""
CONDUCTS = {
    "cournot": "cournot",
    "bertrand": "bertrand",
    "joint_cournot": "cournot by owner[h]",
    "joint_bertrand": "bertrand by owner[h]",
    "monopolistic": "monopolistic",
    "mixed": "monopolistic if c == 1 else cournot",
}
ALONE = np.eye(9, dtype=bool)
JOINT = ALONE | (np.equal.outer(*[FIRMS.owner.fillna("").to_numpy(object)] * 2) & FIRMS.owner.notna().to_numpy())


def within(values, key="industry"):
    return pd.Series(values).groupby(FIRMS[key]).transform("sum").to_numpy()


WEIGHT = P0 * Y0 / within(P0 * Y0)


def nested(p, sigma=SIGMA, theta=THETA):
    index = within(WEIGHT * (p / P0) ** (1 - sigma)) ** (1 / (1 - sigma))
    return Y0 * (p / P0) ** -sigma * index ** (sigma - theta), sigma


def ces(p):
    index = np.average((p / P0) ** (1 - SIGMA), weights=P0 * Y0) ** (1 / (1 - SIGMA))
    return Y0 * (p / P0) ** -SIGMA * index ** (SIGMA - THETA), SIGMA


def kimball(p):
    """From the aggregator itself: the cheapest way to have the weighted mean of Upsilon(q) equal to 1."""
    bend, power = 1 - EPSILON / SIGMA, 1 - 1 / (SIGMA - EPSILON)
    q = np.empty(9)
    for rows in FIRMS.groupby("industry").indices.values():

        def relative(shadow, rows=rows):
            return (((p / P0)[rows] / shadow) ** (1 / (power - 1)) - 1) / bend + 1

        def gap(shadow, rows=rows):
            return WEIGHT[rows] @ (1 + ((bend * relative(shadow) + 1 - bend) ** power - 1) / (bend * power)) - 1

        q[rows] = relative(brentq(gap, 0.2, 5, xtol=1e-15))
    return Y0 * q * within(WEIGHT * q * p / P0) ** -THETA, SIGMA - EPSILON + EPSILON / q


def translog(p):
    """By Shephard's lemma, from the log of the unit expenditure function."""
    same = np.equal.outer(*[FIRMS.industry.to_numpy(object)] * 2)
    curvature, x = (1 - SIGMA) * (np.diag(WEIGHT) - same * np.outer(WEIGHT, WEIGHT)), np.log(p / P0)
    share, index = WEIGHT + curvature @ x, np.exp(within(WEIGHT * x + x * (curvature @ x) / 2))
    return share * within(P0 * Y0) * index ** (1 - THETA) / p, 1 + (SIGMA - 1) * WEIGHT / share


def choice(p, market, rho):
    """Berry's inversion gives mean utilities from the reference shares."""
    size = within(Y0, market) / (1 - OUTSIDE)
    alpha = (1 - rho) * SIGMA * within(Y0, market) / within(P0 * Y0, market)
    utility = np.log(Y0 / size / OUTSIDE) - rho * np.log(Y0 / within(Y0)) - alpha * (p - P0)
    own = np.exp(utility / (1 - rho))
    share = own * within(own) ** -rho
    return size * share / (1 + within(share, market)), alpha * p / (1 - rho)


DEMAND = "p0[h] = firms.price; y0[h] = firms.quantity; sigma = 6; "
# Each function gives the quantities at some prices, and a small firm's elasticity there.
BLOCKS = {
    "ces": (ces, DEMAND + "theta = 1.8"),
    "nested_ces": (nested, DEMAND + "theta = 1.8"),
    "kimball": (kimball, DEMAND + "theta = 1.8; epsilon = 2"),
    "translog": (translog, DEMAND + "theta = 1.8"),
    "logit": (lambda p: choice(p, "industry", 0), DEMAND + "outside = 0.3"),
    "nested_logit": (lambda p: choice(p, "city", RHO), DEMAND + "outside = 0.3; rho = 0.4"),
    "nested_labor": (
        lambda w: nested(w, -3, -1.2),
        "w0[h] = firms.price; l0[h] = firms.quantity; eta = 3; theta = 1.2",
    ),
}


@pytest.mark.parametrize("block", BLOCKS)
def test_no_firm_gains_from_a_small_deviation_under_any_conduct(block):
    (system, inputs), buys = BLOCKS[block], block == "nested_labor"
    cost = FIRMS.cost.to_numpy() * P0 * (2 if buys else 1)
    text = MODEL.format(
        block=block,
        inputs=inputs,
        verb="buys" if buys else "sells",
        margin="markdown" if buys else "markup",
        profit="(2 * cost[h] - price[h]) * q[h]" if buys else "(price[h] - cost[h]) * q[h]",
    )
    text += "".join(f"scenario {name} {{ shop.conduct = {words} }}\n" for name, words in CONDUCTS.items())
    for name, result in load(text, firms=FIRMS).solve().items():
        p, y = result["price"].to_numpy(), result["q"].to_numpy()
        quantity, small_elasticity = system(p)
        close(y, quantity, 1e-8)
        response = slopes(lambda p: system(p)[0], p)
        marginal = np.empty(9)
        for firm, own in enumerate(JOINT if "joint" in name else ALONE):
            held = np.where((own | ("bertrand" not in name))[:, None], response, np.eye(9))
            marginal[firm] = p[firm] + (own * y) @ np.linalg.solve(held, np.eye(9)[firm])
        small = (name == "monopolistic") | ((name == "mixed") & (FIRMS.city == 1))
        marginal = p if name == "baseline" else np.where(small, p * (1 - 1 / small_elasticity), marginal)
        close(marginal, cost, 1e-6)
        close(result["margin"], marginal / p if buys else p / marginal, 1e-6)


@pytest.mark.parametrize("conduct", ["cournot", "monopolistic"])
def test_translog_counts_a_good_that_is_not_sold_at_its_choke_price(conduct):
    text = MODEL.format(
        block="translog",
        inputs=BLOCKS["translog"][1],
        verb="sells",
        margin="markup",
        profit="(price[h] - cost[h]) * q[h]",
    )
    text = text.replace("at price[h]", "at price[h] if profit[h] >= 0.001").replace("competitive", conduct)
    firms = FIRMS.assign(cost=FIRMS.cost.mask(FIRMS.index == 3, 3.0))
    result = load(text, firms=firms).solve()["baseline"]
    assert list(np.flatnonzero(result["q"].isna())) == [3]
    choke = brentq(lambda x: translog(result["price"].fillna(x).to_numpy())[0][3], 0.5, 5, xtol=1e-14)
    close(result["q"].fillna(0), translog(result["price"].fillna(choke).to_numpy())[0], 1e-8, 1e-10)
