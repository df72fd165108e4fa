"""Checks an `estimate` block that has a `regress` line."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from hfdsl.errors import ModelError
from hfdsl.model.ir.estimation import ColumnTemplate, Regression
from hfdsl.model.ir.nodes import (
    FALSE,
    TRUE,
    ZERO,
    Column,
    Expr,
    IndexLetter,
    Leaf,
    Op,
    Ref,
    all_of,
    any_of,
    if_else,
    is_op,
)
from hfdsl.model.ir.rewrite import all_leaves, letters_in, lookup_keys, outer_leaves
from hfdsl.model.ir.statements import Domain, Origin, Selection
from hfdsl.model.resolve.resolver import Resolver
from hfdsl.model.resolve.scope import Scope
from hfdsl.syntax import ast
from hfdsl.syntax.walk import split_conjunction
from .estimate_block import TEST_HINT, EstimateBlock, malformed_line_error
from .regress_terms import RegressorChecker

_LINE_WORDS = (
    "regress", "controls", "absorb", "instruments", "differences", "steps", "first_step", "noise", "residual",
    "subject_to", "test",
)  # fmt: skip


def check_regression(block: EstimateBlock) -> Regression:
    """Checks a block that has a `regress` line: least squares, instrumental variables or panel GMM."""
    block.check_line_words(_LINE_WORDS)
    line, resolver = block.lines("regress")[0], block.resolver
    block.single_line("regress")  # Raises if there is a second one.
    if len(line.arguments) != 1 or line.by:
        hint = "Write `regress y[f, t] = b * x[f, t] for f in firm for t in year`."
        raise ModelError("`regress` takes one equation", line.span, hint)
    if not block.free and not block.lines("residual"):
        raise ModelError("a regression needs a `free` line or a `residual` line", block.span)
    sides = [line.arguments[0], line.value or ast.Number(line.span, 0)]
    scope, observations, _ = block.check_observations(sides, line.quantifier, line.span)
    outcome, fitted = (resolver.resolve_fixed(side, scope, "a regression") for side in sides)
    noise = block.argument("noise", "e[f, t]")
    residual = _check_residual_parameter(block, scope)
    free = block.free
    if residual and not free:
        # A block that only stores residuals selects their parameter, but none of its cells.
        free = (Selection(residual.target, FALSE, Origin(line.span)),)
    constraints = list(_check_subject_to_lines(block))
    regressors = RegressorChecker(resolver, scope)
    regression = Regression(
        free,
        matches=(),
        origin=block.origin(line.span, scope),
        terms=(outcome - fitted,),
        outcome=outcome,
        controls=regressors.check_controls(block.lines("controls")),
        fixed_effects=tuple(_check_fixed_effects(block, scope)),
        instruments=regressors.check_instruments(block.lines("instruments")),
        differences=regressors.check_instruments(block.lines("differences")),
        steps=block.setting("steps", "1"),
        first_step=block.setting("first_step", '"identity"') or Regression.first_step,
        noise=resolver.resolve_fixed(noise, scope, "a regression") if noise else ZERO,
        residual_parameter=residual,
        inequalities=tuple(slack for operator, slack in constraints if operator != "=="),
        equalities=tuple(slack for operator, slack in constraints if operator == "=="),
        tests={
            name: tuple(slack for _, slack in _check_slacks(block, restrictions, test.quantifier, ("==",), TEST_HINT))
            for name, (restrictions, test) in block.hypotheses().items()
        },
    )
    regression = block.with_common_lines(regression, scope, observations)
    if regression.is_dynamic:
        _check_dynamic_panel(regression, block)
    elif misplaced := block.lines("first_step"):
        raise ModelError("`first_step` goes only with `differences` or `lags`", misplaced[0].span)
    return _with_row_filters(regression, line, scope, resolver)


def _check_fixed_effects(block: EstimateBlock, scope: Scope) -> Iterator[Expr]:
    """Yields, for each item of the `absorb` lines, the value that gives a row's level of that fixed effect."""
    resolver = block.resolver
    for line in block.lines("absorb"):
        if not line.is_list or line.quantifier.binders:
            raise malformed_line_error(line, "Write `absorb f, joint(s, t)`.")
        is_on = all_of(*(resolver.resolve_fixed(test, Scope(), "a condition") for test in line.quantifier.conditions))
        for node in line.arguments:
            # An effect that its condition switches off has a single level, and so leaves a constant.
            yield if_else(is_on, resolver.resolve_fixed(node, scope, "a fixed effect"), ZERO)


def _check_residual_parameter(block: EstimateBlock, scope: Scope) -> Ref | None:
    """Returns the parameter in which a line `residual e[f, t]` stores the residuals, or None without such a line."""
    if (node := block.argument("residual", "e[f, t]")) is None:
        return None
    ref = block.resolver.resolve_fixed(node, scope, "`residual`")
    if not isinstance(ref, Ref) or ref.version or any(freed.name == ref.target for freed in block.free):
        hint = "Declare it as `param e[f, t] = 0`, and do not free it."
        raise ModelError("`residual` names the parameter that keeps the residuals", node.span, hint)
    return ref


def _check_slacks(
    block: EstimateBlock, node: ast.Node, quantifier: ast.Quantifier, operators: tuple[str, ...], hint: str
) -> Iterator[tuple[str, ColumnTemplate]]:
    """Yields the operator and the slack, the larger side less the smaller, of each comparison in `a <= b and c == d`.

    Anything but a comparison by one of the `operators` raises an error with the `hint`.
    """
    checker = RegressorChecker(block.resolver, block.group_scope)
    for comparison in split_conjunction(node):
        if not isinstance(comparison, ast.Operation) or comparison.operator not in operators:
            raise ModelError("this is not a constraint", comparison.span, hint)
        slack = ast.Operation(comparison.span, "-", comparison.larger_first)
        yield comparison.operator, checker.check_columns(slack, quantifier)


def _check_subject_to_lines(block: EstimateBlock) -> Iterator[tuple[str, ColumnTemplate]]:
    """Yields the operator and the slack of each constraint in the block's `subject_to` lines."""
    hint = "Write `subject_to a + b <= 1`, with `<=`, `>=` or `==`."
    for line in block.lines("subject_to"):
        if not line.is_list:
            raise malformed_line_error(line, hint)
        for node in line.arguments:
            yield from _check_slacks(block, node, line.quantifier, ("<=", ">=", "=="), hint)


def _check_dynamic_panel(regression: Regression, block: EstimateBlock) -> None:
    """Raises unless a block with `differences` or `lags` suits panel GMM, which takes its last letter as the period."""
    if misplaced := block.lines("noise", "residual", "subject_to", "weights", "starts"):
        raise ModelError(f"`{misplaced[0].word.name}` does not go with `differences` or `lags`", misplaced[0].span)
    letters, span = regression.observations.letters, regression.origin.span
    ungrouped = set(letters) - set(regression.groups.letters)
    if len(ungrouped) < 2:
        hint = "End the `regress` line with `for f in firm for t in year`: its last letter is the period."
        raise ModelError("`differences` and `lags` need a panel", span, hint)
    # An index such as `t - 1` shows which letter the equation treats as time.
    shifted_indices = [key for leaf in all_leaves(regression.terms[0]) for key in lookup_keys(leaf) if key.is_Add]
    lagged = {letter for key in shifted_indices for letter in letters_in(key)}
    period = letters[-1]
    if period not in lagged and lagged & ungrouped:
        unit = (lagged & ungrouped).pop()
        message = f"the last letter, `{period.name}`, is taken as the period, but the lags are of `{unit.name}`"
        raise ModelError(message, span, "End the line with `for f in firm for t in year`.")


def _with_row_filters(regression: Regression, line: ast.Clause, scope: Scope, resolver: Resolver) -> Regression:
    """Splits the conditions of the `regress` line between the regression's `observations` and its `filters`.

    A condition that ties rows to a group, as that of a rolling window does, defines the group's observations. Any
    other is a filter, and the rows that fail it are reported as left out.
    """
    groups, letters = regression.groups, regression.observations.letters
    sides = [*line.arguments, line.value] if line.value else line.arguments
    _, unfiltered = resolver.infer_scope(sides, ast.Quantifier(line.quantifier.binders), groups.letters)
    in_a_group = [groups.instantiate(condition, regression.group_indices) for condition in groups.conditions]
    defining, filters = [*in_a_group, *unfiltered.conditions], []
    for node in (conjunct for test in line.quantifier.conditions for conjunct in split_conjunction(test)):
        condition = resolver.resolve_fixed(node, scope, "a condition")
        letters_read = letters_in(condition)
        if letters_read & set(groups.letters) and letters_read - set(groups.letters):
            defining.append(condition)
        else:
            filters.append((condition, " ".join(node.span.text.split())))
    row_exists = _row_exists(regression.terms[0], set(letters) - set(groups.letters), resolver)
    return replace(
        regression, observations=Domain(letters).with_conditions(*defining, row_exists), filters=tuple(filters)
    )


def _data_leaves(expression: Expr) -> Iterator[Leaf]:
    """Yields the parameters and data columns that an expression reads, outside its sums and its conditions."""
    for leaf in outer_leaves(expression):
        if isinstance(leaf, Ref | Column) or is_op(leaf, "column"):
            yield leaf
        else:
            for operand in leaf.operands[1:] if is_op(leaf, "if") else leaf.operands:
                yield from _data_leaves(operand)


def _row_exists(residual: Expr, row_letters: set[IndexLetter], resolver: Resolver) -> Expr:
    """Returns the condition that an unbalanced panel has a row: some value that `residual` reads by row exists there.

    Parameters without a lag decide this if there are any. Otherwise data columns and lagged values do.
    """
    by_row = [leaf for leaf in _data_leaves(residual) if row_letters <= letters_in(leaf)]
    unlagged = [leaf for leaf in by_row if isinstance(leaf, Ref) and not lookup_keys(leaf)]
    if unlagged:
        return resolver.any_exists(unlagged)
    return any_of(*(Op("exists", leaf) for leaf in by_row)) if by_row else TRUE
