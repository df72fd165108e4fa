"""Estimates and errors against statsmodels, linearmodels and closed forms."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, load, outside
from scipy.optimize import minimize_scalar

from hfdsl import ModelError, SolveError

CARS = """
set car[j] = rows(cars)
param y[j] = log(cars.shares); param p[j] = cars.prices; param hp[j] = cars.hpwt; param mpg[j] = cars.mpg
param space[j] = cars.space; param air[j] = cars.air; param maker[j] = cars.firm_ids
param a = 0; param b = 0; param c = 0
let e[j] = y[j] - a - b * p[j] - c * hp[j]
"""


@pytest.fixture(scope="module")
def cars():
    return pd.read_csv(outside("us_autos/blp_products.csv")).assign(one=1.0)


def check(text, cars, values, errors):
    table = load(CARS + text, cars=cars).solve().estimates
    close([table.estimate, table.error], [values, errors], 1e-6)
    return table.iloc[0]


@pytest.mark.parametrize("clustered", [False, True])
def test_least_squares(cars, clustered):
    from statsmodels.api import OLS

    options = (
        {"cov_type": "cluster", "cov_kwds": {"groups": cars.firm_ids, "use_correction": False}}
        if clustered
        else {"cov_type": "HC0"}
    )
    peer = OLS(np.log(cars.shares), cars[["one", "prices", "hpwt"]]).fit(**options)
    errors = "errors robust by maker[j]" if clustered else "errors robust"
    text = f"estimate {{ free a, b, c; moments e[j], e[j] * p[j], e[j] * hp[j] for j in car; {errors} }}"
    check(text, cars, peer.params, peer.bse)


@pytest.mark.parametrize("steps", ["steps 1", "", "steps inf"])
def test_instrumental_variables(cars, steps):
    from linearmodels.iv import IV2SLS, IVGMM

    parts = np.log(cars.shares), cars[["one", "hpwt"]], cars.prices, cars[["mpg", "space"]]
    peer = IV2SLS(*parts).fit() if steps == "steps 1" else IVGMM(*parts).fit(iter_limit=500 if steps else 2, tol=1e-20)
    text = (
        f"estimate {{ free a, c, b; moments e[j], e[j] * hp[j], e[j] * mpg[j], e[j] * space[j] for j in car; {steps} }}"
    )
    first = check(text, cars, peer.params, peer.std_errors)
    if steps != "steps 1":
        close(first.hansen_j, peer.j_stat.stat, 1e-6)


@pytest.mark.parametrize(("errors", "kind"), [("", "nonrobust"), ("errors robust", "HC0")])
def test_probit(cars, errors, kind):
    from statsmodels.api import Probit

    peer = Probit(cars.air, cars[["one", "prices", "hpwt"]]).fit(disp=0, tol=1e-12, cov_type=kind)
    density = "log(cdf(normal(0, 1), (2 * air[j] - 1) * (a + b * p[j] + c * hp[j])))"
    text = f"estimate {{ free a, b, c; likelihood {density} for j in car; {errors} }}"
    close(check(text, cars, peer.params, peer.bse).log_likelihood, peer.llf)


X = np.random.default_rng(0).normal(1.5, 0.7, 400)
FIRMS = pd.DataFrame({"x": X, "sector": np.resize(["base", "u", "v", "u"], 400)})
NORMAL = """
set sector[s, r] = firms.sector; set firm[f] in sector = rows(firms)
param x[f] = firms.x; param mu = 0; param sd = 1 in (0, inf); param b[s] = 0
"""
FIT = "estimate fit { free mu, sd; likelihood logpdf(normal(mu, sd), x[f]) for f in firm }\n"


def solved(text):
    return load(NORMAL + text, firms=FIRMS).solve()


def test_a_normal_sample_and_the_delta_method_through_a_counterfactual():
    text = "param k = 1; var Y > 0; Y = exp(k * mu)\nscenario double { k = 2 }\n"
    results = solved(FIT + text + "report m = se(mu); report d = se(sd); report gain = se(Y / baseline.Y)")
    error = X.std() / 20
    close([results["baseline"][name] for name in ("mu", "sd", "m", "d")], [X.mean(), X.std(), error, error / 2**0.5])
    close([results["baseline"]["gain"], results["double"]["gain"]], [0, np.exp(X.mean()) * error], 1e-6)


def test_fixed_effects_with_a_base_level():
    text = "let e[f] = x[f] - mu - b[s]\n"
    text += 'estimate { free mu; free b[s] if s != "base"; moments e[f] * (s == r) for f in firm }\n'
    result, groups = solved(text + "report error[s] = se(b[s])")["baseline"], FIRMS.groupby("sector").x
    close(result["b"], groups.mean() - groups.mean()["base"], atol=1e-12)
    variances = groups.var(ddof=0) / groups.size()
    close(result["error"], [np.nan, *np.sqrt(variances + variances["base"])[1:]])


def test_errors_respect_the_equilibrium_constraint():
    text = "var m > 0; m^3 + m = 5 * sd\nestimate { free sd; likelihood logpdf(normal(m, sd), x[f]) for f in firm }"

    def loss(m):
        sd = (m**3 + m) / 5
        return (np.log(sd) + (X - m) ** 2 / (2 * sd**2)).sum()

    m = minimize_scalar(loss, (1, 1.5), tol=1e-12).x
    error = (3 * m**2 + 1) / 5 * ((loss(m + 1e-4) - 2 * loss(m) + loss(m - 1e-4)) / 1e-8) ** -0.5
    close(solved(text).estimates.loc[0, ["estimate", "error"]], [(m**3 + m) / 5, error], 1e-5)


def test_what_is_not_identified_or_at_its_bound_gets_no_error():
    text = "param other = 0\n"
    text += "estimate { free mu, other, sd; likelihood logpdf(normal(mu + other, sd), x[f]) for f in firm }"
    with pytest.warns(UserWarning, match="2 freed values not identified"):
        close(solved(text).estimates.error, [np.nan, np.nan, X.std() / 800**0.5], 1e-6)
    with pytest.warns(UserWarning, match="1 freed value at its bound"):
        table = solved("param cap = 0 in (-inf, 1]\n" + FIT.replace("mu", "cap")).estimates
    close(table.estimate, [1, np.sqrt(np.mean((X - 1) ** 2))], 1e-6)
    assert list(table.status) == ["at its bound", ""] and np.isnan(table.error[0])


def test_a_likelihood_with_no_maximum_or_no_value_is_no_result():
    with pytest.raises(SolveError):
        solved("estimate { free mu; likelihood mu * x[f] for f in firm }")
    with pytest.raises(SolveError, match="no finite value for firm"):
        solved("estimate { free sd; likelihood logpdf(pareto(sd), x[f]) for f in firm }")
    with pytest.raises(ModelError, match="1 moment for 2 freed values"):
        solved("estimate { free mu, sd; moments x[f] - mu * sd for f in firm }")
