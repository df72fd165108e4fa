"""A small system that is written out, against the kernels that large ones use."""

import casadi
import numpy as np
import pytest
from helpers import close, load
from scipy import sparse

from hfdsl.api import prepare_study
from hfdsl.compile.build import build_system, ground_problem
from hfdsl.compile.formulation.problem import pose_problem
from hfdsl.compile.kernels.numpy_backend import OPERATIONS
from hfdsl.compile.system.expanded import MAX_ROWS, ExpandedSystem
from hfdsl.compile.system.system import System

SETS = "set sector[s] count 3\nset firm[f, g] in sector count 2 * (s - 1)\nparam a[f] = f / 4\nparam k = 0.7\n"
COMPARISONS = {casadi.OP_LT, casadi.OP_LE, casadi.OP_EQ, casadi.OP_NE, casadi.OP_AND, casadi.OP_OR}
MODELS = {
    "levels": "var u[f], z\nu[f]^3 = a[f] * sum(u[g] - k for g in s) - z\nz = sin(sum(u[f] for f in firm))",
    "an empty sum": "var x[f], X[s] > 0\nX[s] = k + sum(x[g]^k for g in s)\nx[f] + x[f]^2 = a[f] * X[s]",
    "mixed signs": "var x[f], X[s] > 0\nX[s] = 2 + sum((g - 3.5) * x[g] for g in s)\nx[f] + 1 = prod(x[g] for g in s)",
    "huge terms": "var x[f], Y > 0\nY^900 = sum((9 * x[f])^900 for f in firm)\nx[f] + x[f]^2 = a[f] * Y",
    "zero terms": "var x[f], X[s] > 0\nX[s] = k + sum((g > 2) * x[g] for g in s)\nx[f] + x[f]^2 = X[s]",
    "cases": "var x[f], Y > 0\nx[f] = (k * Y if a[f] > 0.6 else x[f]^2 + a[f])\nY = sum(max(x[f], 1) for f in firm)",
    "tiny units": "var x[f] > 0\n1e-12 * a[f] = 1e-12 * sin(x[f])",
    "all explicit": "var x[f], Y > 0\nx[f] = a[f] * Y^k\nY = 2",
}


def system_of(text, reformulate=True):
    economy = prepare_study(load(text), {}, {}, 0, "auto").declared
    return build_system(ground_problem(pose_problem(economy), economy), reformulate, reformulate)


def jacobian(system, point):
    return sparse.coo_matrix((point.jacobian, system.pattern), shape=(system.lifted_size,) * 2).toarray()


@pytest.mark.parametrize("reformulate", [True, False])
@pytest.mark.parametrize("name", MODELS)
def test_it_equals_the_kernels(name, reformulate):
    expanded = system_of(SETS + MODELS[name], reformulate)
    assert isinstance(expanded, ExpandedSystem)
    kernels, x = System(expanded.graph), np.random.default_rng(0).normal(0.2, 0.4, expanded.size)
    point, expected = expanded.evaluate(x), kernels.evaluate(x)
    expanded.evaluate(x + 1)
    for part in ("lifted", "residuals", "scales"):
        close(getattr(point, part), getattr(expected, part), 1e-12, 1e-14)
    assert point.in_logs == expected.in_logs
    close(jacobian(expanded, point), jacobian(kernels, expected), 1e-11, 1e-14)
    close(point.structure.entries(point.partials), point.jacobian)
    for unknown, table in kernels.tables(x).items():
        close(expanded.tables(x)[unknown].values, table.values, 1e-12)


def test_a_term_with_no_value_leaves_its_sum_with_none():
    system = system_of(SETS + "var u[f]; var Y > 0\nY = sum(sqrt(u[f]) for f in firm)\nu[f]^3 = Y", reformulate=False)
    x = np.ones(system.size)
    x[0] = -1
    assert np.isnan(system.evaluate(x).residuals[0])


def test_many_rows_are_left_to_kernels():
    assert type(system_of(f"set firm[f] count {MAX_ROWS + 1}\nvar x[f] > 0\nx[f] + x[f]^2 = f")) is System


def test_every_operation_that_is_written_out_is_as_exact_as_in_kernels():
    x, y, points = casadi.SX.sym("x"), casadi.SX.sym("y"), np.linspace(0.03, 0.97, 48)
    inexact = set()
    for opcode, operation in OPERATIONS.items():
        is_binary = getattr(operation, "nin", 0) == 2 or opcode == casadi.OP_IF_ELSE_ZERO or opcode in COMPARISONS
        value = casadi.SX.binary(opcode, x, y) if is_binary else casadi.SX.unary(opcode, x)
        actual = casadi.Function("f", [x, y], [value])(points[None], points[None, ::-1]).full().ravel()
        with np.errstate(all="ignore"):
            expected = operation(points, points[::-1]) if is_binary else operation(points)
        if not np.allclose(actual, expected, rtol=1e-14, atol=0, equal_nan=True):
            inexact.add(opcode)
    assert inexact <= {casadi.OP_ERFINV}


def test_the_cutoff_of_a_uniform_draw_keeps_all_its_digits():
    text = "set buyer[h] continuum; param v[h] ~ uniform(0, 1); var p in (0, 1)\n"
    close(load(text + "sum(v[h] for h in buyer if v[h] >= p) = 0.48").solve()["baseline"]["p"], 0.2, 1e-9)
