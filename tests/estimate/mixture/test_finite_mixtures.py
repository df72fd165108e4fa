"""Finite mixtures, against scikit-learn, SciPy and finite differences."""

import numpy as np
import pandas as pd
import pytest
from helpers import baseline, close, load, outside, slopes
from scipy import optimize, stats
from sklearn.mixture import GaussianMixture

from hfdsl.errors import ModelError, SolveError

DECLARED = """
set firm[f] = rows(d)
param x[f] = d.x
param floor = 0
param p = 0.5 in (0, 1); param m1 = 0; param m2 = 0; param s1 = 1 in (floor, inf); param s2 = 1 in (floor, inf)
"""
NAMES = ["p", "m1", "m2", "s1", "s2"]
TWO = "logpdf(mixture(p, normal(m1, s1), 1 - p, normal(m2, s2)), x[f])"


def sample(count=600, seed=0):
    random = np.random.default_rng(seed)
    return np.where(random.random(count) < 0.3, random.normal(4, 2, count), random.normal(0, 1, count))


def fitted(x, density=TWO, free="p, m1, m2, s1, s2", lines="", more="", set=None, **columns):
    text = f"{DECLARED}{more}\nestimate {{ free {free}; likelihood {density} for f in firm\n{lines} }}"
    return load(text, d=pd.DataFrame({"x": x, **columns})).solve(set=set).estimates.set_index("parameter")


def log_densities(values, x):
    p, m1, m2, s1, s2 = values
    return np.log(p * stats.norm.pdf(x, m1, s1) + (1 - p) * stats.norm.pdf(x, m2, s2))


def scikit_learn(x, classes=2, **options):
    options = {"n_init": 3, "tol": 1e-13, "reg_covar": 0, "max_iter": 5000, "random_state": 0, **options}
    return GaussianMixture(classes, **options).fit(x[:, None])


def statistics(table):
    return table.attrs["fits"][0]["statistics"]


@pytest.mark.parametrize(
    "density",
    [
        TWO,
        "log(p * exp(logpdf(normal(m1, s1), x[f])) + (1 - p) * exp(logpdf(normal(m2, s2), x[f])))",
        "log((p / s1 * exp(-((x[f] - m1) / s1)^2 / 2)"
        " + (1 - p) / s2 * exp(-(m2 - x[f])^2 / (2 * s2^2))) / 2.506628274631)",
        "logpdf(mixture(p, lognormal(m1, s1), 1 - p, lognormal(m2, s2)), exp(x[f])) + x[f]",
    ],
)
def test_a_mixture_is_found_from_equal_classes_however_it_is_written(density):
    x = sample()
    found, peer = fitted(x, density), scikit_learn(x)
    order = np.argsort(peer.means_.ravel())
    expected = [peer.weights_[order[0]], *peer.means_.ravel()[order], *np.sqrt(peer.covariances_.ravel()[order])]
    close(found.estimate[NAMES], expected, atol=1e-4)
    close(found.log_likelihood["p"], peer.score(x[:, None]) * len(x))
    # The declared start, with equal classes, cannot part them.
    assert statistics(found)["starts"] == 20 and 10 < statistics(found)["starts_at_best"] < 20


def test_errors_are_those_of_finite_differences():
    x = sample()
    plain, clusters = fitted(x), np.arange(len(x)) // 5
    values = plain.estimate[NAMES].to_numpy()
    scores = slopes(lambda at: log_densities(at, x), values)
    inverse = np.linalg.inv(-slopes(lambda at: slopes(lambda v: log_densities(v, x), at, 1e-4).sum(0), values, 1e-4))
    close(plain.error[NAMES], np.sqrt(np.diag(inverse)), 1e-4)
    for line, rows in (("robust", scores), ("robust by d.cluster[f]", scores.reshape(-1, 5, 5).sum(axis=1))):
        found = fitted(x, lines=f"errors {line}", cluster=clusters)
        close(found.error[NAMES], np.sqrt(np.diag(inverse @ rows.T @ rows @ inverse)), 1e-4)


@pytest.mark.parametrize("floor", [0.001, 0.05])
def test_the_likelihood_of_real_margins_is_no_worse_than_scikit_learns(floor):
    firms = pd.read_csv(outside("forbes2000/Forbes2000.csv"))
    x = np.log(firms.sales / (firms.sales - firms.profits).where(firms.sales > firms.profits)).dropna().to_numpy()
    assert len(x) == 1987
    found = fitted(x, set={"floor": floor})
    peers = [
        scikit_learn(x, reg_covar=floor**2, n_init=5, tol=1e-9, init_params=way) for way in ("kmeans", "k-means++")
    ]
    close(found.log_likelihood["p"], log_densities(found.estimate[NAMES], x).sum())
    assert found.log_likelihood["p"] >= max(peer.score(x[:, None]) for peer in peers) * len(x)
    assert found.estimate[["s1", "s2"]].min() >= floor


def test_three_classes_over_a_set_share_a_variance():
    x = np.random.default_rng(1).normal(np.repeat([0, 4, 9], [300, 200, 100]))
    more = (
        "set kind[k, n] = 1..3; param m[k] = 0; param a[k] = 0\nparam w[k] = exp(a[k]) / sum(exp(a[n]) for n in kind)"
    )
    density = "log(sum(w[k] * exp(logpdf(normal(m[k], s1), x[f])) for k in kind))"
    found, peer = (
        fitted(x, density, "m[k], s1; free a[k] if k > 1", more=more),
        scikit_learn(x, 3, covariance_type="tied"),
    )
    close(found.estimate[["m[1]", "m[2]", "m[3]"]], np.sort(peer.means_.ravel()), atol=1e-5)
    close(found.estimate["s1"] ** 2, peer.covariances_.item(), 1e-5)


def test_units_and_the_order_of_rows_do_not_matter_and_declared_means_name_the_classes():
    x = sample()
    plain, other = fitted(x).estimate, fitted(1e6 * x[::-1] + 1e9, set={"m1": 1}).estimate
    close([1 - other.p, (other.m2 - 1e9) / 1e6, other.s1 / 1e6], [plain.p, plain.m1, plain.s2], 1e-6)


def test_a_weight_counts_as_repeated_rows():
    x = sample(200)
    counts = np.arange(len(x)) % 3
    close(fitted(x, lines="weights d.n[f]", n=counts).estimate, fitted(np.repeat(x, counts)).estimate, 1e-7)


@pytest.mark.filterwarnings("ignore:the estimate leaves")
def test_a_class_on_one_value_rests_on_the_floor_and_without_one_is_refused():
    x = np.append(np.random.default_rng(0).normal(size=100), np.full(50, 9.0))
    found = fitted(x, set={"floor": 0.01})
    close(found.estimate[NAMES], [2 / 3, x[:100].mean(), 9, x[:100].std(), 0.01])
    assert found.status["s2"] == "at its bound" and np.isnan(found.error["s2"])
    close(found.error["m2"], 0.01 / np.sqrt(50))
    with pytest.raises(SolveError, match="floor"):
        fitted(np.repeat([0.0, 9.0], 50), set={"m2": 1})


@pytest.mark.filterwarnings("ignore:the estimate leaves")
def test_a_bound_on_a_weight_gives_the_best_point_within_it():
    x = sample()
    found = fitted(
        x, TWO.replace("(p", "(q").replace("- p", "- q"), "q, m1, m2, s1, s2", more="param q = 0.5 in [0.4, 0.6]"
    )
    peer = optimize.minimize(lambda at: -log_densities([0.6, *at], x).sum(), [0, 4, 1, 2], tol=1e-10)
    close(found.log_likelihood["q"], -peer.fun)
    assert found.status["q"] == "at its bound"


def test_classes_far_apart_are_their_own_samples():
    x = np.random.default_rng(0).normal(np.repeat([0, 1e8], [200, 100]))
    close(fitted(x).estimate[NAMES], [2 / 3, x[:200].mean(), x[200:].mean(), x[:200].std(), x[200:].std()], 1e-6)


def test_a_single_start_is_the_declared_one_and_a_saddle_is_no_result():
    x = sample()
    close(fitted(x, lines="starts 1", set={"m2": 1}).estimate, fitted(x).estimate, 1e-7)
    with pytest.raises(SolveError, match="no start reached a peak"):
        fitted(x, lines="starts 1")


def test_weights_must_add_up():
    with pytest.raises(ModelError, match="do not add up to 1"):
        fitted(sample(), TWO.replace("1 - p", "q"), "p, q, m1, m2, s1, s2", more="param q = 0.5 in (0, 1)")


def test_mixtures_of_regressions_and_of_counts():
    random = np.random.default_rng(2)
    first, z = random.random(400) < 0.3, random.normal(size=400)
    x = random.normal(np.where(first, 2, -1) * z, 0.5)
    found = fitted(x, TWO.replace("m1", "m1 * d.z[f]").replace("m2", "m2 * d.z[f]"), z=z)
    peer = optimize.minimize(
        lambda v: -log_densities([v[0], v[1] * z, v[2] * z, *v[3:]], x).sum(),
        [0.3, 2, -1, 0.5, 0.5],
        method="Nelder-Mead",
        tol=1e-8,
    )
    close(found.log_likelihood["p"], -peer.fun)

    x = random.binomial(10, np.where(first, 0.8, 0.3))
    more = "param a = 0.5 in (0, 1); param b = 0.5 in (0, 1)"
    found = fitted(x, "logpdf(mixture(p, binomial(10, a), 1 - p, binomial(10, b)), x[f])", "p, a, b", more=more)

    def loss(v):
        return -np.log(v[0] * stats.binom.pmf(x, 10, v[1]) + (1 - v[0]) * stats.binom.pmf(x, 10, v[2])).sum()

    close(found.log_likelihood["p"], -optimize.minimize(loss, [0.3, 0.8, 0.3], method="Nelder-Mead", tol=1e-10).fun)


@pytest.mark.filterwarnings("ignore:.*the estimate")
@pytest.mark.parametrize("groups", ["for s in sector", ""])
def test_each_sector_has_the_estimates_that_it_has_alone(groups):
    samples = [sample(300, 1), 2 * sample(500, 2)]
    table = pd.DataFrame({"sector": np.repeat([1, 2], [300, 500]), "x": np.concatenate(samples)}).sample(
        frac=1, random_state=0
    )
    text = f"""
        set sector[s] = d.sector; set firm[f] in sector = rows(d); param x[f] = d.x
        param p[s] = 0.5 in (0, 1); param m1[s] = 0; param m2[s] = 0
        param s1[s] = 1 in (0, inf); param s2[s] = 1 in (0, inf)
        estimate {groups} {{
            free p[s], m1[s], m2[s], s1[s], s2[s]
            likelihood logpdf(mixture(p[s], normal(m1[s], s1[s]), 1 - p[s], normal(m2[s], s2[s])), x[f]) for f in firm
        }}"""
    found = load(text, d=table).solve().estimates.set_index("parameter")[["estimate", "error"]]
    for sector, x in enumerate(samples, 1):
        close(found.loc[[f"{name}[{sector}]" for name in NAMES]], fitted(x).loc[NAMES, found.columns], 1e-6)


def test_the_posterior_is_scikit_learns():
    x = sample()
    text = f"""{DECLARED}
        set kind[k] = 1..2
        estimate {{ free p, m1, m2, s1, s2; likelihood {TWO} for f in firm }}
        report chance[f, k] = posterior(mixture(p, normal(m1, s1), 1 - p, normal(m2, s2)), x[f], k)"""
    peer = scikit_learn(x)
    expected = peer.predict_proba(x[:, None])[:, np.argsort(peer.means_.ravel())]
    close(baseline(text, d=pd.DataFrame({"x": x}))["chance"].unstack(), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("posterior(normal(0, 1), 0, 1)", "needs a `mixture`"),
        ("posterior(mixture(0.5, normal(0, 1), 0.5, normal(1, 1)), 0, 3)", "numbered from 1 to 2"),
    ],
)
def test_a_posterior_needs_a_class_of_a_mixture(call, message):
    with pytest.raises(ModelError, match=message):
        baseline(f"report chance = {call}")


@pytest.mark.filterwarnings("ignore:.*the estimate")
def test_a_group_that_fails_leaves_the_others_and_later_blocks():
    x = sample(300)
    table = pd.DataFrame({"sector": np.repeat([1, 2], [300, 3]), "x": [*x, 1, 1, 1]})
    text = """
        set sector[s] = d.sector; set firm[f] in sector = rows(d); param x[f] = d.x
        param p[s] = 0.5 in (0, 1); param m1[s] = 0; param m2[s] = 0; param sd[s] = 1 in (0, inf); param a[s] = 0
        estimate first for s in sector {
            free p[s], m1[s], m2[s], sd[s]
            likelihood logpdf(mixture(p[s], normal(m1[s], sd[s]), 1 - p[s], normal(m2[s], sd[s])), x[f]) for f in firm
        }
        estimate second for s in sector { free a[s]; likelihood -abs(x[f] - m1[s] - a[s]) for f in firm }"""
    found = load(text, d=table).solve().estimates.set_index("parameter")
    assert list(found.status[["p[1]", "a[1]", "p[2]", "a[2]"]]) == ["", "at a kink", "failed", "failed"]
    assert np.sort(x)[149] - 1e-9 <= found.estimate[["m1[1]", "a[1]"]].sum() <= np.sort(x)[150] + 1e-9


def test_an_error_spans_a_mixture_and_another_block():
    """At the estimates the mixture's mean is the sample's, so their difference has no error."""
    text = f"""{DECLARED}param mu = 0
        estimate classes {{ free s2, m2, p, m1, s1; likelihood {TWO} for f in firm }}
        estimate centre {{ free mu; moments x[f] - mu for f in firm }}
        report difference = se(p * m1 + (1 - p) * m2 - mu)
        report total = se(p * m1 + (1 - p) * m2 + mu)"""
    x = sample()
    found = baseline(text, d=pd.DataFrame({"x": x}))
    close([found["difference"], found["total"]], [0, 2 * x.std() / np.sqrt(len(x))], atol=1e-6)


@pytest.mark.parametrize("mean, multiple", [("h[3] + m2", 4), ("h[3]", 3)])
def test_a_recursion_in_a_freed_value_is_refused_unless_it_is_a_variable(mean, multiple):
    """Inlining only the first level of `h` would leave `h[2]` at its declared value, and give a wrong `m2`."""
    x, time, formula = sample(), "set time[t] = 1..3\n", "(m2 if t == 1 else h[t - 1] + m2)"
    density = TWO.replace("m2", mean)
    with pytest.raises(ModelError, match="`h` is defined in terms of itself") as caught:
        fitted(x, density, more=f"{time}param h[t] = {formula}")
    assert "make it a `var`" in caught.value.hint
    found = fitted(x, density, more=f"{time}var h[t]; h[t] = {formula} for t in time", set={"m2": 1})
    close(multiple * found.estimate["m2"], fitted(x, set={"m2": 4}).estimate["m2"], rtol=1e-5)
