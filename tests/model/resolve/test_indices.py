import numpy as np
import pandas as pd
import pytest
from helpers import baseline, close

from hfdsl import ModelError

FIRMS = pd.DataFrame(
    {
        "name": list("abcdefg"),
        "sector": ["u", "v", "u", "w", "v", "u", "w"],
        "region": [1, 1, 2, 2, 1, 2, 2],
        "x": [3.0, 1, 4, 1, 5, 4, 2],
        "z": [2.0, 7, 1, 8, 2, 8, 1],
    }
)
HEAD = """
set sector[s, r] = firms.sector
set firm[f, g] in sector = firms.name
param x[f] = firms.x
param z[f] = firms.z
param region[f] = firms.region
"""
X, Z, BY_SECTOR = FIRMS.x, FIRMS.z, FIRMS.groupby("sector", sort=False)


@pytest.mark.parametrize(
    ("report", "expected"),
    [
        ("v[s] = sum(x[g] for g in s)", BY_SECTOR.x.sum()),
        ("v[f] = x[f] / sum(x[g] for g in s)", X / BY_SECTOR.x.transform("sum")),
        ("v[f] = x[f] / sum(x[f] for f in s)", X / BY_SECTOR.x.transform("sum")),
        ("v[g] = mean(x[f] for f in sector[g])", BY_SECTOR.x.transform("mean")),
        ("v[f] = x[f] / sum(x[f] for f in firm)", X / X.sum()),
        ("v[s] = sum(x[g] for g in firm if sector[g] == s)", BY_SECTOR.x.sum()),
        ("v[f] = sum(x[g] for g in s if g != f)", BY_SECTOR.x.transform("sum") - X),
        ("v[f] = sum(x[g] for g in firm if region[g] == region[f])", FIRMS.groupby("region").x.transform("sum")),
        ("v = sum(x[f] * sum(z[g] for g in s) for f in firm)", (X * BY_SECTOR.z.transform("sum")).sum()),
        ("v = sum(x[g] for s in sector for g in s if z[g] > 1)", X[Z > 1].sum()),
        ("v = sum(x[f] * z[g] for f in firm, g in firm)", X.sum() * Z.sum()),
        ("v[s] = prod(x[g] for g in s)", BY_SECTOR.x.prod()),
        ("v[s] = min(x[g] for g in s) + 10 * max(z[g] for g in s)", BY_SECTOR.x.min() + 10 * BY_SECTOR.z.max()),
        ("v[s] = std(x[g] for g in s)", BY_SECTOR.x.std(ddof=0)),
        ("v = cov(x[f], z[f] for f in firm)", np.cov(X, Z, ddof=0)[0, 1]),
        ("v = corr(x[f], z[f] for f in firm)", X.corr(Z)),
        ("v = slope(x[f], z[f] for f in firm)", np.polyfit(Z, X, 1)[0]),
        ("v = mean(x[f] for f in firm, weight = z[f])", np.average(X, weights=Z)),
        ("v[s] = quantile(z[g] for g in s, 0.3)", BY_SECTOR.z.quantile(0.3)),
        ("v = quantile(x[f], 0.9 for f in firm)", X.quantile(0.9)),
        ("v = median(x[f] for f in firm, weight = z[f])", np.median(np.repeat(X, Z.astype(int)))),
        ("v[f] = rank(x[g] for g in s)", BY_SECTOR.x.rank(ascending=False, method="first")),
        ("v[s] = herfindahl(x[g] for g in s)", BY_SECTOR.x.apply(lambda x: ((x / x.sum()) ** 2).sum())),
        ("v = top_share(x[f] for f in firm, 1.5 / 7)", (5 + 4 / 2) / 20),
        ("v = top_share(z[f] for f in firm, 2 / 7, by = x[f])", (2 + 1) / 29),
        ("v = tail_index(x[f] for f in firm)", -np.polyfit(np.log(np.sort(X)[::-1]), np.log(np.arange(7) + 0.5), 1)[0]),
        ("v[f] = rank(x[f])", X.rank(ascending=False, method="first")),
        ('v = x["c"] + sum(x[f] for f in firm if s == "v")', 4 + 6),
    ],
)
def test_reductions_match_pandas(report, expected):
    close(baseline(HEAD + "report " + report, firms=FIRMS)["v"], expected)


def test_results_carry_the_sets_keys():
    result = baseline(HEAD + "report v[s, r] = 1", firms=FIRMS)
    assert list(result["x"].index) == list("abcdefg")
    assert result["v"].index[1] == ("u", "v")


def test_functions_and_lets_are_substituted_wherever_they_are_declared():
    text = (
        "report v[f] = twice(share[f], f)\nfunction twice(s, h) = 2 * s + z[h]\nlet share[g] = x[g] / top[sector[g]]\n"
    )
    result = baseline(HEAD + text + "let top[s] = max(x[f] for f in s)", firms=FIRMS)
    close(result["v"], 2 * X / BY_SECTOR.x.transform("max") + Z)


def test_a_parameter_can_serve_as_an_index():
    text = "set area[a] = firms.region\nvar W[a]\nW[a] = 10 * a\nreport v[f] = W[region[f]]"
    close(baseline(HEAD + text, firms=FIRMS)["v"], 10 * FIRMS.region)


def test_leads_and_lags_solve_a_growth_model():
    text = """
        param T = 12; param beta = 0.9; param alpha = 0.3
        set time[t] = 0..T
        var C[t], K[t] > 0
        maximize utility = sum(beta^t * log(C[t]) for t in time) over C[t], K[t] {
            K[t + 1] + C[t] = K[t]^alpha for t in time if t < T
            C[T] = K[T]^alpha
            K[0] = 0.05
        }
    """
    result = baseline(text)
    left = 12 - np.arange(13)
    close(result["C"], result["K"] ** 0.3 * (1 - 0.27) / (1 - 0.27 ** (left + 1)))


def test_sums_and_means_skip_what_does_not_exist():
    text = """
        var e[f] > 0 if z[f] > 1
        e[f] = 2 * x[f] if z[f] > 1
        report total = sum(e[f] + 1 for f in firm)
        report average = mean(e[f] for f in firm)
        report either[f] = e[f] if z[f] > 1 else -1
        report own[f] = e[f]
    """
    result = baseline(HEAD + text, firms=FIRMS)
    close([result["total"], result["average"]], [(2 * X + 1)[Z > 1].sum(), 2 * X[Z > 1].mean()])
    close(result["either"], np.where(Z > 1, 2 * X, -1))
    close(result["own"], np.where(Z > 1, 2 * X, np.nan))


def test_using_what_does_not_exist_is_an_error():
    with pytest.raises(ModelError, match='`e` does not exist for firm "c"'):
        baseline(HEAD + "var e[f] if z[f] > 1; var v[f]\ne[f] = 1 if z[f] > 1\nv[f] = e[f]", firms=FIRMS)


def test_masses_weight_sums_as_repeated_rows_would():
    text = """
        set kind[k] count 3 mass k
        report total = sum(k^2 for k in kind)
        report spread = std(k^2 for k in kind)
        report middle = quantile(k^2 for k in kind, 0.3)
    """
    repeated, result = np.array([1, 4, 4, 9, 9, 9]), baseline(text)
    close([result["total"], result["spread"], result["middle"]], [36, repeated.std(), np.quantile(repeated, 0.3)])
