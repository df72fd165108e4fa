import numpy as np
import pandas as pd
import pytest
from helpers import baseline, close, load
from scipy import stats

from hfdsl import ModelError

LAWS = {
    "normal(1, 2)": stats.norm(1, 2),
    "lognormal(1, 0.5)": stats.lognorm(0.5, scale=np.e),
    "pareto(3)": stats.pareto(3),
    "pareto(0.5, 2)": stats.pareto(0.5, scale=2),
    "frechet(4)": stats.invweibull(4),
    "frechet(0.8, 3)": stats.invweibull(0.8, scale=3),
    "gamma(2.5, 3)": stats.gamma(2.5, scale=3),
    "gumbel(1, 2)": stats.gumbel_r(1, 2),
    "exponential(4)": stats.expon(scale=0.25),
    "truncated(exponential(2), 30, inf)": stats.expon(30, 0.5),
    "uniform(-1, 3)": stats.uniform(-1, 4),
    "beta(2.3, 35)": stats.beta(2.3, 35),
    "truncated(normal(0, 1), -1, 2)": stats.truncnorm(-1, 2),
    "truncated(normal(0, 1), 12, inf)": stats.truncnorm(12, np.inf),
    "truncated(pareto(2), 3, 9)": stats.truncpareto(2, 3, scale=3),
    "geometric(0.2)": stats.geom(0.2, loc=-1),
    "truncated(geometric(0.2), 1, inf)": stats.geom(0.2),
    "binomial(20, 0.3)": stats.binom(20, 0.3),
}
FIRMS = "set firm[f] count 4000\n"


@pytest.mark.parametrize("law", LAWS)
def test_draws_and_densities_follow_scipy(law):
    text = f"param x[f] ~ {law}\nparam even[f] ~ stratified({law})\n"
    text += f"report density[f] = logpdf({law}, x[f])\nreport below[f] = cdf({law}, x[f])"
    result, peer = baseline(FIRMS + text), LAWS[law]
    x = result["x"].to_numpy()
    close(result["below"], peer.cdf(x), atol=1e-10)
    close(result["density"], peer.logpmf(x) if hasattr(peer, "pmf") else peer.logpdf(x), atol=1e-10)
    # 0.031 is the 0.1% critical value of the Kolmogorov-Smirnov distance; strata keep it below 1 / n.
    for drawn, limit in ((x, 0.031), (result["even"], 1 / 4000)):
        assert np.abs(stats.ecdf(drawn).cdf.evaluate(drawn) - peer.cdf(drawn)).max() <= limit


def test_a_mixture():
    law = "mixture(0.3, normal(-2, 1), 0.7, uniform(0, 1))"
    result = baseline(FIRMS + f"param x[f] ~ {law}\nreport density[f] = logpdf({law}, x[f])")
    assert stats.kstest(result["x"], lambda x: 0.3 * stats.norm.cdf(x, -2) + 0.7 * stats.uniform.cdf(x)).pvalue > 0.001
    close(result["density"], np.log(0.3 * stats.norm.pdf(result["x"], -2) + 0.7 * stats.uniform.pdf(result["x"])))


@pytest.mark.parametrize("tau", [0, 0.5, 0.935, 0.999, 1])
@pytest.mark.parametrize("copula", ["gumbel", "gaussian"])
def test_copulas_have_their_tau_margins_and_shape(copula, tau):
    text = f"param tau = {tau}\nparam (x[f], y[f]) ~ {copula}_copula(tau, pareto(0.5), uniform(0, 1))"
    result = baseline("set firm[f] count 20000\n" + text)
    u, v = stats.pareto(0.5).cdf(result["x"]), result["y"].to_numpy()
    assert abs(stats.kendalltau(u, v).statistic - tau) <= 0.02 * (1 - tau) + 1e-4
    assert stats.kstest(v, "uniform").pvalue > 0.001
    if tau == 0.5:
        r = np.sin(np.pi / 4)
        both = (
            0.9 ** (2**0.5)
            if copula == "gumbel"
            else stats.multivariate_normal([0, 0], [[1, r], [r, 1]]).cdf([stats.norm.ppf(0.9)] * 2)
        )
        assert abs(np.mean((u < 0.9) & (v < 0.9)) - both) < 0.008


@pytest.mark.parametrize("first", [1.5, 0])
def test_mvnormal_has_its_covariance_also_with_a_zero_variance(first):
    covariance = "[[d^2, d / 2, 0], [d / 2, 1, -0.6], [0, -0.6, 1]]"
    text = f"param d = {first}\nparam (x[f], y[f], z[f]) ~ mvnormal([1, 2, 3], {covariance})"
    result = baseline("set firm[f] count 40000\n" + text)
    drawn = np.array([result[name] for name in "xyz"])
    close(drawn.mean(axis=1), [1, 2, 3], atol=0.03)
    close(np.cov(drawn), [[first**2, first / 2, 0], [first / 2, 1, -0.6], [0, -0.6, 1]], atol=0.05)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        ("pareto(k)", "a positive shape"),
        ("normal(0, k)", "a standard deviation of 0 or more"),
        ("binomial(2.5, 0.5)", "a whole number of trials"),
        ("mixture(0.5, pareto(1), 0.6, pareto(2))", "add up to 1"),
        ("truncated(uniform(0, 1), 2, 3)", "some probability between its ends"),
        ("normal(0)", r"Write `normal\(mean, sd\)`"),
        ("paretto(2)", "Did you mean `pareto`"),
        ("gumbel_copula(0.5, pareto(1), pareto(1))", "draws 2 values"),
    ],
)
def test_bad_distributions_are_refused(law, message):
    with pytest.raises(ModelError, match=message):
        baseline(f"{FIRMS}param k = -1\nparam x[f] ~ {law}")


SAMPLE = """
set sector[s] count 50
param zeta = 0.2; param xi = 3
param n[s] ~ geometric(zeta)
set firm[f] in sector count n[s]
param a[f] ~ pareto(xi)
report first[s] = sum(a[f] for f in s if rank(-f for f in s) == 1)
report average = mean(log(a[f]) for f in firm)
scenario thin { xi = 6 }
scenario crowded { zeta = 0.1 }
"""


def test_one_seed_gives_one_sample_which_scenarios_share():
    results, again, other = (load(SAMPLE).solve(seed=seed) for seed in (4, 4, 5))
    base = results["baseline"]
    assert base["a"].equals(again["baseline"]["a"]) and base["average"] != other["baseline"]["average"]
    close(results["thin"]["a"], base["a"] ** 0.5)
    assert (results["crowded"]["n"] >= base["n"]).all() and len(results["crowded"]["a"]) > len(base["a"])
    close(results["crowded"]["first"][base["n"] > 0], base["first"][base["n"] > 0])


def test_a_draw_belongs_to_its_key_not_its_row():
    text, firms = "set firm[f] = firms.name\nparam a[f] ~ normal(0, 1)", pd.DataFrame({"name": list("abcde")})
    assert baseline(text, firms=firms)["a"].to_dict() == baseline(text, firms=firms[::-1])["a"].to_dict()


def test_draws_are_smooth_in_a_freed_parameter():
    drawn = baseline(SAMPLE)["average"]
    close(baseline(SAMPLE + "calibrate { free xi; match average = 0.1 }")["xi"], 3 * drawn / 0.1)


def test_replications_report_the_error_of_the_mean():
    model = load(SAMPLE)
    singles = [model.solve(seed=seed, scenarios=[])["baseline"]["average"] for seed in (2, 3, 4)]
    close(model.replicate(3, seed=2, scenarios=[]).loc["baseline", "average"], [np.mean(singles), stats.sem(singles)])


def test_a_continuum_refuses_what_it_cannot_integrate():
    with pytest.raises(ModelError, match="cannot be integrated over `frechet`"):
        load("set good[j] continuum; param z[j] ~ frechet(4)")
