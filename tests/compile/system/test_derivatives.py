"""The assembled Jacobians and Hessian against finite differences."""

import casadi
import numpy as np
import pytest
from helpers import close, load, slopes
from scipy import sparse

from hfdsl.api import prepare
from hfdsl.compile.build import build, ground
from hfdsl.compile.formulation.problem import pose
from hfdsl.compile.system.nlp import Nlp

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
    economy = prepare(load(MODEL), {}, {}, 0, "auto").declared
    return build(ground(pose(economy), economy), bold=request.param, reduced=request.param)


def test_the_newton_jacobian(system):
    x, size = np.random.default_rng(0).normal(0.3, 0.4, system.size), system.size
    lifted = sparse.coo_matrix((system.evaluate(x).jacobian, system.pattern)).toarray()
    jacobian = lifted[:size, :size] - lifted[:size, size:] @ np.linalg.solve(lifted[size:, size:], lifted[size:, :size])
    close(jacobian, slopes(lambda x: system.evaluate(x).residuals, x), 1e-6, 1e-8)


def test_the_nlp_has_the_same_residuals_and_exact_derivatives(system):
    random, nlp = np.random.default_rng(1), Nlp(system)
    point, weights = system.evaluate(random.normal(0.3, 0.4, system.size)), random.normal(size=nlp.size)
    parts = nlp.constraints(), nlp.jacobian(), casadi.triu2symm(nlp.hessian(casadi.MX(casadi.DM(weights))))
    function = casadi.Function("parts", [nlp.x], parts)
    constraints, jacobian, hessian = (lambda z, at=at: function(z)[at].full() for at in range(3))
    z = point.lifted
    close(constraints(z).ravel(), np.append(point.residuals, np.zeros(nlp.size - system.size)), atol=1e-10)
    close(jacobian(z), slopes(lambda z: constraints(z).ravel(), z), 1e-5, 1e-7)
    close(hessian(z), slopes(lambda z: weights @ jacobian(z), z), 1e-5, 1e-6)
