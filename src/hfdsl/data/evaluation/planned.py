"""Evaluates formulas, sums and the errors of equations by plans, which an economy shares with its changed copies.

Each function here returns None where a plan does not apply or gives up. The caller then uses the evaluator's rules,
which alone know about missing values, text, numbers beyond doubles, and the wording of errors.
"""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import NamedTuple, TypeAlias
from weakref import WeakSet

import numpy as np
import sympy

from hfdsl.data.arrays.frame import Frame
from hfdsl.data.arrays.indexing import Segments, spread
from hfdsl.data.arrays.values import Need
from hfdsl.data.statistics.group_statistics import reduce_groups
from hfdsl.errors import ModelError
from hfdsl.model.ir.exclusions import find_exclusion
from hfdsl.model.ir.nodes import (
    ANY_VALUE_SET,
    CACHE_SIZE,
    RESPONSE_OPERATORS,
    Expr,
    Reduce,
    ReductionBody,
    children,
    is_op,
)
from hfdsl.model.ir.rewrite import all_leaves
from hfdsl.model.ir.statements import Domain
from hfdsl.support import limits
from hfdsl.support.array_types import Array, FloatArray
from .axes import Space, Value
from .base import BaseEvaluator, MemoKey
from .contraction import plan_contraction
from .plan import IrregularError, OutdatedError, Plan
from .planner import Planner
from .row_ranges import find_reduction_terms, key_of_groups

# The errors that computing a quantity's table has raised. The rules would only meet them again, and trying both ways at
# each link of a chain of definitions would take exponential time.
_TABLE_ERRORS: WeakSet[BaseException] = WeakSet()
# A reduction is computed for all its groups if there are at most this many for each row that reads it.
_MAX_GROUPS_PER_ROW = 2
# A plan that has looked up more rows than this is not kept, since a large panel would hold hundreds of such plans.
_MAX_HELD_ROWS = 20_000
# A plan tests each `if` when it is built and again when it runs. With more than these, the rules are quicker.
_MAX_BRANCHES = 8
_REDUCERS = {"sum": np.add, "count": np.add, "prod": np.multiply, "min": np.minimum, "max": np.maximum}


class _Program(NamedTuple):
    """A plan, and the function that makes the result from its outputs."""

    plan: Plan
    combine: Callable[..., Array]


_Build: TypeAlias = Callable[[], _Program | None]


@contextmanager
def recording_table_errors() -> Iterator[None]:
    """Marks an error from the `with` block as one of a quantity's own table, which a plan that reads it passes on."""
    try:
        yield
    except ModelError as error:
        _TABLE_ERRORS.add(error)
        raise


def evaluate_formula(evaluator: BaseEvaluator, domain: Domain, formula: Expr) -> Array | None:
    """Returns the formula's number in each row of the evaluator, which must be the economy's own for the domain."""

    def build() -> _Program | None:
        if _count_branches(formula) > _MAX_BRANCHES:
            return None
        if (planner := _planner(evaluator, domain, [formula], is_exact=True)) is None:
            return None
        space = planner.space
        value, shape, size = planner.value(formula), space.shape(space.axes), space.size
        space.plan.finish([space.align(value, space.axes)])
        return _Program(space.plan, lambda values: _flatten(values, shape, size))

    return _run(evaluator, ("formula", formula, domain, evaluator.need), build)


def evaluate_formulas(evaluator: BaseEvaluator, domain: Domain, formulas: tuple[Expr, ...]) -> FloatArray | None:
    """Returns a row of numbers for each formula, as `evaluate_formula` does for one. Common parts are computed once."""

    def build() -> _Program | None:
        if (planner := _planner(evaluator, domain, formulas, is_exact=True)) is None:
            return None
        space, values = planner.space, list(map(planner.value, formulas))
        shape = space.shape(space.axes)
        space.plan.finish([space.align(value, space.axes) for value in values])

        def stack(*outputs: Array) -> Array:
            result = np.empty((len(outputs), *shape))
            for number, output in enumerate(outputs):
                result[number] = output
            return result.reshape(len(outputs), -1)

        return _Program(space.plan, stack)

    return _run(evaluator, ("formulas", formulas, domain, evaluator.need), build)


def bound_errors(evaluator: BaseEvaluator, domain: Domain, pairs: tuple[tuple[Expr, ...], ...]) -> FloatArray | None:
    """Returns the largest relative error in the domain's rows for each of `pairs`, with up to 1e-12 of rounding.

    A pair is the two sides of an equation, whose error is `|left / right - 1|`. A single template is an error itself.
    The result is NaN where that is undefined in some row. The evaluator must be the economy's own for the domain.
    """

    def build() -> _Program | None:
        if (planner := _planner(evaluator, domain, [x for pair in pairs for x in pair], is_exact=False)) is None:
            return None
        plan, outputs = planner.space.plan, []
        for pair in pairs:
            values = list(map(planner.value, pair))
            if len(values) == 1:
                outputs.append(plan.step(_largest_size, values[0].register))
            else:
                outputs.append(plan.step(_largest_distance_from_one, planner.apply(operator.truediv, *values).register))
        plan.finish(outputs)
        return _Program(plan, lambda *errors: np.array([x[0] if len(x) == 1 else x.max() for x in errors]))

    return _run(evaluator, ("errors", pairs, domain), build)


def find_totals(evaluator: BaseEvaluator, leaf: Reduce, row_count: int, is_exact: bool = True) -> Array | None:
    """Returns the reduction's value for each combination of its outer letters, with the last letter fastest.

    `row_count` is the number of rows that read it. If they are few, it does not pay to compute every combination.
    """
    body, economy, shape = leaf.body, evaluator.economy, []
    # A plan would list every pair for a sum over all but one's own element.
    if body.kind not in _REDUCERS or find_exclusion(leaf, economy.model):
        return None
    for letter in body.outer_letters:
        if letter.set == ANY_VALUE_SET:
            return None
        shape.append(len(economy.elements(letter.set)))
    if math.prod(shape) > _MAX_GROUPS_PER_ROW * row_count:
        return None
    key = "totals", body.kind, body.digest, is_exact
    return economy.memoize(key, lambda: _run(evaluator, key, lambda: _plan_totals(evaluator, leaf, shape, is_exact)))


def _plan_totals(evaluator: BaseEvaluator, leaf: Reduce, sizes: Sequence[int], is_exact: bool) -> _Program | None:
    body, shape, count = leaf.body, tuple(sizes), math.prod(sizes)
    if any(map(_solves_again, (*body.operands, *body.conditions))):
        return None
    if _count_branches(body.operands[0]) > _MAX_BRANCHES:
        return None
    terms = None
    if body.conditions:
        groups = Frame.grid(body.outer_letters, shape)
        terms = find_reduction_terms(evaluator, leaf, groups, key_of_groups(groups), body.conditions)
    space = Space(evaluator, (*body.outer_letters, *body.bound_letters), terms, Need.ALL)
    if not 0 < space.size <= limits.ROWS:
        return None
    planner = Planner(space, is_exact, find_totals)
    if terms is None:
        outputs, reduce_terms = _plan_full_product(planner, body)
    else:
        if body.kind not in ("sum", "prod") and not np.bincount(terms.origins, minlength=count).all():
            return None
        outputs = [Value(space.align(planner.value(body.operands[0]), space.axes))]
        reduce_terms = _reducer_of_rows(body.kind, Segments(terms.origins, count), is_exact)
    space.plan.finish([output.register for output in outputs])

    @np.errstate(over="raise", under="raise", invalid="ignore")
    def combine(*values: Array) -> Array:
        totals = reduce_terms(*values)
        if totals.dtype != float or np.count_nonzero(np.isfinite(totals)) < totals.size:
            raise IrregularError
        return _flatten(totals, shape if terms is None else (count,), count)

    return _Program(space.plan, combine)


def _plan_full_product(planner: Planner, body: ReductionBody) -> tuple[list[Value], Callable[..., Array]]:
    """Plans a reduction that has no condition. Returns what the plan must compute, and the function that reduces it."""
    space, operand, reducer = planner.space, body.operands[0], _REDUCERS[body.kind]
    if reducer is np.add and len(space.letters) > 1:
        factors = children(operand) if isinstance(operand, sympy.Mul) else [operand]
        return plan_contraction(planner, list(map(planner.value, factors)), body.outer_letters)
    shape, axes = space.shape(space.axes), tuple(range(len(body.outer_letters), len(space.letters)))
    terms = Value(space.align(planner.value(operand), space.axes))
    return [terms], lambda x: reducer.reduce(x if x.shape == shape else np.broadcast_to(x, shape), axes)


def _reducer_of_rows(kind: str, segments: Segments, is_exact: bool) -> Callable[[Array], Array]:
    groups, count = segments.groups, segments.size
    if not is_exact and _REDUCERS[kind] is np.add:
        return lambda values: segments.sum(spread(values, len(groups)))
    return lambda values: reduce_groups(kind, [spread(values, len(groups))], groups, count)


def _planner(evaluator: BaseEvaluator, domain: Domain, templates: Sequence[Expr], is_exact: bool) -> Planner | None:
    """Returns a planner on the rows of the domain, or None if there are none or a template solves the model again."""
    # Asking for the rows here records that the plan depends on what picks them.
    frame = evaluator.economy.evaluator(domain).frame
    if not frame.size or any(map(_solves_again, templates)):
        return None
    is_full = not domain.conditions or (not domain.letters and frame.size == 1)
    return Planner(Space(evaluator, domain.letters, None if is_full else frame, evaluator.need), is_exact, find_totals)


def _count_branches(template: Expr) -> int:
    return sum(is_op(leaf, "if") for leaf in all_leaves(template))


@lru_cache(CACHE_SIZE)
def _solves_again(template: Expr) -> bool:
    return any(is_op(leaf, *RESPONSE_OPERATORS) for leaf in all_leaves(template))


def _run(evaluator: BaseEvaluator, key: MemoKey, build: _Build) -> Array | None:
    """Returns the result of the program that is shared under the key, which is built if it is absent or outdated."""
    for _ in range(2):
        try:
            program = evaluator.economy.share(key, build)
            if program and program.plan.held_rows > _MAX_HELD_ROWS:
                evaluator.economy.unshare(key)
            return program and program.combine(*program.plan.run(evaluator))
        except OutdatedError:
            evaluator.economy.unshare(key)
        except (IrregularError, FloatingPointError):
            break
        except ModelError as error:
            if error in _TABLE_ERRORS:
                raise
            break
    return None


def _flatten(values: Array, shape: tuple[int, ...], size: int) -> Array:
    """Returns a read-only array with an entry for each row, given values that broadcast to `shape`."""
    if values.size == size or values.size == 1:
        return spread(values.ravel(), size)
    return spread(np.broadcast_to(values, shape).ravel(), size)


def _largest_size(values: Array) -> Array:
    return np.abs(values).max(keepdims=True).ravel() if values.shape else np.array([abs(values)])


def _largest_distance_from_one(ratios: Array) -> Array:
    if not ratios.shape:
        return np.array([abs(ratios - 1)])
    # Both extremes are NaN if any ratio is. Finding their places is quicker than `max` and `min`.
    flat = ratios.ravel()
    return np.array([max(flat[flat.argmax()] - 1, 1 - flat[flat.argmin()])])
