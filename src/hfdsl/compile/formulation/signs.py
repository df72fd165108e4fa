"""Which expressions keep one sign, going by declared bounds, by the data, and by what the equations imply."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import sympy

from hfdsl.model.ir.model import IN_LEVELS
from hfdsl.model.ir.nodes import OPAQUE, Expr, Reduce, Ref, is_op
from hfdsl.support.array_types import Array
from .grounding import Grounding, Part, Sum

# A sign is 0 if it is not known, 1 or -1 if the value may be zero, and 2 or -2 if it cannot be.
STRICT = 2


def direction(sign: int) -> int:
    return (sign > 0) - (sign < 0)


def sign_of_values(values: Array) -> int:
    least, most = values.min(), values.max()
    return STRICT if least > 0 else 1 if least >= 0 else -STRICT if most < 0 else -1 if most <= 0 else 0


def _sign_of_sum(signs: Iterable[int]) -> int:
    signs = list(signs)
    return max(signs, key=abs) if len(set(map(direction, signs))) == 1 else 0


def _sign_of_product(signs: Iterable[int]) -> int:
    signs = list(signs)
    return min(map(abs, signs)) * (-1) ** sum(sign < 0 for sign in signs)


class Signs:
    """If `bold`, a factor such as `1 - share` is presumed to keep the sign that it starts with.

    A wrong presumption can only make the solver fail, since every answer is checked against the equations as written.
    """

    def __init__(self, grounding: Grounding, bold: bool) -> None:
        self._grounding, self._bold = grounding, bold
        self._moves = grounding.problem.moves
        self._known: dict[tuple[Part, Expr, bool], int] = {}
        self.implied: dict[str, int] = {}
        while found := self._infer():
            self.implied.update(found)
            self._known = {key: sign for key, sign in self._known.items() if sign or not self._moves(key[1])}

    def terms(self, e: Expr) -> list[Expr]:
        """The terms of a sum, with those that do not move taken together."""
        terms = sympy.Add.make_args(e)
        fixed = [term for term in terms if not self._moves(term)]
        return [term for term in terms if self._moves(term)] + ([sympy.Add(*fixed)] if fixed else [])

    def is_whole(self, part: Part, exponent: Expr) -> bool:
        return not self._moves(exponent) and bool(np.all(part.evaluator.compact(exponent, numeric=True) % 1 == 0))

    def of(self, part: Part, e: Expr, presume: bool = False) -> int:
        key = part, e, presume and self._bold
        if key not in self._known:
            with part.origin.error_location():
                self._known[key] = self._find(*key)
        return self._known[key]

    def _find(self, part: Part, e: Expr, presume: bool) -> int:
        if presume and (sure := self.of(part, e)):
            return sure
        if e.is_Mul and (sign := _sign_of_product(self.of(part, factor, presume) for factor in e.args)):
            return sign
        if e.is_Pow and (sign := self._of_power(part, e, presume)):
            return sign
        if not self._moves(e):
            return sign_of_values(part.evaluator.compact(e, numeric=True))
        if isinstance(e, Ref):
            return (
                STRICT
                if self._grounding.problem.unknowns[e.target].bounds.has_lower
                else STRICT * self.implied.get(e.target, 0)
            )
        if isinstance(e, Reduce):
            return STRICT if e.rule.kind == "prod" else self.of_sum(part.sums[e][0])
        if is_op(e, OPAQUE):
            return self.of(part, e.operands[0], presume)
        if is_op(e, "if"):
            branches = [self.of(part, branch) for branch in e.operands[1:]]
            return min(branches, key=abs) if _sign_of_sum(branches) else 0
        if e.is_Add and presume:
            return self._at_start(part, e)
        if e.is_Add:
            return _sign_of_sum(self.of(part, term) for term in self.terms(e))
        return STRICT if isinstance(e, sympy.exp) or is_op(e, "slack") else 0

    def _of_power(self, part: Part, e: Expr, presume: bool) -> int:
        base = self.of(part, e.base, presume)
        if base > 0 or (base and e.exp.is_Integer):
            return base if e.exp.is_odd else abs(base)
        # A fractional power is real only where its base is positive.
        return STRICT if self._moves(e.base) and not self.is_whole(part, e.exp) else 0

    def _at_start(self, part: Part, e: Expr) -> int:
        sign = sign_of_values(part.evaluator.compact(e, numeric=True))
        self._known[part, e, True] = sign if abs(sign) == STRICT else 0
        return self._known[part, e, True]

    def of_sum(self, total: Sum) -> int:
        signs = [self.of(part, part.expression) for part in total.parts]
        filled = np.zeros(total.size, bool)
        for part, sign in zip(total.parts, signs, strict=True):
            filled[part.rows] |= abs(sign) == STRICT
        return direction(_sign_of_sum(signs or [1])) * (STRICT if filled.all() else 1)

    def _infer(self) -> dict[str, int]:
        """The unbounded unknowns, such as multipliers, whose cells the equations give one sign: all of them, or if bold any."""
        grounding = self._grounding
        cells: dict[str, Array] = {}
        for part in (part for x, parts in grounding.equations.items() if x.relation != IN_LEVELS for part in parts):
            if forced := self._forced(part):
                ref, sign = forced
                size = grounding.economy.frame(grounding.problem.unknowns[ref.target].domain).size
                cells.setdefault(ref.target, np.zeros(size, int))[grounding.places(part, ref)] = sign
        found = {name: np.unique(signs[signs != 0] if self._bold else signs) for name, signs in cells.items()}
        return {name: int(signs[0]) for name, signs in found.items() if len(signs) == 1 and signs[0]}

    def _forced(self, part: Part) -> tuple[Ref, int] | None:
        terms = self.terms(part.expression)
        loose = [term for term in terms if not self.of(part, term, presume=True)]
        rest = _sign_of_sum(self.of(part, term, presume=True) for term in terms if term not in loose)
        if len(loose) != 1 or abs(rest) != STRICT:
            return None
        factors = {factor: self.of(part, factor, presume=True) for factor in sympy.Mul.make_args(loose[0])}
        unsigned = [factor for factor, sign in factors.items() if abs(sign) != STRICT]
        ref = unsigned[0].base if unsigned[0].is_Pow and unsigned[0].exp == -1 else unsigned[0]
        if len(unsigned) != 1 or not isinstance(ref, Ref) or not self._moves(ref):
            return None
        return ref, -direction(_sign_of_product([rest, *(sign for sign in factors.values() if sign)]))
