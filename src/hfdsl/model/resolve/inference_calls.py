"""Checks what reports may ask of estimates: `se(x)`, intervals, tests, and a block's statistics.

Each becomes the operation `se`, whose operands are a value, the name of what is asked, and its further arguments.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import sympy

from hfdsl.errors import ModelError, counted
from hfdsl.model.ir.nodes import ONE, ZERO, Expr, Key, Op, Reduce, Text
from hfdsl.model.ir.rewrite import letters_in
from hfdsl.syntax import ast as t
from .scope import Scope, free_letters

if TYPE_CHECKING:
    from .expressions import Expressions

INTERVALS, TESTS = ("se", "ci_lower", "ci_upper"), ("ks_distance", "ks_p_value")
INFERENCES = (*INTERVALS, *TESTS)


def inference(node: t.Call, scope: Scope, symbols: Expressions) -> Expr:
    if node.function.name in TESTS:
        return _two_samples(node, scope, symbols)
    name, most = node.function.name, 1 if node.function.name == "se" else 2
    if not 1 <= len(node.arguments) <= most or node.keywords or node.quantifier.binders or node.quantifier.conditions:
        hint = "Write `se(x)`." if most == 1 else f"Write `{name}(x)`, or `{name}(x, 0.9)` for another level."
        raise ModelError(f"`{name}` takes one value", node.span, hint)
    level = symbols.fixed(node.arguments[1], scope, "a level") if len(node.arguments) > 1 else sympy.Rational(19, 20)
    if letters_in(level):
        raise ModelError("a level is a single number", node.arguments[1].span)
    return Op("se", symbols.value(node.arguments[0], scope), Text(name), level)


def _two_samples(node: t.Call, scope: Scope, symbols: Expressions) -> Expr:
    """Each value runs over its own `for`, under the conditions that read that letter and not the other."""
    name, binders, sets = node.function.name, node.quantifier.binders, symbols.space.sets
    hint = f"Write `{name}(x[f], y[k] for f in firm for k in draw)`."
    if len(node.arguments) != 2 or len(binders) != 2 or node.keywords:
        raise ModelError(f"`{name}` takes two values, each with a `for` of its own", node.span, hint)
    tests = [part for test in node.quantifier.conditions for part in _conjuncts(test)]
    samples = []
    for value, binder, other in zip(node.arguments, binders, binders[::-1], strict=True):
        own = tuple(x for x in tests if other.letter.name not in free_letters([x], sets))
        for part in (x for x in (value, *tests) if x not in own and other.letter.name in free_letters([x], sets)):
            if part is value or binder.letter.name in free_letters([part], sets):
                raise ModelError("each sample has a letter of its own, in the order written", part.span, hint)
        call = replace(node, function=replace(node.function, path=("median",)), arguments=(value,))
        sample = symbols.call(replace(call, quantifier=t.Quantifier((binder,), own)), scope)
        if (
            not isinstance(sample, Reduce)
            or sample.rule.operands[2] != ONE
            or symbols.space.is_continuum(sample.rule.bound[0].set)
        ):
            raise ModelError("a sample cannot have a mass", binder.span, "Draw one: `set draw[k] count 1000`.")
        samples.append(sample)
    return Op("se", samples[0], Text(name), samples[1])


def _conjuncts(node: t.Node) -> list[t.Node]:
    is_and = isinstance(node, t.Operation) and node.operator == "and"
    return [part for x in node.operands for part in _conjuncts(x)] if is_and else [node]  # type: ignore[attr-defined]


def statistic(node: t.Name, block: t.Estimate, scope: Scope, symbols: Expressions) -> Expr:
    """`fit.log_likelihood`, with an index for each letter of the block's `for`."""
    binders = block.groups.binders
    written = f"{node.path[0]}.{node.path[-1] if len(node.path) > 1 else 'observations'}"
    hint = f"Write `{written}[{', '.join(x.letter.name for x in binders)}]`." if binders else f"Write `{written}`."
    if len(node.path) != 2:
        raise ModelError(f"`{node.path[0]}` is an estimate, not a value", node.span, hint)
    if len(node.indices) != len(binders):
        raise ModelError(f"`{node.name}` takes {counted(len(binders), 'index', 'indices')}", node.span, hint)
    keys = [symbols.fixed(index, scope, "an index") for index in node.indices]
    for key, binder in zip(keys, binders, strict=True):
        own = symbols.space.letters.get(binder.letter.name)
        if isinstance(key, Key) and own and key.indices[0].set != own.set:
            raise ModelError(f"`{node.name}` has one value for each {own.set}", node.span, hint)
    return Op("se", ZERO, Text("statistic"), *map(Text, node.path), *keys)
