"""Ctrl-C stops a call from Python, although a library may swallow it."""

import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import close, load

from hfdsl.compile.graph.lowering import Lowering
from hfdsl.support.deadline import record_interrupts

MODEL = "param k = 2; var x > 0; x^3 + x = k"
CALLS = {
    "solve": lambda model: model.solve(),
    "sweep": lambda model: model.sweep({"k": [1, 2, 3]}, workers=1),
    "replicate": lambda model: model.replicate(3, workers=1),
}


def swallow_interrupt(becomes=None):
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        if becomes:
            raise becomes from None


@pytest.fixture
def interrupt_compiling(monkeypatch):
    """Presses Ctrl-C whenever a model is compiled, under the given handler. Gives the list of those times."""
    calls, build, before = [], Lowering.build_graph, signal.getsignal(signal.SIGINT)

    def install(handler, becomes=None):
        signal.signal(signal.SIGINT, handler)
        monkeypatch.setattr(Lowering, "build_graph", lambda x: calls.append(swallow_interrupt(becomes)) or build(x))
        return calls

    yield install
    signal.signal(signal.SIGINT, before)


def own_handler(*_):
    raise KeyboardInterrupt


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(("handler", "becomes"), [(signal.default_int_handler, None), (own_handler, TypeError)])
def test_a_swallowed_interrupt_stops_the_call(interrupt_compiling, monkeypatch, call, handler, becomes):
    model, calls = load(MODEL), interrupt_compiling(handler, becomes)
    with pytest.raises(KeyboardInterrupt):
        CALLS[call](model)
    assert len(calls) <= 1 and signal.getsignal(signal.SIGINT) is handler
    monkeypatch.undo()
    close(model.solve()["baseline"]["x"], 1)


def test_a_handler_that_raises_nothing_runs_and_lets_the_solve_go_on(interrupt_compiling):
    seen = []
    interrupt_compiling(lambda number, _: seen.append(number))
    close(load(MODEL).solve()["baseline"]["x"], 1)
    assert signal.SIGINT in seen


def test_another_thread_solves_and_is_not_stopped_with_the_main_one(interrupt_compiling):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    model = load(MODEL)
    with pytest.raises(KeyboardInterrupt), record_interrupts(), ThreadPoolExecutor(1) as pool:
        swallow_interrupt()
        solved = pool.submit(model.solve)
    close(solved.result()["baseline"]["x"], 1)
