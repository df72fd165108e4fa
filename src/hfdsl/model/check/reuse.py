"""Lets the check of a scenario take over the statements that the check of its parent has already been through."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.resolve.resolver import Resolver
from hfdsl.syntax import ast
from hfdsl.syntax.walk import identifiers_in
from .statement_keys import all_statements

_Checked = TypeVar("_Checked")
_Node = TypeVar("_Node", bound=ast.Node)
# The statements whose formulas are written out wherever their names are used.
_INLINED = (ast.Definition, ast.Function, ast.Maximize)


class StatementChecks:
    """Runs the checks of single statements, and keeps their results for the scenarios that start from this model.

    A statement's result depends on its own text, on the formulas that it inlines, and on the *interface* of the model:
    which names are declared, as what, and in which cells they exist. A result of `parent` is taken over if the first
    two are unchanged. The interface is known only afterwards, so the caller must then ask `has_same_interface`.

    Attributes:
        resolver: The resolver of the model that `nodes` make up.
    """

    def __init__(self, nodes: Sequence[ast.Node], resolver: Resolver, parent: "StatementChecks | None" = None) -> None:
        self.resolver = resolver
        # Statements are known by their `id`, since their hash would visit their whole tree. The list keeps them alive.
        self._statements = all_statements(nodes)
        self._results: dict[tuple[int, object], Any] = {}
        self._readers: dict[str, list[ast.Node]] | None = None
        if parent:
            valid = parent._find_unchanged(self._statements)
            self._results = {key: result for key, result in parent._results.items() if key[0] in valid}
            for node in self._statements:
                if isinstance(node, ast.Definition | ast.Maximize) and id(node) in valid:
                    resolver.adopt_definition(parent.resolver.definition_of(node.head.name))

    def run(self, check: Callable[[_Node, Resolver], _Checked], node: _Node) -> _Checked:
        """Returns `check(node, resolver)`, or the result of that check which the statement `node` already has."""
        key = id(node), check
        if key not in self._results:
            self._results[key] = check(node, self.resolver)
        result: _Checked = self._results[key]
        return result

    def _find_unchanged(self, statements: Iterable[ast.Node]) -> set[int]:
        """Returns the `id` of each statement that is among `statements`, and inlines only such as are too."""
        if self._readers is None:
            self._readers = {}
            for node in self._statements:
                for name in identifiers_in(node):
                    self._readers.setdefault(name, []).append(node)
        kept = set(map(id, statements))
        pending = [node for node in self._statements if id(node) not in kept]
        outdated = set(map(id, pending))
        for node in pending:
            for reader in self._readers.get(node.head.name, ()) if isinstance(node, _INLINED) else ():
                if id(reader) not in outdated:
                    outdated.add(id(reader))
                    pending.append(reader)
        return set(map(id, self._statements)) - outdated


def has_same_interface(model: CheckedModel, resolver: Resolver, parent: CheckedModel, earlier: Resolver) -> bool:
    """Returns whether a statement means the same in `model` as in `parent`, if it inlines the same formulas.

    `resolver` and `earlier` are the resolvers of the two models.
    """
    return _interface(model, resolver) == _interface(parent, earlier)


def _interface(model: CheckedModel, resolver: Resolver) -> tuple[object, ...]:
    """Returns all that the check of a statement can learn about the others, apart from the formulas that it inlines."""
    namespace = resolver.namespace
    quantities = {name: (x.role, resolver.domain_of(name)) for name, x in model.quantities.items() if not x.is_internal}
    # What these declare is read from their text, so they must be the very same statements.
    tables_and_sets = (node for node in namespace.declared.values() if isinstance(node, ast.Data | ast.Set))
    as_written = [*tables_and_sets, *namespace.estimates.values()]
    markets = {name: market.head.name for name, market in namespace.market_of.items()}
    trades = {x.name: (x.quantity, x.price, x.rows, x.buys) for x in model.markets}
    kinds = {name: type(node) for name, node in namespace.declared.items()}
    return kinds, quantities, list(map(id, as_written)), markets, trades, model.masses, resolver.owners
