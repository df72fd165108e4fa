"""Level-by-level elimination against SciPy's sparse LU."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, load
from scipy import sparse
from scipy.sparse.linalg import spsolve

from hfdsl.api import prepare_study
from hfdsl.compile.build import build_system, ground_problem
from hfdsl.compile.formulation.problem import pose_problem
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
