import gc

from helpers import close, load

from hfdsl.compile.kernels.program import Loop, Program

CUBIC = """
set firm[f] count 3
var y[f] > 0
y[f] + y[f]^3 = 10
"""


def kernels_alive():
    gc.collect()
    return sum(type(x) in (Program, Loop) for x in gc.get_objects())


def test_kernels_do_not_outlive_their_model():
    counts = []
    for _ in range(3):
        close(load(CUBIC).solve()["baseline"]["y"], [2, 2, 2])
        counts.append(kernels_alive())
    assert counts[2] <= counts[1]
