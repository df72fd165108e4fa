"""Level-by-level elimination against SciPy's sparse LU."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from helpers import close, load
from scipy import sparse
from scipy.sparse.linalg import spsolve

from hfdsl.api import prepare_study
from hfdsl.compile.build import build_system, ground_problem
from hfdsl.compile.formulation.problem import pose_problem
from hfdsl.solve.linalg.schur import SchurSolver
from hfdsl.solve.linalg.schur_kernels import _SortedKernelLevel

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
    with mock.patch("hfdsl.solve.linalg.schur._MIN_SIZE_FOR_KERNELS", 0):
        solver = SchurSolver.for_jacobian(system, point)
    return solver.plan, solver.factor(*(point.partials if solver.uses_kernels else [point.jacobian]))(point.residuals)


@pytest.mark.parametrize("name", MODELS)
def test_the_step_equals_that_of_a_sparse_lu(name):
    levels, equations = MODELS[name]
    system, point = system_of(equations)
    plan, step = step_of(system, point)
    target = np.append(point.residuals, np.zeros(system.lifted_size - system.size))
    close(step, spsolve(sparse.csc_matrix((point.jacobian, system.pattern)), target)[: system.size], 1e-7, 1e-9)
    assert len(plan.kernel_levels()) == levels


@pytest.mark.parametrize("slope", [1e-3, 1e-15, 0])
def test_a_nearly_singular_block_gives_way_to_pivoting(caplog, slope):
    """One firm's equation hardly holds its own unknown, and so determines its sector's."""
    caplog.set_level("INFO", "hfdsl")
    system, point = system_of(f"({slope} if f == 7 else 1) * sin(x[f]) = a[f] * X[s]^0.2 - Y")
    plan, step = step_of(system, point)
    target = np.append(point.residuals, np.zeros(system.lifted_size - system.size))
    close(step, spsolve(sparse.csc_matrix((point.jacobian, system.pattern)), target)[: system.size], 1e-6, 1e-8)
    assert plan.kernel_levels() and ("more carefully" in caplog.text) == (slope < 1e-3)


def test_a_plan_serves_other_values_and_holds_none(monkeypatch):
    monkeypatch.setattr("hfdsl.solve.linalg.schur._MIN_SIZE_FOR_KERNELS", 0)
    plans = []
    for power in (0.2, 0.4):
        system, point = system_of(f"param power = {power}\nx[f] + x[f]^3 = a[f] * X[s]^power * Y")
        solver = SchurSolver.for_jacobian(system, point)
        solve, matrix = solver.factor(*point.partials), sparse.csc_matrix((point.jacobian, system.pattern))
        for target in np.random.default_rng(0).normal(size=(2, system.lifted_size)):
            close(solve(target), spsolve(matrix, target), 1e-7, 1e-9)
        plans.append(solver.plan)
    assert plans[0] is plans[1] and len(plans[0].kernel_levels()) == 2
    assert {type(group).__name__ for group in plans[0].structure.column_groups} == {"CellGroup"}


# Each with the number of unknowns in the cells of each of its first kernels.
UNBALANCED = {
    "exporters": (
        [1, 2],
        "var u[f] if a[f] > 1.5\nu[f]^3 + u[f] = x[f] * Y if a[f] > 1.5\n"
        "x[f]^3 + x[f] = X[s] + (exp(u[f]) if a[f] > 1.5 else a[f])",
    ),
    "a fringe that its sector determines": (
        [2],
        "var u[f] if f > 1; var Z\nu[f]^3 + u[f] = x[f] * Z if f > 1\n"
        "x[f]^3 + x[f] = X[s] + Z + (sin(u[f]) if f > 1 else 0)\nx[1] + x[1]^2 = 2 * Y",
    ),
    "many kinds": (
        [1],
        "".join(
            f"var u{k}[f] if sin({k} * f) > 0.8\nu{k}[f]^3 + u{k}[f] = x[f] if sin({k} * f) > 0.8\n"
            for k in range(1, 6)
        )
        + "x[f]^3 + x[f] = X[s] + a[f]",
    ),
    "linked kinds": (
        [1],
        "var u[f] if f > 500\nu[f]^3 + u[f] = x[f - 1] if f > 500\n"
        "x[f]^3 + x[f] = X[s] + (sin(u[f]) if f > 500 else 0)",
    ),
}


@pytest.mark.parametrize("name", UNBALANCED)
def test_cells_of_several_kinds_get_a_kernel_each(monkeypatch, caplog, name):
    monkeypatch.setattr("hfdsl.solve.linalg.schur_kernels._MIN_CELLS_TO_SORT", 500)
    caplog.set_level("INFO", "hfdsl")
    block_sizes, equations = UNBALANCED[name]
    system, point = system_of(equations)
    plan, step = step_of(system, point)
    target = np.append(point.residuals, np.zeros(system.lifted_size - system.size))
    close(step, spsolve(sparse.csc_matrix((point.jacobian, system.pattern)), target)[: system.size], 1e-7, 1e-9)
    assert [level.block_size for level in plan.kernel_levels()][: len(block_sizes)] == block_sizes
    assert "more carefully" not in caplog.text
    assert isinstance(plan.level, _SortedKernelLevel) == (name != "linked kinds")
