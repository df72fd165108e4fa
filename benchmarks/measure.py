"""Timing that the benchmarks share."""

import gc
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from statistics import median

import numpy as np

from hfdsl.parallel.machine import peak_memory

DATA = Path(os.environ.get("HFDSL_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


def timed(job, *arguments):
    # A full collection that the imports have made due would otherwise fall on whatever runs next.
    gc.collect()
    started = time.perf_counter()
    answer = job(*arguments)
    return time.perf_counter() - started, answer


def _with_peak(job, arguments, environment):
    os.environ.update(environment)
    answer = job(*arguments)
    return answer, peak_memory() / 1e9


def in_new_process(job, *arguments, **environment):
    """The job's answer and peak memory in GB. Only the cache folder holds anything from an earlier run."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(_with_peak, job, arguments, environment).result()


def _twice(job, *arguments):
    return job(*arguments), job(*arguments)[0]["solve"]


def in_turns(jobs, *arguments, rounds, **environment):
    """Each job's median seconds and memory, and the answer, on which they must agree.

    A job gives its seconds by name, and an answer. Each run has a new process, where it is then repeated: `again` is
    the second time for `solve`. One run of the first job before all these fills the cache.
    """
    in_new_process(jobs[0], *arguments, **environment)
    runs, expected = [[] for _ in jobs], None
    for _ in range(rounds):
        for job, own in zip(jobs, runs, strict=True):
            ((seconds, answer), again), memory = in_new_process(_twice, job, *arguments, **environment)
            check(answer, expected := answer if expected is None else expected)
            own.append({**seconds, "again": again, "memory": memory})
    return *({key: median(run[key] for run in own) for key in own[0]} for own in runs), expected


def check(answer, expected):
    if not np.allclose(answer, expected, rtol=1e-8, atol=0):
        sys.exit(f"the answers differ: {answer} and {expected}")


def described(seconds):
    return ", ".join(f"{key} {value:.3g} {'GB' if key == 'memory' else 's'}" for key, value in seconds.items())


def verdict(what, value, limit, at_most=True):
    met = value <= limit if at_most else value >= limit
    print(f"{what}: {value:.3g} (target: at {'most' if at_most else 'least'} {limit:g}) {'met' if met else 'MISSED'}")
    return met
