"""Diagnoses a problem that does not solve: runs the tests for known causes in order, and returns the first it finds.

Some tests detect failures that no starting point can fix, so that the remaining strategies are skipped. The others
explain a failure after every strategy has been tried. The tests defined in this module solve something easier: the
problem in logs, the problem with no bounds, or one market's demand alone.

Each test returns the SolveError to raise, or None if it does not apply. `subject` is the phrase by which the error
names what is being solved, such as "the baseline".
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from hfdsl.compile.build import build_system, ground_problem, with_unknown_values
from hfdsl.compile.formulation.problem import Problem, pose_problem
from hfdsl.compile.formulation.transforms import Coordinates
from hfdsl.compile.graph.graph import LOG_ZERO
from hfdsl.compile.system.system import System
from hfdsl.data.arrays.tables import Table
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import ModelError, SolveError, pluralize
from hfdsl.model.ir.rewrite import names_in
from hfdsl.model.ir.statements import Bounds, Market
from hfdsl.solve.nonlinear.newton import Newton
from hfdsl.solve.nonlinear.starts import random_start
from hfdsl.solve.nonlinear.verify import VERIFICATION_TOLERANCE, find_max_residual
from hfdsl.support.array_types import FloatArray, IntArray
from .impossible_values import diagnose_impossible_sign, diagnose_nonfinite_equation
from .messages import diagnose_cutoff_out_of_range
from .singular import diagnose_singularity
from .structural import advise_on_maximizations, find_unbalanced_parts, solve_if_square

_LOG_MAX_FLOAT = np.log(np.finfo(float).max)
# A log below this stands for a value that is exactly 0, and not for one that underflows.
_EXACT_ZERO_LOG = LOG_ZERO / 2
# A distance from a bound below this share of the largest value is within the error of Newton's solution.
_ROUNDING_TOLERANCE = 1e-11
# Marginal revenue below this share of the price counts as none, so that an elasticity of 1 is caught despite rounding.
_MIN_MARGINAL_REVENUE = 1e-9
# Each trial solves the demand system. By the last, a suspect's sales are cut by a factor between e^6 and e^21.
_DEMAND_TRIALS = 4


class Diagnosis:
    """The diagnoses of one problem, at the economy's starting values. Their errors name the problem as `subject`."""

    def __init__(self, problem: Problem, economy: Economy, subject: str) -> None:
        self._problem, self._subject, self._grounding = problem, subject, ground_problem(problem, economy)
        self._start = self._grounding.economy

    @cached_property
    def _system(self) -> System:
        """The compiled problem with no unknown substituted away, so that each can be named."""
        return build_system(self._grounding, presolve=False)

    def evident_failure(self) -> SolveError | None:
        """Returns the error for a fault that shows without solving anything, or None if there is none.

        It looks for three faults: a part of the system with more equations than unknowns, an operation on parameters
        that has no finite value, and an equation whose sides cannot have the same sign.
        """
        return _first_error(
            self._diagnose_imbalance,
            lambda: diagnose_nonfinite_equation(self._problem, self._start, self._subject, only_permanent=True),
            lambda: diagnose_impossible_sign(self._problem, self._start, self._subject),
        )

    def structural_failure(self) -> SolveError | None:
        """Returns the error for a fault that no starting point could cure, or None if more strategies are worth a try.

        Besides the evident faults, it looks for demand too inelastic for any finite price to be optimal, and for
        equations that follow from one another.
        """
        return _first_error(
            self.evident_failure,
            lambda: _diagnose_inelastic_demand(self._problem, self._start, self._subject),
            lambda: diagnose_singularity(self._system, self._problem, self._start, self._subject, known_singular=False),
        )

    def explain_failure(self, is_singular: bool) -> SolveError | None:
        """Returns the error for the likely cause once every strategy has failed, or None if no cause is found.

        `is_singular` says whether the search found the Jacobian singular, either at a solution or at every point tried.
        """
        problem, start, subject = self._problem, self._start, self._subject
        if is_singular:
            equations = [(equation.origin.span, equation.origin.label) for equation in problem.equations]
            return _first_error(
                # In logs, a variable at its bound looks undetermined. With no bounds it is not.
                lambda: _diagnose_bounds(problem, start, subject),
                lambda: diagnose_singularity(self._system, problem, start, subject, known_singular=True),
                lambda: diagnose_cutoff_out_of_range(equations, start.model, subject),
            )
        return _first_error(
            lambda: _diagnose_overflow(self._system, problem, subject),
            lambda: _diagnose_bounds(problem, start, subject),
            lambda: diagnose_nonfinite_equation(problem, start, subject, only_permanent=False),
        )

    def _diagnose_imbalance(self) -> SolveError | None:
        """Returns the error for a square system that is over-determined in one part and under-determined in another."""
        parts = find_unbalanced_parts(self._system.graph, self._problem, self._start)
        if not parts:
            return None
        message = f"no single solution for {self._subject}: some unknowns have too many equations, and others too few"
        advice = "Replace one of the first by one for the second."
        if not parts[0].unknowns:
            advice = (
                "A factor or a power of 0 may have removed them. "
                "At an elasticity of 1, write a CES index with `ces(...)`."
            )
        advice = next(advise_on_maximizations(parts, self._start.model), advice)
        span = (parts[0].equations or parts[0].unknowns)[-1].span
        return SolveError(message, span, "\n".join([*map(str, parts), advice]))


def _first_error(*diagnoses: Callable[[], SolveError | None]) -> SolveError | None:
    """Calls the `diagnoses` in order and returns the first error that one gives, or None if none gives any.

    A diagnosis that raises a ModelError is skipped.
    """
    for diagnose in diagnoses:
        # A diagnosis tries points at which the model need not make sense.
        with suppress(ModelError), np.errstate(all="ignore"):
            if error := diagnose():
                return error
    return None


def _diagnose_overflow(system: System, problem: Problem, subject: str) -> SolveError | None:
    """Returns the error for a solution that exists in logs, but has a value too large or too small for a float.

    `system` is the compiled `problem`, with no unknown substituted away.
    """
    outcome = Newton(system).solve(system.start)
    if not outcome.converged:
        return None
    logs = system.split_by_group(outcome.x)
    declared = [x for x in system.graph.unknowns if not x.in_levels and not problem.unknowns[x.name].is_internal]
    # An aggregate is named in preference to the many firms that follow it out of range.
    for unknown in sorted(declared, key=lambda unknown: unknown.size):
        rows = np.flatnonzero((np.abs(logs[unknown]) > _LOG_MAX_FLOAT) & (logs[unknown] > _EXACT_ZERO_LOG))
        if len(rows):
            exponent, cell = logs[unknown][rows[0]] / np.log(10), unknown.coordinates.cells.describe(int(rows[0]))
            message = (
                f"the solution for {subject} is beyond what a computer holds: "
                f"`{unknown.name}` is about 1e{exponent:.0f}{cell}"
            )
            hint = "Change its units. Near an elasticity of 1, a CES index needs weights that add up to 1."
            return SolveError(message, problem.unknowns[unknown.name].origin.span, hint)
    return None


def _diagnose_bounds(problem: Problem, start: Economy, subject: str) -> SolveError | None:
    """Solves with the variables' bounds removed, and returns the error for a variable that ends beyond or on a bound.

    Variables that someone chooses are looked at first, since the others mostly follow from them. Returns None if the
    problem does not solve without bounds either, or if no bound is to blame.
    """
    bounded = [x for x in problem.unknowns.values() if x.bounds != Bounds() and x.role == "var" and not x.is_internal]
    relaxed = replace(problem, unknowns=problem.unknowns | {x.name: replace(x, bounds=Bounds()) for x in bounded})
    solved = solve_if_square(relaxed, start, no_reformulation=True) if bounded else None
    if not solved or find_max_residual(relaxed, solved).error > VERIFICATION_TOLERANCE:
        return None
    chosen = {choice.ref.target for maximization in start.model.maximizations for choice in maximization.choices}
    preamble, at_bound_error = f"no solution found for {subject} within the bounds: the equations hold where", None
    least_slack = _ROUNDING_TOLERANCE * max(np.abs(solved.table(x.name).values).max(initial=0) for x in bounded)
    for variable in sorted(bounded, key=lambda variable: variable.name not in chosen):
        transform = Coordinates.of(variable, solved)
        values = solved.table(variable.name).on(transform.cells).values
        lower = -np.inf if transform.lower is None else transform.lower
        upper = np.inf if transform.upper is None else transform.upper
        slack = np.minimum(values - lower, upper - values)
        outside = np.flatnonzero(slack < -_ROUNDING_TOLERANCE * np.abs(values).max(initial=0))
        if len(outside) == len(slack) > 2:
            # With every cell outside, this is no corner but a root on the other side, as an even power has.
            return None
        if len(outside):
            row = int(outside[0])
            message = f"{preamble} `{variable.name}` is {values[row]:.6g}{transform.cells.describe(row)}"
            corner = "close the bound, as in `>= 0`" if variable.name in chosen else "write its equation with `perp`"
            return SolveError(message, variable.origin.span, f"Widen the bounds. If it should stop at one, {corner}.")
        if slack.min(initial=np.inf) <= least_slack:
            least_slack, cell = slack.min(), transform.cells.describe(int(slack.argmin()))
            message = f"{preamble} `{variable.name}` is at its bound, to within rounding,{cell}"
            hint = "Declare it with no bound: the model solves without them."
            at_bound_error = SolveError(message.rstrip(","), variable.origin.span, hint)
    return at_bound_error


def _diagnose_inelastic_demand(problem: Problem, start: Economy, subject: str) -> SolveError | None:
    """Returns the error for a seller whose demand has an elasticity of at most 1 however little it sells."""
    for market in start.model.markets:
        if market.buys or not _has_price_setters(market, problem, start):
            continue
        try:
            rows, inverse_markups = _find_inelastic_rows(market, problem, start)
        except ModelError:
            continue
        if len(rows):
            seller = start.cells(market.rows).describe(int(rows[0])) or " for the seller"
            elasticity = 1 / (1 - inverse_markups[rows[0]])
            message = (
                f"no solution for {subject}: there is no finite price{seller} in the market `{market.name}`, "
                f"since its demand has an elasticity of {elasticity:.3g} however little it sells"
            )
            more = f"So it is for {pluralize(len(rows) - 1, 'more seller')}. " if len(rows) > 1 else ""
            hint = (
                f"{more}Unless that is above 1, a higher price always pays. "
                "A monopolist, or an owner of a whole sector, faces the elasticity between sectors.\n"
                "Raise the elasticity, give the seller a rival or another conduct, or leave it out."
            )
            return SolveError(message, market.origin.span, hint)
    return None


def _has_price_setters(market: Market, problem: Problem, economy: Economy) -> bool:
    """Returns whether the market's prices depend on its markup, so that inelastic demand would make them infinite.

    The market must have a markup, and its price and quantity must both be unknowns of `problem`. In addition, some
    `maximize` must choose the price or the quantity, or some equation must read the markup.
    """
    model, traded = economy.model, {market.quantity.target, market.price.target}
    is_chosen = any(choice.ref.target in traded for x in model.maximizations for choice in x.choices)
    is_markup_read = any(market.margin_name in names_in(x.left - x.right) for x in model.equations)
    has_markup = market.margin_name in model.quantities
    return (is_chosen or is_markup_read) and traded <= problem.unknowns.keys() and has_markup


def _find_inelastic_rows(market: Market, problem: Problem, start: Economy) -> tuple[IntArray, FloatArray]:
    """Finds the sellers whose marginal revenue is never positive, however far they cut their sales.

    At first every seller is a suspect. Each trial draws small random quantities, cuts those of the suspects further
    than the trial before, and solves the demand system for the prices. A seller with positive marginal revenue in any
    trial is cleared. If a trial does not solve, no seller is reported.

    Returns:
        The positions of the remaining suspects among the market's rows, and every row's ratio of marginal revenue to
        price in the last trial.
    """
    random, demand = np.random.default_rng(0), _demand_problem(market, start)
    cells, markup = start.cells(market.rows), start.model.quantities[market.margin_name].formula
    is_suspect, inverse_markups = np.ones(cells.size, bool), np.zeros(cells.size)
    for cuts in range(_DEMAND_TRIALS):
        log_shifts = random.normal(size=cells.size) - cuts * is_suspect * random.uniform(2, 7, cells.size)
        quantities = Table(cells, 1e-2 / cells.size * np.exp(log_shifts))
        trial = with_unknown_values(random_start(problem, start, 0.3, random), {market.quantity.target: quantities})
        if not (solved := solve_if_square(demand, trial)):
            return np.zeros(0, int), inverse_markups
        inverse_markups = solved.evaluator(market.rows).numbers(1 / markup)
        is_suspect &= inverse_markups <= _MIN_MARGINAL_REVENUE
        if not is_suspect.any():
            break
    return np.flatnonzero(is_suspect), inverse_markups


def _demand_problem(market: Market, economy: Economy) -> Problem:
    """Returns the market's demand system as a problem of its own, with the quantities and other choices held fixed.

    Its unknowns are the market's other variables, such as prices and price indices, and any hidden price responses.
    """
    whole, model = pose_problem(economy), economy.model
    chosen = {choice.ref.target for maximization in model.maximizations for choice in maximization.choices}
    given = (chosen | {market.quantity.target}) - {market.price.target}
    responses = {name: x for name, x in whole.unknowns.items() if x.is_internal and x.origin.span == market.origin.span}
    variables = {name: whole.unknowns[name] for name in market.variables if name not in given}
    origins = {x.origin for x in market.equations} | {x.origin for x in responses.values()}
    return Problem(tuple(x for x in whole.equations if x.origin in origins), variables | responses)
