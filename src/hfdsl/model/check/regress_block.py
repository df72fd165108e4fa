"""Checks an `estimate` block that has a `regress` line."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from hfdsl.errors import ModelError
from hfdsl.model.ir.estimation import Regression  # noqa: F401  # MOVED
from hfdsl.model.ir.existence import presence
from hfdsl.model.ir.model import Domain, Origin, Selection
from hfdsl.model.ir.nodes import FALSE, ZERO, Column, Expr, IndexLetter, Leaf, Op, Ref, all_of, any_of, is_op
from hfdsl.model.ir.rewrite import all_leaves, index_values, letters_in, outer_leaves
from hfdsl.model.resolve.scope import Scope
from hfdsl.syntax import ast as t
from .estimate_block import Block
from .hypotheses import TEST_HINT, hypotheses
from .regress_terms import Series, TermReader

WORDS = ("regress",)
_LINES = ("controls", "absorb", "instruments", "differences", "steps", "first_step", "noise", "residual")


def check(block: Block) -> Regression:
    block.allow((*WORDS, *_LINES, "subject_to", "test"))
    line, symbols = block.lines("regress")[0], block.symbols
    if block.line("regress") and (len(line.arguments) != 1 or line.by):
        hint = "Write `regress y[f, t] = b * x[f, t] for f in firm for t in year`."
        raise ModelError("`regress` takes one equation", line.span, hint)
    if not block.free and not block.lines("residual"):
        raise ModelError("a regression needs a `free` line or a `residual` line", block.span)
    sides = [line.arguments[0], line.value or t.Number(line.span, 0)]
    scope, observed, _ = block.observed(sides, line.quantifier, line.span)
    outcome, explained = (symbols.fixed(side, scope, "a regression") for side in sides)
    reader, noise = TermReader(symbols, scope), block.argument("noise", "e[f, t]")
    kept = _residual(block, scope)
    # A block that only keeps residuals frees no cell of them.
    nothing = (Selection(kept.target, FALSE, Origin(line.span)),) if kept else ()
    constraints = [x for own in block.lines("subject_to") for x in _constraints(block, own)]
    found = block.estimation(
        Regression,
        scope,
        observed,
        line.span,
        free=block.free or nothing,
        terms=(outcome - explained,),
        outcome=outcome,
        controls=reader.terms(block.lines("controls"), with_lags=False),
        absorbed=tuple(_absorbed(block, scope)),
        instruments=reader.terms(block.lines("instruments"), with_lags=True),
        differences=reader.terms(block.lines("differences"), with_lags=True),
        steps=block.count("steps", "1"),
        first_step=block.count("first_step", '"identity"') or Regression.first_step,
        noise=symbols.fixed(noise, scope, "a regression") if noise else ZERO,
        residual=kept,
        limits=tuple(gap for operator, gap in constraints if operator != "=="),
        equalities=tuple(gap for operator, gap in constraints if operator == "=="),
        tests=_tests(block),
    )
    _check_combination(block, found)
    return _with_rows(block, found, line, scope)


def _absorbed(block: Block, scope: Scope) -> Iterator[Expr]:
    for line in block.lines("absorb"):
        if not line.arguments or line.value or line.by or line.quantifier.binders:
            raise ModelError("`absorb` is not written so", line.span, "Write `absorb f, joint(s, t)`.")
        switch = all_of(*(block.symbols.fixed(x, Scope(), "a condition") for x in line.quantifier.conditions))
        # An effect that is switched off leaves a constant.
        yield from (Op("if", switch, block.symbols.fixed(x, scope, "a fixed effect"), ZERO) for x in line.arguments)


def _residual(block: Block, scope: Scope) -> Ref | None:
    if (node := block.argument("residual", "e[f, t]")) is None:
        return None
    target = block.symbols.fixed(node, scope, "`residual`")
    if not isinstance(target, Ref) or target.version or target.target in [x.name for x in block.free]:
        hint = "Declare it as `param e[f, t] = 0`, and do not free it."
        raise ModelError("`residual` names the parameter that keeps the residuals", node.span, hint)
    return target


def _gaps(
    block: Block, node: t.Node, line: t.Clause, operators: tuple[str, ...], hint: str
) -> list[tuple[str, Series]]:
    """Each comparison's operator, and its greater side less the other."""
    found = []
    for test in _conjuncts(node):
        if not isinstance(test, t.Operation) or test.operator not in operators:
            raise ModelError("this is not a constraint", test.span, hint)
        gap = replace(test, operator="-", operands=test.operands[:: -1 if test.operator == "<=" else 1])
        found.append((test.operator, TermReader(block.symbols, block.group_scope).series(gap, line.quantifier)))
    return found


def _constraints(block: Block, line: t.Clause) -> list[tuple[str, Series]]:
    hint = "Write `subject_to a + b <= 1`, with `<=`, `>=` or `==`."
    if line.value or line.by or not line.arguments:
        raise ModelError("`subject_to` is not written so", line.span, hint)
    return [x for node in line.arguments for x in _gaps(block, node, line, ("<=", ">=", "=="), hint)]


def _tests(block: Block) -> dict[str, tuple[Series, ...]]:
    return {
        name: tuple(gap for _, gap in _gaps(block, value, line, ("==",), TEST_HINT))
        for name, (value, line) in hypotheses(block).items()
    }


def _check_combination(block: Block, regression: Regression) -> None:
    barred = ("noise", "residual", "subject_to", "weights", "starts") if regression.is_dynamic else ("first_step",)
    for line in (x for word in barred for x in block.lines(word)):
        relation = "does not go" if regression.is_dynamic else "goes only"
        raise ModelError(f"`{line.word.name}` {relation} with `differences` or `lags`", line.span)
    if regression.is_dynamic and len(set(regression.observations.letters) - set(regression.groups.letters)) < 2:
        hint = "End the `regress` line with `for f in firm for t in year`: its last letter is the period."
        raise ModelError("`differences` and `lags` need a panel", regression.origin.span, hint)
    if regression.is_dynamic:
        _check_period(regression)


def _check_period(regression: Regression) -> None:
    shifts = (value for leaf in all_leaves(regression.terms[0]) for value in index_values(leaf) if value.is_Add)
    lagged = {x for value in shifts for x in letters_in(value)}
    *units, period = regression.observations.letters
    if period not in lagged and (others := lagged.intersection(units) - set(regression.groups.letters)):
        message = f"the last letter, `{period.name}`, is taken as the period, but the lags are of `{others.pop().name}`"
        raise ModelError(message, regression.origin.span, "End the line with `for f in firm for t in year`.")


def _with_rows(block: Block, regression: Regression, line: t.Clause, scope: Scope) -> Regression:
    """Sorts the conditions into those that say which rows a group has, and those that leave some of them out."""
    groups, own = regression.groups, regression.observations.letters
    binders = t.Quantifier(line.quantifier.binders)
    nested = block.symbols.free_statement([*line.arguments, *filter(None, [line.value])], binders, groups.letters)[1]
    defining = [*(groups.at(x, regression.group_indices) for x in groups.conditions), *nested.conditions]
    filters = []
    for node in (part for test in line.quantifier.conditions for part in _conjuncts(test)):
        condition = block.symbols.fixed(node, scope, "a condition")
        if letters_in(condition) & set(groups.letters) and not letters_in(condition) <= set(groups.letters):
            defining.append(condition)
        else:
            filters.append((condition, " ".join(node.span.text.split())))
    offered = _offered(block, regression.terms[0], {x for x in own if x not in groups.letters})
    return replace(regression, observations=Domain(own).where(*defining, offered), filters=tuple(filters))


def _conjuncts(test: t.Node) -> list[t.Node]:
    if isinstance(test, t.Operation) and test.operator == "and":
        return [part for operand in test.operands for part in _conjuncts(operand)]
    return [test]


def _read(value: Expr) -> Iterator[Leaf]:
    for leaf in outer_leaves(value):
        yield from [leaf] if isinstance(leaf, Ref | Column) or is_op(leaf, "column") else ()
        if not is_op(leaf, "column"):
            # The condition of a choice says nothing of whether there is a row.
            yield from (inner for part in leaf.operands[is_op(leaf, "if") :] for inner in _read(part))


def _offered(block: Block, residual: Expr, own: set[IndexLetter]) -> Expr:
    """A panel has no row where nothing that the equation reads exists."""
    read = [leaf for leaf in _read(residual) if own <= letters_in(leaf)]
    current = [leaf for leaf in read if isinstance(leaf, Ref) and not index_values(leaf)]
    if current:
        return any_of(*(all_of(*presence(leaf, block.symbols.domain_of)) for leaf in current))
    return any_of(*(Op("exists", leaf) for leaf in read)) if read else all_of()
