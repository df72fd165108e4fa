"""Runs the diagnoses of a problem that does not solve, in order, and returns the first cause that they find.

Some detect failures that no starting point can fix, so that the remaining strategies are skipped. The others explain
a failure after every strategy has been tried.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np

from hfdsl.compile.build import build_system, ground_problem
from hfdsl.compile.formulation.problem import Problem
from hfdsl.compile.system.system import System
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import ModelError, SolveError
from .bounds import diagnose_bounds, diagnose_overflow
from .choices import advise_on_maximizations
from .cutoffs import diagnose_cutoff_out_of_range
from .impossible_signs import diagnose_impossible_sign
from .nonfinite import diagnose_nonfinite_equation
from .pricing import diagnose_inelastic_demand
from .singular import diagnose_singularity
from .structural import find_unbalanced_parts


class Diagnosis:
    """The diagnoses of one problem, at the economy's starting values. Their errors name the problem as `what`."""

    def __init__(self, problem: Problem, economy: Economy, what: str) -> None:
        self._problem, self._what, self._grounding = problem, what, ground_problem(problem, economy)
        self._start = self._grounding.economy

    @cached_property
    def _system(self) -> System:
        """The compiled problem with no unknown substituted away, so that each can be named."""
        return build_system(self._grounding, presolve=False)

    def evident_failure(self) -> SolveError | None:
        """Returns a cause that shows without solving anything, or None.

        That is an unbalanced structure, an operation on parameters that has no value, or a sign that cannot hold.
        """
        return _first_error(
            self._diagnose_imbalance,
            lambda: diagnose_nonfinite_equation(self._problem, self._start, self._what, only_permanent=True),
            lambda: diagnose_impossible_sign(self._problem, self._start, self._what),
        )

    def structural_failure(self) -> SolveError | None:
        """Returns a cause that no starting point would get round, or None if more strategies are worth trying."""
        return _first_error(
            self.evident_failure,
            lambda: diagnose_inelastic_demand(self._problem, self._start, self._what),
            lambda: diagnose_singularity(self._system, self._problem, self._start, self._what, known_singular=False),
        )

    def explain_failure(self, is_singular: bool) -> SolveError | None:
        """Returns the likely cause once every strategy has failed, or None.

        `is_singular` says that the search found the Jacobian singular where the equations hold, or everywhere.
        """
        problem, start, what = self._problem, self._start, self._what
        if is_singular:
            equations = [(equation.origin.span, equation.origin.label) for equation in problem.equations]
            return _first_error(
                # In logs, a variable at its bound looks undetermined. With no bounds it is not.
                lambda: diagnose_bounds(problem, start, what),
                lambda: diagnose_singularity(self._system, problem, start, what, known_singular=True),
                lambda: diagnose_cutoff_out_of_range(equations, start.model, what),
            )
        return _first_error(
            lambda: diagnose_overflow(self._system, problem, what),
            lambda: diagnose_bounds(problem, start, what),
            lambda: diagnose_nonfinite_equation(problem, start, what, only_permanent=False),
        )

    def _diagnose_imbalance(self) -> SolveError | None:
        """Returns the error for a square system that is over-determined in one part and under-determined in another."""
        parts = find_unbalanced_parts(self._system.graph, self._problem, self._start)
        if not parts:
            return None
        message = f"no single solution for {self._what}: some unknowns have too many equations, and others too few"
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
    """Runs the diagnoses in order, and returns the first error that one of them returns."""
    for diagnose in diagnoses:
        # A diagnosis tries points at which the model need not make sense.
        with suppress(ModelError), np.errstate(all="ignore"):
            if error := diagnose():
                return error
    return None
