import os
import subprocess
import sys
import time
import tomllib

import numpy as np
import psutil
import pytest
from helpers import ROOT

from hfdsl import ModelError, SolveError
from hfdsl.parallel import Journal, map_tasks, task_runner


def values(outcomes):
    return {key: outcome.value for key, outcome in outcomes.items()}


def test_workers_give_the_same_outcomes_in_order_and_survive_a_task_that_kills_them():
    parent = os.getpid()

    def draw(seed):
        if seed == 2:
            raise SolveError("no root")
        if seed == 4 and os.getpid() != parent:
            os._exit(1)
        return {
            "x": np.random.default_rng(seed).normal(size=(2, 3)),
            "inverse": 1 / seed,
            "here": os.getpid() == parent,
        }

    tasks = {("draw", seed): seed for seed in range(6)}
    with task_runner(workers=1):
        serial = map_tasks(draw, tasks, "draws")
    with task_runner(workers=2):
        shared = map_tasks(draw, tasks, "draws")
    assert list(serial) == list(shared) == list(tasks)
    for seed in (1, 3, 5):
        for outcomes in (serial, shared):
            assert (outcomes["draw", seed].value["x"] == np.random.default_rng(seed).normal(size=(2, 3))).all()
            assert outcomes["draw", seed].value["here"] is (outcomes is serial)
    assert isinstance(shared["draw", 2].error, SolveError) and str(shared["draw", 2].error) == "no root"
    assert "ZeroDivisionError" in str(shared["draw", 0].error) and "died twice" in str(shared["draw", 4].error)


def test_no_task_fails_because_its_worker_was_replaced():
    """loky replaces a worker whose memory has grown, and the new one has not been sent the function."""

    def forgetful(number):
        from hfdsl.parallel import worker

        worker._functions.clear()
        return 2 * number

    tasks = {number: number for number in range(6)}
    with task_runner(workers=2):
        assert values(map_tasks(forgetful, tasks, "doubles")) == {number: 2 * number for number in tasks}


UNGUARDED = """
import os, time
from hfdsl.parallel import map_tasks, runner
runner._SECONDS_TO_START_WORKERS, runner.affordable_workers = 0.2, lambda: 2
def where(seconds):
    time.sleep(seconds)
    return os.getpid()
for seconds in (0, 0.1):
    print({x.value for x in map_tasks(where, dict.fromkeys(range(10), seconds), "naps").values()} == {os.getpid()})
"""


def test_an_unguarded_script_starts_workers_only_for_long_work(tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED)
    finished = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True, timeout=120)
    assert (finished.stdout.split(), finished.stderr) == (["True", "False"], "")


ABANDONED = """
import os, time
from hfdsl.parallel import executors, map_tasks, task_runner
start = executors._exit_with_parent
def start_as_on_windows(parent):
    os.getppid = lambda: parent
    start(parent)
executors._exit_with_parent = start_as_on_windows
with task_runner(workers=2):
    print(*(x.value for x in map_tasks(lambda _: os.getpid(), {1: 1, 2: 2}, "ids").values()), os.getpid(), flush=True)
    time.sleep(600)
"""


def test_workers_end_with_a_killed_parent_although_windows_keeps_its_id(tmp_path):
    (tmp_path / "script.py").write_text(ABANDONED)
    command = [sys.executable, tmp_path / "script.py"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as script:
        *workers, parent = (psutil.Process(int(word)) for word in script.stdout.readline().split())
        parent.kill()
        try:
            end = time.monotonic() + 30
            while any(map(is_alive, workers)) and time.monotonic() < end:
                time.sleep(0.05)
            assert len(workers) == 2 and not any(map(is_alive, workers))
        finally:
            for worker in filter(is_alive, workers):
                worker.kill()


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.filterwarnings("error")
def test_workers_have_one_thread_and_end_where_there_is_no_pgrep(monkeypatch):
    monkeypatch.setenv("PATH", "" if os.name == "posix" else os.environ["PATH"])
    monkeypatch.setenv("VECLIB_MAXIMUM_THREADS", "8")
    with task_runner(workers=2):
        found = values(map_tasks(lambda _: (os.getpid(), os.getenv("VECLIB_MAXIMUM_THREADS")), {1: 1, 2: 2}, "ids"))
    assert [(psutil.pid_exists(process), threads) for process, threads in found.values()] == [(False, "1")] * 2
    # loky ends them with psutil, which a plain install must therefore bring.
    requirements = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    assert any(requirement.startswith("psutil") for requirement in requirements)


def squares(folder, numbers, stop=None, model="a", **options):
    """The values, the tasks that were run for them, and what progress was shown."""
    calls, shown = [], []

    def square(number):
        if number == stop:
            raise KeyboardInterrupt
        calls.append(number)
        return [number**2, float("inf")]

    journal = Journal(folder, lambda: {"model": model}, **options)
    with task_runner(1, progress=lambda label, done, total: shown.append(done), journal=journal):
        return values(map_tasks(square, {x: x for x in numbers}, "squares")), calls, shown


def test_a_second_run_resumes_even_after_half_a_line(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        squares(tmp_path, range(5), stop=3)
    path = tmp_path / "tasks.jsonl"
    path.write_bytes(path.read_bytes()[:-4])
    expected = {x: [x**2, float("inf")] for x in range(5)}
    assert squares(tmp_path, range(5)) == (expected, [2, 3, 4], [2, 3, 4, 5])
    assert squares(tmp_path, range(5)) == (expected, [], [5])


def test_runs_are_never_mixed(tmp_path):
    squares(tmp_path, [1, 2])
    with pytest.raises(ModelError, match="the model changed"):
        squares(tmp_path, [1], model="b", strict=True)
    assert squares(tmp_path, [1, 2], strict=True)[1] == []
    assert squares(tmp_path, [1], model="b")[1] == [1]
    assert squares(tmp_path, [1, 2], model="b")[1] == [2]
    assert squares(tmp_path, [1, 2], model="b", restart=True)[1] == [1, 2]


@pytest.mark.parametrize(("text", "message"), [("mine", "not written by"), ('{"hfdsl_tasks":2,"run":{}}', "format 2")])
def test_a_file_that_is_not_understood_is_kept(tmp_path, text, message):
    (tmp_path / "tasks.jsonl").write_text(text)
    with pytest.raises(ModelError, match=message):
        squares(tmp_path, [1], restart=True)
    assert (tmp_path / "tasks.jsonl").read_text() == text


def test_batches_with_one_label_and_tasks_within_tasks_are_kept_apart(tmp_path):
    def total(scale):
        return sum(values(map_tasks(lambda x: scale * x, {1: 1, 2: 2}, "same")).values())

    for _ in range(2):
        with task_runner(1, journal=Journal(tmp_path, dict)):
            assert [values(map_tasks(total, {1: scale}, "same")) for scale in (1, 10)] == [{1: 3}, {1: 30}]
