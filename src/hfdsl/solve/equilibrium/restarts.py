"""Random starts for a model in which choices move cutoffs."""

from __future__ import annotations

import numpy as np

from hfdsl.compile.system.system import System
from hfdsl.solve.nonlinear.newton import Newton, Outcome
from hfdsl.solve.nonlinear.work_limit import renew

_STARTS, _MOST_STEPS = 40, 30


def from_other_cutoffs(system: System) -> Outcome:
    """Moves each cell by itself, until all cutoffs fall within their draws' ranges.

    Beyond its range a cutoff moves no equation, so a point that looks undetermined there is no reason to stop.
    """
    newton, random = Newton(system), np.random.default_rng(0)
    outcome = newton.solve(system.start, iterations=_MOST_STEPS)
    for spread in np.geomspace(0.7, 3, _STARTS):
        renew()
        shift = spread * (random.normal() + random.normal(size=system.size)) / np.sqrt(2)
        if (trial := newton.solve(system.start + shift, iterations=_MOST_STEPS)).converged:
            return trial
    return outcome
