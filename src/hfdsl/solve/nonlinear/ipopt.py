"""Runs IPOPT on functions that are computed outside CasADi."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

import casadi
import numpy as np

from hfdsl.support.array_types import Array
from hfdsl.support.deadline import check_time, seconds_left

# The rows and columns of a matrix's entries, column by column.
Pattern = tuple[Array, Array]

# CasADi refuses values that are not finite. IPOPT's own `check_derivatives_for_naninf` crashes on such a constraint.
_OPTIONS = {
    "print_level": 0, "sb": "yes", "tol": 1e-10, "acceptable_tol": 1e-7, "acceptable_iter": 4, "max_iter": 300,
    "mumps_pivot_order": 6, "nlp_scaling_method": "none", "bound_relax_factor": 0, "mu_init": 1e-3,
}  # fmt: skip
# One step of the restoration phase can take minutes, since it fills the factors wherever a row sums over all firms.
_HASTY = {"max_resto_iter": 0, "max_iter": 60, "alpha_min_frac": 0.99, "alpha_red_factor": 0.25}
_LOST = ("Maximum_Iterations_Exceeded", "Restoration_Failed", "Invalid_Number_Detected", "Diverging_Iterates")


class Search(Protocol):
    """Each constraint lies between 0 and its `upper`. The Hessian is the Lagrangian's upper triangle."""

    start: Array
    upper: Array
    jacobian_pattern: Pattern
    hessian_pattern: Pattern

    def values(self, x: Array) -> tuple[Array, Array]: ...

    def slopes(self, x: Array) -> tuple[Array, Array]: ...

    def hessian(self, x: Array, weight: float, multipliers: Array) -> Array: ...


class _Callback(casadi.Callback):
    def __init__(
        self, name: str, inputs: Sequence[int], outputs: Sequence[casadi.Sparsity], compute: Callable, raised: list
    ) -> None:
        super().__init__()
        self._inputs, self._outputs, self._compute, self._raised = inputs, outputs, compute, raised
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, at: int) -> casadi.Sparsity:
        return casadi.Sparsity.dense(self._inputs[at])

    def get_sparsity_out(self, at: int) -> casadi.Sparsity:
        return self._outputs[at]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, inputs: Sequence, outputs: Sequence) -> int:
        found: Sequence[Array] = [np.nan] * len(outputs)
        try:
            if not self._raised:
                found = self._compute(*(np.frombuffer(x).copy() if x else np.zeros(0) for x in inputs))
        except BaseException as error:
            # CasADi would print it and go on.
            self._raised.append(error)
        for target, values in zip(outputs, found, strict=True):
            if target:
                np.frombuffer(target)[:] = values
        return 0


def _remembered(compute: Callable[[Array], tuple[Array, Array]]) -> Callable[[Array], tuple[Array, Array]]:
    last: dict[bytes, tuple[Array, Array]] = {}

    def once(x: Array) -> tuple[Array, Array]:
        if (key := x.tobytes()) not in last:
            last.clear()
            last[key] = compute(x)
        return last[key]

    return once


@contextmanager
def _deferring_interrupts(raised: list[BaseException]) -> Iterator[None]:
    """Raised inside CasADi, Ctrl-C would be printed as a warning and taken for a failed trial."""
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def defer(*arguments: Any) -> None:
        try:
            handler(*arguments)
        except BaseException as error:
            raised.append(error)

    signal.signal(signal.SIGINT, defer)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def minimize(search: Search, patient: bool) -> tuple[Array, Array, bool]:
    """Where IPOPT stops, for whatever reason; the multipliers there; and whether it has lost its way."""
    options = {**_OPTIONS, **({} if patient else _HASTY), "max_wall_time": min(max(seconds_left(), 1e-3), 1e20)}
    raised: list[BaseException] = []
    with _deferring_interrupts(raised):
        found = _minimize(search, options, raised)
    if raised:
        raise raised[0]
    check_time()
    return found


def _minimize(search: Search, options: dict, raised: list[BaseException]) -> tuple[Array, Array, bool]:
    size, count, dense = len(search.start), len(search.upper), casadi.Sparsity.dense
    jacobian, hessian = (
        casadi.Sparsity(height, size, np.searchsorted(columns, np.arange(size + 1)).tolist(), rows.tolist())
        for height, (rows, columns) in ((count, search.jacobian_pattern), (size, search.hessian_pattern))
    )
    values, slopes = _remembered(search.values), _remembered(search.slopes)
    both = _Callback("values", [size], [dense(1), dense(count)], values, raised)
    derivatives = {
        "grad_f": _Callback(
            "nlp_grad_f", [size, 0], [dense(1), dense(size)], lambda x, _: (values(x)[0], slopes(x)[0]), raised
        ),
        "jac_g": _Callback(
            "nlp_jac_g", [size, 0], [dense(count), jacobian], lambda x, _: (values(x)[1], slopes(x)[1]), raised
        ),
        "hess_lag": _Callback(
            "nlp_hess_l", [size, 0, 1, count], [hessian], lambda x, _, w, m: [search.hessian(x, w[0], m)], raised
        ),
    }
    x = casadi.MX.sym("x", size)
    quiet = {"print_time": False, "show_eval_warnings": False, "no_nlp_grad": True, "calc_lam_p": False}
    problem = dict(zip("xfg", [x, *both.call([x])], strict=True))
    solver = casadi.nlpsol("estimate", "ipopt", problem, {**derivatives, **quiet, "ipopt": options})
    found = solver(x0=search.start, lbg=0, ubg=search.upper)
    return found["x"].full().ravel(), found["lam_g"].full().ravel(), solver.stats()["return_status"] in _LOST
