"""The returns-to-scale models against the closed forms of Kopytov, Taschereau-Dumouchel and Xu, written in NumPy."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, close, outside
from scipy import integrate, optimize, stats

import hfdsl

GENERATED = ROOT / "models" / "data" / "scale" / "generated_io.csv"
BUYERS = ["Households", "Non-profit instns serving households", "Central government", "Local government"]
PRIMITIVES = ("mu", "sigma", "gamma", "kappa")


def uk():
    return outside("uk_io_2010/domestic_use.csv")


@cache
def economy(path):
    """The table's shares, and parameters that differ across sectors and from the model's defaults."""
    table = pd.read_csv(path, index_col=0, dtype={"code": str}).select_dtypes("number")
    keys = [key for key in table.index if key in table.columns]
    flows, spent = table.loc[keys, keys].to_numpy().T, table.loc[keys, BUYERS].sum(axis=1).to_numpy()
    costs = flows.sum(axis=1) + table.loc["Compensation of employees", keys].to_numpy()
    margin = np.clip((table.loc["Gross Operating Surplus", keys] / table.loc["Total output", keys]).values, 0.02, 0.4)
    noise = np.random.default_rng(0).uniform(0.9, 1.1, (4, len(keys)))
    mu, sigma, gamma, kappa = noise * [14 * margin, 2.4 * margin, 9 * margin**2, 800 + 0 * margin]
    shares = {"alpha": flows / costs[:, None], "beta": spent / spent.sum(), "one": np.eye(len(keys))}
    return SimpleNamespace(
        path=path, keys=keys, mu=mu, sigma=sigma, gamma=gamma, kappa=kappa, phi=sigma**2 / (2 * gamma), **shares
    )


def solved(model, path, scenarios=(), **settings):
    settings = {**{name: getattr(economy(path), name) for name in PRIMITIVES}, **settings}
    settings = {name: x.tolist() if isinstance(x, np.ndarray) else x for name, x in settings.items()}
    return hfdsl.load(model, {"io": path}).solve(set=settings, scenarios=list(scenarios))


def read(result, *names):
    return (np.asarray(result[name]) for name in names)


def extended(folder, parent, text):
    path = folder / "model.hfm"
    path.write_text(f'model "More reports" extends "{parent}"\n{text}')
    return path


def tfp(e, eta, mu=None, sigma=None):
    """(16)."""
    mu, sigma = e.mu if mu is None else mu, e.sigma if sigma is None else sigma
    superstars = -np.log(1 - sigma**2 / (2 * e.gamma)) / 2
    return mu + (sigma**2 / 2 - e.gamma) / (1 - eta) + (1 - eta) * (superstars - np.log(e.kappa))


def leontief(e, eta):
    return np.linalg.inv(e.one - eta[:, None] * e.alpha)


def expected(function, lower=-12.0):
    """Over a standard normal draw above `lower`, for each sector."""
    total = integrate.quad_vec(lambda z: function(z) * stats.norm.pdf(z), lower, 25, epsrel=1e-12, norm="max")[0]
    return total / stats.norm.sf(lower)


RESPONSES = """
report eta_low[i] = sum(eta[f] for f in i if eps[f] > mu[i] - sigma[i] and eps[f] < mu[i]) / M[i]
report x_mean[i] = mean(1 / (1 - eta[f]) for f in i)
report x_cov[i] = cov(1 / (1 - eta[f]), eps[f] for f in i)
report x_sd[i] = std(1 / (1 - eta[f]) for f in i)
report y_by_mu[j] = derivative(log(Y), mu[j])
""" + "".join(f"report by_{name}[i, j] = derivative(eta_hat[i], {name}[j])\n" for name in PRIMITIVES)


@pytest.fixture(scope="module", params=["generated", "uk"])
def network(request, tmp_path_factory):
    path = uk() if request.param == "uk" else GENERATED
    model = extended(tmp_path_factory.mktemp("scale"), "returns_to_scale", RESPONSES)
    return economy(path), solved(model, path, ["fixed", "productive_dispersed"], L=3)


def test_some_sectors_have_no_labor_or_no_inputs(network):
    e, results = network
    bought = e.alpha.sum(axis=1)
    close([bought.min(), bought.max()], [0, 1])
    close(results["baseline"]["employment"], 3)


def test_prices_and_gdp(network):
    e, results = network
    eta, P, W, y, domar = read(results["baseline"], "eta_hat", "P", "W", "y", "domar")
    p, z, omega = np.log(P / W), tfp(e, eta), e.beta @ leontief(e, eta)
    close(1 / (1 - eta), (e.mu + p - e.alpha @ p) / (2 * e.gamma * (1 - e.phi)))  # (17)
    close(domar, omega)  # (18)
    close(p, -leontief(e, eta) @ z, atol=1e-10)  # (16) and (19)
    close(y, omega @ z + np.log(3))  # (20)


def test_the_returns_to_scale_of_firms(network):
    e, results = network
    eta, mean, sd, cov, low = read(results["baseline"], "eta_hat", "x_mean", "x_sd", "x_cov", "eta_low")
    close([mean, sd**2, cov], [(1 - e.phi) / (1 - eta), e.phi / (2 * e.gamma), e.phi], 1e-8)  # (13)

    def lemma_5(z):
        return (1 - 1 / ((1 - e.phi) / (1 - eta) + e.sigma * z / (2 * e.gamma))) * stats.norm.pdf(z)

    close(low, integrate.quad_vec(lemma_5, -1, 0, epsrel=1e-12)[0], 1e-8)  # (12)


def test_log_profit_is_that_of_the_production_function(network):
    """Firms that choose inputs and returns to scale numerically, at the solved prices, earn the entry cost."""
    e, results = network
    P, H, W = read(results["baseline"], "P", "H", "W")
    i = np.argmin(np.abs(np.asarray(results["baseline"]["eta_hat"]) - 0.8))  # few of its firms have eta below 0

    def profit(z):
        def loss(eta):
            level = np.log(P[i]) + e.mu[i] + e.sigma[i] * z - e.gamma[i] / (1 - eta)
            level -= eta * np.log(eta) + (1 - eta) * np.log(1 - eta)
            bundles = np.exp((np.log(eta / H[i]) + level) / (1 - eta))  # marginal revenue equals H
            return H[i] * bundles - np.exp(level) * bundles**eta

        return -optimize.minimize_scalar(loss, bounds=(0.01, 0.96), options={"xatol": 1e-9}).fun

    close(expected(profit, -3.5) * stats.norm.sf(-3.5), e.kappa[i] * W, 1e-5)


def test_the_fixed_economy_loses_the_superstars(network):
    e, results = network
    (eta,) = read(results["baseline"], "eta_hat")
    gap = e.beta @ leontief(e, eta) @ ((1 - eta) * -np.log(1 - e.phi) / 2)
    close(results["baseline"]["y"] - results["fixed"]["y"], gap)  # Proposition 5


def test_responses(network):
    e, results = network
    (eta,) = read(results["baseline"], "eta_hat")
    K, rest, odds = -e.alpha @ leontief(e, eta), 1 - eta, e.phi / (1 - e.phi) / (2 * e.gamma)
    psi = ((1 - e.phi) * -2 * e.gamma / rest**3)[:, None]
    slope = 1 / (4 * e.gamma * (1 - e.phi))
    lemmas = {
        "mu": K,  # (22)
        "sigma": (K * (1 / (2 * rest) + rest * slope) - np.diag(1 / (2 * rest**2) - slope)) * 2 * e.sigma,  # (23)
        "kappa": (-K * rest - e.one) / e.kappa,  # (74)
        "gamma": K * (-1 / rest - odds * rest) - np.diag(odds - 1 / rest**2),  # (75)
    }
    for name, lemma in lemmas.items():
        found = results["baseline"][f"by_{name}"].unstack().loc[e.keys, e.keys]
        close(found, lemma / psi, 1e-8, 1e-12 * np.abs(lemma / psi).max())
    close(results["baseline"]["y_by_mu"], e.beta @ leontief(e, eta), 1e-8)


def check_dispersed(e, before, after, old, new):
    """Free entry and mean returns to scale, when each firm keeps the eta of (89). `old` and `new` are (mean, sd)."""
    P0, H0 = read(before, "P", "H")
    P, H, W, eta_hat, y = read(after, "P", "H", "W", "eta_hat", "y")

    def x(z):
        return (old[0] + old[1] * z + np.log(P0 / H0)) / (2 * e.gamma)

    def profit(z):
        return H * np.exp(x(z) * (np.log(P / H) + new[0] + new[1] * z - e.gamma * x(z)))

    close(expected(profit), e.kappa * W, 1e-8)
    close(1 - eta_hat, e.kappa * W / expected(lambda z: x(z) * profit(z)), 1e-8)
    close(y, np.log(W * after["L"]))


def test_the_dispersed_economy(network):
    e, results = network
    check_dispersed(e, results["baseline"], results["productive_dispersed"], (e.mu, e.sigma), (e.mu + 0.1, e.sigma))


def test_infinite_profit_is_refused():
    with pytest.raises(hfdsl.ModelError, match=r"(?s)phi = .* must be below 1.*energy"):
        hfdsl.load("returns_to_scale").solve(set={"sigma": {"energy": 3}}, scenarios=[])


def test_four_wedges_with_partial_rebates(tmp_path):
    path = uk()
    e, random = economy(path), np.random.default_rng(1)
    n = len(e.keys)
    S, L, profit = random.uniform(-0.02, 0.1, (3, n))
    back_S, back_L, back_profit = random.uniform(0, 1, (3, n))
    X, back_X = random.uniform(0, 0.1, (n, n)), random.uniform(0, 1, (n, n))
    cells = pd.MultiIndex.from_product([e.keys, e.keys])
    rates = {"tau_S": S, "tau_L": L, "tau_profit": profit, "tau_X": pd.Series(X.ravel(), cells)}
    backs = {"theta_S": back_S, "theta_L": back_L, "theta_profit": back_profit}
    model = extended(tmp_path, "scale/wedges", "report by_tau[i, j] = derivative(eta_hat[i], tau_S[j])")
    result = solved(model, path, **rates, **backs, theta_X=pd.Series(back_X.ravel(), cells))["baseline"]

    eta, P, W, y, domar = read(result, "eta_hat", "P", "W", "y", "domar")
    labor = 1 - e.alpha.sum(axis=1)
    T = eta * (labor * np.log(1 + L) + (e.alpha * np.log(1 + X)).sum(axis=1)) - np.log(1 - S)  # (79)
    z = tfp(e, eta) - T + (1 - eta) * np.log(1 - profit)  # (78)
    used = e.alpha * (1 - S)[:, None] * (1 + (1 - back_X) * X) / (1 + X)
    omega = np.linalg.solve(e.one - np.diag((1 - back_S) * S) - used.T * eta, e.beta)
    on_inputs = (e.alpha * back_X * X / (1 + X)).sum(axis=1) + labor * back_L * L / (1 + L)
    rebated = omega @ ((1 - S) * (eta * on_inputs + back_profit * profit * (1 - eta)) + back_S * S)
    close(np.log(P / W), -leontief(e, eta) @ z, atol=1e-10)  # (77)
    close(domar, omega)
    close(y, e.beta @ leontief(e, eta) @ z - np.log(1 - rebated))  # (80)
    close(result["employment"], 1)
    lemma_8 = e.alpha @ leontief(e, eta) / (1 - S) / ((1 - e.phi) * -2 * e.gamma / (1 - eta) ** 3)[:, None]
    close(result["by_tau"].unstack().loc[e.keys, e.keys], lemma_8, 1e-8, 1e-13)


def test_truncated_shocks():
    path = uk()
    e, results = economy(path), solved("scale/truncated", path, ["dispersed"], depth=1)
    close(results["dispersed"]["y"], results["baseline"]["y"], 1e-8)  # Nothing changed, so no firm regrets its eta.
    eta, P, H, W = read(results["baseline"], "eta_hat", "P", "H", "W")
    centre, root = e.mu + np.log(P / H), np.sqrt(1 - e.phi)
    edge = root / e.sigma * (-e.sigma - e.phi / (1 - e.phi) * centre)
    T1 = stats.norm.sf(edge) / stats.norm.sf(-1)
    T2 = e.sigma / root * stats.norm.pdf(edge) / stats.norm.sf(edge) / (2 * e.gamma)  # printed without sigma / root
    close(W * e.kappa, H / root * np.exp(centre**2 / (4 * e.gamma * (1 - e.phi))) * T1, 1e-8)  # (73)
    close(1 - eta, (1 - e.phi) / (centre / (2 * e.gamma) + (1 - e.phi) * T2), 1e-8)


def test_a_sales_wedge_tied_to_productivity():
    e = economy(GENERATED)
    tau, b = np.linspace(-0.05, 0.2, len(e.keys)), np.linspace(0.3, -0.1, len(e.keys))
    results = solved("scale/sales_wedge", GENERATED, ["untaxed_dispersed"], tau_S=tau, b=b)
    eta, tau_hat, W, y = read(results["baseline"], "eta_hat", "tau_hat", "W", "y")
    mu, sigma, odds = e.mu + np.log(1 - tau), (1 - b) * e.sigma, b / (1 - b)
    phi = sigma**2 / (2 * e.gamma)
    x = (1 - phi) / (1 - eta)
    exponent = odds * (4 * phi * e.gamma * x + sigma**2 * odds) / (2 * (1 - phi))  # printed with a minus sign
    close((1 - tau) / (1 - tau_hat), (1 + phi / x * odds) * np.exp(exponent))  # (88)
    close(np.log(W), e.beta @ leontief(e, eta) @ tfp(e, eta, mu, sigma))
    close(y, np.log(W) - np.log(1 - e.beta @ leontief(e, (1 - tau_hat) * eta) @ tau_hat))
    check_dispersed(e, results["baseline"], results["untaxed_dispersed"], (mu, sigma), (e.mu, e.sigma))


def test_calibration_recovers_the_parameters_behind_the_moments():
    e = economy(GENERATED)
    eta, b = 1 - e.sigma / 2.4, np.linspace(0, 0.25, len(e.keys))
    sigma, quartiles = (1 - b) * e.sigma, np.array([[0.25], [0.75]])
    x, sd = (1 - sigma**2 / (2 * e.gamma)) / (1 - eta), sigma / (2 * e.gamma)

    def log_kept(z):
        return -b * e.sigma * z

    moments = {
        "sector": e.keys,
        "scale": eta,
        "iqr_scale": np.ptp(1 / stats.norm.ppf(quartiles, x, sd), axis=0),  # (46)
        "iqr_log_profit": e.gamma * sd**2 * np.ptp(stats.ncx2.ppf(quartiles, 1, (x / sd) ** 2), axis=0),  # (48)
        "tax_rate": 0.15,
        "tax_covariance": expected(lambda z: (e.gamma * (x + sd * z) ** 2 - log_kept(z)) * log_kept(z)),
    }
    result = hfdsl.load("scale/calibrated", {"moments": pd.DataFrame(moments)}).solve(scenarios=[])["baseline"]
    close(list(read(result, "sigma", "gamma", "b", "eta_hat")), [e.sigma, e.gamma, b, eta], 1e-7, 1e-10)
    (tau,) = read(result, "tau_S")

    def revenue(z):
        return (x + sd * z) * np.exp(e.gamma * (x + sd * z) ** 2)

    close((1 - tau) * expected(revenue) / expected(lambda z: revenue(z) / np.exp(log_kept(z))), 0.85, 1e-7)


def test_the_growth_path():
    alpha, g, gamma, sigma, t = 0.6, 0.03, 0.3, 0.4, np.arange(101)
    results = hfdsl.load("scale/growth").solve(set={"alpha": alpha, "g": g, "gamma": gamma, "sigma": sigma})
    eta, growth = read(results["baseline"], "eta_hat", "growth")
    K = (1 + (1 - alpha) / alpha / (1 - eta[0])) ** 2  # from (71) at t = 0
    root = np.sqrt((1 - alpha) / alpha * g / (gamma - sigma**2 / 2) * t + K)
    close(growth, g / (1 - alpha) * (1 - 1 / root))  # (35)
    close(np.diff((1 - alpha) / (2 * (1 - eta) ** 2) + alpha / (1 - eta)), alpha * g / (2 * gamma - sigma**2), 1e-8)
    close(np.diff(np.log(results["fixed"]["Y"])), g / (1 - alpha * eta[0]))  # Corollary 2


def test_the_planner_chooses_the_markets_allocation(network):
    e, results = network
    planner = solved("scale/planner", e.path)["baseline"]
    market = results["baseline"]  # It has three workers, and the planner one.
    close(planner["y"], market["y"] - np.log(3), 1e-8)
    close(list(read(planner, "eta_hat", "domar")), list(read(market, "eta_hat", "domar")), 1e-8)
    close([3 * planner["M"], 3 * planner["Q"]], [market["M"], market["sales"] / market["P"]], 1e-8)
    close(planner["shadow_price"] / planner["shadow_wage"], market["P"] / market["W"], 1e-8)
