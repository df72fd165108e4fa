import json
from pathlib import Path

import pytest

MODEL = """
param groups = 2
set sector[s] = 1..groups
set year[t] = 1..4
param x[s, t] = s + t if t > 1
param beta[s] = 0
estimate means for s in sector { free beta[s]; moments x[s, t] - beta[s] for t in year if t > 1 }
"""


def lines(text):
    return [" ".join(line.split()) for line in text.splitlines()]


def test_estimates_are_written_as_json_and_as_a_table_for_a_paper(command, pdflatex):
    Path("m.hfm").write_text(MODEL)
    assert command("solve", "m.hfm", "--out", "out").status == 0
    written = json.loads(Path("out/estimates.json").read_text())
    assert [x["estimate"] for x in written["estimates"]] == pytest.approx([4, 5])
    assert [(x["group"], x["observations"]) for x in written["fits"]] == [("1", 3), ("2", 3)]
    page = pdflatex(r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{out/estimates}\end{document}")
    # The error of a mean of 3, 4 and 5 is sqrt(2) / 3.
    assert "β, 2 5 (0.471)" in lines(page) and "means [2]: converged, 3 observations" in page


def test_many_groups_are_shown_by_their_spread(command):
    Path("m.hfm").write_text(MODEL)
    shown = lines(command("solve", "m.hfm", "--set", "groups=21", "--workers", 1).out)
    assert shown[0].startswith("means: 21 groups, 21 converged, 63 observations") and "beta 4 14 24" in shown
