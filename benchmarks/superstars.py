"""Times the inversion and five counterfactuals of `superstars` on a generated panel, against an earlier commit.

The panel is of the paper's size, unless a number of firm-years is given. Each side runs once, in a new process with an
empty cache, from parsing to the reports. Generating the panel does not count.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SECTORS, YEARS, FIRM_YEARS = 19, 40, 320_000
SCENARIOS = [f"typical_{name}" for name in ("productivity", "exports", "labor_wedge", "capital_wedge", "firms")]
REPORTS = ("welfare", "GDP_change", "CR_last_year")


def solve(folder):
    """Prints the times and the answers. This runs in either tree, so it uses only what both have."""
    from hfdsl import load

    started, started_cpu = time.perf_counter(), time.process_time()
    results = load("superstars", {path.stem: path for path in folder.glob("*.csv")}).solve(scenarios=SCENARIOS)
    times = {"seconds": time.perf_counter() - started, "processor": time.process_time() - started_cpu}
    # Changes are given in percent, and one near zero has no relative accuracy. So they are compared as index numbers.
    answers = [100 + float(results[scenario][name]) for scenario in SCENARIOS for name in REPORTS]
    print(json.dumps({**times, "parts": results.seconds, "answers": answers, "memory": own_peak_memory()}))


def own_peak_memory():
    """The peak in GB, or None in a tree that cannot tell."""
    try:
        from hfdsl.parallel.machine import peak_memory
    except ImportError:
        return None
    return peak_memory() / 1e9


def main(firm_years=FIRM_YEARS):
    from earlier import REFERENCE, ROOT, earlier_tree, run_in_tree
    from measure import check, verdict

    def measured(name, tree):
        with tempfile.TemporaryDirectory() as cache:
            run = run_in_tree(tree, __file__, "--solve", folder, HFDSL_CACHE=cache)
        parts = ", ".join(f"{key} {value:.1f}" for key, value in run["parts"].items())
        print(f"{name}: {run['seconds']:.1f} s ({parts}), {run['processor']:.1f} s of processor time", flush=True)
        return run

    with tempfile.TemporaryDirectory() as folder, earlier_tree() as tree:
        size = [f"--sectors={SECTORS}", f"--years={YEARS}", f"--firm-years={firm_years}"]
        subprocess.run([sys.executable, ROOT / "scripts" / "generate_panel.py", *size, "--out", folder], check=True)
        own = measured(f"{firm_years:,} firm-years", ROOT)
        met = [verdict("peak memory in GB", own["memory"], 4)]
        if tree:
            peer = measured(f"commit {REFERENCE}", tree)
            check(own["answers"], peer["answers"])
            ratios = (own[clock] / peer[clock] for clock in ("seconds", "processor"))
            print("with the deviation check, which that commit lacks: {:.3g}, and {:.3g} by processor".format(*ratios))
            unchecked = own["seconds"] - own["parts"]["verify"]
            met.append(verdict(f"time, over that of commit {REFERENCE}", unchecked / peer["seconds"], 0.25))
    sys.exit(not all(met))


if __name__ == "__main__":
    solve(Path(sys.argv[2])) if sys.argv[1:2] == ["--solve"] else main(*map(int, sys.argv[1:]))
