"""Turns Lark's parse tree into the syntax tree: one method for each rule of the grammar."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import reduce
from typing import Any

from lark import Token, Tree

from hfdsl.errors import ModelError, Source, Span
from . import ast as t


def _detach_guard(value: t.Node) -> tuple[t.Node, t.Quantifier]:
    """Splits off a closing `if` with no `else`: it is the condition of the whole statement."""
    if not isinstance(value, t.Conditional):
        return value, t.Quantifier()
    if value.otherwise is None:
        return value.value, t.Quantifier(conditions=(value.condition,))
    otherwise, guard = _detach_guard(value.otherwise)
    return replace(value, otherwise=otherwise), guard


def _weak(node: t.Node) -> t.Operation:
    if isinstance(node, t.Group):
        return _weak(node.inner)
    if not isinstance(node, t.Operation) or node.operator not in ("<=", ">="):
        raise ModelError("one inequality must stand here", node.span, "Write `a >= b` or `a <= b`.")
    return node


def _flatten(items: Any) -> tuple[Any, ...]:
    return tuple(node for item in items for node in (item if isinstance(item, list) else [item]))


def _described(description: t.Text | None) -> str:
    return description.value if description else ""


_ALWAYS = t.Quantifier()


class Builder:
    def __init__(self, source: Source) -> None:
        self.source = source

    def build(self, node: Any) -> Any:
        if isinstance(node, Token) and node.type == "TEXT":
            return t.Text(Span(self.source, node.start_pos or 0, node.end_pos or 0), node[1:-1])
        if not isinstance(node, Tree):
            return node
        span = Span(self.source, getattr(node.meta, "start_pos", 0), getattr(node.meta, "end_pos", 0))
        return getattr(self, f"_{node.data}")(span, *map(self.build, node.children))

    def _start(self, span: Span, *items: Any) -> tuple[Any, ...]:
        return _flatten(items)

    _block = _heads = _names = _indices = _keys = _arguments = _expressions = _sums = _start

    def _title(self, span: Span, text: t.Text, extends: t.Text | None) -> t.Title:
        return t.Title(span, text.value, extends)

    def _data(self, span: Span, *parts: Any) -> t.Data:
        return t.Data(span, *parts)

    def _file_options(self, span: Span, *parts: Any) -> tuple[Any, ...]:
        return tuple(zip(parts[::2], parts[1::2], strict=True))

    def _set(self, span: Span, *parts: Any) -> t.Set:
        return t.Set(span, *parts)

    def _column_members(self, span: Span, *parts: Any) -> t.Node:
        return t.ColumnMembers(span, *parts)

    def _range_members(self, span: Span, *parts: Any) -> t.Node:
        return t.RangeMembers(span, *parts)

    def _listed_members(self, span: Span, *keys: t.Node) -> t.Node:
        return t.ListedMembers(span, keys)

    def _counted_members(self, span: Span, *parts: Any) -> t.Node:
        return t.CountedMembers(span, *parts)

    def _continuum_members(self, span: Span, mass: Any) -> t.Node:
        return t.CountedMembers(span, None, mass)

    def _parameter(self, span: Span, head: t.Name, value: Any, keys: Any, interval: Any, text: Any) -> t.Parameter:
        value, guard = _detach_guard(value)
        return t.Parameter(span, head, value, guard, keys or (), interval, _described(text), wedge=False)

    def _draws(self, span: Span, heads: Any, value: t.Node, interval: Any, text: Any) -> list[t.Parameter]:
        heads = heads if isinstance(heads, tuple) else (heads,)
        return [replace(self._parameter(span, head, value, None, interval, text), drawn=heads) for head in heads]

    def _wedge(self, span: Span, *parts: Any) -> t.Parameter:
        return replace(self._parameter(span, *parts), wedge=True)

    def _column(self, span: Span, word: Token | t.Text) -> t.Text:
        return word if isinstance(word, t.Text) else t.Text(span, str(word))

    def _interval(self, span: Span, _: str, left: str, lower: t.Node, __: str, upper: t.Node, right: str) -> t.Node:
        return t.Interval(span, lower, upper, (left == "[", right == "]"))

    def _bound(self, span: Span, sign: str, limit: t.Node) -> t.Interval:
        if ">" in sign:
            return t.Interval(span, limit, t.Number(span, math.inf), ("=" in sign, False))
        return t.Interval(span, t.Number(span, -math.inf), limit, (False, "=" in sign))

    def _variables(self, span: Span, heads: Any, interval: Any, guard: Any, text: Any) -> list[t.Variable]:
        return [t.Variable(span, head, interval, guard or _ALWAYS, _described(text)) for head in heads]

    def _let(self, span: Span, head: t.Name, value: t.Node, quantifier: Any, text: Any) -> t.Definition:
        value, guard = _detach_guard(value)
        return t.Definition(span, head, value, (quantifier or _ALWAYS) + guard, _described(text), reported=False)

    def _report(self, span: Span, *parts: Any) -> t.Definition:
        return replace(self._let(span, *parts), reported=True)

    def _function(self, span: Span, name: t.Name, arguments: Any, value: t.Node) -> t.Function:
        return t.Function(span, name, arguments or (), value)

    def _equation(self, span: Span, label: Any, left: t.Node, right: t.Node, quantifier: Any) -> t.Equation:
        right, guard = _detach_guard(right)
        return t.Equation(span, label, left, right, (quantifier or _ALWAYS) + guard)

    def _complementarity(self, span: Span, *parts: Any) -> t.Equation:
        equation = self._equation(span, *parts)
        return replace(equation, left=_weak(equation.left), right=_weak(equation.right), relation="perp")

    def _inequality(self, span: Span, label: Any, test: t.Node, quantifier: Any) -> t.Equation:
        test, guard = _detach_guard(test)
        weak = _weak(test)
        return t.Equation(
            span, label, weak.operands[0], weak.operands[1], (quantifier or _ALWAYS) + guard, relation=weak.operator
        )

    def _requirement(self, span: Span, label: Any, test: t.Node, quantifier: Any, message: t.Text) -> t.Requirement:
        test, guard = _detach_guard(test)
        return t.Requirement(test.span, label, test, (quantifier or _ALWAYS) + guard, message.value)

    def _first_point(self, span: Span, target: t.Name, value: t.Node, quantifier: Any) -> t.Start:
        value, guard = _detach_guard(value)
        return t.Start(span, target, value, (quantifier or _ALWAYS) + guard)

    def _market(self, span: Span, *parts: Any) -> t.Market:
        return t.Market(span, *parts)

    def _extending_market(self, span: Span, name: t.Name, file: t.Text, items: Any) -> t.Market:
        return t.Market(span, name, items or (), file)

    def _trade(self, span: Span, verb: str, quantity: t.Name, _: str, price: t.Name, guard: Any) -> t.Trade:
        return t.Trade(span, verb == "buys", quantity, price, guard.conditions[0] if guard else None)

    def _entry_rule(self, span: Span, word: t.Name, start: Any, priority: Any) -> t.EntryRule:
        if word.name != "entry":
            raise ModelError(f"`{word.name}` does not start a statement", word.span, "Did you mean `entry`?")
        return t.EntryRule(span, start, priority)

    def _entry_order(self, span: Span, word: t.Name, priority: t.Node) -> t.EntryRule:
        return self._entry_rule(span, word, None, priority)

    def _conduct_line(self, span: Span, conduct: t.Conduct) -> t.Conduct:
        return conduct

    def _conduct_word(self, span: Span, *parts: Any) -> t.Conduct:
        return t.Conduct(span, *parts)

    def _mixed_conduct(self, span: Span, first: t.Conduct, condition: t.Node, otherwise: t.Conduct) -> t.Conduct:
        return t.Conduct(span, first.word, first.owner, condition, otherwise)

    def _maximize(self, span: Span, head: t.Name, value: t.Node, choices: Any, quantifier: Any, body: Any) -> t.Node:
        value, guard = _detach_guard(value)
        return t.Maximize(span, head, value, choices, (quantifier or _ALWAYS) + guard, body or ())

    def _constraint(self, span: Span, equation: t.Equation, multiplier: Any, quantifier: Any) -> t.Equation:
        return replace(equation, multiplier=multiplier, quantifier=equation.quantifier + (quantifier or _ALWAYS))

    def _calibrate(self, span: Span, label: Any, items: Any) -> t.Calibrate:
        free = tuple(item for item in items if isinstance(item, t.Free))
        return t.Calibrate(span, label, free, tuple(item for item in items if isinstance(item, t.Equation)))

    def _estimate(self, span: Span, label: Any, groups: Any, items: Any) -> t.Estimate:
        return t.Estimate(span, label, groups or _ALWAYS, items)

    def _moments(self, span: Span, *parts: Any) -> t.Criterion:
        last, guard = _detach_guard(parts[-2])
        return t.Criterion(span, False, (*parts[:-2], last), (parts[-1] or _ALWAYS) + guard)

    def _likelihood(self, span: Span, *parts: Any) -> t.Criterion:
        return replace(self._moments(span, *parts), is_likelihood=True)

    def _directive(self, span: Span, word: t.Name, label: t.Name, text: Any, clauses: Any) -> t.Directive:
        return t.Directive(span, word, label, _described(text), clauses)

    def _clause(self, span: Span, word: t.Name, arguments: Any, value: Any, by: Any, quantifier: Any) -> t.Clause:
        arguments, guard = arguments or (), _ALWAYS
        if value:
            value, guard = _detach_guard(value)
        elif arguments:
            last, guard = _detach_guard(arguments[-1])
            arguments = (*arguments[:-1], last)
        return t.Clause(span, word, arguments, value, by or (), (quantifier or _ALWAYS) + guard)

    def _free(self, span: Span, heads: Any, quantifier: Any) -> list[t.Free]:
        return [t.Free(head.span, head, quantifier or _ALWAYS) for head in heads]

    def _match(self, span: Span, equation: t.Equation, tolerance: Any) -> t.Equation:
        return replace(equation, tolerance=tolerance)

    def _scenario(self, span: Span, *parts: Any) -> t.Scenario:
        return t.Scenario(span, *parts)

    def _without(self, span: Span, names: Any) -> t.Without:
        return t.Without(span, names)

    def _conduct_change(self, span: Span, *parts: Any) -> t.ConductChange:
        return t.ConductChange(span, *parts)

    def _head(self, span: Span, name: t.Name, indices: Any) -> t.Name:
        return t.Name(span, name.path, indices or ())

    def _quantifier(self, span: Span, *parts: Any) -> t.Quantifier:
        return t.Quantifier(parts[:-1]) + (parts[-1] or _ALWAYS)

    def _binder(self, span: Span, *parts: Any) -> t.Binder:
        return t.Binder(span, *parts)

    def _guard(self, span: Span, condition: t.Node) -> t.Quantifier:
        return t.Quantifier(conditions=(condition,))

    def _conditional(self, span: Span, *parts: Any) -> t.Conditional:
        return t.Conditional(span, *parts)

    def _binary(self, span: Span, left: t.Node, operator: str, right: t.Node) -> t.Operation:
        return t.Operation(span, str(operator), (left, right))

    def _unary(self, span: Span, operator: str, operand: t.Node) -> t.Operation:
        return t.Operation(span, str(operator), (operand,))

    def _comparison(self, span: Span, *parts: Any) -> t.Node:
        links = [self._binary(span, *parts[at : at + 3]) for at in range(0, len(parts) - 1, 2)]
        return reduce(lambda left, right: t.Operation(span, "and", (left, right)), links)

    def _power(self, span: Span, base: t.Node, exponent: t.Node) -> t.Operation:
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

    def _call(self, span: Span, function: t.Name, items: Any) -> t.Call:
        arguments, keywords, quantifier = [], [], _ALWAYS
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

    def _keyword(self, span: Span, name: t.Name, value: t.Node) -> t.Keyword:
        return t.Keyword(span, name.name, value)

    def _vector(self, span: Span, *items: t.Node) -> t.Vector:
        return t.Vector(span, items)

    def _group(self, span: Span, inner: t.Node) -> t.Group:
        return t.Group(span, inner)

    def _reference(self, span: Span, name: t.Name, *rest: Any) -> t.Name:
        return t.Name(span, (*name.path, *(column.value for column in rest[:-1])), rest[-1] or ())

    def _name(self, span: Span, word: str) -> t.Name:
        return t.Name(span, (str(word),))

    _baseline = _name
