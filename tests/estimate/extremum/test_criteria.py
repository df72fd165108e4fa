"""Weights, constraints, groups, starts, minimum distance and simulation, against closed forms and other libraries."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import close
from scipy import optimize, stats
from small_sample import FIRMS, LINE, NORMAL, W, X, Y, solved, statistics

from hfdsl import ModelError, SolveError

DESIGN = np.column_stack([np.ones_like(X), X])


def test_weights_count_observations_in_a_likelihood_and_weight_moments():
    from statsmodels.api import WLS

    results, repeated = solved(f"estimate {{ {NORMAL}; weights w[f] }}"), np.repeat(X, W)
    error = repeated.std() / W.sum() ** 0.5
    close(results.estimates[["estimate", "error"]], [[repeated.mean(), error], [repeated.std(), error / 2**0.5]])
    assert results.estimates.attrs["fits"][0]["left_out"] == {"have a weight of 0": (W == 0).sum()}
    table, peer = solved(f"estimate {{ {LINE}; weights w[f] }}").estimates, WLS(Y, DESIGN, W).fit(cov_type="HC0")
    close([table.estimate, table.error], [peer.params, peer.bse])


def test_two_way_clusters():
    from statsmodels.api import OLS

    groups = np.column_stack([FIRMS.town, W])
    peer = OLS(Y, DESIGN).fit(cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False})
    close(solved(f"estimate {{ {LINE}; errors robust by town[f], w[f] }}").estimates.error, peer.bse)


@pytest.mark.parametrize("method", ["mpec", "nested"])
def test_an_inequality_binds_or_changes_nothing(method):
    slack = solved(f"estimate {{ {NORMAL}; subject_to mu <= 10 * sd; method {method} }}")
    close(slack.estimates.estimate, [X.mean(), X.std()])
    assert statistics(slack)["binding"] == 0 and not slack.notes
    # With mu = sd, the first-order condition is a quadratic.
    root = (np.sqrt(X.mean() ** 2 + 4 * np.mean(X**2)) - X.mean()) / 2
    error = (240 * (3 * np.mean(X**2) / root**4 - 2 * X.mean() / root**3 - 1 / root**2)) ** -0.5
    tight = solved(f"estimate {{ {NORMAL}; subject_to mu <= sd; method {method} }}")
    close(tight.estimates[["estimate", "error"]], [[root, error]] * 2)
    assert "1 binding inequality" in tight.notes[0]


def test_what_a_constraint_fixes_has_no_error():
    table = solved(f"estimate {{ {NORMAL}; subject_to mu <= 1 and sd == 2 }}").estimates
    close(table[["estimate", "error"]], [[1, np.nan], [2, np.nan]])
    assert list(table.status) == ["at its bound", "fixed by a constraint"]
    with pytest.raises(SolveError, match="constraints do not hold"):
        solved(f"estimate {{ {NORMAL}; subject_to mu <= 1, mu >= 2 }}")


def test_effects_that_add_up_to_zero():
    text = """param d[s] = 0; let u[f] = x[f] - mu - d[s]
    estimate { free mu, d[s]; moments u[f], u[f] * (s == r) for f in firm
        subject_to sum(d[s] for s in sector) == 0 }"""
    table, groups = solved(text).estimates, FIRMS.groupby("sector").x
    close(table.estimate, [groups.mean().mean(), *(groups.mean() - groups.mean().mean())])
    close(table.error[0], np.sqrt((groups.var(ddof=0) / 80).sum()) / 3)


@pytest.mark.parametrize(
    "criterion",
    [
        "likelihood logpdf(normal(m[s], sd), x[f]) for f in firm; errors robust",
        "moments x[f] - m[s], (x[f] - m[s])^2 - sd^2, (x[f] - m[s]) * w[f] for f in firm",
    ],
)
def test_a_nested_fixed_point_gives_the_same_estimates(criterion):
    text = "var m[s], M > 0; m[s]^3 + M = exp(mu) + sd * mean(w[f] for f in s); M = mean(m[s]^2 for s in sector)\n"
    one, other = (
        solved(f"{text}estimate {{ free mu, sd; {criterion}; method {x} }}").estimates for x in ("mpec", "nested")
    )
    close(other[["estimate", "error"]], one[["estimate", "error"]], 1e-7)
    assert one.error.gt(0).all()


GROUPS = """param m[s] = 0; param d[s] = 1 in (0, inf); var P[s], total > 0
P[s] = exp(m[s]); total = sum(P[s] for s in sector)
estimate fit for s in sector { free m[s], d[s]; likelihood logpdf(normal(log(P[s]), d[s]), x[f]) for f in s }
report n[s] = fit.observations[s]; report error[s] = se(2 * m[s])
"""


def test_each_group_is_estimated_under_its_own_equations():
    result, groups = solved(GROUPS)["baseline"], FIRMS.groupby("sector").x
    close([result[x] for x in ("m", "d", "n")], [groups.mean(), groups.std(ddof=0), groups.size()])
    close(result["error"], 2 * groups.std(ddof=0) / 80**0.5, 1e-6)
    with pytest.raises(ModelError, match="takes each sector alone, but the equation on line 7 ties them"):
        solved(GROUPS.replace("exp(m[s])", "exp(m[s]) / total"))
    with pytest.raises(ModelError, match="one reads another's `m`"):
        solved(GROUPS.replace("exp(m[s])", "exp(sum(m[r] for r in sector))"))


def test_a_group_that_fails_is_marked_and_the_others_stand():
    text = """param m[s] = 0; param d[s] = 1 in (0, inf)
    estimate fit for s in sector { free m[s], d[s]; likelihood logpdf(lognormal(m[s], d[s]), x[f]) for f in s }
    report twice[s] = 2 * m[s]; report done[s] = fit.converged[s]"""
    firms = FIRMS.assign(x=np.where(np.arange(240) == 1, -1, np.exp(X)))
    results, means = solved(text, firms), FIRMS.groupby("sector").x.mean()
    close([results["baseline"]["twice"], results["baseline"]["done"]], [2 * means * [1, np.nan, 1], [1, 0, 1]])
    assert list(results.estimates.status) == ["", "", "failed", "failed", "", ""]
    assert 'for sector "b", it has no finite value' in results.notes[0]
    with pytest.raises(SolveError, match='`m` has no value for sector "b"'):
        solved(text + "; var total; total = sum(m[s] for s in sector)", firms)


def test_many_starts_find_the_higher_peak_and_count_who_reached_it():
    firms = FIRMS.assign(x=np.where(np.arange(240) < 100, X / 10 - 1, X / 10 + 2))
    text = "estimate { free mu; likelihood -log(0.01 + (x[f] - mu)^2) for f in firm; starts STARTS }"
    grid = np.linspace(-2, 3, 50_001)
    best = grid[np.log(0.01 + (firms.x.to_numpy() - grid[:, None]) ** 2).sum(axis=1).argmin()]
    assert solved(text.replace("STARTS", "1"), firms)["baseline"]["mu"] < 0
    results = solved(text.replace("STARTS", "12"), firms)
    close(results["baseline"]["mu"], best, atol=1e-4)
    assert 0 < statistics(results)["starts_at_best"] < statistics(results)["starts"] == 12


def test_minimum_distance_to_stated_targets():
    results = solved("estimate { free mu; match mu = 1 within 0.1; match mu = 2 within 0.2 }")
    close(results.estimates.loc[0, ["estimate", "error"]], [1.2, 125**-0.5])
    close([statistics(results)[x] for x in ("distance", "distance_p")], [20, stats.chi2.sf(20, 1)])
    bare = solved("estimate { free mu; match mu = 1; match mu = 2 }")
    close(bare.estimates.loc[0, ["estimate", "error"]], [1.5, np.nan])
    assert "no errors" in bare.notes[0]


def test_minimum_distance_to_earlier_estimates():
    from statsmodels.api import OLS

    peer, design = OLS(Y, DESIGN).fit(cov_type="HC0"), np.array([1.0, 2.0])
    weights = np.linalg.solve(peer.cov_params(), design)
    text = (
        f"estimate line {{ {LINE} }}\nestimate {{ free mu; match a = mu; match b = 2 * mu }}\nreport error = se(3 * mu)"
    )
    results, error = solved(text), (weights @ design) ** -0.5
    close(results.estimates.loc[2, ["estimate", "error"]], [weights @ peer.params * error**2, error])
    close(results["baseline"]["error"], 3 * error, 1e-6)


def test_simulated_moments_count_the_error_of_their_draws():
    text = """set draw[k] count 120; param z[k] ~ normal(0, 1)
    estimate { free mu; moments x[f] - mean(mu + z[k] for k in draw) for f in firm; simulation draw }"""
    results = solved(text)
    close(results["baseline"]["mu"], X.mean() - results["baseline"]["z"].mean())
    # The draws' part comes from 100 redraws, so its root has a relative error of 7%.
    close(np.sqrt(results.estimates.error**2 - X.var() / 240), 120**-0.5, 0.21)


def test_a_likelihood_ratio_and_its_kin_for_moments():
    from statsmodels.api import OLS

    text = "estimate fit { free a, b, sd; likelihood logpdf(normal(0, sd), e[f]) for f in firm; test flat = b == 0 }"
    found, peer = statistics(solved(text)), OLS(Y, DESIGN).fit()
    close([found["flat"], found["flat_p"]], peer.compare_lr_test(OLS(Y, DESIGN[:, 0]).fit())[:2], 1e-7)
    found = statistics(solved(f"estimate {{ {LINE}; test truth = a == 1 and b == 2 }}"))
    wald = OLS(Y, DESIGN).fit(cov_type="HC0").wald_test((np.eye(2), [1, 2]), use_f=False, scalar=True)
    close([found["truth"], found["truth_p"]], [wald.statistic, wald.pvalue], 1e-7)


def test_kolmogorov_smirnov():
    text = """set draw[k] in sector count 50; param z[k] ~ normal(1.5, 1)
    report gap[s] = ks_distance(x[f], z[k] for f in s for k in s if z[k] > 0)
    report p = ks_p_value(x[f], z[k] for f in firm for k in draw)"""
    result = solved(text)["baseline"]
    drawn, grid = result["z"].to_numpy().reshape(3, 50), np.append(X, result["z"])[:, None]
    gaps = [np.abs((X[at::3] <= grid).mean(1) - (z[z > 0] <= grid).mean(1)).max() for at, z in enumerate(drawn)]
    close([*result["gap"], result["p"]], [*gaps, stats.ks_2samp(X, drawn.ravel()).pvalue])


def test_perfect_prediction_is_no_estimate():
    text = "estimate { free a, b; likelihood -log(1 + exp((1 - 2 * y[f]) * (a + b * x[f]))) for f in firm }"
    dummy = 1.0 * (np.arange(240) < 30)
    table = solved(text, FIRMS.assign(x=dummy, y=np.maximum(dummy, W > 1))).estimates
    assert list(table.status) == ["", "not identified"]
    close(table.estimate[0], optimize.brentq(lambda a: 1 / (1 + np.exp(-a)) - np.mean(W[30:] > 1), -5, 5), 1e-6)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (f"{NORMAL}; weights x[f] - 1", "the weight is -"),
        (f"{NORMAL} if x[f] > mu", "cannot depend on `mu`"),
        (f"{NORMAL}; starts 0.5", "whole number from 1"),
        (f"{NORMAL}; strats 5", "Did you mean `starts`"),
        (f"{NORMAL}; subject_to mu < 1", "not a constraint"),
        (f"{NORMAL}; method newton", "no method `newton`"),
        (f"{NORMAL}; test t = a == 0", "restricts nothing"),
        (f"{NORMAL}; errors robust; test t = mu == 0", "does not hold under robust"),
        (f"{NORMAL}; simulation sector", "nothing that it reads is drawn"),
        (f"{NORMAL}; errors robust by 1", "one cluster"),
        (
            "free mu; moments (x[f] > mu) - 0.5 for f in firm; subject_to mu >= 0",
            "in steps, so it takes .* no constraint",
        ),
        ("free mu; match mu = 1 within 1; match mu = 2", "no error of their own"),
    ],
)
def test_faults(lines, message):
    with pytest.raises(ModelError, match=message):
        solved(f"estimate {{ {lines} }}")


def test_a_column_weights_and_clusters_indexed_moments():
    lines = "moments e[f] * x[f]^k for f in firm; weights firms.w + 1; errors robust by firms.town"
    found = solved(f"set power[k] = 0..1; estimate {{ free a, b; {lines} }}").estimates
    clusters = {"groups": FIRMS.town, "use_correction": False}
    peer = sm.WLS(Y, sm.add_constant(X), FIRMS.w + 1).fit(cov_type="cluster", cov_kwds=clusters)
    close([found.estimate, found.error], [peer.params, peer.bse], 1e-7)
