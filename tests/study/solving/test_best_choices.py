"""Kinks, notches and several peaks give the best choice. Where there is none, a note says who gains."""

import numpy as np
import pytest
from helpers import baseline, close, load
from scipy.optimize import brentq, minimize, minimize_scalar
from scipy.special import lambertw

ONE_FIRM = "var l > 0\nparam a = 15\nmaximize profit = a * l^0.5 - l - {} over l\nreport earned = profit"


@pytest.mark.parametrize("verify", ["sample", "none"])
@pytest.mark.parametrize(
    "cost, a, labor",
    [
        ("0.2 * max(l - 50, 0)", 15, 50),
        ("0.2 * max(l - 50, 0)", 10, 25),
        ("0.2 * max(l - 50, 0)", 24, 100),
        ("0.1 * abs(l - 50)", 15, 50),
        ("(10 if l > 50 else 0)", 15, 50),
        ("10 * (50 <= l)", 15, 50),
        ("(10 if l > 50 else 0)", 24, 144),
        ("(0 if l >= 60 else 5)", 15, 60),
        ("min(0.5 * l, 20)", 15, 25),
        ("min(0.5 * l, 17)", 15, 56.25),
    ],
)
def test_one_firm(cost, a, labor, verify):
    results = load(ONE_FIRM.format(cost)).solve(set={"a": a}, verify=verify)
    close(results["baseline"]["l"], labor)
    assert not results.notes


def test_a_firm_on_a_notch_is_on_its_good_side():
    close(baseline(ONE_FIRM.format("(10 if l > 50 else 0)"))["earned"], 15 * 50**0.5 - 50)


def test_responses_of_a_firm_on_a_kink():
    text = ONE_FIRM.format("0.2 * max(l - 50, 0)") + "\nscenario weak { a = 10 }\nscenario strong from weak { a = 24 }"
    results = load(text + "\nreport slope = derivative(l, a)\nreport later = after(l, a = a + 1)").solve()
    close([x["l"] for x in results.values()], [50, 25, 100])
    close([x["slope"] for x in results.values()], [0, 5, 24 / 2 / 1.2**2], atol=1e-9)
    close([x["later"] for x in results.values()], [50, 5.5**2, (25 / 2.4) ** 2])


def test_a_calibration_with_a_firm_on_a_kink():
    text = ONE_FIRM.format("0.2 * max(l - 50, 0)") + "\ncalibrate { free a; match profit = 55 }"
    result = baseline(text)
    close([result["l"], result["a"]], [50, 105 / 50**0.5])


@pytest.mark.parametrize("fixed_cost", ["(F if y[f] > 0 else 0)", "(0 if y[f] <= 0 else F)"])
def test_a_fixed_cost_of_producing_at_all(fixed_cost):
    results = load(f"""
        set firm[f] = 1..4
        param F = 3
        var y[f] >= 0
        maximize profit[f] = f * y[f] - y[f]^2 / 2 - {fixed_cost} over y[f]
        scenario cheap {{ F = 1 }}
        report earned[f] = profit[f]
    """).solve()
    close([x["y"] for x in results.values()], [[0, 0, 3, 4], [0, 2, 3, 4]])
    close(results["baseline"]["earned"], [0, 0, 1.5, 5])


def test_a_notch_on_a_continuum_is_noted():
    text = "set firm[f] continuum\nparam a[f] ~ lognormal(2.5, 0.3)\nvar l[f] > 0\n"
    with pytest.warns(UserWarning, match=r"for the firm with `a` = 14.\d+ at `l` = 50 .* use a sample"):
        baseline(text + "maximize profit[f] = a[f] * l[f]^0.5 - l[f] - (0.01 if l[f] > 50 else 0) over l[f]")


def test_an_estimate_with_a_firm_on_a_notch():
    text = """
        set firm[f] = 1..2
        param b = 0.5
        var x[f] > 0
        maximize u[f] = b * f * x[f] - x[f]^2 / 2 - (0.1 if x[f] > 1 else 0) over x[f]
        estimate fit { free b; match x[1] = 0.6; match x[2] = 1 }
    """
    with pytest.warns(UserWarning, match="searched without derivatives, since choices lie at kinks|no errors"):
        close(baseline(text)["b"], 0.6, 1e-5)


def test_fixed_proportions():
    result = baseline("var k, l > 0\nmaximize profit = 6 * min(k, 2 * l)^0.5 - k - l over k, l")
    close([result["k"], result["l"]], [4, 2])


def test_firms_bunch_at_a_size_threshold_in_general_equilibrium():
    result = baseline("""
        set firm[f] = 1..60
        param z[f] = 0.5 + f / 60
        var l[f], w > 0
        maximize profit[f] = z[f] * l[f]^0.5 - w * l[f] - (w * (2 + 0.1 * l[f]) if l[f] > 30 else 0) over l[f]
        sum(l[f] for f in firm) = 2000 * w^0.1
    """)
    z = 0.5 + np.arange(1, 61) / 60

    def hires(w):
        small, large = np.minimum((z / 2 / w) ** 2, 30), np.maximum((z / 2.2 / w) ** 2, 30)
        return np.where(z * large**0.5 - w * (1.1 * large + 2) > z * small**0.5 - w * small, large, small)

    wage = brentq(lambda w: hires(w).sum() - 2000 * w**0.1, 0.01, 1, xtol=1e-14)
    assert (hires(wage) == 30).sum() > 5 and (hires(wage) > 30).any()
    close(result["l"], hires(wage))


def test_a_menu_cost_keeps_prices_that_are_nearly_right():
    result = baseline("""
        set firm[f] = 1..4
        param c[f] = 0.7 if f == 1 else 0.98 if f == 2 else 1.03 if f == 3 else 1.4
        market goods { var p[f], y[f] > 0; sells y[f] at p[f]; conduct monopolistic; y[f] = p[f]^-5 }
        maximize profit[f] = (p[f] - c[f]) * y[f] - (0 if p[f] == 1.25 else 0.003) over p[f]
        report changed = sum(p[f] != 1.25 for f in firm)
        report earned = profit[2]
    """)
    close([*result["p"], result["changed"], result["earned"]], [0.875, 1.25, 1.25, 1.75, 2, 0.27 * 1.25**-5])


def test_fixed_and_proportional_adjustment_costs_together():
    result = baseline("""
        set firm[f] = 1..3
        param a[f] = 2 if f == 1 else 4.6 if f == 2 else 7
        var k[f] > 0
        maximize value[f] = a[f] * k[f]^0.5 - k[f] - 0.2 * (k[f] != 4) - 0.1 * abs(k[f] - 4) over k[f]
    """)
    close(result["k"], [1 / 0.9**2, 4, (3.5 / 1.1) ** 2])


@pytest.mark.parametrize("moves", ["abs(k - 4) > 0", "0 < abs(k - 4)", "abs(k - 4) > 1e-9"])
def test_a_band_of_inaction(moves):
    close(baseline(f"var k > 0\nmaximize value = 4.5 * k^0.5 - k - 0.2 * ({moves}) over k")["k"], 4)


def test_one_technology_is_closed_and_another_opened():
    result = baseline("""
        set technology[j] = 1..2
        var x[j] >= 0
        let revenue = 15 * sum(x[j] for j in technology)^0.5
        maximize profit = revenue - x[1] - 1.5 * x[2] - 25 * (x[1] > 0) - 2 * (x[2] > 0) over x[j]
    """)
    # The first alone earns 56.25 - 25, and the second alone 37.5 - 2.
    close(result["x"], [0, 25])


def test_a_convex_objective_goes_to_its_best_corner():
    result = baseline("var x, y >= 0\nmaximize u = x^2 + 3 * y^2 over x, y { x + 2 * y <= 10 }")
    close([result["x"], result["y"]], [10, 0])


def test_tax_brackets_that_share_their_ends():
    results = load("""
        set household[h] = 1..8
        set bracket[b] = 1..3
        param top[b] = inf if b == 3 else b
        param rate[b] = 0.1 if b == 1 else 0.3 if b == 2 else 0.05
        var z[h] > 0
        let tax[h] = sum(rate[b] * (clip(z[h], b - 1, top[b]) - (b - 1)) for b in bracket)
        maximize u[h] = z[h] - tax[h] - z[h]^2 / (0.8 * h) over z[h]
    """).solve()
    wage, income = 0.4 * np.arange(1, 9), np.arange(0, 4, 0.002)[:, None]
    tax = 0.1 * np.clip(income, 0, 1) + 0.3 * np.clip(income - 1, 0, 1) + 0.05 * np.maximum(income - 2, 0)
    close(results["baseline"]["z"], income[(income - tax - income**2 / 2 / wage).argmax(axis=0), 0])
    assert not results.notes


@pytest.mark.parametrize(
    "tax, on, above",
    [
        ("0.5 * max(x[f] - 1.01, 0)", 5, 5),
        ("0.15 * (x[f] > 1.01)", 5, 5),
        ("0.15 * (x[f] >= 1.01)", 0, 5),
        ("0.001 * (x[f] != 1.01)", 1, 10),
    ],
)
def test_comparisons_see_those_on_a_threshold_as_exactly_on_it(tax, on, above):
    result = baseline(f"""
        set firm[f] = 1..20
        var x[f] > 0
        maximize u[f] = f / 10 * x[f] - x[f]^2 / 2 - {tax} over x[f]
        var above
        above = sum(1 for f in firm if x[f] > 1.01)
        report on = sum(1.01 == x[f] for f in firm)
    """)
    close([result["on"], result["above"]], [on, above])


@pytest.mark.parametrize(
    "profit, best", [("(9 - y) * y - 2 * ceil(y / 2)", 4), ("10 * y^0.5 - y - 3 * floor(y / 6)", 12)]
)
def test_a_cost_in_steps(profit, best):
    close(baseline(f"var y > 0\nmaximize profit = {profit} over y")["y"], best, 1e-8)


def test_a_benefit_that_ends_at_a_threshold_of_income():
    result = baseline("""
        set household[h] = 1..4
        param w[h] = 0.3 + h / 2 if h < 4 else 4
        var c[h], l[h] > 0
        maximize u[h] = log(c[h]) - l[h]^2 / 2 over c[h], l[h] { c[h] <= w[h] * l[h] + 0.3 * (w[h] * l[h] <= 1) }
    """)
    close(result["l"], [(-0.3 + (0.09 + 4 * 0.64) ** 0.5) / 1.6, 1 / 1.3, 1 / 1.8, 1])
    close(result["c"].iloc[1:], [1.3, 1.3, 4])


def test_two_thresholds_that_must_both_be_met():
    result = baseline(
        "var k, l > 0\nmaximize u = 6 * (k * l)^0.25 - k - l + (1.5 if k >= 5 and l >= 5 else 0) over k, l"
    )
    close([result["k"], result["l"]], [5, 5])


def test_one_planner_with_many_notches():
    result = baseline("""
        set asset[i] = 1..20
        var x[i] > 0
        maximize value = sum(i / 10 * x[i] - x[i]^2 / 2 - (0.15 if x[i] > 1 else 0) for i in asset) over x[i]
    """)
    free = np.arange(1, 21) / 10
    close(result["x"], np.where((free > 1) & ((free - 1) ** 2 / 2 < 0.15), 1, free))


@pytest.mark.parametrize(
    "objective, best",
    [("mean(3 * min(q, s) for s in state) - q", 7), ("-sum(abs(s^2 - q) for s in state if s < 4)", 4)],
    ids=["newsvendor", "median"],
)
def test_a_piecewise_linear_objective(objective, best):
    results = load(f"set state[s] = 1..10\nvar q > 0\nmaximize value = {objective} over q").solve()
    close(results["baseline"]["q"], best)
    assert not results.notes


@pytest.mark.parametrize("start", ["all", "none"])
def test_a_firm_enters_on_what_it_earns_at_a_notch(start):
    # Firm 2 earns 46.25 by its first-order condition, and 56.07 at the notch.
    result = baseline(f"""
        set firm[f] = 1..3
        param a[f] = 4 if f == 1 else 15 if f == 2 else 24
        market goods {{
            var p[f], y[f] > 0
            sells y[f] at p[f] if profit[f] >= 50
            entry from {start}
            conduct monopolistic
            p[f] = a[f] * y[f]^-0.5
        }}
        maximize profit[f] = (p[f] - 1) * y[f] - (10 if y[f] > 50 else 0) over y[f]
    """)
    close(result["y"], [np.nan, 50, 144])


def test_a_kink_in_demand():
    result = baseline("""
        set firm[f, g] = 1..3
        market goods {
            var p[f], y[f] > 0
            sells y[f] at p[f]
            conduct cournot
            p[f] = min(10 - y[f] / 2, 13 - 2 * y[f]) - 0.1 * sum(y[g] for g in firm)
        }
        maximize profit[f] = (p[f] - 1 - 2 * f) * y[f] over y[f]
    """)
    # Marginal revenue jumps past the costs of firms 2 and 3. Firm 1 solves 13 - 4.2 y - 0.4 = 3.
    close(result["y"], [9.6 / 4.2, 2, 2])


def test_adjustment_costs_between_periods():
    result = baseline("""
        set year[t] = 1..3
        param a[t] = 2 if t == 1 else 2.1 if t == 2 else 3
        var l[t] > 0
        let turnover = sum(abs(l[t] - l[t - 1]) for t in year if t > 1)
        maximize value = sum(a[t] * l[t]^0.5 - l[t] for t in year) - 0.1 * turnover over l[t]
    """)
    # The first two years share one level, and the third is above it.
    close(result["l"], [(4.1 / 2 / 1.9) ** 2] * 2 + [(3 / 2.2) ** 2])


def test_an_owner_with_inputs_and_a_threshold():
    result = baseline("""
        set firm[f, g] = 1..2
        var k[f], l[f] > 0
        market goods {
            var p[f], y[f] > 0
            sells y[f] at p[f]
            conduct cournot by 1
            p[f] = 12 - y[f] / 2 - sum(y[g] for g in firm) / 2
        }
        maximize profit[f] = p[f] * y[f] - k[f] - l[f] - (3 if l[f] > 2.5 * f else 0) over y[f], k[f], l[f] {
            y[f] = (k[f] * l[f])^0.5
        }
    """)

    def loss(x):
        y, labor = x[:2], np.array([2.5, x[2]])
        return -((12 - y / 2 - y.sum() / 2) * y - y**2 / labor - labor).sum()

    best = minimize(loss, [3, 3, 3], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-14, "maxiter": 2000}).x
    close([*result["y"], *result["l"]], [*best[:2], 2.5, best[2]], 1e-6)


TWO_KINDS_OF_BUYER = """
set firm[f, g] = 1..{firms}
market goods {{
    var p[f], y[f] > 0
    sells y[f] at p[f]
    conduct bertrand by 1
    y[f] = 0.8 * exp(6 - 4 * p[f]) / (1 + sum(exp(6 - 4 * p[g]) for g in firm)) +
        0.2 * exp(6 - 0.4 * p[f]) / (1 + sum(exp(6 - 0.4 * p[g]) for g in firm))
}}
maximize profit[f] = (p[f] - 0.3) * y[f] over {choice}[f]
start p[f] = 1.3
"""


@pytest.mark.parametrize("firms, choice", [(1, "p"), (1, "y"), (3, "y")])
def test_the_higher_of_two_peaks(firms, choice):
    text = TWO_KINDS_OF_BUYER.format(firms=firms, choice=choice)
    # At the higher peak the price-sensitive buyers are gone, but for 1e-17 of them, and logit has a closed form.
    best = 0.3 + (1 + lambertw(firms * np.exp(6 - 0.12 - 1)).real) / 0.4
    close(baseline(text)["p"], [best] * firms)
    assert load(text).solve(verify="none")["baseline"]["p"].max() < 2


def saturated_merger(quality):
    """A logit market that six firms saturate, and their best common price once they merge, in closed form."""
    model = load(f"""
        set firm[f, g] = 1..6; param q[f] = {quality} + f; param owner[f] = f
        market goods {{
            var p[f], y[f] > 0; sells y[f] at p[f]; conduct bertrand by owner[f]
            y[f] = 0.9 * exp(q[f] - 4 * p[f]) / (1 + sum(exp(q[g] - 4 * p[g]) for g in firm)) +
                0.1 * exp(q[f] - 0.4 * p[f]) / (1 + sum(exp(q[g] - 0.4 * p[g]) for g in firm))
        }}
        maximize profit[f] = (p[f] - 1) * y[f] over y[f]
        scenario merged {{ owner[f] = 1 }}
    """)
    return model, 1 + (1 + lambertw(np.exp(quality + np.arange(1, 7) - 0.4 - 1).sum()).real) / 0.4


@pytest.mark.parametrize("quality", [14, 14 + 1e-9, 14 + 3e-9])
def test_a_merger_that_crosses_a_plateau_to_its_higher_peak(quality):
    model, best = saturated_merger(quality)
    close(model.solve()["merged"]["p"], [best] * 6)


@pytest.mark.filterwarnings("ignore:.*a deviation pays")
def test_a_merger_that_stops_short_of_its_higher_peak_says_so():
    """At this quality, rounding decides which root of the first-order conditions IPOPT reaches."""
    model, best = saturated_merger(13.9)
    results = model.solve()
    is_best = np.allclose(results["merged"]["p"], best, rtol=1e-9, atol=0)
    assert is_best != any("a deviation pays" in note for note in results.notes)


def test_a_firm_enters_on_what_it_earns_at_its_higher_peak():
    text = TWO_KINDS_OF_BUYER.format(firms=1, choice="p").replace("at p[f]", "at p[f] if profit[f] >= 1")
    close(baseline(text)["p"], [0.3 + (1 + lambertw(np.exp(4.88)).real) / 0.4])


def test_the_better_of_two_parts_of_a_feasible_set():
    result = baseline("""
        set firm[f] = 1..1
        market goods { var p[f], y[f] > 0; sells y[f] at p[f]; conduct cournot; p[f] = 4 - y[f] }
        maximize profit[f] = (p[f] - 1) * y[f] over y[f] { p[f] * y[f] <= 3 }
        start y[f] = 3.1; start p[f] = 0.9
    """)
    # Revenue is at its cap at outputs of 1 and of 3, and the smaller costs less.
    close(result["y"], [1])


def test_a_lower_peak_is_no_other_equilibrium():
    with pytest.warns(UserWarning, match="no other equilibrium was found"):
        load(TWO_KINDS_OF_BUYER.format(firms=1, choice="p")).solve(other_equilibria=4)


def test_a_fit_on_the_lower_peak_is_noted():
    text = TWO_KINDS_OF_BUYER.format(firms=1, choice="p").replace("0.3", "cost") + "param cost = 0.3\n"
    with pytest.warns(UserWarning, match="a deviation pays: `profit` rises by .* at `p` = 11.8"):
        result = baseline(text + "calibrate { free cost; match p[1] = 1.34 }")
    close(result["p"], [1.34])


def test_with_no_equilibrium_in_pure_strategies_the_note_names_the_gain():
    # The firm passes the notch only at a wage that its own hiring would then exceed.
    text = """
        set firm[f] = 1..1
        var l[f], w > 0
        maximize profit[f] = 2 * l[f]^0.5 - w * l[f] - (0.2 if l[f] > 1 else 0) over l[f]
        w = 0.4 + 0.1 * sum(l[f] for f in firm)
    """
    with pytest.warns(UserWarning) as caught:
        result = baseline(text)
    wage, hired = result["w"], result["l"].iloc[0]
    best = max(2 - wage, -minimize_scalar(lambda x: wage * x + 0.2 - 2 * x**0.5, bounds=(1, 20)).fun)
    gain = best - (2 * hired**0.5 - wage * hired - 0.2 * (hired > 1))
    close(wage, 0.4 + 0.1 * hired)
    assert any(f"rises by {gain:.4g} for firm 1" in str(x.message) for x in caught)


SADDLE = """
set firm[f, g] = 1..2
market goods {{
    var p[f], y[f] > 0
    sells y[f] at p[f]
    conduct {conduct}
    p[f] = 10 - {own} - sum(y[g] for g in firm{others}) / 2
}}
maximize profit[f] = (p[f] - 4) * y[f] + 0.75 * y[f]^2 over y[f]
"""


@pytest.mark.parametrize("conduct", ["cournot by 1", "bertrand by 1"])
@pytest.mark.parametrize(
    "own, others", [("y[f] / 2", ""), ("y[f]", " if g < f or g > f")], ids=["nested", "pair by pair"]
)
def test_an_owner_at_a_saddle_is_noted(conduct, own, others):
    # Joint profit curves down in each quantity, and up as one is swapped for the other.
    with pytest.warns(UserWarning, match="`profit` rises by .* for the owner of firm 1"):
        baseline(SADDLE.format(conduct=conduct, own=own, others=others))


def test_a_saddle_that_shows_in_no_single_choice_nor_in_all_together():
    text = """
        set good[j] = 1..3
        var x[j]
        maximize value = 1 - sum((x[j] - 1)^2 for j in good) - 1.2 * (x[1] - 1) * (2 * x[2] - 2) over x[j]
    """
    with pytest.warns(UserWarning, match="`value` rises by .* and goes on rising"):
        baseline(text)


def test_constant_returns_are_no_gain():
    results = load("""
        set firm[f] = 1..3
        var y[f], k[f], l[f], p[f] > 0
        maximize profit[f] = p[f] * y[f] - k[f] - f * l[f] over y[f], k[f], l[f] { y[f] = k[f]^0.3 * l[f]^0.7 }
        y[f] = p[f]^-2
    """).solve()
    assert results["baseline"].deviation < 1e-9 and not results.notes


def test_the_error_of_a_grid_is_no_room_in_a_budget():
    result = baseline("""
        set firm[h] continuum mass 2.5
        param z[h] ~ uniform(0.25, 3.4)
        var c > 0
        maximize welfare = sum(z[h] - 1.37 for h in firm if z[h] >= c) over c {
            sum(1 for h in firm if z[h] >= c) <= 0.157
        }
    """)
    close(result["c"], 3.4 - 0.157 / 2.5 * 3.15)
    assert result.deviation < 1e-9


def test_what_cannot_be_checked_is_said():
    text = """
        set firm[f] continuum
        param a[f] ~ normal(0, 1); param b[f] ~ normal(0, 1); param c[f] ~ normal(0, 1)
        var x
        maximize fit = -sum((a[f] + b[f] + c[f] + 2 - x)^2 for f in firm) over x
    """
    with pytest.warns(UserWarning, match="could not cover `fit`: an integral .* has 3 draws"):
        result = baseline(text)
    assert result.deviation is None
    close(result["x"], 2)
