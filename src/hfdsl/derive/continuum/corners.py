"""A firm's formulas under inequalities: those without the constraint where they meet it, and else those on it.

That is the solution of any concave problem.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress

from hfdsl.errors import ModelError
from hfdsl.model.ir.arithmetic import is_undefined
from hfdsl.model.ir.model import Domain, Equation, Model, Requirement
from hfdsl.model.ir.nodes import ZERO, Expr, Op, choice
from hfdsl.model.ir.rewrite import inline, substitute

# A complementarity's two inequalities, each as the equation of its larger and its smaller side.
Pair = Sequence[Equation]
_MOST_PAIRS = 4


class Corners:
    """`solve` gives each variable's formula. `unsolved` gathers the constraints that must not bind, for want of one."""

    def __init__(
        self, model: Model, solve: Callable[[list[Equation]], dict[str, Expr]], has_one_sign: Callable[[Expr], bool]
    ) -> None:
        self._model, self._solve, self._has_one_sign = model, solve, has_one_sign
        self.unsolved: dict[Equation, Requirement] = {}

    def formulas(self, equations: list[Equation], pairs: Sequence[Pair]) -> dict[str, Expr]:
        if not pairs:
            return self._solve(equations)
        (bound, slack), rest = pairs[0], pairs[1:]
        if len(pairs) > _MOST_PAIRS:
            message = f"a firm of a continuum can face at most {_MOST_PAIRS} inequalities"
            raise ModelError(message, bound.origin.span, "Use a sample: `count n mass J / n`.")
        free = self.formulas([*equations, slack], rest)
        larger, smaller = (
            inline(side, free, lambda x: self._model.domain_of(x.target).at(free[x.target], x.indices))
            for side in (bound.left, bound.right)
        )
        # No firm reaches zero along an exponential, and the formulas at zero may have no value.
        if not (smaller == ZERO and self._has_one_sign(larger)):
            with suppress(ModelError):
                held, test = self.formulas([*equations, bound], rest), Op(">=", larger, smaller)
                if not any(map(is_undefined, held.values())):
                    return {
                        name: x if x == held[name] else choice(self._for(name, test, bound.domain), x, held[name])
                        for name, x in free.items()
                    }
        message = (
            "this inequality binds for some firms of the continuum, and no formula was found for them: use a sample"
        )
        self.unsolved[bound] = Requirement(Op(">=", bound.left, bound.right), bound.domain, message, bound.origin)
        return free

    def _for(self, name: str, test: Expr, domain: Domain) -> Expr:
        """The test in a variable's own letters."""
        own = self._model.domain_of(name)
        if any(own.sets.count(x) != 1 or domain.sets.count(x) != 1 for x in domain.sets):
            raise ModelError(f"the constraint's indices do not say which `{name}` it binds")
        return substitute(test, {x: own.letters[own.sets.index(x.set)] for x in domain.letters})
