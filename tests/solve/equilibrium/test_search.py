import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, baseline, close, load
from numpy_peer import decreasing_returns

import hfdsl
from hfdsl import SolveError


@pytest.mark.parametrize("solver", ["newton", "ipopt"])
def test_the_benchmark_economy_equals_the_hand_derived_one(solver):
    random = np.random.default_rng(0)
    sector = np.repeat(np.arange(40), random.geometric(0.043, 40))
    log_a = random.exponential(1 / 4.58, len(sector)) + random.exponential(1 / 2, 40)[sector]
    model = hfdsl.load(
        ROOT / "benchmarks/cournot.hfm", {"firms": pd.DataFrame({"sector": sector, "productivity": np.exp(log_a)})}
    )
    close(model.solve(solver=solver)["baseline"]["Y"], decreasing_returns(log_a, sector, 10.5, 1.24, 0.9))


@pytest.mark.parametrize(
    ("text", "answer"),
    [
        ("var x; x^3 - 2 * x + 2 = 0", -1.76929235423863),
        ("var x; log(x - 5) = 0", 6),
        ("var x; x = 0", 0),
        ("var x, y; x + y = 1e12; x - y = 1e12", 1e12),
        ("var x in (0, 1); x / (1 - x) = 1e6", 1e6 / (1e6 + 1)),
        ("var x < 0; x^2 = 9", -3),
        ("var x > 0; 2 * (1 - x / 3) = -4", 9),
        ("var x; exp(x) = 1e-30", np.log(1e-30)),
        ("param w = 0; var x, y > 0; x = w * y; x + y = 2", 0),
        ("var x; max(x, 2 * x) = 3", 1.5),
    ],
)
def test_small_systems_need_no_start(text, answer):
    close(baseline(text)["x"], answer, atol=1e-40)


@pytest.mark.parametrize("solver", ["auto", "ipopt"])
@pytest.mark.parametrize(
    "text",
    [
        "var x; x^2 = -1",
        "var x > 0; x = -1",
        "param one = 1; var x > 0; x = one * x + 1",
        "var x, y > 0; x = 2 * y; 3 * x = 6 * y",
        "var x, y; x + y = 2; 0.1 * x + 0.1 * y = 0.2",
        "var x; 1 / x = 0",
    ],
)
def test_no_point_is_shown_unless_it_is_the_solution(text, solver):
    with pytest.raises(SolveError):
        load(text).solve(solver=solver)


def test_a_failure_names_the_worst_equation_and_its_firm():
    text = 'set firm[f] = {"a", "b"}\nvar x[f], y > 0\ny = 2\nroot: x[f]^2 + y = (1 if f == "b" else 3)'
    with pytest.raises(SolveError, match='model.hfm:4:1: .*`root` is furthest from holding for firm "b"'):
        baseline(text)


@pytest.mark.parametrize("conduct", ["cournot", "bertrand"])
@pytest.mark.parametrize(("gamma", "theta", "spread"), [(50, 1.01, 8), (1.5, 1.05, 8), (30, 8, 3), (2, 6, 1)])
def test_hard_economies_solve_from_a_cold_start(conduct, gamma, theta, spread):
    random = np.random.default_rng(0)
    sector = np.repeat(np.arange(25), random.geometric(0.2, 25))
    firms = pd.DataFrame({"sector": sector, "productivity": 10 ** random.uniform(-spread, spread, len(sector))})
    model = hfdsl.load(ROOT / "benchmarks/cournot.hfm", {"firms": firms})
    result = model.solve(set={"gamma": gamma, "theta": theta}, conduct={"goods": conduct})["baseline"]
    sales = result["p"] * result["y"]
    share = sales / sales.groupby(sector).transform("sum")
    inverse = (1 - share) / gamma + share / theta if conduct == "cournot" else 1 / (gamma * (1 - share) + theta * share)
    close(result["l"] / (0.9 * sales), 1 - inverse, 1e-7)


@pytest.mark.parametrize("total", ["0.3", "0.1 + 0.2", "0.7 - 0.4 + 1e-16"])
def test_a_positive_variable_that_is_zero_but_for_rounding_is_named(total):
    with pytest.raises(hfdsl.SolveError, match="`y` is at its bound, to within rounding"):
        baseline(f"var x, y > 0\nx + y = {total}\nx = 0.3")
