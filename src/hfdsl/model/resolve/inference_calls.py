"""Resolves the functions of statistical inference: standard errors, confidence intervals and two-sample tests.

Each call becomes the operation `se(value, name, argument)`, which is evaluated after estimating. `name` is the
function that was called, and `argument` is the confidence level or the second sample.
"""

import sympy

from hfdsl.errors import ModelError
from hfdsl.model.ir.nodes import ONE, Expr, Op, Reduce, Text
from hfdsl.model.ir.rewrite import letters_in
from hfdsl.syntax import ast
from hfdsl.syntax.walk import split_conjunction
from .expressions import ExpressionResolver
from .scope import Scope, free_letters

INTERVAL_FUNCTIONS = ("se", "ci_lower", "ci_upper")
TWO_SAMPLE_TESTS = ("ks_distance", "ks_p_value")
# The conventional 95%.
_DEFAULT_CONFIDENCE = sympy.Rational(19, 20)


def resolve_interval_call(node: ast.Call, scope: Scope, resolver: ExpressionResolver) -> Expr:
    """Resolves `se(x)`, or `ci_lower(x)` or `ci_upper(x)` with an optional confidence level."""
    name = node.function.name
    max_arguments = 1 if name == "se" else 2
    if not 1 <= len(node.arguments) <= max_arguments or node.keywords or not node.quantifier.is_empty:
        hint = "Write `se(x)`." if name == "se" else f"Write `{name}(x)`, or `{name}(x, 0.9)` for another level."
        raise ModelError(f"`{name}` takes one value", node.span, hint)
    has_level = len(node.arguments) > 1
    level = resolver.resolve_fixed(node.arguments[1], scope, "a level") if has_level else _DEFAULT_CONFIDENCE
    if letters_in(level):
        raise ModelError("a level is a single number", node.arguments[1].span)
    return Op("se", resolver.resolve(node.arguments[0], scope), Text(name), level)


def resolve_two_sample_test(node: ast.Call, scope: Scope, resolver: ExpressionResolver) -> Expr:
    """Resolves a Kolmogorov-Smirnov test, such as `ks_distance(x[f], y[k] for f in firm for k in draw)`.

    The first value runs over the first `for`, and the second over the second. A condition that reads one sample's
    letter restricts that sample, and one that reads neither letter restricts both.
    """
    name, binders, namespace = node.function.name, node.quantifier.binders, resolver.namespace
    hint = f"Write `{name}(x[f], y[k] for f in firm for k in draw)`."
    if len(node.arguments) != 2 or len(binders) != 2 or node.keywords:
        raise ModelError(f"`{name}` takes two values, each with a `for` of its own", node.span, hint)

    def reads(expression: ast.Node, binder: ast.Binder) -> bool:
        return binder.letter.name in free_letters([expression], namespace.sets)

    conditions = [conjunct for test in node.quantifier.conditions for conjunct in split_conjunction(test)]
    samples = []
    for value, binder, opposite in zip(node.arguments, binders, binders[::-1], strict=True):
        for expression in (value, *conditions):
            if reads(expression, opposite) and (expression is value or reads(expression, binder)):
                raise ModelError("each sample has a letter of its own, in the order written", expression.span, hint)
        quantifier = ast.Quantifier((binder,), tuple(test for test in conditions if not reads(test, opposite)))
        # A median serves as the container of a sample. Its operands are the value, the level and the mass.
        median = ast.Call(node.span, ast.Name(node.function.span, ("median",)), (value,), (), quantifier)
        sample = resolver.resolve_call(median, scope)
        if not isinstance(sample, Reduce) or sample.body.operands[2] != ONE or resolver.is_integral(sample):
            raise ModelError("a sample cannot have a mass", binder.span, "Draw one: `set draw[k] count 1000`.")
        samples.append(sample)
    return Op("se", samples[0], Text(name), samples[1])
