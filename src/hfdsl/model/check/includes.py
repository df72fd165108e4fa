"""Merges statements: a file's with those of the files that it extends, or a model's with a scenario's replacements."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from hfdsl.errors import ModelError, quote_names, suggest
from hfdsl.model.ir.statements import Origin
from hfdsl.model.resolve.node_checks import at_most_one, nodes_of_kind
from hfdsl.support.resources import find_model
from hfdsl.syntax import ast
from hfdsl.syntax.parser import parse_file
from .base_merging import merge_bases
from .base_models import BaseModel
from .market_imports import expand_imported_markets, inherit_from_replaced_market
from .statement_keys import all_statements, block_lines, statement_key, with_block_lines


def read_statements(path: Path) -> ast.Nodes:
    """Returns the statements of the file at `path`, merged with those of the files that it extends."""
    return merge_extended_files(parse_file(path), path)


def merge_extended_files(nodes: ast.Nodes, path: Path) -> ast.Nodes:
    """Merges `nodes`, the statements of the file at `path`, with the files that it or its markets extend.

    Lines such as `goods.conduct = bertrand` are applied too.
    """
    return _merge_file(nodes, path, ()).nodes


def _merge_file(nodes: ast.Nodes, path: Path, including: tuple[Path, ...]) -> BaseModel:
    """Returns the model of the file at `path`, whose own statements are `nodes`.

    `including` lists the files whose `extends` led to this one, so that a circle can be detected.
    """
    return merge_with_bases(nodes, partial(_read_base, including=(*including, path.resolve())))


def merge_with_bases(nodes: ast.Nodes, read_base: Callable[[ast.Text], BaseModel]) -> BaseModel:
    """Returns the model of a file whose own statements are `nodes`. `read_base` reads a file that it extends."""
    nodes = tuple(_with_market_base(node, read_base) for node in nodes)
    title = at_most_one(nodes_of_kind(nodes, ast.Title), "a file has one `model` line", "Remove this one.")
    if title and title.bases:
        merged, notes = merge_bases([(base, read_base(base.file)) for base in title.bases], nodes)
        nodes = tuple(_with_record_of_bases(title, merged, notes) if node is title else node for node in nodes)
        return BaseModel(apply_replacements(merged.nodes, nodes, may_add=True), merged.ancestors)
    statements = tuple(node for node in nodes if not isinstance(node, ast.ConductChange))
    return BaseModel(apply_replacements(statements, nodes_of_kind(nodes, ast.ConductChange), may_add=False))


def _with_record_of_bases(title: ast.Title, merged: BaseModel, notes: list[str]) -> ast.Title:
    """Returns `title` with its `notes` and `combined` filled in, if it or a model behind it extends several models.

    `merged` is the model that its bases make together, and `notes` are those on merging them.
    """
    statements = [node for nodes in merged.ancestors for node in nodes]
    titles = nodes_of_kind(statements, ast.Title)
    if all(len(node.bases) < 2 for node in (title, *titles)):
        return title
    places = {node.span.source: ast.Node(node.span) for node in statements}
    all_notes = dict.fromkeys([*(note for node in titles for note in node.notes), *notes])
    return replace(title, notes=tuple(all_notes), combined=tuple(places.values()))


def _read_base(file: ast.Text, including: tuple[Path, ...]) -> BaseModel:
    """Returns the model in `file`, which is a name after an `extends`.

    Raises `ModelError` if the file is not found, or if it is one of `including`, the files whose `extends` led here.
    """
    with Origin(file.span).error_location():
        path = find_model(file.value, file.span.source.folder)
        if path.resolve() in including:
            raise ModelError(f"`{path.name}` ends up extending itself")
    return _merge_file(parse_file(path), path, including)


def _with_market_base(node: ast.Node, read_base: Callable[[ast.Text], BaseModel]) -> ast.Node:
    """Returns `node` with its `base` read in, if it is a market that extends a file.

    The markets inside a scenario are treated likewise, and any other statement is returned as it is.
    """
    if isinstance(node, ast.Scenario):
        return replace(node, changes=tuple(_with_market_base(change, read_base) for change in node.changes))
    if isinstance(node, ast.Market) and node.extends:
        return replace(node, base=read_base(node.extends).nodes)
    return node


def _replace_statement(node: ast.Node, old: ast.Node, new: ast.Node) -> ast.Node:
    """Returns the statement `node` with `old` replaced by `new`. `old` may be `node` itself or a line of its block.

    If it is neither, `node` is returned as it is. A new constraint keeps the old one's multiplier. A new market that
    extends a file inherits the old market's inputs, and the trade, conduct and entry lines that it lacks.
    """
    if node is old:
        if isinstance(old, ast.Market) and isinstance(new, ast.Market) and new.base:
            return inherit_from_replaced_market(old, new)
        if isinstance(old, ast.Equation) and isinstance(new, ast.Equation):
            return replace(new, multiplier=old.multiplier)
        return new
    if not any(line is old for line in block_lines(node)):
        return node
    return with_block_lines(node, (_replace_statement(line, old, new) for line in block_lines(node)))


def apply_replacements(base: ast.Nodes, changes: Sequence[ast.Node], may_add: bool) -> ast.Nodes:
    """Returns `base` with each of the `changes` in the place of the statement that has its name or label.

    Then the markets that extend a file are written out, and last the changes of conduct are applied.

    Args:
        may_add: Whether a change that replaces nothing is appended, as in an extending file. If not, it is an error.
    """
    # A block that is rewritten in full loses its old lines. A change that shares a name with one of those lines
    # therefore replaces nothing, and is appended.
    full_blocks = [node for node in changes if block_lines(node) and not (isinstance(node, ast.Market) and node.base)]
    rewritten = set(map(statement_key, full_blocks)) if may_add else set()
    discarded = {id(line) for node in base if statement_key(node) in rewritten for line in block_lines(node)}
    nodes, seen_keys = base, set()
    appended: list[ast.Node] = []
    for change in changes:
        key = statement_key(change)
        if key is None:
            if may_add and not isinstance(change, ast.ConductChange):
                appended.append(change)
            continue
        _, name = key
        if key in seen_keys:
            raise ModelError(f"`{name}` is declared twice", change.span, "Rename or remove one of them.")
        seen_keys.add(key)
        targets = [old for old in all_statements(nodes) if statement_key(old) == key and id(old) not in discarded]
        if len(targets) > 1:
            hint = "Give those equations different labels, or replace a whole block."
            raise ModelError(f"more than one equation has the label `{name}`", change.span, hint)
        if targets:
            nodes = tuple(_replace_statement(node, targets[0], change) for node in nodes)
        elif may_add:
            appended.append(change)
        else:
            similar_keys = [statement_key(node) for node in all_statements(base) if type(node) is type(change)]
            known = [known_name for _, known_name in filter(None, similar_keys)]
            hint = suggest(name, known, f"It can replace {quote_names(known)}.")
            raise ModelError(f"the model has no `{name}` to replace", change.span, hint)
    nodes = expand_imported_markets((*nodes, *appended))
    for change in nodes_of_kind(changes, ast.ConductChange):
        nodes = _with_conduct(nodes, change)
    return nodes


def _with_conduct(nodes: ast.Nodes, change: ast.ConductChange) -> ast.Nodes:
    """Returns the statements with a new `conduct` line in the market that the change names."""
    markets = {node.head.name: node for node in nodes if isinstance(node, ast.Market)}
    if change.market.name not in markets:
        hint = suggest(change.market.name, markets, f"The markets are {quote_names(markets)}.")
        raise ModelError(f"there is no market `{change.market.name}`", change.market.span, hint)
    market = markets[change.market.name]
    items = (*(item for item in market.items if not isinstance(item, ast.Conduct)), change.conduct)
    return tuple(replace(market, items=items) if node is market else node for node in nodes)
