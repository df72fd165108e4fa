"""The linear solver for dense sums, against dense algebra on the listed Jacobian and against closed forms."""

import logging

import numpy as np
import pytest
from helpers import baseline, close, compiled, load, reduced_jacobian

from hfdsl.compile.system import contraction
from hfdsl.compile.system.jacobian import ProductBand
from hfdsl.errors import SolveError
from hfdsl.solve.diagnosis import scaling
from hfdsl.solve.linalg import capacitance, dense_sums, gauss_seidel, gmres
from hfdsl.solve.linalg.dense_sums import DenseSumSolver, factor_lifted
from hfdsl.solve.nonlinear.newton import Newton

TRADE = """
set country[i, n] count 7
set sector[j, k] count 6
param a[i, n, j] ~ uniform(0, 1)
param raw[i, n, j] = 3 if i == n else a[i, n, j] if a[i, n, j] > 0.2 and j > 1 else 0
param b[n, k, j] ~ uniform(0.05, 0.15)
param theta[j] ~ uniform(2, 8)
param L[n] = 1e6 * n
var w[n], c[n, j], P[n, j], X[n, j], Y[n, j] > 0
let M[i, n, j] = raw[i, n, j] * (c[i, j] / P[n, j])^-theta[j] * X[n, j]
let labor[n, j] = 1 - sum(b[n, k, j] for k in sector)
c[n, j] = w[n]^labor[n, j] * prod(P[n, k]^b[n, k, j] for k in sector)
P[n, j]^-theta[j] = sum(raw[i, n, j] * c[i, j]^-theta[j] for i in country)
Y[i, j] = sum(M[i, n, j] for n in country)
X[n, k] = sum(b[n, k, j] * Y[n, j] for j in sector) + w[n] * L[n] / 6
"""
CLEARING = "w[n] * L[n] = sum(labor[n, j] * Y[n, j] for j in sector)"
MODELS = {
    "trade": f"{TRADE}{CLEARING} if n > 1\nw[1] = 1",
    "balanced trade": TRADE
    + """sum(M[i, n, j] - M[n, i, j] for i in country for j in sector if i != n) = 0 if n > 1
    sum(w[n] * L[n] for n in country) = 1e7""",
    "levels in large units": """
    set state[s, t] count 12
    param Q[s, t] ~ uniform(0, 0.15)
    var V[s], mu[s]
    let future[s] = sum(Q[s, t] * V[t] for t in state)
    V[s] = 1e9 * s + max(future[s], 0)
    mu[t] = 1e-6 + sum(Q[s, t] * mu[s] * tanh(future[s] / 1e10) for s in state)""",
    "unknowns in sums alone": """
    set state[s, t] count 12
    param Q[s, t] ~ uniform(0, 1)
    var x[s]
    sum((Q[s, t] + 5 * (s == t)) * x[t] for t in state) = s""",
    "markets of different sizes": """
    set town[m] count 4
    set good[g, h] in town count 5 + m
    set buyer[i] count 9
    param taste[i] ~ uniform(0.5, 2)
    param quality[i, g] ~ normal(0, 1)
    var p[g] > 0
    let odds[i, g] = exp(quality[i, g] - taste[i] * p[g])
    sum(odds[i, g] / (1 + sum(odds[i, h] for h in good if town[h] == town[g])) for i in buyer) = 0.3""",
    "elasticities by buyer": """
    set sector[i, j] count 12
    param share[i, j] ~ uniform(0, 0.1)
    param e[i] ~ uniform(0.2, 0.8)
    var p[i], y[i] > 0
    p[i]^e[i] = 0.3 + sum(share[i, j] * p[j]^e[i] for j in sector)
    y[j] = 1 + sum(share[i, j] * (p[j] / p[i])^e[i] * y[i] for i in sector)""",
    "linked years": """
    set region[i, n] count 6
    set year[t] = 1..30
    param flow[i, n] ~ uniform(0, 0.1)
    var V[n, t] > 0
    V[n, t] = 1 + sum(flow[i, n] * V[i, t] for i in region) + (0.3 * V[n, t + 1]^0.9 if t < 30 else 0)""",
    "prices before sales": """
    set sector[i, j] count 30
    param share[i, j] ~ uniform(0, 0.04)
    var jobs[i], sales[i], p[i], income > 0
    jobs[j] = sales[j] + sum(share[j, i] * jobs[i] for i in sector)
    sales[j] = income * p[j] + sum(share[i, j] * sales[i] for i in sector)
    income^2 = 1 + sum(p[i] for i in sector) + income
    p[i]^0.5 = 0.3 + sum(share[i, j] * p[j]^0.5 for j in sector)""",
}


@pytest.fixture(autouse=True)
def small_sums_are_dense(monkeypatch):
    monkeypatch.setattr(contraction, "_MIN_TERMS", 20)


@pytest.fixture(params=["GMRES", "GMRES with a sparse border", "LU"])
def method(request, monkeypatch):
    monkeypatch.setattr(capacitance.CapacitancePattern, "direct_cost", 0 if request.param == "LU" else np.inf)
    monkeypatch.setattr(gauss_seidel, "_MAX_DENSE_BORDER", 15 if "sparse" in request.param else 400)


def never():
    raise AssertionError("the solver fell back")


@pytest.mark.parametrize("name", MODELS)
def test_steps_equal_those_of_the_listed_jacobian(name, method):
    system, random = compiled(MODELS[name]), np.random.default_rng(0)
    outcome = Newton(system).solve(system.start)
    assert outcome.converged
    point = system.evaluate(outcome.x * (1 + random.normal(0, 0.01, system.size)))
    solve, jacobian = DenseSumSolver.for_system(system, point).factor(point, never), reduced_jacobian(point)
    for change in random.normal(size=(4, system.size)) * point.scales:
        close(jacobian @ solve(change) / point.scales, change / point.scales, 0, 1e-9)
    left = (jacobian @ solve.newton_step(point.residuals) - point.residuals) / point.scales
    assert np.linalg.norm(left) <= 0.01 * np.linalg.norm(point.errors)
    lifted = np.zeros((system.lifted_size,) * 2)
    np.add.at(lifted, system.pattern, point.jacobian)
    for is_transposed, matrix in (False, lifted), (True, lifted.T):
        rhs = random.normal(size=system.lifted_size)
        solution = factor_lifted(system, point.lifted, is_transposed, never)(rhs)
        close((matrix @ solution - rhs) / (np.abs(matrix) @ np.abs(solution)), np.zeros(len(rhs)), 0, 1e-8)


def test_trade_in_large_units_solves_from_all_ones_with_no_entry_listed(method, monkeypatch):
    monkeypatch.setattr(ProductBand, "listed", None)
    system = compiled(MODELS["trade"])
    outcome = Newton(system).solve(system.start, allow_short_steps=False)
    assert outcome.converged


def test_a_step_from_very_far_is_exact(method):
    system = compiled(MODELS["trade"])
    solved = Newton(system).solve(system.start).x
    point = system.evaluate(solved + np.where(np.arange(system.size) < 7, 200, 0))
    step = DenseSumSolver.for_system(system, point).factor(point, never).newton_step(point.residuals)
    close(reduced_jacobian(point) @ step, point.residuals, 0, 1e-6)


def test_sums_that_follow_each_other_are_factored_apart():
    system = compiled(MODELS["prices before sales"])
    remainder = DenseSumSolver.for_system(system, system.evaluate(system.start)).plan.remainder
    assert [stage.pattern.size - stage.pattern.border for stage in remainder.stages] == [30, 30, 30]
    assert sorted(np.concatenate([stage.unknowns for stage in remainder.stages])) == list(range(remainder.size))


def test_the_market_left_out_clears():
    result = baseline(f"{MODELS['trade']}\nreport demand = sum(labor[1, j] * Y[1, j] for j in sector)")
    close(result["demand"], 1e6)


def test_a_missing_numeraire_is_found(method):
    system = compiled(TRADE + CLEARING)
    solved = compiled(MODELS["trade"])
    outcome = Newton(system).solve(Newton(solved).solve(solved.start).x + 1)
    assert not outcome.converged
    assert outcome.unidentified_column is not None


@pytest.mark.parametrize("min_size", [0, 500], ids=["at once", "by the general diagnosis"])
def test_a_missing_numeraire_is_named(min_size, monkeypatch, caplog):
    monkeypatch.setattr(scaling, "_MIN_SIZE", min_size)
    with caplog.at_level(logging.INFO, "hfdsl"), pytest.raises(SolveError, match="do not determine `w`") as error:
        load(TRADE + CLEARING).solve()
    assert "numeraire" in str(error.value)
    assert ("looking for a cause" in caplog.text) == bool(min_size)


@pytest.mark.parametrize("labor", ["1e-15", "1", "1e15"])
def test_extreme_units_are_not_taken_for_a_missing_numeraire(labor, monkeypatch):
    monkeypatch.setattr(scaling, "_MIN_SIZE", 0)
    assert scaling.diagnose_free_scale(compiled(MODELS["trade"].replace("1e6", labor)), None, "") is None


def test_income_with_deficits_in_large_units_solves_from_all_ones():
    text = MODELS["trade"].replace("w[n] * L[n] / 6", "I[n] / 6").replace("w[1] = 1", "mean(w[n] for n in country) = 1")
    system = compiled(f"{text}\nvar I[n] > 0\nI[n] = w[n] * L[n] + 1e4 * (n - 4)", presolve=False)
    assert Newton(system).solve(system.start, allow_short_steps=False).converged


def test_gmres_is_not_tried_again_once_it_has_failed(monkeypatch, caplog):
    monkeypatch.setattr(capacitance.CapacitancePattern, "direct_cost", 2)
    monkeypatch.setattr(dense_sums, "_ITERATIONS_PER_DIGIT", 0)
    system = compiled(MODELS["trade"])
    with caplog.at_level(logging.INFO, "hfdsl"):
        assert Newton(system).solve(system.start).converged
    assert sum("gives way to LU" in message for message in caplog.messages) == 1


@pytest.mark.parametrize("own", [0, 1e-14])
def test_a_singular_block_in_a_regular_jacobian_falls_back(own):
    text = f"""
    set state[s, t] count 12
    param own[s] = {own} if s == 3 else 1
    var x[s]
    own[s] * x[s] + sum(sin(s * t) * x[t] for t in state) = s
    """
    states = np.arange(1, 13)
    matrix = np.diag(np.where(states == 3, own, 1)) + np.sin(np.outer(states, states))
    system = compiled(text)
    point = system.evaluate(system.start)
    close(Newton(system).factor(point)(states * 1.0), np.linalg.solve(matrix, states))


def test_derivatives_of_a_leontief_economy_are_its_inverse(method):
    text = """
    set sector[i, j] count 9
    param d[i] = i
    var y[i] > 0
    y[i] = d[i] + sum((1 + sin(i * j + i)) / 15 * y[j] for j in sector)
    report response[i, j] = derivative(y[i], d[j])
    """
    i, j = np.ogrid[1:10, 1:10]
    close(baseline(text)["response"], np.linalg.inv(np.eye(9) - (1 + np.sin(i * j + i)) / 15).ravel())


def test_second_derivatives_of_a_leontief_economy_have_their_closed_form(method):
    text = """
    set sector[i, j] count 9
    param z[i] = 1
    var y[i] > 0
    y[i] = i + sum((1 + sin(i * j + i)) / 15 * z[j] * y[j] for j in sector)
    report curvature[i, j] = derivative(derivative(y[1], z[i]), z[j])
    """
    i, j = np.ogrid[1:10, 1:10]
    inverse = np.linalg.inv(np.eye(9) - (1 + np.sin(i * j + i)) / 15)
    indirect, y = inverse - np.eye(9), inverse @ np.arange(1, 10)
    half = indirect[0][:, None] * indirect * y
    close(baseline(text)["curvature"], (half + half.T).ravel())


def test_equations_whose_terms_are_all_zero_do_not_spoil_the_others(method):
    text = """
    set sector[i, j] count 20
    var x[i], y[i], z[i]
    x[i] = sum(sin(i * j) / 9 * x[j] for j in sector)
    y[i] = 1 + sum(cos(i * j + i) / 9 * y[j] for j in sector)
    z[i] = sum(sin(i * j + j) / 9 * (y[j] + z[j]) for j in sector)
    """
    system = compiled(text)
    point = system.evaluate(np.where(np.arange(60) < 20, 0, 1.0))
    solve = DenseSumSolver.for_system(system, point).factor(point, never)
    close(solve(np.ones(60)), np.linalg.solve(reduced_jacobian(point), np.ones(60)))


@pytest.mark.parametrize("restart", [12, 200])
def test_gmres_reaches_its_limit_with_and_without_restarts(restart, monkeypatch):
    monkeypatch.setattr(gmres, "_RESTART_LENGTH", restart)
    random = np.random.default_rng(0)
    matrix, constant = random.normal(0, 0.03, (80, 80)), random.normal(size=80)
    solution, iterations = gmres.run_gmres(matrix.dot, constant, 1e-11)
    assert np.linalg.norm(matrix @ solution + constant - solution) <= 1.1e-11
    assert 12 < iterations < 30
    assert gmres.run_gmres(matrix.dot, constant, 1e-11, 5) == (None, 5)
