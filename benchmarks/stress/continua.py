"""Economies with a continuum of firms: `selection`, `melitz_trade` and `returns_to_scale`."""

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, logsumexp, ndtri

from .case import Case, logs
from .draws import representable, require

_GIVEN_ENTRY_COSTS = """
param Fe[s] = sectors.entry_cost in (0, inf)
calibrate start { }
calibrate estimates { }
"""


def _survivors(covariance, eta, alpha, cutoff):
    """Logs of the means, over all draws, of survivors' sales, costs, costs of capital, overhead and its capital.

    The draws are log productivity and the two log wedges. Sales are over those at 0, and overhead likewise.
    """
    sales, (_, output, capital) = (eta - 1) * np.array([1, -1, -alpha]), np.eye(3)
    margin = sales - output - alpha * capital
    slopes = np.array([sales, sales - output, sales - output - capital, alpha * capital, (alpha - 1) * capital])
    tilted = slopes @ covariance
    return (tilted * slopes).sum(axis=1) / 2 + log_ndtr(
        (tilted @ margin - cutoff) / np.sqrt(margin @ covariance @ margin)
    )


def selection(draws):
    """Survival rates are drawn, and entry costs and endowments are those that make them an equilibrium."""
    eta, random, S = draws.elasticity(), draws.random, draws.random.integers(1, 5)
    alpha, F = random.uniform(0.05, 0.95, S), draws.money() * random.lognormal(0, 2, S)
    sd = min(1.5, 3 / (eta - 1)) * random.uniform(0.2, 1, (S, 3)) * [1, 0.5, 0.5]
    correlations = np.array([np.corrcoef(random.normal(size=(3, 6))) for _ in range(S)])
    covariances = correlations * sd[:, None] * sd[:, :, None]

    def implied(covariances, cutoff, R, E):
        """Logs of price levels, masses, entry costs and endowments."""
        sales, costs, capital, overhead, its_capital = np.transpose(
            [_survivors(covariances[s], eta, alpha[s], cutoff[s]) for s in range(S)]
        )
        bundle = alpha * (R - np.log(alpha)) - (1 - alpha) * np.log1p(-alpha)
        profit = bundle + np.log(F) - cutoff
        M = E - np.log(S * eta) - profit - sales
        entry = profit + costs + np.log1p(-np.exp(cutoff + overhead - costs))
        used = [
            logsumexp([np.log(eta - 1) + profit + own, profit + cutoff + fixed, entry], axis=0) + M
            for own, fixed in ((costs, overhead), (capital, its_capital))
        ]
        P = bundle - np.log1p(-1 / eta) - (M + sales) / (eta - 1)
        return P, M, entry - bundle - np.log(0.1), logsumexp(used[0], b=1 - alpha), logsumexp(used[1], b=alpha) - R

    margins = np.column_stack([np.full(S, eta - 1), np.full(S, -eta), -eta * alpha])
    spread = np.sqrt(np.einsum("si,sij,sj->s", margins, covariances, margins))
    cutoff = -spread * ndtri(draws.log_uniform(1e-3, 0.999, S))
    P, _, Fe, L, K = implied(covariances, cutoff, np.log(0.1), np.log(F.mean() * draws.log_uniform(1, 1e6)))
    representable(P)
    columns = {"isic": 1 + np.arange(S), "ks_p_value": 1, "overhead": F, "capital_share": alpha, "overhead_percent": 1}
    columns |= dict(zip(("sd_a", "sd_y", "sd_k"), sd.T, strict=True)) | {"entry_cost": np.exp(Fe)}
    columns |= dict(zip(("corr_ay", "corr_ak", "corr_yk"), correlations[:, [0, 0, 1], [1, 2, 2]].T, strict=True))

    def gaps(results):
        for name, own in (("baseline", covariances), ("benchmark", covariances * np.diag([1, 0, 0]))):
            P, M, R, E = logs(results[name], "P", "M", "R", "E")
            bundle = alpha * (R - np.log(alpha)) - (1 - alpha) * np.log1p(-alpha)
            profit = (1 - eta) * (bundle - np.log1p(-1 / eta) - P) + E - np.log(S * eta)
            found = implied(own, bundle + np.log(F) - profit, R, E)
            for what, value, truth in zip(("P", "M", "Fe", "L", "K"), found, (P, M, Fe, L, K), strict=True):
                yield f"the implied {what} in {name}", value - truth

    settings = {"eta": eta, "L": np.exp(L), "K": np.exp(K)}
    return Case("selection", _GIVEN_ENTRY_COSTS, {"sectors": pd.DataFrame(columns)}, settings, gaps, ["benchmark"])


def melitz(draws):
    """Trade is balanced, and every country trades with the first."""
    eta, random, n = draws.elasticity(), draws.random, draws.random.integers(2, 8)
    size, sd = draws.sizes(np.zeros(n, int)), min(2, 3 / (eta - 1)) * random.uniform(0.3, 1)
    closeness = np.triu(draws.log_uniform(1e-4, 1, (n, n)) * (random.random((n, n)) < draws.pick(0.6, 1)), 1)
    closeness[0, 1:] = draws.log_uniform(1e-3, 1, n - 1)
    flow = draws.money() * (np.outer(size, size) / size.sum() * (closeness + closeness.T) + np.diag(size))
    J, trades, abroad = flow.sum(axis=1), flow > 0, 1 - np.eye(n)
    representable((np.abs(np.log(J)) + np.ptp(np.log(flow[trades]))) / (eta - 1))
    names, scenario = [f"c{at}" for at in range(n)], draws.pick("cheaper_trade", "tariffs")
    flows = pd.DataFrame({"exporter": np.repeat(names, n), "importer": names * n, "trade": flow.ravel()})

    def gaps(results):
        fitted, L = results["baseline"]["d"].to_numpy().reshape(n, n), results["baseline"]["L"].to_numpy()
        deficit = results["baseline"]["deficit"].fillna(0).to_numpy().copy()
        deficit[J.argmax()] = -deficit.sum()
        for name in ("baseline", scenario):
            W, E, P = logs(results[name], "W", "E", "P")
            d, tariff = fitted * (1 - 0.1 * abroad * (name == "cheaper_trade")), 1 + 0.1 * abroad * (name == "tariffs")
            pull = (1 - eta) * (W[:, None] + np.log(d * tariff * eta / (eta - 1)) - P) + E - np.log(tariff)
            spread = (eta - 1) * sd
            margin = (pull - W - np.log(0.25 * eta)) / spread
            X = np.where(trades, J[:, None] * np.exp(pull + spread**2 / 2 + log_ndtr(margin + spread)), 0)
            overhead = np.where(trades, 0.25 * J[:, None] * np.exp(log_ndtr(margin)), 0)
            income = (X - np.exp(W) * overhead).sum(axis=1) + ((tariff - 1) * X + np.exp(W) * overhead).sum(axis=0)
            yield f"price levels in {name}", np.log((tariff * X).sum(axis=0)) - E
            yield f"labor in {name}", np.log(((1 - 1 / eta) * X.sum(axis=1) / np.exp(W) + overhead.sum(axis=0)) / L)
            yield f"budgets in {name}", np.log(income + deficit) - E
            yield f"the numeraire in {name}", np.log(np.exp(W) @ L / L.sum())
            if name == "baseline":
                yield "the fit", np.append(np.log(X[trades] / flow[trades]), W)

    return Case("melitz_trade", "", {"flows": flows}, {"eta": eta, "sd": sd}, gaps, [scenario])


_GIVEN_TECHNOLOGY = """
param consumption[i] = sectors.beta
param margin[i] = 0.1
param mu[i] = sectors.mu
param sigma[i] = sectors.sigma
param gamma[i] = sectors.gamma
param kappa[i] = sectors.kappa
"""


def network(draws, strained=False):
    """Prices are drawn, and productivity is what they imply.

    Entry costs, the cost of scale and all labor shares but one are of the bundled sizes. If `strained`, most labor
    shares are tiny, returns to scale go up to 0.999, and entry costs are whatever keeps each sector barely in business.
    """
    random, n, L = draws.random, draws.random.integers(2, 13), draws.money()
    labor, beta = draws.log_uniform(1e-3, 1, n), random.dirichlet(np.ones(n))
    if not strained:
        labor[1:] = random.uniform(0.1, 0.9, n - 1)
    alpha = (1 - labor)[:, None] * random.dirichlet(np.full(n, draws.pick(0.1, 1)), n)
    phi, P = random.uniform(0, 0.99, n), draws.log_productivity(n)
    P -= beta @ P
    if strained:
        W, scale = random.normal(0, 3), 1 - draws.log_uniform(1e-3, 0.9, n)
        gamma = draws.log_uniform(0.1, 10, n) * (1 - scale) ** 2 / (1 - phi)
    else:
        W, gamma = P.max(), 10 * draws.log_uniform(0.02, 0.4, n) ** 2
        log_profit = np.log(draws.log_uniform(1e2, 1e4, n)) + (1 - labor) * W - alpha @ P + np.log1p(-phi) / 2
        scale = 1 - np.sqrt(gamma * (1 - phi) / log_profit)
        require(scale > 0)

    def implied(P, W, scale):
        """Mean productivity, and the log of the entry cost."""
        H, mean = labor * W + alpha @ P, 2 * gamma * (1 - phi) / (1 - scale)
        return mean - P + H, H - W - np.log1p(-phi) / 2 + mean**2 / (4 * gamma * (1 - phi))

    (mu, kappa), names = implied(P, W, scale), [f"s{at}" for at in range(n)]
    columns = {"beta": beta, "mu": mu, "sigma": np.sqrt(2 * gamma * phi), "gamma": gamma, "kappa": np.exp(kappa)}
    io = pd.DataFrame([*alpha.T, labor], pd.Index([*names, "Compensation of employees"], name="code"), names)

    def gaps(results):
        P, W, M, sales, scale = logs(results["baseline"], "P", "W", "M", "sales", "eta_hat")
        scale = np.exp(scale)
        found = implied(P, W, scale)
        yield "the implied productivity", found[0] - mu
        yield "free entry", found[1] - kappa
        yield "supply", sales + np.log1p(-scale) - M - kappa - W
        yield "goods markets", sales - W - np.log(L * np.linalg.solve(np.eye(n) - alpha.T * scale, beta))
        yield "the numeraire", beta @ P

    tables = {"io": io.reset_index(), "sectors": pd.DataFrame({"sector": names} | columns)}
    return Case("returns_to_scale", _GIVEN_TECHNOLOGY, tables, {"L": L}, gaps)
