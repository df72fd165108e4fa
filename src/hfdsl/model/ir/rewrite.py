"""Reading and rewriting templates."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from functools import cache, cmp_to_key, lru_cache

import sympy

from .nodes import (
    ANY_VALUE,
    CACHE_SIZE,
    Expr,
    Index,
    IndexLetter,
    Key,
    Leaf,
    Lookup,
    Op,
    Parent,
    Reduce,
    ReductionBody,
    Ref,
    conjuncts,
    fresh_letter,
    is_op,
    lookup,
)

_CANONICAL = cmp_to_key(sympy.Basic.compare)


@lru_cache(CACHE_SIZE)
def outer_leaves(expression: Expr) -> tuple[Leaf, ...]:
    """The leaves that SymPy sees, in a fixed order."""
    if isinstance(expression, Leaf):
        return (expression,)
    return tuple(dict.fromkeys(leaf for part in expression.args for leaf in outer_leaves(part)))


def _root(index: Index) -> IndexLetter | Lookup:
    return _root(index.child) if isinstance(index, Parent) else index


def index_values(leaf: Leaf) -> list[Expr]:
    return [root.value for root in map(_root, leaf.indices) if isinstance(root, Lookup)]


@lru_cache(CACHE_SIZE)
def all_leaves(expression: Expr) -> tuple[Leaf, ...]:
    """Every leaf, also those inside operations, indices and sums."""
    found: dict[Leaf, None] = {}
    for leaf in outer_leaves(expression):
        found[leaf] = None
        inside = (*leaf.rule.conditions, *leaf.rule.operands) if isinstance(leaf, Reduce) else leaf.operands
        for part in (*inside, *index_values(leaf)):
            found.update(dict.fromkeys(all_leaves(part)))
    return tuple(found)


@lru_cache(CACHE_SIZE)
def names_in(expression: Expr, version: str = "") -> frozenset[str]:
    """The parameters and variables that the expression reads, of the current scenario unless another is named."""
    return frozenset(
        leaf.target for leaf in all_leaves(expression) if isinstance(leaf, Ref) and leaf.version == version
    )


def index_letters(index: Index) -> frozenset[IndexLetter]:
    root = _root(index)
    return frozenset([root]) if isinstance(root, IndexLetter) else letters_in(root.value)


@lru_cache(CACHE_SIZE)
def letters_in(expression: Expr) -> frozenset[IndexLetter]:
    """The index letters that stand free in the expression."""
    leaves = outer_leaves(expression)
    return frozenset().union(
        *(index_letters(index) for leaf in leaves for index in leaf.indices),
        *(letters_in(operand) for leaf in leaves for operand in leaf.operands),
    )


def map_leaves(expression: Expr, change: Callable[[Leaf], Expr]) -> Expr:
    changed = {leaf: new for leaf in outer_leaves(expression) if (new := change(leaf)) != leaf}
    return _replaced(expression, changed, {}) if changed else expression


def _replaced(e: Expr, changed: Mapping[Leaf, Expr], done: dict[Expr, Expr]) -> Expr:
    """As `xreplace`, but a part that stands in several places is rebuilt once."""
    if not e.args:
        return changed.get(e, e)
    if e not in done:
        old = outer_leaves(e)
        new = tuple(changed.get(leaf, leaf) for leaf in old)
        done[e] = e if new == old else _rebuilt(e, [_replaced(part, changed, done) for part in e.args], new)
    return done[e]


def _rebuilt(e: Expr, parts: list[Expr], leaves: tuple[Expr, ...]) -> Expr:
    """Where distinct leaves stay distinct leaves nothing new can simplify, and trying is slow."""
    if all(isinstance(leaf, Leaf) for leaf in leaves) and len(set(leaves)) == len(leaves):
        if e.is_Add or e.is_Mul:
            first = 1 if parts[0].is_Number else 0
            return e._from_args([*parts[:first], *sorted(parts[first:], key=_CANONICAL)], True)
        if isinstance(e, sympy.exp | sympy.Pow):
            return e.func(*parts, evaluate=False)
    return logarithm(*parts) if isinstance(e, sympy.log) else e.func(*parts)


def logarithm(value: Expr) -> Expr:
    """SymPy knows nothing about a leaf, so it can simplify no log of one, but is slow to find that out."""
    return sympy.log(value, evaluate=not outer_leaves(value))


def replace_leaves(expression: Expr, replacements: Mapping[Leaf, Expr]) -> Expr:
    """Replaces whole leaves, all at once, inside operations too but not inside sums."""

    @cache
    def change(leaf: Leaf) -> Expr:
        if leaf in replacements or not isinstance(leaf, Op):
            return replacements.get(leaf, leaf)
        return Op(leaf.operator, *(map_leaves(part, change) for part in leaf.operands))

    return map_leaves(expression, change)


class _Rewriter:
    """Replaces indices from the outside in, and then leaves from the inside out."""

    def __init__(self, on_index: Callable[[Index], Index | None], on_leaf: Callable[[Leaf], Expr] | None = None):
        self._on_index, self._on_leaf = on_index, on_leaf
        self._leaf = cache(self._rewrite_leaf)

    def __call__(self, expression: Expr) -> Expr:
        return map_leaves(expression, self._leaf)

    def index(self, index: Index) -> Index:
        if (new := self._on_index(index)) is not None:
            return new
        if isinstance(index, Parent):
            return Parent(self.index(index.child), index.set)
        return lookup(self(index.value), index.set) if isinstance(index, Lookup) else index

    def _rewrite_leaf(self, leaf: Leaf) -> Expr:
        parts = tuple(map(self.index, leaf.indices)), tuple(map(self, leaf.operands))
        new = leaf if parts == (leaf.indices, leaf.operands) and not isinstance(leaf, Key) else leaf.rebuilt(*parts)
        return self._on_leaf(new) if self._on_leaf and isinstance(new, Leaf) else new


def substitute(expression: Expr, mapping: Mapping) -> Expr:
    """Replaces indices, all at once."""
    moved = any(old != new for old, new in mapping.items())
    return _substitution(tuple(mapping.items()))(expression) if moved else expression


@lru_cache(1024)
def _substitution(pairs: tuple) -> _Rewriter:
    """It remembers each leaf that it has rewritten, and one change of letters is asked for again and again."""
    return _Rewriter(dict(pairs).get)


def substitute_index(index: Index, mapping: Mapping) -> Index:
    return _Rewriter(mapping.get).index(index)


def inline(expression: Expr, targets: Collection[str], definition: Callable[[Ref], Expr], version: str = "") -> Expr:
    """Replaces each reference to one of the targets by its definition, inside sums too."""

    def on_leaf(leaf: Leaf) -> Expr:
        if names_in(leaf, version).isdisjoint(targets):
            return leaf
        if isinstance(leaf, Reduce):
            conditions, operands = (tuple(map(rewriter, part)) for part in (leaf.rule.conditions, leaf.rule.operands))
            return Reduce(replace(leaf.rule, conditions=conjuncts(*conditions), operands=operands), leaf.indices)
        return (
            definition(leaf) if isinstance(leaf, Ref) and leaf.target in targets and leaf.version == version else leaf
        )

    rewriter = _Rewriter(lambda index: None, on_leaf)
    return expression if names_in(expression, version).isdisjoint(targets) else rewriter(expression)


def fold(kind: str, bound: Iterable[IndexLetter], conditions: Iterable[Expr], *operands: Expr) -> Reduce:
    """Closes a reduction over the `bound` letters. Equal reductions come out equal, whatever their letters."""
    renamed: dict[Index, Index] = {letter: IndexLetter(f"#b{at}", letter.set) for at, letter in enumerate(bound)}
    parts = [_as_join(condition, renamed.keys()) for condition in conjuncts(*conditions)]
    outside: dict[Index, None] = {}

    def collect(index: Index) -> Index | None:
        root, free = _root(index), index_letters(index)
        # A computed index such as `t + 1` stays inside, where the sum's own conditions guard it.
        computed = isinstance(root, Lookup) and root.set != ANY_VALUE and not isinstance(root.value, Ref)
        if computed or not free or not free.isdisjoint(renamed):
            return None
        outside[index] = None
        return index

    collector = _Rewriter(collect)
    for part in (*parts, *operands):
        collector(part)
    indices = tuple(sorted(outside, key=lambda index: index.set))
    formals = tuple(IndexLetter(f"#a{at}", index.set) for at, index in enumerate(indices))
    closing: dict[Index, Index] = {**renamed, **dict(zip(indices, formals, strict=True))}
    close = _Rewriter(closing.get)
    inner = tuple(IndexLetter(f"#b{at}", letter.set) for at, letter in enumerate(renamed))
    return Reduce(ReductionBody(kind, formals, inner, tuple(map(close, parts)), tuple(map(close, operands))), indices)


def _as_join(condition: Expr, bound: Collection[Index]) -> Expr:
    """Turns the outer side of `owner[g] == owner[f]` into an index, so that the sum is taken once for each owner."""
    if is_op(condition, "=="):
        for inner, outer in (condition.operands, condition.operands[::-1]):
            if letters_in(outer) and letters_in(outer).isdisjoint(bound) and not letters_in(inner).isdisjoint(bound):
                if not isinstance(outer, Key):
                    outer = Key._create("key", indices=(Lookup(outer, ANY_VALUE),))
                return Op("==", inner, outer)
    return condition


def unfold(leaf: Reduce) -> tuple[tuple[IndexLetter, ...], tuple[Expr, ...], Expr]:
    """Opens a reduction: fresh bound letters, and its conditions and body in those and the outer indices."""
    rule = leaf.rule
    bound = tuple(fresh_letter(letter.set) for letter in rule.bound)
    opening: dict[Index, Index] = dict(zip(rule.bound + rule.formals, bound + leaf.indices, strict=False))
    open_up = _Rewriter(opening.get)
    return bound, conjuncts(*map(open_up, rule.conditions)), open_up(rule.operands[0])
