"""Integrals against SciPy's adaptive quadrature and textbook formulas."""

import numpy as np
import pytest
from helpers import baseline, close, load, outside
from scipy import integrate, stats

import hfdsl
from hfdsl import ModelError

NORMAL, PARETO = stats.norm(0.3, 0.8), stats.pareto(3.5, scale=2)
INF = np.inf
ONE_DRAW = [
    ("normal(0.3, 0.8)", NORMAL, "exp(2 * x[f])", lambda x: np.exp(2 * x), "x[f] > 1", (1, 25)),
    ("normal(0.3, 0.8)", NORMAL, "exp(0.4 * x[f]^2 - x[f])", lambda x: np.exp(0.4 * x**2 - x), "x[f] < 2", (-25, 2)),
    (
        "normal(0.3, 0.8)",
        NORMAL,
        "x[f]^3 * exp((x[f] + 1)^2 / 4)",
        lambda x: x**3 * np.exp((x + 1) ** 2 / 4),
        "1",
        (-20, 20),
    ),
    ("normal(0.3, 0.8)", NORMAL, "x[f]^2", lambda x: x**2, "x[f] > -1 and 2 * exp(x[f]) <= 5", (-1, np.log(2.5))),
    ("normal(0.3, 0.8)", NORMAL, "1 / (1 + exp(x[f]))", lambda x: 1 / (1 + np.exp(x)), "not x[f] > 0.5", (-INF, 0.5)),
    (
        "normal(0.3, 0.8)",
        NORMAL,
        "max(x[f], 1) - abs(x[f] - 1) / 2",
        lambda x: max(x, 1) - abs(x - 1) / 2,
        "x[f] < 3",
        (-9, 3),
    ),
    ("normal(0.3, 0.8)", NORMAL, "exp(x[f])", np.exp, "x[f] > 20", (20, 23)),
    ("normal(0.3, 0.8)", NORMAL, "1", lambda x: 1, "x[f] > 9 and x[f] < 9.1", (9, 9.1)),
    ("lognormal(0, 2)", stats.lognorm(2), "(1 + x[f])^2", lambda x: (1 + x) ** 2, "3 * x[f]^2 - x[f]^2 <= 50", (0, 5)),
    ("pareto(3.5, 2)", PARETO, "x[f]^3", lambda x: x**3, "x[f]^2 >= 9", (3, INF)),
    ("pareto(3.5, 2)", PARETO, "x[f]^2", lambda x: x**2, "x[f] >= 1", (2, INF)),
    ("pareto(3.5, 2)", PARETO, "x[f]^5 + x[f]^3.5", lambda x: x**5 + x**3.5, "x[f] < 7", (2, 7)),
    ("pareto(3.5, 2)", PARETO, "x[f]^2 * log(x[f])", lambda x: x**2 * np.log(x), "x[f] > 3", (3, INF)),
    ("pareto(3.5, 2)", PARETO, "sqrt(1 + x[f]^2)", lambda x: np.sqrt(1 + x**2), "1", (2, INF)),
    ("truncated(normal(0, 1), 8, inf)", stats.truncnorm(8, INF), "exp(x[f])", np.exp, "x[f] < 8.2", (8, 8.2)),
    ("truncated(pareto(1), 2, 8)", stats.truncpareto(1, 4, scale=2), "x[f]^3", lambda x: x**3, "1", (2, 8)),
    ("uniform(1, 3)", stats.uniform(1, 2), "x[f]^2.5", lambda x: x**2.5, "x[f] > 1.5", (1.5, 3)),
    ("beta(2, 5)", stats.beta(2, 5), "x[f]^2", lambda x: x**2, "1", (0, 1)),
]


@pytest.mark.parametrize(
    ("law", "peer", "body", "function", "condition", "limits"), ONE_DRAW, ids=[x[0] + x[2] for x in ONE_DRAW]
)
def test_one_draw(law, peer, body, function, condition, limits):
    text = f"set firm[f] continuum mass 3\nparam x[f] ~ {law}\nreport v = sum({body} for f in firm if {condition})"
    kinks = {"points": [1]} if "max" in body else {}
    expected = integrate.quad(lambda x: function(x) * peer.pdf(x), *limits, epsabs=0, epsrel=1e-12, limit=200, **kinks)[
        0
    ]
    close(baseline(text)["v"], 3 * expected, 1e-9)


PAIR = "set firm[f] continuum\nparam r = 0.6\nparam (x[f], z[f]) ~ mvnormal([0, 1], [[1, r / 2], [r / 2, 0.25]])\n"


@pytest.mark.parametrize("r", [0.6, -0.999])
@pytest.mark.parametrize(
    ("body", "function", "condition", "lowest_x", "lowest_z"),
    [
        ("exp(x[f] - z[f])", lambda x, z: np.exp(x - z), "z[f] > x[f] / 2", -9, lambda x: x / 2),
        ("exp(x[f])", lambda x, z: np.exp(x), "x[f] > -0.5 and z[f] > 0.8 + x[f] / 4", -0.5, lambda x: 0.8 + x / 4),
        ("x[f] * z[f] / (1 + exp(z[f]))", lambda x, z: x * z / (1 + np.exp(z)), "z[f] + x[f] > 1", -9, lambda x: 1 - x),
    ],
)
def test_two_correlated_draws(body, function, condition, lowest_x, lowest_z, r):
    def given(x):
        mean, sd = 1 + r * x / 2, np.sqrt(1 - r**2) / 2
        start = np.clip((lowest_z(x) - mean) / sd, -9, 9)
        return integrate.fixed_quad(lambda u: function(x, mean + sd * u) * stats.norm.pdf(u), start, 9, n=80)[
            0
        ] * stats.norm.pdf(x)

    result = load(PAIR + f"report v = sum({body} for f in firm if {condition})").solve(set={"r": r})["baseline"]
    close(result["v"], integrate.quad(given, lowest_x, 9, epsabs=1e-12, epsrel=1e-11, limit=300)[0], 1e-8)


def test_moments_mixtures_and_sectors():
    text = """
        set sector[s] = 1..2; set firm[f] in sector continuum mass s
        param x[f] ~ mixture(0.25, normal(s, 1), 0.75, normal(0, 2))
        report spread[s] = std(x[f] for f in s)
        report total = sum(x[f] for f in firm)
    """
    result, s = baseline(text), np.array([1, 2])
    close([*result["spread"], result["total"]], [*np.sqrt(0.25 * (s**2 + 1) + 3 - (s / 4) ** 2), 1.25])


def test_a_draw_with_no_variance_is_a_step():
    text = "set firm[f] continuum\nparam sd = 0; param x[f] ~ lognormal(0, sd)\nset level[k] = 0..2\n"
    result = baseline(
        text
        + "report weak[k] = sum(x[f] for f in firm if x[f] >= k)\nreport strict[k] = sum(1 for f in firm if x[f] > k)"
    )
    close([result["weak"], result["strict"]], [[1, 1, 0], [1, 0, 0]])


@pytest.mark.parametrize(
    ("law", "body", "message"),
    [
        ("pareto(k)", "x[f]^3", "diverges: 3 / k must be below 1"),
        ("normal(0, k)", "exp(x[f]^2)", r"diverges: 2 \* k\^2 must be below 1"),
        ("pareto(k)", "sqrt(1 + x[f]^6)", "may diverge"),
    ],
)
def test_a_divergent_integral_is_refused(law, body, message):
    with pytest.raises(ModelError, match=message):
        baseline(f"set firm[f] continuum\nparam k = 2; param x[f] ~ {law}\nvar Y > 0\nY = sum({body} for f in firm)")


MELITZ = """
set firm[f] {size}
param sigma = 3; param shape = 4; param F = 0.2
param a[f] ~ stratified(pareto(shape))
wedge tax[f] = 0
var J, Y > 0
var l[f] > 0 if exists(y[f])
market goods {{
    var p[f], y[f], P > 0
    sells y[f] at p[f] if profit[f] >= F
    conduct cournot
    y[f] = (p[f] / P)^(-sigma) * Y
    P^(1 - sigma) = sum(p[f]^(1 - sigma) for f in firm)
}}
maximize profit[f] = (1 - tax[f]) * p[f] * y[f] - l[f] over y[f], l[f] {{ y[f] = a[f] * l[f] }}
sum(profit[f] - F for f in firm) = J * 0.01
sum(l[f] + F for f in firm) + J * 0.01 = 1
report survivors = sum(exists(y[f]) for f in firm) / J
report markup = mean(goods.markup[f] for f in firm)
"""


def test_a_market_with_entry_on_a_continuum_is_melitz():
    scenarios = """
        scenario taxed { tax[f] = 0.1 }
        scenario sloped { tax[f] = 1 - a[f]^(-0.1) }
        scenario repealed from sloped { without wedges }
        report size = mean(l[f] / baseline.l[f] for f in firm if a[f] > 9)
    """
    results = load(MELITZ.format(size="continuum mass J") + scenarios).solve()
    result = results["baseline"]
    # Free entry: the survivors' mean net profit, F (sigma - 1) / (shape - sigma + 1), pays for entry.
    close([result["survivors"], result["J"], result["markup"]], [0.01 / 0.2, 2 / (3 * 4) / 0.01, 1.5])
    close([results["taxed"]["size"], results["repealed"]["Y"]], [1, result["Y"]])
    close(results["sloped"]["survivors"], 0.01 / (0.2 * 1.7 / (4 - 1.7)))


def test_the_set_line_turns_that_market_into_a_sample():
    count = 5000
    result = baseline(MELITZ.format(size=f"count {count} mass J / {count}").replace("cournot", "monopolistic"))
    # Stratified draws miss a share of sales of about 1 / sqrt(count), in the tail.
    close([result["survivors"], result["J"]], [0.01 / 0.2, 2 / (3 * 4) / 0.01], 2 / np.sqrt(count))


def test_the_selection_example():
    results = hfdsl.load(outside("../examples/selection.hfm")).solve()
    found = [results["baseline"][name] for name in ("W", "Y", "survivors")]
    found += [
        results[scenario][name] for scenario in ("uncorrelated", "frictionless") for name in ("survivors", "gain")
    ]
    close(found, [1.91475591, 2.27592490, 0.36730970, 0.16798288, 0.99523637, 0.29838836, 57.1742533], 1e-7)


def test_quadrature_agrees_with_the_closed_form():
    text = outside("../examples/selection.hfm").read_text()
    exact = baseline(text)
    # A factor of one that the closed forms cannot see through.
    numeric = baseline(text.replace("prices: sum(p[f]", "prices: sum((sin(logA[f])^2 + cos(logA[f])^2) * p[f]"))
    close([numeric["W"], numeric["Y"]], [exact["W"], exact["Y"]], 1e-9)


@pytest.mark.filterwarnings("ignore:.*stand on the cutoff")
@pytest.mark.parametrize(("count", "seed"), [(1_000_000, 0), (100_000, 1)], ids=["a million", "one on the cutoff"])
def test_a_sample_agrees_with_the_closed_form(count, seed):
    text = (
        outside("../examples/selection.hfm").read_text().replace("continuum mass J", f"count {count} mass J / {count}")
    )
    found = load(text).solve(scenarios=[], seed=seed)["baseline"]
    # W^2 is a mean of log-normal sales, and the cutoff moves with a mean of log-normal profits.
    # These are their variances.
    sales, profits = 4 * (1.44 + 0.36 - 0.72), 4 * 1.44 + 9 * 0.36 - 12 * 0.36
    errors = np.sqrt(np.expm1([sales, profits]) / count)
    close(found["W"], 1.91475591, 4 * errors[0] / 2)
    close(found["survivors"], 0.36730970, atol=4 * errors[1] * stats.norm.pdf(0) / np.sqrt(profits))


def test_a_response_to_the_spread_of_a_draw():
    text = """
    set firm[f] continuum
    param sd = 0.5
    param x[f] ~ normal(0, sd)
    var Y > 0
    Y = sum(exp(x[f]^2 / 2) for f in firm)
    report slope = derivative(Y, sd)
    """
    close(baseline(text)["slope"], 0.5 / 0.75**1.5)


def test_a_truncated_draw_read_in_two_scenarios_counts_once_and_keeps_its_rank():
    text = "set firm[f] continuum; param m = 0; param x[f] ~ truncated(normal(m, 1), 0, 4)\nscenario up { m = 1 }\n"
    results = load(text + "report b = sum((x[f] + baseline.x[f]) / 2 for f in firm)").solve()
    before, after = stats.truncnorm(0, 4).mean(), stats.truncnorm(-1, 3, loc=1).mean()
    close([results["baseline"]["b"], results["up"]["b"]], [before, (before + after) / 2])


def test_an_estimate_may_read_an_integral():
    text = """
        set firm[f] continuum; set seen[i] = 1..3
        param shape = 3 in (1, inf); param a[f] ~ pareto(shape)
        estimate {
            free shape; moments i - mean(a[f] for f in firm) for i in seen
            test low = mean(a[f] for f in firm) == 1.5
        }
    """
    table = load(text).solve().estimates
    close(table.estimate, 2)
    close(table.attrs["fits"][0]["statistics"]["low"], 0.5**2 / (np.var([1, 2, 3]) / 3), 1e-7)


def test_compile_prints_the_formulas_of_a_nested_continuum(command):
    assert "on a continuum" in command("compile", "returns_to_scale").out


FIRMS = "set firm[f] continuum\nparam a[f] ~ lognormal(0, 0.5)\nvar l[f] > 0\nreport v = sum(l[f] for f in firm)\n"


@pytest.mark.parametrize(
    ("problem", "choice"),
    [
        ("maximize profit[f] = a[f] * (1 + l[f])^0.5 - 0.01 * l[f] over l[f]", lambda a: (50 * a) ** 2 - 1),
        ("maximize profit[f] = -a[f] * exp(-l[f]) - 0.001 * l[f] over l[f]", lambda a: np.log(1000 * a)),
        ("log(1 + l[f]) = a[f] / (1 + a[f])", lambda a: np.expm1(a / (1 + a))),
        ("2^l[f] = 1 + a[f]", lambda a: np.log2(1 + a)),
    ],
)
def test_a_variable_that_stands_once_is_solved_for(problem, choice):
    close(baseline(FIRMS + problem)["v"], stats.lognorm(0.5).expect(choice), 1e-7)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        ("l[f] + log(l[f]) = a[f]", r"(?s)none was found for `l`.*explicit solution.*use a sample"),
        ("(l[f] - 9)^2 = a[f]", "none was found for `l`"),
        ("maximize profit[f] = (a[f] - 1 - l[f]) * l[f] over l[f]", "`l` is beyond its lower bound for some firms"),
        ('l[f] = a[f]^2\nl[f] < 9 "some firms are too large"', "some firms are too large"),
        ('l[f] = a[f]\na[f] > 0.5 if a[f] < 1 "some firms are too weak"', "some firms are too weak"),
    ],
)
def test_a_firms_problem_needs_an_explicit_solution_within_its_bounds(problem, message):
    with pytest.raises(ModelError, match=message):
        baseline(FIRMS + problem)


def test_bounds_and_requirements_that_all_firms_meet():
    text = """
        set sector[s] = 1..2; set firm[f] in sector continuum
        param a[f] ~ pareto(3, s)
        var l[f] > 0
        maximize profit[f] = (a[f] - 1 - l[f]) * l[f] over l[f]
        a[f] >= 2 if s == 2 "too weak"
        report v[s] = sum(l[f] for f in s)"""
    close(baseline(text)["v"], [0.25, 1])


@pytest.mark.parametrize(
    ("law", "condition", "share"),
    [
        ("uniform(0, 1)", "2 * x[f]^(1 / 3) <= 1", 1 / 8),
        ("uniform(1, 3)", "1 / x[f] > 0.4", 0.75),
        ("uniform(0, 1)", "exp(1 - 2 * x[f]) >= 2", (1 - np.log(2)) / 2),
        ("uniform(2, 2)", "x[f] > 1", 1),
        ("beta(2, 3)", "x[f] > 0.3", stats.beta.sf(0.3, 2, 3)),
        ("lognormal(0, 1)", "log(1 + x[f]) > 1", stats.lognorm.sf(np.e - 1, 1)),
        ("normal(1, 2)", "x[f]^2 > 1", stats.norm.cdf(-1) + 0.5),
        ("pareto(2)", "(x[f] - 3)^2 < 1", 1 / 4 - 1 / 16),
        ("pareto(2)", "x[f]^2 - x[f] + 1 > 0", 1),
        ("lognormal(0, 1)", "tax * x[f] > tax", 0),
        ("lognormal(0, 1)", "tax * x[f] >= tax", 1),
    ],
)
def test_the_share_beyond_a_cutoff(law, condition, share):
    result = baseline(f"""
        set firm[f] continuum
        param tax = 0; param x[f] ~ {law}
        report share = sum(1 if {condition} else -1 for f in firm)
    """)
    close(result["share"], 2 * share - 1, atol=1e-14)


def test_a_gaussian_copula_keeps_its_margins():
    result = baseline("""
        set firm[f] continuum
        param (a[f], b[f]) ~ gaussian_copula(1 / 3, lognormal(0, 1), lognormal(0, 1))
        param (c[f], d[f]) ~ gaussian_copula(1 / 3, pareto(4), pareto(4))
        report product = sum(a[f] * b[f] for f in firm if b[f] > 1)
        report tail = sum(d[f] for f in firm if d[f] > 2)
    """)
    close([result["product"], result["tail"]], [np.exp(1.5) * stats.norm.cdf(1.5), 1 / 6])


@pytest.mark.parametrize("overhead", [0, 0.01])
def test_firms_above_the_choke_price_stay_out(overhead):
    total = baseline(f"""
        set firm[f] continuum
        param F = {overhead}; param u[f] ~ uniform(0, 1)
        market goods {{
            var p[f], q[f] > 0
            sells q[f] at p[f] if profit[f] >= F
            conduct monopolistic
            p[f] = 1.5 - q[f] - sum(q[f] for f in firm)
        }}
        maximize profit[f] = (p[f] - 2 * u[f]^(1 / 3)) * q[f] over q[f]
        report Q = sum(q[f] for f in firm)
    """)["Q"]
    choke = 1.5 - total
    close(total, integrate.quad(lambda c: (choke - c) / 2 * 3 * c**2 / 8, 0, choke - 2 * np.sqrt(overhead))[0])


@pytest.mark.parametrize(
    ("bounds", "constraints", "least"),
    [("in [0.5, 2]", "", 0.5), ("in [0, 2]", "", 0), ("> 0", "{ n[f] >= 0.5; n[f] <= 2 }", 0.5)],
)
def test_each_firm_stops_at_its_bounds(bounds, constraints, least):
    wage = baseline(f"""
        set firm[f] continuum
        param z[f] ~ lognormal(0, 0.3)
        var W > 0; var n[f] {bounds}
        maximize profit[f] = z[f] * n[f]^0.7 - W * n[f] over n[f] {constraints}
        sum(n[f] for f in firm) = 1
    """)["W"]
    z = stats.lognorm.ppf((np.arange(100_000) + 0.5) / 100_000, 0.3)
    close(np.clip((0.7 * z / wage) ** (1 / 0.3), least, 2).mean(), 1, 1e-6)


def test_collateral_binds_for_the_productive_and_poor():
    result = baseline("""
        set firm[f] continuum
        param z[f] ~ lognormal(0, 0.3); param a[f] ~ lognormal(0, 1)
        var k[f], l[f] > 0
        maximize profit[f] = z[f] * k[f]^0.3 * l[f]^0.5 - 0.3 * k[f] - 0.5 * l[f] over k[f], l[f] {
            k[f] <= 2 * a[f] multiplier premium[f]
        }
        report constrained = sum(premium[f] > 0 for f in firm)
    """)
    # Unconstrained, capital is z^5.
    close(result["constrained"], stats.norm.sf(np.log(2), scale=np.hypot(1.5, 1)))


def test_no_firm_is_larger_than_itself():
    result = baseline("""
        set firm[f] continuum
        param z[f] ~ pareto(4)
        var W, n[f] > 0
        maximize profit[f] = z[f] * n[f]^0.5 - W * n[f] over n[f]
        sum(n[f] for f in firm) = 1
        report growing = sum(n[f] > baseline.n[f] for f in firm)
    """)
    assert result["growing"] == 0


def test_increasing_returns_fail_the_second_order_condition():
    model = load("""
        set sector[s] = 1..2
        set firm[f] in sector continuum
        param z[f] ~ truncated(pareto(4), 1, 9); param alpha[s] = 0.6 * s
        var n[f] > 0
        maximize profit[f] = z[f] * n[f]^alpha[s] - n[f] over n[f]
    """)
    with pytest.warns(UserWarning, match="second-order condition of `profit` fails for sector 2"):
        model.solve()
