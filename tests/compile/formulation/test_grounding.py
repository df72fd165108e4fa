import numpy as np
import pandas as pd
from helpers import close, load

from hfdsl.api import prepare_study
from hfdsl.compile.build import build_system, ground_problem
from hfdsl.compile.formulation.problem import pose_problem

NETWORK = """
set sector[i, j] = square(io)
param A[i, j] = io[i, j]
var x[i] > 0
x[i] = 1 + sum(A[i, j] * x[j] for j in sector)
report output[i] = x[i]
"""


def test_a_networks_absent_links_are_not_compiled():
    random, keys = np.random.default_rng(0), [f"s{at}" for at in range(60)]
    links = random.uniform(0, 0.05, (60, 60)) * (random.random((60, 60)) < 0.2)
    links[:3] = 0
    model = load(NETWORK, io=pd.DataFrame(links, keys, keys).reset_index())
    economy = prepare_study(model, {}, {}, 0, "auto").declared
    (total,) = build_system(ground_problem(pose_problem(economy), economy)).graph.totals
    assert sum(block.size for block in total.blocks) == np.count_nonzero(links)
    close(model.solve()["baseline"]["output"], np.linalg.solve(np.eye(60) - links, np.ones(60)))
