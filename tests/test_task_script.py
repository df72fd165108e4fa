"""scripts/tasks.py, with the commands that it would run recorded instead."""

import os
import re
import runpy
import sys
import tomllib

import pytest
from helpers import ROOT
from packaging.requirements import Requirement


@pytest.fixture
def script(tmp_path):
    names = runpy.run_path(str(ROOT / "scripts/tasks.py"))["main"].__globals__
    (tmp_path / "pyproject.toml").touch()

    def record(*command):
        names["commands"].append(" ".join(map(str, command[1:])))
        if "venv" in command:
            names["program"]("python").parent.mkdir(parents=True)
            for name in ("python", "pip"):
                names["program"](name).touch()
        return names["statuses"].get(command[2], 0)

    names |= {"ROOT": tmp_path, "commands": [], "statuses": {}, "status_of": record}
    return names


@pytest.mark.parametrize(("platform", "python"), [("win32", "Scripts/python.exe"), ("darwin", "bin/python")])
def test_a_task_installs_only_when_the_dependencies_may_have_changed(script, tmp_path, monkeypatch, platform, python):
    def modules(*arguments):
        script["commands"].clear()
        with monkeypatch.context() as patch:
            patch.setattr(sys, "platform", platform)
            script["main"](arguments)
        return [command.split()[1] for command in script["commands"]]

    assert modules("demo") == ["venv", "pip", "hfdsl"] and (tmp_path / ".venv" / python).exists()
    assert modules("test", "-k", "one") == ["pytest"] and script["commands"][0].endswith("-k one")
    os.utime(tmp_path / ".venv/ready", (0, 0))
    assert modules("docs") == ["pip", "mkdocs"]


def test_a_failed_install_is_not_taken_for_ready(script, tmp_path):
    script["statuses"]["pip"] = 7
    with pytest.raises(SystemExit) as stopped:
        script["main"](["test"])
    assert stopped.value.code == 7 and not (tmp_path / ".venv/ready").exists()


def test_the_oldest_environment_pins_each_dependency_to_its_bound(script):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    pins = {pin.name: pin for pin in map(Requirement, script["oldest_requirements"](project))}
    for declared in map(Requirement, project["dependencies"] + project["optional-dependencies"]["cluster"]):
        (bound,) = (limit.version for limit in declared.specifier if limit.operator == ">=")
        assert (pins[declared.name].specifier, pins[declared.name].extras) == (f"=={bound}", declared.extras)
    assert "pytest" in pins and "pandas-stubs" not in pins


def test_make_and_the_readme_offer_every_task_and_ci_runs_the_readmes_tests(script):
    makefile, readme, ci = ((ROOT / name).read_text("utf-8") for name in ("Makefile", "README.md", ".ci/run"))
    assert re.search(r"^TASKS = (.*)", makefile, re.MULTILINE)[1].split() == list(script["TASKS"])
    assert all(f"`{name}`" in readme for name in script["TASKS"])
    assert all("python3 scripts/tasks.py test" in text for text in (readme, ci))
