"""What ends a run of IPOPT on an equilibrium early."""

import json
import signal
from pathlib import Path

import pytest
from helpers import load

from hfdsl.compile.system.sparse_functions import ExpandedFunction
from hfdsl.errors import SolveError
from hfdsl.support import deadline

CUBIC = "var x > 0\nx + x^3 = 1000"


def at_each_hessian(monkeypatch, action):
    """Runs the action whenever IPOPT asks for a Hessian. Returns a list that grows by one each time."""
    hessian, calls = ExpandedFunction.hessian, []

    def watched(*arguments):
        calls.append(1)
        action()
        return hessian(*arguments)

    monkeypatch.setattr(ExpandedFunction, "hessian", watched)
    return calls


def test_an_interrupt_stops_the_solve_quietly(monkeypatch, capfd):
    handler = signal.getsignal(signal.SIGINT)
    calls = at_each_hessian(monkeypatch, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        load(CUBIC).solve(solver="ipopt")
    assert len(calls) == 1 and signal.getsignal(signal.SIGINT) is handler
    assert capfd.readouterr() == ("", "")


def test_running_out_of_time_stops_the_solve(monkeypatch):
    calls = at_each_hessian(monkeypatch, lambda: monkeypatch.setattr(deadline, "seconds_left", lambda: 0))
    with pytest.raises(SolveError, match="the time limit was reached"):
        load(CUBIC).solve(solver="ipopt")
    assert len(calls) == 1


def test_an_options_file_in_the_working_folder_is_ignored(command):
    Path("ipopt.opt").write_text("print_level 5\nmax_iter 0\nlinear_solver absent\n")
    Path("m.hfm").write_text("var x > 0; x^3 + x = 10")
    finished = command("solve", "m.hfm", "--solver", "ipopt", "--json")
    assert (finished.status, finished.err) == (0, "")
    assert json.loads(finished.out)["scenarios"]["baseline"]["values"]["x"] == pytest.approx(2)
