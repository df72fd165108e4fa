"""Which strategies solve the benchmarks' models. A fallback would give the same answer, and hide a broken fast path."""

import logging

import corners
import cournot
import numpy as np
import pandas as pd
import pytest
import trade
from helpers import ROOT, load

import hfdsl
from hfdsl.api import prepare_study


@pytest.fixture
def route(caplog):
    """The strategies that were tried, and the lines that say that one gave way."""
    caplog.set_level(logging.INFO, "hfdsl")

    def taken():
        lines = [x.getMessage() for x in caplog.records if x.name.startswith("hfdsl.solve")]
        return [x.removeprefix("trying ") for x in lines if x.startswith("trying ") or " way" in x]

    return taken


def test_cournot_takes_newtons_method_alone(route):
    log_a, sector = cournot.generate(3000)
    firms = pd.DataFrame({"sector": sector, "productivity": np.exp(log_a)})
    hfdsl.load(ROOT / "benchmarks" / "cournot.hfm", {"firms": firms}).solve(verify="none")
    assert route() == ["Newton's method"]


def test_trade_with_entry_compiles_one_system_for_all_rounds(route):
    producers = trade.generate(1)
    model = hfdsl.load("trade_oligopoly", {"producers": producers[producers.sector <= 100]})
    prepare_study(model, trade.PARAMETERS, None, 0, "auto").economy("baseline")
    assert route() == ["rounds of entry on one compiled system"]


def test_returns_to_scale_takes_newtons_method_alone(route):
    hfdsl.load("returns_to_scale").solve(scenarios=[], verify="none")
    assert route() == ["Newton's method"]


def test_inequalities_take_one_smoothing_in_each_scenario(route, caplog):
    load(corners.FIRMS + corners.TWINS["a minimum wage"][0]).solve(verify="none")
    assert route() == ["smoothing of the inequalities"] * 2
    assert "as equations" not in caplog.text


def test_the_log_says_why_a_strategy_gave_way(route):
    assert load("var x\nlog(x - 3) = 0").solve()["baseline"]["x"] == pytest.approx(4)
    assert route()[:2] == ["Newton's method", "Newton's method gave way: an equation has no value"]


def test_iterations_show_at_the_debug_level_alone(caplog, capfd):
    model = load("var x > 0\nx + x^3 = 10")
    with caplog.at_level(logging.INFO, "hfdsl"):
        model.solve()
    assert "iteration" not in caplog.text
    with caplog.at_level(logging.DEBUG, "hfdsl"):
        model.solve()
    errors = [x.args[1] for x in caplog.records if x.msg.startswith("Newton iteration")]
    assert errors == sorted(errors, reverse=True) and errors[0] > 1 and errors[-1] < 1e-10
    assert capfd.readouterr() == ("", "")
