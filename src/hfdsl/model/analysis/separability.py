"""Finds the indices across which a set of equations has no links, such as sectors or years."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence

from hfdsl.model.ir.model import Equation, Model, ancestry
from hfdsl.model.ir.nodes import Expr, Index, Key, Reduce, Ref, is_op
from hfdsl.model.ir.rewrite import names_in, outer_leaves, substitute_index, unfold


def coordinate(indices: Sequence[Index], term: Index, model: Model) -> Index | None:
    """The term itself among the indices and their ancestors, or else the only one of its set."""
    found = [x for index in indices for x in ancestry(index, model.sets) if x.set == term.set]
    return term if term in found else found[0] if len(found) == 1 else None


def references(expression: Expr, variables: Collection[str], ties: dict[Index, Index]) -> Iterator[tuple[Ref, dict]]:
    """Each reference to a variable, with the indices that the sums around it hold equal."""
    for leaf in outer_leaves(expression):
        if names_in(leaf).isdisjoint(variables):
            continue
        if isinstance(leaf, Ref) and leaf.target in variables:
            yield leaf, ties
        for operand in leaf.operands:
            yield from references(operand, variables, ties)
        if isinstance(leaf, Reduce):
            _, conditions, body = unfold(leaf)
            pairs = [part.operands for part in conditions if is_op(part, "==")]
            inner = {
                a.indices[0]: substitute_index(b.indices[0], ties)
                for a, b in pairs
                if isinstance(a, Key) and isinstance(b, Key)
            }
            for part in (body, *conditions):
                yield from references(part, variables, {**ties, **inner})


def separates(term: Index, equations: Sequence[Equation], variables: Collection[str], model: Model) -> bool:
    """Whether each equation reads the variables at its own element of the term's set only."""
    for equation in equations:
        own = coordinate(equation.domain.letters, term, model)
        for ref, ties in references(equation.left - equation.right, variables, {}):
            domain = model.domain_of(ref.target)
            declared = coordinate(domain.letters, term, model)
            if own is None or declared is None:
                return False
            there = substitute_index(declared, dict(zip(domain.letters, ref.indices, strict=True)))
            if substitute_index(there, ties) != own:
                return False
    return True
