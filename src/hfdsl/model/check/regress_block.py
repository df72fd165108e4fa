"""Checks an `estimate` block that has a `regress` line, with its controls, instruments and constraints."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import sympy

from hfdsl.errors import ModelError, quote_names
from hfdsl.model.ir.estimation import ColumnTemplate, LagInstruments, Regression, RegressorTerm
from hfdsl.model.ir.existence import existence_conditions
from hfdsl.model.ir.nodes import FALSE, TRUE, ZERO, Column, Expr, Op, Ref, all_of, any_of, conjuncts, if_else, is_op
from hfdsl.model.ir.rewrite import all_leaves, letters_in, lookup_keys, outer_leaves
from hfdsl.model.ir.statements import Domain, Origin, Selection
from hfdsl.model.ir.visits import once_per_leaf
from hfdsl.model.resolve.resolver import Resolver
from hfdsl.model.resolve.scope import Scope, free_letters
from hfdsl.syntax import ast
from hfdsl.syntax.walk import split_conjunction
from .estimate_block import TEST_HINT, EstimateBlock, malformed_line_error

_LINE_WORDS = (
    "regress", "controls", "absorb", "instruments", "differences", "steps", "first_step", "noise", "residual",
    "subject_to", "test",
)  # fmt: skip
# The calls that stand for several columns, each with the example that its errors show.
_CALL_EXAMPLES = {"polynomial": "polynomial(k[f, t], m[f, t], degree = 2)", "lags": "lags(y[f, t], 2, inf)"}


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
    regressors = _RegressorChecker(resolver, scope)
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
    """Yields a template for each item of the `absorb` lines. Rows in which it is equal share that fixed effect."""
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
    """Yields the operator and the slack of each comparison in `node`, such as `a <= b and c == d`.

    The slack is the larger side less the smaller: `b - a` for `a <= b`. `quantifier` is the line's closing `for` and
    `if`. Anything but a comparison by one of the `operators` raises `ModelError` with `hint`.
    """
    checker = _RegressorChecker(block.resolver, block.group_scope)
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
    """Raises `ModelError` unless a `regression` with `differences` or `lags` is fit for panel GMM.

    The observations need two letters besides those of the groups. The last letter is taken as the period, so the
    equation must not lag only other letters. Lines that panel GMM does not support, such as `weights`, are refused.
    """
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
    """Returns `regression` with the conditions of its `regress` line split between `observations` and `filters`.

    A condition that reads both a group's letter and another letter, as that of a rolling window does, defines which
    observations the group has. Any other condition is a filter, and the rows that fail it are reported as left out.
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
    observations = Domain(letters).with_conditions(*defining, _row_exists(regression, resolver))
    return replace(regression, observations=observations, filters=tuple(filters))


@once_per_leaf
def _data_leaves(expression: Expr) -> Iterator[Expr]:
    """Yields the parameters and data columns that an expression reads, outside its sums and its conditions."""
    for leaf in outer_leaves(expression):
        if isinstance(leaf, Ref | Column) or is_op(leaf, "column"):
            yield leaf
        else:
            for operand in leaf.operands[1:] if is_op(leaf, "if") else leaf.operands:
                yield from _data_leaves(operand)


def _row_exists(regression: Regression, resolver: Resolver) -> Expr:
    """Returns the condition that a combination of the observations' letters is a row of the unbalanced panel.

    The equation reads some values row by row, such as `x[f, t]`. A combination is a row if at least one of these values
    exists there. If some of them are unlagged parameters, only those are tested. If the equation reads no value row by
    row, every combination is a row.
    """
    row_letters = set(regression.observations.letters) - set(regression.groups.letters)
    by_row = [leaf for leaf in _data_leaves(regression.terms[0]) if row_letters <= letters_in(leaf)]
    unlagged = [leaf for leaf in by_row if isinstance(leaf, Ref) and not lookup_keys(leaf)]
    if unlagged:
        return resolver.any_exists(unlagged)
    return any_of(*(Op("exists", leaf) for leaf in by_row)) if by_row else TRUE


class _RegressorChecker:
    """Checks controls and instruments in `scope`, which is normally that of the observations.

    An expression with an index letter that `scope` does not bind stands for one column for each element of that letter.
    """

    def __init__(self, resolver: Resolver, scope: Scope) -> None:
        self._resolver, self._scope = resolver, scope

    def check_controls(self, lines: Sequence[ast.Clause]) -> tuple[RegressorTerm, ...]:
        """Returns the items of `controls` lines: expressions and polynomials."""
        return tuple(self._check_term(node, quantifier) for node, quantifier in _items_of(lines))

    def check_instruments(self, lines: Sequence[ast.Clause]) -> tuple[RegressorTerm | LagInstruments, ...]:
        """Returns the items of `instruments` or `differences` lines: expressions, polynomials and `lags(...)`."""
        return tuple(self._check_instrument(node, quantifier) for node, quantifier in _items_of(lines))

    def _as_built_in_call(self, node: ast.Node, name: str) -> ast.Call | None:
        """Returns the node if it calls the function `name`, and the model has no function of its own by that name."""
        if isinstance(node, ast.Call) and node.function.name == name and name not in self._resolver.namespace.functions:
            return node
        return None

    def _check_term(self, node: ast.Node, quantifier: ast.Quantifier) -> RegressorTerm:
        """Checks an expression or a `polynomial(...)`, under the `for` and `if` of its line."""
        if self._as_built_in_call(node, "lags"):
            raise ModelError("`lags` gives instruments", node.span, "Write a lagged control as `x[f, t - 1]`.")
        if (call := self._as_built_in_call(node, "polynomial")) is None:
            return RegressorTerm((self.check_columns(node, quantifier),))
        options = {keyword.name: keyword.value for keyword in call.keywords}
        if not call.arguments or options.keys() != {"degree"} or call.quantifier.binders:
            raise _malformed_call_error(call)
        variables = tuple(self.check_columns(argument, quantifier) for argument in call.arguments)
        return RegressorTerm(variables, self._resolve_scalar(options["degree"]))

    def _check_instrument(self, node: ast.Node, quantifier: ast.Quantifier) -> RegressorTerm | LagInstruments:
        """Checks `lags(x, first, last, collapsed = 1)`, or else an ordinary term."""
        if (call := self._as_built_in_call(node, "lags")) is None:
            return self._check_term(node, quantifier)
        options = {keyword.name: keyword.value for keyword in call.keywords}
        if len(call.arguments) not in (2, 3) or options.keys() - {"collapsed"} or call.quantifier.binders:
            raise _malformed_call_error(call)
        first = self._resolve_scalar(call.arguments[1])
        last = self._resolve_scalar(call.arguments[2]) if len(call.arguments) == 3 else sympy.oo
        collapsed = self._resolve_scalar(options["collapsed"]) if options else ZERO
        return LagInstruments(self.check_columns(call.arguments[0], quantifier), first, last, collapsed)

    def _resolve_scalar(self, node: ast.Node) -> Expr:
        """Resolves a degree or a lag, which may read parameters but no index letter."""
        return self._resolver.resolve_fixed(node, Scope(), "a degree or a lag")

    def check_columns(self, node: ast.Node, quantifier: ast.Quantifier) -> ColumnTemplate:
        """Resolves the expression `node` to a template for one or more columns of the regression.

        With observations `f` and `t`, the expression `x[v, f, t]` gives a column for each `v`. The conditions of
        `quantifier`, and a closing `if` of `node` itself, pick among these columns. A condition that reads a letter of
        the observations raises `ModelError`.
        """
        resolver, scope, namespace = self._resolver, self._scope, self._resolver.namespace
        tests = list(quantifier.conditions)
        if isinstance(node, ast.Conditional) and node.otherwise is None:
            tests.append(node.condition)
            node = node.value
        conditions = []
        for binder in quantifier.binders:
            if binder.letter.name not in scope.meanings:
                scope, _, in_parent = resolver.bind_letter(binder, scope, in_sum=False)
                conditions.append(in_parent)
        for name in free_letters([node, *tests], namespace.sets):
            if name not in scope.meanings:
                scope = scope.with_letter(name, namespace.letters[name], namespace.sets)
        value = resolver.resolve_fixed(node, scope, "a regression")
        conditions += [resolver.resolve_fixed(test, scope, "a condition") for test in tests]
        row_letters = set(self._scope.axes)
        if misused := row_letters & set().union(*map(letters_in, conditions)):
            message = f"a condition here picks columns, so it cannot depend on {quote_names(x.name for x in misused)}"
            hint = "To pick rows, put it on the `regress` line. For a value, write `a if condition else 0`."
            raise ModelError(message, tests[-1].span if tests else node.span, hint)
        column_letters = tuple(letter for letter in scope.axes if letter in letters_in(value) - row_letters)
        required = conjuncts(*conditions, *existence_conditions(value, resolver.domain_of))
        on_columns = tuple(condition for condition in required if letters_in(condition) <= set(column_letters))
        return ColumnTemplate(value, Domain(column_letters, on_columns))


def _items_of(lines: Sequence[ast.Clause]) -> list[tuple[ast.Node, ast.Quantifier]]:
    """Returns each item of lines such as `controls a, b if c`, with the `for` and `if` of its line."""
    for line in lines:
        if not line.is_list:
            raise malformed_line_error(line, f"Write `{line.word.name} x[f, t], z[f, t]`.")
    return [(node, line.quantifier) for line in lines for node in line.arguments]


def _malformed_call_error(call: ast.Call) -> ModelError:
    name = call.function.name
    return ModelError(f"`{name}` is not written so", call.span, f"Write `{_CALL_EXAMPLES[name]}`.")
