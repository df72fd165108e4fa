"""Finds the indices across which a system of equations has no links, so that sectors or years can be solved apart."""

from collections.abc import Collection, Iterator, Mapping, Sequence

from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import Expr, Index, Key, Leaf, Reduce, Ref, is_op
from hfdsl.model.ir.rewrite import (
    has_any,
    letters_in,
    letters_in_index,
    names_in,
    open_reduction,
    outer_leaves,
    substitute_in_index,
)
from hfdsl.model.ir.sets import ancestry
from hfdsl.model.ir.statements import Equation

# Maps an index inside sums to the outer index that their conditions make it equal to. Inside `sum(... for g in s)`, it
# maps the sector of `g` to `s`.
Ties = Mapping[Index, Index]


def find_matching_index(indices: Sequence[Index], wanted: Index, model: CheckedModel) -> Index | None:
    """Returns the index that corresponds to `wanted`, from among `indices` and their ancestors.

    This is `wanted` itself if it is among them, and otherwise the only one over the same set. The result is None if
    there is no such index, or more than one. For the indices `(f, j)` and a wanted sector `s`, it is the sector of `f`.
    """
    candidates = [x for index in indices for x in ancestry(index, model.sets) if x.set == wanted.set]
    if wanted in candidates:
        return wanted
    return candidates[0] if len(candidates) == 1 else None


def find_references(expression: Expr, variables: Collection[str], ties: Ties) -> Iterator[tuple[Ref, Ties]]:
    """Yields each distinct reference in `expression` to one of the `variables`, with the ties that hold there.

    It looks inside operations and sums, and gives each sum fresh letters. A tie maps an index inside a sum to the outer
    index that the sum's condition makes it equal: `for g in s` ties the sector of `g` to `s`. The argument `ties` has
    the ties of any sums around `expression`, and is `{}` if there are none.
    """
    seen: set[tuple[Leaf, tuple[tuple[Index, Index], ...]]] = set()

    def search(template: Expr, ties: Ties) -> Iterator[tuple[Ref, Ties]]:
        for leaf in outer_leaves(template):
            # A leaf is searched again only if the ties of its own letters differ.
            key = leaf, tuple(x for x in ties.items() if letters_in_index(x[0]) <= letters_in(leaf))
            if key in seen or not has_any(names_in(leaf), variables):
                continue
            seen.add(key)
            if isinstance(leaf, Ref) and leaf.target in variables:
                yield leaf, ties
            for operand in leaf.operands:
                yield from search(operand, ties)
            if isinstance(leaf, Reduce):
                _, conditions, summand = open_reduction(leaf)
                inner_ties = dict(ties)
                for inner, outer in (condition.operands for condition in conditions if is_op(condition, "==")):
                    if isinstance(inner, Key) and isinstance(outer, Key):
                        inner_ties[inner.indices[0]] = substitute_in_index(outer.indices[0], ties)
                for part in (summand, *conditions):
                    yield from search(part, inner_ties)

    return search(expression, ties)


def is_separable_by(
    index: Index, equations: Sequence[Equation], variables: Collection[str], model: CheckedModel
) -> bool:
    """Returns whether the `equations` split into independent systems in the `variables`, one per value of `index`.

    If `index` is a sector, for example, each equation that reads the variables must belong to one sector, and read them
    in that sector alone.
    """
    for equation in equations:
        equation_element = find_matching_index(equation.domain.letters, index, model)
        for ref, ties in find_references(equation.residual, variables, {}):
            letters = model.domain_of(ref.target).letters
            declared_element = find_matching_index(letters, index, model)
            if equation_element is None or declared_element is None:
                return False
            element_read = substitute_in_index(declared_element, dict(zip(letters, ref.indices, strict=True)))
            if substitute_in_index(element_read, ties) != equation_element:
                return False
    return True
