"""Checks the items of a regression's `controls`, `instruments` and `differences` lines."""

from __future__ import annotations

from collections.abc import Sequence

import sympy

from hfdsl.errors import ModelError, quote_names
from hfdsl.model.ir.estimation import ColumnTemplate, LagInstruments, RegressorTerm
from hfdsl.model.ir.existence import existence_conditions
from hfdsl.model.ir.nodes import ZERO, Expr, conjuncts
from hfdsl.model.ir.rewrite import letters_in
from hfdsl.model.ir.statements import Domain
from hfdsl.model.resolve.resolver import Resolver
from hfdsl.model.resolve.scope import Scope, free_letters
from hfdsl.syntax import ast
from .estimate_block import malformed_line_error

# The calls that stand for several columns, each with the example that its errors show.
_EXAMPLES = {"polynomial": "polynomial(k[f, t], m[f, t], degree = 2)", "lags": "lags(y[f, t], 2, inf)"}


class RegressorChecker:
    """Checks regressors in the scope of the observations. Any further letter gives a column for each of its values."""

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
        """Resolves an expression to its columns: one for each value of its letters that are not the observations'.

        The conditions of `quantifier`, and a closing `if` of the expression itself, pick among those columns.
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
    return ModelError(f"`{name}` is not written so", call.span, f"Write `{_EXAMPLES[name]}`.")
