"""The benchmarks and scripts take too long to run here, but they must not fall behind the names that they import."""

import runpy
from importlib.util import find_spec

import pytest
from helpers import ROOT

SCRIPTS = sorted([*ROOT.glob("benchmarks/*.py"), *ROOT.glob("scripts/*.py")])
EXTRAS = {"numba_peer": "numba", "pyomo_peer": "pyomo"}


@pytest.mark.parametrize("path", SCRIPTS, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_script_imports(path, monkeypatch):
    if path.stem in EXTRAS and not find_spec(EXTRAS[path.stem]):
        pytest.skip("needs the extra `benchmark`")
    monkeypatch.syspath_prepend(path.parent)
    assert runpy.run_path(str(path))["__doc__"]
