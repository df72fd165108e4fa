"""Times one more point of a sweep of the tutorial's model, against `scipy.optimize.root` on its reduced equations.

A point fits the model at one value of `gamma`. The second sweep is the tutorial's own, which also solves the merger.
hfdsl's time covers the whole point: checking the inputs, solving, verifying, second-order conditions, notes, reports
and its rows of the table. It is the difference between a long and a short sweep. The deviation check is shown apart.
"""

import re
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from measure import check, verdict
from scipy import optimize

from hfdsl import load

TUTORIAL = Path(__file__).parents[1] / "docs" / "tutorials" / "first-model.md"
SHORT, LONG, ROUNDS = np.linspace(4.01, 12, 20), np.linspace(4.01, 12, 220), 5
THETA, SALES, SECTOR = 2, np.array([60.0, 25, 15, 40, 35, 25]), np.array([0, 0, 0, 1, 1, 1])
ALONE, MERGED = np.arange(6), np.array([0, 0, 2, 3, 4, 5])


def at_prices(log_p, gamma, owner):
    """Each firm's Cournot markup and share of all sales, and the price level."""
    weights = np.exp((1 - gamma) * log_p)
    by_sector = np.bincount(SECTOR, weights)
    share, sector_weights = weights / by_sector[SECTOR], by_sector ** ((1 - THETA) / (1 - gamma))
    joint, total = np.bincount(owner, share)[owner], sector_weights.sum()
    markup = 1 / (1 - (1 - joint) / gamma - joint / THETA)
    return markup, share * sector_weights[SECTOR] / total, total ** (1 / (1 - THETA))


def root(equations, start):
    found = optimize.root(equations, start, tol=1e-10)
    if not found.success and np.abs(found.fun).max() > 1e-11:
        sys.exit(f"the peer failed: {found.message}")
    return found.x


def peer_point(gamma, start, with_merger):
    """The fitted log prices, and then labor, Ace's markup and any gain from the merger.

    Everything but the six prices is substituted away. As in hfdsl, the merger starts from the baseline.
    """

    def matches(log_p):
        _, share, level = at_prices(log_p, gamma, ALONE)
        return np.log(share * level * SALES.sum() / SALES)

    log_p = root(matches, start)
    markup = at_prices(log_p, gamma, ALONE)[0]
    labor, log_a = np.sum(SALES / markup), np.log(markup) - log_p
    if not with_merger:
        return log_p, [labor, markup[0]]
    merged = root(lambda x: x + log_a - np.log(at_prices(x, gamma, MERGED)[0]), log_p)
    markup, share, level = at_prices(merged, gamma, MERGED)
    return log_p, [labor, markup[0], 100 * np.log(labor / np.sum(share / markup) / level / SALES.sum())]


def peer_sweep(gammas, with_merger):
    """Every point starts from the solution in the middle, as in hfdsl."""
    start, _ = peer_point(gammas[len(gammas) // 2], np.zeros(6), with_merger=False)
    return [peer_point(gamma, start, with_merger)[1] for gamma in gammas]


def seconds_per_point(sweeps):
    """For each sweep, the CPU time that one more point adds. Each length takes the best of several runs in turn."""
    best = np.full((len(sweeps), 2), np.inf)
    for _ in range(ROUNDS):
        for row, sweep in zip(best, sweeps, strict=True):
            for column, gammas in enumerate((SHORT, LONG)):
                started = time.process_time()
                sweep(gammas)
                row[column] = min(row[column], time.process_time() - started)
    return (best[:, 1] - best[:, 0]) / (len(LONG) - len(SHORT))


def compare(path, with_merger):
    model, scenarios = load(path), ["merger"] * with_merger

    def sweep(gammas, verify="none"):
        table = model.sweep({"gamma": gammas}, scenarios=scenarios, verify=verify, workers=1)
        rows = table[table["scenario"] == ["baseline", *scenarios][-1]]
        return rows[["L", "ace_markup", "gain"][: 2 + with_merger]].to_numpy(float)

    check(sweep(SHORT), peer_sweep(SHORT, with_merger))
    ours, theirs = seconds_per_point([sweep, lambda gammas: peer_sweep(gammas, with_merger)])
    started = time.process_time()
    sweep(SHORT, "sample")
    checked = (time.process_time() - started) / len(SHORT)
    name = "the fit and the merger" if with_merger else "the fit"
    print(f"{name}: hfdsl {1e3 * ours:.2f} ms, SciPy {1e3 * theirs:.2f} ms")
    print(f"    with the deviation check: {1e3 * checked:.1f} ms")
    return verdict(f"one more point of {name}, over SciPy's", ours / theirs, 3)


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file, text in re.findall(r"```(?:csv|hfm) (\S+)\n(.*?)```", TUTORIAL.read_text(encoding="utf-8"), re.S):
            (folder / file).write_text(text, encoding="utf-8")
        met = [compare(folder / "economy.hfm", False), compare(folder / "experiments.hfm", True)]
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
