"""Finds which expressions keep one sign, going by declared bounds, by the data, and by what the equations imply.

An expression with a known sign can be taken in logs. A sign is coded as an integer: 0 if it is not known, 1 or -1 if
the value may also be zero, and 2 or -2 (`STRICT`) if it cannot be.
"""

import numpy as np
import sympy

from hfdsl.model.ir.algebra import add
from hfdsl.model.ir.nodes import OPAQUE, Expr, Reduce, Ref, children, is_op
from hfdsl.model.ir.statements import IN_LEVELS
from hfdsl.support.array_types import FloatArray, IntArray
from .grounding import GroundedCase, GroundedSum
from .trace import Trace

STRICT = 2  # The code for "strictly positive". It exceeds 1, so that `max` and `min` by `abs` compare strictness.


def direction(sign: int) -> int:
    """Returns 1 for a positive sign code, -1 for a negative one and 0 for an unknown sign, whether strict or not."""
    return (sign > 0) - (sign < 0)


def _sign_of_values(values: FloatArray) -> int:
    """Returns the sign code that holds for all the values."""
    smallest, largest = values.min(), values.max()
    if smallest >= 0:
        return STRICT if smallest > 0 else 1
    if largest <= 0:
        return -STRICT if largest < 0 else -1
    return 0


def _strict_sign_of_values(values: FloatArray) -> int:
    """Returns the sign code that holds for all the values if it is strict, and otherwise 0."""
    sign = _sign_of_values(values)
    return sign if abs(sign) == STRICT else 0


def _are_whole(values: FloatArray) -> bool:
    return bool(np.all(values % 1 == 0))


def _sign_of_sum(signs: list[int]) -> int:
    """Returns the sign code of a sum whose terms have these sign codes."""
    return max(signs, key=abs) if len(set(map(direction, signs))) == 1 else 0


def _sign_of_product(signs: list[int]) -> int:
    """Returns the sign code of a product whose factors have these sign codes."""
    return min(map(abs, signs)) * (-1) ** sum(sign < 0 for sign in signs)


class Signs:
    """Gives the signs of expressions in a grounded problem.

    With `assume_signs`, a sum such as `1 - share` may be assumed to keep the sign that it has at the starting values. A
    wrong assumption can only make the solver fail, since every answer is checked against the equations as written.

    Attributes:
        implied: 1 or -1 for each unbounded unknown, such as a multiplier, whose sign follows from the equations.
    """

    def __init__(self, trace: Trace, assume_signs: bool) -> None:
        self._trace, self._grounding, self._assume_signs = trace, trace.grounding, assume_signs
        self._depends_on_unknowns = trace.grounding.problem.depends_on_unknowns
        self._cache: dict[tuple[GroundedCase, Expr, bool], int] = {}
        self.implied: dict[str, int] = {}
        while newly_implied := self._infer_signs_of_unknowns():
            self.implied.update(newly_implied)
            # An expression in unknowns that had no known sign may have one now.
            for case, expression, may_assume in [key for key, sign in self._cache.items() if not sign]:
                if self._depends_on_unknowns(expression):
                    del self._cache[case, expression, may_assume]

    def split_terms(self, expression: Expr) -> list[Expr]:
        """Returns the additive terms of `expression`, with all the terms that depend only on data merged into the last.

        With unknowns `x` and `y`, `x + a + y + b` gives `[x, y, a + b]`.
        """
        terms = sympy.Add.make_args(expression)
        data_terms = [term for term in terms if not self._depends_on_unknowns(term)]
        variable_terms = [term for term in terms if self._depends_on_unknowns(term)]
        return [*variable_terms, add(*data_terms)] if data_terms else variable_terms

    def of(self, case: GroundedCase, expression: Expr, may_assume: bool = False) -> int:
        """Returns the sign code that `expression` has in all the rows of `case`, or 0 if none is known.

        If both `may_assume` and the constructor's `assume_signs` are true, a sum whose sign cannot be proved is assumed
        to keep the sign that it has at the starting values.
        """
        key = case, expression, may_assume and self._assume_signs
        if key not in self._cache:
            with case.origin.error_location():
                self._cache[key] = self._deduce(*key)
        return self._cache[key]

    def _deduce(self, case: GroundedCase, expr: Expr, may_assume: bool) -> int:
        """Works out the sign code of `expr` on the rows of `case`, mostly from the signs of its operands.

        `may_assume` allows the sign of a sum to be read off the starting values. `of` caches the result.
        """
        if may_assume and (sign := self.of(case, expr)):
            return sign
        if expr.is_Mul and (sign := _sign_of_product([self.of(case, factor, may_assume) for factor in children(expr)])):
            return sign
        if isinstance(expr, sympy.Pow) and (sign := self._sign_of_power(case, expr, may_assume)):
            return sign
        if not self._depends_on_unknowns(expr):
            return self._trace.values(case, expr).decide(_sign_of_values)
        if isinstance(expr, Ref):
            # An unknown with any bound but a lower one of zero stands only inside a slack.
            is_positive = self._grounding.problem.unknowns[expr.target].bounds.has_lower
            return STRICT if is_positive else STRICT * self.implied.get(expr.target, 0)
        if isinstance(expr, Reduce):
            return STRICT if expr.body.kind == "prod" else self._sign_of_reduction(case.sums[expr][0])
        if is_op(expr, OPAQUE):
            return self.of(case, expr.operands[0], may_assume)
        if is_op(expr, "if"):
            branch_signs = [self.of(case, branch) for branch in expr.operands[1:]]
            return min(branch_signs, key=abs) if _sign_of_sum(branch_signs) else 0
        if expr.is_Add and may_assume:
            return self._trace.values(case, expr).decide(_strict_sign_of_values)
        if expr.is_Add:
            return _sign_of_sum([self.of(case, term) for term in self.split_terms(expr)])
        return STRICT if isinstance(expr, sympy.exp) or is_op(expr, "slack") else 0

    def _sign_of_power(self, case: GroundedCase, power: sympy.Pow, may_assume: bool) -> int:
        """Returns the sign code of a power, from the sign of its base and the kind of its exponent."""
        base_sign = self.of(case, power.base, may_assume)
        if base_sign > 0 or (base_sign and power.exp.is_Integer):
            return base_sign if base_sign < 0 and power.exp.is_odd else abs(base_sign)
        if not self._depends_on_unknowns(power.base):
            return 0
        is_data = not self._depends_on_unknowns(power.exp)
        is_integer = is_data and self._trace.values(case, power.exp).decide(_are_whole)
        # A fractional power is real only where its base is positive.
        return 0 if is_integer else STRICT

    def _sign_of_reduction(self, grounded_sum: GroundedSum) -> int:
        """Returns the sign code of a sum over rows. It is strict only if every cell has a term with a strict sign."""
        signs = [self.of(case, case.expression) for case in grounded_sum.cases]
        has_strict_term = np.zeros(grounded_sum.size, bool)
        for case, sign in zip(grounded_sum.cases, signs, strict=True):
            has_strict_term[case.rows] |= abs(sign) == STRICT
        return direction(_sign_of_sum(signs or [1])) * (STRICT if has_strict_term.all() else 1)

    def _infer_signs_of_unknowns(self) -> dict[str, int]:
        """Returns, by name, the sign (1 or -1) that the equations force on each unknown that has no known sign yet.

        An unknown qualifies if all its cells are forced to the same sign. With `assume_signs`, it is enough that some
        cells are forced and that those agree.
        """
        grounding = self._grounding
        cell_signs: dict[str, IntArray] = {}
        for equation, cases in grounding.equations.items():
            for case in cases:
                if equation.relation != IN_LEVELS and (forced := self._find_forced_sign(case)):
                    ref, sign = forced
                    size = grounding.unknowns[ref.target].size
                    cell_signs.setdefault(ref.target, np.zeros(size, int))[self._trace.positions(case, ref)] = sign
        distinct = {name: np.unique(x[x != 0] if self._assume_signs else x) for name, x in cell_signs.items()}
        return {name: int(signs[0]) for name, signs in distinct.items() if len(signs) == 1 and signs[0]}

    def _find_forced_sign(self, case: GroundedCase) -> tuple[Ref, int] | None:
        """Returns a reference to an unknown, and the sign (1 or -1) that the equation of `case` forces on it.

        The residual must have the form `a * u + b` or `a / u + b`, where `a` and `b` have strict signs and the unknown
        `u` has none. For example, `price * u - cost = 0` forces `u > 0`. Returns None for any other form.
        """
        term_signs = {term: self.of(case, term, may_assume=True) for term in self.split_terms(case.expression)}
        unsigned_terms = [term for term, sign in term_signs.items() if not sign]
        sign_of_rest = _sign_of_sum([sign for sign in term_signs.values() if sign])
        if len(unsigned_terms) != 1 or abs(sign_of_rest) != STRICT:
            return None
        factor_signs = {x: self.of(case, x, may_assume=True) for x in sympy.Mul.make_args(unsigned_terms[0])}
        factor, *more_unsigned = (factor for factor, sign in factor_signs.items() if abs(sign) != STRICT)
        ref = factor.base if isinstance(factor, sympy.Pow) and factor.exp == -1 else factor
        if more_unsigned or not isinstance(ref, Ref) or not self._depends_on_unknowns(ref):
            return None
        return ref, -direction(_sign_of_product([sign_of_rest, *(sign for sign in factor_signs.values() if sign)]))
