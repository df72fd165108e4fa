"""What holds for any model or table. The properties of parsing and printing are in tests/syntax."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import close, load, slopes
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import hfdsl
from hfdsl.api import prepare_study
from hfdsl.compile.build import build_system, ground_problem
from hfdsl.compile.formulation.problem import pose_problem

SETS = "set sector[s] count 2\nset firm[f, g] in sector count s + 1\nparam a[f] = 0.5 + f / 4\n"
# Each is positive if its parts are, so that any of them can stand inside any other.
FORMS = (
    "({} + {})", "{} * {}", "{} / {}", "({})^0.7 * {}", "({})^-1.3 * {}", "log(1 + {}) * {}", "exp(-{}) * {}",
    "(1 + ({} - {})^2)", "(2 + tanh({} - {}))", "({} if a[{f}] > 1 else {})", "({})^(1 / (1 + {}))",
)  # fmt: skip


def formula(random, leaves, depth, letter="f"):
    if depth == 0:
        return random.choice(leaves).format(f=letter)
    if letter == "f" and random.random() < 0.3:
        over = random.choice(["sum({} for g in s)", "mean({} for g in firm)", "prod({} for g in s)"])
        return over.format(formula(random, leaves, depth - 1, "g"))
    parts = [f"({formula(random, leaves, random.integers(depth), letter)})" for _ in range(2)]
    return random.choice(FORMS).format(*parts, f=letter)


@pytest.mark.parametrize("seed", range(12))
def test_the_jacobian_of_a_random_model_equals_finite_differences(seed):
    random, leaves = np.random.default_rng(seed), ["x[{f}]", "exp(u[{f}])", "r[sector[{f}]]", "Y", "a[{f}]"]
    one, two, three, four = (formula(random, leaves, 3) for _ in range(4))
    text = f"""{SETS}var x[f], Y > 0; var u[f]; var r[s] in (0, 2)
        x[f] = 0.1 + {one}
        u[f] = log({two}) - 2 * u[f]
        r[s] * sum({three} for f in s) = 1 + r[s]^2
        Y^2 + Y = sum({four} for f in firm)"""
    economy = prepare_study(load(text), {}, {}, 0, "auto").declared
    system = build_system(ground_problem(pose_problem(economy), economy), assume_signs=seed % 2, presolve=seed % 2)
    x, size = random.normal(0, 0.3, system.size), system.size
    lifted = sparse.coo_matrix((system.evaluate(x).jacobian, system.pattern)).toarray()
    jacobian = lifted[:size, :size] - lifted[:size, size:] @ np.linalg.solve(lifted[size:, size:], lifted[size:, :size])
    assert np.isfinite(jacobian).all()
    close(jacobian, slopes(lambda x: system.evaluate(x).residuals, x), 1e-5, 1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_the_markup_under_a_random_demand_equals_finite_differences(seed):
    """One firm's quantity is moved in the demand system itself, which then gives its price."""
    random = np.random.default_rng(seed)
    demand, index = (
        formula(random, leaves, 2, "{f}") for leaves in (["y[{f}]", "Q[s]", "a[{f}]"], ["y[{f}]", "a[{f}]"])
    )
    model = load(f"""{SETS}param q[f] = 1
        market goods {{
            var p[f], y[f], Q[s] > 0
            sells y[f] at p[f]
            conduct cournot
            p[f] = {demand.format(f="f")} / (Q[s] + y[f])^0.3
            Q[s] = sum(y[g] + {index.format(f="g")} for g in s)
        }}
        y[f] = q[f]
        report markup[f] = goods.markup[f]""")

    def solved(logs):
        return model.solve(set={"q": np.exp(logs)})["baseline"]

    logs = random.normal(0, 0.3, 5)
    elasticities = np.diag(slopes(lambda logs: np.log(solved(logs)["p"].to_numpy()), logs, 1e-4))
    close(1 / solved(logs)["markup"], 1 + elasticities, 1e-5, 1e-6)


COLUMNS = ["sales", "value_added", "capital", "wage_bill"]
FIRMS = pd.DataFrame(np.random.default_rng(0).lognormal(0, 1, (14, 4)), columns=COLUMNS).assign(
    sector=[*"aaaaabbbbbcccd"]
)
UNITLESS = {"oligopoly": ("mergers", "markup"), "misallocation": ("no_capital_wedges", "tauY")}


def answers(name, firms):
    scenario, by_firm = UNITLESS[name]
    result = hfdsl.load(name, {"firms": firms}).solve(scenarios=scenario)[scenario]
    return np.append(result[by_firm].to_numpy()[np.argsort(firms.index)], result["gain"])


@cache
def in_order(name):
    return answers(name, FIRMS)


@pytest.mark.parametrize("name", UNITLESS)
@settings(max_examples=10)
@given(st.permutations(range(len(FIRMS))), st.floats(-6, 15))
def test_row_order_and_units_do_not_matter(name, order, decades):
    firms = FIRMS.assign(**{column: FIRMS[column] * 10**decades for column in COLUMNS}).iloc[order]
    close(answers(name, firms), in_order(name), 1e-7)
