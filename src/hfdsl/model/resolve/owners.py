"""Handles owners: the parameters that say who owns each firm, as `owner` does in `conduct bertrand by owner[f]`.

A row of a market for which the owner has no value acts alone.
"""

from collections.abc import Collection

from hfdsl.model.ir.nodes import FALSE, TRUE, Expr, Leaf, Op, Ref, all_of, any_of, assigned_condition, if_else, is_op
from hfdsl.model.ir.rewrite import map_leaves
from hfdsl.model.ir.statements import Domain
from hfdsl.syntax import ast
from hfdsl.syntax.walk import identifiers_in, walk
from .namespace import Namespace


def find_owner_parameters(namespace: Namespace) -> frozenset[str]:
    """Returns the names of the parameters that any conduct reads after `by`, in the model or in a scenario.

    A parameter that is read only through a `let` or a function counts too.
    """
    markets = [node for node in namespace.declared.values() if isinstance(node, ast.Market)]
    conducts = [node for node in walk((*markets, *namespace.scenarios.values())) if isinstance(node, ast.Conduct)]
    pending = identifiers_in(tuple(conduct.owner for conduct in conducts))
    reached: set[str] = set()
    while pending:
        name = pending.pop()
        reached.add(name)
        for node in (namespace.declared.get(name), namespace.functions.get(name)):
            if isinstance(node, ast.Definition | ast.Function):
                pending |= identifiers_in(node.value) - reached
    return frozenset(name for name in reached if namespace.is_declared_as(name, ast.Parameter))


def with_assigned_cells(owner: str, declared: Domain) -> Domain:
    """Returns the domain of the parameter `owner`: its `declared` cells, and any that are assigned a value later.

    A merger scenario can then give an owner to a firm that was declared without one.
    """
    exists = any_of(all_of(*declared.conditions), assigned_condition(Ref(owner, declared.letters)))
    return Domain(declared.letters).with_conditions(exists)


def with_unowned_rows(condition: Expr, owners: Collection[str]) -> Expr:
    """Rewrites `condition` so that, on a row with no owner, `owner[f] == x` is false and `owner[f] != x` is true.

    `owners` holds the names of the owner parameters. To read one where it does not exist would otherwise be an error.
    """

    def guard_comparison(leaf: Leaf) -> Expr:
        if is_op(leaf, "and", "or", "not", "if"):
            return leaf.map_operands(lambda operand: map_leaves(operand, guard_comparison))
        compared = [operand for operand in leaf.operands if isinstance(operand, Ref) and operand.target in owners]
        if compared and is_op(leaf, "==", "!="):
            is_owned = all_of(*(Op("exists", owner) for owner in compared))
            return if_else(is_owned, leaf, FALSE if leaf.operator == "==" else TRUE)
        return leaf

    return map_leaves(condition, guard_comparison)
