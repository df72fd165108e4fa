"""The selection models against Yang's aggregate formulas, written out with SciPy, and against simulated firms."""

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, close
from scipy import optimize, special, stats

import hfdsl

ETA = 3
# Sector 3134 cannot have a zero correlation between productivity and the capital wedge.
SECTORS = pd.read_csv(ROOT / "models" / "data" / "selection" / "sectors.csv").query("isic in (3134, 3211, 3420)")


class Sector:
    """The logs of productivity and of both wedges. A firm survives if its index (39) is above the cutoff."""

    def __init__(self, row, entry_ratio):
        self.alpha = row.capital_share
        ay, ak, yk = row.corr_ay, row.corr_ak, row.corr_yk
        sd = np.array([row.sd_a, row.sd_y, row.sd_k])
        self.factor = sd[:, None] * np.linalg.cholesky([[1, ay, ak], [ay, 1, yk], [ak, yk, 1]])
        self.sales = (ETA - 1) * np.array([1, -1, -self.alpha])
        self.overhead = np.array([0, 0, self.alpha])
        self.profit = self.sales - [0, 1, 0]
        self.index = (self.profit - self.overhead) @ self.factor
        self.cutoff = optimize.brentq(lambda cutoff: self.entry_value(cutoff) - entry_ratio, -30, 30, xtol=1e-13)

    def integral(self, powers, cutoff=None):
        """Lemma 1."""
        slopes, cutoff = powers @ self.factor, self.cutoff if cutoff is None else cutoff
        return np.exp(slopes @ slopes / 2) * special.ndtr((slopes @ self.index - cutoff) / np.linalg.norm(self.index))

    def entry_value(self, cutoff):
        return self.integral(self.profit, cutoff) * np.exp(-cutoff) - self.integral(self.overhead, cutoff)

    def survival(self):
        return self.integral(np.zeros(3))

    def tfp(self):
        """Proposition 5, with the mean wedges of (50) and (51)."""
        sales, net = self.integral(self.sales), self.integral(self.profit)
        wedge = (net / self.integral(self.profit - [0, 0, 1])) ** self.alpha * sales / net
        return (sales / self.survival()) ** (1 / (ETA - 1)) * wedge


@pytest.fixture(scope="module")
def results():
    return hfdsl.load("selection", data={"sectors": SECTORS}).solve()


def peers(results, **changes):
    ratios = results["baseline"]["delta"] * results["baseline"]["Fe"].to_numpy() / SECTORS["overhead"]
    return [Sector(row, ratio) for row, ratio in zip(SECTORS.assign(**changes).itertuples(), ratios, strict=True)]


CORRELATIONS = {name: 0.67 * SECTORS[name] for name in ("corr_ay", "corr_ak", "corr_yk")}
DISPERSIONS = {name: 0.67 * SECTORS[name] for name in ("sd_y", "sd_k")}
REFORMS = {
    "baseline": {},
    "benchmark": {"sd_y": 0, "sd_k": 0},
    "no_output_wedges": {"sd_y": 0},
    "no_capital_wedges": {"sd_k": 0},
    "uncorrelated_AY": {"corr_ay": 0},
    "uncorrelated_YK": {"corr_yk": 0},
    "partial_1": DISPERSIONS | CORRELATIONS,
    "partial_2": DISPERSIONS,
    "complete": {"sd_y": 0, "sd_k": 0},
}


@pytest.mark.parametrize("reform", REFORMS)
def test_survival_and_tfp_are_those_of_proposition_5(results, reform):
    result, before, after = results[reform], peers(results), peers(results, **REFORMS[reform])
    close(result["survival"], [sector.survival() for sector in after], 1e-7)
    gains = np.log([new.tfp() / old.tfp() for old, new in zip(before, after, strict=True)])
    close(result["log_intensive"] + result["log_zombies"] + result["log_residual"], gains, atol=1e-7)
    close(result["log_overall"] - result["log_variety"] - result["log_fixed_inputs"], gains, atol=1e-7)


def test_sectors_share_labor_and_capital_as_in_63_and_65(results):
    result, sectors, alpha = results["baseline"], peers(results), SECTORS["capital_share"].to_numpy()
    net = np.array([x.integral(x.profit) / x.integral(x.sales) for x in sectors])
    close(result["Ls"] / result["L"], (1 - alpha) * net / ((1 - alpha) @ net), 1e-7)
    rents = []
    for x in sectors:
        scale = np.exp(x.cutoff) / x.integral(x.profit) / ETA
        production = (1 - 1 / ETA) * x.integral(x.profit - [0, 0, 1]) / x.integral(x.profit)
        rents.append(production + scale * (x.integral(x.overhead - [0, 0, 1]) + x.entry_value(x.cutoff)))
    close(0.1 * result["K"] / result["L"], (alpha * net) @ rents / ((1 - alpha) @ net), 1e-7)


def test_an_impossible_correlation_stops_at_the_edge(results):
    found = results["uncorrelated_AK"]["rhoAK"].to_numpy()
    close(found[1:], 0)
    close(np.linalg.det([[1, 0.8, found[0]], [0.8, 1, -0.64], [found[0], -0.64, 1]]), 0, atol=1e-4)


def test_simulated_firms_have_the_printed_median_and_the_split_of_1_16(results):
    shocks = special.ndtri(stats.qmc.Sobol(3, seed=0).random(2**18))
    result = results["benchmark"]
    for at, (old, new) in enumerate(zip(peers(results), peers(results, sd_y=0, sd_k=0), strict=True)):
        draws, before, after = shocks @ old.factor.T, shocks @ old.index > old.cutoff, shocks @ new.index > new.cutoff
        median = ETA * np.median(np.exp(draws[before] @ old.sales - old.cutoff))
        close(100 / median, SECTORS["overhead_percent"].iloc[at], 0.01)
        # The mean of a power of productivity is too heavy-tailed to sample, so the first draw is shifted by that power.
        shifted = shocks + np.array([(ETA - 1) * old.factor[0, 0], 0, 0])
        was, will = shifted @ old.index > old.cutoff, shifted @ new.index > new.cutoff
        kept, either, efficient = np.log(
            [was.mean() / before.mean(), (was | will).mean() / (before | after).mean(), will.mean() / after.mean()]
        ) / (ETA - 1)
        close(result["log_zombies"].iloc[at], efficient - either, atol=2e-3)
        close(result["log_residual"].iloc[at], either - kept, atol=2e-3)


def test_a_sector_reformed_alone_gains_variety_with_its_net_sales(results):
    def firms(x):
        """Per unit of spending: mean profit is the cutoff's multiple of overhead, and profits are net
        sales over eta.
        """
        return x.survival() * np.exp(x.cutoff) / x.integral(x.sales)

    gains = [firms(new) / firms(old) for old, new in zip(peers(results), peers(results, sd_y=0, sd_k=0), strict=True)]
    close(results["benchmark"]["variety"], 100 * (stats.gmean(gains) ** (1 / (ETA - 1)) - 1), 1e-6)


@pytest.fixture(scope="module")
def fixed_costs():
    return hfdsl.load("selection/fixed_costs").solve()


@pytest.mark.parametrize(("scenario", "sd_wedge", "sd_overhead"), [("baseline", 0, 4), ("with_wedges", 0.9, 1)])
def test_measured_productivity_with_heterogeneous_fixed_costs(fixed_costs, scenario, sd_wedge, sd_overhead):
    result, shocks = fixed_costs[scenario], special.ndtri(stats.qmc.Sobol(3, seed=0).random(2**18)).T
    productivity, overhead = np.exp(1.4 * shocks[0]), 0.01 * np.exp(sd_overhead * shocks[1])
    wedge = np.exp(sd_wedge * (0.5 * shocks[0] + np.sqrt(0.75) * shocks[2]))
    sales = (1.5 * wedge / productivity / result["P"]) ** (1 - ETA) * result["P"] * result["Y"]
    alive = sales / wedge / ETA >= overhead
    measured = np.log([sales, sales**1.5])[:, alive] - np.log(sales / wedge / 1.5 + overhead)[alive]
    moments = np.cov(measured)
    found = [result[name] for name in ("survival", "TFPR_dispersion", "TFPQ_dispersion", "covariance")]
    close(found, [alive.mean(), *np.sqrt(np.diag(moments)), moments[0, 1]], 5e-3)
