"""Formulas whose parts leave the range of a double, and the note on a report that does so itself."""

import warnings

import mpmath
import numpy as np
import pandas as pd
import pytest
from helpers import baseline, close, load
from scipy.special import logsumexp, softmax

PRICES = np.array([1e-15, 1.1e-15, 1.2e-15, 2e20, 2.1e20])
FIRMS = pd.DataFrame({"f": range(1, 6), "s": [1, 1, 1, 2, 2], "p": PRICES, "x": [1000, 1001, 999, -2000, -2001]})
DATA = """
    set sector[s] = t.s; set firm[f, g] in sector = t.f
    param p[f] = t.p; param x[f] = t.x; param sigma = 40; param k = 1000; param zero = 0
"""
LOGS, X = -39 * np.log(PRICES), FIRMS.x.to_numpy(float)
FORMULAS = {
    "share[f] = p[f]^(1 - sigma) / sum(p[g]^(1 - sigma) for g in sector[f])": [*softmax(LOGS[:3]), *softmax(LOGS[3:])],
    "index[s] = sum(p[g]^(1 - sigma) for g in s)^(1 / (1 - sigma))": np.exp(
        [logsumexp(LOGS[:3]) / -39, logsumexp(LOGS[3:]) / -39]
    ),
    "ces_mean = ces(1 - sigma, 1, p[g] for g in firm)": np.exp((logsumexp(LOGS) - np.log(5)) / -39),
    "inclusive[s] = log(sum(exp(100 * x[g]) for g in s))": [logsumexp(100 * X[:3]), logsumexp(100 * X[3:])],
    "weighted[s] = mean(x[g] for g in s, weight = exp(x[g]))": [softmax(X[:3]) @ X[:3], softmax(X[3:]) @ X[3:]],
    "middle[s] = median(x[g] for g in s, weight = exp(10 * x[g]))": [1001, -2000],
    "spread = log(std(exp(x[g]) for g in firm if x[g] > 0))": 1000 + np.log(np.std(np.exp([0, 1, -1]))),
    "least[s] = log(min(exp(x[g]) + exp(-5 * k) for g in s))": [999, -2001],
    "place[f] = rank(exp(x[f]) for f in firm)": [2, 1, 3, 4, 5],
    "product = log(prod(exp(x[g]) + zero for g in firm))": X.sum(),
    "larger[f] = log(max(exp(x[f]), exp(k)))": np.maximum(X, 1000),
    "size[f] = log(abs(zero - exp(x[f])))": X,
    "branch[f] = log(exp(x[f]) if x[f] > 0 else 2)": np.where(X > 0, X, np.log(2)),
    "same[f] = exp(x[f]) == exp(k)": X == 1000,
    "positive[f] = (1 if exp(x[f]) else 0) + (exp(x[f]) > 0) + (not exp(x[f])) + ceil(exp(-k))": [3] * 5,
    "slope_at_zero = tanh(exp(-k)) * exp(k)": 1,
    "constant = log((1e-200 * k)^2 + zero)": 2 * np.log(1e-197),
    "normal[f] = erf(exp(x[f]))": [1, 1, 1, 0, 0],
}


@pytest.fixture(scope="module")
def results():
    return load(DATA + "\n".join(f"report {formula}" for formula in FORMULAS), t=FIRMS).solve()


@pytest.mark.parametrize("formula", FORMULAS)
def test_only_the_result_has_to_fit_in_a_double(results, formula):
    close(results["baseline"][formula.split()[0].split("[")[0]], FORMULAS[formula], 1e-12)
    assert not results.notes


def test_shares_are_accurate_enough_to_verify_an_equation(results):
    with mpmath.workprec(200):
        powers = [mpmath.mpf(p) ** -39 for p in PRICES[:3]]
        close(results["baseline"]["share"][:3], [float(x / sum(powers)) for x in powers], 2e-15)


def test_a_weighted_median_after_a_group_with_very_unequal_weights():
    firms = FIRMS.assign(p=[1, 1e17, 1e30, 1, 3])
    close(baseline(DATA + "report m[s] = median(x[g] for g in s, weight = p[g])", t=firms)["m"], [999, -2001])


def notes_on(text):
    with warnings.catch_warnings(action="ignore"):
        return load(DATA + text, t=FIRMS).solve().notes


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("report r = exp(k)", "has no finite value: it is about 2.0e+434, too large for a floating-point number"),
        ("report r[f] = -p[f]^-sigma", "is not finite everywhere: it is about -1.0e+600 for firm 1, too large"),
        ("report r = sum(1e308 + p[f] for f in firm)", "it is about 5.0e+308"),
        ("param a[f] = exp(x[f]); report r = a[1] / a[2]", "it reads `a`, which is about "),
        ("param a = exp(-k); report r = 1 / a", "reads `a`, which is about 5.1e-435, so small that it is stored as 0"),
        ("report a = exp(k); report r = a - 1", "it is about 2.0e+434"),
        ("report r = exp(k^4)", "takes a power that is too large"),
        ("report r = 2^(k^4)", "takes a power that is too large"),
        ("report r[f] = gamma(x[f]) / gamma(k)", "takes a gamma function that is too large"),
        ("report r = (1e200 * k)^2", "it is about 1.0e+406"),
        ("report r = exp(after(2 * k, k = 500))", "it is about 2.0e+434"),
    ],
)
def test_a_report_that_overflows_has_a_note(text, note):
    assert any(found.startswith("the report `r` ") and note in found for found in notes_on(text)), notes_on(text)


def test_other_values_that_are_not_finite_are_not_called_overflows():
    text = """
        param unlimited = inf; param tiny = exp(-k)
        report a[f] = exp(x[f]) / zero; report b[f] = unlimited * p[f]; report c[f] = gamma(zero * p[f])
        report d[f] = log(x[f]) + tiny; report e[f] = exp(-k * k * k * p[f])
    """
    assert not notes_on(text)
