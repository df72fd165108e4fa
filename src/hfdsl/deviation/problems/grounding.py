"""Turns the model's expressions into tapes on given rows, once it is known which cells of the variables can move.

A *template* is an expression with index letters, such as `p[i] * y[i]`. To *ground* it is to apply it to definite rows.
A *tape* is a list of array operations that can be evaluated and differentiated. What cannot move is evaluated once, and
becomes a constant on the tape.
"""

import copy
from dataclasses import dataclass

import numpy as np
import sympy

from hfdsl.data.arrays.indexing import segment_max
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.data.evaluation.excluding_reductions import find_costly_exclusion
from hfdsl.deviation.numerics import scaling
from hfdsl.deviation.numerics.autodiff import Tape, TapedEquations, TapedSums, TapeInput
from hfdsl.deviation.numerics.scaling import ScaledNode, has_extreme_value, record_rescaled
from hfdsl.deviation.numerics.system import MIN_SCALE, CannotCheck, ProblemVariables, VariableRole
from hfdsl.model.analysis.kinks import Kink
from hfdsl.model.ir.arithmetic import magnitude
from hfdsl.model.ir.exclusions import as_sum_of_logs
from hfdsl.model.ir.nodes import EQUALITIES, OPAQUE, Expr, Op, Reduce, Ref, all_of, children, if_else, is_op, is_sum
from hfdsl.model.ir.rewrite import names_in, outer_leaves
from hfdsl.model.ir.statements import EvaluationError
from hfdsl.model.ir.visits import once_per_traversal
from hfdsl.support.array_types import BoolArray, FloatArray, IntArray
from .decision_makers import TakenAsGiven
from .rows import DECISION_MAKER, DeviationRows, SumTerms
from .sampling import compute_sampling_weights

_SYMPY_OPERATORS = {sympy.Pow: "power", sympy.exp: "exp", sympy.log: "log"}
# Two sides count as equal within this share of their size. It is a fifth of how far beside a kink the search goes.
_EQUALITY_TOLERANCE = 1e-9
# A constraint binds if its slack is within this share of its terms, since that much may be the solver's error.
_BINDING_TOLERANCE = 1e-8
# In a model with a continuum, the grid's integrals differ from the solver's by far more.
_BINDING_TOLERANCE_ON_GRID = 1e-4
# A sum is in logs if it is at least this share of its absolute terms, so that it is in no danger of changing sign.
_MIN_ONE_SIGNED_SHARE = 0.99


@dataclass(frozen=True)
class MovingCells:
    """The cells of one of the model's variables that can move. Each array has an entry for each copy of a cell.

    Attributes:
        keys: Their keys from `DeviationRows.cell_keys`, in ascending order.
        variables: The system's variables that stand for them.
        table_rows: Their rows in the variable's table.
    """

    keys: IntArray
    variables: IntArray
    table_rows: IntArray


class TapedSystemBuilder:
    """Collects the variables, sums and equations of a `DeviationSystem`.

    `moving_cells`, by the name of the model's variable, must be complete before any equation or sum is added.
    """

    def __init__(self, rows: DeviationRows) -> None:
        self.rows = rows
        self.moving_cells: dict[str, MovingCells] = {}
        self.variables: list[ProblemVariables] = []
        self.sums: list[TapedSums] = []
        self.equations: list[TapedEquations] = []
        self._variable_count = 0

    def add_variables(self, variables: ProblemVariables) -> IntArray:
        """Adds the variables, and returns their positions in a point."""
        self.variables.append(variables)
        self._variable_count += len(variables)
        return np.arange(self._variable_count - len(variables), self._variable_count)

    def add_equations(
        self,
        left: Expr,
        right: Expr,
        rows: Evaluator,
        given: TakenAsGiven,
        has_gap: bool = False,
        kink: Kink | None = None,
    ) -> tuple[IntArray, IntArray]:
        """Adds the equation `left = right` for each of `rows` in which either side can move.

        Args:
            left: The left side.
            right: The right side.
            rows: The rows in which the equation holds.
            given: The variables that the equation treats as constant.
            has_gap: Whether to add `left = right + gap` instead, with a new variable `gap` in each row. Rows whose gap
                is not finite are skipped.
            kink: The kink that the gap belongs to. If None, the gap is the slack of `left >= right`.

        Returns:
            The positions among `rows` that got an equation, and the positions of the new variables in a point.
        """
        added = np.flatnonzero(self._may_move(left, rows, given) | self._may_move(right, rows, given))
        if has_gap:
            added = added[np.isfinite(rows.only(added).numbers(left - right))]
        rows = rows.only(added)
        gaps: IntArray = np.zeros(0, int)
        if not len(added):
            return added, gaps
        recorder = _TapeRecorder(self, rows, given)
        tape, sides = recorder.tape, [recorder.record(left), recorder.record(right)]
        log_scale, zero = None if has_gap else scaling.common_log_scale(sides), tape.append(np.zeros(()))
        # Adding zero gives each side a node of its own, also where the two are the same expression.
        left_node, right_node = (tape.apply("add", record_rescaled(tape, side, log_scale), zero) for side in sides)
        if has_gap:
            gaps = self.add_variables(self._build_gaps(left, right, rows, kink))
            right_node = tape.apply("add", right_node, tape.append(TapeInput(np.arange(len(added)), gaps)))
        size = magnitude(left) + magnitude(right)
        sizes = equilibrium_values(size, rows) if log_scale is None else np.zeros(len(added))
        self.equations.append(TapedEquations(tape, left_node, right_node, rows.frame.columns[DECISION_MAKER], sizes))
        return added, gaps

    def _build_gaps(self, left: Expr, right: Expr, rows: Evaluator, kink: Kink | None) -> ProblemVariables:
        """Returns a variable for `left - right` in each of `rows`.

        It is the gap of `kink`, which may have either sign. If `kink` is None, it is the slack of an inequality, which
        may not be negative. Its scale is NaN where both sides are zero, and `DeviationSystem` finds one later.
        """
        values, sizes = rows.numbers(left - right), rows.numbers(magnitude(left) + magnitude(right)) / 2
        whose, scales = rows.frame.columns[DECISION_MAKER], np.where(sizes > MIN_SCALE, sizes, np.nan)
        if kink:
            flags = {"lower_closed": True, "is_equality": kink.is_equality, "is_step": kink.is_step}
            return ProblemVariables.build(whose, values, VariableRole.KINK_GAP, scales, **flags)
        # What seems to be left of a constraint that binds is error, and no room to gain from.
        tolerance = _BINDING_TOLERANCE_ON_GRID if self.rows.model.continua else _BINDING_TOLERANCE
        lower = np.where(np.abs(values) <= tolerance * sizes, values, 0)
        return ProblemVariables.build(whose, values, VariableRole.SLACK, scales, lower=lower, lower_closed=True)

    def _evaluate_scaled_terms(
        self, term: Expr, terms: SumTerms, given: TakenAsGiven
    ) -> tuple[FloatArray, FloatArray | None]:
        """Evaluates `term` at the equilibrium in each row of `terms`, even where its value overflows a double.

        Returns:
            Each unweighted term divided by the scale of its sum, which is the sum's largest term; and the logs of those
            scales, with shape (sums,). If no sum needs a scale, it returns the plain terms and None.
        """
        values, groups = equilibrium_values(term, terms.rows), terms.rows.frame.origins
        sum_sizes = np.bincount(groups, np.abs(values)).astype(float)
        if not has_extreme_value(sum_sizes[np.unique(groups)]):
            return values, None
        recorder = _TapeRecorder(self, terms.rows, given)
        node, term_log_scales = recorder.record(term)
        if term_log_scales is None:
            return values, None
        point = np.concatenate([block.values for block in self.variables])[None]
        values = np.broadcast_to(recorder.tape.forward(point)[node], (1, len(groups)))[0]
        log_terms = np.nan_to_num(term_log_scales + np.log(np.abs(values)), nan=-np.inf, neginf=-np.inf)
        log_scales = segment_max(log_terms, groups, len(terms.decision_maker))
        log_scales = np.where(np.isfinite(log_scales), log_scales, 0)
        return np.where(values == 0, 0, values * np.exp(term_log_scales - log_scales[groups])), log_scales

    def add_sums(
        self, term: Expr, terms: SumTerms, given: TakenAsGiven, may_scale: bool = False
    ) -> tuple[IntArray, FloatArray | None]:
        """Adds a variable for each sum that `terms` lists, which holds the weighted sum of `term` over the sum's rows.

        `given` names the variables that `term` treats as constant. With `may_scale`, sums that would overflow a double
        are stored divided by a scale.

        Returns:
            The positions of the new variables in a point, and the log of each sum's scale, or None if none is scaled.
        """
        rows, weights, groups, count = terms.rows, terms.weights, terms.rows.frame.origins, len(terms.decision_maker)
        if may_scale:
            values, log_scales = self._evaluate_scaled_terms(term, terms, given)
        else:
            values, log_scales = equilibrium_values(term, rows), None
        values = weights * values
        totals, sizes = np.bincount(groups, values, count).astype(float), np.bincount(groups, np.abs(values), count)
        if terms.rival_statuses is not None:
            factors, is_dropped = compute_sampling_weights(values, terms.rival_statuses, groups, count)
            retained = np.flatnonzero(~is_dropped)
            rows, groups = rows.only(retained), groups[retained]
            weights, values = (weights * factors)[retained], (values * factors)[retained]
        may_move = self._may_move(term, rows, given)
        moving = np.flatnonzero(may_move)
        constants = np.bincount(groups, np.where(may_move, 0, values), count).astype(float)
        recorder = _TapeRecorder(self, rows.only(moving), given)
        recorded = recorder.record(term) if len(moving) else ScaledNode(recorder.tape.append(np.zeros(0)))
        node = record_rescaled(recorder.tape, recorded, None if log_scales is None else log_scales[groups[moving]])
        if (weights != 1).any():
            node = recorder.tape.apply("multiply", node, recorder.tape.append(weights[moving]))
        in_logs, scales = np.abs(totals) > _MIN_ONE_SIGNED_SHARE * sizes, np.where(sizes > 0, sizes, 1)
        sums = ProblemVariables.build(terms.decision_maker, totals, VariableRole.SUM, scales, in_logs=in_logs)
        positions = slice(self._variable_count, self._variable_count + count)
        self.sums.append(TapedSums(recorder.tape, node, groups[moving], constants, positions))
        return self.add_variables(sums), log_scales

    def reads_moving_variable(self, expression: Expr, given: TakenAsGiven) -> bool:
        """Returns whether `expression` reads a variable that has moving cells and is not in `given.everywhere`."""
        return not (names_in(expression) - given.everywhere).isdisjoint(self.moving_cells)

    def find_moving_rows(self, ref: Ref, rows: Evaluator) -> tuple[IntArray, IntArray]:
        """Returns the rows in which the reference reads a moving cell, and the system's variables for those cells."""
        cells, keys = self.moving_cells[ref.target], self.rows.cell_keys(ref, rows)
        positions = np.minimum(np.searchsorted(cells.keys, keys), len(cells.keys) - 1)
        moving = np.flatnonzero(cells.keys[positions] == keys)
        return moving, cells.variables[positions[moving]]

    @once_per_traversal
    def _may_move(self, expression: Expr, rows: Evaluator, given: TakenAsGiven) -> BoolArray:
        """Returns, for each of `rows`, whether a deviation may change the value of `expression`.

        The answer errs towards True: a sum that reads a moving variable counts as moving in every row.
        """
        may_move = np.zeros(rows.frame.size, bool)
        for leaf in (x for x in outer_leaves(expression) if self.reads_moving_variable(x, given)):
            if isinstance(leaf, Ref) and leaf.target in self.moving_cells:
                may_move[self.find_moving_rows(leaf, rows)[0]] = True
            elif isinstance(leaf, Reduce):
                may_move |= self.reads_moving_variable(leaf, given.inside(leaf))
            for operand in leaf.operands:
                may_move |= self._may_move(operand, rows, given)
        return may_move


def equilibrium_values(expression: Expr, rows: Evaluator) -> FloatArray:
    """Returns the value of `expression` in each of `rows` of the solved economy.

    If the evaluation fails, as it may for the branch of an `if` that is not taken, every value is NaN.
    """
    try:
        return rows.numbers(expression).astype(float, copy=False)
    except EvaluationError:
        return np.full(rows.frame.size, np.nan)


class _TapeRecorder:
    """Records templates on one new tape, each subexpression once. The sums that they hold are added to the builder."""

    def __init__(self, builder: TapedSystemBuilder, rows: Evaluator, given: TakenAsGiven) -> None:
        self._builder, self._rows, self._given = builder, rows, given
        self.tape = Tape(rows.frame.size)
        self._recorded: dict[Expr, ScaledNode] = {}

    def record(self, expression: Expr) -> ScaledNode:
        """Records `expression` on the tape, unless it is there already, and returns its node and scale.

        An expression that cannot move becomes a constant. If that constant could overflow or underflow, it is built
        from its operands instead, so that it can have a scale.
        """
        if expression not in self._recorded:
            is_arithmetic = isinstance(expression, sympy.Add | sympy.Mul | sympy.Pow)
            is_scalable = is_arithmetic or is_sum(expression) or is_op(expression, OPAQUE)
            can_move = self._builder.reads_moving_variable(expression, self._given)
            if can_move or (is_scalable and has_extreme_value(equilibrium_values(expression, self._rows))):
                self._recorded[expression] = self._record_from_operands(expression)
            else:
                self._recorded[expression] = ScaledNode(self._record_constant(expression))
        return self._recorded[expression]

    def _record_plain(self, expression: Expr) -> int:
        """Records `expression`, and returns a node that holds its true value, with any scale multiplied in."""
        return record_rescaled(self.tape, self.record(expression))

    def _constant_values(self, expression: Expr) -> FloatArray:
        """Returns the equilibrium values of `expression`, as a scalar if they are one value broadcast to all rows."""
        values = equilibrium_values(expression, self._rows)
        return np.asarray(values[0]) if values.strides == (0,) else values

    def _record_constant(self, expression: Expr) -> int:
        return self.tape.append(self._constant_values(expression))

    def _record_from_operands(self, expression: Expr) -> ScaledNode:
        """Records a template's outermost operation. Sums, products and constant powers keep their operands' scales."""
        if isinstance(expression, Reduce):
            return self._record_reduction(expression)
        if is_op(expression, OPAQUE):
            return self.record(expression.operands[0])
        if isinstance(expression, sympy.Add | sympy.Mul):
            combine = scaling.record_sum if expression.is_Add else scaling.record_product
            return combine(self.tape, [self.record(operand) for operand in children(expression)])
        if isinstance(expression, sympy.Pow) and not self._builder.reads_moving_variable(expression.exp, self._given):
            base, exponent = children(expression)
            return scaling.record_power(self.tape, self.record(base), *map(self._constant_values, (base, exponent)))
        return ScaledNode(self._record_unscalable(expression))

    def _record_unscalable(self, expression: Expr) -> int:
        """Records a reference, or an operation that needs the plain values of its operands."""
        if isinstance(expression, Ref):
            return self._record_reference(expression)
        if is_op(expression, "exists", "member"):
            return self._record_constant(expression)
        if is_op(expression, *EQUALITIES):
            return self._record_equality(expression)
        if isinstance(expression, Op):
            return self.tape.apply(expression.operator, *map(self._record_plain, expression.operands))
        return self.tape.apply(_SYMPY_OPERATORS[expression.func], *map(self._record_plain, children(expression)))

    def _record_equality(self, test: Op) -> int:
        """Records `==` or `!=` with a tolerance, since sides that the equations make equal differ by rounding."""
        left, right = test.operands
        sizes = np.nan_to_num(equilibrium_values(magnitude(left) + magnitude(right), self._rows))
        distance = self.tape.apply("abs", self._record_plain(left - right))
        tolerance = self.tape.append(_EQUALITY_TOLERANCE * sizes + MIN_SCALE)
        return self.tape.apply("<=" if test.operator == "==" else ">", distance, tolerance)

    def _record_reference(self, ref: Ref) -> int:
        """Records `ref` as a node that reads the trial point in the rows whose cell moves, and is constant elsewhere.

        Raises `CannotCheck` if it is only an index of `ref` that moves, and not the variable.
        """
        if ref.target not in self._builder.moving_cells:
            raise CannotCheck(f"an index of `{ref.target}` depends on a choice")
        rows, variables = self._builder.find_moving_rows(ref, self._rows)
        if not len(rows):
            return self._record_constant(ref)
        fixed_values = None if len(rows) == self.tape.row_count else equilibrium_values(ref, self._rows)
        return self.tape.append(TapeInput(rows, variables, fixed_values))

    def _record_reduction(self, leaf: Reduce) -> ScaledNode:
        """Adds variables for a sum, and records an input that reads them. A product is the `exp` of a sum of logs.

        Raises `CannotCheck` for any other reduction that can move, such as a maximum.
        """
        builder, body, given = self._builder, leaf.body, self._given.inside(leaf)
        can_move = builder.reads_moving_variable(leaf, given)
        if not can_move and not (is_sum(leaf) and has_extreme_value(self._constant_values(leaf))):
            return ScaledNode(self._record_constant(leaf))
        if body.kind == "prod":
            return ScaledNode(self.tape.apply("exp", self._record_plain(as_sum_of_logs(leaf))))
        if not is_sum(leaf):
            raise CannotCheck(f"`{body.kind}` holds what the decision maker moves")
        if exclusion := find_costly_exclusion(leaf, self._rows):
            # The whole sum less one's own term, with what the sum takes as given held in both.
            inside = copy.copy(self)
            inside._given, inside._recorded = given, {}
            difference = exclusion.difference(by_value=bool(builder.rows.model.masses))
            return inside.record(
                exclusion.unless_empty(difference, lambda x: not builder.reads_moving_variable(x, given))
            )
        # A condition that can move cannot filter the terms once and for all, so it becomes a part of each term.
        moving_conditions = [x for x in body.conditions if builder.reads_moving_variable(x, given)]
        fixed_conditions = [x for x in body.conditions if x not in moving_conditions]
        terms, sum_of_row = builder.rows.expand_sum(self._rows, leaf, fixed_conditions)
        term = if_else(all_of(*moving_conditions), body.operands[0], 0)
        sums, log_scales = builder.add_sums(term, terms, given, may_scale=True)
        node = self.tape.append(TapeInput(np.arange(self.tape.row_count), sums[sum_of_row]))
        return ScaledNode(node, None if log_scales is None else log_scales[sum_of_row])
