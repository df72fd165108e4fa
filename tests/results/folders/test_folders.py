import hashlib
import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest
from helpers import close, link

import hfdsl

STORED = Path(__file__).parents[1] / "format_1"


@pytest.fixture
def solve(command):
    """Solves the model that the stored folder came from."""
    for name in ("model.hfm", "firms.csv"):
        shutil.copy(STORED / name, name)
    return lambda *options, scenario="double": command(
        "solve", "model.hfm", "--out", "out", "--scenario", scenario, *options
    )


def contents(folder="out"):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_what_is_saved_loads_back_exactly(tmp_path):
    solved = hfdsl.load(STORED / "model.hfm").solve(scenarios="double")
    solved.save(tmp_path)
    loaded = hfdsl.load_results(tmp_path)
    pd.testing.assert_frame_equal(loaded.table(), solved.table(), check_exact=True)
    pd.testing.assert_frame_equal(loaded.estimates, solved.estimates, check_exact=True)
    for sets in (["firm"], ["sector", "year"]):
        pd.testing.assert_frame_equal(loaded["double"].table(*sets), solved["double"].table(*sets), check_exact=True)
    assert list(loaded["double"]) == list(solved["double"]) and loaded.provenance == solved.provenance
    assert loaded._repr_html_() == solved._repr_html_()


def test_the_manifest_says_what_was_run(solve):
    assert solve("--set", "k=3", "--seed", "5", "--format", "dta").status == 0
    manifest = json.loads(Path("out/manifest.json").read_text())
    sha256 = hashlib.sha256(Path("firms.csv").read_bytes()).hexdigest()
    assert manifest["data"] == {"firms": {"file": "firms.csv", "sha256": sha256}}
    assert manifest["model"]["files"][0]["text"] == Path("model.hfm").read_text("utf-8")
    assert (manifest["parameters"], manifest["seed"], manifest["versions"]["pandas"]) == ({"k": 3}, 5, pd.__version__)
    close(pd.read_stata("out/double/firm.dta").y, [6, 12, 24, 48])


def test_data_that_changed_after_solving_is_given_no_hash(solve):
    results = hfdsl.load("model.hfm").solve(scenarios=[])
    Path("firms.csv").write_text("other")
    assert results.provenance["data"]["firms"]["sha256"] is None


def test_an_edited_table_is_neither_overwritten_nor_loaded(solve):
    solve()
    Path("out/double/firm.csv").write_text("mine")
    before, finished = contents(), solve("--set", "k=3")
    assert finished.status == 2 and "edited since" in finished.err and contents() == before
    with pytest.raises(hfdsl.ModelError, match="edited or removed"):
        hfdsl.load_results("out")


def test_its_own_table_is_kept_when_it_is_an_input(command):
    Path("m.hfm").write_text('data firms = "f.csv"\nset firm[f] = firms.firm\nparam a[f] = firms.a + 1')
    Path("f.csv").write_text("firm,a\n1,1")
    assert command("solve", "m.hfm", "--out", "out").status == 0
    before, finished = contents(), command("solve", "m.hfm", "--out", "out", "--data", "firms=out/baseline/firm.csv")
    assert finished.status == 2 and "is an input" in finished.err and contents() == before


def test_nothing_is_written_through_a_link(solve):
    Path("out").mkdir()
    Path("elsewhere").mkdir()
    link("out/double", Path("elsewhere").resolve())
    assert solve().status == 2 and not contents("elsewhere") and not contents()


def test_tables_left_by_an_earlier_run_are_named_and_not_loaded(solve):
    solve()
    finished = solve(scenario="baseline")
    assert "from an earlier run: `double/firm.csv`" in finished.err and Path("out/double/firm.csv").exists()
    assert list(hfdsl.load_results("out")) == ["baseline"]
    assert "earlier run" not in solve().err


@pytest.mark.parametrize(("function", "calls", "k"), [("fsync", 2, 1), ("replace", 2, 3)])
def test_an_interrupted_write_leaves_one_whole_run(solve, monkeypatch, function, calls, k):
    results = hfdsl.load("model.hfm").solve(set={"k": 3}, scenarios="double")
    solve()
    real, count = getattr(os, function), iter(range(100))

    def interrupted(*arguments):
        if next(count) == calls:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(os, function, interrupted)
    with pytest.raises(KeyboardInterrupt):
        results.save("out")
    close([pd.read_csv(f"out/{name}/firm.csv").y[0] for name in ("baseline", "double")], [k, 2 * k])
    assert hfdsl.load_results("out")["baseline"]["k"] == k and not list(Path("out").glob(".hfdsl*"))


KILLED = """
import os, sys
from pathlib import Path
from hfdsl.results.files.atomic_files import commit_files
replace = os.replace
os.replace = lambda old, new: os._exit(9) if new.name == "b.csv" else replace(old, new)
commit_files(Path("out"), [("a.csv", b"new"), ("b.csv", b"new")], {}, [])
"""


def test_a_process_killed_between_two_files_is_finished_by_the_next(command):
    from hfdsl.results.files.atomic_files import commit_files, committed_path

    out = Path("out")
    commit_files(out, [("a.csv", b"old"), ("b.csv", b"old")], {}, [])
    assert subprocess.run([sys.executable, "-c", KILLED]).returncode == 9
    assert [committed_path(out, name).read_text() for name in ("a.csv", "b.csv")] == ["new", "new"]
    assert commit_files(out, [("a.csv", b"newer")], {}, []) == ["b.csv"]
    assert [(out / name).read_text() for name in ("a.csv", "b.csv")] == ["newer", "new"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"hfdsl_format": 2}, "format 2"),
        ({"files": {"../firms.csv": ""}}, "not written by hfdsl"),
        ({"files": []}, "not written by hfdsl"),
        ({"scenarios": {"baseline": 1}}, "is damaged"),
        ({"kind": "sweep"}, "load_sweep"),
    ],
)
def test_a_faulty_manifest_is_refused(tmp_path, change, message):
    path = shutil.copytree(STORED / "results", tmp_path / "out") / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(hfdsl.ModelError, match=message):
        hfdsl.load_results(path.parent)


def test_file_names_are_safe_on_every_system(command):
    Path("m.hfm").write_text("set aux[i] = 1..2\nparam k[i] = 1\nscenario Con { k[i] = 2 }\nscenario con { k[i] = 3 }")
    assert command("solve", "m.hfm", "--out", "out").status == 0
    assert Path("out/Con_/aux_.csv").exists() and Path("out/con__/aux_.csv").exists()
    assert hfdsl.load_results("out").table("k").loc[1].to_dict() == {"baseline": 1, "Con": 2, "con": 3}


def test_a_name_may_have_other_indices_in_another_scenario(command):
    Path("m.hfm").write_text("set firm[f] = 1..2\nreport r[f] = f\nscenario one { let r = 5 }\n")
    finished = command("solve", "m.hfm", "--out", "out")
    assert finished.status == 0 and "r, median" in finished.out
    assert list(hfdsl.load_results("out").table("r")) == ["baseline"]


def test_a_solve_and_a_sweep_in_one_folder_both_load(solve, command):
    solve()
    for k in (2, 3):
        options = ("--vary", f"k={k}", "--scenario", "baseline", "--workers", 1, "--out", "out")
        assert command("sweep", "model.hfm", *options).status == 0
    close(hfdsl.load_results("out")["double"]["y"], [2, 4, 8, 16])
    solve("--set", "k=5")
    close([hfdsl.load_sweep("out").total[0], hfdsl.load_results("out")["baseline"]["total"]], [45, 75])


def test_writers_take_turns(tmp_path):
    from hfdsl.results.files.atomic_files import commit_files

    def write(number):
        commit_files(tmp_path, [(f"{at}.csv", bytes([number])) for at in range(10)], {"number": number}, [])

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, range(12)))
    last = json.loads((tmp_path / "manifest.json").read_text())["number"]
    assert {path.read_bytes() for path in tmp_path.glob("*.csv")} == {bytes([last])}
