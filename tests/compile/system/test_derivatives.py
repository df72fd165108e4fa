"""The assembled Jacobians and Hessian against finite differences."""

import numpy as np
import pytest
from helpers import close, load, slopes
from scipy import sparse

from hfdsl.api import prepare_study
from hfdsl.compile.build import build_system, ground_problem
from hfdsl.compile.formulation.problem import pose_problem
from hfdsl.compile.system.casadi_export import CasadiExport
from hfdsl.compile.system.sparse_functions import ExpandedFunction, SparseFunction, lifted_constraint_terms

MODEL = """
set sector[s] count 3
set firm[f, g] in sector count 2 * (s - 1)
var u[f]; var v[f] > 0; var r[s] in (-1, 2); var top < 3; var Y > 1
v[f]^2 + (u[f] if u[f] > 0.5 else sin(u[f])) = sum(v[g] * v[f]^(g / 9) for g in s) * erf(Y) - top
log(v[f]) * (f - 2.5) = tanh(u[f]) + mean(u[g] * v[g] for g in firm) * prod(v[g] for g in s)
(1 + r[s]) * Y = 2 + sum((g - 3.5) * v[g] for g in s)
sum(max(v[f], 1.1) for f in firm if u[f] > -9) = (3 - top)^Y
Y = 2 * v[1] * v[2]^0.3
"""


@pytest.fixture(params=[True, False], ids=["reduced", "plain"])
def system(request):
    economy = prepare_study(load(MODEL), {}, {}, 0, "auto").declared
    return build_system(
        ground_problem(pose_problem(economy), economy), assume_signs=request.param, presolve=request.param
    )


def test_the_newton_jacobian(system):
    x, size = np.random.default_rng(0).normal(0.3, 0.4, system.size), system.size
    lifted = sparse.coo_matrix((system.evaluate(x).jacobian, system.pattern)).toarray()
    jacobian = lifted[:size, :size] - lifted[:size, size:] @ np.linalg.solve(lifted[size:, size:], lifted[size:, :size])
    close(jacobian, slopes(lambda x: system.evaluate(x).residuals, x), 1e-6, 1e-8)


@pytest.mark.parametrize("kind", [SparseFunction, ExpandedFunction])
def test_the_lifted_constraints_have_the_same_residuals_and_exact_derivatives(system, kind):
    random, size = np.random.default_rng(1), system.lifted_size
    point, weights = system.evaluate(random.normal(0.3, 0.4, system.size)), random.normal(size=size)
    constraints, z = kind(lifted_constraint_terms(system), size, size), point.lifted

    def jacobian(z):
        return constraints.jacobian_layout.matrix(constraints.jacobian(z)).toarray()

    upper = constraints.hessian_layout.matrix(constraints.hessian(z, weights)).toarray()
    close(constraints.values(z), np.append(point.residuals, np.zeros(size - system.size)), atol=1e-10)
    close(jacobian(z), slopes(constraints.values, z), 1e-5, 1e-7)
    close(upper + np.triu(upper, 1).T, slopes(lambda z: weights @ jacobian(z), z), 1e-5, 1e-6)


def test_the_exported_function_has_the_same_residuals_and_an_exact_jacobian(system):
    point = system.evaluate(np.random.default_rng(1).normal(0.3, 0.4, system.size))
    function, z = CasadiExport(system).build_function([]), point.lifted

    def residuals(z):
        return function(x=z)["residual"].full().ravel()

    close(residuals(z), np.append(point.residuals, np.zeros(system.lifted_size - system.size)), atol=1e-10)
    close(function(x=z)["jacobian"].full(), slopes(residuals, z), 1e-5, 1e-7)
