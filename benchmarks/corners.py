"""Times inequalities against the same models written with `min` and `max`, and hopeless models against solvable ones.

python benchmarks/corners.py [ROUNDS]

Each time is the processor's, for all that a first run does in a new process: importing, reading, deriving, compiling,
solving and verifying. The deviation check is off, since a model that is derived by hand has none. Solving alone is
shown too, with no target.
"""

import gc
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np
from measure import check, in_new_process, verdict
from stress.corners import LABOR_MARKET

import hfdsl

SIZES = (300, 30_000)
FIRMS = """
param J = 30
set sector[s] count J
set firm[f, g] in sector count 10
param a[f] ~ lognormal(0, 0.3)
"""

LABOR = f"""
param eta = 10.85; param theta = 0.42; param alpha = 0.8; param floor_wage = 0.5
{LABOR_MARKET}
W^(1 + theta) = mean(Ws[s]^(1 + theta) for s in sector)
N = W^0.5
scenario high {{ floor_wage = 0.9 }}
report answer = W
"""
NESTED = """
var P, Y > 0
market goods extends "blocks/nested_ces" { conduct cournot; P = P; Y = Y }
spending: P * Y * 10 * J = sum(p[f] * y[f] for f in firm)
report answer = Y
"""
CAPACITY = """
param capacity = 2
labor: sum(y[f] / a[f] for f in firm) = 10 * J
scenario tight { capacity = 1.5 }
"""
LINEAR = """
param intercept = 3
market goods {
    var p[f] > 0
    var y[f] BOUND
    sells y[f] at p[f]
    conduct cournot
    p[f] = intercept - 0.2 * y[f] - 0.8 * sum(y[g] for g in s)
}
scenario slump { intercept = 2 }
report answer = sum(y[f] for f in firm)
"""
PROFIT = "maximize profit[f] = (p[f] - 1 / a[f]) * y[f] over y[f]"

# Each model with inequalities, and with its conditions derived by hand.
TWINS = {
    "a minimum wage": (
        LABOR + "maximize profit[f] = a[f] * n[f]^alpha - pay[f] * n[f] over n[f], pay[f] "
        "{ pay[f] >= floor_wage; pay[f] >= w[f] }",
        LABOR + "let product[f] = alpha * a[f] * n[f]^(alpha - 1)\npay[f] = max(w[f], floor_wage)\n"
        "w[f] = min(w[f] * product[f] / floor_wage, max(floor_wage, product[f] / labor.markdown[f]))",
    ),
    "capacities": (
        NESTED + CAPACITY + PROFIT + " { y[f] <= capacity }",
        NESTED + CAPACITY + "p[f] = max(goods.markup[f] / a[f], p[f] * y[f] / capacity)",
    ),
    "a choke price": (
        LINEAR.replace("BOUND", ">= 0") + PROFIT,
        LINEAR.replace("BOUND", "") + "y[f] = max(0, p[f] - 1 / a[f])",
    ),
}

TRANSLOG = NESTED.replace("nested_ces", "translog") + PROFIT + "\nlabor: sum(y[f] / a[f] for f in firm) = 10 * J\n"
OVERHEAD = NESTED + PROFIT + "\nlabor: sum(y[f] / a[f] for f in firm) + 10 * J / Y^2 = 10 * J * "
# Each model with no solution, and its solvable neighbour.
HOPELESS = {
    "too little labor": (OVERHEAD + "0.9", OVERHEAD + "3"),
    "firms above the choke price": (TRANSLOG, TRANSLOG.replace("P = P;", "sigma[s] = 1.6; P = P;")),
    "too little capacity": tuple(
        NESTED + CAPACITY.replace("= 2", f"= {x}") + PROFIT + " { y[f] <= capacity }" for x in (0.5, 2)
    ),
}


def run(text, firms):
    """The seconds, those of solving alone, and the answer in each scenario. The last two are None if no solution is
    found.
    """
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.hfm"
        path.write_text(FIRMS + text, "utf-8")
        gc.collect()
        started = time.process_time()
        try:
            results = hfdsl.load(path).solve(set={"J": firms // 10}, verify="none")
        except hfdsl.SolveError:
            return time.process_time() - started, None, None
        return time.process_time() - started, results.seconds["solve"], [results[name]["answer"] for name in results]


def compared(texts, firms, rounds):
    """The median seconds of each text, run in turns with an empty cache; its least of solving alone; and its answer."""
    runs = [[], []]
    for _ in range(rounds):
        for text, own in zip(texts, runs, strict=True):
            with tempfile.TemporaryDirectory() as cache:
                own.append(in_new_process(run, text, firms, HFDSL_CACHE=cache)[0])
    alone = [min(x[1] or 0 for x in own) for own in runs]
    return [median(x[0] for x in own) for own in runs], alone, [own[0][2] for own in runs]


def main(rounds=3):
    met = []
    for firms in SIZES:
        for name, texts in TWINS.items():
            (ours, theirs), alone, answers = compared(texts, firms, int(rounds))
            check(*np.array(answers, float))
            print(f"{name}, {firms:,} firms: inequalities {ours:.2f} s, min and max {theirs:.2f} s")
            print(f"    solving alone: {alone[0]:.3f} s and {alone[1]:.3f} s")
            met.append(verdict("    inequalities over min and max", ours / theirs, 2))
        for name, texts in HOPELESS.items():
            (failing, solving), _, (none, answer) = compared(texts, firms, int(rounds))
            if none is not None or answer is None:
                sys.exit(f"{name}: the hopeless model must fail, and its neighbour must solve")
            print(f"{name}, {firms:,} firms: fails in {failing:.2f} s, its neighbour solves in {solving:.2f} s")
            met.append(verdict("    failing over solving", failing / solving, 10))
    return all(met)


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:]))
