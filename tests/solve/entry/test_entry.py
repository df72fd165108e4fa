import numpy as np
import pandas as pd
import pytest
from helpers import baseline, close, load
from scipy.optimize import fsolve

LINEAR = """
set firm[f, g] count 12
param F = 100; param order[f] = f
market oil {{
    var p[f], y[f]
    sells y[f] at p[f] if profit[f] >= F
    conduct cournot
    {rule}
    p[f] = 100 - sum(y[g] for g in firm)
}}
maximize profit[f] = (p[f] - 10) * y[f] over y[f]
report n = sum(exists(y[f]) for f in firm)
"""


@pytest.mark.parametrize("rule", ["", "entry from none"])
@pytest.mark.parametrize("cost", [1, 100, 110, 2000, 3000])
def test_identical_cournot_firms_enter_until_the_next_would_lose(cost, rule):
    result = load(LINEAR.format(rule=rule)).solve(set={"F": cost})["baseline"]
    expected = np.clip(np.floor(90 / np.sqrt(cost)) - 1, 0, 12)
    # At a cost of 100 the eighth firm just breaks even, and may stay in or out.
    assert result["n"] in ((7, 8) if cost == 100 else (expected,))


@pytest.mark.parametrize(
    ("rule", "sellers"), [("", [1, 2]), ("entry by order[f]", [11, 12]), ("entry from none by -order[f]", [1, 2])]
)
def test_the_rule_picks_among_equilibria(rule, sellers):
    result = load(LINEAR.format(rule=rule)).solve(set={"F": 800})["baseline"]
    assert list(result["y"].dropna().index) == sellers


NESTED = """
set sector[s] = firms.sector
set firm[f, g] in sector = rows(firms)
param a[f] = firms.a; param F[f] = firms.F
var P, Y > 0; var l[f] > 0 if exists(y[f])
market goods {{
    var p[f], y[f], Ps[s] > 0
    sells y[f] at p[f] if profit[f] >= F[f]
    conduct cournot
    {rule}
    y[f] = (p[f] / Ps[s])^(-{gamma}) * (Ps[s] / P)^(-{theta}) * Y
    Ps[s]^(1 - {gamma}) = sum(p[g]^(1 - {gamma}) for g in s)
}}
maximize profit[f] = p[f] * y[f] - l[f] over y[f], l[f] {{ y[f] = a[f] * l[f] }}
P^(1 - {theta}) = sum(Ps[s]^(1 - {theta}) for s in sector)
sum(l[f] + F[f] for f in firm) = 1
"""


def outcome(a, gamma, theta):
    """One sector's Cournot profits and labor, for each unit of P^theta Y."""

    def state(log_p):
        weights = np.exp((1 - gamma) * log_p)
        share = weights / weights.sum()
        return share, (1 - share) / gamma + share / theta, weights.sum() ** ((1 - theta) / (1 - gamma))

    share, margin, spending = state(fsolve(lambda x: x + np.log(a * (1 - state(x)[1])), -np.log(a), xtol=1e-12))
    return margin * share * spending, ((1 - margin) * share * spending).sum()


@pytest.mark.parametrize("rule", ["", "entry from none by a[f]"])
@pytest.mark.parametrize(("gamma", "theta"), [(6, 1.5), (2.5, 3.5)], ids=["substitutes", "complements"])
def test_no_seller_loses_and_no_outsider_would_gain(gamma, theta, rule):
    random = np.random.default_rng(0)
    firms = pd.DataFrame(
        {"sector": np.repeat(np.arange(8), 6), "a": random.lognormal(0, 0.3, 48), "F": random.uniform(0.001, 0.015, 48)}
    )
    result = baseline(NESTED.format(gamma=gamma, theta=theta, rule=rule), firms=firms)
    selling, shifter = result["y"].notna().to_numpy(), result["P"] ** theta * result["Y"]
    assert 8 < selling.sum() < 44

    def general_shifter(sellers):
        return (1 - sellers.F.sum()) / sum(
            outcome(a.to_numpy(), gamma, theta)[1] for _, a in sellers.groupby("sector").a
        )

    close(shifter, general_shifter(firms[selling]), 1e-8)
    for row, firm in firms.iterrows():
        rivals = firms.a[selling & (firms.sector == firm.sector) & (firms.index != row)]
        profit = outcome(np.array([firm.a, *rivals]), gamma, theta)[0][0]
        if selling[row]:
            assert profit * shifter >= firm.F
        else:
            assert profit * shifter < firm.F or profit * general_shifter(firms[selling | (firms.index == row)]) < firm.F


def test_where_no_equilibrium_exists_the_violation_is_stated():
    # The first firm wants to sell only alone, and the second only beside the first.
    text = (
        LINEAR.format(rule="")
        .replace("count 12", "count 2")
        .replace("profit[f] >= F", "(y[f] - 40 if f == 1 else 35 - y[f]) >= 0")
    )
    with pytest.warns(UserWarning, match="1 outsider would profit by entering; the most is 5 for firm"):
        assert baseline(text)["n"] < 2


def test_a_firm_decides_market_by_market():
    abroad = (
        "market away { var q[f], x[f] > 0; sells x[f] at q[f] if gain[f] >= 2; conduct monopolistic; x[f] = q[f]^-2 }\n"
    )
    result = baseline(
        LINEAR.format(rule="").replace("F = 100", "F = 800")
        + abroad
        + "maximize gain[f] = (q[f] - 1 / f) * x[f] over x[f]"
    )
    assert result["n"] == 2 and list(result["x"].dropna().index) == [8, 9, 10, 11, 12]


@pytest.mark.parametrize("rule", ["", "entry from none"])
def test_only_firms_that_sell_at_home_can_export(rule):
    result = baseline(
        LINEAR.format(rule="entry by order[f]").replace("F = 100", "F = 150")
        + f"""market away {{
            var q[f], x[f] > 0 if exists(y[f]); sells x[f] at q[f] if gain[f] >= 0.026
            conduct monopolistic; x[f] = q[f]^-2; {rule}
        }}
        maximize gain[f] = (q[f] - f) * x[f] over x[f]"""
    )
    # Firms 7 to 12 sell at home, and exporting earns 1 / (4 f), which covers the cost up to firm 9.
    assert result["n"] == 6 and list(result["x"].dropna().index) == [7, 8, 9]


@pytest.mark.parametrize("rule", ["", "entry from none by -c[f]"])
@pytest.mark.parametrize("bound", ["> 0", ""])
def test_firms_above_the_choke_price_stay_out(rule, bound):
    result = baseline(f"""
        set firm[f, g] count 200
        param c[f] = f / 20
        market goods {{
            var p[f] > 0; var y[f] {bound}
            sells y[f] at p[f] if profit[f] >= 0.01
            conduct cournot
            {rule}
            p[f] = 5 - y[f] - 0.1 * sum(y[g] for g in firm)
        }}
        var l[f] {bound} if exists(y[f])
        maximize profit[f] = p[f] * y[f] - l[f] over y[f], l[f] {{ l[f] = c[f] * y[f] }}
    """)

    def quantities(count):
        return np.linalg.solve(2.1 * np.eye(count) + 0.1, 5 - np.arange(1, count + 1) / 20)

    count = max(n for n in range(1, 201) if quantities(n)[-1] >= np.sqrt(0.01 / 1.1))
    close(result["y"].dropna(), quantities(count))


@pytest.mark.parametrize("start", ["0.05", "1 in (0, inf)"])
def test_a_fixed_cost_is_fitted_from_where_everyone_enters(start):
    text = LINEAR.format(rule="").replace("F = 100", f"F = {start}")
    result = baseline(text + "calibrate { free F; match n = 4 within 0.5 }")
    assert (90 / 6) ** 2 <= result["F"] <= (90 / 5) ** 2
