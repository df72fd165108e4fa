"""Checks an `estimate` block that gives a likelihood, moments or matches."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from hfdsl.errors import ModelError
from hfdsl.model.ir.estimation import Criterion  # noqa: F401  # MOVED
from hfdsl.model.ir.model import Equation, Origin
from hfdsl.model.resolve.scope import Scope
from hfdsl.syntax import ast as t
from .estimate_block import Block
from .hypotheses import TEST_HINT, hypotheses

WORDS = ()
_METHODS = ("mpec", "nested")


def check(block: Block) -> Criterion:
    block.allow(("likelihood", "moments", "match", "subject_to", "steps", "method", "simulation", "test"))
    if len(block.criteria) + bool(block.matches) != 1 or not block.free:
        message = "an `estimate` needs a `free` line, and one `likelihood` line, one `moments` line or `match` lines"
        raise ModelError(message, block.span)
    limits = [x for line in block.lines("subject_to") for x in _subject_to(block, line)]
    own: dict[str, Any] = {
        "calibrations": _calibrations(block),
        "nested": _is_nested(block),
        "simulated": _simulated(block),
        "tests": _tests(block),
        "steps": _steps(block),
    }
    if block.matches:
        return _distance(block, limits, own)
    (line,) = block.criteria
    scope, observations, terms = block.observed(line.terms, line.quantifier, line.span, not line.is_likelihood)
    kinds = ("information", "robust") if line.is_likelihood else ("robust",)
    own |= {"terms": terms, "is_likelihood": line.is_likelihood, "matches": tuple(limits)}
    found = block.estimation(Criterion, scope, observations, line.span, kinds, **own)
    if found.tests and line.is_likelihood and (found.errors == "robust" or found.simulated):
        message = "a likelihood-ratio test does not hold under robust errors or simulation"
        raise ModelError(message, block.lines("test")[0].span, "Divide the restriction's gap by its `se` instead.")
    return found


def _distance(block: Block, limits: list[Equation], own: dict[str, Any]) -> Criterion:
    for line in (*block.lines("weights"), *block.lines("errors")):
        hint = "Give a target its standard error with `match a = b within ERROR`."
        raise ModelError(f"`{line.word.name}` needs observations, and `match` lines have none", line.span, hint)
    targets, errors = [], {}
    for node in block.matches:
        target, scope = _equation(block, node.left, node.right, node.quantifier, node, "=")
        targets.append(target)
        block.group_scope.mentions.update(scope.mentions)
        if node.tolerance:
            errors[target] = block.symbols.fixed(node.tolerance, scope, "a standard error")
    own |= {"matches": (*targets, *limits), "tolerances": errors}
    return block.estimation(Criterion, block.group_scope, block.groups, block.span, **own)


def _equation(
    block: Block, left: t.Node, right: t.Node, quantifier: t.Quantifier, line: t.Node, relation: str
) -> tuple[Equation, Scope]:
    symbols = block.symbols
    scope, domain = symbols.free_statement([left, right], quantifier, block.groups.letters)
    origin = Origin(
        line.span, f"the {'match' if relation == '=' else 'constraint'} on line {line.span.line}", scope.mentions
    )
    return Equation(symbols.value(left, scope), symbols.value(right, scope), domain, origin, relation), scope


def _constraints(block: Block, node: t.Node, line: t.Clause, allowed: tuple[str, ...], hint: str) -> Iterator[Equation]:
    if isinstance(node, t.Group):
        yield from _constraints(block, node.inner, line, allowed, hint)
    elif isinstance(node, t.Operation) and node.operator == "and":
        for part in node.operands:
            yield from _constraints(block, part, line, allowed, hint)
    elif isinstance(node, t.Operation) and node.operator in allowed:
        larger, smaller = node.operands[:: -1 if node.operator == "<=" else 1]
        yield _equation(block, larger, smaller, line.quantifier, node, "==" if node.operator == "==" else ">=")[0]
    else:
        raise ModelError("this is not a constraint", node.span, hint)


def _subject_to(block: Block, line: t.Clause) -> list[Equation]:
    hint = "Write `subject_to a <= b`, with `<=`, `>=` or `==`; or give the name of a `calibrate` block."
    if line.value or line.by or not line.arguments:
        raise ModelError("`subject_to` is not written so", line.span, hint)
    written = (node for node in line.arguments if not _names_calibration(block, node))
    return [x for node in written for x in _constraints(block, node, line, ("<=", ">=", "=="), hint)]


def _names_calibration(block: Block, node: t.Node) -> bool:
    return isinstance(node, t.Name) and node.span.text in block.symbols.space.calibrations


def _calibrations(block: Block) -> tuple[str, ...]:
    nodes = [x for line in block.lines("subject_to") for x in line.arguments if _names_calibration(block, x)]
    freed = {x.name for x in block.free}
    for node in nodes:
        theirs = {x.target.name for x in block.symbols.space.calibrations[node.span.text].free}
        if twice := freed & theirs:
            raise ModelError(f"this frees `{min(twice)}` a second time", node.span, "Free it in one block only.")
        freed |= theirs
    return tuple(node.span.text for node in nodes)


def _tests(block: Block) -> dict[str, tuple[Equation, ...]]:
    return {
        name: tuple(_constraints(block, value, line, ("==",), TEST_HINT))
        for name, (value, line) in hypotheses(block).items()
    }


def _is_nested(block: Block) -> bool:
    node = block.argument("method", "nested")
    if node and node.span.text not in _METHODS:
        raise ModelError(f"there is no method `{node.span.text}`", node.span, "Write `mpec` or `nested`.")
    return bool(node and node.span.text == "nested")


def _simulated(block: Block) -> tuple[str, ...]:
    if (line := block.line("simulation")) is None:
        return ()
    sets = [x for x in line.arguments if isinstance(x, t.Name) and not x.indices]
    if not sets or len(sets) < len(line.arguments) or line.value or line.by or line.quantifier != t.Quantifier():
        raise ModelError("`simulation` is not written so", line.span, "Write `simulation SET`, for the set of draws.")
    return tuple(block.symbols.space.expect(node, t.Set).head.name for node in sets)


def _steps(block: Block) -> float:
    if (node := block.argument("steps", "2")) is None:
        return 2
    count = node.value if isinstance(node, t.Number) else 0
    if any(x.is_likelihood for x in block.criteria) or count < 1 or (math.isfinite(count) and count % 1):
        message = "`steps` goes with `moments` or `match`, and takes a whole number or `inf`"
        raise ModelError(message, block.lines("steps")[0].span)
    return count
