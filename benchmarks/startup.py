"""The whole `hfdsl solve` command, against importing the libraries that a hand-written solver would.

python benchmarks/startup.py [MODEL]

By default it takes the example `oligopoly.hfm` beside the outside data, or else the bundled `oligopoly`, which is
larger.
"""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from measure import DATA, timed, verdict

ROUNDS = 15
EXAMPLE = DATA.parent / "examples" / "oligopoly.hfm"
IMPORTS = [sys.executable, "-c", "import pandas, scipy.sparse, casadi"]


def children_seconds():
    used = os.times()
    return used.children_user + used.children_system


def seconds(command, cache):
    """On the clock, and of the processor, which other work on the machine disturbs less."""
    # An installed package has its bytecode, as the libraries do.
    environment = {**os.environ, "HFDSL_CACHE": cache, "PYTHONDONTWRITEBYTECODE": ""}
    before = children_seconds()
    elapsed = timed(lambda: subprocess.run(command, env=environment, stdout=subprocess.DEVNULL, check=True))[0]
    return {"clock": elapsed, "processor": children_seconds() - before}


def main(model=None):
    model = model or (EXAMPLE if EXAMPLE.exists() else "oligopoly")
    print(Path(model).name)
    solve = [sys.executable, "-m", "hfdsl", "solve", model]
    rounds = []
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as cache:
            rounds.append([seconds(command, cache) for command in (IMPORTS, solve, solve)])
    met = []
    # Windows does not count the processor time of child processes.
    for kind in ("clock",) if sys.platform == "win32" else ("clock", "processor"):
        imports, first, later = (statistics.median(x[kind] for x in runs) for runs in zip(*rounds, strict=True))
        print(
            f"{kind}, medians of {ROUNDS}: imports {imports:.2f} s, first run {first:.2f} s, later runs {later:.2f} s"
        )
        print(f"{kind}, first run, with an empty cache, over imports: {first / imports:.3g}")
        met.append(verdict(f"{kind}, later runs over imports", later / imports, 2))
    return all(met)


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:]))
