"""Level-by-level elimination against SciPy's sparse LU, and native kernels against NumPy's."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, load
from scipy import sparse
from scipy.sparse.linalg import spsolve

from hfdsl.api import prepare_study
from hfdsl.compile.build import build_system, ground_problem
from hfdsl.compile.formulation.problem import pose_problem
from hfdsl.compile.kernels import c_backend
from hfdsl.solve.linalg.schur_kernels import KernelSchurSolver

HEAD = """
set sector[s] = firms.sector; set town[m] = firms.town; set firm[f, g] in sector = rows(firms); set side[i] = 1..2
param a[f] = firms.a; param where[f] = firms.town; param owner[f] = firms.owner
var x[f], X[s], Y > 0
X[s]^2 = 1 + sum(x[g]^2 for g in s)
Y = mean(x[f] * X[s] for f in firm)^0.3
"""
# Each with the number of levels that it should fall into.
MODELS = {
    "nested": (2, "x[f] + x[f]^3 = a[f] * X[s]^0.2 * Y"),
    "cases": (2, "x[f] + x[f]^3 = (X[s]^0.2 if a[f] > 1 else Y + a[f])"),
    "two a firm": (2, "var u[f]\nu[f] + sin(x[f]) = a[f] * Y\nx[f]^3 + x[f] = exp(u[f]) + X[s]"),
    "no pivot on the diagonal": (2, "var u[f]\nu[f]^3 + u[f] = a[f] * Y\nx[f]^3 + x[f] = exp(u[f]) + X[s]"),
    "crossed": (1, "x[f] + x[f]^3 = X[s]^0.2 + sum(x[g] for g in firm if where[g] == where[f])^0.1"),
    "owners": (3, "x[f] + x[f]^3 = X[s]^0.2 + sum(x[g] for g in s if owner[g] == owner[f])^0.1"),
    "two indices": (3, "var z[f, i] > 0\nz[f, i] + z[f, i]^2 = i * x[f]\nx[f]^3 = X[s] + sum(z[f, i] for i in side)"),
    "linked firms": (0, "x[f] + x[f]^3 = a[f] + (x[f - 1]^0.5 if f > 1 else Y)"),
}


def system_of(equations, count=900):
    random = np.random.default_rng(0)
    keys = {name: random.integers(0, size, count) for name, size in (("sector", 130), ("town", 40), ("owner", 3))}
    firms = pd.DataFrame({**keys, "a": random.lognormal(size=count)})
    economy = prepare_study(load(HEAD + equations, firms=firms), {}, {}, 0, "auto").declared
    system = build_system(ground_problem(pose_problem(economy), economy))
    return system, system.evaluate(random.normal(0, 0.3, system.size))


def step_of(system, point):
    plan = KernelSchurSolver(point.structure, len(point.partials))
    return plan, plan.solve(point.partials, point.residuals)


@pytest.mark.parametrize("name", MODELS)
def test_the_step_equals_that_of_a_sparse_lu(name):
    levels, equations = MODELS[name]
    system, point = system_of(equations)
    plan, step = step_of(system, point)
    target = np.append(point.residuals, np.zeros(system.lifted_size - system.size))
    close(step, spsolve(sparse.csc_matrix((point.jacobian, system.pattern)), target)[: system.size], 1e-7, 1e-9)
    assert len(plan.levels) == levels


@pytest.fixture
def compiled(monkeypatch):
    """Makes every loop native, in several parts. Lists those that were."""
    if c_backend.find_compiler() is None:
        pytest.skip("there is no C compiler")
    loops, start = [], c_backend.CLoop.__init__

    def switch_on():
        monkeypatch.setattr(c_backend, "MIN_ROWS", 500)
        monkeypatch.setattr(c_backend, "_MIN_BATCH_ROWS", 200)
        monkeypatch.setattr(c_backend.CLoop, "__init__", lambda *given: (loops.append(given[2]), start(*given))[1])
        return loops

    return switch_on


ROUGH = "x[f] + x[f]^3 = max(a[f], X[s]) + erf(Y * x[f]) + (abs(log(x[f])) if x[f] > 1 else sqrt(2 - x[f]))"


def test_native_kernels_give_the_portable_answers(compiled):
    system, expected = system_of(ROUGH)
    step, loops = step_of(system, expected)[1], compiled()
    system, point = system_of(ROUGH)
    close(point.residuals, expected.residuals, 1e-12, 1e-13)
    close(point.jacobian, expected.jacobian, 1e-11, 1e-13)
    close(step_of(system, point)[1], step, 1e-9, 1e-11)
    assert len(loops) == 5


def test_native_kernels_hide_no_nan(compiled):
    loops = compiled()
    system, point = system_of(ROUGH)
    x = point.x.copy()
    x[system.offsets[next(u for u in system.graph.unknowns if u.name == "X")]] = np.nan
    first = system.first_rows[[len(r.block.rows) for r in system.graph.residuals].index(900)]
    lost = np.isnan(system.evaluate(x).residuals[first : first + 900])
    assert loops and np.array_equal(lost, system.graph.totals[0].blocks[0].rows == 0)


@pytest.mark.parametrize("command", ["no-such-compiler", "false", "", '"'])
def test_with_no_working_compiler_the_portable_kernels_run(compiled, monkeypatch, command):
    expected, loops = system_of(ROUGH)[1], compiled()
    monkeypatch.setenv("CC", command)
    assert np.array_equal(system_of(ROUGH)[1].residuals, expected.residuals) and not loops


def test_threads_do_not_change_a_digit(compiled, monkeypatch):
    compiled()
    threaded = step_of(*system_of(ROUGH))[1]
    monkeypatch.setattr(c_backend, "_thread_pool", lambda process: (1, None))
    assert np.array_equal(step_of(*system_of(ROUGH))[1], threaded)
