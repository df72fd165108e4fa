"""`hfdsl estimate`: what it prints and writes, and its tasks."""

import json
from pathlib import Path

import pandas as pd
import pytest
from helpers import close
from small_sample import FIRMS, HEAD, LINE, NORMAL, X

from hfdsl.estimate.extremum import estimator


def written(text):
    FIRMS.to_csv("firms.csv", index=False)
    Path("model.hfm").write_text(f'data firms = "firms.csv"{HEAD}{text}')
    return "estimate", "model.hfm", "--out", "results"


def test_the_table_is_printed_and_written_and_scenarios_run_on_it(command):
    finished = command(*written(f"estimate fit {{ {NORMAL} }}; var Y; Y = 3 * mu; scenario more {{ mu = mu + 1 }}"))
    expected = [X.mean(), X.std() / 240**0.5]
    assert finished.status == 0 and "fit: converged, 240 observations" in finished.out
    assert f"mu {expected[0]:.5f} {expected[1]:.5f}" in " ".join(finished.out.split())
    record = json.loads(Path("results/estimates.json").read_text())
    for table in (pd.read_csv("results/estimates.csv"), pd.DataFrame(record["estimates"])):
        close(table.loc[0, ["estimate", "error"]], expected)
    assert record["fits"][0]["converged"] and record["fits"][0]["observations"] == 240
    assert f"${expected[0]:.4g}$ & (${expected[1]:.3g}$)" in Path("results/estimates.tex").read_text()
    close(pd.read_csv("results/scenarios.csv", index_col=0).loc["Y", "more"], 3 * (X.mean() + 1))


@pytest.mark.parametrize(
    ("text", "runs"),
    [
        (f"estimate {{ {LINE}; bootstrap 4 }}", 1 + 4),
        ("param m[s] = 0; estimate for s in sector { free m[s]; moments x[f] - m[s] for f in s }", 3),
    ],
    ids=["bootstrap", "groups"],
)
def test_an_interrupted_run_resumes_and_gives_the_same_digits(command, monkeypatch, text, runs):
    arguments, engine, calls = (*written(text), "--workers", 1), estimator.estimate_extremum, []

    def interrupted_once(*given):
        calls.append(None)
        if len(calls) == runs:
            raise KeyboardInterrupt
        return engine(*given)

    monkeypatch.setattr(estimator, "estimate_extremum", interrupted_once)
    stopped = command(*arguments)
    assert stopped.status == 130 and "run this again to resume" in stopped.err
    # The last task runs again; and before a bootstrap, the estimate itself.
    assert command(*arguments).status == 0 and len(calls) == runs + 1 + ("bootstrap" in text)
    resumed = Path("results/estimates.csv").read_text()
    assert command(*arguments, "--restart").status == 0 and Path("results/estimates.csv").read_text() == resumed
