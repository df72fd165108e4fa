"""Times the derived Cournot economy against hand-written solvers, on generated firms."""

import sys
from pathlib import Path
from statistics import median

import direct_ipopt
import numpy as np
import numpy_peer
import pandas as pd
from measure import in_new_process, timed, verdict

from hfdsl import load

PARAMETERS = 10.5, 1.24, 0.9
REPEATS = 5


def generate(firms):
    """The first sectors of one economy of 10,000, as many as it takes to hold that many firms."""
    random, sectors = np.random.default_rng(0), 10_000
    sector = np.repeat(np.arange(sectors), random.geometric(0.043, sectors))
    log_a = random.exponential(1 / 4.58, len(sector)) + random.exponential(1 / 2, sectors)[sector]
    kept = sector <= sector[firms - 1]
    return log_a[kept], sector[kept]


def run_hfdsl(size):
    """Everything after the imports: parsing, deriving, reading the table, compiling, solving and verifying."""
    log_a, sector = generate(size)
    firms = pd.DataFrame({"sector": sector, "productivity": np.exp(log_a)})
    total, results = timed(lambda: load(Path(__file__).with_suffix(".hfm"), {"firms": firms}).solve())
    return {"total": total, "output": results["baseline"]["Y"], **results.seconds}


def compare(size, peer, repeats):
    """Medians of runs that take turns, each of hfdsl's in a new process."""
    firms, runs = generate(size), []
    for _ in range(repeats):
        ours, memory = in_new_process(run_hfdsl, size)
        seconds, output = timed(peer.decreasing_returns, *firms, *PARAMETERS)
        if abs(ours["output"] / output - 1) > 1e-8:
            sys.exit(f"the answers differ: {ours['output']} and {output}")
        runs.append({**ours, "memory": memory, "peer": seconds})
    found = {key: median(run[key] for run in runs) for key in runs[0]}
    parts = ", ".join(f"{key} {found[key]:.2f}" for key in ("read", "compile", "solve"))
    print(f"{len(firms[0]):,} firms: hfdsl {found['total']:.2f} s ({parts}); {peer.__name__} {found['peer']:.3f} s")
    return found


def main():
    large, small = compare(230_000, numpy_peer, REPEATS), compare(2_300, numpy_peer, REPEATS)
    direct = compare(2_700, direct_ipopt, 1)
    met = [
        verdict("total time over the NumPy peer's, large", large["total"] / large["peer"], 20),
        verdict("peak memory in GB, large", large["memory"], 1.5),
        verdict("compile time, large over small", large["compile"] / small["compile"], 2),
        verdict("direct CasADi and IPOPT over hfdsl", direct["peer"] / direct["total"], 20, at_most=False),
    ]
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
