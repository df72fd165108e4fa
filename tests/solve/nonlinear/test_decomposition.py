"""Solving block by block, and lagging sectors apart, against equations with known roots."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, load

from hfdsl.api import prepare_study
from hfdsl.compile.build import build_system, ground_problem
from hfdsl.compile.formulation.problem import pose_problem
from hfdsl.solve.nonlinear import newton
from hfdsl.solve.nonlinear.block_order import find_triangular_blocks
from hfdsl.solve.nonlinear.decomposition import solve_block_triangular

HEAD = "set sector[s] = firms.sector; set firm[f, g] in sector = rows(firms); param root[f] = firms.root\n"


def system_of(text, root):
    firms = pd.DataFrame({"sector": np.arange(len(root)) // 10, "root": root})
    economy = prepare_study(load(HEAD + text, firms=firms), {}, {}, 0, "auto").declared
    return build_system(ground_problem(pose_problem(economy), economy))


def test_blocks_are_solved_in_the_order_of_what_they_read():
    root = np.linspace(1, 2, 2500)
    text = """var z[f], Y, x[f] > 0
    z[f] + z[f]^2 = Y * x[f] * (1 + Y * x[f])
    Y + Y^3 = mean(x[f] for f in firm) + 1.5^3
    x[f] + x[f]^2 = root[f] + root[f]^2"""
    system = system_of(text, root)
    blocks = find_triangular_blocks(system.graph, min_size=2000)
    assert [[system.graph.unknowns[i].name for i in block.unknowns] for block in blocks] == [["x"], ["Y"], ["z"]]
    close(system.tables(solve_block_triangular(system).x)["z"].values, 1.5 * root)


@pytest.mark.parametrize("linked", [False, True])
def test_a_few_slow_sectors_are_iterated_on_alone(monkeypatch, linked):
    """Newton's method creeps down an exponential, one unit at a time."""
    root = np.where(np.arange(3000) % 1000 == 0, -2.0, 0.99)
    aggregate = "var Y; Y^3 + Y = 2 + mean(x[f] - root[f] for f in firm)" if linked else "param Y = 1"
    text = f"""var x[f]; var X[s]; {aggregate}
    X[s] + X[s]^3 = sum(x[g] - root[g] for g in s) / 100
    exp(8 * (x[f] - root[f])) - 1 + tanh(X[s] + Y - 1) / 10 = 0"""
    system, sizes, evaluate = system_of(text, root), [], newton.System.evaluate
    monkeypatch.setattr(
        newton.System, "evaluate", lambda own, x, less=0: sizes.append(own.size) or evaluate(own, x, less)
    )
    counts = []
    for smallest in (np.inf, 1000):
        monkeypatch.setattr(newton, "_LARGE_SIZE", smallest)
        sizes.clear()
        close(system.tables(newton.Newton(system).solve(system.start).x)["x"].values, root)
        counts.append(sizes.count(system.size))
    assert counts[1] < counts[0] / 2 and 33 in sizes
