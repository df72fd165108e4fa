"""A sweep on other processes gives the serial results, to the last digit. Every address is on loopback."""

import json
import logging
import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pandas as pd
import pytest

import hfdsl
from hfdsl.parallel import executors, map_tasks, task_runner
from hfdsl.support import object_cache
from hfdsl.support.resources import GRAMMAR, find_model

GRID = {"gamma": [0.5, *range(3, 14)], "goods.conduct": ["cournot", "bertrand"]}
OPTIONS = {"scenarios": "monopolistic"}

pytestmark = pytest.mark.filterwarnings("ignore:see the column")


@pytest.fixture(scope="module")
def serial():
    table = hfdsl.load("oligopoly").sweep(GRID, workers=1, **OPTIONS)
    assert table.converged.sum() == len(table) - 4
    return table


def until(condition):
    end = time.monotonic() + 180
    while not (found := condition()):
        assert time.monotonic() < end
        time.sleep(0.02)
    return found


def start(stack, *arguments, **options):
    process = stack.enter_context(subprocess.Popen([sys.executable, "-m", *map(str, arguments)], **options))
    stack.callback(process.kill)
    return process


def test_local_workers(serial):
    shared = hfdsl.load("oligopoly").sweep(GRID, workers=2, **OPTIONS)
    pd.testing.assert_frame_equal(shared, serial, check_exact=True)


def test_a_cluster_that_loses_a_worker_in_mid_sweep(serial, tmp_path):
    distributed = pytest.importorskip("distributed")
    file, out = tmp_path / "scheduler.json", tmp_path / "out"
    # The workers get a folder without the data, as on another machine.
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "firms.csv").write_bytes((find_model("oligopoly").parent / "data/generated_firms.csv").read_bytes())
    common = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", file
    apart = {"cwd": tmp_path / "elsewhere", "stderr": subprocess.DEVNULL, "env": {**os.environ, "HFDSL_CACHE": "off"}}
    with ExitStack() as stack:
        start(stack, "dask", "scheduler", "--port", 0, *common, **apart)
        workers = {
            name: start(stack, "dask", "worker", "--no-nanny", "--nthreads", 1, "--name", name, *common, **apart)
            for name in ("one", "two")
        }
        address = json.loads(
            until(lambda: file.exists() and file.read_text().strip().endswith("}") and file.read_text())
        )["address"]
        client = stack.enter_context(distributed.Client(address, set_as_default=False))
        client.wait_for_workers(2, timeout=180)
        vary = [x for name, values in GRID.items() for x in ("--vary", f"{name}={','.join(map(str, values))}")]
        arguments = "--data", "firms=firms.csv", "--scenario", "monopolistic", "--cluster", address, "--out", out
        sweep = start(stack, "hfdsl", "sweep", "oligopoly", *vary, *arguments, cwd=tmp_path)

        def saved():
            return (
                len((out / "tasks.jsonl").read_text().splitlines()) - 1 if out.joinpath("tasks.jsonl").exists() else 0
            )

        until(lambda: saved() >= 2 or sweep.poll() is not None)
        assert sweep.poll() is None
        busy = until(lambda: next((worker for worker, tasks in client.processing().items() if tasks), None))
        workers[client.scheduler_info()["workers"][busy]["name"]].kill()
        assert saved() < 22
        assert sweep.wait(180) == 3 and saved() == 22 and len(client.nthreads()) == 1
    assert Path(out / "sweep.csv").read_text() == serial.to_csv(index=False, lineterminator="\n")


def test_a_worker_with_other_code_runs_no_task_even_if_it_joins_late(tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "silence_logs": logging.CRITICAL}

    def digest(_):
        time.sleep(0.05)
        return object_cache.code_digest()

    with ExitStack() as stack:
        cluster = stack.enter_context(distributed.LocalCluster(1, 1, processes=False, **local))
        other = tmp_path / "other"
        shutil.copytree(Path(hfdsl.__file__).parent, other / "src/hfdsl")
        shutil.copytree(GRAMMAR.parent, other / "grammar")
        (other / "src/hfdsl/added.py").write_text("added = 1")
        options = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--no-nanny"
        apart = {"env": {**os.environ, "PYTHONPATH": str(other / "src")}, "stderr": subprocess.DEVNULL}

        def join(label, done, total):
            if done == 1:
                start(stack, "dask", "worker", cluster.scheduler_address, *options, **apart)

        with (
            pytest.raises(hfdsl.ModelError, match="a worker on `.*` has another version of hfdsl"),
            task_runner(cluster=cluster.scheduler_address, progress=join),
        ):
            map_tasks(digest, dict.fromkeys(range(1000)), "digests")


def test_an_address_with_no_scheduler(command, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(executors, "_SECONDS_TO_CONNECT", 0.3)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        finished = command("sweep", "oligopoly", "--vary", "gamma=4", "--cluster", address)
    assert finished.status == 2 and f"no Dask scheduler answers at `{address}`" in finished.err
