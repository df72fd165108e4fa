"""Lowers grounded templates to scalar CasADi expressions, in logs wherever signs allow.

An equation's terms are moved to the side on which they are positive, and the residual is the log of the ratio of the
two sides. That makes it independent of units, and linear for Cobb-Douglas and most CES equations. An equation that has
no such form stays in levels.
"""

from functools import cache, reduce
from typing import Literal, NamedTuple

import casadi
import numpy as np
import sympy

from hfdsl.compile.formulation.grounding import GroundedCase, GroundedSum, Grounding
from hfdsl.compile.formulation.residual_floors import RESIDUAL_FLOOR, common_data_factor, has_unbounded_unknown
from hfdsl.compile.formulation.signs import Signs, direction
from hfdsl.compile.formulation.trace import Trace, Traced
from hfdsl.compile.kernels.program import Scalar
from hfdsl.data.evaluation.nonfinite import check_exponents
from hfdsl.model.ir.algebra import is_shared
from hfdsl.model.ir.nodes import OPAQUE, Expr, Op, Reduce, Ref, children, is_op
from hfdsl.model.ir.rewrite import outer_leaves
from hfdsl.model.ir.statements import IN_LEVELS, EvaluationError
from hfdsl.model.ir.visits import once_per_traversal
from hfdsl.model.operators.table import OPERATORS
from hfdsl.support.array_types import FloatArray
from .graph import LOG_ZERO, ExpressionBlock, Graph, ResidualBlock, Total, Unknown

# A total holds a sum itself, the log of the sum of its positive terms, or that of its negative terms' absolute values.
_SumForm = Literal["level", "positive", "negative"]
# A factor of data that is common to all terms is divided out if it is below this, before it can push the residual
# under the floor. Larger ones do no harm, and leaving them saves an input and a division.
_MIN_COMMON_FACTOR = 1e-4
# A whole exponent up to this size is a constant of the form, so that the power becomes a few multiplications.
_MAX_FOLDED_EXPONENT = 4


class _SignedLogs(NamedTuple):
    """Stands for the sum of the exponentials of `positive`, less the sum of the exponentials of `negative`."""

    positive: list[Scalar]
    negative: list[Scalar]


class Lowering:
    """Translates a grounded problem to a `Graph`, in which all the equations share the same unknowns and totals.

    Attributes:
        log_slacks: The names of the unknowns that measure an inequality's slack as the log of the ratio of its sides.
        unknowns: The graph's node for each of the problem's unknowns, by name.
    """

    def __init__(self, trace: Trace, assume_signs: bool, log_slacks: frozenset[str] = frozenset()) -> None:
        self.trace, self.grounding, self.log_slacks = trace, trace.grounding, log_slacks
        for case in self.grounding.cases:
            _check_exponents(self.grounding, case)
        self.signs = Signs(trace, assume_signs)
        self.unknowns = {name: self._build_unknown(name) for name in self.grounding.unknowns}
        self._totals: dict[tuple[GroundedSum, _SumForm], Total] = {}

    def build_graph(self) -> Graph:
        """Lowers every case of every equation, and returns the graph."""
        residuals = []
        for equation, cases in self.grounding.equations.items():
            for case in cases:
                with case.origin.error_location():
                    block, in_levels = _CaseLowering(self, case).lower_residual(equation.relation != IN_LEVELS)
                traced_floor = self._residual_floor(case) if in_levels else None
                floor = traced_floor.value if traced_floor else RESIDUAL_FLOOR * in_levels
                rank = self.grounding.equation_ranks[equation]
                residuals.append(ResidualBlock(equation, block, rank, in_levels, floor, traced_floor))
        observed = self.grounding.problem.observed
        return Graph(
            [unknown for unknown in self.unknowns.values() if unknown.size],
            list(self._totals.values()),
            [residual for residual in residuals if residual.equation not in observed],
            observed=[residual for residual in residuals if residual.equation in observed],
        )

    def _residual_floor(self, case: GroundedCase) -> Traced[float] | None:
        """Returns the floor for the residual of `case`, an equation that stays in levels, or None for the normal one.

        The floor is added to the size of the equation's terms when a relative error is computed. It is normally
        `RESIDUAL_FLOOR`. If the equation has a constant term below 1 and no unbounded unknown, its units are taken to
        be small, and the floor is multiplied by that term's smallest nonzero size.
        """
        problem = self.grounding.problem
        data_term = sympy.Add(*(x for x in sympy.Add.make_args(case.expression) if not problem.depends_on_unknowns(x)))
        if data_term == 0 or has_unbounded_unknown(case.expression, problem):
            return None
        with case.origin.error_location():
            return self.trace.values(case, data_term).map(_floor_for_term)

    def _build_unknown(self, name: str) -> Unknown:
        """Returns the graph's node for the unknown `name`, with its change of variables and starting coordinates."""
        coordinates, start = self.grounding.start_of(name, self.signs.implied.get(name, 0))
        size, rank, row_conditions = self.grounding.unknowns[name]
        return Unknown(size, rank, coordinates.in_levels, name, coordinates, start, row_conditions)

    def lower_sum(self, grounded_sum: GroundedSum, form: _SumForm) -> Total:
        """Returns the graph's node, a `Total`, that computes `grounded_sum` in the given `form`.

        The form "level" is the plain sum. "positive" is the log of the sum of the positive terms, and "negative" is the
        log of the sum of the negative terms' absolute values. Each total is built once, after the totals that it reads.
        """
        if (grounded_sum, form) not in self._totals:
            blocks = [block for case in grounded_sum.cases if (block := _CaseLowering(self, case).lower_term(form))]
            self._totals[grounded_sum, form] = Total(grounded_sum.size, grounded_sum.rank, form == "level", blocks)
        return self._totals[grounded_sum, form]

    @once_per_traversal
    def has_log_form(self, case: GroundedCase, expr: Expr, may_assume: bool) -> bool:
        """Returns whether `expr` can be computed in logs, as a sum of positive terms less another such sum.

        That is so if `expr` expands to terms that each have a known sign in `case`, or depend on data alone.
        `may_assume` allows signs to be read off the starting values.
        """
        if self.signs.of(case, expr, may_assume) or not self.grounding.problem.depends_on_unknowns(expr):
            return True
        if isinstance(expr, Reduce):
            return all(self.has_log_form(x, x.expression, may_assume=False) for x in case.sums[expr][0].cases)
        if expr.is_Add or expr.is_Mul:
            return all(self.has_log_form(case, operand, may_assume) for operand in children(expr))
        if is_op(expr, OPAQUE) and is_shared(expr) and any(map(is_shared, outer_leaves(expr.operands[0]))):
            # Multiplied out along a chain of definitions, the two sums would dwarf their difference.
            return False
        return is_op(expr, OPAQUE) and self.has_log_form(case, expr.operands[0], may_assume)


class _CaseLowering:
    """Translates the expression of one grounded case to one block of the graph.

    `_level(expr)` gives the value of a subexpression as a CasADi scalar, and `_log(expr)` gives the log of its absolute
    value. They are the memoized forms of `_lower_level` and `_lower_log`.
    """

    def __init__(self, lowering: Lowering, case: GroundedCase) -> None:
        self._lowering, self._case, self._signs = lowering, case, lowering.signs
        self._problem = lowering.grounding.problem
        self._depends_on_unknowns = self._problem.depends_on_unknowns
        self._block = ExpressionBlock(case.rows, row_conditions=case.row_conditions)
        self._level, self._log = cache(self._lower_level), cache(self._lower_log)

    def lower_residual(self, may_rescale: bool) -> tuple[ExpressionBlock, bool]:
        """Returns the block that computes the equation's residual, and whether the residual is in levels.

        If `may_rescale` is true, the residual is the log of the ratio of the two sides where signs allow. Failing that
        it is their difference, divided by any tiny common factor. If `may_rescale` is false, it is the plain
        difference.
        """
        if may_rescale and (log_ratio := self._try_log_residual()) is not None:
            return self._block.set_value(log_ratio), False
        difference = self._level(self._case.expression)
        return self._block.set_value(self._divide_by_small_factor(difference) if may_rescale else difference), True

    def _try_log_residual(self) -> Scalar | None:
        """Returns the residual as `log(sum of positive terms) - log(sum of negative terms' absolute values)`.

        If a term is the slack of an inequality, measured as a log ratio, that slack is subtracted from the result.
        Returns None if the equation has no such form, as when the sign of a term is not known.
        """
        terms = self._signs.split_terms(self._case.expression)
        negated_terms = (-term for term in terms)
        slack = next((x for x in negated_terms if isinstance(x, Ref) and x.target in self._lowering.log_slacks), None)
        if slack is not None:
            terms.remove(-slack)
        if not all(self._lowering.has_log_form(self._case, term, may_assume=True) for term in terms):
            return None
        positive, negative = _add_signed([self._signed_logs(term, may_assume=True) for term in terms])
        if slack is not None and not negative:
            # With nothing on the other side there is no ratio to measure, so the slack is that side.
            negative, slack = [self._log(slack)], None
        if positive and negative:
            log_ratio = log_sum_exp(positive) - log_sum_exp(negative)
            return log_ratio if slack is None else log_ratio - self._level(slack)
        logs, factors = positive + negative, list(filter(self._depends_on_unknowns, sympy.Mul.make_args(terms[0])))
        if slack is None and len(logs) == 1 and len(factors) == 1 and isinstance(factors[0], Ref):
            # The equation sets a positive variable to zero.
            return logs[0] - LOG_ZERO
        return None

    def _divide_by_small_factor(self, residual: Scalar) -> Scalar:
        """Returns `residual` divided by the factor of data that all its terms share, in rows where that factor is tiny.

        A tiny factor would otherwise make the residual so small that any point would pass for a root.
        """
        factor = common_data_factor(self._case.expression, self._problem)
        if factor.is_number and abs(factor) > _MIN_COMMON_FACTOR:
            return residual
        return residual / self._symbol_for(factor, self._values(factor).map(_small_sizes_or_one))

    def lower_term(self, form: _SumForm) -> ExpressionBlock | None:
        """Returns the block that computes what this case, some of the terms of a sum, adds to a total.

        For the `form` "level" the block gives the term's value. For "positive" or "negative" it gives the log of the
        size of the term's part with that sign. Returns None if the term has no such part.
        """
        if form == "level":
            return self._block.set_value(self._level(self._case.expression))
        positive, negative = self._signed_logs(self._case.expression, may_assume=False)
        logs = positive if form == "positive" else negative
        return self._block.set_value(log_sum_exp(logs)) if logs else None

    def _sign(self, expr: Expr, may_assume: bool = False) -> int:
        """Returns 1 or -1 if the expression keeps that sign or is zero, and 0 if its sign is not known."""
        return direction(self._signs.of(self._case, expr, may_assume))

    def _values(self, expr: Expr) -> Traced[FloatArray]:
        return self._lowering.trace.values(self._case, expr)

    def _symbol_for(self, expr: Expr, values: Traced[FloatArray]) -> Scalar:
        """Returns a symbol for `values`, which are computed from `expr`. A plain number gives a constant."""
        return casadi.SX(float(values.value)) if expr.is_number else self._block.symbol_for_data(values)

    def _is_zero_data(self, expr: Expr) -> bool:
        return not self._depends_on_unknowns(expr) and self._values(expr).decide(_is_all_zero)

    def _exponent(self, exponent: Expr, may_fold: bool = False) -> Scalar:
        """Returns the value of an exponent. If `may_fold`, a small whole number is a constant even if it is data."""
        if not self._depends_on_unknowns(exponent):
            values = self._values(exponent)
            if not values.decide(_is_all_finite):
                self._lowering.trace.decide_on_case(_check_exponents, self._case)
            if may_fold and (whole := values.decide(_small_whole_number)) is not None:
                return casadi.SX(whole)
        return self._level(exponent)

    def _read_log_of_data(self, expr: Expr) -> Scalar:
        """Returns a symbol for the log of `expr`, which depends on data alone. It is `LOG_ZERO` where `expr <= 0`."""
        return self._symbol_for(expr, self._values(expr).map(_finite_log))

    def _read_coordinate(self, ref: Expr) -> Scalar:
        """Returns a symbol for the unconstrained coordinate, often the log, of the unknown that `ref` reads."""
        assert isinstance(ref, Ref)
        positions = self._lowering.trace.positions(self._case, ref)
        return self._block.symbol_for(self._lowering.unknowns[ref.target], positions)

    def _read_total(self, leaf: Reduce, form: _SumForm) -> Scalar:
        """Returns a symbol for the sum `leaf`, or for the log of its positive or negative part, as `form` says."""
        grounded_sum, positions = self._case.sums[leaf]
        return self._block.symbol_for(self._lowering.lower_sum(grounded_sum, form), positions)

    @once_per_traversal
    def _signed_logs(self, expr: Expr, may_assume: bool) -> _SignedLogs:
        """Expands an expression that `has_log_form` into the logs of its positive terms and of its negative terms."""
        if sign := self._sign(expr, may_assume):
            if not (expr.is_Mul or expr.is_Pow) and self._is_zero_data(expr):
                return _SignedLogs([], [])
            return _SignedLogs([self._log(expr)], []) if sign > 0 else _SignedLogs([], [self._log(expr)])
        if not self._depends_on_unknowns(expr):
            return _SignedLogs([self._read_log_of_data(expr)], [self._read_log_of_data(-expr)])
        if isinstance(expr, Reduce):
            return _SignedLogs([self._read_total(expr, "positive")], [self._read_total(expr, "negative")])
        if is_op(expr, OPAQUE):
            return self._signed_logs(expr.operands[0], may_assume)
        if expr.is_Add:
            return _add_signed([self._signed_logs(term, may_assume) for term in self._signs.split_terms(expr)])
        return reduce(_multiply_signed, (self._signed_logs(factor, may_assume) for factor in children(expr)))

    def _lower_log(self, expr: Expr) -> Scalar:
        """Returns a CasADi scalar for `log(abs(expr))`. If the sign of `expr` is not known, it is taken as positive."""
        sign = self._sign(expr, may_assume=True)
        if expr.is_Mul and all(self._sign(factor, may_assume=True) for factor in children(expr)):
            return reduce(casadi.plus, map(self._log, children(expr)))
        if isinstance(expr, sympy.Pow) and sign and (self._depends_on_unknowns(expr.base) or self._sign(expr.base)):
            return self._exponent(expr.exp) * self._log(expr.base)
        if isinstance(expr, sympy.exp):
            return self._level(expr.args[0])
        if not self._depends_on_unknowns(expr):
            return self._read_log_of_data(-expr if sign < 0 else expr)
        if is_op(expr, OPAQUE):
            return self._log(expr.operands[0])
        if expr.is_Add:
            nonzero_terms = [term for term in self._signs.split_terms(expr) if not self._is_zero_data(term)]
            if len(nonzero_terms) == 1:
                return self._log(nonzero_terms[0])
        if not self._sign(expr):
            return casadi.log((sign or 1) * self._level(expr))
        if isinstance(expr, Ref):
            return self._read_coordinate(expr)
        if is_op(expr, "slack") and isinstance(ref := expr.operands[1], Ref):
            bounds, coordinate = self._problem.unknowns[ref.target].bounds, self._read_coordinate(ref)
            # Between two bounds the slack is the logistic function of the coordinate; otherwise, its exponential.
            return -log_sum_exp([casadi.SX(0), -coordinate]) if bounds.has_lower and bounds.has_upper else coordinate
        if isinstance(expr, Reduce):
            if expr.body.kind == "prod":
                return self._read_total(expr, "level")  # A product is grounded as the sum of its factors' logs.
            return self._read_total(expr, "positive" if sign > 0 else "negative")
        if is_op(expr, "if"):
            test, if_true, if_false = expr.operands
            return casadi.if_else(self._level(test), self._log(if_true), self._log(if_false))
        return log_sum_exp([self._log(term) for term in self._signs.split_terms(expr)])

    def _lower_level(self, expr: Expr) -> Scalar:
        """Returns a CasADi scalar for the plain value of `expr`, as opposed to its log."""
        if not self._depends_on_unknowns(expr):
            return self._symbol_for(expr, self._values(expr))
        if expr.is_Add:
            return reduce(casadi.plus, map(self._level, self._signs.split_terms(expr)))
        if expr.is_Mul:
            return self._lower_product(children(expr))
        if isinstance(expr, sympy.Pow):
            has_signs = self._sign(expr.base) and self._sign(expr)
            if not has_signs or (expr.base.is_Add and expr.exp.is_Integer):
                return self._level(expr.base) ** self._exponent(expr.exp, may_fold=True)
        if isinstance(expr, sympy.log):
            argument = children(expr)[0]
            return self._log(argument) if self._sign(argument) > 0 else casadi.log(self._level(argument))
        if isinstance(expr, Reduce) and expr.body.kind != "prod":
            return self._read_total(expr, "level")
        if isinstance(expr, Op) and expr.operator != "slack":
            return self._lower_operation(expr)
        # All that is left without a sign is an unbounded unknown, whose coordinate is its value.
        return self._level_from_log(expr) if self._sign(expr) else self._read_coordinate(expr)

    def _lower_product(self, factors: tuple[Expr, ...]) -> Scalar:
        """Returns a CasADi scalar for the product of the `factors`.

        Factors with a known sign are multiplied by adding their logs, so that a ratio of two huge powers stays finite.
        """

        def is_best_in_logs(factor: Expr) -> bool:
            """Returns whether `factor` has a known sign and is better computed from its log, as a power is."""
            if not self._sign(factor) or factor.is_Add or is_op(factor, "if", OPAQUE):
                return False
            return self._depends_on_unknowns(factor) or factor.is_Pow

        in_logs = list(filter(is_best_in_logs, factors))
        product = self._level_from_log(sympy.Mul(*in_logs)) if len(in_logs) > 1 else self._level(sympy.Mul(*in_logs))
        return reduce(casadi.times, (self._level(factor) for factor in factors if factor not in in_logs), product)

    def _level_from_log(self, expr: Expr) -> Scalar:
        """Returns the value of an expression that has a known sign, by way of its log."""
        return self._sign(expr) * casadi.exp(self._log(expr))

    def _lower_operation(self, operation: Op) -> Scalar:
        """Returns an operation's value, by the table of operators. Raises EvaluationError if CasADi lacks it."""
        name = operation.operator
        if name == "exists":
            return self._block.symbol_for_data(self._values(operation))
        if (function := OPERATORS[name].casadi) is None:
            raise EvaluationError(f"`{name}(...)` has no derivative here, so it cannot hold what is solved for")
        return function(*map(self._level, operation.operands))


def _check_exponents(grounding: Grounding, case: GroundedCase) -> None:
    with case.origin.error_location():
        check_exponents(case.expression, grounding.evaluator(case), grounding.problem.depends_on_unknowns)


def _floor_for_term(values: FloatArray) -> float:
    sizes = np.abs(values)
    return RESIDUAL_FLOOR * float(np.min(sizes, where=sizes > 0, initial=1))


def _small_sizes_or_one(values: FloatArray) -> FloatArray:
    sizes = np.abs(values)
    return np.where((sizes < _MIN_COMMON_FACTOR) & (sizes > 0), sizes, 1.0)


def _finite_log(values: FloatArray) -> FloatArray:
    return np.asarray(np.minimum(np.maximum(np.log(np.maximum(values, 0)), LOG_ZERO), -LOG_ZERO))


def _is_all_zero(values: FloatArray) -> bool:
    return not values.any()


def _is_all_finite(values: FloatArray) -> bool:
    return bool(np.isfinite(values).all())


def _small_whole_number(values: FloatArray) -> int | None:
    """Returns the small whole number that all the values equal, or None if there is none."""
    first = float(values.flat[0])
    return int(first) if abs(first) <= _MAX_FOLDED_EXPONENT and first.is_integer() and np.all(values == first) else None


def log_sum_exp(logs: list[Scalar]) -> Scalar:
    """Returns the log of the sum of the exponentials, with the largest taken out first so that none overflows."""
    if len(logs) <= 1:
        return logs[0] if logs else casadi.SX(LOG_ZERO)
    largest = reduce(casadi.fmax, logs)
    return largest + casadi.log(sum(casadi.exp(log - largest) for log in logs))


def _add_signed(terms: list[_SignedLogs]) -> _SignedLogs:
    return _SignedLogs([x for term in terms for x in term.positive], [x for term in terms for x in term.negative])


def _multiply_signed(left: _SignedLogs, right: _SignedLogs) -> _SignedLogs:
    """Multiplies out (a - b)(c - d) as (ac + bd) - (ad + bc)."""

    def product(left_logs: list[Scalar], right_logs: list[Scalar]) -> list[Scalar]:
        return [log_sum_exp(left_logs) + log_sum_exp(right_logs)] if left_logs and right_logs else []

    return _SignedLogs(
        product(left.positive, right.positive) + product(left.negative, right.negative),
        product(left.positive, right.negative) + product(left.negative, right.positive),
    )
