"""Every release must open the samples in `format_1`. Never write them again: a new format gets a folder of its own."""

import json
import math
import shutil
from pathlib import Path

import casadi
import pytest
from helpers import close
from packaging.version import Version

import hfdsl
from hfdsl.parallel import Journal

STORED = Path(__file__).parents[1] / "format_1"


@pytest.fixture
def run(command):
    """Runs a command on the samples' model, among copies of them."""
    shutil.copytree(STORED, ".", dirs_exist_ok=True)
    return lambda name, *options: command(name, "model.hfm", *options)


def test_a_result_folder_loads():
    results = hfdsl.load_results(STORED / "results")
    assert list(results) == ["baseline", "double"] and list(results.failures) == ["none"]
    assert results["double"]["y"].to_dict() == pytest.approx({"=1+1": 2, "NA": 4, "01": 8, "'+Škoda, a.s.": 16})
    assert results["baseline"].table("firm")["sector"].tolist() == ["01", "01", "02", "02"]
    assert results["baseline"]["path"]["02", 2001] == pytest.approx(12) and math.isnan(
        results["baseline"]["path"]["01", 2000]
    )
    assert (results["baseline"]["ceiling"], results["baseline"]["label"]) == (math.inf, "@home")
    close(results.estimates["estimate"], [15 / 4], 1e-6)
    assert results.provenance["seed"] == 7 and results.provenance["parameters"] == {"ceiling": "inf"}
    assert [x.deviation for x in results.values()] == [None, None] and results.provenance["verify"] == "none"


def test_a_sweep_loads():
    table = hfdsl.load_sweep(STORED / "sweep")
    close(table[["k", "total"]], [[1, 15], [1, math.nan], [2, 30], [2, math.nan]], 1e-6)
    assert table.converged.tolist() == [True, False, True, False] and table.label[0] == "@home"
    assert table.attrs["varied"] == ["k"]


def test_a_journal_is_read_and_not_mixed_with_another_run(run):
    header = json.loads(Path("sweep/tasks.jsonl").read_text("utf-8").splitlines()[0])
    saved = Journal(Path("sweep"), lambda: header["run"], strict=True).saved("Points")
    close([x["scenarios"]["baseline"]["values"]["total"] for x in saved.values()], [15, 30], 1e-6)
    options = ("--vary", "k=3", "--scenario", "baseline", "--workers", 1, "--out", "sweep")
    assert "holds another run" in run("sweep", *options).err
    assert run("sweep", *options, "--restart").status == 0
    close(hfdsl.load_sweep("sweep").total, [45], 1e-6)


def test_estimates_keep_their_keys_and_an_old_folder_is_updated(run):
    assert run("solve", "--scenario", "double", "--out", "results").status == 0
    old, new = (json.loads(Path(name).read_text()) for name in ("estimates.json", "results/estimates.json"))
    assert old["hfdsl_estimates"] == new["hfdsl_estimates"] == 1
    assert all(old[part][0].keys() <= new[part][0].keys() for part in ("estimates", "fits"))
    close([x["estimates"][0]["estimate"] for x in (old, new)], 15 / 4, 1e-6)


@pytest.mark.skipif(Version(casadi.__version__) < Version("3.8.2"), reason="CasADi opens no file of a later version")
def test_a_compiled_problem_solves_and_keeps_its_outputs(run):
    old = casadi.Function.load("model.casadi")
    x = old(x=0)["start"]
    for _ in range(20):
        at = old(x=x)
        x -= casadi.solve(at["jacobian"], at["residual"], "csparse")
    close(old(x=x)["var_y"].full().ravel(), [2, 4, 8, 16])
    assert run("compile", "--out", "model.casadi").status == 0
    new = casadi.Function.load("model.casadi")
    assert (new.name_in(), new.name_out()) == (old.name_in(), old.name_out()) and new(x=0)["format_version"] == 1


def test_a_sealed_document_is_known_as_unedited(run):
    assert run("compile", "--out", "model.tex").status == 0
