import numpy as np
import pytest
from helpers import baseline, close, load

import hfdsl

FLAT = """
set firm[f] = 1..4
param cost = 0.7
market goods extends "blocks/{}" {{ {} }}
maximize profit[f] = (p[f] - cost) * y[f] over y[f]
report markup = goods.markup[1]
"""


def cournot(sigma, theta=1.5, share=1 / 4):
    return 1 / (1 - (1 - share) / sigma - share / theta)


@pytest.mark.parametrize("block", ["ces", "nested_ces", "kimball", "translog"])
def test_a_model_with_no_sectors_is_one_sector(block):
    assert baseline(FLAT.format(block, "sigma = 7"))["markup"] == pytest.approx(cournot(7))


def test_nested_logit_with_one_nest_has_the_textbook_margin():
    result = baseline(FLAT.format("nested_logit", "alpha = 2; rho = 0.3"))
    share = result["y"][1] / 8
    close(result["p"][1] - 0.7, 0.7 / (2 * (1 - 0.3 / 4 - 0.7 * share)))


def test_a_swap_keeps_inputs_and_conduct_and_its_own_inputs_win():
    text = (
        FLAT.format("logit", "sigma = 7; outside = 0.2; conduct cournot")
        + """
        scenario kept { market goods extends "blocks/ces" }
        scenario own { market goods extends "blocks/nested_ces" { sigma = 3 } }
        scenario back from kept { market goods extends "blocks/logit" }
        scenario steeper from own { goods_sigma = 9; goods.conduct = monopolistic }
    """
    )
    results = load(text).solve(set={"goods_sigma": 8})
    close([results[name]["markup"] for name in ("kept", "own", "steeper")], [cournot(8), cournot(3), 9 / 8])
    close(results["back"]["p"], results["baseline"]["p"])


def test_a_block_can_replace_a_written_market_at_its_solution():
    text = """
        set maker[m, k] = 1..3
        market goods {
            var price[m], q[m] > 0
            sells q[m] at price[m]
            conduct bertrand
            q[m] = m * price[m]^-4 * sum(k * price[k]^-3 for k in maker)^(-2 / 3)
        }
        maximize profit[m] = (price[m] - 1) * q[m] over q[m]
        scenario kimball {
            market goods extends "blocks/kimball" {
                p0[m] = baseline.price[m]; y0[m] = baseline.q[m]; sigma = 4; theta = 2
            }
        }
    """
    results = load(text).solve()
    assert np.ptp(results["baseline"]["price"]) > 0.01
    close(results["kimball"]["price"], results["baseline"]["price"])


def test_inputs_may_be_fitted_vary_by_sector_or_be_variables():
    result = baseline("""
        set sector[s] = 1..2
        set firm[f] in sector count 2
        param elasticity = 4
        var income > 0
        market goods extends "blocks/nested_ces" { conduct monopolistic; sigma[s] = s * elasticity; Y = income }
        maximize profit[f] = (p[f] - 1) * y[f] over y[f]
        sum(y[f] for f in firm) = 10
        calibrate { free elasticity; match p[1] = 1.5 }
    """)
    close(result["p"], [1.5, 1.5, 1.2, 1.2])
    close(result["income"], 10 / (2 * 1.5**-1.5 + 2 * 1.2**-1.5))


def test_a_users_own_file_lends_its_market_with_all_that_it_reads(tmp_path):
    (tmp_path / "tastes.csv").write_text("buyer,slope,sales\n1,1,1\n2,3,1\n3,9,0\n")
    (tmp_path / "mine.hfm").write_text("""
        data tastes = "tastes.csv" where sales > 0
        data unread = "absent.csv"
        set firm[f] = rows(unread)
        set buyer[i] = tastes.buyer
        param slope[i] = tastes.slope
        param sales = 1; param exp = 1
        function fall(x) = exp(-x * exp * sales)
        market m { var p[f], y[f] > 0; sells y[f] at p[f]; conduct bertrand
                   y[f] = fall(p[f] * mean(slope[i] for i in buyer)) }
    """)
    (tmp_path / "model.hfm").write_text("""
        set firm[i] = 1..2
        market goods extends "mine.hfm"
        maximize profit[i] = (p[i] - i) * y[i] over y[i]
    """)
    close(hfdsl.load(tmp_path / "model.hfm").solve()["baseline"]["p"], [1.5, 2.5])


def test_a_labelled_equation_replaces_the_borrowed_one():
    assert baseline(FLAT.format("ces", "demand: y[f] = p[f]^-3"))["markup"] == pytest.approx(1.5)


def test_every_system_passes_through_the_fitted_point_of_the_bundled_model():
    results = hfdsl.load("demand_systems").solve(conduct={"goods": "monopolistic"}, scenarios=["kimball", "superstars"])
    sales = results["baseline"]["sales"]
    close(results["baseline"]["y"], sales)
    leaders = results["kimball"]["a"] > 1.05 * results["baseline"]["a"]
    # A small firm's markup is constant under CES, and rises with its size under Kimball.
    close(results["superstars"]["markup"], 5 / 4)
    assert leaders.sum() == 30 and results["kimball"]["markup"][leaders].median() > 1.255
    assert (results["kimball"]["markup"][~leaders] < 5 / 4).all()


@pytest.mark.parametrize(
    ("block", "lines", "message", "place"),
    [
        ("ces", "sigm = 2", "has no input `sigm`", "sigm"),
        ("ces", "sigma = 2; sigma = 3", "given two values", "sigma"),
        ("ces", "sigma[f] = 2", "has other indices here", "sigma[f]"),
        ("ces", "sigma = 0.5", "outside its domain", "sigma"),
        ("ces", "2 * y[f] = 1", "gives values to its inputs", "2 * y[f]"),
        ("ces", "buys y[f] at p[f]", "a firm sells", "buys y[f] at p[f]"),
        ("ces", "sells y[f, f] at p[f, f]", "the quantity has 1 index", "y[f, f]"),
        ("ces", "sells y[z] at p[z]", "`z` is not an index letter", "z"),
        ("nested_ces", "sector = nil", "there is no set `nil`", "nil"),
        ("nested_ces", "sector = firm", "`firm` is not nested in `firm`", "goods"),
        ("cez", "", "there is no model file", '"blocks/cez"'),
    ],
)
def test_mistakes_are_named_in_the_users_file(block, lines, message, place):
    with pytest.raises(hfdsl.ModelError, match=message) as raised:
        baseline(FLAT.format(block, lines))
    assert (raised.value.span.source.name, raised.value.span.text) == ("model.hfm", place)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('set plant[h] = 1..2\nmarket goods extends "blocks/ces"', "no set `firm`"),
        ('set firm[f] = 1..2\nmarket goods extends "oligopoly"', "reads `P`, which has no value here"),
        ('market shop extends "oligopsony"', "more than one market"),
        ('market goods extends "model.hfm"', "ends up extending itself"),
    ],
)
def test_what_cannot_be_borrowed_is_refused(text, message):
    with pytest.raises(hfdsl.ModelError, match=message):
        load(text)
