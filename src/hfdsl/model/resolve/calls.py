"""Turns function calls into templates. This is the second layer of the `Resolver`.

A new function of one number is an entry in `FUNCTIONS` in `hfdsl.model.operators.table`. A function with another
signature needs its name in `BUILT_IN_FUNCTIONS`, and a branch in `CallResolver.resolve_call`.
"""

from hfdsl.errors import ModelError, quote_names, suggest
from hfdsl.model.ir import arithmetic
from hfdsl.model.ir.algebra import shared
from hfdsl.model.ir.derivatives import derivatives_in
from hfdsl.model.ir.existence import existence_conditions
from hfdsl.model.ir.nodes import RESPONSE_OPERATORS, TRUE, Column, Expr, Key, Lookup, Op, Ref, Text, all_of, is_op
from hfdsl.model.ir.reductions import REDUCTIONS
from hfdsl.model.ir.rewrite import all_leaves, letters_in, names_in, outer_leaves
from hfdsl.model.operators.table import FUNCTIONS, call_function
from hfdsl.syntax import ast
from .draws import DISTRIBUTION_FUNCTIONS, DISTRIBUTIONS, DistributionResolver
from .expressions import ExpressionResolver
from .inference_calls import INTERVAL_FUNCTIONS, TWO_SAMPLE_TESTS, resolve_interval_call, resolve_two_sample_test
from .namespace import Namespace
from .node_checks import check_argument_count, check_keywords, plain_name
from .reduction_calls import build_listed_ces, resolve_reduction, with_implied_binders
from .scope import Scope

_TEXT_FUNCTIONS = ("column", "split", "joint")
BUILT_IN_FUNCTIONS = (
    *FUNCTIONS, *REDUCTIONS, *RESPONSE_OPERATORS, *INTERVAL_FUNCTIONS, *TWO_SAMPLE_TESTS,
    "exists", "added", "clip", *DISTRIBUTION_FUNCTIONS, *_TEXT_FUNCTIONS,
)  # fmt: skip
# What other languages call some built-in functions. These names only lead to a hint.
_FOREIGN_NAMES = {"ln": "log", "avg": "mean", "average": "mean", "sd": "std", "product": "prod"}


class CallResolver(ExpressionResolver):
    """Adds function calls to the expressions that can be resolved."""

    def __init__(self, namespace: Namespace) -> None:
        super().__init__(namespace)
        # The result of each call of a model's function by its name and arguments, and the scope of the body.
        self._calls: dict[tuple[str, tuple[Expr, ...]], tuple[Expr, Scope]] = {}

    def resolve_call(self, node: ast.Call, scope: Scope) -> Expr:
        """Returns the template for the call `node`. Raises `ModelError` if the function is unknown or misused.

        A `function` that the model declares hides the built-in function of the same name. The exception is a reduction
        with a `for`, such as `sum(x[f] for f in firm)`, which is always the built-in one.
        """
        name = node.function.name
        # `built_in` is the name again, or "" if the model declares a function of that name.
        built_in = "" if name in self.namespace.functions else name
        if built_in in INTERVAL_FUNCTIONS:
            return resolve_interval_call(node, scope, self)
        if built_in in TWO_SAMPLE_TESTS:
            return resolve_two_sample_test(node, scope, self)
        if built_in == "rank" and not node.quantifier.binders:
            node = with_implied_binders(node, scope, self)
        if name in REDUCTIONS and node.quantifier.binders:
            return resolve_reduction(node, scope, self)
        if built_in and built_in not in BUILT_IN_FUNCTIONS:
            raise self._unknown_function_error(node)
        if not node.quantifier.is_empty:
            raise ModelError(f"`{name}` takes no `for`", node.span, f"These do: {quote_names(REDUCTIONS)}.")
        if built_in in RESPONSE_OPERATORS:
            return self._resolve_after(node, scope) if name == "after" else self._resolve_derivative(node, scope)
        check_keywords(node)
        if not built_in:
            return self._inline_function(node, scope)
        if name in _TEXT_FUNCTIONS:
            return self._resolve_text_function(node, scope)
        if name in DISTRIBUTION_FUNCTIONS:
            check_argument_count(node, DISTRIBUTION_FUNCTIONS[name])
            return DistributionResolver(lambda argument: self.resolve(argument, scope)).resolve_function(node)
        return self._apply_built_in(node, [self.resolve(argument, scope) for argument in node.arguments], scope)

    def _unknown_function_error(self, node: ast.Call) -> ModelError:
        name, namespace = node.function.name, self.namespace
        if name in DISTRIBUTIONS:
            return ModelError(f"`{name}` is a distribution, not a value", node.span, f"Write `param x ~ {name}(...)`.")
        known = [*namespace.functions, *BUILT_IN_FUNCTIONS]
        hint = suggest(_FOREIGN_NAMES.get(name, name), known, "Declare it with `function`.")
        if name in namespace.declared:
            kind = namespace.describe_kind(name)
            hint = f"`{name}` is {kind}. Indices go in `[]`, and a product is written with `*`."
        return ModelError(f"there is no function `{name}`", node.function.span, hint)

    def _inline_function(self, node: ast.Call, scope: Scope) -> Expr:
        """Resolves the body of a model's own `function`, in a scope that holds only the arguments of this call."""
        function = self.namespace.functions[node.function.name]
        values = [shared(self.resolve(argument, scope)) for argument in node.arguments]
        check_argument_count(node, len(function.arguments))
        key = function.head.name, tuple(values)
        if key not in self._calls:
            meanings = {argument.name: value for argument, value in zip(function.arguments, values, strict=True)}
            body_scope = Scope(meanings, explicit_letters=frozenset(meanings))
            with self.guard_recursion(f"{function.head.name}()", node.span):
                self._calls[key] = shared(self.resolve(function.value, body_scope)), body_scope
        result, body_scope = self._calls[key]
        scope.add_mentions(body_scope.mentions)
        return result

    def _apply_built_in(self, node: ast.Call, arguments: list[Expr], scope: Scope) -> Expr:
        """Returns the template for a call of a built-in function that takes plain values, such as `log` or `min`.

        `arguments` are the arguments of `node`, already resolved. A reduction that lacks its `for` raises `ModelError`.
        """
        name = node.function.name
        if name in ("min", "max") and len(arguments) > 1:
            return arithmetic.min_or_max(name, arguments)
        if name == "ces":
            return build_listed_ces(node, arguments, self.namespace)
        if name in REDUCTIONS:
            hint = f"Write `{name}(x[f] for f in SET)`."
            raise ModelError(f"`{name}` needs a `for` that says what it runs over", node.span, hint)
        check_argument_count(node, 3 if name == "clip" else 1)
        if name == "clip":
            return arithmetic.clip(*arguments)
        if name == "added":
            return Op("added", Key(self.resolve_element(node.arguments[0], scope)))
        if name == "exists":
            return self._build_exists(arguments[0])
        return call_function(name, arguments[0])

    def _build_exists(self, value: Expr) -> Expr:
        """Returns the condition for the call `exists(value)`.

        It holds where each key that `value` looks up, such as `t - 1`, is in its set, each cell that `value` reads
        exists, and the result is not a missing value.
        """
        indices = [index for leaf in outer_leaves(value) if isinstance(leaf, Ref) for index in leaf.indices]
        in_sets = [Op("member", index.value, Text(index.set)) for index in indices if isinstance(index, Lookup)]
        # A variable that exists has a value, so asking about it needs no solution.
        is_variable = isinstance(value, Ref) and self.namespace.is_declared_as(value.target, ast.Variable)
        has_value = TRUE if is_variable else Op("exists", value)
        return all_of(*in_sets, *existence_conditions(value, self.domain_of), has_value)

    def _resolve_text_function(self, node: ast.Call, scope: Scope) -> Expr:
        """Resolves `split(text)`, `joint(a, b, ...)`, or `column(table, title)` for a column with a computed title."""
        name = node.function.name
        check_argument_count(node, {"column": 2, "split": 1, "joint": max(len(node.arguments), 2)}[name])
        if name != "column":
            return Op(name, *(self.resolve_fixed(argument, scope, f"`{name}`") for argument in node.arguments))
        table = plain_name(node.arguments[0], "the name of a data table")
        self.namespace.require(ast.Name(node.arguments[0].span, (table,)), ast.Data)
        title = self.resolve_fixed(node.arguments[1], scope, "the name of a column")
        # A letter that picks the column does not pick the row.
        row_letters = tuple(letter for letter in scope.axes if letter not in letters_in(title))
        by = self.namespace.key_columns_by_index(scope.key_columns, row_letters)
        if scope.filtered_table or by is None:
            hint = "Name one key column for each index that picks a row." if scope.key_columns else "Write its name."
            raise ModelError("`column` cannot find its rows here", node.span, hint)
        return Op("column", title, Column(table, "", row_letters, by))

    def _resolve_after(self, node: ast.Call, scope: Scope) -> Expr:
        """Resolves `after(Y, tau = 1.1 * tau)`: the value of `Y` when the model is solved again with that change.

        The result is the operation "after". Its operands are `Y`, and then each changed parameter's name and new value.
        """
        check_argument_count(node, 1)
        if not node.keywords:
            raise ModelError("`after` needs a change", node.span, "Write `after(Y, tau = 1.1 * tau)`.")
        changes = []
        for keyword in node.keywords:
            self.namespace.require(ast.Name(keyword.span, (keyword.name,)), ast.Parameter)
            new_value = self.resolve(keyword.value, scope)
            if letters_in(new_value):
                raise ModelError("`after` sets a parameter to a single value", keyword.span, "Use a scenario for more.")
            changes += [Text(keyword.name), new_value]
        return Op("after", self.resolve(node.arguments[0], scope), *changes)

    def _resolve_derivative(self, node: ast.Call, scope: Scope) -> Expr:
        """Resolves `derivative(Y, tau)` or `elasticity(Y, tau[f])` to an operation of the same name.

        The first operand is `Y`. The second is a reference to one cell of the parameter. If the parameter is written
        without indices, the second is its name as a `Text`, and all its cells move together.
        """
        check_argument_count(node, 2)
        check_keywords(node)
        outcome, parameter = node.arguments
        if not isinstance(parameter, ast.Name):
            raise ModelError("a parameter must stand here", parameter.span)
        self.namespace.require(parameter, ast.Parameter)
        value = self.resolve(outcome, scope)
        self._check_differentiable(value, node)
        cells = self.resolve(parameter, scope) if parameter.indices else Text(parameter.name)
        return Op(node.function.name, value, cells)

    def _check_differentiable(self, value: Expr, node: ast.Call) -> None:
        """Raises ModelError if `value`, which the call `node` differentiates, holds a response that cannot be."""
        name = node.function.name
        if any(derivatives_in(inner.operands[0]) for inner in derivatives_in(value)):
            hint = "`derivative` and `elasticity` may be nested once. For a third, take differences with `after`."
            raise ModelError(f"this `{name}` would be a third derivative", node.span, hint)
        solved_again = (read for leaf in all_leaves(value) if is_op(leaf, "after") for read in names_in(leaf))
        if any(self.namespace.is_declared_as(read, ast.Variable) for read in solved_again):
            hint = f"Put the `{name}` inside the `after`."
            raise ModelError(f"`after` has no derivative, so it cannot stand inside `{name}`", node.span, hint)
