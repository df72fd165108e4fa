"""Writes a log density out in the freed values that it reads, and compiles it with its derivatives."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from functools import cache, reduce

import casadi
import numpy as np
import sympy

from hfdsl.compile.formulation.problem import find_dependent_formulas
from hfdsl.compile.graph.graph import BlockKernel, ExpressionBlock, Total
from hfdsl.compile.graph.lowering import log_sum_exp
from hfdsl.compile.kernels.program import Scalar, partial_derivatives
from hfdsl.data.arrays.values import Need
from hfdsl.data.economy.economy import Economy
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.estimate.common.groups import find_grouped_freed_cells
from hfdsl.estimate.common.parameters import find_freed_cells, positions_read
from hfdsl.model.ir.arithmetic import number_template
from hfdsl.model.ir.estimation import Criterion
from hfdsl.model.ir.inlining import CircularFormulaError, FormulaInliner
from hfdsl.model.ir.nodes import (
    COMPARISONS,
    ZERO,
    Expr,
    Leaf,
    Lookup,
    Op,
    Reduce,
    Ref,
    Text,
    all_of,
    children,
    if_else,
    is_op,
    is_sum,
)
from hfdsl.model.ir.rewrite import all_leaves, map_leaves, names_in, open_reduction, substitute_indices
from hfdsl.model.operators.table import OPERATORS
from hfdsl.support.array_types import FloatArray, IntArray

# A sum over classes is written out up to this many terms. A longer one is more likely over data than over classes.
_MAX_UNROLLED_TERMS = 12
# Every observation gets a dense Hessian, so the work and the memory grow with the square of this number.
_MAX_REFS = 30


class LogDensity:
    """An observation's log density, as an explicit formula in a few references to freed values.

    Attributes:
        evaluator: Evaluates on the observations.
        freed: The block's freed cells. Name by name, they make up the vector of freed values.
        value_groups: The group of each freed value.
        formula: The log density, with other parameters' formulas inlined and short sums written out.
        refs: The formula's references to freed values, such as `mu[s, 1]`. They are the columns of a point.
        positions: For each of the `refs`, the position among the freed values that each observation reads, or -1.
    """

    @staticmethod
    def try_build(economy: Economy, estimation: Criterion) -> LogDensity | None:
        """Returns the block's log density, or None if it reads a variable, has no rows or cannot be compiled here."""
        roles = (economy.model.quantities[name].role for name in names_in(estimation.terms[0]))
        if any(role != "param" for role in roles) or not economy.frame(estimation.observations).size:
            return None
        try:
            density = LogDensity(economy, estimation)
        except CircularFormulaError:
            return None
        operations = (x for x in all_leaves(density.formula) if isinstance(x, Op) and density.depends_on_unknowns(x))
        is_compilable = 0 < len(density.refs) <= _MAX_REFS and all(OPERATORS[x.operator].casadi for x in operations)
        return density if is_compilable else None

    def __init__(self, economy: Economy, estimation: Criterion) -> None:
        self.economy, self.estimation = economy, estimation
        self.evaluator = economy.evaluator(estimation.observations, Need.NONE)
        if estimation.groups.letters:
            self.freed, self.value_groups = find_grouped_freed_cells(economy, estimation)
        else:
            self.freed = find_freed_cells(economy, estimation)
            self.value_groups = np.zeros(sum(parameter.cells.size for parameter in self.freed.values()), int)
        inliner = FormulaInliner(economy.model, find_dependent_formulas(economy, set(self.freed)), {})
        self.formula = _unroll_sums_and_choices(inliner.expand(estimation.terms[0]), self.freed, self.evaluator)
        leaves = list(all_leaves(self.formula))
        self.positions: dict[Ref, IntArray] = {}
        # A freed value inside a sum that was not written out has no single position for each observation.
        if not any(isinstance(leaf, Reduce) and names_in(leaf) & self.freed.keys() for leaf in leaves):
            refs = (x for x in leaves if isinstance(x, Ref) and x.target in self.freed and not x.version)
            candidates = {ref: positions_read(self.freed, ref, self.evaluator) for ref in refs}
            self.positions = {ref: positions for ref, positions in candidates.items() if np.any(positions >= 0)}
        self.refs = list(self.positions)

    def refs_in(self, expression: Expr) -> list[Ref]:
        """Returns those of the `refs` that the expression reads, at any depth."""
        return [leaf for leaf in all_leaves(expression) if isinstance(leaf, Ref) and leaf in self.positions]

    def depends_on_unknowns(self, expression: Expr) -> bool:
        """Returns whether the expression reads a freed value."""
        return bool(self.refs_in(expression))

    def comparisons(self) -> list[Op]:
        """Returns the formula's comparisons that read a freed value. The likelihood may jump or bend at each."""
        return [x for x in all_leaves(self.formula) if is_op(x, *COMPARISONS) and self.depends_on_unknowns(x)]

    def class_log_densities(self) -> list[Expr]:
        """Returns the log of each class's weight times its density if the formula is a finite mixture, or else [].

        For `log(p * exp(a) + q * exp(b))` the result is `[log(p) + a, log(q) + b]`.
        """
        terms = [term for term in sympy.Add.make_args(self.formula) if self.depends_on_unknowns(term)]
        if len(terms) != 1 or not isinstance(terms[0], sympy.log):
            return []
        logs = _logs_of_summands(children(terms[0])[0])
        return logs if len(logs) > 1 else []

    def compile(self, expressions: Sequence[Expr], order: int, rows: IntArray) -> Callable[[FloatArray], FloatArray]:
        """Compiles `expressions` and their derivatives in the `refs`, up to `order` (0, 1 or 2).

        `rows` are the positions of the observations on which they are evaluated. The returned function takes the values
        of the `refs` for each of these rows, of shape (rows, refs), and returns an array of shape (outputs, rows). The
        outputs are the values of all expressions, then the gradient of each, and then the lower triangle of the Hessian
        of each, row by row.
        """
        block = ExpressionBlock(rows)
        # Each reference gets a source of its own, which only marks its slot as an input of the kernel.
        symbols = [block.symbol_for(Total(len(rows), 0, True, []), rows) for _ in self.refs]

        # The compiler's own lowering will not do here. It takes a bounded unknown in logs, and gives each cell a single
        # value, whereas here each row has values of its own.
        @cache
        def lower(expression: Expr) -> Scalar:
            """Translates a SymPy expression to CasADi. A part that reads no freed value becomes a column of data."""
            if not self.depends_on_unknowns(expression):
                return block.symbol_for(None, self.evaluator.numbers(expression)[rows])
            if isinstance(expression, Ref):
                return symbols[self.refs.index(expression)]
            if isinstance(expression, Op) and (function := OPERATORS[expression.operator].casadi):
                return function(*map(lower, expression.operands))
            operands = children(expression)
            if isinstance(expression, sympy.log) and len(logs := _logs_of_summands(operands[0])) > 1:
                return log_sum_exp([lower(log) for log in logs])
            if isinstance(expression, sympy.Pow):
                return lower(expression.base) ** lower(expression.exp)
            if expression.is_Add or expression.is_Mul:
                return reduce(casadi.plus if expression.is_Add else casadi.times, map(lower, operands))
            return {sympy.exp: casadi.exp, sympy.log: casadi.log}[expression.func](lower(operands[0]))

        outputs = [lower(expression) for expression in expressions]
        gradients = [partial_derivatives(value, symbols) for value in outputs] if order else []
        outputs += [derivative for gradient in gradients for derivative in gradient]
        if order > 1:
            for gradient in gradients:
                for column, derivative in enumerate(gradient):
                    outputs += partial_derivatives(derivative, symbols[: column + 1])
        kernel = BlockKernel(block, outputs)

        def evaluate(points: FloatArray) -> FloatArray:
            results = np.empty((len(outputs), len(rows)))
            kernel.run(list(points.T), list(results))
            return results

        return evaluate


def _unroll_sums_and_choices(formula: Expr, freed: Collection[str], observations: Evaluator[Economy]) -> Expr:
    """Rewrites `formula` with its short sums written out term by term, and its constant `if`s resolved.

    Only sums that read a name in `freed` are written out. An `if` is replaced by one of its branches if its condition
    reads no such name, and is the same for all the `observations`.
    """

    @cache
    def rewrite(leaf: Leaf) -> Expr:
        if is_op(leaf, "if") and names_in(leaf.operands[0]).isdisjoint(freed):
            condition = observations.numbers(leaf.operands[0])
            if np.all(condition == condition[0]):
                return map_leaves(leaf.operands[1 if condition[0] else 2], rewrite)
        if names_in(leaf).isdisjoint(freed):
            return leaf
        if isinstance(leaf, Op):
            return leaf.map_operands(lambda operand: map_leaves(operand, rewrite))
        if is_sum(leaf) and len(leaf.body.bound_letters) == 1:
            (letter,), conditions, body = open_reduction(leaf)
            keys = observations.economy.elements(letter.set).keys
            if len(keys) <= _MAX_UNROLLED_TERMS:
                indices = (Lookup(Text(x) if isinstance(x, str) else number_template(x), letter.set) for x in keys)
                summand = if_else(all_of(*conditions), body, ZERO)
                return sympy.Add(*(map_leaves(substitute_indices(summand, {letter: x}), rewrite) for x in indices))
        return leaf

    return map_leaves(formula, rewrite)


def _logs_of_summands(expression: Expr) -> list[Expr]:
    """Returns the log of each term if the expression multiplies out to a sum of multiples of exponentials, or else [].

    For `c * (p * exp(a) + q * exp(b))` these are `log(c) + log(p) + a` and `log(c) + log(q) + b`.
    """
    if expression.is_Add:
        logs_by_term = [_logs_of_summands(term) for term in children(expression)]
        return [log for logs in logs_by_term for log in logs] if all(logs_by_term) else []
    coefficients, logs_by_factor = [], []
    for factor in sympy.Mul.make_args(expression):
        if isinstance(factor, sympy.exp):
            logs_by_factor.append([factor.exp])
        elif factor.is_Add and (logs := _logs_of_summands(factor)):
            logs_by_factor.append(logs)
        else:
            coefficients.append(factor)
    logs = [sympy.log(sympy.Mul(*coefficients))]
    for factor_logs in logs_by_factor:
        logs = [log + factor_log for log in logs for factor_log in factor_logs]
    return logs if logs_by_factor else []
