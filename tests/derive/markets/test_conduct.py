import numpy as np
import pytest
from helpers import baseline, close, load

from hfdsl import ModelError

CES = """
param gamma = 6; param theta = 1.5
market goods {{
    var p[f], y[f], Ps[s] > 0
    sells y[f] at p[f]
    conduct {conduct}
    y[f] = (p[f] / Ps[s])^(-gamma) * Ps[s]^(-theta)
    Ps[s]^(1 - gamma) = sum(p[g]^(1 - gamma) for g in s)
}}
report markup[f] = goods.markup[f]
report share[f] = (p[f] / Ps[s])^(1 - gamma)
"""
PROFIT = "maximize profit[f] = (p[f] - cost[f]) * y[f] over y[f]\n"


def markup(conduct, share):
    elasticity = 6 * (1 - share) + 1.5 * share if conduct == "bertrand" else 1 / ((1 - share) / 6 + share / 1.5)
    return elasticity / (elasticity - 1)


@pytest.mark.parametrize("conduct", ["cournot", "bertrand"])
@pytest.mark.parametrize("mass", [0.25, 1, 3])
def test_one_of_a_mass_of_twins_moves_alone(conduct, mass):
    sets = f"set sector[s] count 2\nset firm[f, g] in sector count 2 mass {mass}\nparam cost[f] = 1 + f / 5\n"
    result = baseline(sets + CES.format(conduct=conduct) + PROFIT)
    close(result["markup"], markup(conduct, min(mass, 1) * result["share"]), 1e-10)
    close(result["p"], result["markup"] * result["cost"])


@pytest.mark.parametrize("conduct", ["cournot", "bertrand"])
def test_under_by_a_rows_whole_mass_belongs_to_its_key(conduct):
    sets = "set sector[s] count 1\nset firm[f, g] in sector count 3 mass f\nparam cost[f] = 1 + f / 5\n"
    result = baseline(sets + CES.format(conduct=f"{conduct} by (f > 1)") + PROFIT)
    rows = (result["share"] * [1, 2, 3]).to_numpy()
    close(result["markup"], markup(conduct, np.array([rows[0], rows[1:].sum(), rows[1:].sum()])), 1e-10)
    close(result["p"], result["markup"] * result["cost"])


def test_a_mass_may_be_a_variable():
    text = "set sector[s] count 1\nset firm[f, g] in sector count 1 mass n\nparam cost[f] = 1\n"
    text += "var n > 0\nprofit[1] = 0.01\n"
    result = baseline(text + CES.format(conduct="cournot") + PROFIT)
    close(result["markup"], markup("cournot", 1 / result["n"]))
    close((result["p"] - 1) * result["y"], 0.01)


def test_an_empty_sector_has_no_market():
    sets = "set sector[s] count 3\nset firm[f, g] in sector count (0 if s == 2 else 2)\nparam cost[f] = 1\n"
    result = baseline(sets + CES.format(conduct="cournot") + PROFIT + "report n = sum(1 + Ps[s] for s in sector)")
    price = markup("cournot", 0.5) * 2 ** (-1 / 5)
    close(result["Ps"], [price, np.nan, price])
    close(result["n"], 2 + 2 * price)


@pytest.mark.parametrize(
    "rule",
    [
        "p[f] = goods.markup[f] * cost[f]",
        "maximize profit[g] = (p[g] - cost[g]) * y[g] over p[g]",
        "maximize profit[f] = 0.7 * (p[f] - cost[f]) * y[f] - 5 over y[f]",
        "maximize one[f] = (p[f] - cost[f]) * y[f] over y[f] if f < 3\n"
        "maximize two[f] = p[f] * y[f] - cost[f] * y[f] over y[f] if f >= 3",
    ],
)
def test_other_ways_to_write_the_firms_problem_agree(rule):
    sets = "set sector[s] count 2\nset firm[f, g] in sector count 3\nparam cost[f] = 1 + f / 5\n"
    result = baseline(sets + CES.format(conduct="bertrand by (f < 6)") + rule)
    groups = result["share"].groupby(np.array([0, 0, 0, 1, 1, 2])).transform("sum")
    close(result["p"], markup("bertrand", groups) * result["cost"])


def test_a_parent_set_may_decide_for_its_rows():
    text = "set sector[s] count 2\nset firm[f, g] in sector count 3\nparam cost[f] = 1 + f / 5\n"
    text += "maximize joint[s] = sum((p[g] - cost[g]) * y[g] for g in s) over y[f]"
    result = baseline(text + CES.format(conduct="bertrand"))
    close(result["p"] / result["cost"], 3)
    close(result["markup"], 3)


@pytest.mark.parametrize("conduct", ["cournot", "bertrand"])
def test_a_firm_in_several_destinations_equates_marginal_revenues(conduct):
    text = f"""
        set firm[f, g] count 3; set place[j] = {{"near", "far"}}
        param sold[f, j] = j == "near" or f > 1
        market goods {{
            var p[f, j], y[f, j] > 0 if sold[f, j]
            var P[j] > 0
            sells y[f, j] at p[f, j]
            conduct {conduct}
            y[f, j] = (p[f, j] / P[j])^-6 * P[j]^-1.5
            P[j]^-5 = sum(p[g, j]^-5 for g in firm)
        }}
        var l[f] > 0
        maximize profit[f] = sum(p[f, j] * y[f, j] for j in place) - l[f] over y[f, j], l[f] {{
            sum(y[f, j] * (1.3 if j == "far" else 1) for j in place) = f * l[f]^0.8 multiplier mc[f]
        }}
        report share[f, j] = (p[f, j] / P[j])^-5
        report markup[f, j] = goods.markup[f, j]
    """
    result = baseline(text)
    expected = markup(conduct, result["share"])
    assert np.isnan(expected[1, "far"])
    close(result["markup"], expected, 1e-10)
    close(result["p"], expected * np.outer(result["l"] ** 0.2 / (0.8 * np.arange(1, 4)), [1, 1.3]).ravel())


@pytest.mark.parametrize("conduct", ["cournot", "bertrand", "monopolistic"])
def test_a_firm_holds_its_other_products(conduct):
    text = f"""
        set firm[f, g] count 3; set product[j] count 2
        market goods {{
            var p[f, j], y[f, j], Pf[f], P > 0
            sells y[f, j] at p[f, j]
            conduct {conduct}
            y[f, j] = (p[f, j] / Pf[f])^-9 * (Pf[f] / P)^-6 * P^-1.5
            Pf[f]^-8 = sum(p[f, j]^-8 for j in product)
            P^-5 = sum(Pf[g]^-5 for g in firm)
        }}
        maximize profit[f] = sum((p[f, j] - 1 - f * j / 9) * y[f, j] for j in product) over y[f, j]
        report share[f, j] = (Pf[f] / P)^-5
        report markup[f, j] = goods.markup[f, j]
        report margin[f, j] = p[f, j] / (1 + f * j / 9)
    """
    result = baseline(text)
    expected = markup(conduct, result["share"] * (conduct != "monopolistic"))
    close(result["markup"], expected, 1e-10)
    close(result["margin"], expected)


HOMOGENEOUS = """
set firm[f] count 3
market oil {
    var p[f], y[f] > 0
    sells y[f] at p[f]
    conduct cournot
    p[f] = 100 - 2 * sum(y[f] for f in firm)
}
maximize profit[f] = (p[f] - 10 * f) * y[f] over y[f]
"""


def test_textbook_cournot():
    close(baseline(HOMOGENEOUS)["y"], [15, 10, 5])


def test_a_block_that_does_not_determine_prices_names_the_market():
    with pytest.raises(ModelError, match="the market `oil` does not determine prices under `bertrand`"):
        load(HOMOGENEOUS).solve(conduct={"oil": "bertrand"})


def test_a_monopolist_chooses_advertising_as_dorfman_and_steiner_say():
    text = """
        market goods { var p, y, ads > 0; sells y at p; conduct cournot; y = 50 * p^-3 * ads^0.4 }
        maximize profit = (p - 1) * y - ads over y, ads
    """
    result = baseline(text)
    close([result["p"], result["ads"] / (result["p"] * result["y"])], [1.5, 0.4 / 3])


def test_an_objective_may_count_rivals_profits():
    text = HOMOGENEOUS.replace("over y[f]", "+ 0.5 * sum((p[g] - 10) * y[g] for g in firm if g != f) over y[f]")
    close(baseline(text.replace("10 * f", "10").replace("firm[f]", "firm[f, g]"))["y"], 90 / (2 * (4 + 0.5 * 2)))


def test_joint_ownership_counts_only_in_the_market_that_carries_it():
    text = """
        set sector[s] count 1; set firm[f, g] in sector count 3
        param a[f] = 1 + f / 9
        market labor {
            var w[f], l[f], W > 0
            buys l[f] at w[f]
            conduct cournot
            l[f] = (w[f] / W)^4 * W^2
            W^5 = sum(w[g]^5 for g in firm)
        }
        maximize profit[f] = p[f] * y[f] - w[f] * l[f] over y[f], l[f] { y[f] = a[f] * l[f] }
    """
    result = baseline(text + CES.format(conduct="cournot by (f < 3)"))
    pay = result["w"] * result["l"] / (result["w"] * result["l"]).sum()
    joint = result["share"].groupby(np.array([1, 1, 2])).transform("sum")
    close(result["p"] * result["a"] / result["w"], markup("cournot", joint) * (1 + (1 - pay) / 4 + pay / 2))


@pytest.mark.parametrize(("conduct", "expected"), [("monopolistic", 1.25), ("cournot", 1 / 0.65), ("bertrand", 1.4)])
@pytest.mark.parametrize(
    ("sets", "row", "demand"),
    [
        (
            "set c[i, j, k] count 2",
            "i, j",
            "y[k, i] = (p[k, i] / P[i])^-5 * P[i]^-2; P[j]^-4 = sum(p[k, j]^-4 for k in c)",
        ),
        (
            "set c[i] count 3; set firm[f] count 2",
            "i, f",
            "y[i, f] = (p[i, f] / P[i])^-5 * P[i]^-2; P[i]^-4 = sum(p[i, f]^-4 for f in firm)",
        ),
        (
            "set c[i, j] count 2; set firm[f, g] in c count 1",
            "f, j",
            "y[f, j] = (p[f, j] / P[j])^-5 * P[j]^-2; P[j]^-4 = sum(p[g, j]^-4 for g in firm)",
        ),
    ],
)
def test_the_firm_is_found_whatever_the_letters_and_their_order(sets, row, demand, conduct, expected):
    block = f"var p[{row}], y[{row}], P[i] > 0; sells y[{row}] at p[{row}]; conduct {conduct}; {demand}"
    close(baseline(f"{sets}\nmarket goods {{ {block} }}\np[{row}] = goods.markup[{row}]")["p"], expected)


def test_a_firm_cannot_hold_its_own_price_and_leave_its_market_out():
    text = HOMOGENEOUS.replace("* y[f] over y[f]", "* l[f] over l[f]") + "var l[f]; y[f] = l[f]"
    with pytest.raises(ModelError, match="does not choose `y`"):
        baseline(text)


@pytest.mark.parametrize("choice", ["y", "p"])
def test_a_price_cap_binds_a_firm_whichever_of_the_two_it_chooses(choice):
    sets = "set sector[s] count 1\nset firm[f, g] in sector count 3\nparam cost[f] = f\nreport price[f] = p[f]\n"
    profit = f"maximize profit[f] = (p[f] - cost[f]) * y[f] over {choice}[f] {{ p[f] <= 3.3 }}"
    close(baseline(sets + CES.format(conduct="monopolistic") + profit)["price"], [1.2, 2.4, 3.3])


def test_a_constraint_that_holds_for_some_only_and_sums_over_all():
    result = baseline("""
    set good[i, j] = 1..3
    var x[i]
    maximize closeness = -sum((x[i] - i)^2 for i in good) over x[i] {
        sum(j * x[i] for j in good) = 6 if i > 1
    }
    report chosen[i] = x[i]
    """)
    close(result["chosen"], [1, 1, 1])
