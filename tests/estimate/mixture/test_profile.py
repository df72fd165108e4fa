"""Profile search, against closed forms and trying every kink."""

import numpy as np
import pandas as pd
import pytest
from helpers import baseline, close, load
from scipy import optimize, stats

from hfdsl import ModelError

pytestmark = pytest.mark.filterwarnings("ignore:the estimate leaves")

DECLARED = """
set firm[f] = rows(d); param x[f] = d.x
param a = 0; param m1 = 0; param m2 = 0; param p = 0.5 in (0, 1); param s1 = 1 in [0.1, inf); param s2 = 1 in [0.1, inf)
"""


def fitted(free, density, **columns):
    text = f"{DECLARED}estimate {{ free {free}; likelihood {density} for f in firm }}"
    return load(text, d=pd.DataFrame(columns)).solve().estimates.set_index("parameter")


def split_sample(count, seed):
    random = np.random.default_rng(seed)
    return 1 + np.where(random.random(count) < 0.4, -1, 0.7) * np.abs(random.normal(size=count))


@pytest.mark.parametrize("seed", range(3))
def test_a_faint_threshold_is_the_best_of_all(seed):
    random = np.random.default_rng(seed)
    x = np.sort(random.normal(size=400))
    y = random.normal(np.where(x > 0.4, 0.2, 0))
    found = fitted("a, m1, m2, s1", "logpdf(normal(m1 if x[f] > a else m2, s1), d.y[f])", x=x, y=y)
    squares = [at * y[:at].var() + (len(y) - at) * y[at:].var() for at in range(1, len(y))]
    cut = 1 + np.argmin(squares)
    assert x[cut - 1] <= found.estimate["a"] < x[cut]
    close(found.estimate[["m1", "m2", "s1"]], [y[cut:].mean(), y[:cut].mean(), np.sqrt(min(squares) / len(y))], 1e-8)
    assert found.status["a"] == "at a kink" and np.isnan(found.error["a"])
    close(found.error["m2"], found.estimate["s1"] / np.sqrt(cut), 1e-7)


def test_the_centre_of_a_laplace_is_the_median_and_a_paretos_minimum_the_least_value():
    x = 2 * (1 + np.random.default_rng(0).pareto(3, 301))
    laplace = fitted("a, s1", "-abs(x[f] - a) / s1 - log(2 * s1)", x=x)
    close(laplace.estimate, [np.median(x), np.abs(x - np.median(x)).mean()])
    pareto = fitted("s1, s2", "logpdf(pareto(s1, s2), x[f])", x=x)
    shape = 1 / np.log(x / x.min()).mean()
    close([*pareto.estimate, pareto.error["s1"]], [shape, x.min(), shape / np.sqrt(len(x))])
    assert laplace.status["a"] == pareto.status["s2"] == "at a kink"


@pytest.mark.parametrize("added", ["", " + 0.001 * x[f]"], ids=["in closed form", "by search"])
@pytest.mark.parametrize("seed", range(2))
def test_a_split_normal_with_a_free_share_is_the_best_of_a_fine_grid(added, seed):
    x = split_sample(200, seed)

    def profile(mode):
        sides = [np.abs(x[own] - mode) for own in (x < mode, x >= mode)]
        spreads = [max(np.sqrt(np.mean(own**2)), 0.1) for own in sides]
        return sum(
            (np.log(len(own) / len(x)) + stats.halfnorm.logpdf(own, scale=sd)).sum()
            for own, sd in zip(sides, spreads, strict=True)
        )

    inner = np.sort(x)[1:-1]
    modes = np.concatenate([inner - 1e-12, inner + 1e-12, np.linspace(inner[0], inner[-1], 200)])
    heights = [profile(mode) for mode in modes]
    found = fitted("a, s1, s2, p", f"logpdf(split_normal(a, s1, s2, p), x[f]){added}", x=x)
    close(found.log_likelihood["a"] - (0.001 * x.sum() if added else 0), max(heights))
    close(found.estimate["a"], modes[np.argmax(heights)])


def test_a_continuous_split_normal_has_a_regular_mode():
    x = split_sample(300, 0)

    def loss(values):
        mode, below, above = values
        return len(x) * np.log(below + above) + np.sum(((x - mode) / np.where(x < mode, below, above)) ** 2) / 2

    found = fitted("a, s1, s2", "logpdf(split_normal(a, s1, s2), x[f])", x=x)
    close(found.estimate, optimize.minimize(loss, [1, 1, 1], method="Nelder-Mead", tol=1e-11).x, 1e-6)
    assert (found.status == "").all() and (found.error > 0).all()


@pytest.mark.parametrize(("law", "share"), [("split_normal(1, 2, 0.5)", 0.8), ("split_normal(1, 2, 0.5, 0.3)", 0.3)])
def test_a_split_normal_is_two_half_normals(law, share):
    found = baseline(f"""
        set firm[f] count 200
        param x[f] ~ stratified({law})
        param far[f] ~ truncated({law}, 6, inf)
        report level[f] = cdf({law}, x[f])
        report density[f] = exp(logpdf({law}, x[f]))""")
    x, low, high = found["x"].to_numpy(), stats.halfnorm(scale=2), stats.halfnorm(scale=0.5)
    close(found["level"], np.where(x < 1, share * low.sf(1 - x), share + (1 - share) * high.cdf(x - 1)))
    close(found["density"], np.where(x < 1, share * low.pdf(1 - x), (1 - share) * high.pdf(x - 1)))
    close(np.floor(200 * np.sort(found["level"])), np.arange(200))
    assert stats.kstest(found["far"], stats.truncnorm(10, np.inf, 1, 0.5).cdf).pvalue > 0.001


@pytest.mark.filterwarnings("ignore:the estimate was searched")
def test_a_threshold_in_moments_leaves_its_start():
    x = np.random.default_rng(0).normal(size=600)
    text = f"""{DECLARED} param y[f] = d.y; let e[f] = y[f] - (1 + m1 if x[f] > a else 0)
    estimate {{ free a, m1; moments e[f], e[f] * x[f] for f in firm }}"""
    y = 3 * (x > 0.6) + np.random.default_rng(1).normal(0, 0.1, 600)
    found = load(text, d=pd.DataFrame({"x": x, "y": y})).solve().estimates
    close(found.estimate, [0.6, 2], atol=0.06)


def test_a_threshold_is_not_left_at_its_start_under_a_constraint():
    with pytest.raises(ModelError, match="`a` is a threshold"):
        fitted("a, m1; subject_to m1 >= 0", "logpdf(normal(m1 if x[f] > a else 0, 1), x[f])", x=np.linspace(-1, 3, 50))
