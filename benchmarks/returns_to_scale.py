"""Times the returns-to-scale economy, derived from one firm's problem, against SciPy on the paper's reduced equations.

It takes the path of the UK's 127-sector input-output table, or finds it through HFDSL_TEST_DATA.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from measure import DATA, described, in_turns, timed, verdict
from scipy import optimize

from hfdsl import load

BUYERS = ["Households", "Non-profit instns serving households", "Central government", "Local government"]


def read(path):
    """The shares and the default parameters of the model `returns_to_scale`."""
    table = pd.read_csv(path, index_col=0, dtype={0: str})
    keys = [key for key in table.index if key in table.columns]
    columns = table[keys]
    flows, spent = columns.loc[keys].to_numpy().T, table.loc[keys, BUYERS].to_numpy().sum(axis=1)
    wages, surplus, output = columns.loc[
        ["Compensation of employees", "Gross Operating Surplus", "Total output"]
    ].to_numpy()
    margin = np.clip(surplus / output, 0.02, 0.4)
    alpha = flows / (flows.sum(axis=1) + wages)[:, None]
    return alpha, spent / spent.sum(), 15 * margin, 2.5 * margin, 10 * margin**2, 1000


def reduced(alpha, beta, mu, sigma, gamma, kappa):
    """Log GDP and Domar weights, from the equations for log(P / W) and their exact Jacobian in supplement C.10."""
    phi, one = sigma**2 / (2 * gamma), np.eye(len(mu))
    c, net, constant = 2 * gamma * (1 - phi), one - alpha, -np.log(1 - phi) / 2 - np.log(kappa)
    found = optimize.root(
        lambda p: (mu + net @ p) ** 2 / 2 + c * (alpha @ p + constant),
        np.zeros(len(mu)),
        jac=lambda p: (mu + net @ p)[:, None] * net + c[:, None] * alpha,
        tol=1e-10,
    )
    if not found.success:
        sys.exit(f"the peer failed: {found.message}")
    eta = 1 - c / (mu + net @ found.x)
    return -beta @ found.x, np.linalg.solve(one - alpha.T * eta, beta)


def run_peer(path):
    reading, economy = timed(read, path)
    solving, answer = timed(reduced, *economy)
    return {"total": reading + solving, "solve": solving}, np.append(*answer)


def run_hfdsl(path):
    """Everything after the imports: parsing, deriving, reading the table, compiling, solving and verifying."""
    total, results = timed(lambda: load("returns_to_scale", {"io": path}).solve(scenarios=[]))
    return {"total": total, **results.seconds}, np.append(results["baseline"]["y"], results["baseline"]["domar"])


def main():
    path = Path(sys.argv[1]) if len(sys.argv) > 1 else DATA / "uk_io_2010" / "domestic_use.csv"
    if not path.exists():
        sys.exit(f"{path} is absent: give the path of an input-output table")
    ours, theirs, answer = in_turns((run_hfdsl, run_peer), path, rounds=9)
    print(f"{len(answer) - 1} sectors\n    hfdsl: {described(ours)}\n    SciPy: {described(theirs)}")
    limits = {"solve": 10, "again": 3, "total": 10}
    met = [verdict(f"{key} over SciPy's", ours[key] / theirs[key], limit) for key, limit in limits.items()]
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
