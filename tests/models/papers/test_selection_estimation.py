"""`selection_estimation` on generated plants, against their true draws and a likelihood written apart
from the model.
"""

import runpy

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, close, outside, slopes
from scipy import stats

import hfdsl

GENERATOR = runpy.run_path(str(ROOT / "scripts" / "generate_plants.py"))
TRUTH = GENERATOR["SECTORS"].loc[1]
PLANTS = GENERATOR["draw_plants"](2000, np.random.default_rng(0)).query("isic == 1")
SECTOR = GENERATOR["sector_table"]()[:1]
REGULAR = ["muY", "muK", "sdA", "sdY", "sdK", "rhoAY", "rhoAK", "rhoYK"]
ALPHA, COST = TRUTH.alpha, (0.1 / TRUTH.alpha) ** TRUTH.alpha / (1 - TRUTH.alpha) ** (1 - TRUTH.alpha)


@pytest.fixture(scope="module")
def results():
    with pytest.warns(UserWarning, match="1 freed value at its bound"):
        model = hfdsl.load("selection_estimation", data={"plants": PLANTS, "sectors": SECTOR})
        return model.solve(scenarios="benchmark")


def test_overhead_and_each_plants_wedges_are_recovered(results):
    found = results["baseline"]
    assert TRUTH.F <= found["F"][1] < 1.01 * TRUTH.F
    close(found["plant_logK"], PLANTS.true_logK, atol=1e-12)
    close(found["plant_logY"], PLANTS.true_logY, atol=0.005)
    # Productivity is known up to the estimated price level.
    assert np.ptp(found["plant_logA"].to_numpy() - PLANTS.true_logA) < 0.005


def test_the_estimates_find_the_truth_and_the_survivors_own_moments_do_not(results):
    table, found = results.estimates[:8], results["baseline"]
    assert np.abs((table.estimate.to_numpy() - TRUTH[REGULAR]) / table.error.to_numpy()).max() < 3.5
    assert found["observed_sdA"][1] < TRUTH.sdA - 0.15 and found["observed_rhoAY"][1] > TRUTH.rhoAY + 0.15
    assert found["p_value"][1] > 0.05


def likelihood_and_constraint(x, found):
    """`x` holds the regular parameters, and then the log price level."""
    muY, muK, *sds, rhoAY, rhoAK, rhoYK, logP = x
    mean = np.array([0, muY, muK])
    covariance = np.outer(sds, sds) * [[1, rhoAY, rhoAK], [rhoAY, 1, rhoYK], [rhoAK, rhoYK, 1]]
    draws = np.column_stack([found["plant_logPA"] - logP, found["plant_logY"], found["plant_logK"]])
    sales, sales_constant = np.array([2, -2, -2 * ALPHA]), np.log(TRUTH.spending) + 2 * (logP - np.log(1.5 * COST))
    cover, cover_constant = sales - [0, 1, ALPHA], sales_constant - np.log(3 * COST * found["F"][1])
    spread = np.sqrt(cover @ covariance @ cover + 0.01**2)
    margin = (cover_constant + cover @ mean) / spread
    selected = stats.norm.logcdf((cover_constant + draws @ cover) / 0.01) - stats.norm.logcdf(margin)
    mean_sales = sales_constant + sales @ mean + sales @ covariance @ sales / 2
    kept = stats.norm.logcdf(margin + sales @ covariance @ cover / spread)
    return np.array(
        [
            np.sum(stats.multivariate_normal(mean, covariance).logpdf(draws) + selected),
            np.log(SECTOR.entrants[0] / 0.1) + mean_sales + kept - np.log(TRUTH.spending),
        ]
    )


def test_the_optimum_and_the_errors_of_proposition_4(results):
    found = {name: results["baseline"][name] for name in ("plant_logPA", "plant_logY", "plant_logK", "F")}
    x = np.append(results.estimates.estimate[:8], results["baseline"]["logP"])

    def gradients(x):
        return slopes(lambda x: likelihood_and_constraint(x, found), x, 1e-5)

    close(likelihood_and_constraint(x, found), [results.estimates.log_likelihood[0], 0], atol=1e-7)
    score, normal = gradients(x)
    multiplier = score[-1] / normal[-1]
    close(score, multiplier * normal, atol=1e-3)
    inverse = np.linalg.inv(-slopes(lambda x: [1, -multiplier] @ gradients(x), x, 1e-4))
    covariance = inverse - np.outer(inverse @ normal, normal @ inverse) / (normal @ inverse @ normal)
    close(results.estimates.error[:8], np.sqrt(np.diag(covariance))[:8], 1e-3)


def test_the_estimated_economy_is_an_equilibrium_of_the_continuum(results):
    found = results["baseline"]
    # The continuum's selection is sharp, and the likelihood's has a noise of 0.01.
    close([found["P"], found["survival"]], np.exp([found["logP"], found["log_survival"]]), 1e-4)
    close([found["R"], found["E"]], [0.1, TRUTH.spending])


def test_zombies_are_less_productive_than_the_benchmarks_marginal_firm(results):
    found, reformed = results["baseline"], results["benchmark"]
    spread = found["sdA"][1]
    cutoff = spread * stats.norm.isf(reformed["survival"][1])
    assert found["zombie"].sum() > 0 and list(found["zombie"]) == list(found["plant_logA"] < cutoff)


def test_noisy_selection_in_a_sample_whose_likelihood_has_a_plateau(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    from selection_study import LoadedModel, one_sample

    table = one_sample(LoadedModel("selection/noisy", {}), 0.5, 20)["table"]
    estimates, errors = (np.reshape(table[x], (3, 10))[:, :9] for x in ("estimate", "error"))
    assert np.all(np.abs(estimates - GENERATOR["SECTORS"][REGULAR].assign(noise=0.5)) < 3.5 * errors)


def test_a_search_that_overshoots_to_the_floor_of_the_noise_comes_back():
    firms = pd.read_csv(outside("spain_firms/Snmesp.csv")).query("year == 1990 and y > i")
    levels = {"value_added": np.exp(firms.y) - np.exp(firms.i), "capital": np.exp(firms.k)}
    plants = pd.DataFrame({"isic": firms.firm % 3, **levels, "wage_bill": np.exp(firms.n + firms.w)})
    sectors = plants.groupby("isic", as_index=False).value_added.sum()
    data = {"plants": plants, "sectors": sectors.assign(capital_share=0.3, entrants=30, death_rate=0.1)}
    found = hfdsl.load("selection_estimation", data=data).solve(set={"wage": 1.2}, scenarios=[], workers=1)
    assert set(found.estimates.status) == {""} and found["baseline"]["noise"].min() > 0.02
