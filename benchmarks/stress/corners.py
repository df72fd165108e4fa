"""Economies with corner solutions: minimum wages, choke prices and specialisation."""

import numpy as np
import pandas as pd

from .case import Case, logs
from .draws import log_shares, log_sums, representable, require

_FIRMS = "set sector[s] = firms.sector\nset firm[f, g] in sector = rows(firms)\n"

LABOR_MARKET = """
var W, N, pay[f] > 0
market labor {
    var w[f], n[f], Ws[s] > 0
    buys n[f] at w[f]
    conduct cournot
    n[f] = (w[f] / Ws[s])^eta * (Ws[s] / W)^theta * N
    Ws[s]^(1 + eta) = sum(w[g]^(1 + eta) for g in s)
}
"""
_MINIMUM_WAGE = f"""
param eta = 5; param theta = 1; param alpha = 0.5; param phi = 0.5; param supply = 1
param floor_wage = 1; param rise = 1
param z[f] = firms.z
{LABOR_MARKET}
maximize profit[f] = z[f] * n[f]^alpha - pay[f] * n[f] over n[f], pay[f] {{ pay[f] >= floor_wage; pay[f] >= w[f] }}
W^(1 + theta) = sum(Ws[s]^(1 + theta) for s in sector)
N = supply * W^phi
scenario reform {{ floor_wage = rise * floor_wage }}
"""


def minimum_wage(draws):
    """Wages are drawn, and productivity is what they imply.

    A firm pays more than the minimum, or pays it and hires all who come, or pays it and turns workers away. Then `w`,
    the wage that would draw its workers, is below the minimum.
    """
    random, sector = draws.random, draws.sectors()
    theta, eta = np.sort(draws.log_uniform(0.3, 20, 2))
    alpha, phi, rise = random.uniform(0.3, 0.95), random.uniform(0, theta), draws.pick(0.5, 1.1, 1.5)
    w = np.log(draws.money()) + np.log(draws.sizes(sector)) / (1 + eta)
    floor = np.quantile(w, random.random())
    if draws.sometimes("a minimum wage that binds all", 0.15):
        floor = w.max() + 0.1
    on_kink = (w < floor) & (random.random(len(w)) < 0.4)
    w = np.where(on_kink, floor, w)

    def implied(w):
        """Logs of employment over `supply`, and of markdowns."""
        Ws, share = log_sums((1 + eta) * w, sector) / (1 + eta), np.exp(log_shares((1 + eta) * w, sector))
        W = np.logaddexp.reduce((1 + theta) * Ws) / (1 + theta)
        return eta * (w - Ws[sector]) + theta * (Ws[sector] - W) + phi * W, np.log1p((1 - share) / eta + share / theta)

    n, markdown = implied(w)
    supply = np.log(draws.log_uniform(1e-2, 1e6)) - np.logaddexp.reduce(n)
    product = np.maximum(w, floor) + markdown * np.where(on_kink, random.random(len(w)), w > floor)
    z = product - np.log(alpha) + (1 - alpha) * (n + supply)
    representable(z, supply)

    def gaps(results):
        for name, least in (("baseline", floor), ("reform", floor + np.log(rise))):
            w, n, pay = logs(results[name], "w", "n", "pay")
            hired, markdown = implied(w)
            margin = z + np.log(alpha) + (alpha - 1) * n - pay
            yield f"labor supply in {name}", hired + supply - n
            yield f"pay in {name}", pay - np.maximum(w, least)
            yield f"hiring in {name}", np.minimum(margin, np.maximum(least - w, margin - markdown))

    settings = {"eta": eta, "theta": theta, "alpha": alpha, "phi": phi, "rise": rise}
    settings |= {"supply": np.exp(supply), "floor_wage": np.exp(floor)}
    firms = pd.DataFrame({"sector": sector, "z": np.exp(z)})
    return Case("", _FIRMS + _MINIMUM_WAGE, {"firms": firms}, settings, gaps, ["reform"])


_CHOKE_PRICE = """
param cost[f] = firms.cost; param level[s] = sectors.level; param size = 1; param shape = 0.5; param rise = 1
{outside}
market goods {{
    var p[f] > 0
    var y[f] {bound} 0
    sells y[f] at p[f] {entry}
    {demand}
}}
maximize profit[f] = (p[f] - cost[f]) * y[f] over y[f]
scenario dearer {{ cost[f] = cost[f] * rise^sin(f) }}
"""
_INDEX = "var D[s] > 0\nspending: sum(p[g] * y[g] for g in s) = level[s]"
_DEMANDS = {
    "linear": "conduct cournot; "
    "p[f] = level[s] * (1 - (1 - shape) * y[f] / size - shape * sum(y[g] for g in s) / size)",
    "kimball": "conduct monopolistic; p[f] = D[s] * exp(-(y[f] / size)^shape)",
    "translog": "conduct monopolistic; p[f] * y[f] = level[s] * shape * log(D[s] / p[f])",
}


def choke_price(draws):
    """Sales are drawn, and costs are what they imply. A firm that sells nothing has a cost above the choke price.

    The corner is written as a closed bound on the quantity, or as a condition for entry.
    """
    random, sector, demand = draws.random, draws.sectors(), draws.pick(*_DEMANDS)
    shape, size, rise = random.uniform(0.2, 0.95), draws.log_uniform(1e-3, 1e6), draws.pick(1.05, 1.3)
    sizes, choke = draws.sizes(sector), draws.money() * random.lognormal(0, 1, sector.max() + 1)
    sells = random.random(len(sector)) < (0.1 if draws.sometimes("most firms choked off", 0.3) else 0.7)
    sells[np.unique(sector, return_index=True)[1]] = True
    share = sizes * sells / np.bincount(sector, sizes * sells)[sector]

    def demanded(y, p, choke, level):
        """The price at which a firm sells `y`, and its marginal revenue."""
        if demand == "linear":
            price = level * (1 - (1 - shape) * y / size - shape * np.bincount(sector, y)[sector] / size)
            return price, price - level * y / size
        fall = (y / size) ** shape if demand == "kimball" else np.where(y > 0, p * y / level / shape, 0)
        return choke * np.exp(-fall), choke * np.exp(-fall) * (
            1 - shape * fall if demand == "kimball" else 1 / (1 + fall)
        )

    if demand == "translog":
        p, level = choke[sector] * np.exp(-share / shape), choke * size
        y = share * level[sector] / p
    else:
        y = size * share * random.uniform(0.05, 0.49, len(choke))[sector]
        p = demanded(y, None, choke[sector], choke[sector])[0]
        level = choke if demand == "linear" else np.bincount(sector, p * y)
    cost = demanded(y, p, choke[sector], level[sector])[1] * np.where(sells, 1, 1 + draws.log_uniform(1e-3, 10, len(y)))
    dearer = cost * rise ** np.sin(np.arange(1, len(y) + 1))
    require(demand != "linear" or np.all(np.bincount(sector, dearer < level[sector]) > 0))

    def gaps(results):
        for name, own in (("baseline", cost), ("dearer", dearer)):
            result = results[name]
            y, p = (np.zeros(len(sector)) for _ in range(2))
            rows = result["y"].index.get_level_values(-1).to_numpy(int) - 1
            y[rows], p[rows] = result["y"].fillna(0), result["p"].fillna(0)
            index = None if demand == "linear" else result["D"].to_numpy()[sector]
            price, revenue = demanded(y, p, index, level[sector])
            yield f"{demand} demand in {name}", np.log(p / price)[y > 0]
            yield f"{demand} pricing in {name}", np.where(y > 0, revenue / own - 1, np.maximum(revenue / own - 1, 0))
            yield f"the bound in {name}", np.minimum(y / size, 0)
            if demand != "linear":
                yield f"spending in {name}", np.log(np.bincount(sector, p * y) / level)

    by_entry = draws.sometimes("a choke price met by entry", 0.5)
    text = _CHOKE_PRICE.format(
        outside="" if demand == "linear" else _INDEX,
        bound=">" if by_entry else ">=",
        entry="if profit[f] >= 0" * by_entry,
        demand=_DEMANDS[demand],
    )
    tables = {
        "firms": pd.DataFrame({"sector": sector, "cost": cost}),
        "sectors": pd.DataFrame({"sector": range(len(level)), "level": level}),
    }
    return Case("", _FIRMS + text, tables, {"shape": shape, "size": size, "rise": rise}, gaps, ["dearer"])


_COUNTRIES = """
set country[i, j] = countries.country
param L[i] = countries.L; param F[i] = countries.F; param tau[i, j] = pairs.tau by (origin, destination)
param opening = 1
var J[i] >= 0
scenario open { tau[i, j] = tau[i, j]^opening }
"""
_HOME_MARKET = """
param sigma = 3
var P[j] > 0
P[j]^(1 - sigma) = sum(J[i] * tau[i, j]^(1 - sigma) for i in country)
entry: J[i] >= 0 perp F[i] >= sum((tau[i, j] / P[j])^(1 - sigma) * L[j] for j in country) / sigma
"""
_LINEAR_DEMAND = """
set firm[f] in country continuum mass J[i]
param k = 3; param top = 1; param alpha[j] = countries.alpha
param z[f] ~ pareto(k)
market goods {
    var p[f, j], q[f, j], Q[j] > 0
    sells q[f, j] at p[f, j] if profit[f, j] >= 0
    conduct monopolistic
    p[f, j] = alpha[j] - (q[f, j] + Q[j]) / L[j]
    Q[j] = sum(q[f, j] for f in firm)
}
maximize profit[f, j] = (p[f, j] - top / z[f] * tau[i, j]) * q[f, j] over q[f, j]
entry: J[i] >= 0 perp F[i] >= mean(sum(profit[f, j] for j in country) for f in i)
"""
_RICARDIAN = """
set country[i] = countries.country
set good[s] = goods.good
param L[i] = countries.L; param beta[s] = goods.beta; param a[i, s] = cells.a; param income = 1
var W[i], p[s] > 0
var l[i, s] >= 0
production: l[i, s] >= 0 perp W[i] >= p[s] * a[i, s]
labor: sum(l[i, s] for s in good) = L[i]
clearing: p[s] * sum(a[i, s] * l[i, s] for i in country) = beta[s] * income
"""


def specialisation(draws):
    """Some countries have no firms, under CES or linear demand; or each makes a few of the goods, as in Ricardo's
    model.
    """
    kind = draws.pick("ces", "linear", "ricardian")
    return _ricardian(draws) if kind == "ricardian" else _free_entry(draws, kind)


def _free_entry(draws, demand):
    """Masses of firms are drawn. Entry costs equal profit where there are firms, and exceed it elsewhere."""
    random, n = draws.random, draws.random.integers(2, 9)
    places = random.random((n, 2))
    reach = 0.03 if draws.sometimes("nearly free trade", 0.3) else random.uniform(0.2, 1.5)
    tau, opening = np.exp(reach * np.linalg.norm(places[:, None] - places, axis=2)), draws.pick(0.1, 0.5, 2)
    L, money = draws.log_uniform(1e-2, 1e6) * random.lognormal(0, 1, n), draws.money()
    J = draws.log_uniform(1, 1e4) * random.lognormal(0, 1, n) * ((random.random(n) < 0.6) | (np.arange(n) == 0))
    columns, sigma, k = {"country": range(n)}, 1 + draws.log_uniform(0.5, 15), random.uniform(1, 6)
    if demand == "ces":
        L, settings = L * money, {"sigma": sigma}

        def profit(J, tau, result=None):
            return tau ** (1 - sigma) @ (L / (J @ tau ** (1 - sigma))) / sigma, np.zeros(1)
    else:
        cutoff, top = money * random.uniform(0.9, 1, n), money * random.uniform(2, 5)

        def crowding(J, tau, cutoff):
            """All firms' sales to one buyer."""
            return J @ (cutoff / tau / top) ** k * cutoff / (2 * k + 2)

        J *= random.uniform(0.1, 1) * (top - money) / crowding(J, tau, cutoff).max()
        alpha = columns["alpha"] = cutoff + crowding(J, tau, cutoff)
        settings = {"k": k, "top": top}

        def profit(J, tau, result=None):
            own = cutoff if result is None else alpha - result["Q"].to_numpy() / L
            earned = (own / tau / top) ** k @ (L * own**2) / (2 * (k + 1) * (k + 2))
            return earned, np.log((own + crowding(J, tau, own)) / alpha)

    F = profit(J, tau)[0] * np.where(J > 0, 1, 1 + draws.log_uniform(1e-3, 1, n))

    def gaps(results):
        for name, own in (("baseline", tau), ("open", tau**opening)):
            J = results[name]["J"].to_numpy()
            earned, demand_gap = profit(J, own, results[name])
            yield f"demand in {name}", demand_gap
            yield f"free entry in {name}", np.minimum(J / J.sum(), np.log(F / earned))

    origin, destination = np.indices((n, n)).reshape(2, -1)
    tables = {
        "countries": pd.DataFrame(columns | {"L": L, "F": F}),
        "pairs": pd.DataFrame({"origin": origin, "destination": destination, "tau": tau.ravel()}),
    }
    text = _COUNTRIES + (_HOME_MARKET if demand == "ces" else _LINEAR_DEMAND)
    return Case("", text, tables, settings | {"opening": opening}, gaps, ["open"])


def _ricardian(draws):
    random, n, m = draws.random, draws.random.integers(2, 9), draws.random.integers(2, 21)
    a = np.exp(draws.log_productivity(n)[:, None] / 3 + random.normal(0, draws.pick(0.05, 0.5, 2), (n, m)))
    L, beta, income = (
        draws.log_uniform(1e-2, 1e6) * random.lognormal(0, 1, n),
        random.dirichlet(np.ones(m)),
        draws.money(),
    )

    def gaps(results):
        (W, p), hours = logs(results["baseline"], "W", "p"), results["baseline"]["l"].to_numpy().reshape(n, m)
        yield "production", np.minimum(hours / L[:, None], W[:, None] - p - np.log(a))
        yield "labor", np.log(hours.sum(axis=1) / L)
        yield "goods markets", p + np.log((a * hours).sum(axis=0) / beta / income)

    country, good = np.indices((n, m)).reshape(2, -1)
    tables = {
        "countries": pd.DataFrame({"country": range(n), "L": L}),
        "goods": pd.DataFrame({"good": range(m), "beta": beta}),
        "cells": pd.DataFrame({"country": country, "good": good, "a": a.ravel()}),
    }
    return Case("", _RICARDIAN, tables, {"income": income}, gaps)
