"""The command in a locale that cannot hold the model's names, and in the shells of Windows."""

import errno
import io
import os
import subprocess
import sys
from pathlib import Path

import pytest

import hfdsl
from hfdsl.cli import main as entry

MODEL = """set país[i] = {"三", "b"}
param γ = 1
param x[i] = γ
report n = sum(x[i] for i in país)
scenario año { γ = 5 }
"""
IN_ASCII = """
import sys, hfdsl
from hfdsl.cli.main import main
model = sys.argv[1]
for options in (["solve", "--out", "out", "--set", sys.argv[2]], ["report", "--out", "r.html"]):
    sys.argv[1:] = [options[0], model, *options[1:]]
    try:
        main()
    except SystemExit as end:
        assert not end.code
hfdsl.load_results("out").table().to_csv("loaded.csv")
"""


def test_an_ascii_locale_writes_and_loads_the_same_files(tmp_path):
    (tmp_path / "país.hfm").write_text('data d = "país.csv"\n' + MODEL.replace('{"三", "b"}', "d.name"), "utf-8")
    (tmp_path / "país.csv").write_text("name\n三\nb\n", "utf-8")
    environment = {**os.environ, "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-c", IN_ASCII, "país.hfm", "γ=2"]
    finished = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, encoding="utf-8")
    assert finished.returncode == 0 and "año" in finished.stdout, finished.stderr
    assert (tmp_path / "out/año/país.csv").is_file() and "país.hfm" in (tmp_path / "r.html").read_text("utf-8")
    assert "n,4.0,10.0" in (tmp_path / "loaded.csv").read_text("utf-8")
    assert hfdsl.load_results(tmp_path / "out")["año"]["n"] == 10


@pytest.fixture
def typed(tmp_path, monkeypatch):
    """Runs the command as its own process would, with a console in Windows-1252. Returns its status and output."""

    class Console(io.TextIOWrapper):
        def isatty(self):
            return True

    def run(*arguments, platform=sys.platform):
        console = Console(io.BytesIO(), "cp1252", write_through=True)
        with monkeypatch.context() as patch, pytest.raises(SystemExit) as stopped:
            for name, value in {"argv": ["hfdsl", *arguments], "platform": platform, "stdout": console}.items():
                patch.setattr(sys, name, value)
            patch.setattr(sys, "stderr", console)
            patch.setattr(entry.gc, "disable", lambda: None)
            entry.main()
        entry.gc.unfreeze()
        return stopped.value.code or 0, console.buffer.getvalue().decode("cp1252")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HFDSL_CACHE", "off")
    return run


@pytest.mark.parametrize("name", ["solve", "compile"])
def test_a_console_spells_out_what_it_cannot_show(typed, name):
    Path("m.hfm").write_text(MODEL + "var y; y^3 + y = γ\nreport α = y", "utf-8")
    status, shown = typed(name, "m.hfm")
    assert status == 0 and "\\u03b" in shown


def test_wildcards_are_expanded_on_windows(typed, monkeypatch, tmp_path):
    Path("v[1]").mkdir()
    for name in ("a.hfm", "b.hfm", "v[1]/c.hfm", "d.txt"):
        Path(name).write_text("param  a=1")
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    status, shown = typed("fmt", "*.hfm", "~/v[1]/?.hfm", platform="win32")
    assert status == 0 and [Path(line).name for line in shown.split()[1::2]] == ["a.hfm", "b.hfm", "c.hfm"]
    status, shown = typed("fmt", "*.none", platform="win32")
    assert status == 2 and "`*.none`" in shown


def test_a_closed_pipe_on_windows_causes_no_traceback(monkeypatch, tmp_path):
    class Pipe(io.TextIOWrapper):
        def write(self, text):
            raise OSError(errno.EINVAL, "Invalid argument")

    with Pipe((tmp_path / "pipe").open("wb")) as pipe, monkeypatch.context() as patch, pytest.raises(SystemExit) as end:
        patch.setattr(sys, "stdout", pipe)
        patch.setattr(sys, "platform", "win32")
        entry.main(["models"])
    assert end.value.code == 1


@pytest.mark.parametrize(
    "arguments",
    [("solve", "{}"), ("solve", "oligopoly", "--out", "{}"), ("fmt", "{}"), ("new", "{}"), ("check", "{}/m.hfm")],
)
def test_a_name_that_is_too_long_is_a_plain_error(command, arguments):
    finished = command(*(argument.format("x" * 300) for argument in arguments))
    assert finished.status == 2 and "x" * 300 in finished.err


def test_a_missing_argument_is_reported(command):
    """Some versions of Typer pass None instead, with a recent Click."""
    finished = command("new")
    assert finished.status == 2 and "Missing argument" in finished.err
