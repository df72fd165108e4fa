"""How the time to build an MPEC grows with the sample: one sector of `selection_estimation`, on generated plants.

Building is all that lies between the data and IPOPT's first step: posing the problem, its kernels with their first and
second derivatives, the sparse patterns, and a start at which the constraints hold.
"""

import sys
import time
from pathlib import Path

import numpy as np
from measure import in_new_process, verdict

from hfdsl.errors import Source
from hfdsl.estimate.extremum.finite_differences import build_extremum_problem
from hfdsl.estimate.extremum.formulations import Mpec, Objective
from hfdsl.results.core.job import Job, LoadedModel

sys.path.insert(0, str(Path(__file__).parents[1] / "scripts"))
from generate_plants import draw_plants, sector_table

SIZES = 2_000, 200_000
MODEL = """model "One sector" extends "selection_estimation"
estimate wedges {
    free muY[s], muK[s], sdA[s], sdY[s], sdK[s], rhoAY[s], rhoAK[s], rhoYK[s], noise[s]
    likelihood log_selected[h] for h in plant
}"""


def built(size):
    """The processor time to build, and that of one evaluation of all derivatives."""
    data = {"plants": draw_plants(size, np.random.default_rng(0)).query("isic == 1"), "sectors": sector_table()[:1]}
    economy = LoadedModel(Source("one_sector.hfm", MODEL), data).build_study(Job()).declared
    times = [time.process_time()]
    program = build_extremum_problem(economy, next(block for block in economy.model.calibrations if block.free))
    search = Mpec(Objective(program, None), program.solve_at(program.start))
    # Kernels are made on first use, so the first evaluation less the second belongs to the building.
    for _ in range(2):
        times.append(time.process_time())
        search.derivatives(search.start)
        search.hessian(search.start, 1, np.ones(len(search.upper)))
    evaluation = time.process_time() - times[-1]
    assert program.outputs.observation_count == size
    return times[-1] - times[0] - evaluation, evaluation


def main(repeats=3):
    seconds = []
    for size in SIZES:
        build, evaluation = min(in_new_process(built, size)[0] for _ in range(int(repeats)))
        print(f"{size:,} observations: {build:.2f} s to build, {evaluation:.3f} s for the gradient and Hessian")
        seconds.append(build)
    sys.exit(not verdict("ratio of the times to build", seconds[1] / seconds[0], 2))


if __name__ == "__main__":
    main(*sys.argv[1:])
