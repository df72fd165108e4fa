"""The command as a process of its own: in a pipe, on a terminal, after Tab, and when it is interrupted."""

import os
import re
import signal
import subprocess
import sys
import time
from contextlib import suppress

import pytest

from hfdsl.compile.graph.lowering import Lowering

HFDSL = [sys.executable, "-m", "hfdsl"]
posix = pytest.mark.skipif(os.name != "posix", reason="needs terminals and signals")


@pytest.fixture
def model(tmp_path):
    path = tmp_path / "m.hfm"
    path.write_text("param γ = 2; var x > 0; x^2 = γ", encoding="utf-8")
    return path


def test_a_pipe_gets_plain_utf8_and_no_progress(model):
    environment = {**os.environ, "PYTHONIOENCODING": "ascii"}
    finished = subprocess.run([*HFDSL, "solve", model, "--all"], capture_output=True, env=environment, check=True)
    assert finished.stderr == b"" and b"\x1b" not in finished.stdout and "γ" in finished.stdout.decode()


@posix
def test_a_reader_that_stops_early_causes_no_traceback():
    read, write = os.pipe()
    os.close(read)
    assert subprocess.run([*HFDSL, "models"], stdout=write, stderr=subprocess.PIPE).stderr == b""
    os.close(write)


@posix
def test_a_terminal_shows_progress_without_colour_and_ctrl_c_keeps_what_is_done(model, tmp_path):
    screen, terminal = os.openpty()
    options = "--vary", "γ=1..5000", "--workers", "1", "--out", tmp_path / "out"
    environment = {**os.environ, "NO_COLOR": "1", "TERM": "xterm"}
    with subprocess.Popen([*HFDSL, "sweep", model, *options], stdout=terminal, stderr=terminal, env=environment) as run:
        os.close(terminal)
        shown, end = b"", time.monotonic() + 120
        while not re.search(rb"Points: [1-9]\d* of 5,000", shown) and time.monotonic() < end:
            shown += os.read(screen, 4096)
        run.send_signal(signal.SIGINT)
        with suppress(OSError):
            while more := os.read(screen, 4096):
                shown += more
    os.close(screen)
    assert run.returncode == 130 and b"Traceback" not in shown and b"resume" in shown
    assert not re.search(rb"\x1b\[(\d+;)*(3|4|9)\d[;m]", shown)
    assert len((tmp_path / "out/tasks.jsonl").read_text().splitlines()) > 1


@pytest.mark.parametrize(
    ("line", "offered"),
    [
        ("sw", ["sweep"]),
        ("solve oligopso", ["oligopsony"]),
        ("solve oligopoly --scenario be", ["bertrand"]),
        ("sweep oligopoly --vary ga", ["gamma="]),
        ("solve oligopoly --conduct goods=co", ["goods=cournot", "goods=competitive"]),
        ("solve nothing --set a", []),
    ],
)
def test_completion(command, monkeypatch, line, offered):
    monkeypatch.setenv("_HFDSL_COMPLETE", "complete_bash")
    monkeypatch.setenv("COMP_WORDS", f"hfdsl {line}")
    monkeypatch.setenv("COMP_CWORD", str(len(line.split())))
    assert command().out.split() == offered


@pytest.mark.parametrize("becomes", [None, TypeError])
def test_ctrl_c_stops_a_sweep_even_if_a_library_swallows_it(command, model, monkeypatch, becomes):
    calls, lowered = [], Lowering.build_graph

    def swallowing(self):
        calls.append(self)
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            if becomes:
                raise becomes from None
        return lowered(self)

    monkeypatch.setattr(Lowering, "build_graph", swallowing)
    assert command("sweep", model, "--vary", "γ=1..3", "--workers", "1").status == 130 and len(calls) == 1
