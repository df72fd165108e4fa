"""Describes a model that a file extends, and compares its statements with those of another."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

from hfdsl.model.resolve.namespace import declare_multiplier
from hfdsl.model.resolve.node_checks import nodes_of_kind
from hfdsl.syntax import ast
from hfdsl.syntax.walk import map_nodes, walk
from .statement_keys import StatementKey, all_statements, statement_key


@dataclass(frozen=True)
class BaseModel:
    """The statements of a model, with all that it extends merged in.

    Attributes:
        ancestors: The statements of each model that it extends, directly or not, as they were before any was replaced.
    """

    nodes: ast.Nodes
    ancestors: tuple[ast.Nodes, ...] = ()

    @cached_property
    def declared(self) -> dict[StatementKey, ast.Node]:
        """Each statement that has a name or a label, by its key. Lines of blocks and named multipliers count too."""
        statements = all_statements(self.nodes)
        statements += [
            declare_multiplier(x.multiplier) for x in nodes_of_kind(statements, ast.Equation) if x.multiplier
        ]
        return {key: node for node in statements if (key := statement_key(node)) and not isinstance(node, ast.Title)}

    @cached_property
    def sets(self) -> dict[str, ast.Set]:
        """The declarations of the sets, by name."""
        return {node.head.name: node for node in nodes_of_kind(self.nodes, ast.Set)}

    @cached_property
    def letters(self) -> dict[str, str]:
        """The set of each index letter. That includes a letter which only a `for` introduces, as in `for h in firm`."""
        binders = nodes_of_kind(walk(self.nodes), ast.Binder)
        undeclared = {binder.letter.name: binder.over.name for binder in binders if binder.over.name in self.sets}
        return undeclared | {letter: name for name, node in self.sets.items() for letter in index_letters(node)}

    def has_inherited(self, node: ast.Node) -> bool:
        """Tells whether this very statement, from the same place in the same file, is in a model that this extends."""
        earlier = (old for nodes in self.ancestors for old in all_statements(nodes))
        return any(have_one_origin(old, node) and are_alike(old, node) for old in earlier)


def index_letters(node: ast.Declaration) -> list[str]:
    """Returns the letters in the brackets after the declared name."""
    return [index.name for index in node.head.indices if isinstance(index, ast.Name)]


def have_one_origin(first: ast.Node, second: ast.Node) -> bool:
    """Tells whether both statements start at one place of one file, by whatever path that file was reached."""
    if first.span.start != second.span.start:
        return False
    return len({os.path.realpath(x.folder / x.name) for x in (first.span.source, second.span.source)}) == 1


def are_alike(first: ast.Node, second: ast.Node) -> bool:
    """Tells whether two statements say the same, apart from their layout, their descriptions and a set's letters."""
    # A node's `repr` leaves out its span.
    return type(first) is type(second) and repr(map_nodes(first, _essence)) == repr(map_nodes(second, _essence))


def _essence(node: ast.Node | ast.Quantifier) -> ast.Node | ast.Quantifier:
    """Returns the node without the parts that do not change its meaning, and with a data file's path made absolute."""
    match node:
        case ast.Parameter() | ast.Variable() | ast.Definition():
            return replace(node, description="")
        case ast.Set():
            return replace(node, head=replace(node.head, indices=()), former_names=())
        case ast.Data():
            return replace(node, path=replace(node.path, value=os.path.realpath(node.file)))
    return node


def describe_places(nodes: Iterable[ast.Node]) -> str:
    """Returns a phrase such as "a.hfm:3 and b.hfm:8"."""
    return " and ".join(f"{node.span.source.name}:{node.span.line}" for node in nodes)
