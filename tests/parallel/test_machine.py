"""The number of workers on a machine of 64 processors and 256 GiB, for a process that has needed 1 GiB."""

from types import SimpleNamespace

import loky
import numpy as np
import psutil
import pytest

from hfdsl.parallel import machine

GIB = 2**30


@pytest.fixture
def groups(tmp_path, monkeypatch):
    monkeypatch.setattr(loky, "cpu_count", lambda: 64)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=256 * GIB))
    monkeypatch.setattr(machine, "peak_memory", lambda: GIB)
    monkeypatch.setattr(machine, "_OWN_CONTROL_GROUPS", tmp_path / "own")
    monkeypatch.setattr(machine, "_CONTROL_GROUP_ROOT", tmp_path)
    for name in ("SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE"):
        monkeypatch.delenv(name, raising=False)
    return tmp_path


@pytest.mark.parametrize(
    ("files", "workers"),
    [
        ({}, 64),
        ({"own": "0::/", "memory.max": "max"}, 64),
        ({"own": "0::/", "memory.max": 8 * GIB}, 4),
        ({"own": "0::/", "memory.max": GIB}, 1),
        ({"own": "0::/job/step", "job/memory.max": 8 * GIB, "job/step/memory.max": "max"}, 4),
        ({"own": "5:cpu:/other\n4:memory:/docker/id", "memory/memory.limit_in_bytes": 16 * GIB}, 10),
        ({"own": "4:memory:/", "memory/memory.limit_in_bytes": 2**63 - 4096}, 64),
    ],
)
def test_workers_and_their_parent_take_at_most_seven_tenths_of_a_container(groups, files, workers):
    for name, content in files.items():
        (groups / name).parent.mkdir(parents=True, exist_ok=True)
        (groups / name).write_text(f"{content}\n")
    assert machine.affordable_workers() == workers


@pytest.mark.parametrize(
    ("granted", "workers"),
    [
        ({"MEM_PER_NODE": "8192"}, 4),
        ({"MEM_PER_CPU": "1024", "CPUS_ON_NODE": "16"}, 10),
        ({"MEM_PER_NODE": "0", "CPUS_ON_NODE": "3"}, 3),
        ({"MEM_PER_NODE": "much"}, 64),
    ],
)
def test_workers_fit_what_slurm_has_granted(groups, monkeypatch, granted, workers):
    for name, value in granted.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert machine.affordable_workers() == workers


def test_the_peak_is_in_bytes():
    assert np.ones(5_000_000).nbytes < machine.peak_memory() < psutil.virtual_memory().total
