"""Turns templates into scalar CasADi expressions, in logs wherever signs allow."""

from __future__ import annotations

from functools import cache, reduce
from typing import Literal

import casadi
import numpy as np
import sympy

from hfdsl.compile.formulation.grounding import Grounding, Part, Sum
from hfdsl.compile.formulation.residual_floors import TINY, common_weight, may_vanish
from hfdsl.compile.formulation.signs import Signs, direction
from hfdsl.compile.formulation.transforms import Coordinates
from hfdsl.model.ir.model import IN_LEVELS, UseError
from hfdsl.model.ir.nodes import OPAQUE, Expr, Op, Reduce, Ref, is_op
from hfdsl.model.operators.table import OPERATORS
from hfdsl.support.array_types import Array
from .graph import LOG_ZERO, Block, Graph, Residual, Scalar, Total, Unknown

# A sum is taken as it is, or as the log of its positive or its negative terms.
_Mode = Literal["level", "gains", "losses"]
# The logs of an expression's positive terms, and those of its negative terms.
_Sides = tuple[list[Scalar], list[Scalar]]
_LIGHT = 1e-4


class Lowering:
    def __init__(self, grounding: Grounding, signs: Signs, gaps: frozenset[str] = frozenset()) -> None:
        self.grounding, self.signs, self.gaps = grounding, signs, gaps
        self.unknowns = {name: self._unknown(name) for name in grounding.problem.unknowns}
        self._totals: dict[tuple[Sum, _Mode], Total] = {}

    def graph(self) -> Graph:
        residuals = []
        for equation, parts in self.grounding.equations.items():
            for part in parts:
                with part.origin.error_location():
                    block, in_levels = _PartLowering(self, part).residual(equation.relation != IN_LEVELS)
                floor = self._floor(part) if in_levels else 0.0
                residuals.append(Residual(equation, block, self.grounding.rank(equation.domain.sets), in_levels, floor))
        observed = self.grounding.problem.observed
        return Graph(
            [unknown for unknown in self.unknowns.values() if unknown.size],
            list(self._totals.values()),
            [x for x in residuals if x.equation not in observed],
            observed=[x for x in residuals if x.equation in observed],
        )

    def _floor(self, part: Part) -> float:
        """A term of data alone shows the units of the others, however small they are."""
        problem = self.grounding.problem
        fixed = sympy.Add(*(x for x in sympy.Add.make_args(part.expression) if not problem.moves(x)))
        if fixed == 0 or may_vanish(part.expression, problem):
            return TINY
        with part.origin.error_location():
            sizes = np.abs(part.evaluator.compact(fixed, numeric=True))
        return TINY * float(np.min(sizes, where=sizes > 0, initial=1))

    def _unknown(self, name: str) -> Unknown:
        quantity, economy = self.grounding.problem.unknowns[name], self.grounding.economy
        coordinates = Coordinates.of(quantity, economy, self.signs.implied.get(name, 0))
        start, rank = coordinates.start(economy.table(name)), self.grounding.rank(quantity.domain.sets)
        gates = self.grounding.gates.gates(quantity.domain.conditions, economy.evaluator(quantity.domain))
        return Unknown(len(start), rank, coordinates.in_levels, name, coordinates, start, gates)

    def total(self, total: Sum, mode: _Mode) -> Total:
        if (total, mode) not in self._totals:
            blocks = [block for part in total.parts if (block := _PartLowering(self, part).term(mode))]
            self._totals[total, mode] = Total(total.size, total.rank, mode == "level", blocks)
        return self._totals[total, mode]

    def splits(self, part: Part, e: Expr, presume: bool) -> bool:
        """Whether the expression is a difference of sums of terms with known signs."""
        if self.signs.of(part, e, presume) or not self.grounding.problem.moves(e):
            return True
        if isinstance(e, Reduce):
            return all(self.splits(inner, inner.expression, False) for inner in part.sums[e][0].parts)
        inside = e.args if e.is_Add or e.is_Mul else e.operands if is_op(e, OPAQUE) else ()
        return bool(inside) and all(self.splits(part, x, presume) for x in inside)


class _PartLowering:
    def __init__(self, lowering: Lowering, part: Part) -> None:
        self._lowering, self._part, self._signs = lowering, part, lowering.signs
        self._moves = lowering.grounding.problem.moves
        self._block = Block(part.rows, gates=lowering.grounding.gates.gates(part.switched, part.evaluator))
        self.level, self.log = cache(self._level), cache(self._log)

    def residual(self, may_take_logs: bool) -> tuple[Block, bool]:
        terms = self._signs.terms(self._part.expression)
        gap = next((-x for x in terms if isinstance(-x, Ref) and (-x).target in self._lowering.gaps), None)
        if gap is not None:
            terms.remove(-gap)
        if may_take_logs and all(self._lowering.splits(self._part, term, True) for term in terms):
            gains, losses = _joined([self._sides(term, True) for term in terms])
            if gap is not None and not losses:
                losses, gap = [self.log(gap)], None
            if gains and losses:
                ratio = log_sum_exp(gains) - log_sum_exp(losses)
                return self._block.finish(ratio if gap is None else ratio - self.level(gap)), False
            moving = [factor for factor in sympy.Mul.make_args(terms[0]) if self._moves(factor)]
            if gap is None and len(gains + losses) == 1 and len(moving) == 1 and isinstance(moving[0], Ref):
                # A positive variable that is set to zero.
                return self._block.finish((gains + losses)[0] - LOG_ZERO), False
        value = self.level(self._part.expression)
        return self._block.finish(self._unweighted(value) if may_take_logs else value), True

    def _unweighted(self, value: Scalar) -> Scalar:
        """Divides by a tiny weight on every term, under which any point would seem to meet the equation."""
        weight = common_weight(self._part.expression, self._lowering.grounding.problem)
        if weight.is_number and abs(weight) > _LIGHT:
            return value
        sizes = np.abs(self._data(weight))
        is_light = (sizes < _LIGHT) & (sizes > 0)
        return value / self._block.slot(None, np.where(is_light, sizes, 1)) if is_light.any() else value

    def term(self, mode: _Mode) -> Block | None:
        if mode == "level":
            return self._block.finish(self.level(self._part.expression))
        logs = self._sides(self._part.expression, False)[mode == "losses"]
        return self._block.finish(log_sum_exp(logs)) if logs else None

    def _sign(self, e: Expr, presume: bool = False) -> int:
        return direction(self._signs.of(self._part, e, presume))

    def _log_of_data(self, values: Array) -> Scalar:
        with np.errstate(divide="ignore"):
            return self._block.slot(None, np.clip(np.log(np.maximum(values, 0)), LOG_ZERO, -LOG_ZERO))

    def _data(self, e: Expr) -> Array:
        return self._part.evaluator.compact(e, numeric=True)

    def _coordinate(self, ref: Ref) -> Scalar:
        return self._block.slot(self._lowering.unknowns[ref.target], self._lowering.grounding.places(self._part, ref))

    def _sum(self, leaf: Reduce, mode: _Mode) -> Scalar:
        total, places = self._part.sums[leaf]
        return self._block.slot(self._lowering.total(total, mode), places)

    def _sides(self, e: Expr, presume: bool) -> _Sides:
        if sign := self._sign(e, presume):
            if not self._moves(e) and not (e.is_Mul or e.is_Pow) and not np.any(self._data(e)):
                return [], []
            return ([self.log(e)], []) if sign > 0 else ([], [self.log(e)])
        if not self._moves(e):
            return [self._log_of_data(self._data(e))], [self._log_of_data(self._data(-e))]
        if isinstance(e, Reduce):
            return [self._sum(e, "gains")], [self._sum(e, "losses")]
        if e.is_Add:
            return _joined([self._sides(term, presume) for term in self._signs.terms(e)])
        if e.is_Mul:
            return reduce(_multiplied, (self._sides(factor, presume) for factor in e.args))
        return self._sides(e.operands[0], presume)

    def _log(self, e: Expr) -> Scalar:
        """The log of the absolute value. What has no known sign is taken to be positive."""
        sign = self._sign(e, presume=True)
        if e.is_Mul and all(self._sign(factor, presume=True) for factor in e.args):
            return sum(map(self.log, e.args))
        if e.is_Pow and sign and (self._moves(e.base) or self._sign(e.base)):
            return self.level(e.exp) * self.log(e.base)
        if isinstance(e, sympy.exp):
            return self.level(e.args[0])
        if not self._moves(e):
            return self._log_of_data(self._data(-e if sign < 0 else e))
        if is_op(e, OPAQUE):
            return self.log(e.operands[0])
        if e.is_Add and len(terms := [x for x in self._signs.terms(e) if self._moves(x) or np.any(self._data(x))]) == 1:
            return self.log(terms[0])
        if not self._sign(e):
            return casadi.log((sign or 1) * self.level(e))
        if isinstance(e, Ref):
            return self._coordinate(e)
        if is_op(e, "slack"):
            bounds, coordinate = (
                self._lowering.grounding.problem.unknowns[e.operands[1].target].bounds,
                self._coordinate(e.operands[1]),
            )
            return -log_sum_exp([casadi.SX(0), -coordinate]) if bounds.has_lower and bounds.has_upper else coordinate
        if isinstance(e, Reduce):
            return self._sum(e, "level" if e.rule.kind == "prod" else "gains" if sign > 0 else "losses")
        if is_op(e, "if"):
            return casadi.if_else(self.level(e.operands[0]), *map(self.log, e.operands[1:]))
        return log_sum_exp([self.log(term) for term in self._signs.terms(e)])

    def _level(self, e: Expr) -> Scalar:
        if not self._moves(e):
            return self._block.slot(None, self._data(e))
        if e.is_Add:
            return sum(map(self.level, self._signs.terms(e)))
        if e.is_Mul:
            # Multiplying in logs keeps a ratio of huge powers finite.
            logged = [
                x
                for x in e.args
                if self._sign(x) and (self._moves(x) or x.is_Pow) and not x.is_Add and not is_op(x, "if", OPAQUE)
            ]
            product = self._from_log(sympy.Mul(*logged)) if len(logged) > 1 else self.level(sympy.Mul(*logged))
            return reduce(casadi.times, (self.level(x) for x in e.args if x not in logged), product)
        if e.is_Pow and (not self._sign(e.base) or not self._sign(e) or (e.base.is_Add and e.exp.is_Integer)):
            return self.level(e.base) ** self.level(e.exp)
        if isinstance(e, sympy.log):
            return self.log(e.args[0]) if self._sign(e.args[0]) > 0 else casadi.log(self.level(e.args[0]))
        if isinstance(e, Reduce) and e.rule.kind != "prod":
            return self._sum(e, "level")
        if isinstance(e, Op) and not is_op(e, "slack"):
            return self._operation(e)
        return self._from_log(e) if self._sign(e) else self._coordinate(e)

    def _from_log(self, e: Expr) -> Scalar:
        return self._sign(e) * casadi.exp(self.log(e))

    def _operation(self, op: Op) -> Scalar:
        name = op.operator
        if name == "exists":
            return self._block.slot(None, self._data(op))
        if (function := OPERATORS[name].casadi) is None:
            raise UseError(f"`{name}(...)` has no derivative here, so it cannot hold what is solved for")
        return function(*map(self.level, op.operands))


def log_sum_exp(logs: list[Scalar]) -> Scalar:
    """Returns the log of the sum of the exponentials, with the largest taken out first so that none overflows."""
    if len(logs) <= 1:
        return logs[0] if logs else casadi.SX(LOG_ZERO)
    largest = reduce(casadi.fmax, logs)
    return largest + casadi.log(sum(casadi.exp(log - largest) for log in logs))


def _joined(sides: list[_Sides]) -> _Sides:
    return [log for gains, _ in sides for log in gains], [log for _, losses in sides for log in losses]


def _multiplied(one: _Sides, other: _Sides) -> _Sides:
    def product(a: list[Scalar], b: list[Scalar]) -> list[Scalar]:
        return [log_sum_exp(a) + log_sum_exp(b)] if a and b else []

    return product(one[0], other[0]) + product(one[1], other[1]), product(one[0], other[1]) + product(one[1], other[0])
