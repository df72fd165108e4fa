"""Finds how many worker processes fit in the processors and memory that this process may use."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

# The workers leave the rest to the system and to other programs, since swapping would cost more than they gain.
_SHARE_OF_MEMORY = 0.7
# Linux limits the memory of a container, or of a job on a cluster, through the control groups of its processes.
_OWN_CONTROL_GROUPS = Path("/proc/self/cgroup")
_CONTROL_GROUP_ROOT = Path("/sys/fs/cgroup")


def affordable_workers() -> int:
    """Returns how many worker processes this machine, container or SLURM job can afford, which is at least 1.

    That is one for each processor, or fewer if memory would run short. Each worker is assumed to need as much memory as
    this process has needed at its peak.
    """
    import multiprocessing

    import psutil  # type: ignore[import-untyped]
    from loky import cpu_count  # type: ignore[import-untyped]

    # A worker of another pool may start none of its own.
    if multiprocessing.current_process().daemon:
        return 1
    processors = min(cpu_count(), _slurm_number("SLURM_CPUS_ON_NODE") or sys.maxsize)
    memory = min([psutil.virtual_memory().total, *_control_group_limits(), *_slurm_limits()])
    return max(1, min(processors, int(_SHARE_OF_MEMORY * memory / peak_memory()) - 1))


def peak_memory() -> int:
    """Returns the most bytes of memory that this process has held at once."""
    if sys.platform == "win32":
        import psutil

        memory = psutil.Process().memory_info()
        return getattr(memory, "peak_wset", memory.rss)
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _control_group_limits() -> Iterator[int]:
    """Yields the limit on memory, in bytes, of each control group that holds this process, directly or not."""
    try:
        lines = os.fsdecode(_OWN_CONTROL_GROUPS.read_bytes()).splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, name = line.partition(":")[2].partition(":")
        # Version 2 of control groups has one tree, and version 1 has a tree for each controller.
        if not controllers:
            tree, file = _CONTROL_GROUP_ROOT, "memory.max"
        elif "memory" in controllers.split(","):
            tree, file = _CONTROL_GROUP_ROOT / "memory", "memory.limit_in_bytes"
        else:
            continue
        group = PurePosixPath(name.lstrip("/"))
        for level in (group, *group.parents):
            # A container sees only some of the levels, and a level with no limit says "max".
            with suppress(OSError, ValueError):
                yield int((tree / level / file).read_bytes())


def _slurm_limits() -> list[int]:
    """Returns the bytes of memory that SLURM has granted this job on this node, or nothing if it has set no limit.

    Some clusters enforce this by watching the job, so no control group shows it.
    """
    for_processors = _slurm_number("SLURM_MEM_PER_CPU") * (_slurm_number("SLURM_CPUS_ON_NODE") or 1)
    megabytes = _slurm_number("SLURM_MEM_PER_NODE") or for_processors
    return [megabytes * 2**20] if megabytes else []


def _slurm_number(variable: str) -> int:
    """Returns the whole number in an environment variable, or 0 if it holds none."""
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0
