"""Runs IPOPT, to minimise a nonlinear program or to solve a square system.

IPOPT is reached through CasADi, whose callbacks compute the functions and their derivatives in Python.
"""

import logging
import signal
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import FrameType
from typing import NamedTuple, Protocol, TypeAlias

import casadi
import numpy as np

from hfdsl.compile.system.jacobian import casadi_sparsity
from hfdsl.compile.system.system import System, SystemPoint
from hfdsl.support.array_types import FloatArray, IntArray
from hfdsl.support.deadline import check_time, seconds_left
from .continuation import HOMOTOPY_TOLERANCE, run_continuation
from .newton import ACCEPTABLE_TOLERANCE, Newton, SolverOutcome

_Options: TypeAlias = Mapping[str, float | str]
# A single number, such as NaN where a function has no value, stands for all the elements of an array.
_Output: TypeAlias = FloatArray | float
# Maps a point to the objective and the constraints, or to the derivatives of both.
_PairFunction: TypeAlias = Callable[[FloatArray], tuple[_Output, _Output]]

# CasADi refuses values that are not finite. IPOPT's own `check_derivatives_for_naninf` crashes on such a constraint.
_COMMON_OPTIONS: _Options = {
    "print_level": 0,
    "sb": "yes",  # Suppresses the banner.
    "option_file_name": "",  # Otherwise a file `ipopt.opt` in the working folder overrides these options.
    "mumps_pivot_order": 6,  # The QAMD ordering, which sets apart the nearly dense rows that aggregates make.
}
_MINIMIZE_OPTIONS: _Options = {
    # IPOPT need only come near the optimum, which the caller refines. So it may stop at the looser tolerance.
    "tol": 1e-10,
    "acceptable_tol": 1e-7,
    "acceptable_iter": 4,
    "max_iter": 300,
    "nlp_scaling_method": "none",  # The caller has scaled the problem.
    "bound_relax_factor": 0,  # Inequalities must hold as written.
    "mu_init": 1e-3,  # A smaller barrier than the default pushes a good start less far from the boundary.
}
# These make a search give up early. One step of the restoration phase can take minutes, since it fills the factors
# wherever a row sums over all firms.
_FAIL_FAST_OPTIONS: _Options = {
    "max_resto_iter": 0,
    "max_iter": 60,
    "alpha_min_frac": 0.99,
    "alpha_red_factor": 0.25,
}
_FAILURES = ("Maximum_Iterations_Exceeded", "Restoration_Failed", "Invalid_Number_Detected", "Diverging_Iterates")
# For a root, these are tighter than Newton's tolerances, since errors in the totals add to those of the residuals.
_ROOT_OPTIONS: _Options = {
    "tol": 1e-12,
    "constr_viol_tol": 1e-12,
    "acceptable_constr_viol_tol": 1e-10,
    "acceptable_iter": 3,
}
# Recomputing the totals between runs removes the error that they have built up. If a few runs do not do, more will not.
_MAX_RUNS = 4
# Newton's homotopy gets more, since each of its attempts costs less than a run of IPOPT.
_MAX_HOMOTOPY_ATTEMPTS = 40
# Writing every row out symbolically takes time in proportion, which only a small system earns back.
_MAX_EXPANDED_ROWS = 1_000
_log = logging.getLogger(__name__)


class NonlinearProgram(Protocol):
    """Minimises an objective in n unbounded variables, subject to m constraints `0 <= g(x) <= upper`.

    Attributes:
        start: The starting point, of shape (n,).
        upper: Each constraint's upper bound, of shape (m,).
        jacobian_pattern: The rows and columns of the entries of the constraints' Jacobian, in column-major order.
        hessian_pattern: The rows and columns of the entries in the upper triangle of the Lagrangian's Hessian.
    """

    start: FloatArray
    upper: FloatArray
    jacobian_pattern: tuple[IntArray, IntArray]
    hessian_pattern: tuple[IntArray, IntArray]

    def values(self, x: FloatArray, /) -> tuple[_Output, _Output]:
        """Returns the objective and the constraints."""

    def derivatives(self, x: FloatArray, /) -> tuple[_Output, _Output]:
        """Returns the objective's gradient and the entries of the constraints' Jacobian."""

    def hessian(self, x: FloatArray, weight: float, multipliers: FloatArray, /) -> FloatArray:
        """Returns the entries of the Hessian of `weight * objective + multipliers @ constraints`."""


class _IpoptResult(NamedTuple):
    """Where IPOPT stopped, for whatever reason, and the constraints' multipliers there. `status` is IPOPT's own."""

    x: FloatArray
    multipliers: FloatArray
    status: str
    iterations: int


class _Callback(casadi.Callback):
    """Wraps the Python function `compute` as a CasADi Function. The methods are those that CasADi calls.

    `compute` takes one dense vector for each of the `input_sizes`, and returns the nonzero entries for each of the
    `output_patterns`. If it raises, CasADi would print the exception and go on. So the exception is appended to the
    shared list `errors` instead. While that list is not empty every output is NaN, which makes IPOPT stop.
    """

    def __init__(
        self,
        name: str,
        input_sizes: Sequence[int],
        output_patterns: Sequence[casadi.Sparsity],
        compute: Callable[..., Sequence[_Output]],
        errors: list[BaseException],
    ) -> None:
        super().__init__()
        self._input_sizes, self._output_patterns = input_sizes, output_patterns
        self._compute, self._errors = compute, errors
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._input_sizes)

    def get_n_out(self) -> int:
        return len(self._output_patterns)

    def get_sparsity_in(self, index: int) -> casadi.Sparsity:
        return casadi.Sparsity.dense(self._input_sizes[index])

    def get_sparsity_out(self, index: int) -> casadi.Sparsity:
        return self._output_patterns[index]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, inputs: Sequence[memoryview | None], outputs: Sequence[memoryview | None]) -> int:
        """Calls `compute` on the `inputs`, writes the results into the `outputs`, and returns 0 for success.

        CasADi passes None for an input that is empty, and for an output that it does not need.
        """
        results: Sequence[_Output] = [np.nan] * len(outputs)
        try:
            if not self._errors:
                results = self._compute(*(np.frombuffer(buffer).copy() if buffer else np.zeros(0) for buffer in inputs))
        except BaseException as error:
            self._errors.append(error)
        for buffer, values in zip(outputs, results, strict=True):
            if buffer:
                np.frombuffer(buffer)[:] = values
        return 0


def _cache_last_call(function: _PairFunction) -> _PairFunction:
    """Wraps `function` so that a repeated call at the same point reuses the last result.

    The function computes the objective and the constraints together, but IPOPT asks for them in separate calls.
    """
    last: dict[bytes, tuple[_Output, _Output]] = {}

    def cached(x: FloatArray) -> tuple[_Output, _Output]:
        if (key := x.tobytes()) not in last:
            last.clear()
            last[key] = function(x)
        return last[key]

    return cached


@contextmanager
def _defer_errors(errors: list[BaseException]) -> Iterator[None]:
    """Adds Ctrl-C to `errors` while CasADi runs, and raises the first of the `errors` afterwards.

    Raised inside CasADi, Ctrl-C would be printed as a warning and taken for a failed trial.
    """
    handler = signal.getsignal(signal.SIGINT)
    if callable(handler) and threading.current_thread() is threading.main_thread():

        def record_interrupt(signal_number: int, frame: FrameType | None) -> None:
            try:
                handler(signal_number, frame)
            except BaseException as error:
                errors.append(error)

        signal.signal(signal.SIGINT, record_interrupt)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, handler)
    else:
        yield
    if errors:
        raise errors[0]


class _IpoptSolver:
    """IPOPT, set up once for a program and some options, to be run from several starts.

    The time limit of every run is the time that remained until the deadline when the solver was built.
    """

    def __init__(self, program: NonlinearProgram, options: _Options) -> None:
        self._errors: list[BaseException] = []
        size, count, dense = len(program.start), len(program.upper), casadi.Sparsity.dense
        values, derivatives = _cache_last_call(program.values), _cache_last_call(program.derivatives)
        # IPOPT takes only a positive and finite limit.
        options = {**_COMMON_OPTIONS, **options, "max_wall_time": min(max(seconds_left(), 1e-3), 1e20)}

        # The unused arguments are CasADi's vector of parameters, which is empty.
        def gradient(x: FloatArray, _: FloatArray) -> Sequence[_Output]:
            return values(x)[0], derivatives(x)[0]

        def jacobian(x: FloatArray, _: FloatArray) -> Sequence[_Output]:
            return values(x)[1], derivatives(x)[1]

        def hessian(x: FloatArray, _: FloatArray, weight: FloatArray, multipliers: FloatArray) -> Sequence[_Output]:
            return [program.hessian(x, weight[0], multipliers)]

        with _defer_errors(self._errors):
            jacobian_pattern = casadi_sparsity(*program.jacobian_pattern, (count, size))
            hessian_pattern = casadi_sparsity(*program.hessian_pattern, (size, size))
            # CasADi does not keep a callback's Python object alive, so this object does.
            self._values = _Callback("values", [size], [dense(1), dense(count)], values, self._errors)
            self._derivatives = {
                "grad_f": _Callback("nlp_grad_f", [size, 0], [dense(1), dense(size)], gradient, self._errors),
                "jac_g": _Callback("nlp_jac_g", [size, 0], [dense(count), jacobian_pattern], jacobian, self._errors),
                "hess_lag": _Callback("nlp_hess_l", [size, 0, 1, count], [hessian_pattern], hessian, self._errors),
            }
            x = casadi.MX.sym("x", size)
            objective, constraints = self._values.call([x])
            settings = {"print_time": False, "show_eval_warnings": False, "no_nlp_grad": True, "calc_lam_p": False}
            problem = {"x": x, "f": objective, "g": constraints}
            self._solver = casadi.nlpsol("nlp", "ipopt", problem, {**self._derivatives, **settings, "ipopt": options})

    def run(self, start: FloatArray, lower: FloatArray | float, upper: FloatArray) -> _IpoptResult:
        """Runs IPOPT from `start`, with the constraints between `lower` and `upper`.

        Ctrl-C, and anything that the program raises, is raised once IPOPT has stopped.
        """
        with _defer_errors(self._errors):
            solution = self._solver(x0=start, lbg=lower, ubg=upper)
            x, multipliers = solution["x"].full().ravel(), solution["lam_g"].full().ravel()
            statistics = self._solver.stats()
        return _IpoptResult(x, multipliers, statistics["return_status"], statistics["iter_count"])


def minimize_with_ipopt(program: NonlinearProgram, thorough: bool) -> tuple[FloatArray, FloatArray, bool]:
    """Runs IPOPT on a program from its start. Unless `thorough`, it gets fewer iterations and no restoration phase.

    Returns:
        The point at which it stopped, the constraints' multipliers there, and whether it clearly failed.
    """
    options = _MINIMIZE_OPTIONS if thorough else {**_MINIMIZE_OPTIONS, **_FAIL_FAST_OPTIONS}
    result = _IpoptSolver(program, options).run(program.start, 0, program.upper)
    check_time()
    return result.x, result.multipliers, result.status in _FAILURES


class _FeasibilityProgram:
    """Presents a system's equations as the constraints of a `NonlinearProgram` whose objective is zero.

    The system is taken in lifted form: each total (a sum) is an extra variable, with an equation that defines it.
    """

    def __init__(self, system: System) -> None:
        # This loads SciPy, which takes longer than most of the solves that need no IPOPT.
        from hfdsl.compile.system.sparse_functions import ExpandedFunction, SparseFunction, lifted_constraint_terms

        size, terms = system.lifted_size, lifted_constraint_terms(system)
        is_small = sum(term.size for term in terms) <= _MAX_EXPANDED_ROWS
        self._constraints = constraints = (ExpandedFunction if is_small else SparseFunction)(terms, size, size)
        # Each run is given its own start and bounds, so these only say how long they are.
        self.start = self.upper = np.zeros(size)
        self.jacobian_pattern = constraints.jacobian_layout.rows, constraints.jacobian_layout.columns
        self.hessian_pattern = constraints.hessian_layout.rows, constraints.hessian_layout.columns

    def values(self, x: FloatArray) -> tuple[float, FloatArray]:
        return 0.0, self._constraints.values(x)

    def derivatives(self, x: FloatArray) -> tuple[float, FloatArray]:
        return 0.0, self._constraints.jacobian(x)

    def hessian(self, x: FloatArray, weight: float, multipliers: FloatArray) -> FloatArray:
        return self._constraints.hessian(x, multipliers)


class IpoptRootFinder:
    """Solves a square system as a feasibility problem, by runs of IPOPT that each take at most `iterations` steps."""

    def __init__(self, system: System, iterations: int) -> None:
        self._system = system
        options = {**_ROOT_OPTIONS, "max_iter": iterations}
        self._solver = _IpoptSolver(_FeasibilityProgram(system), options) if system.size else None

    def _run(self, point: SystemPoint, target: FloatArray | float = 0.0) -> SystemPoint:
        """Runs IPOPT once from a point, towards residuals that equal `target`. Returns the point where it stops."""
        system = self._system
        if self._solver is None or not np.isfinite(point.residuals).all():
            return point
        lifted_target = np.zeros(system.lifted_size)
        lifted_target[: system.size] = target
        with np.errstate(all="ignore"):
            result = self._solver.run(point.lifted, lifted_target, lifted_target)
        _log.debug("IPOPT: %s after %d iterations", result.status, result.iterations)
        return system.evaluate(result.x[: system.size])

    def solve(self, x: FloatArray) -> SolverOutcome:
        """Solves from the coordinates `x`. IPOPT is restarted a few times, while each run halves the largest error."""
        point = self._system.evaluate(x)
        for _ in range(_MAX_RUNS):
            previous, point = point, self._run(point)
            if point.errors.max(initial=0) <= ACCEPTABLE_TOLERANCE:
                return Newton(self._system).assess_regularity(point)
            if not point.errors.max() < previous.errors.max() / 2:
                break
        return SolverOutcome(point, False)

    def homotopy(self, x: FloatArray) -> SolverOutcome:
        """Solves from `x` by the Newton homotopy `F(x) = (1 - t) F(start)`, with a run of IPOPT at each t."""
        start = self._system.evaluate(x)

        def advance(point: SystemPoint, progress: float) -> SystemPoint | None:
            target = (1 - progress) * start.residuals
            moved = self._run(point, target)
            return moved if np.all(np.abs(moved.residuals - target) <= HOMOTOPY_TOLERANCE * moved.scales) else None

        if not np.isfinite(start.residuals).all():
            return SolverOutcome(start, False)
        with np.errstate(all="ignore"):
            end = run_continuation(start, advance, _MAX_HOMOTOPY_ATTEMPTS)
        return self.solve(end.x) if end else SolverOutcome(start, False)
