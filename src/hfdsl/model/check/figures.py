"""Checks `figure` blocks. Their expressions are evaluated only when a figure is drawn."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from hfdsl.errors import ModelError, listing, suggest
from hfdsl.model.ir.existence import presence
from hfdsl.model.ir.figures import Figure, Layer, PlotTerm  # noqa: F401  # MOVED
from hfdsl.model.ir.model import Domain, Origin, Quantity
from hfdsl.model.ir.nodes import ONE, RESPONSES, Expr, Key, Reduce, all_of, is_op
from hfdsl.model.ir.rewrite import all_leaves, letters_in
from hfdsl.model.resolve.scope import Scope, free_letters
from hfdsl.model.resolve.symbols import Symbols
from hfdsl.syntax import ast as t

KINDS = ("scatter", "line", "area", "bars", "stack", "histogram")
_SETTINGS = ("x", "y", "log", "scenarios")


class _Reading(Symbols):
    """Reads from the results what cannot be evaluated as written: integrals, and responses that solve again."""

    def __init__(self, symbols: Symbols) -> None:
        vars(self).update(vars(symbols))

    def definition(self, name: str) -> Quantity:
        quantity = super().definition(name)
        parts = (quantity.value, *quantity.domain.conditions)
        if any(self.integrates(leaf) or is_op(leaf, *RESPONSES) for part in parts for leaf in all_leaves(part)):
            return replace(quantity, value=quantity.ref, domain=Domain(quantity.domain.letters))
        return quantity

    def integrates(self, leaf: Expr) -> bool:
        return isinstance(leaf, Reduce) and any(self.space.is_continuum(x.set) for x in leaf.rule.bound)


def check_figure(node: t.Directive, declared: Symbols) -> Figure:
    figure, symbols = Figure(node.label.name, node.description), _Reading(declared)
    for clause in node.clauses:
        word = clause.word.name
        if word in KINDS:
            figure = replace(figure, layers=(*figure.layers, _layer(clause, symbols)))
        elif word in _SETTINGS:
            figure = replace(figure, **{word: _setting(clause, symbols)})  # type: ignore[arg-type]
        else:
            hint = suggest(word, (*KINDS, *_SETTINGS), f"Its lines start with {listing((*KINDS, *_SETTINGS))}.")
            raise ModelError(f"`{word}` is not a line of a figure", clause.word.span, hint)
    if not figure.layers:
        raise ModelError("this figure draws nothing", node.label.span, f"Add a line that starts with {listing(KINDS)}.")
    if len({layer.kind == "histogram" for layer in figure.layers}) > 1:
        raise ModelError("a histogram cannot share its axes with another kind", node.label.span, "Make two figures.")
    return figure


def _setting(clause: t.Clause, symbols: Symbols) -> str | tuple[str, ...]:
    word, arguments = clause.word.name, clause.arguments
    bare = arguments and not (clause.value or clause.by or clause.quantifier != t.Quantifier())
    if word in ("x", "y"):
        if not bare or len(arguments) > 1 or not isinstance(arguments[0], t.Text):
            raise ModelError(f"`{word}` takes the axis's label", clause.span, f'Write `{word} "text"`.')
        return arguments[0].value
    kind, known = ("axis", ["x", "y"]) if word == "log" else ("scenario", ["baseline", *symbols.space.scenarios])
    if not bare:
        raise ModelError(f"`{word}` takes a list of names", clause.span, f"Write `{word} {', '.join(known[:2])}`.")
    for span in (x.span for x in arguments if x.span.text not in known):
        raise ModelError(
            f"there is no {kind} `{span.text}`", span, suggest(span.text, known, f"Write {listing(known)}.")
        )
    return tuple(dict.fromkeys(x.span.text for x in arguments))


def _layer(clause: t.Clause, symbols: _Reading) -> Layer:
    kind, tests, binders = clause.word.name, clause.quantifier.conditions, clause.quantifier.binders
    parts = [*clause.arguments, *clause.by, *tests, *(binder.over for binder in binders)]
    scope, domain = symbols.statement(free_letters(parts, symbols.space.sets), t.Quantifier(binders), parts)
    terms, by = _terms(clause.arguments, scope, symbols), _terms(clause.by, scope, symbols)
    if clause.value or not terms or (kind == "area" and len(terms) != 2):
        form = {"area": "area LOW, HIGH by X", "histogram": "histogram X"}.get(kind, f"{kind} Y by X")
        raise ModelError(f"this does not say what the {kind} should show", clause.span, f"Write `{form}`.")
    if kind == "histogram" and not domain.letters:
        raise ModelError("a histogram needs a value for each element of a set", clause.span, "Use `bars`.")
    condition = all_of(*(symbols.value(test, scope) for test in tests))
    leaves = [leaf for part in (condition, *(term.value for term in (*terms, *by))) for leaf in all_leaves(part)]
    if any(symbols.space.is_continuum(name) for name in domain.sets):
        raise ModelError("a continuum has no rows to draw", clause.span, "Draw a formula along a set of points.")
    if any(map(symbols.integrates, leaves)):
        raise ModelError("a figure cannot integrate over a continuum", clause.span, "Name the sum with `let`.")
    keys = [PlotTerm(Key(letter), letter.set) for letter in domain.letters]
    across, groups = None, by
    if kind != "histogram" and (by or keys):
        across, *groups = by or keys[-1:]
        # A path along some letters is drawn once for each value of the others.
        if not groups and kind != "scatter":
            groups = [key for key in keys if not letters_in(key.value) <= letters_in(across.value)]
    weight = math.prod(map(symbols.mass, domain.letters), start=ONE)
    # Rows where the only term does not exist need not be listed, except as the gaps of a line.
    if len(terms) == 1 and kind != "line":
        domain = domain.where(*presence(terms[0].value, symbols.domain_of))
    origin = Origin(clause.span, mentions=scope.mentions)
    return Layer(kind, tuple(terms), across, tuple(groups), domain, condition, weight, origin)


def _terms(nodes: Sequence[t.Node], scope: Scope, symbols: Symbols) -> list[PlotTerm]:
    """Text after an expression is its label."""
    terms: list[PlotTerm] = []
    for before, node in zip((None, *nodes), nodes, strict=False):
        if not isinstance(node, t.Text):
            value = symbols.value(node, scope)
            terms.append(PlotTerm(value, value.indices[0].set if isinstance(value, Key) else _label(node, symbols)))
        elif before is None or isinstance(before, t.Text):
            raise ModelError("a label follows what it names", node.span, f"Write `EXPRESSION, {node.span.text}`.")
        else:
            terms[-1] = replace(terms[-1], label=node.value)
    return terms


def _label(node: t.Node, symbols: Symbols) -> str:
    if isinstance(node, t.Name) and all(index.span.text in symbols.space.letters for index in node.indices):
        return getattr(symbols.space.declared.get(node.name), "description", "") or node.name.replace("_", " ")
    return " ".join(node.span.text.split())
