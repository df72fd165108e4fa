"""The public names, and what they say of arguments that they cannot use."""

import re
from pathlib import Path

import pandas as pd
import pytest
from helpers import ROOT, close, load

import hfdsl

FIRMS = pd.DataFrame({"size": [1.0, 2, 3, 4, 5]})
MODEL = """
set firm[f] = rows(firms)
param k = 1
param label = "text"
param size[f] = firms.size
var y[f] > 0
y[f] = k * size[f]
report total = sum(y[f] for f in firm)
scenario second { size[f] = 2.5 if f == 2 }
"""


@pytest.fixture(scope="module")
def model():
    return load(MODEL, firms=FIRMS)


def test_every_public_name_is_in_the_reference(model):
    results = model.solve()
    names = {*hfdsl.__all__, *(x for own in (model, results, results["baseline"]) for x in dir(own) if x[0] != "_")}
    spelled = " ".join(re.findall(r"`([^`\n]+)`", (ROOT / "docs" / "reference" / "python.md").read_text("utf-8")))
    assert names - set(re.findall(r"\w+", spelled)) - set(dir(dict)) == set()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: hfdsl.load(None), "the model must be a path"),
        (lambda model: hfdsl.load("var x\nx = 1"), "not its text"),
        (lambda model: hfdsl.load("oligopoly", data=FIRMS), 'data={"firms": frame}'),
        (lambda model: hfdsl.load("oligopoly", data={"firms": {"sales": [1]}}), "DataFrame"),
        (lambda model: model.solve(set="k=2"), "`set` must be a dict"),
        (lambda model: model.solve(conduct="bertrand"), "`conduct` must be a dict"),
        (lambda model: model.solve(scenarios=5), "no scenario `5`"),
        (lambda model: model.sweep({"k": [1]}, scenario="second"), "Did you mean `scenarios`?"),
        (lambda model: hfdsl.write_table(model.solve(), "t.csv"), ".table()"),
    ],
)
def test_a_wrong_argument_is_explained(model, call, message):
    with pytest.raises(hfdsl.ModelError, match=re.escape(message)):
        call(model)


def test_a_series_sets_parameters_and_a_tilde_is_home(model, tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    model.solve(set=pd.Series({"k": 2})).save("~/out", "dta")
    close(pd.read_stata(Path(tmp_path, "out/scenarios.dta")).set_index("name").loc["total"], [30, 31])


def test_a_change_that_the_median_and_range_hide_is_still_listed(model):
    assert re.search(r"Parameters that change.*size", model.solve()._repr_html_(), re.DOTALL)


def test_plot_alone_draws_the_first_result_that_varies(model):
    close([bar.get_height() for bar in model.solve().plot().axes[0].patches], [15, 15.5])
