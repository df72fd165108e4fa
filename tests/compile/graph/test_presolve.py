import casadi
import numpy as np
import pytest
from helpers import close, load

from hfdsl.api import prepare_study
from hfdsl.compile.build import build_system, ground_problem
from hfdsl.compile.formulation.problem import pose_problem
from hfdsl.solve.nonlinear.newton import Newton

FRINGE = """
set sector[s] count 3
set firm[f, g] in sector count 4
param first[f] = f == min(g for g in s)
var y[f], P[s] > 0
y[f] = 2 * P[s] if first[f]
y[f] + y[f]^2 = P[s] if not first[f]
sum(y[g] for g in s) = s
"""


def test_one_firms_equation_does_not_stand_in_for_its_sectors_unknown():
    """It would put that firm into the equations of all the others, and leave no small blocks to eliminate."""
    economy = prepare_study(load(FRINGE), {}, {}, 0, "auto").declared
    assert "P" in [
        unknown.name for unknown in build_system(ground_problem(pose_problem(economy), economy)).graph.unknowns
    ]


def test_an_equation_that_is_linear_only_once_simplified_is_not_split_at_zero():
    economy = prepare_study(load("var p, y\n(1 - y / p) * p = 10\np + y^3 = 20"), {}, {}, 0, "auto").declared
    system = build_system(ground_problem(pose_problem(economy), economy), assume_signs=False)
    outcome = Newton(system).solve(system.start)
    close([system.tables(outcome.point.x)[name].values[0] for name in ("p", "y")], [12, 2])


@pytest.mark.parametrize("order", [1, -1], ids=["forward", "backward"])
@pytest.mark.parametrize("lags", [(1, 2), (1, 30)])
def test_long_cycles_of_linear_equations_keep_small_formulas(order, lags):
    count = 70
    lines, matrix = [], np.eye(count)
    for i in range(count):
        factors = " * ".join(f"x{(i - lag) % count}^{0.9 / len(lags)}" for lag in lags)
        lines.append(f"var x{i} > 0; x{i} = {1 + i % 7 / 10} * {factors}")
        matrix[i, [(i - lag) % count for lag in lags]] -= 0.9 / len(lags)
    economy = prepare_study(load("\n".join(lines[::order])), {}, {}, 0, "auto").declared
    system = build_system(ground_problem(pose_problem(economy), economy))
    assert len(system.graph.explicit) > count / 3
    assert max(casadi.n_nodes(block.value) for block in system.graph.explicit.values()) <= 100
    tables = system.tables(Newton(system).solve(system.start).point.x)
    expected = np.exp(np.linalg.solve(matrix, np.log(1 + np.arange(count) % 7 / 10)))
    close([tables[f"x{i}"].values[0] for i in range(count)], expected)
