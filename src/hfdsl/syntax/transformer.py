"""Turns Lark's parse tree into the syntax tree.

Each rule of the grammar has an entry in `_NODE_CLASSES` or a method of `AstBuilder` named `_RULE`. Either is called
with the rule's span and its children, already built, in the grammar's order. A missing optional part is None.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from itertools import pairwise
from typing import Any

from lark import Token, Tree

from hfdsl.errors import ModelError, Source, Span
from . import ast

# The rules whose children are a node's fields, in order.
_NODE_CLASSES: dict[str, Callable[..., ast.Node]] = {
    "base": ast.Base,
    "data": ast.Data,
    "set": ast.Set,
    "range_members": ast.RangeMembers,
    "counted_members": ast.CountedMembers,
    "market": ast.Market,
    "conduct_word": ast.Conduct,
    "scenario": ast.Scenario,
    "without": ast.Without,
    "conduct_change": ast.ConductChange,
    "binder": ast.Binder,
    "conditional": ast.Conditional,
    "group": ast.Parenthesized,
}
_NO_QUANTIFIER = ast.Quantifier()
_Names = tuple[ast.Name, ...]
# The optional parts of statements.
_Keys = tuple[ast.Text, ...] | None
_Constraints = tuple[ast.Equation, ...] | None
_Label = ast.Name | None
_ForIf = ast.Quantifier | None
_Bounds = ast.Interval | None
_Description = ast.Text | None


def _detach_guard(value: ast.Node, quantifier: _ForIf = None) -> tuple[ast.Node, ast.Quantifier]:
    """Moves a closing `if` with no `else` from `value`, a statement's last expression, to its `quantifier`.

    The grammar reads `x = a if c` as `x = (a if c)`, but the condition belongs to the whole statement. Returns the
    expression without that `if`, and the quantifier with it. A `quantifier` of None counts as an empty one.
    """
    quantifier = quantifier or _NO_QUANTIFIER
    if not isinstance(value, ast.Conditional):
        return value, quantifier
    if value.otherwise is None:
        return value.value, quantifier + ast.Quantifier(conditions=(value.condition,))
    otherwise, quantifier = _detach_guard(value.otherwise, quantifier)
    return replace(value, otherwise=otherwise), quantifier


def _as_weak_inequality(node: ast.Node) -> ast.Operation:
    """Returns `a <= b` or `a >= b` without any parentheses around it. Raises `ModelError` for anything else."""
    if isinstance(node, ast.Parenthesized):
        return _as_weak_inequality(node.inner)
    if not isinstance(node, ast.Operation) or node.operator not in ("<=", ">="):
        raise ModelError("one inequality must stand here", node.span, "Write `a >= b` or `a <= b`.")
    return node


def _text_or_empty(text: _Description) -> str:
    return text.value if text else ""


class AstBuilder:
    """Builds the syntax tree of one source, bottom-up. The methods follow the order of the grammar's rules."""

    def __init__(self, source: Source) -> None:
        self._source = source

    def build(self, node: object) -> Any:
        """Converts `node`, a subtree or token of Lark's tree, to syntax. The root gives the tuple of statements."""
        if isinstance(node, Token) and node.type == "TEXT":
            return ast.Text(Span(self._source, node.start_pos or 0, node.end_pos or 0), node[1:-1])
        if not isinstance(node, Tree):
            return node
        # A rule that matched no text has no position.
        span = Span(self._source, getattr(node.meta, "start_pos", 0), getattr(node.meta, "end_pos", 0))
        build_rule = _NODE_CLASSES.get(node.data) or getattr(self, f"_{node.data}")
        return build_rule(span, *map(self.build, node.children))

    def _sequence(self, span: Span, *items: object) -> tuple[object, ...]:
        """Returns the children as a tuple. A list among them, such as the two nodes of `var x, y`, is spliced in."""
        return tuple(node for item in items for node in (item if isinstance(item, list) else [item]))

    _start = _block = _heads = _names = _indices = _keys = _arguments = _expressions = _sums = _sequence
    _file_options = _sequence

    def _title(self, span: Span, text: ast.Text, *bases: ast.Base) -> ast.Title:
        return ast.Title(span, text.value, bases)

    def _file_option(self, span: Span, word: ast.Name, *values: ast.Text | ast.Number) -> ast.FileOption:
        return ast.FileOption(span, word, values)

    def _column_members(self, span: Span, source: ast.Node, patterns: ast.Nodes | None, by: _Keys) -> ast.ColumnMembers:
        return ast.ColumnMembers(span, source, patterns or (), by or ())

    def _listed_members(self, span: Span, *keys: ast.Node) -> ast.ListedMembers:
        return ast.ListedMembers(span, keys)

    def _continuum_members(self, span: Span, mass: ast.Node | None) -> ast.CountedMembers:
        return ast.CountedMembers(span, count=None, mass=mass)

    def _parameter(
        self, span: Span, head: ast.Name, value: ast.Node | None, keys: _Keys, bounds: _Bounds, text: _Description
    ) -> ast.Parameter:
        value, guard = _detach_guard(value) if value else (None, _NO_QUANTIFIER)
        return ast.Parameter(span, head, value, guard, keys or (), bounds, _text_or_empty(text), is_wedge=False)

    def _draws(
        self, span: Span, heads: ast.Name | _Names, value: ast.Node, bounds: _Bounds, text: _Description
    ) -> list[ast.Parameter]:
        """Builds a parameter for each name in `param x ~ value` or `param (x, y) ~ value`."""
        heads = heads if isinstance(heads, tuple) else (heads,)
        return [replace(self._parameter(span, head, value, None, bounds, text), drawn_together=heads) for head in heads]

    def _wedge(self, span: Span, *children: Any) -> ast.Parameter:
        """Builds `wedge tau = 0`. `children` are the same as for a `param`: the arguments of `_parameter`."""
        return replace(self._parameter(span, *children), is_wedge=True)

    def _column(self, span: Span, title: Token | ast.Text) -> ast.Text:
        """Builds a column's title, which may be written with or without quotes."""
        return title if isinstance(title, ast.Text) else ast.Text(span, str(title))

    def _interval(
        self, span: Span, _in: str, opener: str, lower: ast.Node, _comma: str, upper: ast.Node, closer: str
    ) -> ast.Interval:
        return ast.Interval(span, lower, upper, closed=(opener == "[", closer == "]"))

    def _bound(self, span: Span, operator: str, limit: ast.Node) -> ast.Interval:
        """Builds the half-line for a one-sided bound, such as `>= 0`."""
        is_closed = "=" in operator
        if ">" in operator:
            return ast.Interval(span, limit, ast.Number(span, math.inf), (is_closed, False))
        return ast.Interval(span, ast.Number(span, -math.inf), limit, (False, is_closed))

    def _variables(
        self, span: Span, heads: _Names, bounds: _Bounds, guard: _ForIf, text: _Description
    ) -> list[ast.Variable]:
        return [ast.Variable(span, head, bounds, guard or _NO_QUANTIFIER, _text_or_empty(text)) for head in heads]

    def _let(
        self, span: Span, head: ast.Name, value: ast.Node, quantifier: _ForIf, text: _Description
    ) -> ast.Definition:
        value, quantifier = _detach_guard(value, quantifier)
        return ast.Definition(span, head, value, quantifier, _text_or_empty(text), is_report=False)

    def _report(self, span: Span, *children: Any) -> ast.Definition:
        """Builds `report x = value`. `children` are the same as for a `let`: the arguments of `_let`."""
        return replace(self._let(span, *children), is_report=True)

    def _function(self, span: Span, name: ast.Name, arguments: _Names | None, value: ast.Node) -> ast.Function:
        return ast.Function(span, name, arguments or (), value)

    def _equation(self, span: Span, label: _Label, left: ast.Node, right: ast.Node, quantifier: _ForIf) -> ast.Equation:
        return ast.Equation(span, label, left, *_detach_guard(right, quantifier))

    def _complementarity(self, span: Span, *children: Any) -> ast.Equation:
        """Builds `a >= b perp c >= d`. `children` are the label, the two inequalities and the quantifier."""
        equation = self._equation(span, *children)
        left, right = _as_weak_inequality(equation.left), _as_weak_inequality(equation.right)
        return replace(equation, left=left, right=right, relation="perp")

    def _inequality(self, span: Span, label: _Label, test: ast.Node, quantifier: _ForIf) -> ast.Equation:
        """Builds a constraint `a <= b` of a `maximize`, as an equation with that relation."""
        test, quantifier = _detach_guard(test, quantifier)
        inequality = _as_weak_inequality(test)
        left, right = inequality.operands
        return ast.Equation(span, label, left, right, quantifier, relation=inequality.operator)

    def _requirement(
        self, span: Span, label: _Label, condition: ast.Node, quantifier: _ForIf, message: ast.Text
    ) -> ast.Requirement:
        condition, quantifier = _detach_guard(condition, quantifier)
        return ast.Requirement(condition.span, label, condition, quantifier, message.value)

    def _first_point(self, span: Span, target: ast.Name, value: ast.Node, quantifier: _ForIf) -> ast.Start:
        """Builds `start x = value`. The rule cannot be named `start`, which is Lark's name for the root."""
        return ast.Start(span, target, *_detach_guard(value, quantifier))

    def _extending_market(self, span: Span, name: ast.Name, file: ast.Text, items: ast.Nodes | None) -> ast.Market:
        return ast.Market(span, name, items or (), extends=file)

    def _trade(self, span: Span, verb: str, quantity: ast.Name, _at: str, price: ast.Name, guard: _ForIf) -> ast.Trade:
        """Builds `sells quantity at price`, or the same with `buys`. `guard` is the closing `if`, or None."""
        return ast.Trade(span, verb == "buys", quantity, price, guard.conditions[0] if guard else None)

    def _entry_rule(
        self, span: Span, word: ast.Name, start: ast.Name | None, priority: ast.Node | None
    ) -> ast.EntryRule:
        """Builds `entry from start by priority`. The grammar takes any first word, since `entry` is not reserved."""
        if word.name != "entry":
            raise ModelError(f"`{word.name}` does not start a statement", word.span, "Did you mean `entry`?")
        return ast.EntryRule(span, start, priority)

    def _entry_order(self, span: Span, word: ast.Name, priority: ast.Node) -> ast.EntryRule:
        """Builds `entry by priority`."""
        return self._entry_rule(span, word, None, priority)

    def _only_child(self, span: Span, child: ast.Node) -> ast.Node:
        """Returns the child of a rule that only wraps it."""
        return child

    _conduct_line = _text = _only_child

    def _mixed_conduct(
        self, span: Span, first: ast.Conduct, condition: ast.Node, otherwise: ast.Conduct
    ) -> ast.Conduct:
        """Builds `first if condition else otherwise`, as in `cournot if big[f] else competitive`."""
        return ast.Conduct(span, first.word, first.owner, condition, otherwise)

    def _maximize(
        self, span: Span, head: ast.Name, objective: ast.Node, over: _Names, quantifier: _ForIf, block: _Constraints
    ) -> ast.Maximize:
        objective, quantifier = _detach_guard(objective, quantifier)
        return ast.Maximize(span, head, objective, over, quantifier, block or ())

    def _constraint(self, span: Span, equation: ast.Equation, multiplier: _Label, quantifier: _ForIf) -> ast.Equation:
        """Adds the `multiplier NAME`, and any `for` or `if` after it, to a constraint of a `maximize`."""
        return replace(equation, multiplier=multiplier, quantifier=equation.quantifier + (quantifier or _NO_QUANTIFIER))

    def _calibrate(self, span: Span, label: _Label, items: ast.Nodes) -> ast.Calibrate:
        free = tuple(item for item in items if isinstance(item, ast.Free))
        matches = tuple(item for item in items if isinstance(item, ast.Equation))
        return ast.Calibrate(span, label, free, matches)

    def _free(self, span: Span, heads: _Names, quantifier: _ForIf) -> list[ast.Free]:
        return [ast.Free(head.span, head, quantifier or _NO_QUANTIFIER) for head in heads]

    def _match(self, span: Span, equation: ast.Equation, tolerance: ast.Node | None) -> ast.Equation:
        return replace(equation, tolerance=tolerance)

    def _estimate(self, span: Span, label: _Label, groups: _ForIf, items: ast.Nodes) -> ast.Estimate:
        return ast.Estimate(span, label, groups or _NO_QUANTIFIER, items)

    def _likelihood(self, span: Span, log_density: ast.Node, quantifier: _ForIf) -> ast.CriterionLine:
        return replace(self._moments(span, log_density, quantifier), is_likelihood=True)

    def _moments(self, span: Span, *children: Any) -> ast.CriterionLine:
        """Builds `moments a, b for f in firm` from its expressions, followed by its quantifier or None."""
        *terms, last_term, quantifier = children
        last_term, quantifier = _detach_guard(last_term, quantifier)
        return ast.CriterionLine(span, is_likelihood=False, terms=(*terms, last_term), quantifier=quantifier)

    def _directive(
        self, span: Span, word: ast.Name, label: ast.Name, description: ast.Text | None, clauses: tuple[ast.Clause, ...]
    ) -> ast.Directive:
        return ast.Directive(span, word, label, _text_or_empty(description), clauses)

    def _clause(
        self,
        span: Span,
        word: ast.Name,
        arguments: ast.Nodes | None,
        value: ast.Node | None,
        by: ast.Nodes | None,
        quantifier: _ForIf,
    ) -> ast.Clause:
        """Builds `word a, b = value by c`.

        The grammar attaches a closing `if` to `value`, or to the last argument if there is no `value`. It is moved from
        there to the line's quantifier.
        """
        if value:
            value, quantifier = _detach_guard(value, quantifier)
        elif arguments:
            last_argument, quantifier = _detach_guard(arguments[-1], quantifier)
            arguments = (*arguments[:-1], last_argument)
        return ast.Clause(span, word, arguments or (), value, by or (), quantifier or _NO_QUANTIFIER)

    def _head(self, span: Span, name: ast.Name, indices: ast.Nodes | None) -> ast.Name:
        """Builds the name that a statement declares, with its index letters: `x[f, t]`."""
        return ast.Name(span, name.path, indices or ())

    def _quantifier(self, span: Span, *children: Any) -> ast.Quantifier:
        """Builds `for f in firm for t in year if c` from its binders, followed by its guard or None."""
        *binders, guard = children
        return ast.Quantifier(tuple(binders)) + (guard or _NO_QUANTIFIER)

    def _guard(self, span: Span, condition: ast.Node) -> ast.Quantifier:
        """Builds a closing `if condition`, as a quantifier with no `for`."""
        return ast.Quantifier(conditions=(condition,))

    def _binary(self, span: Span, left: ast.Node, operator: str, right: ast.Node) -> ast.Operation:
        return ast.Operation(span, str(operator), (left, right))

    def _unary(self, span: Span, operator: str, operand: ast.Node) -> ast.Operation:
        return ast.Operation(span, str(operator), (operand,))

    def _comparison(self, span: Span, *children: ast.Node | str) -> ast.Operation:
        """Builds `a < b`, or the chain `a < b <= c` as `a < b and b <= c`, from alternating operands and operators."""
        operands = [child for child in children if isinstance(child, ast.Node)]
        operators = [str(child) for child in children[1::2]]
        links = [ast.Operation(span, sign, pair) for sign, pair in zip(operators, pairwise(operands), strict=True)]
        return reduce(lambda left, right: ast.Operation(span, "and", (left, right)), links)

    def _power(self, span: Span, base: ast.Node, exponent: ast.Node) -> ast.Operation:
        """Builds `base^exponent`. It refuses `a^b^c` and `a^-b^c`, since languages disagree on what they mean."""
        inner = exponent
        while isinstance(inner, ast.Operation):
            if inner.operator == "^":
                raise ModelError("`a^b^c` is ambiguous", span, "Write `a^(b^c)` or `(a^b)^c`.")
            inner = inner.operands[0]
        return ast.Operation(span, "^", (base, exponent))

    def _number(self, span: Span, digits: str) -> ast.Number:
        return ast.Number(span, float(digits))

    def _infinity(self, span: Span) -> ast.Number:
        return ast.Number(span, math.inf)

    def _call(self, span: Span, function: ast.Name, items: tuple[ast.Node | ast.Quantifier, ...] | None) -> ast.Call:
        """Builds a call, sorting what stands in its parentheses into arguments, keywords, and its `for` and `if`."""
        arguments, keywords, quantifier = [], [], _NO_QUANTIFIER
        for item in items or ():
            if isinstance(item, ast.Binder):
                quantifier += ast.Quantifier((item,))
            elif isinstance(item, ast.Quantifier):
                quantifier += item
            elif isinstance(item, ast.Keyword):
                keywords.append(item)
            else:
                arguments.append(item)
        return ast.Call(span, function, tuple(arguments), tuple(keywords), quantifier)

    def _vector(self, span: Span, *items: ast.Node) -> ast.Vector:
        return ast.Vector(span, items)

    def _reference(self, span: Span, name: ast.Name, *children: Any) -> ast.Name:
        """Builds `name.a.b[f]` from the first name, the components after its dots, and its indices or None."""
        *components, indices = children
        return ast.Name(span, (*name.path, *(component.value for component in components)), indices or ())

    def _keyword(self, span: Span, name: ast.Name, value: ast.Node) -> ast.Keyword:
        return ast.Keyword(span, name.name, value)

    def _name(self, span: Span, word: str) -> ast.Name:
        return ast.Name(span, (str(word),))

    _baseline = _name
