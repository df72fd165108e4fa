"""Solves a system with IPOPT."""

from __future__ import annotations

import numpy as np

from ..compile.system import System
from ..data.cells import Array
from .newton import ACCEPTABLE, Newton, Outcome

_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "ipopt": {
        "print_level": 0, "sb": "yes", "max_iter": 300, "tol": 1e-12, "constr_viol_tol": 1e-12,
        "acceptable_constr_viol_tol": 1e-10, "acceptable_iter": 3, "mumps_pivot_order": 6,
    },
}  # fmt: skip
# Recomputing the totals between runs removes the error that they have built up.
_RUNS = 3


def solve_with_ipopt(system: System, x: Array) -> Outcome:
    from ..compile.nlp import Nlp

    point = system.evaluate(x)
    solver = Nlp(system).solver(_OPTIONS) if system.size else None
    for _ in range(_RUNS):
        if solver is None or not np.isfinite(point.residuals).all():
            break
        moved = system.evaluate(solver(x0=point.lifted, lbg=0, ubg=0)["x"].full().ravel()[: system.size])
        improved, point = moved.errors.max() < point.errors.max() / 2, moved
        if point.errors.max() <= ACCEPTABLE or not improved:
            break
    return Newton(system).judged(point) if point.errors.max(initial=0) <= ACCEPTABLE else Outcome(point, False)
