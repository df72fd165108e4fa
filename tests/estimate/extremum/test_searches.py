"""Searches that overflow, run away, are interrupted, have no derivative, or hold a calibration."""

import signal

import numpy as np
import pandas as pd
import pytest
from helpers import close, load
from scipy import optimize, special, stats
from small_sample import FIRMS, NORMAL, W, X, Y, solved, statistics

from hfdsl import ModelError, SolveError
from hfdsl.compile.system.sparse_functions import SparseFunction

DESIGN = np.column_stack([np.ones_like(X), X])


def test_a_trial_that_overflows_is_only_a_failed_trial():
    from statsmodels.api import Poisson

    counts = np.round(np.exp(4 + 2 * X) * (1 + W))
    text = "let u[f] = y[f] - exp(a + b * x[f]); estimate { free a, b; moments u[f], u[f] * x[f] for f in firm }"
    table = solved(text, FIRMS.assign(y=counts, x=1e6 * X)).estimates
    peer = Poisson(counts, DESIGN).fit(disp=0, tol=1e-12, cov_type="HC0")
    close([table.estimate * [1, 1e6], table.error * [1, 1e6]], [peer.params, peer.bse], 1e-6)


def test_a_factorial_may_be_too_large_for_a_number():
    counts = 500 + W
    text = "estimate { free sd; likelihood y[f] * log(sd) - sd - log(gamma(y[f] + 1)) for f in firm }"
    results = solved(text, FIRMS.assign(y=counts))
    close(statistics(results)["log_likelihood"], stats.poisson.logpmf(counts, counts.mean()).sum())


def test_a_frontier_with_the_wrong_skew_is_at_its_bound():
    text = """param gap = 1 in (0, inf); let both = sqrt(sd^2 + gap^2)
    estimate { free mu, sd, gap
        likelihood logpdf(normal(mu, both), x[f]) + log(cdf(normal(0, both), (mu - x[f]) * gap / sd)) for f in firm }"""
    skewed = np.exp(X / 3)
    table = solved(text, FIRMS.assign(x=skewed)).estimates
    assert list(table.status) == ["", "", "at its bound"]
    close(table.loc[0, ["estimate", "error"]], [skewed.mean(), skewed.std() / 240**0.5], 1e-3)


def test_a_value_that_runs_off_to_infinity_has_no_error():
    table = solved("estimate { free sd; moments x[f] + 1 / sd for f in firm }").estimates
    assert list(table.status) == ["not identified"] and np.isnan(table.error[0])


def test_a_failure_says_where_the_search_went():
    with pytest.raises(SolveError, match=r"\(`mu` = [\d.]+e\+"):
        solved("estimate { free mu; likelihood mu * x[f] for f in firm }")


def test_an_interrupt_inside_ipopt_stops_the_run(monkeypatch, capfd):
    hessian, calls, handler = SparseFunction.hessian, [], signal.getsignal(signal.SIGINT)

    def interrupted(*arguments):
        calls.append(signal.raise_signal(signal.SIGINT))
        return hessian(*arguments)

    monkeypatch.setattr(SparseFunction, "hessian", interrupted)
    with pytest.raises(KeyboardInterrupt):
        solved(f"estimate {{ {NORMAL} }}")
    assert len(calls) == 1 and capfd.readouterr() == ("", "") and signal.getsignal(signal.SIGINT) is handler


@pytest.mark.parametrize(
    "criterion",
    ["likelihood -abs(e[f]) for f in firm; errors robust", "moments u[f], u[f] * x[f] for f in firm"],
    ids=["kinks", "steps"],
)
def test_a_median_regression(criterion):
    from statsmodels.api import QuantReg

    noise = np.random.default_rng(2).normal(size=2400)
    firms = pd.concat([FIRMS] * 10).assign(y=lambda rows: 1 + 2 * rows.x + noise)
    design = np.tile(DESIGN, (10, 1))
    results = solved(f"let u[f] = (e[f] > 0) - 0.5; estimate {{ free a, b; {criterion} }}", firms)
    errors = np.sqrt(np.pi / 2 * np.diag(np.linalg.inv(design.T @ design)))
    close((results.estimates.estimate - QuantReg(firms.y, design).fit().params.values) / errors, 0, atol=0.1)
    # Some 50 observations lie within the differences, so a slope has a relative error of 14%.
    close(results.estimates.error, errors, 0.3)
    assert "without derivatives" in results.notes[0]


def test_quantiles_of_an_equilibrium_as_targets():
    text = """var v[f] > 0; v[f]^3 + v[f] = exp(mu + sd * x[f]); param unused = 1; param floor = 1 in (0, inf)
    estimate { free mu, sd, unused, floor
        match min(v[f] for f in firm) = 1 within 0.01; match max(v[f] for f in firm) = 2 within 0.02
        match floor = -1 within 1; match 0 * unused = 0 within 1 }"""
    table, back = solved(text).estimates, np.linalg.inv([[1, X.min()], [1, X.max()]])
    errors = np.linalg.norm(back * [4 / 2 * 0.01, 13 / 10 * 0.02], axis=1)
    close((table.estimate[:2] - back @ np.log([2, 10])) / errors, 0, atol=0.05)
    close(table.error[:2], errors, 1e-2)
    assert list(table.status) == ["", "", "not identified", "at its bound"]


def test_a_fixed_cost_from_the_share_of_firms_that_enter():
    text = """set firm[f] count 400; param a[f] ~ stratified(uniform(0, 1)); param F = 0.1 in (0, inf)
    market goods { var p[f], y[f] > 0; sells y[f] at p[f] if profit[f] >= F; conduct monopolistic
        y[f] = 4 * a[f] / p[f]^2 }
    maximize profit[f] = (p[f] - 1) * y[f] over y[f]
    let share = sum(exists(y[f]) for f in firm) / 400
    estimate { free F; match share = 0.6 within 0.05 }
    report error = se(share)"""
    with pytest.warns(UserWarning, match="firms enter one by one"):
        result = load(text).solve()
    # Profit is `a`, so the share is 1 - F, to within one firm in 400.
    close([*result.estimates.loc[0, ["estimate", "error"]], result["baseline"]["error"]], [0.4, 0.05, 0.05], atol=0.004)


def test_the_error_of_a_count_is_not_zero():
    text = f"""set draw[k] count 2000; param z[k] ~ stratified(normal(1.5, 1)); estimate {{ {NORMAL} }}
    report error = se(mean(z[k] > mu for k in draw))"""
    close(solved(text)["baseline"]["error"], stats.norm.pdf(X.mean(), 1.5) * X.std() / 240**0.5, 0.05)


SHARES = """param delta[f] = 0; param tax = 0; param observed[f] = exp(y[f] / 4) / 800; var share[f], inside[s] > 0
let utility[f] = exp(delta[f] + sd * x[f] - tax)
share[f] = utility[f] / (1 + inside[s]); inside[s] = sum(utility[f] for f in s)
calibrate inversion { free delta[f]; match share[f] = observed[f] }
estimate { free a, sd; moments delta[f] - a, (delta[f] - a) * x[f] for f in firm; subject_to inversion }
scenario taxed { tax = 1 }
report error = se(delta[1]); report sold = sum(share[f] for f in firm)
"""


def test_a_calibration_that_holds_at_every_trial():
    from statsmodels.api import OLS

    shares = pd.Series(np.exp(Y / 4) / 800)
    inside = shares.groupby(FIRMS.sector).transform("sum")
    peer, results = OLS(np.log(shares / (1 - inside)), DESIGN).fit(cov_type="HC0"), solved(SHARES)
    close([results.estimates.estimate, results.estimates.error], [peer.params, peer.bse], 1e-7)
    close(results["baseline"]["delta"], peer.resid + peer.params.iloc[0], 1e-7)
    close(results["baseline"]["error"], X[0] * peer.bse.iloc[1], 1e-5)
    close(results["taxed"]["sold"], special.expit(special.logit(inside[:3]) - 1).sum(), 1e-7)
    with pytest.raises(ModelError, match="frees `delta` a second time"):
        solved(SHARES.replace("free a, sd", "free a, sd, delta[f]"))


@pytest.mark.parametrize("method", ["mpec", "nested"])
def test_engine_replacement_against_value_iteration(method):
    random = np.random.default_rng(3)
    miles = random.integers(0, 20, 1000)
    replaced = 1.0 * (random.random(1000) < special.expit(0.3 * miles - 4))
    text = f"""set state[x] = 0..19; set bus[b] = rows(buses); param miles[b] = buses.miles; param new[b] = buses.new
    param price = 1; param wear = 0; var V[x]
    let keep[x] = -wear * x + 0.9 * V[min(x + 1, 19)]; let renew = -price + 0.9 * V[1]
    V[x] = log(exp(keep[x]) + exp(renew))
    estimate {{ free price, wear; likelihood (renew if new[b] else keep[miles[b]]) - V[miles[b]] for b in bus
        method {method} }}"""

    def loss(costs):
        values = np.zeros(20)
        for _ in range(300):
            keep, renew = (
                -costs[1] * np.arange(20) + 0.9 * np.append(values[1:], values[-1]),
                0.9 * values[1] - costs[0],
            )
            values = np.logaddexp(keep, renew)
        return -np.sum(np.where(replaced, renew, keep[miles]) - values[miles])

    from statsmodels.tools.numdiff import approx_hess

    table = load(text, buses=pd.DataFrame({"miles": miles, "new": replaced})).solve().estimates
    best = optimize.minimize(loss, [4, 0.1], jac="3-point").x
    close([table.estimate, table.error], [best, np.sqrt(np.diag(np.linalg.inv(approx_hess(best, loss))))], 1e-4)


def test_the_moments_of_a_continuum_have_exact_derivatives():
    text = """set plant[h] continuum; param z[h] ~ lognormal(0, 1); param F = 1 in (0, inf); param A = 2 in (0, inf)
    let survival = sum(1 for h in plant if A * z[h] >= F)
    estimate { free F; moments (x[f] > 1) - survival for f in firm }
    report error = se(survival)"""
    results, share = solved(text), np.mean(X > 1)
    close(results["baseline"]["F"], 2 * np.exp(stats.norm.isf(share)))
    close(results["baseline"]["error"], np.sqrt(share * (1 - share) / 240), 1e-6)
    assert not results.notes


@pytest.mark.parametrize("criterion", [NORMAL, "free mu, sd; moments x[f] - mu, (x[f] - mu)^2 - sd^2 for f in firm"])
@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_the_units_of_the_data_do_not_matter(criterion, unit):
    table = solved(f"estimate {{ {criterion} }}", FIRMS.assign(x=unit * X)).estimates
    close([*table.estimate, table.error[0]], unit * np.array([X.mean(), X.std(), X.std() / 240**0.5]), 1e-6)


def test_a_moment_in_steps_that_cannot_be_met_is_no_result():
    with pytest.raises(SolveError, match="every moment is met"):
        solved("estimate { free a; moments (x[f] > a) - 2 for f in firm }")


@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_iterated_moments_of_different_orders_do_not_depend_on_units(unit):
    text = """let u[f] = x[f] - mu
    estimate { free mu, sd; moments u[f], u[f]^2 - sd^2, u[f]^3 for f in firm; steps inf }"""
    plain, scaled = (solved(text, FIRMS.assign(x=x * X)).estimates[["estimate", "error"]] for x in (1, unit))
    close(scaled, unit * plain, 1e-6)
