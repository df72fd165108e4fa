"""Turns Lark's parse tree into the syntax tree.

Each rule of the grammar has an entry in `_NODE_CLASSES` or a method of `AstBuilder` named `_RULE`. Either is called
with the rule's span and its children, already built, in the grammar's order. A missing optional part is None.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from itertools import pairwise
from typing import Any

from lark import Token, Tree

from hfdsl.errors import ModelError, Source, Span
from . import ast as t

# The rules whose children are exactly the fields of a node.
_NODE_CLASSES: dict[str, Callable[..., t.Node]] = {
    "data": t.Data,
    "set": t.Set,
    "column_members": t.ColumnMembers,
    "range_members": t.RangeMembers,
    "counted_members": t.CountedMembers,
    "market": t.Market,
    "conduct_word": t.Conduct,
    "scenario": t.Scenario,
    "without": t.Without,
    "conduct_change": t.ConductChange,
    "binder": t.Binder,
    "conditional": t.Conditional,
    "group": t.Group,
}
_NO_QUANTIFIER = t.Quantifier()
_Names = tuple[t.Name, ...]


def _detach_guard(value: t.Node, quantifier: t.Quantifier | None = None) -> tuple[t.Node, t.Quantifier]:
    """Moves a closing `if` with no `else` from a statement's last expression to the statement's quantifier.

    The grammar reads `x = a if c` as `x = (a if c)`, but the condition belongs to the whole statement.
    """
    quantifier = quantifier or _NO_QUANTIFIER
    if not isinstance(value, t.Conditional):
        return value, quantifier
    if value.otherwise is None:
        return value.value, quantifier + t.Quantifier(conditions=(value.condition,))
    otherwise, quantifier = _detach_guard(value.otherwise, quantifier)
    return replace(value, otherwise=otherwise), quantifier


def _as_weak_inequality(node: t.Node) -> t.Operation:
    """Returns `a <= b` or `a >= b` without any parentheses around it. Raises `ModelError` for anything else."""
    if isinstance(node, t.Group):
        return _as_weak_inequality(node.inner)
    if not isinstance(node, t.Operation) or node.operator not in ("<=", ">="):
        raise ModelError("one inequality must stand here", node.span, "Write `a >= b` or `a <= b`.")
    return node


def _text_or_empty(text: t.Text | None) -> str:
    return text.value if text else ""


class AstBuilder:
    """Builds the syntax tree of one source, bottom-up. The methods follow the order of the grammar's rules."""

    def __init__(self, source: Source) -> None:
        self._source = source

    def build(self, node: object) -> Any:
        """Returns the syntax for a node of Lark's tree. For the root, that is the tuple of the file's statements."""
        if isinstance(node, Token) and node.type == "TEXT":
            return t.Text(Span(self._source, node.start_pos or 0, node.end_pos or 0), node[1:-1])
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

    def _title(self, span: Span, text: t.Text, extends: t.Text | None) -> t.Title:
        return t.Title(span, text.value, extends)

    def _file_options(self, span: Span, *words_and_values: t.Node) -> tuple[tuple[t.Node, t.Node], ...]:
        """Pairs each option's word with its value, as in `decimal "," sheet "2020"`."""
        return tuple(zip(words_and_values[::2], words_and_values[1::2], strict=True))

    def _listed_members(self, span: Span, *keys: t.Node) -> t.ListedMembers:
        return t.ListedMembers(span, keys)

    def _continuum_members(self, span: Span, mass: t.Node | None) -> t.CountedMembers:
        return t.CountedMembers(span, count=None, mass=mass)

    def _parameter(
        self,
        span: Span,
        head: t.Name,
        value: t.Node | None,
        keys: tuple[t.Text, ...] | None,
        interval: t.Interval | None,
        description: t.Text | None,
    ) -> t.Parameter:
        value, guard = _detach_guard(value) if value else (None, _NO_QUANTIFIER)
        return t.Parameter(span, head, value, guard, keys or (), interval, _text_or_empty(description), wedge=False)

    def _draws(
        self, span: Span, heads: t.Name | _Names, value: t.Node, interval: t.Interval | None, description: t.Text | None
    ) -> list[t.Parameter]:
        """Builds a parameter for each name in `param x ~ value` or `param (x, y) ~ value`."""
        heads = heads if isinstance(heads, tuple) else (heads,)
        return [replace(self._parameter(span, head, value, None, interval, description), drawn=heads) for head in heads]

    def _wedge(self, span: Span, *children: Any) -> t.Parameter:
        """Builds `wedge tau = 0`, whose rule has the children of a `param`."""
        return replace(self._parameter(span, *children), wedge=True)

    def _column(self, span: Span, title: Token | t.Text) -> t.Text:
        """Builds a column's title, which may be written with or without quotes."""
        return title if isinstance(title, t.Text) else t.Text(span, str(title))

    def _interval(
        self, span: Span, _in: str, opener: str, lower: t.Node, _comma: str, upper: t.Node, closer: str
    ) -> t.Interval:
        return t.Interval(span, lower, upper, closed=(opener == "[", closer == "]"))

    def _bound(self, span: Span, operator: str, limit: t.Node) -> t.Interval:
        """Builds the half-line for a one-sided bound, such as `>= 0`."""
        is_closed = "=" in operator
        if ">" in operator:
            return t.Interval(span, limit, t.Number(span, math.inf), (is_closed, False))
        return t.Interval(span, t.Number(span, -math.inf), limit, (False, is_closed))

    def _variables(
        self, span: Span, heads: _Names, interval: t.Interval | None, guard: t.Quantifier | None, text: t.Text | None
    ) -> list[t.Variable]:
        return [t.Variable(span, head, interval, guard or _NO_QUANTIFIER, _text_or_empty(text)) for head in heads]

    def _let(
        self, span: Span, head: t.Name, value: t.Node, quantifier: t.Quantifier | None, description: t.Text | None
    ) -> t.Definition:
        value, quantifier = _detach_guard(value, quantifier)
        return t.Definition(span, head, value, quantifier, _text_or_empty(description), reported=False)

    def _report(self, span: Span, *children: Any) -> t.Definition:
        """Builds `report x = value`, whose rule has the children of a `let`."""
        return replace(self._let(span, *children), reported=True)

    def _function(self, span: Span, name: t.Name, arguments: _Names | None, value: t.Node) -> t.Function:
        return t.Function(span, name, arguments or (), value)

    def _equation(
        self, span: Span, label: t.Name | None, left: t.Node, right: t.Node, quantifier: t.Quantifier | None
    ) -> t.Equation:
        return t.Equation(span, label, left, *_detach_guard(right, quantifier))

    def _complementarity(self, span: Span, *children: Any) -> t.Equation:
        """Builds `a >= b perp c >= d`, whose rule has the children of an equation."""
        equation = self._equation(span, *children)
        left, right = _as_weak_inequality(equation.left), _as_weak_inequality(equation.right)
        return replace(equation, left=left, right=right, relation="perp")

    def _inequality(self, span: Span, label: t.Name | None, test: t.Node, quantifier: t.Quantifier | None) -> t.Node:
        """Builds a constraint `a <= b` of a `maximize`, as an equation with that relation."""
        test, quantifier = _detach_guard(test, quantifier)
        inequality = _as_weak_inequality(test)
        left, right = inequality.operands
        return t.Equation(span, label, left, right, quantifier, relation=inequality.operator)

    def _requirement(
        self, span: Span, label: t.Name | None, condition: t.Node, quantifier: t.Quantifier | None, message: t.Text
    ) -> t.Requirement:
        condition, quantifier = _detach_guard(condition, quantifier)
        return t.Requirement(condition.span, label, condition, quantifier, message.value)

    def _first_point(self, span: Span, target: t.Name, value: t.Node, quantifier: t.Quantifier | None) -> t.Start:
        """Builds `start x = value`. The rule cannot be named `start`, which is Lark's name for the root."""
        return t.Start(span, target, *_detach_guard(value, quantifier))

    def _extending_market(self, span: Span, name: t.Name, file: t.Text, items: t.Nodes | None) -> t.Market:
        return t.Market(span, name, items or (), extends=file)

    def _trade(
        self, span: Span, verb: str, quantity: t.Name, _at: str, price: t.Name, guard: t.Quantifier | None
    ) -> t.Trade:
        return t.Trade(span, verb == "buys", quantity, price, guard.conditions[0] if guard else None)

    def _entry_rule(self, span: Span, word: t.Name, start: t.Name | None, priority: t.Node | None) -> t.EntryRule:
        """Builds `entry from start by priority`. The grammar takes any first word, since `entry` is not reserved."""
        if word.name != "entry":
            raise ModelError(f"`{word.name}` does not start a statement", word.span, "Did you mean `entry`?")
        return t.EntryRule(span, start, priority)

    def _entry_order(self, span: Span, word: t.Name, priority: t.Node) -> t.EntryRule:
        """Builds `entry by priority`."""
        return self._entry_rule(span, word, None, priority)

    def _conduct_line(self, span: Span, conduct: t.Conduct) -> t.Conduct:
        return conduct

    def _mixed_conduct(self, span: Span, first: t.Conduct, condition: t.Node, otherwise: t.Conduct) -> t.Conduct:
        return t.Conduct(span, first.word, first.owner, condition, otherwise)

    def _maximize(
        self,
        span: Span,
        head: t.Name,
        objective: t.Node,
        choices: _Names,
        quantifier: t.Quantifier | None,
        constraints: tuple[t.Equation, ...] | None,
    ) -> t.Maximize:
        objective, quantifier = _detach_guard(objective, quantifier)
        return t.Maximize(span, head, objective, choices, quantifier, constraints or ())

    def _constraint(
        self, span: Span, equation: t.Equation, multiplier: t.Name | None, quantifier: t.Quantifier | None
    ) -> t.Equation:
        """Adds the `multiplier NAME`, and any `for` or `if` after it, to a constraint of a `maximize`."""
        return replace(equation, multiplier=multiplier, quantifier=equation.quantifier + (quantifier or _NO_QUANTIFIER))

    def _calibrate(self, span: Span, label: t.Name | None, items: t.Nodes) -> t.Calibrate:
        free = tuple(item for item in items if isinstance(item, t.Free))
        matches = tuple(item for item in items if isinstance(item, t.Equation))
        return t.Calibrate(span, label, free, matches)

    def _free(self, span: Span, heads: _Names, quantifier: t.Quantifier | None) -> list[t.Free]:
        return [t.Free(head.span, head, quantifier or _NO_QUANTIFIER) for head in heads]

    def _match(self, span: Span, equation: t.Equation, tolerance: t.Node | None) -> t.Equation:
        return replace(equation, tolerance=tolerance)

    def _estimate(self, span: Span, label: t.Name | None, groups: t.Quantifier | None, items: t.Nodes) -> t.Estimate:
        return t.Estimate(span, label, groups or _NO_QUANTIFIER, items)

    def _likelihood(self, span: Span, log_density: t.Node, quantifier: t.Quantifier | None) -> t.Criterion:
        return replace(self._moments(span, log_density, quantifier), is_likelihood=True)

    def _moments(self, span: Span, *children: Any) -> t.Criterion:
        """Builds `moments a, b for f in firm` from its expressions, followed by its quantifier or None."""
        *terms, last_term, quantifier = children
        last_term, quantifier = _detach_guard(last_term, quantifier)
        return t.Criterion(span, is_likelihood=False, terms=(*terms, last_term), quantifier=quantifier)

    def _directive(
        self, span: Span, word: t.Name, label: t.Name, description: t.Text | None, clauses: tuple[t.Clause, ...]
    ) -> t.Directive:
        return t.Directive(span, word, label, _text_or_empty(description), clauses)

    def _clause(
        self,
        span: Span,
        word: t.Name,
        arguments: t.Nodes | None,
        value: t.Node | None,
        by: t.Nodes | None,
        quantifier: t.Quantifier | None,
    ) -> t.Clause:
        """Builds `word a, b = value by c`. A closing `if` is parsed with the value, or else with the last argument."""
        if value:
            value, quantifier = _detach_guard(value, quantifier)
        elif arguments:
            last_argument, quantifier = _detach_guard(arguments[-1], quantifier)
            arguments = (*arguments[:-1], last_argument)
        return t.Clause(span, word, arguments or (), value, by or (), quantifier or _NO_QUANTIFIER)

    def _head(self, span: Span, name: t.Name, indices: t.Nodes | None) -> t.Name:
        return t.Name(span, name.path, indices or ())

    def _quantifier(self, span: Span, *children: Any) -> t.Quantifier:
        """Builds `for f in firm for t in year if c` from its binders, followed by its guard or None."""
        *binders, guard = children
        return t.Quantifier(tuple(binders)) + (guard or _NO_QUANTIFIER)

    def _guard(self, span: Span, condition: t.Node) -> t.Quantifier:
        return t.Quantifier(conditions=(condition,))

    def _binary(self, span: Span, left: t.Node, operator: str, right: t.Node) -> t.Operation:
        return t.Operation(span, str(operator), (left, right))

    def _unary(self, span: Span, operator: str, operand: t.Node) -> t.Operation:
        return t.Operation(span, str(operator), (operand,))

    def _comparison(self, span: Span, *children: t.Node | str) -> t.Operation:
        """Builds `a < b`, or the chain `a < b <= c` as `a < b and b <= c`, from alternating operands and operators."""
        operands = [child for child in children if isinstance(child, t.Node)]
        operators = [str(child) for child in children[1::2]]
        links = [t.Operation(span, sign, pair) for sign, pair in zip(operators, pairwise(operands), strict=True)]
        return reduce(lambda left, right: t.Operation(span, "and", (left, right)), links)

    def _power(self, span: Span, base: t.Node, exponent: t.Node) -> t.Operation:
        """Builds `base^exponent`. It refuses `a^b^c` and `a^-b^c`, since languages disagree on what they mean."""
        inner = exponent
        while isinstance(inner, t.Operation):
            if inner.operator == "^":
                raise ModelError("`a^b^c` is ambiguous", span, "Write `a^(b^c)` or `(a^b)^c`.")
            inner = inner.operands[0]
        return t.Operation(span, "^", (base, exponent))

    def _number(self, span: Span, digits: str) -> t.Number:
        return t.Number(span, float(digits))

    def _infinity(self, span: Span) -> t.Number:
        return t.Number(span, math.inf)

    def _text(self, span: Span, text: t.Text) -> t.Text:
        return text

    def _call(self, span: Span, function: t.Name, items: tuple[t.Node | t.Quantifier, ...] | None) -> t.Call:
        """Builds a call, sorting what stands in its parentheses into arguments, keywords, and its `for` and `if`."""
        arguments, keywords, quantifier = [], [], _NO_QUANTIFIER
        for item in items or ():
            if isinstance(item, t.Binder):
                quantifier += t.Quantifier((item,))
            elif isinstance(item, t.Quantifier):
                quantifier += item
            elif isinstance(item, t.Keyword):
                keywords.append(item)
            else:
                arguments.append(item)
        return t.Call(span, function, tuple(arguments), tuple(keywords), quantifier)

    def _vector(self, span: Span, *items: t.Node) -> t.Vector:
        return t.Vector(span, items)

    def _reference(self, span: Span, name: t.Name, *children: Any) -> t.Name:
        """Builds `name.a.b[f]` from the first name, the components after its dots, and its indices or None."""
        *components, indices = children
        return t.Name(span, (*name.path, *(component.value for component in components)), indices or ())

    def _keyword(self, span: Span, name: t.Name, value: t.Node) -> t.Keyword:
        return t.Keyword(span, name.name, value)

    def _name(self, span: Span, word: str) -> t.Name:
        return t.Name(span, (str(word),))

    _baseline = _name
