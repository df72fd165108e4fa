"""What is kept from one run to the next changes no result, and spares the work."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import close

import hfdsl
from hfdsl.derive import pipeline as conditions
from hfdsl.study.preparation import scenarios
from hfdsl.support import cache
from hfdsl.support import object_cache as remembered


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HFDSL_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def derived(monkeypatch):
    """The first market's conduct in each model that is derived."""
    words, derive = [], conditions.derive
    monkeypatch.setattr(conditions, "derive", lambda *x: words.append(x[0].markets[0].conduct[0].word) or derive(*x))
    return words


def test_a_scenario_is_derived_once_and_only_when_asked_for(folder, derived, monkeypatch):
    hfdsl.load("oligopoly").solve(scenarios=[])
    assert derived == ["cournot"]
    monkeypatch.setattr(scenarios, "check_scenarios", None)
    for _ in range(2):
        hfdsl.load("oligopoly").solve(scenarios="bertrand")
    assert derived == ["cournot", "bertrand"]


def test_another_version_derives_again(folder, derived, monkeypatch):
    hfdsl.load("oligopoly").solve(scenarios=[])
    monkeypatch.setattr(remembered, "code_digest", lambda: "another")
    hfdsl.load("oligopoly").solve(scenarios=[])
    assert derived == ["cournot", "cournot"]


@pytest.mark.parametrize("name", ["oligopsony", "melitz_trade"])
def test_results_are_the_same_to_the_last_digit(name, command, folder, monkeypatch):
    def results():
        return json.loads(command("solve", name, "--json").out)["scenarios"]

    fresh = results()
    assert results() == fresh
    # Entries that are whole, but hold no pickle.
    for path in list(folder.glob("*/*")):
        cache.write(path.parent.name.removeprefix("hfdsl-"), path.name, b"nonsense")
    assert results() == fresh


def test_a_change_to_any_file_is_seen(folder, tmp_path):
    for place, k, data in (("a", 2, 1), ("a", 3, 1), ("b", 3, 5)):
        (tmp_path / place).mkdir(exist_ok=True)
        base = f'data d = "d.csv"; set row[r] = rows(d); param v[r] = d.v; var x; x = {k} * sum(v[r] for r in row)'
        for file, text in {"m.hfm": 'model "M" extends "base.hfm"', "base.hfm": base, "d.csv": f"v\n{data}\n"}.items():
            (tmp_path / place / file).write_text(text)
        close(hfdsl.load(tmp_path / place / "m.hfm").solve()["baseline"]["x"], k * data)


def test_a_fault_keeps_its_place(command, folder):
    Path("m.hfm").write_text("var x\nparam k = 2 in (1, 3)\nx = k")
    first, second = (command("solve", "m.hfm", "--set", "k=4") for _ in range(2))
    assert first == second and first.err.startswith("m.hfm:2:7:")


LOADED = """
import sys
from hfdsl.cli.main import main
try:
    main(sys.argv[1:])
finally:
    print(*sys.modules, file=sys.stderr)
"""


def modules(*arguments):
    return set(
        subprocess.run([sys.executable, "-c", LOADED, *arguments], capture_output=True, text=True).stderr.split()
    )


def test_a_command_imports_no_library_that_it_does_not_use(command, folder):
    assert {"numpy", "pandas", "sympy", "lark"} & (for_help := modules("--help")) == set() and "typer" in for_help
    command("solve", "oligopoly")
    unused = {"lark", "loky", "distributed", "matplotlib", "openpyxl", "yaml", "IPython", "hfdsl.estimate.dispatch"}
    unused.add("llvmlite")
    # The sparse matrices of an older SciPy bring `scipy.linalg` with them.
    listing = [sys.executable, "-c", "import scipy.sparse, sys; print(*sys.modules)"]
    with_sparse = set(subprocess.check_output(listing, text=True).split())
    unused |= {"scipy.linalg", "scipy.stats", "scipy.optimize", "scipy.special"} - with_sparse
    assert unused & (for_solve := modules("solve", "oligopoly")) == set() and "hfdsl.cli.tables" in for_solve
    Path("m.hfm").write_text("set firm[f] = 1..5; var x[f], X > 0; x[f]^3 + x[f] = f / X; X = sum(x[f] for f in firm)")
    assert {"scipy", "hfdsl.cli.tables"} & modules("solve", "m.hfm") == {"hfdsl.cli.tables"}
