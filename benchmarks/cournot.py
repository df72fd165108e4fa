"""Times the derived Cournot economy against hand-written solvers, on generated firms."""

import json
import subprocess
import sys
import tempfile
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from statistics import median

import direct_ipopt
import numpy as np
import numpy_peer
import pandas as pd
import share_iteration
from measure import check, described, in_turns, timed, verdict

from hfdsl import load

PARAMETERS = 10.5, 1.24, 0.9
LARGE, DIRECT, REPEATS = 230_000, 2_700, 9


def generate(firms):
    """The first sectors of one economy of 10,000, or a multiple, as many as it takes to hold that many firms."""
    random, sectors = np.random.default_rng(0), 10_000 * -(-firms // 230_000)
    sector = np.repeat(np.arange(sectors), random.geometric(0.043, sectors))
    log_a = random.exponential(1 / 4.58, len(sector)) + random.exponential(1 / 2, sectors)[sector]
    kept = sector <= sector[firms - 1]
    return log_a[kept], sector[kept]


def run_hfdsl(size):
    """Everything after the imports: parsing, deriving, reading the table, compiling, solving and verifying."""
    log_a, sector = generate(size)
    firms = pd.DataFrame({"sector": sector, "productivity": np.exp(log_a)})
    total, results = timed(lambda: load(Path(__file__).with_suffix(".hfm"), {"firms": firms}).solve())
    return {"total": total, **results.seconds}, results["baseline"]["Y"]


def run_peer(size):
    seconds, output = timed(numpy_peer.decreasing_returns, *generate(size), *PARAMETERS)
    return {"solve": seconds}, output


def compare(size, rounds=REPEATS, **environment):
    ours, theirs, output = in_turns((run_hfdsl, run_peer), size, rounds=rounds, **environment)
    print(f"{size:,} firms", *(f"{name}={value}" for name, value in environment.items()))
    print(f"    hfdsl: {described(ours)}\n    NumPy: {described(theirs)}")
    return {**ours, "peer": theirs["solve"], "peer again": theirs["again"], "output": output}


def direct_formulation(expected):
    seconds, output = timed(direct_ipopt.decreasing_returns, *generate(DIRECT), *PARAMETERS)
    check(output, expected)
    print(f"direct CasADi and IPOPT: {seconds:.1f} s")
    return seconds


def best_share_iteration(expected):
    firms, times = generate(LARGE), {}
    for damping in share_iteration.DAMPINGS:
        seconds, output = timed(share_iteration.decreasing_returns, *firms, *PARAMETERS, damping)
        if output is not None:
            check(output, expected)
            times[damping] = seconds
    print(f"share iteration: {min(times.values()):.2f} s, with a damping of {min(times, key=times.get)}")
    return min(times.values())


def other_tools(large):
    """Those of the extra `benchmark`, where it is installed. Returns whether each of their targets is met."""
    firms, few, met = generate(LARGE), generate(300), []
    if find_spec("numba"):
        solve = import_module("numba_peer").decreasing_returns
        check(solve(*firms, *PARAMETERS), large["output"])
        seconds = median(timed(solve, *firms, *PARAMETERS)[0] for _ in range(REPEATS))
        print(f"solving over a compiled numba loop's {seconds:.3f} s: {large['solve'] / seconds:.3g}")
        met.append(verdict("solving over the numba peer, again", large["again"] / seconds, 1.25))
    if find_spec("pyomo"):
        peer = import_module("pyomo_peer")
        check(peer.decreasing_returns(*few, *PARAMETERS), numpy_peer.decreasing_returns(*few, *PARAMETERS))
        seconds = timed(peer.written_only, *firms, *PARAMETERS)[0]
        print(f"total time over Pyomo's {seconds:.1f} s to build and write its model: {large['total'] / seconds:.3g}")
    return met


def check_over_command():
    """What the deviation check adds to the whole `hfdsl solve`, as a share of the command without it."""
    log_a, sector = generate(LARGE)
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder) / "firms.csv"
        pd.DataFrame({"sector": sector, "productivity": np.exp(log_a)}).to_csv(table, index=False)
        solve = [sys.executable, "-m", "hfdsl", "solve", Path(__file__).with_suffix(".hfm"), "--data", f"firms={table}"]
        runs = [
            [timed(subprocess.check_output, [*solve, "--json", "--verify", verify]) for verify in ("none", "sample")]
            for _ in range(REPEATS + 1)
        ][1:]
    without, with_check = (median(seconds for seconds, _ in own) for own in zip(*runs, strict=True))
    own = median(json.loads(printed)["seconds"]["verify"] for _, (_, printed) in runs)
    print(
        f"whole command: {without:.3f} s without the deviation check "
        f"and {with_check:.3f} s with it, which reports {own:.3f} s"
    )
    return max(with_check - without, own) / without


def main():
    large, portable = compare(LARGE), compare(LARGE, CC="none")
    in_numpy = compare(LARGE, rounds=3, HFDSL_NATIVE="off")
    uncached, small = (compare(size, 3, HFDSL_CACHE="off", HFDSL_NATIVE="off") for size in (LARGE, 2_300))
    first_ever = compare(LARGE, rounds=3, HFDSL_CACHE="off")
    huge, direct = compare(10 * LARGE, rounds=3), compare(DIRECT, rounds=3, HFDSL_CACHE="off")
    met = [
        verdict("solving over the NumPy peer", large["solve"] / large["peer"], 0.6),
        verdict("solving over the NumPy peer, again", large["again"] / large["peer again"], 1),
        verdict("solving over the NumPy peer, no C compiler", portable["solve"] / portable["peer"], 1),
        verdict("solving over the NumPy peer, no machine code", in_numpy["solve"] / in_numpy["peer"], 3),
        verdict("solving over the share iteration", large["solve"] / best_share_iteration(large["output"]), 1 / 3),
        verdict("total time over the NumPy peer, no cache", uncached["total"] / uncached["peer"], 20),
        verdict("the same with machine code, which has to be compiled", first_ever["total"] / first_ever["peer"], 20),
        verdict("the deviation check over the whole command", check_over_command(), 0.1),
        verdict("peak memory in GB", large["memory"], 1.5),
        verdict("compile time, large over small, no cache", uncached["compile"] / small["compile"], 2),
        verdict("total time, ten times the firms", huge["total"] / large["total"], 12),
        verdict("solving, ten times the firms", huge["solve"] / large["solve"], 12),
        verdict("peak memory in kB a firm, ten times the firms", huge["memory"] * 1e6 / (10 * LARGE), 0.5),
        verdict(
            "direct CasADi and IPOPT over hfdsl",
            direct_formulation(direct["output"]) / direct["total"],
            20,
            at_most=False,
        ),
    ]
    met += other_tools(large)
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
