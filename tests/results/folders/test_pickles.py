"""Models and results that are pickled, copied or loaded give the same values and pictures, and solve nothing again."""

import copy
import json
import multiprocessing
import operator
import pickle
import pickletools
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import close, load

import hfdsl
from hfdsl.study.study import Study

SAMPLES = Path(__file__).parents[1]
FIRMS = pd.DataFrame(
    {"name": ["01", "b", "c", "d"], "sector": [1, 1, 2, 2], "size": [1.0, 2, 4, 8], "age": [3, None, 5, 7]}
)
BASE = """
data firms = "firms.csv"
set sector[s] = firms.sector
set firm[f, g] in sector = firms.name
set year[t] = 2000..2002
param k = 1
param mu = 0
param label = "text"
param size[f] = firms.size
var y[f] > 0 "output"
var z[f] if exists(firms.age[f])
y[f] = k * size[f]
z[f] = firms.age[f] * k if exists(firms.age[f])
let ratio[f] = y[f] / baseline.y[f] + (firms.size[f] if firms.name[f] != "01" else 1)
let response = elasticity(sum(y[f]^2 for f in firm), k)
report total = sum(y[f] for f in firm)
report per_year[f] = z[f] / firms.age[f] "output per year of age"
report path[s, t] = sum(y[g] for g in s) * (t - 2000) if t > 2000
figure sizes "Sizes" { scatter y[f] by size[f], s; log x, y }
figure ages { scatter y[f] by firms.age[f]; scenarios baseline, double }
figure slope { bars response }
"""
MAIN = """
model "Main" extends "parts/base.hfm"
param c = 1
calibrate { free c; match 2 * c = 3 }
estimate average { free mu; moments size[f] - mu for f in firm }
scenario double { k = 2 * k }
"""
DECLARED = ["sizes", "ages", "slope"]
FROM_TABLES = [
    "total",
    "z",
    "per_year",
    "path",
    "bars sum(per_year[g] for g in s) by s",
    "scatter z[f] by y[f] if size[f] > 1",
]


def write_model(folder):
    (folder / "parts").mkdir(parents=True)
    (folder / "parts/base.hfm").write_text(BASE)
    (folder / "main.hfm").write_text(MAIN)
    FIRMS.to_csv(folder / "parts/firms.csv", index=False)


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    """The results, their pickle and their folder. The model's files and data are gone."""
    folder = tmp_path_factory.mktemp("solved")
    write_model(folder / "model")
    results = hfdsl.load(folder / "model/main.hfm").solve()
    results.save(folder / "saved")
    shutil.rmtree(folder / "model")
    return results, pickle.dumps(results), folder / "saved"


@pytest.fixture
def no_solver(solved, monkeypatch):
    monkeypatch.setattr(Study, "__init__", lambda *_: pytest.fail("the model is solved again"))


def picture(results, what, **options):
    axes = results.plot(what, **options).axes[0]
    shapes = [line.get_xydata() for line in axes.lines] + [patch.get_verts() for patch in axes.patches]
    assert shapes
    return axes.get_xlabel(), axes.get_ylabel(), [np.nan_to_num(x, nan=-1).round(9).tolist() for x in shapes]


def test_unpickled_results_have_the_same_values(solved, no_solver):
    results, restored = solved[0], pickle.loads(pickle.dumps(pickle.loads(solved[1])))
    assert restored["double"]["y"].to_dict() == pytest.approx({"01": 2, "b": 4, "c": 8, "d": 16})
    close(restored["double"]["ratio"], [3, 4, 6, 10])
    close(restored["baseline"]["response"], 2, 1e-6)
    for name, scenario in results.items():
        for sets in ["firm"], ["sector", "year"]:
            pd.testing.assert_frame_equal(restored[name].table(*sets), scenario.table(*sets), check_exact=True)
    pd.testing.assert_frame_equal(restored.table(), results.table(), check_exact=True)
    pd.testing.assert_frame_equal(restored.estimates, results.estimates, check_exact=True)
    assert restored.estimates.attrs == results.estimates.attrs and restored["baseline"]["label"] == "text"
    assert (restored.provenance, restored._repr_html_()) == (results.provenance, results._repr_html_())
    with pytest.raises(KeyError, match="Did you mean `total`"):
        restored["baseline"]["totl"]


def test_unpickled_results_save_and_report_the_same(solved, no_solver, tmp_path):
    restored = pickle.loads(solved[1])
    restored.save(tmp_path / "again")
    assert (tmp_path / "again/manifest.json").read_text() == (solved[2] / "manifest.json").read_text()
    restored.report(tmp_path / "restored.html")
    solved[0].report(tmp_path / "solved.html")
    assert (tmp_path / "restored.html").read_bytes() == (tmp_path / "solved.html").read_bytes()


@pytest.mark.parametrize("what", [*DECLARED, *FROM_TABLES])
def test_stored_results_draw_the_same_picture(solved, no_solver, what):
    loaded = pickle.loads(pickle.dumps(hfdsl.load_results(solved[2])))
    assert picture(pickle.loads(solved[1]), what) == picture(loaded, what) == picture(solved[0], what)


def test_only_a_pickle_holds_the_data_that_lets_read(solved, no_solver):
    assert picture(pickle.loads(solved[1]), "ratio") == picture(solved[0], "ratio")
    with pytest.raises(hfdsl.ModelError, match="do not hold the data table `firms`"):
        hfdsl.load_results(solved[2]).plot("ratio")
    assert {path.name.partition("-")[0] for path in (solved[2] / "figures").iterdir()} == {"ages", "slope"}


@pytest.mark.parametrize("plotting", [None, {"version": 2}])
def test_a_folder_without_known_plotting_draws_what_its_tables_allow(solved, tmp_path, plotting):
    shutil.copytree(solved[2], tmp_path, dirs_exist_ok=True)
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    assert manifest["hfdsl_format"] == 1 and manifest.pop("plotting")["version"] == 1
    (tmp_path / "manifest.json").write_text(json.dumps(manifest | ({"plotting": plotting} if plotting else {})))
    loaded = hfdsl.load_results(tmp_path)
    assert picture(loaded, "sizes", scenarios="double") == picture(solved[0], "sizes", scenarios="double")
    for what, missing in ("ages", "the data table `firms`"), ("slope", "responses"):
        with pytest.raises(hfdsl.ModelError, match=f"do not hold {missing}"):
            loaded.plot(what)


def test_a_folder_keeps_the_parents_of_a_set_with_no_values_and_blank_points(tmp_path):
    text = """
    set sector[s] = firms.sector; set firm[f, g] in sector = firms.name; set year[t] = 1..2
    param k = 1; var y[f, t]; y[f, t] = k * t * firms.size[f]
    scenario negative { k = -1 }
    figure logs { bars log(k * sum(firms.size[f] for f in firm)) }
    """
    load(text, firms=FIRMS).solve().save(tmp_path)
    loaded = pickle.loads(pickle.dumps(hfdsl.load_results(tmp_path)))
    close([bar.get_height() for bar in loaded.plot("bars sum(y[g, 2] for g in s) by s").axes[0].patches], [6, 24])
    close([bar.get_height() for bar in loaded.plot("logs").axes[0].patches], [np.log(15)])


def test_the_sample_of_format_1_is_drawn():
    results = hfdsl.load_results(SAMPLES / "format_1/results")
    close([bar.get_height() for bar in results.plot("total").axes[0].patches], [15, 30])
    [line] = results.plot("scatter y[f] by size[f]", scenarios="double").axes[0].lines
    close(line.get_xydata(), [[1, 2], [2, 4], [4, 8], [8, 16]])


def test_the_sample_pickle_opens():
    """Never write the sample again. Its model has `y[f] = k * f` for three firms, and a scenario that doubles `k`."""
    model, results = pickle.loads((SAMPLES / "pickle_1/model_and_results.pickle").read_bytes())
    close(model.solve(set={"k": 5})["double"]["y"], [10, 20, 30])
    close([results["double"]["y"], results["double"]["half"]], [[2, 4, 6], [1, 2, 3]])
    close([bar.get_height() for bar in results.plot("total").axes[0].patches], [6, 12])


def test_a_pickle_names_no_internal_class_and_a_later_format_is_refused(solved):
    texts = {text for _, text, _ in pickletools.genops(solved[1]) if isinstance(text, str)}
    assert {x for x in texts if x.startswith(("hfdsl.", "pandas.", "sympy.", "pathlib"))} == {"hfdsl.results.views"}
    assert b"hfdsl" not in pickle.dumps(solved[0].estimates)
    restore, (record,) = solved[0].__reduce__()
    with pytest.raises(hfdsl.ModelError, match="Upgrade hfdsl"):
        restore({**record, "hfdsl_pickle": 2})


def test_a_pickle_holds_what_scenarios_share_once():
    scenarios = "\n".join(f"scenario s{n} {{ k = {n} }}" for n in range(2, 6))
    text = f"set firm[f] = 1..5000; param k = 1; param a[f] = f^0.5; var x; x = k\n{scenarios}"
    assert len(pickle.dumps(load(text).solve())) < 4 * 8 * 5000


def test_copies_are_independent_and_parts_can_be_pickled(solved):
    results = solved[0]
    copied = copy.deepcopy(results)
    copied.notes.append("changed")
    copied.estimates.attrs["fits"][0]["block"] = "changed"
    assert results.notes == [] and results.estimates.attrs["fits"][0]["block"] == "average"
    close(pickle.loads(pickle.dumps(copied["double"]))["ratio"], [3, 4, 6, 10])
    assert pickle.loads(pickle.dumps(results.plot("sizes"))).axes[0].get_xscale() == "log"


def test_an_error_keeps_its_place_and_its_results():
    model = load("param k = 1; var y > 0; y = k\nscenario none { k = -1 }\nreport r = 2 * y")
    with pytest.raises(hfdsl.SolveError) as raised:
        copy.deepcopy(model).solve()
    error = pickle.loads(pickle.dumps(raised.value))
    assert str(error) == str(raised.value) and list(error.results.failures) == ["none"]
    close(error.results["baseline"]["r"], 2)


def test_a_market_from_another_file_and_a_conduct_survive():
    model = pickle.loads(pickle.dumps(hfdsl.load("oligopsony")))
    results = model.solve(conduct={"goods": "monopolistic"}, scenarios=[], verify="none")
    close(pickle.loads(pickle.dumps(results))["baseline"]["goods.markup"], 1.25)


def test_a_fresh_process_in_another_folder_solves_a_model(tmp_path, monkeypatch):
    write_model(tmp_path)
    FIRMS.assign(size=1).to_csv(tmp_path / "ones.csv", index=False)
    monkeypatch.chdir(tmp_path)
    models = [hfdsl.load("main.hfm", data) for data in (None, {"firms": "ones.csv"}, {"firms": FIRMS[:2]})]
    for name in "main.hfm", "parts/base.hfm":
        Path(name).unlink()
    monkeypatch.chdir("parts")
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        results = pool.map_async(operator.methodcaller("solve"), models).get(120)
    close([x["double"]["total"] for x in results], [30, 8, 6])
