"""Checks `figure` blocks. A new kind of layer is a word in `_LAYER_KINDS`, and its drawing in `hfdsl.results`."""

import math
from collections.abc import Sequence
from dataclasses import replace

from hfdsl.errors import ModelError, quote_names, suggest
from hfdsl.model.ir.existence import existence_conditions
from hfdsl.model.ir.figures import Figure, Layer, PlotTerm
from hfdsl.model.ir.nodes import ONE, RESPONSE_OPERATORS, Key, all_of, is_op
from hfdsl.model.ir.rewrite import all_leaves, letters_in
from hfdsl.model.ir.statements import Domain, Origin, Quantity
from hfdsl.model.resolve.namespace import Namespace
from hfdsl.model.resolve.node_checks import bare_name
from hfdsl.model.resolve.resolver import Resolver
from hfdsl.model.resolve.scope import Scope, free_letters
from hfdsl.syntax import ast

_LAYER_KINDS = ("scatter", "line", "area", "bars", "stack", "histogram")
_LINE_WORDS = (*_LAYER_KINDS, "x", "y", "log", "scenarios")


class _FigureResolver(Resolver):
    """Resolves a figure's expressions, which are evaluated on the results after solving.

    A `let` that holds an integral or a response such as `after(...)` cannot be evaluated there. So it is not written
    out, but read from the results by its name.
    """

    def __init__(self, resolver: Resolver) -> None:
        # It shares all the state of the model's resolver, so that no declaration is resolved twice.
        vars(self).update(vars(resolver))

    def definition_of(self, name: str) -> Quantity:
        """Returns the formula and the domain of the `let`, report or objective `name`.

        If they hold an integral or a response, the formula becomes a plain reference to `name`, to be read from the
        results.
        """
        definition = super().definition_of(name)
        leaves = (leaf for term in (definition.formula, *definition.domain.conditions) for leaf in all_leaves(term))
        if any(self.is_integral(leaf) or is_op(leaf, *RESPONSE_OPERATORS) for leaf in leaves):
            return replace(definition, value=definition.ref, domain=Domain(definition.domain.letters))
        return definition


def check_figure(node: ast.Directive, model_resolver: Resolver) -> Figure:
    """Checks a `figure` block. Each line adds a layer or makes a setting, and a later setting replaces an earlier."""
    figure, resolver = Figure(node.label.name, node.description), _FigureResolver(model_resolver)
    for line in node.clauses:
        match line.word.name:
            case word if word in _LAYER_KINDS:
                figure = replace(figure, layers=(*figure.layers, _check_layer(line, resolver)))
            case "x":
                figure = replace(figure, x=_check_axis_label(line))
            case "y":
                figure = replace(figure, y=_check_axis_label(line))
            case "log":
                figure = replace(figure, log=_check_name_list(line, "axis", ["x", "y"]))
            case "scenarios":
                known = ["baseline", *resolver.namespace.scenarios]
                figure = replace(figure, scenarios=_check_name_list(line, "scenario", known))
            case word:
                hint = suggest(word, _LINE_WORDS, f"Its lines start with {quote_names(_LINE_WORDS)}.")
                raise ModelError(f"`{word}` is not a line of a figure", line.word.span, hint)
    if not figure.layers:
        hint = f"Add a line that starts with {quote_names(_LAYER_KINDS)}."
        raise ModelError("this figure draws nothing", node.label.span, hint)
    if len({layer.kind == "histogram" for layer in figure.layers}) > 1:
        raise ModelError("a histogram cannot share its axes with another kind", node.label.span, "Make two figures.")
    return figure


def _check_axis_label(line: ast.Clause) -> str:
    """Returns the text of a line `x "text"` or `y "text"`."""
    match line.arguments:
        case (ast.Text() as label,) if line.is_list and line.quantifier.is_empty:
            return label.value
    raise ModelError(f"`{line.word.name}` takes the axis's label", line.span, f'Write `{line.word.name} "text"`.')


def _check_name_list(line: ast.Clause, noun: str, known: Sequence[str]) -> tuple[str, ...]:
    """Returns the distinct names in a line such as `log x, y`.

    A name that is not in `known` raises `ModelError`. `noun`, such as "axis", is what the message calls a name.
    """
    word = line.word.name
    if not line.is_list or not line.quantifier.is_empty:
        raise ModelError(f"`{word}` takes a list of names", line.span, f"Write `{word} {', '.join(known[:2])}`.")
    for argument in line.arguments:
        if (name := bare_name(argument)) not in known:
            hint = suggest(name, known, f"Write {quote_names(known)}.")
            raise ModelError(f"there is no {noun} `{name}`", argument.span, hint)
    return tuple(dict.fromkeys(map(bare_name, line.arguments)))


def _check_layer(line: ast.Clause, resolver: Resolver) -> Layer:
    """Checks a line that draws: `KIND values by horizontal, groups for ... if ...`."""
    kind, binders, tests = line.word.name, line.quantifier.binders, line.quantifier.conditions
    body = [*line.arguments, *line.by, *tests, *(binder.over for binder in binders)]
    scope, rows = resolver.statement_scope(free_letters(body, resolver.namespace.sets), ast.Quantifier(binders), body)
    terms, by_terms = _check_terms(line.arguments, scope, resolver), _check_terms(line.by, scope, resolver)
    if line.value or not terms or (kind == "area" and len(terms) != 2):
        form = {"area": "area LOW, HIGH by X", "histogram": "histogram X"}.get(kind, f"{kind} Y by X")
        raise ModelError(f"this does not say what the {kind} should show", line.span, f"Write `{form}`.")
    if kind == "histogram" and not rows.letters:
        raise ModelError("a histogram needs a value for each element of a set", line.span, "Use `bars`.")
    condition = all_of(*(resolver.resolve(test, scope) for test in tests))
    if any(map(resolver.namespace.is_continuum, rows.sets)):
        raise ModelError("a continuum has no rows to draw", line.span, "Draw a formula along a set of points.")
    expressions = (condition, *(term.value for term in (*terms, *by_terms)))
    if any(resolver.is_integral(leaf) for expression in expressions for leaf in all_leaves(expression)):
        raise ModelError("a figure cannot integrate over a continuum", line.span, "Name the sum with `let`.")
    horizontal, groups = _pick_axis_and_groups(kind, by_terms, rows)
    weight = math.prod(map(resolver.mass_of, rows.letters), start=ONE)
    # Rows where the only term does not exist need not be listed, except as the gaps of a line.
    if len(terms) == 1 and kind != "line":
        rows = rows.with_conditions(*existence_conditions(terms[0].value, resolver.domain_of))
    origin = Origin(line.span, mentions=scope.mentions)
    return Layer(kind, tuple(terms), horizontal, tuple(groups), rows, condition, weight, origin)


def _pick_axis_and_groups(kind: str, by_terms: list[PlotTerm], rows: Domain) -> tuple[PlotTerm | None, list[PlotTerm]]:
    """Returns the horizontal axis of a layer of this `kind`, and the terms that split its `rows` into series.

    `by_terms` are the terms after `by`. The first is the axis, and the others split the rows. Without any, the axis is
    the last index letter. If no term splits the rows, the letters that the axis does not read do, except in a scatter.
    The axis is None for a histogram, and if there are neither terms nor letters.
    """
    letters = [PlotTerm(Key(letter), letter.set) for letter in rows.letters]
    if kind == "histogram" or not (by_terms or letters):
        return None, by_terms
    horizontal, *groups = by_terms or letters[-1:]
    if not groups and kind != "scatter":
        # A path along some letters is drawn once for each value of the others.
        groups = [letter for letter in letters if not letters_in(letter.value) <= letters_in(horizontal.value)]
    return horizontal, groups


def _check_terms(nodes: Sequence[ast.Node], scope: Scope, resolver: Resolver) -> list[PlotTerm]:
    """Resolves a list of expressions. Each may be followed by a text, which is then its label."""
    terms: list[PlotTerm] = []
    for previous, node in zip((None, *nodes), nodes, strict=False):
        if not isinstance(node, ast.Text):
            value = resolver.resolve(node, scope)
            label = value.indices[0].set if isinstance(value, Key) else _default_label(node, resolver.namespace)
            terms.append(PlotTerm(value, label))
        elif previous is None or isinstance(previous, ast.Text):
            raise ModelError("a label follows what it names", node.span, f"Write `EXPRESSION, {node.span.text}`.")
        else:
            terms[-1] = replace(terms[-1], label=node.value)
    return terms


def _default_label(node: ast.Node, namespace: Namespace) -> str:
    """Returns the label for the expression `node`, where the figure gives none.

    A plain reference such as `x[f]` is labelled by the quantity's description, or else by its name. Any other
    expression is labelled by its text.
    """
    if isinstance(node, ast.Name) and all(bare_name(index) in namespace.letters for index in node.indices):
        return getattr(namespace.declared.get(node.name), "description", "") or node.name.replace("_", " ")
    return " ".join(node.span.text.split())
