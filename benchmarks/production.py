"""System GMM against pydynpd, and how the time of the panel estimators grows with the panel. The data is generated.

pydynpd 0.2.2 does not run on NumPy 2.4. Give this script the Python of an environment where it does:

    python -m venv peer && peer/bin/pip install "numpy<2" "pandas<2.3" pydynpd
    python benchmarks/production.py peer/bin/python
"""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from measure import in_new_process, verdict

import hfdsl

sys.path.insert(0, str(Path(__file__).parents[1] / "scripts"))
from generate_production import dynamic_panel, proxy_panel

YEARS = 8
# pydynpd's own specification: two steps, a constant, and a first step for independent errors.
SETTINGS = {"steps": 2, "year_effects": 0, "first_step": "joint"}
PEER = """
import contextlib, io, json, sys, time
import pandas as pd
from pydynpd import regression

regressors = "labor capital materials L1.labor L1.capital L1.materials L1.sales"
command = f"sales {regressors} | gmm(sales labor capital materials, 2:.)"
times = []
for _ in range(int(sys.argv[2])):
    started = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()):
        table = regression.abond(command, pd.read_csv(sys.argv[1]), ["firm", "year"]).models[0].regression_table
    times.append(time.process_time() - started)
table = table.set_index("variable").loc[command.split("|")[0].split()[1:]]
print(json.dumps([min(times), list(table.coefficient), list(table.std_err)]))
"""


def ours(model, panel, settings, repeats):
    """The least processor time from the model's file to its results, and the estimates."""
    warnings.simplefilter("ignore")
    times = []
    for _ in range(repeats):
        started = time.process_time()
        estimates = hfdsl.load(model, data={"panel": panel}).solve(set=settings).estimates
        times.append(time.process_time() - started)
    return min(times), estimates


def against_peer(python, rows, repeats):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "panel.csv"
        dynamic_panel(np.random.default_rng(0), rows // YEARS, YEARS).to_csv(path, index=False)
        peer = subprocess.run([python, "-c", PEER, path, str(repeats)], capture_output=True, text=True)
        if peer.returncode:
            print(f"pydynpd does not run under {python}: {peer.stderr.splitlines()[-1]}\n{__doc__}")
            return False
        seconds, estimates = ours("production/system_gmm", path, SETTINGS, repeats)
    theirs, *expected = json.loads(peer.stdout)
    np.testing.assert_allclose(estimates[["estimate", "error"]][:7].T, expected, rtol=1e-5)
    print(f"{rows:,} firm-years: hfdsl {seconds:.2f} s, pydynpd {theirs:.2f} s, with equal estimates and errors")
    return verdict("  ratio", seconds / theirs, 1)


def on_generated(model, generate, rows):
    return ours(model, generate(np.random.default_rng(0), rows // YEARS, YEARS), {}, 2)[0]


def growth(model, generate):
    (small, _), (large, peak) = (in_new_process(on_generated, model, generate, rows) for rows in (100_000, 1_000_000))
    print(f"{model}: {small:.2f} s for 100,000 firm-years; {large:.2f} s and {peak:.1f} GB for a million")
    return verdict("  ratio", large / small, 15)


def main():
    python = sys.argv[1] if len(sys.argv) > 1 else sys.executable
    met = [against_peer(python, 4_000, 3), against_peer(python, 100_000, 1)]
    met += [growth("production/system_gmm", dynamic_panel), growth("production/acf", proxy_panel)]
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
