import xml.etree.ElementTree as xml
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import close, load

import hfdsl

FIRMS = pd.DataFrame({"name": ["a", "b", "$c$", "_d"], "sector": ["x", "x", "y", "y"], "size": [1, 2, 4, 80]})
MODEL = """
set sector[s] = firms.sector
set firm[f, g] in sector = firms.name
set year[t] = 2000..2002
param k = 1
param size[f] = firms.size
var y[f] > 0
y[f] = k * size[f]
let share[f] = y[f] / sum(y[g] for g in s)
let path[s, t] = (t - 2000) * sum(y[g] for g in s) if t != 2001 or s == "x"
report total = sum(y[f] for f in firm)
report loss = -k
scenario double { k = 2 }
scenario squared { let share[f] = size[f]^2 }
figure shares "Shares, in $ or $\\bad{" { scatter share[f], "Share" by y[f] + 1; scenarios baseline, squared; log x }
"""


@pytest.fixture(scope="module")
def results():
    return load(MODEL, firms=FIRMS).solve()


def legend(figure):
    return [text.get_text().strip() for text in figure.legends[0].get_texts()]


def bars(axes):
    return [(patch.get_y(), patch.get_height()) for patch in axes.patches]


def test_a_declared_figure_shows_each_scenario_as_that_scenario_defines_it(results):
    figure = results.plot("shares")
    (axes,) = figure.axes
    close(axes.lines[0].get_xydata(), [[2, 1 / 3], [3, 2 / 3], [5, 4 / 84], [81, 80 / 84]])
    close(axes.lines[1].get_ydata(), [1, 4, 16, 6400])
    assert (axes.get_xlabel(), axes.get_ylabel(), axes.get_xscale()) == ("y[f] + 1", "Share", "log")
    assert legend(figure) == ["baseline", "squared"]


def test_a_path_is_drawn_for_each_other_index_and_keeps_its_gaps(results):
    figure = results.plot("path", scenarios="double")
    close([line.get_ydata() for line in figure.axes[0].lines], [[0, 6, 12], [0, np.nan, 336]])
    assert legend(figure) == ["x", "y"]


def test_single_values_run_along_the_scenarios_and_stack_by_sign(results):
    (axes,) = results.plot("stack total, loss, 10, 2 * loss", scenarios=["baseline", "double"]).axes
    close(bars(axes), [(0, 87), (0, 174), (0, -1), (0, -2), (87, 10), (174, 10), (-1, -2), (-2, -4)])
    assert [label.get_text() for label in axes.get_xticklabels()] == ["baseline", "double"]


def test_a_condition_may_read_solved_values(results):
    (axes,) = results.plot("bars y[f] if share[f] > 0.5").axes
    close(bars(axes), [(0, 2), (0, 80)])


def test_a_histogram_counts_masses():
    text = "set kind[k] count 3 mass m[k]\nparam m[k] = 8 if k == 3 else 1\nvar x\nx = 1"
    heights = load(text).solve().plot("histogram k").axes[0].patches[0].get_data().values
    close(heights[heights > 0], [10, 10, 80])


def test_what_a_log_axis_cannot_show_is_counted(results):
    (axes,) = results.plot("scatter size[f] - 2 by size[f]; log y").axes
    assert axes.get_title("right").startswith("2 values off the scale") and len(axes.lines[0].get_xdata()) == 2


def test_each_format_is_written_and_text_stays_text(results, tmp_path):
    results.plot("shares", out=tmp_path / "a.png")
    results.plot("shares", out=tmp_path / "a.pdf")
    assert legend(results.plot("scatter y[f] by size[f], f", out=tmp_path / "a.svg")) == ["a", "b", r"\$c\$", "_d"]
    assert [(tmp_path / name).read_bytes()[1:4] for name in ("a.png", "a.pdf")] == [b"PNG", b"PDF"]
    assert xml.parse(tmp_path / "a.svg").getroot().tag.endswith("svg")


def test_a_sweep_has_a_line_for_each_scenario():
    table = load(MODEL, firms=FIRMS).sweep({"k": [3, 1, 2]}, scenarios="double", workers=1)
    lines = hfdsl.plot_sweep(table, "total").axes[0].lines
    close([line.get_xydata() for line in lines], [[[1, 87], [2, 174], [3, 261]], [[1, 174], [2, 174], [3, 174]]])


def test_a_figure_that_fails_does_not_cost_the_results(command):
    FIRMS.to_csv("firms.csv")
    Path("m.hfm").write_text(f'data firms = "firms.csv"{MODEL}figure twice {{ bars y[f] by s }}')
    finished = command("solve", "m.hfm", "--out", "out", "--format", "svg")
    assert finished.status == 0 and "more than one value to draw at `x`" in finished.err
    assert [path.name for path in Path("out/figures").iterdir()] == ["shares.svg"]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("scater y[f] by size[f]", "Did you mean `scatter`?"),
        ("scatter yy[f] by size[f]", "`yy` is not declared"),
        ("log x", "draws nothing"),
        ("bars total; log z", "there is no axis `z`"),
        ("bars total; scenarios doubel", "Did you mean `double`?"),
        ("bars total; x total", "takes the axis's label"),
        ('bars "Total", total', "a label follows what it names"),
        ("area y[f] by size[f]", "area LOW, HIGH by X"),
        ("histogram total", "needs a value for each element"),
        ("histogram y[f]; line y[f]", "cannot share its axes"),
        ("bars total } \n figure other { bars total", "used twice"),
    ],
)
def test_a_faulty_figure_is_explained_when_the_model_is_loaded(lines, message):
    with pytest.raises(hfdsl.ModelError) as raised:
        load(f"{MODEL}figure other {{ {lines} }}", firms=FIRMS)
    assert message in str(raised.value) and raised.value.span


def test_a_named_integral_can_be_drawn_but_a_continuum_cannot():
    text = "set firm[f] continuum mass 2\nparam z[f] ~ lognormal(0, 1)\nlet Z = sum(z[f] for f in firm)\nvar x\nx = 1"
    results = load(text).solve()
    close(bars(results.plot("bars Z / 4").axes[0]), [(0, np.exp(0.5) / 2)])
    for lines, message in (("histogram z[f]", "no rows"), ("bars sum(z[f] for f in firm)", "Name the sum")):
        with pytest.raises(hfdsl.ModelError, match=message):
            results.plot(lines)
