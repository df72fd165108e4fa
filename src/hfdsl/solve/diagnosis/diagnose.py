"""Tells a search that has failed whether more patience could help, and if not, why."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np

from hfdsl.compile.build import build, ground
from hfdsl.compile.formulation.problem import Problem
from hfdsl.compile.system.system import System
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import ModelError, SolveError
from .bounds import beyond_bounds, beyond_range
from .choices import faults_of_choice
from .cutoffs import cutoff_out_of_range
from .nonfinite import undefined, wrong_sign
from .pricing import no_finite_price
from .singular import singular
from .structural import unbalanced_parts


class Diagnosis:
    def __init__(self, problem: Problem, economy: Economy, what: str) -> None:
        self._problem, self._what, self._grounding = problem, what, ground(problem, economy)
        self._start = self._grounding.economy

    @cached_property
    def _system(self) -> System:
        return build(self._grounding, reduced=False)

    def evident(self) -> SolveError | None:
        """A cause that shows without solving anything."""
        about = self._problem, self._start, self._what
        return _first(self._unbalanced, lambda: undefined(*about, for_good=True), lambda: wrong_sign(*about))

    def hopeless(self) -> SolveError | None:
        """A cause that no starting point would get round."""
        about = self._problem, self._start, self._what
        return _first(
            self.evident,
            lambda: no_finite_price(*about),
            lambda: singular(self._system, *about, sure=False),
        )

    def _unbalanced(self) -> SolveError | None:
        parts = unbalanced_parts(self._system.graph, self._problem, self._start)
        if not parts:
            return None
        message = f"no single solution for {self._what}: some unknowns have too many equations, and others too few"
        advice = "Replace one of the first by one for the second."
        if not parts[0].unknowns:
            advice = "A factor or a power of 0 may have removed them. At an elasticity of 1, write a CES index with `ces(...)`."
        advice = next(faults_of_choice(parts, self._start.model), advice)
        span = (parts[0].equations or parts[0].unknowns)[-1].span
        return SolveError(message, span, "\n".join([*map(str, parts), advice]))

    def after_failure(self, is_singular: bool) -> SolveError | None:
        """What can be said once every method has failed."""
        about = self._problem, self._start, self._what
        if is_singular:
            # In logs, a variable at its bound looks undetermined. With no bounds it is not.
            places = [(x.origin.span, x.origin.label) for x in self._problem.equations]
            return _first(
                lambda: beyond_bounds(*about),
                lambda: singular(self._system, *about, sure=True),
                lambda: cutoff_out_of_range(places, self._start.model, self._what),
            )
        return _first(
            lambda: beyond_range(self._system, self._problem, self._what),
            lambda: beyond_bounds(*about),
            lambda: undefined(*about, for_good=False),
        )


def _first(*checks: Callable[[], SolveError | None]) -> SolveError | None:
    for check in checks:
        # A check tries points at which the model need not make sense.
        with suppress(ModelError), np.errstate(all="ignore"):
            if found := check():
                return found
    return None
