"""Zhang and Xia's model: its estimates against the truth, and its closed forms against the solved economy."""

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, close, outside

import hfdsl

pytestmark = pytest.mark.filterwarnings("ignore:.*the estimate")


def solved(firms, model="factor_shares", **settings):
    return hfdsl.load(model, data={"firms": firms}).solve(set=settings)


@pytest.fixture(scope="module")
def firms():
    return pd.read_csv(ROOT / "models" / "data" / "factor_shares" / "firms.csv")


@pytest.fixture(scope="module")
def results():
    return hfdsl.load("factor_shares").solve()


def check_closed_forms(results):
    before, after = results["baseline"], results["efficient"]
    for name in ("labor_share", "capital_share"):
        close(after[name] - before[name], before[f"{name}_change"], atol=1e-8)
    close(before["covariance"] + before["comovement"] + before["one_nest"], before["change"])


def test_the_closed_forms_are_the_changes_of_the_solved_economy(results):
    check_closed_forms(results)
    assert abs(results["baseline"]["capital_share_change"]) > 1


def test_the_baseline_is_the_data_and_income_adds_up(results, firms):
    found = results["baseline"]
    close(found["p"] * found["y"], firms.value_added)
    close(found["k"], firms.capital)
    close(found["l"], found["wage_scale"] * firms.wage_bill)
    wedges = 1 + found["tau"].unstack()
    paid = wedges.labor @ found["l"] + 0.1 * wedges.capital @ found["k"]
    close(paid + firms.profits.sum(), firms.value_added.sum())


def test_tfp_gains_and_the_experiments_are_those_of_the_papers_formulas(results, firms):
    found = results["baseline"]
    firms = firms.assign(nest=found["own"].to_numpy().astype(int), A=found["A"].to_numpy())
    rows = []
    for key, own in firms.groupby(["industry", "nest"]):
        epsilon, alpha = found["epsilon"][key], found["alpha"][key[0]]
        wages = found["wage_scale"] * own.wage_bill.sum()
        power = (epsilon - 1) / (epsilon - (epsilon - 1) * alpha.sum())
        shares = own.A**power / (own.A**power).sum()
        efficient = np.sum((own.A * shares ** (alpha.sum() - 1)) ** (epsilon - 1)) ** (1 / (epsilon - 1))
        actual = own.value_added.sum() / (own.capital.sum() ** alpha.capital * wages**alpha.labor)
        close(results["efficient"]["nest_tfp_gain"][key], 100 * (efficient / actual - 1), 1e-7)
        gap = 1 - wages / own.value_added.sum() / (alpha.labor * (1 - 1 / epsilon))
        rows.append((len(own), own.value_added.sum() / firms.value_added.sum(), alpha.labor, epsilon, 100 * gap))
    count, beta, alpha, epsilon, gap = np.array(rows).T
    expected = {
        "same_alpha": np.sum(beta * np.average(alpha, weights=count) * (1 - 1 / epsilon) * gap),
        "same_epsilon": np.sum(beta * alpha * (1 - 1 / np.average(epsilon, weights=count)) * gap),
        "same_beta": np.mean(alpha * (1 - 1 / epsilon) * gap),
        "one_nest": alpha.mean() * np.mean(1 - 1 / epsilon) * gap.mean(),
    }
    close([found[name]["labor"] for name in expected], list(expected.values()))


def test_the_truth_is_recovered_from_a_large_sample(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    from generate_nests import WAGE_SCALE, draw_firms, draw_industries

    random = np.random.default_rng(0)
    truth = draw_industries([4000] * 4, random)
    found = solved(draw_firms(truth, random), "factor_shares/estimates", starts=5, test_level=0.001)["baseline"]
    assert list(found["split"]) == list(truth.w < 1)
    close(found["epsilon"].unstack()[1], truth.epsilon_1, 0.03)
    close(found["epsilon"].unstack()[2][:3], truth.epsilon_2[:3], 0.05)
    close(found["alpha"].unstack()[["labor", "capital"]], truth[["alpha_labor", "alpha_capital"]], 0.05)
    close(found["wage_scale"], WAGE_SCALE, 0.02)


def test_an_outlier_is_dropped_and_leaves_no_trace(results, firms):
    # Industry 4 has one nest, so the outlier makes a second one by itself.
    outlier = firms[firms.industry == 4][:1].assign(cost=lambda x: x.revenue / 20)
    found = solved(pd.concat([firms, outlier], ignore_index=True))["efficient"]
    assert found["dropped_firms"] == 1 and found["p_value0"][4] < 0.05 and not found["split"][4]
    close(found["tfp_gain"], results["efficient"]["tfp_gain"])


def test_a_rare_and_narrow_nest_is_dropped(firms):
    one = firms[firms.industry == 4]
    wide = pd.concat([one] * 5).assign(
        cost=lambda x: x.revenue / np.exp(np.random.default_rng(0).normal(0.5, 0.2, len(x)))
    )
    narrow = one[:3].assign(cost=lambda x: x.revenue / 8)
    assert (
        solved(pd.concat([wide, narrow], ignore_index=True), "factor_shares/estimates")["baseline"]["dropped_firms"]
        == 3
    )


def test_with_one_nest_in_each_industry_the_elasticity_is_a_closed_form(firms):
    results = solved(firms, test_level=0)
    ratios = np.log(firms.revenue / firms.cost).groupby(firms.industry)
    close(results["baseline"]["epsilon"].dropna(), 1 / (1 - np.exp(ratios.var(ddof=0) / 2 - ratios.mean())))
    check_closed_forms(results)


def test_real_margins_with_losses_and_outliers():
    """Margins, sales and assets are real; value added and wages are made up."""
    real = pd.read_csv(outside("forbes2000/Forbes2000.csv")).query("sales > profits")
    wages = 0.1 * real.sales * np.random.default_rng(0).lognormal(0, 0.8, len(real))
    columns = {"revenue": real.sales, "cost": real.sales - real.profits, "value_added": 0.4 * real.sales}
    with pytest.warns(UserWarning, match="second-order condition|the estimate"):
        results = solved(real.assign(industry=real.category, capital=real.assets, wage_bill=wages, **columns))
    check_closed_forms(results)
    assert results["baseline"]["capped_nests"] > 0 and results["baseline"]["dropped_firms"] > 0
    assert results["baseline"]["nonconcave_nests"] > 0
