"""Evaluates the operations that SymPy does not look into."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from hfdsl.data.arrays.tables import Table
from hfdsl.data.arrays.values import Need, as_same_kind, is_missing, is_text
from hfdsl.model.ir.ces import NEAR_ZERO, ONLY_FINITE
from hfdsl.model.ir.model import UseError
from hfdsl.model.ir.nodes import COMPARISONS, EQUALITIES, ONE, RESPONSES, ZERO, Expr, Key, Op, Text, lookup
from hfdsl.model.operators.special_functions import nodes_and_weights
from hfdsl.model.operators.table import numpy_function
from hfdsl.support.array_types import Array
from .text_keys import OPERATIONS

if TYPE_CHECKING:
    from .evaluator import Evaluator

_QUADRATURE_ERROR = 1e-9


def operate(op: Op, rows: Evaluator) -> Array:
    name, parts = op.operator, op.operands
    if name in _OPERATIONS:
        return _OPERATIONS[name](rows, *parts)
    if name in RESPONSES:
        return rows.economy.solver().respond(op, rows)
    if name in COMPARISONS:
        left, right = as_same_kind(*map(rows.raw, parts)) if name in EQUALITIES else map(rows.raw_numbers, parts)
        return np.where(is_missing(left) | is_missing(right), np.nan, numpy_function(name)(left, right))
    return numpy_function(name)(*map(rows.raw_numbers, parts))


def _choose(rows: Evaluator, condition: Expr, value: Expr, otherwise: Expr) -> Array:
    """Each branch is evaluated on its own rows alone, so it may use what exists only there."""
    size = rows.frame.size
    test = np.broadcast_to(rows.raw_numbers(condition), size)
    split = [(np.flatnonzero((test != 0) & ~np.isnan(test)), value), (np.flatnonzero(test == 0), otherwise)]
    for own, branch in split:
        if len(own) == size:
            return rows.raw(branch)
    first, second = as_same_kind(*(rows.only(own).raw(branch) for own, branch in split))
    result = np.full(size, None, object) if is_text(first) else np.full(size, np.nan, rows.precision)
    result[split[0][0]], result[split[1][0]] = first, second
    return result


def _rest(name: str, parts: tuple[Expr, ...]) -> Expr:
    return Op("!=", parts[0], 0) if len(parts) == 1 else Op(name, *parts)


def _negate(rows: Evaluator, condition: Expr) -> Array:
    values = rows.raw_numbers(condition)
    return np.where(np.isnan(values), np.nan, values == 0)


def _member(rows: Evaluator, key: Expr, set_name: Text) -> Array:
    return 1.0 * (rows.economy.elements(set_name.value).locate(rows.on(rows.frame, Need.NONE).values(key)) >= 0)


def _added(rows: Evaluator, key: Key) -> Array:
    elements = rows.economy.elements(key.indices[0].set)
    return 1.0 * (rows.positions(key.indices[0]) >= len(elements) - elements.added)


def _assigned(rows: Evaluator, name: Text, *keys: Expr) -> Array:
    given = rows.economy.given_value(name.value)
    if type(given) is not Table:
        return np.array(float(given is not None))
    indices = [lookup(key, elements.name) for key, elements in zip(keys, given.cells.sets, strict=True)]
    return 1.0 * (rows.on(rows.frame, Need.NONE).places(name.value, given.cells, indices) >= 0)


def _cell(rows: Evaluator, table: Text, row: Expr, column: Expr) -> Array:
    return rows.economy.grid(table.value).read(rows.values(row), rows.values(column), rows.need is not Need.NONE)


def _node(rows: Evaluator, kind: Text, count: Expr, position: Expr, is_weight: Expr) -> Array:
    return nodes_and_weights(kind.value, int(count))[int(is_weight), rows.raw_numbers(position).astype(int)]


def _checked(rows: Evaluator, quadrature: Expr, finer_quadrature: Expr) -> Array:
    value, finer = rows.raw_numbers(quadrature), rows.raw_numbers(finer_quadrature)
    errors = np.broadcast_to(np.abs(value - finer) / (np.abs(finer) + 1e-4), rows.frame.size)
    if rows.need is Need.ALL and not np.all(errors <= _QUADRATURE_ERROR):
        message = (
            f"quadrature leaves an error of {errors.max():.1g} in an integral{rows.describe(int(errors.argmax()))}"
        )
        raise UseError(message, hint="The integral may diverge, or its integrand may turn too sharply.")
    return value


def _near_zero(rows: Evaluator, rho: Expr) -> Array:
    values = rows.raw_numbers(rho)
    if rows.need is not Need.NONE and np.isinf(values).any():
        place = rows.describe(int(np.isinf(values).argmax())) if values.shape else ""
        raise UseError(f"{ONLY_FINITE[0]}, but it is infinite{place}", hint=ONLY_FINITE[1])
    return np.where(np.isfinite(values), np.abs(values) < NEAR_ZERO, np.nan)


def _absent(rows: Evaluator, name: Text) -> Array:
    if rows.need is Need.NONE:
        return np.nan
    raise UseError(f"`{name.value}` does not exist{rows.describe(0)}", name.value)


def _invalid(rows: Evaluator, message: Text) -> Array:
    raise UseError(f"{message.value}{rows.describe(0)}")


_OPERATIONS: dict[str, Callable[..., Array]] = {
    "if": _choose,
    "and": lambda rows, first, *rest: _choose(rows, first, _rest("and", rest), ZERO),
    "or": lambda rows, first, *rest: _choose(rows, first, ONE, _rest("or", rest)),
    "not": _negate,
    "slack": lambda rows, value, variable: rows.raw_numbers(value),
    "exists": lambda rows, value: 1.0 - is_missing(rows.on(rows.frame, Need.NONE).raw(value)),
    "position": lambda rows, key: 1.0 * rows.positions(key.indices[0]),
    "member": _member,
    "added": _added,
    "assigned": _assigned,
    "cell": _cell,
    "node": _node,
    "checked": _checked,
    "near_zero": _near_zero,
    "absent": _absent,
    "invalid": _invalid,
    **OPERATIONS,
}
