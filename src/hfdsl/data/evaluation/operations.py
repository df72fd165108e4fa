"""Evaluates `Op` nodes, which are the operators and functions of a model other than plain arithmetic.

Operations that branch, read the data or raise an error have their rules here. The rest use the NumPy function that the
table of operators lists.
"""

from collections.abc import Callable
from typing import NoReturn

import numpy as np

from hfdsl.data.arrays import extended_range as extended
from hfdsl.data.arrays.indexing import spread
from hfdsl.data.arrays.tables import Elements, Table
from hfdsl.data.arrays.values import Need, as_same_kind, is_missing, is_text
from hfdsl.errors import ModelError
from hfdsl.model.ir.ces import INFINITE_RHO_ERROR, RHO_NEAR_ZERO
from hfdsl.model.ir.nodes import (
    ANY_VALUE_SET,
    COMPARISONS,
    ONE,
    ORDERINGS,
    RESPONSE_OPERATORS,
    ZERO,
    Expr,
    Key,
    Op,
    Text,
    index_of_key,
)
from hfdsl.model.ir.statements import EvaluationError
from hfdsl.model.operators.special_functions import nodes_and_weights
from hfdsl.model.operators.table import numpy_function
from hfdsl.support.array_types import Array, IntArray
from .base import BaseEvaluator, evaluate_constant
from .extended_functions import apply_function
from .key_comparisons import as_comparable, factorize_keys
from .text_keys import evaluate_joint_key, evaluate_named_column

# How far two Gauss rules may differ, relatively. A smooth integrand agrees to rounding, which is far less; a looser
# limit would let a divergent or kinked integral pass for exact.
_QUADRATURE_TOLERANCE = 1e-9
# Below this size an integral's error is judged absolutely, since one that cancels to 0 has no relative accuracy.
_MIN_INTEGRAL_SCALE = 1e-4


def evaluate_operation(op: Op, evaluator: BaseEvaluator) -> Array:
    """Returns the operation's value in each row, or just one value if it cannot vary. True is 1 and false is 0."""
    name, operands = op.operator, op.operands
    if name in _RULES:
        return _RULES[name](evaluator, *operands)
    if name in RESPONSE_OPERATORS:
        return evaluator.economy.evaluate_response(op, evaluator)
    if name not in COMPARISONS:
        return apply_function(name, *map(evaluator.extended_numbers, operands))
    values = tuple(map(evaluator.extended_values, operands))
    left, right = as_comparable(evaluator.economy, operands, values, is_ordering=name in ORDERINGS)
    if name in ORDERINGS and (is_text(left) or is_text(right)):
        left, right = map(evaluator.extended_numbers, operands)
    left, right = extended.comparable(left, right)
    return np.where(is_missing(left) | is_missing(right), np.nan, numpy_function(name)(left, right))


def has_own_rule(operator: str) -> bool:
    """Returns whether the operator is evaluated by a rule here, and not by its NumPy function."""
    return operator in _RULES


def _evaluate_if(evaluator: BaseEvaluator, condition: Expr, value: Expr, otherwise: Expr) -> Array:
    """Returns `value` in the rows where `condition` is true, and `otherwise` where it is false.

    Each branch is evaluated only on its own rows, so it may read cells that exist only there. The result is missing
    where the condition is.
    """
    size = evaluator.frame.size
    truth = extended.unscaled(evaluator.extended_numbers(condition))
    if not truth.shape and not np.isnan(truth):
        return evaluator.extended_values(value if truth else otherwise)
    truth = spread(truth, size)
    true_rows, false_rows = np.flatnonzero((truth != 0) & ~np.isnan(truth)), np.flatnonzero(truth == 0)
    if len(true_rows) == size:
        return evaluator.extended_values(value)
    if len(false_rows) == size:
        return evaluator.extended_values(otherwise)
    if_true, if_false = (
        evaluate_constant(branch) if branch.is_Number else evaluator.only(rows).extended_values(branch)
        for branch, rows in ((value, true_rows), (otherwise, false_rows))
    )
    if is_text(if_true) or is_text(if_false):
        if_true, if_false = as_same_kind(extended.narrow(if_true), extended.narrow(if_false))
    elif extended.is_extended(if_true) or extended.is_extended(if_false):
        partly_filled = extended.replace_rows(np.full(size, np.nan), true_rows, if_true)
        return extended.replace_rows(partly_filled, false_rows, if_false)
    result = np.full(size, None, object) if is_text(if_true) else np.full(size, np.nan)
    result[true_rows], result[false_rows] = if_true, if_false
    return result


def _connect(connective: str, conditions: tuple[Expr, ...]) -> Expr:
    """Returns the `conditions` joined by `connective`, which is "and" or "or". A lone condition c becomes `c != 0`."""
    return Op("!=", conditions[0], 0) if len(conditions) == 1 else Op(connective, *conditions)


def _evaluate_not(evaluator: BaseEvaluator, condition: Expr) -> Array:
    truth = extended.unscaled(evaluator.extended_numbers(condition))
    return np.where(np.isnan(truth), np.nan, truth == 0)


def _is_member(evaluator: BaseEvaluator, key: Expr, set_name: Text) -> Array:
    """Returns 1 in the rows where the named set has an element with the key, and 0 elsewhere."""
    return 1.0 * (evaluator.lenient().locate(evaluator.economy.elements(set_name.value), key) >= 0)


def _is_added(evaluator: BaseEvaluator, key: Key) -> Array:
    """Returns 1 in the rows whose element was added to its set with `plus`, and 0 elsewhere."""
    elements = evaluator.economy.elements(key.indices[0].set)
    return 1.0 * (evaluator.positions(key.indices[0]) >= len(elements) - elements.added)


def _is_assigned(evaluator: BaseEvaluator, name: Text, *keys: Expr) -> Array:
    """Returns 1 in the rows where the named parameter's cell at these keys was set or fitted, and 0 elsewhere."""
    given = evaluator.economy.given_value(name.value)
    if type(given) is not Table:
        # A single value, or a `Patched` table, covers every cell.
        return np.array(float(given is not None))
    indices = [index_of_key(key, elements.name) for key, elements in zip(keys, given.cells.sets, strict=True)]
    return 1.0 * (evaluator.lenient().find_cell_rows(name.value, given.cells, indices) >= 0)


def _read_wide_cell(evaluator: BaseEvaluator, table: Text, row_key: Expr, column_key: Expr) -> Array:
    """Returns the cells of the named wide table at the given keys."""
    wide_table, is_required = evaluator.economy.wide_table(table.value), evaluator.need is not Need.NONE
    row_keys, row_codes = _factorize_key(evaluator, row_key)
    rows = wide_table.locate(wide_table.rows_for(row_keys), row_keys, row_codes, is_required)
    columns = wide_table.locate(wide_table.columns, *_factorize_key(evaluator, column_key), is_required)
    return wide_table.read(rows, columns, is_required)


def _factorize_key(evaluator: BaseEvaluator, key: Expr) -> tuple[Elements, IntArray]:
    """Returns the values that `key` can have, and the position among them of its value in each row."""
    if isinstance(key, Key) and key.indices[0].set != ANY_VALUE_SET:
        return evaluator.economy.elements(key.indices[0].set), evaluator.positions(key.indices[0])
    keys, codes = factorize_keys(evaluator.economy, key, evaluator.compact_values(key))
    return keys, spread(codes, evaluator.frame.size)


def _read_gauss_rule(evaluator: BaseEvaluator, kind: Text, count: Expr, position: Expr, is_weight: Expr) -> Array:
    """Returns, for each row, the node at `position` in the Gauss quadrature rule of this `kind` and `count` points.

    If `is_weight` is nonzero, it returns the node's weight instead.
    """
    return nodes_and_weights(kind.value, int(count))[int(is_weight), evaluator.operand_numbers(position).astype(int)]


def _evaluate_checked_integral(evaluator: BaseEvaluator, quadrature: Expr, finer_quadrature: Expr) -> Array:
    """Returns the values of `quadrature`, an approximation of an integral, after comparing them with a finer one.

    Under `Need.ALL`, raises `EvaluationError` if `finer_quadrature` differs by more than the tolerance.
    """
    values, finer = evaluator.extended_numbers(quadrature), evaluator.extended_numbers(finer_quadrature)
    difference = extended.add(values, extended.negative(finer))
    scale = extended.add(extended.absolute(finer), np.array(_MIN_INTEGRAL_SCALE))
    errors = spread(np.abs(extended.narrow(extended.divide(difference, scale))), evaluator.frame.size)
    if evaluator.need is Need.ALL and not np.all(errors <= _QUADRATURE_TOLERANCE):
        place = evaluator.describe(errors.argmax())
        hint = "The integral may diverge, or its integrand may turn too sharply."
        raise EvaluationError(f"quadrature leaves an error of {errors.max():.1g} in an integral{place}", hint=hint)
    return values


def _is_near_zero(evaluator: BaseEvaluator, rho: Expr) -> Array:
    """Returns 1 where the CES exponent `rho` is so near 0 that the Cobb-Douglas limit is used, and 0 elsewhere.

    An infinite `rho` raises `EvaluationError`, or under `Need.NONE` gives NaN. A missing one gives NaN.
    """
    values = evaluator.operand_numbers(rho)
    if evaluator.need is not Need.NONE and np.isinf(values).any():
        place = evaluator.describe(np.isinf(values).argmax()) if values.shape else ""
        raise EvaluationError(f"{INFINITE_RHO_ERROR[0]}, but it is infinite{place}", hint=INFINITE_RHO_ERROR[1])
    return np.where(np.isfinite(values), np.abs(values) < RHO_NEAR_ZERO, np.nan)


def _evaluate_absent(evaluator: BaseEvaluator, name: Text) -> Array:
    """Raises an error, since the named quantity does not exist in these rows. Under `Need.NONE`, returns NaN."""
    if evaluator.need is Need.NONE:
        return np.array(np.nan)
    raise EvaluationError(f"`{name.value}` does not exist{evaluator.describe(0)}", name.value)


def _raise_invalid(evaluator: BaseEvaluator, message: Text) -> NoReturn:
    """Raises `EvaluationError` with `message`, followed by a phrase that names the evaluator's first row.

    The operation `invalid` stands in the branch of an `if` that valid values never take.
    """
    raise EvaluationError(f"{message.value}{evaluator.describe(0)}")


def _refuse_split(evaluator: BaseEvaluator, text: Expr) -> NoReturn:
    """Raises, since `split` gives a list of keys and has no value in a row."""
    raise ModelError("`split` can stand only in a set's list of keys", hint="Write `set NAME[x] = {split(TEXT)}`.")


# Each rule takes the evaluator, and then the operands as templates, so that it can choose where to evaluate them.
_RULES: dict[str, Callable[..., Array]] = {
    "if": _evaluate_if,
    "and": lambda evaluator, first, *rest: _evaluate_if(evaluator, first, _connect("and", rest), ZERO),
    "or": lambda evaluator, first, *rest: _evaluate_if(evaluator, first, ONE, _connect("or", rest)),
    "not": _evaluate_not,
    "slack": lambda evaluator, distance, variable: evaluator.extended_numbers(distance),
    "exists": lambda evaluator, value: 1.0 - is_missing(evaluator.lenient().operand_values(value)),
    "position": lambda evaluator, key: 1.0 * evaluator.positions(key.indices[0]),
    "member": _is_member,
    "added": _is_added,
    "assigned": _is_assigned,
    "cell": _read_wide_cell,
    "column": evaluate_named_column,
    "joint": evaluate_joint_key,
    "split": _refuse_split,
    "node": _read_gauss_rule,
    "checked": _evaluate_checked_integral,
    "near_zero": _is_near_zero,
    "absent": _evaluate_absent,
    "invalid": _raise_invalid,
}
