"""The EM test of one class against two."""

import numpy as np
import pandas as pd
from helpers import baseline, close
from scipy import optimize, stats

TEXT = "set sector[s] = d.sector; set firm[f] in sector = rows(d)\nreport p[s] = em_test(d.x[f] for f in s)"


def p_values(*samples):
    sectors = np.repeat(np.arange(len(samples)), [*map(len, samples)])
    return baseline(TEXT, d=pd.DataFrame({"sector": sectors, "x": np.concatenate(samples)}))["p"].to_numpy()


def statistic(x):
    """As Chen and Li define it, with a general optimiser for each maximum."""

    def densities(weight, classes):
        return np.array([weight, 1 - weight]) * stats.norm.pdf(x[:, None], classes[:2], np.exp(classes[2:]))

    def penalty(weight, classes):
        ratios = np.exp(2 * classes[2:]) / x.var()
        return np.log(1 - abs(1 - 2 * weight)) - 0.25 * np.sum(1 / ratios + np.log(ratios))

    def penalised(weight, classes):
        return np.log(densities(weight, classes).sum(axis=1)).sum() + penalty(weight, classes)

    def best(function, *starts):
        tries = (optimize.minimize(lambda at: -function(at), start, tol=1e-7) for start in starts)
        return min(tries, key=lambda found: found.fun).x

    def from_weight(weight):
        classes = best(lambda at: penalised(weight, at), [-1, 1, 0, 0], [2, 0, 0, 0])
        for _ in range(2):
            shares = densities(weight, classes) / densities(weight, classes).sum(axis=1, keepdims=True)

            def expected(weight, classes, shares=shares):
                return np.sum(shares * np.log(densities(weight, classes))) + penalty(weight, classes)

            classes = best(lambda at: expected(0.5, at), classes)
            weight = optimize.fminbound(lambda at, own=classes: -expected(at, own), 0, 1, xtol=1e-10)
        return penalised(weight, classes)

    null = penalised(0.5, np.repeat([x.mean(), np.log(x.std())], 2))
    return 2 * (max(map(from_weight, (0.1, 0.3, 0.5))) - null)


def test_the_statistic_is_as_defined():
    x = np.random.default_rng(0).normal(np.repeat([0, 2.5], [120, 30]), np.repeat([1, 1.5], [120, 30]))
    close(stats.chi2.isf(p_values(x, 1e4 - 50 * x), 2), statistic(x), 1e-3)


def test_one_class_is_rejected_at_about_the_level():
    rejected = np.sum(p_values(*np.random.default_rng(0).normal(size=(400, 200))) < 0.1)
    assert stats.binomtest(rejected, 400, 0.1).pvalue > 0.001


def test_a_sample_without_spread_is_one_class():
    close(p_values([3.0], [0.1, 0.1, 0.1]), 1)
