"""Solves a firm's equations under inequality constraints, by enumerating which of them bind.

A variable takes its formula without a constraint where those formulas meet it, and else its formula on the constraint.
That is the solution of any concave problem.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

from hfdsl.errors import ModelError
from hfdsl.model.ir.arithmetic import is_undefined
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import ZERO, Expr, Op, if_else
from hfdsl.model.ir.rewrite import substitute_indices
from hfdsl.model.ir.statements import Domain, Equation, Quantity, Requirement
from .firm_solution import inline_formulas, solve_firm_equations

# Each inequality doubles the number of symbolic solves, and adds a cutoff to every integral.
_MAX_INEQUALITIES = 4


class InequalityCases(NamedTuple):
    """The two cases of a complementarity, as equations whose left side is the larger one in the inequality.

    Attributes:
        binding: The constraint holds with equality.
        slack: Its multiplier is zero.
    """

    binding: Equation
    slack: Equation


class CornerSolver:
    """Finds the formulas of a continuum's variables, with a branch for each constraint that may bind.

    Args:
        variables: The variables to solve for.
        is_exponential: Says whether a formula is one exponential of the draws, so that it never reaches zero.

    Attributes:
        must_not_bind: For each constraint whose binding case has no formula, the requirement that no firm violates it.
    """

    def __init__(
        self, model: CheckedModel, variables: Sequence[Quantity], is_exponential: Callable[[Expr], bool]
    ) -> None:
        self._model, self._variables, self._is_exponential = model, variables, is_exponential
        self.must_not_bind: dict[Equation, Requirement] = {}

    def solve(self, equations: list[Equation], inequalities: Sequence[InequalityCases]) -> dict[str, Expr]:
        """Returns each variable's formula, in its own letters. It recurses on the inequalities."""
        if not inequalities:
            return solve_firm_equations(equations, self._variables, self._model)
        (binding, slack), *remaining = inequalities
        if len(inequalities) > _MAX_INEQUALITIES:
            message = f"a firm of a continuum can face at most {_MAX_INEQUALITIES} inequalities"
            raise ModelError(message, binding.origin.span, "Use a sample: `count n mass J / n`.")
        interior = self.solve([*equations, slack], remaining)
        larger, smaller = (inline_formulas(side, interior, self._model) for side in (binding.left, binding.right))
        # No firm reaches zero along an exponential, and the formulas at zero may have no value.
        if not (smaller == ZERO and self._is_exponential(larger)):
            with suppress(ModelError):
                corner, is_slack = self.solve([*equations, binding], remaining), Op(">=", larger, smaller)
                if not any(map(is_undefined, corner.values())):
                    return interior | {
                        name: if_else(self._in_letters_of(name, is_slack, binding.domain), formula, corner[name])
                        for name, formula in interior.items()
                        if formula != corner[name]
                    }
        message = (
            "this inequality binds for some firms of the continuum, and no formula was found for them: use a sample"
        )
        condition = Op(">=", binding.left, binding.right)
        self.must_not_bind[binding] = Requirement(condition, binding.domain, message, binding.origin)
        return interior

    def _in_letters_of(self, name: str, test: Expr, domain: Domain) -> Expr:
        """Rewrites a test from the letters of `domain` to those of the named variable, matching them by set."""
        target = self._model.domain_of(name)
        if any(target.sets.count(set_name) != 1 or domain.sets.count(set_name) != 1 for set_name in domain.sets):
            raise ModelError(f"the constraint's indices do not say which `{name}` it binds")
        return substitute_indices(
            test, {letter: target.letters[target.sets.index(letter.set)] for letter in domain.letters}
        )
