"""The parameters that a conduct reads after `by`. A row that has no value of one acts alone."""

from __future__ import annotations

from collections.abc import Collection

from hfdsl.model.ir.model import Domain
from hfdsl.model.ir.nodes import FALSE, TRUE, Expr, Leaf, Op, Ref, all_of, any_of, choice, is_assigned, is_op
from hfdsl.model.ir.rewrite import map_leaves
from hfdsl.syntax import ast as t
from hfdsl.syntax.walk import walk, words
from .namespace import Namespace


def owner_names(space: Namespace) -> frozenset[str]:
    """The owners under the model's own conducts and under its scenarios', also those read through a `let` or function."""
    markets = tuple(x for x in space.declared.values() if isinstance(x, t.Market))
    waiting = words(tuple(x.owner for x in walk((markets, *space.scenarios.values())) if isinstance(x, t.Conduct)))
    read: set[str] = set()
    while waiting:
        read.add(name := waiting.pop())
        for node in (space.declared.get(name), space.functions.get(name)):
            waiting |= words(node.value) - read if isinstance(node, t.Definition | t.Function) else set()
    return frozenset(name for name in read if isinstance(space.declared.get(name), t.Parameter))


def with_assigned_cells(name: str, declared: Domain) -> Domain:
    """An owner exists where it is declared to, and wherever it has been assigned."""
    return Domain(declared.letters).where(
        any_of(all_of(*declared.conditions), is_assigned(Ref(name, declared.letters)))
    )


def with_unowned_rows(condition: Expr, owners: Collection[str]) -> Expr:
    """The condition, in which a row with no owner has one that differs from every other."""

    def change(leaf: Leaf) -> Expr:
        if is_op(leaf, "and", "or", "not", "if"):
            return Op(leaf.operator, *(map_leaves(part, change) for part in leaf.operands))
        read = [x for x in leaf.operands if isinstance(x, Ref) and x.target in owners]
        if read and is_op(leaf, "==", "!="):
            return choice(all_of(*(Op("exists", x) for x in read)), leaf, FALSE if leaf.operator == "==" else TRUE)
        return leaf

    return map_leaves(condition, change)
