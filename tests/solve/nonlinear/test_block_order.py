"""Recursive models in several spellings, against loops that run them forward."""

import numpy as np
import pytest
from helpers import baseline, close, load

from hfdsl.solve.nonlinear import block_order, decomposition


@pytest.fixture
def log(caplog):
    caplog.set_level("DEBUG", "hfdsl")
    return caplog


def strategies(log):
    return [message for message in log.messages if message.startswith("trying")]


def inventories(first, shocks):
    """Stocks that are topped up by 10 once they are below 2. They turn negative at times."""
    stocks = [first]
    for shock in shocks[1:]:
        stocks.append(0.97 * stocks[-1] + 10 * (stocks[-1] < 2) - 1.3 - shock)
    return np.array(stocks)


@pytest.mark.parametrize(
    "equations",
    [
        "s[t] = 5 if t == 1 else 0.97 * s[t - 1] + (10 if s[t - 1] < 2 else 0) - 1.3 - sin(t)",
        "var o[t]\no[t] = 10 * (s[t] < 2)\ns[1] = 5\ns[t + 1] = 0.97 * s[t] + o[t] - 1.3 - sin(t + 1) if t < 120",
        "s[t] = 5 * 0.97^(t - 1) + sum(0.97^(t - u - 1) * (10 * (s[u] < 2) - 1.3 - sin(u + 1)) for u in year if u < t)",
    ],
    ids=["a lag", "a lead and an initial condition", "a sum over the past"],
)
def test_a_chain_with_jumps_is_solved_year_by_year(log, equations, monkeypatch):
    # With fixed-point sweeps, Newton's method solves the dense sum over the past before stages are tried.
    monkeypatch.setattr("hfdsl.solve.nonlinear.relaxation._MAX_SWEEPS", 0)
    result = baseline("set year[t, u] = 1..120; var s[t]\n" + equations)
    close(result["s"], inventories(5.0, np.sin(np.arange(1, 121))), 1e-8, 1e-8)
    assert "stages in order" in log.text and len(strategies(log)) <= 2


def test_a_large_panel_is_never_solved_as_a_whole(log):
    text = """set year[t] = 1..12; set firm[f] = 1..200; var s[f, t], p[t]
    s[f, t] = 5 + f / 100 if t == 1 else 0.97 * s[f, t - 1] + 10 * (s[f, t - 1] < 2) - 1.3 - sin(t * f) + p[t] - p[t]^3
    p[t]^3 - p[t] + mean(s[f, t] for f in firm) = mean(s[f, t] for f in firm) + p[t]^3 - 1"""
    firms, years = np.arange(1, 201), np.arange(1, 13)
    expected = inventories(5 + firms / 100, np.sin(np.outer(years, firms)))
    close(np.ravel(baseline(text)["s"]), expected.T.ravel(), 1e-8, 1e-8)
    assert "stages in order" in log.text and "linear solver for 24" not in log.text


def test_a_chain_that_magnifies_its_start_is_still_determined():
    x = np.asarray(
        baseline("set year[t] = 1..80; var x[t]\nx[t] = 0.3 if t == 1 else 3.9 * x[t - 1] * (1 - x[t - 1])")["x"]
    )
    close(x, np.append(0.3, 3.9 * x[:-1] * (1 - x[:-1])))


def test_a_value_that_looks_forward_feeds_a_stock_that_looks_back(log):
    result = baseline("""set year[t] = 1..100; var V[t], q[t]
    V[t] = 0 if t == 100 else max(0, sin(t / 7) + 0.95 * V[t + 1])
    q[t] = 1 if t == 1 else (1.01 * q[t - 1] if V[t] > 0.01 else abs(q[t - 1] - 0.3))""")
    values, stocks = np.zeros(101), np.ones(101)
    for t in range(99, 0, -1):
        values[t] = max(0, np.sin(t / 7) + 0.95 * values[t + 1])
    for t in range(2, 101):
        stocks[t] = 1.01 * stocks[t - 1] if values[t] > 0.01 else abs(stocks[t - 1] - 0.3)
    close(result["q"], stocks[1:], 1e-8)
    assert len(strategies(log)) == 1


@pytest.mark.parametrize(
    "factor",
    ["max(x[f] - 2, 0)", "-min(2 - x[f], 0)", "(abs(x[f] - 2) + x[f] - 2) / 2", "(x[f] - 2 if x[f] > 2 else 0)"],
)
def test_a_small_block_is_solved_before_one_that_tests_it(log, factor):
    """At the start the factor is zero, so the whole Jacobian is singular."""
    result = baseline(f"set firm[f] = 1..5; var y[f], x[f]\ny[f] * {factor} = 1\nx[f]^3 + x[f] = (f + 2)^3 + f + 2")
    close(result["y"], 1 / np.arange(1, 6))
    assert len(strategies(log)) == 1 and "2 blocks in order" in log.text


def test_a_cutoff_from_an_earlier_block_is_not_blurred(log):
    result = baseline("""set firm[f] = 1..9; var x[f], Y > 0
    Y^2 = sum(x[f] for f in firm if x[f] > 4.5) + 1
    x[f]^3 + x[f] = f^3 + f""")
    close(result["Y"], 6)
    assert "blurred" not in log.text


def test_a_cutoff_that_moves_with_its_sum_is_blurred(log):
    close(baseline("set firm[f] = 1..9; var Y > 0\n10 * Y = sum(f for f in firm if f > Y)")["Y"], 3.9)
    assert "blurred" in log.text


def test_a_fit_solves_its_explicit_matches_first(log):
    result = baseline("""set firm[f] = 1..6; param a[f] = 1 in (0, inf); param b[f] = 1 in (0, inf); var y[f] > 0
    y[f] + y[f]^2 = a[f] * b[f]
    calibrate fit { free a[f], b[f]; match y[f] = (a[f] if a[f] > 3.5 else 1); match a[f] + a[f]^2 = f + f^2 }""")
    close(result["b"], [2, 1, 2 / 3, 5, 6, 7])
    assert "blocks in order" in log.text


def test_the_order_is_found_once_for_all_scenarios(monkeypatch):
    calls = []
    for name in ("_finest_blocks", "_find_stages"):
        find = getattr(block_order, name)
        monkeypatch.setattr(block_order, name, lambda *x, find=find: calls.append(find.__name__) or find(*x))
    monkeypatch.setattr(decomposition, "_MIN_BLOCK_SIZE", 1)
    monkeypatch.setattr(decomposition, "_MIN_TESTED_STAGE_SIZE", 1)
    results = load("""set year[t] = 1..6; param g = 2; var x, k[t] > 0
    x^3 + x = g^3 + g
    k[t] = 3 if t == 1 else max(k[t - 1], x * t)
    scenario low { g = 1.25 }; scenario high { g = 4 }""").solve()
    for name, growth in (("baseline", 2), ("low", 1.25), ("high", 4)):
        close(results[name]["k"], np.append(3, np.maximum(3, growth * np.arange(2, 7))))
    assert calls == ["_finest_blocks", "_find_stages"]
