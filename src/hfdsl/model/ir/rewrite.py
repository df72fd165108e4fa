"""Reads and rewrites templates.

SymPy's `free_symbols` and `subs` stop at a leaf. These functions also reach its indices, operands and reduction body:

    what is replaced         by                       how deep
    leaves                   `map_leaves`             only those that SymPy sees
    leaves                   `replace_leaves`         also inside operations
    references, by name      `inline_references`      also inside indices and reductions
    indices                  `substitute_indices`     wherever they are free

`build_reduction` makes a reduction from its pieces, and `open_reduction` takes one apart. With `f` and `g` letters over
firms, and `sector(f)` short for `Parent(f, "sector")`,

    total = build_reduction("sum", [g], [same_element(sector(g), sector(f))], Ref("y", (g,)))

has the body "sum y[#b0] over #b0 where sector(#b0) == #a0" and the one index `sector(f)`. Then `open_reduction(total)`
returns a fresh letter `h` in place of `g`, the condition `sector(h) == sector(f)`, and `y[h]`.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from functools import cache, lru_cache
from typing import TypeVar

from .algebra import with_arguments, with_renamed_arguments
from .nodes import (
    ANY_VALUE_SET,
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
    children,
    conjuncts,
    fresh_letter,
    index_of_key,
    is_op,
)

# A `Mapping` is invariant in its keys, so these let a caller pass one whose keys are only letters, or only references.
_SomeIndex = TypeVar("_SomeIndex", bound=Index)
_SomeExpr = TypeVar("_SomeExpr", bound=Expr)

# How many substitutions keep their rewritten leaves. Each holds a cache of its own, so this is far below `CACHE_SIZE`.
_MAX_CACHED_SUBSTITUTIONS = 1024


@lru_cache(CACHE_SIZE)
def outer_leaves(expression: Expr) -> tuple[Leaf, ...]:
    """Returns the distinct leaves of `expression` from left to right, without looking inside any of them.

    For `a * sum(y[g] for g in firm)` these are `a` and the sum, but not `y[g]`.
    """
    if isinstance(expression, Leaf):
        return (expression,)
    return tuple(dict.fromkeys(leaf for child in expression.args for leaf in outer_leaves(child)))


def without_parents(index: Index) -> IndexLetter | Lookup:
    """Returns the index that a chain of `Parent`s starts from: `f` for the sector of `f`."""
    return without_parents(index.child) if isinstance(index, Parent) else index


def lookup_keys(leaf: Leaf) -> list[Expr]:
    """Returns the keys that the leaf's indices look up: `t + 1` for `y[f, t + 1]`."""
    return [index.value for index in map(without_parents, leaf.indices) if isinstance(index, Lookup)]


@lru_cache(CACHE_SIZE)
def all_leaves(expression: Expr) -> tuple[Leaf, ...]:
    """Returns every distinct leaf, also those inside operations, indices and reductions.

    Those from inside a reduction are written in its body's own letters.
    """
    leaves: dict[Leaf, None] = {}
    for leaf in outer_leaves(expression):
        leaves[leaf] = None
        contents = (*leaf.body.conditions, *leaf.body.operands) if isinstance(leaf, Reduce) else leaf.operands
        for template in (*contents, *lookup_keys(leaf)):
            leaves.update(dict.fromkeys(all_leaves(template)))
    return tuple(leaves)


@lru_cache(CACHE_SIZE)
def names_in(expression: Expr, version: str = "") -> frozenset[str]:
    """Returns the names of the parameters and variables that `expression` reads, at any depth.

    Only references whose `Ref.version` is `version` count. The default, "", is the current scenario.
    """
    return frozenset(x.target for x in all_leaves(expression) if isinstance(x, Ref) and x.version == version)


def has_any(names: frozenset[str], targets: Collection[str]) -> bool:
    """Returns whether one of the few `names` is among the `targets`. Unlike `isdisjoint`, it never runs over these."""
    return any(map(targets.__contains__, names))


def letters_in_index(index: Index) -> frozenset[IndexLetter]:
    """Returns the letters that the index depends on."""
    start = without_parents(index)
    return frozenset([start]) if isinstance(start, IndexLetter) else letters_in(start.value)


@lru_cache(CACHE_SIZE)
def letters_in(expression: Expr) -> frozenset[IndexLetter]:
    """Returns the free index letters of the expression: those that no reduction in it runs over."""
    leaves = outer_leaves(expression)
    return frozenset().union(
        *(letters_in_index(index) for leaf in leaves for index in leaf.indices),
        *(letters_in(operand) for leaf in leaves for operand in leaf.operands),
    )


def map_leaves(expression: Expr, change: Callable[[Leaf], Expr]) -> Expr:
    """Replaces each outer leaf by `change(leaf)`, all at once. It is up to `change` to look inside a leaf."""
    if isinstance(expression, Leaf):
        return change(expression)
    replacements: dict[Expr, Expr] = {old: new for old in outer_leaves(expression) if (new := change(old)) is not old}
    return _replace_outer_leaves(expression, replacements, {}) if replacements else expression


def map_operand_leaves(leaf: Leaf, change: Callable[[Leaf], Expr]) -> Expr:
    """Applies `map_leaves` to each operand of an `Op`, and returns any other leaf as it is.

    A `change` that ends with `return map_operand_leaves(leaf, change)` reaches into operations at any depth.
    """
    return leaf.map_operands(lambda operand: map_leaves(operand, change)) if isinstance(leaf, Op) else leaf


def _replace_outer_leaves(expression: Expr, replacements: dict[Expr, Expr], memo: dict[Expr, Expr]) -> Expr:
    """Returns `expression` with the `replacements` made among its outer leaves.

    Unlike SymPy's `xreplace`, it rebuilds a repeated subexpression only once. `memo` keeps the results so far.
    """
    if not expression.args:
        return replacements.get(expression, expression)
    if (result := memo.get(expression)) is None:
        old_leaves = outer_leaves(expression)
        if replacements.keys().isdisjoint(old_leaves):
            return expression
        arguments = [_replace_outer_leaves(child, replacements, memo) for child in children(expression)]
        new_leaves = set(map(replacements.get, old_leaves, old_leaves))
        is_renaming = len(new_leaves) == len(old_leaves) and all(isinstance(x, Leaf) for x in new_leaves)
        result = memo[expression] = (with_renamed_arguments if is_renaming else with_arguments)(expression, arguments)
    return result


def replace_leaves(expression: Expr, replacements: Mapping[_SomeExpr, Expr]) -> Expr:
    """Replaces whole leaves, all at once. It reaches inside operations, but not inside indices or reductions."""

    @cache
    def change(leaf: _SomeExpr) -> Expr:
        if leaf not in replacements and isinstance(leaf, Op):
            return map_operand_leaves(leaf, change)
        return replacements.get(leaf, leaf)

    return map_leaves(expression, change)


class _Rewriter:
    """Rewrites a template's indices from the outside in, and then its leaves from the inside out.

    It does not enter the body of a reduction, which holds no free index.

    Args:
        on_index: Returns an index's replacement, or None to go on to the indices inside it.
        on_leaf: Returns the replacement of a leaf whose indices and operands have been rewritten.
        may_change: Returns whether a leaf needs to be looked at. By default all do.
    """

    def __init__(
        self,
        on_index: Callable[[Index], Index | None],
        on_leaf: Callable[[Leaf], Expr] | None = None,
        may_change: Callable[[Leaf], bool] = lambda leaf: True,
    ) -> None:
        self._on_index, self._on_leaf, self._may_change = on_index, on_leaf, may_change
        self._rewritten: dict[Expr, Expr] = {}

    def __call__(self, expression: Expr) -> Expr:
        if (result := self._rewritten.get(expression)) is not None:
            return result
        if isinstance(expression, Leaf):
            result = self._rewrite_leaf(expression) if self._may_change(expression) else expression
        else:
            # This is `map_leaves`, but it keeps the rebuilt subexpressions for the rewriter's other templates.
            replacements: dict[Expr, Expr] = {}
            for leaf in outer_leaves(expression):
                if (new := self(leaf)) is not leaf:
                    replacements[leaf] = new
            result = _replace_outer_leaves(expression, replacements, self._rewritten)
        self._rewritten[expression] = result
        return result

    def rewrite_index(self, index: Index) -> Index:
        """Returns the replacement of the index or, if it has none, the index with its contents rewritten."""
        if (replacement := self._on_index(index)) is not None:
            return replacement
        if isinstance(index, Parent):
            return Parent(self.rewrite_index(index.child), index.set)
        return index_of_key(self(index.value), index.set) if isinstance(index, Lookup) else index

    def _rewrite_leaf(self, leaf: Leaf) -> Expr:
        indices, operands = tuple(map(self.rewrite_index, leaf.indices)), tuple(map(self, leaf.operands))
        # A key is always rebuilt, which turns one from `Key.of_value` back into its value.
        is_unchanged = (indices, operands) == (leaf.indices, leaf.operands) and not isinstance(leaf, Key)
        rewritten = leaf if is_unchanged else leaf.with_contents(indices, operands)
        return self._on_leaf(rewritten) if self._on_leaf and isinstance(rewritten, Leaf) else rewritten


def substitute_indices(expression: Expr, mapping: Mapping[_SomeIndex, Index]) -> Expr:
    """Replaces free indices, all at once: `{f: g}` turns `y[f] * sigma[sector(f)]` into `y[g] * sigma[sector(g)]`."""
    if all(old == new for old, new in mapping.items()):
        return expression
    return _cached_substitution(tuple(mapping.items()))(expression)


@lru_cache(_MAX_CACHED_SUBSTITUTIONS)
def _cached_substitution(pairs: tuple[tuple[Index, Index], ...]) -> _Rewriter:
    """Returns one shared rewriter for these (old, new) pairs, since it remembers the leaves that it has rewritten."""
    letters = [letters_in_index(old) for old, _ in pairs]
    if not all(letters):
        return _Rewriter(dict(pairs).get)
    replaced = frozenset().union(*letters)
    return _Rewriter(dict(pairs).get, may_change=lambda leaf: not replaced.isdisjoint(letters_in(leaf)))


def substitute_in_index(index: Index, mapping: Mapping[_SomeIndex, Index]) -> Index:
    """Returns `index` with the replacements of `mapping` made in it: `{f: g}` turns `sector(f)` into `sector(g)`."""
    replacements: dict[Index, Index] = dict(mapping.items())
    return _Rewriter(replacements.get).rewrite_index(index)


def inline_references(
    expression: Expr, targets: Collection[str], definition: Callable[[Ref], Expr], version: str = ""
) -> Expr:
    """Replaces each reference to a quantity named in `targets` by `definition(reference)`, at any depth.

    Only references whose `Ref.version` is `version` are replaced. What `definition` returns is not searched again.
    """

    def reads_target(template: Expr) -> bool:
        return has_any(names_in(template, version), targets)

    def on_leaf(leaf: Leaf) -> Expr:
        if not reads_target(leaf):
            return leaf
        if isinstance(leaf, Reduce):
            conditions = conjuncts(*map(rewriter, leaf.body.conditions))
            operands = tuple(map(rewriter, leaf.body.operands))
            return Reduce(replace(leaf.body, conditions=conditions, operands=operands), leaf.indices)
        if isinstance(leaf, Ref) and leaf.target in targets and leaf.version == version:
            return definition(leaf)
        return leaf

    if not reads_target(expression):
        return expression
    rewriter = _Rewriter(lambda index: None, on_leaf, reads_target)
    return rewriter(expression)


def build_reduction(kind: str, bound: Iterable[IndexLetter], conditions: Iterable[Expr], *operands: Expr) -> Reduce:
    """Returns the reduction of the operands over the `bound` letters, where the conditions hold.

    The body gets canonical letters, so reductions that differ only in their letters come out equal. The indices that
    it reads from outside become the indices of the leaf. See `ReductionBody` for `kind` and `operands`.
    """
    return _build_reduction(kind, tuple(bound), conjuncts(*conditions), operands)


@lru_cache(CACHE_SIZE)
def _build_reduction(
    kind: str, bound: tuple[IndexLetter, ...], conditions: tuple[Expr, ...], operands: tuple[Expr, ...]
) -> Reduce:
    inner_letters = {letter: IndexLetter(f"#b{number}", letter.set) for number, letter in enumerate(bound)}
    conditions = tuple(_as_join(condition, inner_letters) for condition in conditions)
    outer_indices = _find_outer_indices((*conditions, *operands), inner_letters)
    outer_letters = tuple(IndexLetter(f"#a{number}", index.set) for number, index in enumerate(outer_indices))
    canonical: dict[Index, Index] = dict([*inner_letters.items(), *zip(outer_indices, outer_letters, strict=True)])
    rename = _cached_substitution(tuple(canonical.items()))
    conditions, operands = tuple(map(rename, conditions)), tuple(map(rename, operands))
    body = ReductionBody(kind, outer_letters, tuple(inner_letters.values()), conditions, operands)
    return Reduce(body, outer_indices)


def _find_outer_indices(templates: Iterable[Expr], bound: Collection[IndexLetter]) -> tuple[Index, ...]:
    """Returns the indices that a reduction of `templates` over the `bound` letters reads from outside.

    These are the indices that depend on some letter, but on no `bound` one. They are sorted by the names of their sets.
    Of nested indices the outermost is taken, such as `sector(f)` and not `f`, so that a sum is computed once a sector.
    A computed index such as `t + 1` is the exception: it gives `t`.
    """
    outer_indices: dict[Index, None] = {}

    def collect(index: Index) -> Index | None:
        """Records and returns `index` if it is an outer index. Otherwise returns None, to search inside it."""
        start, letters = without_parents(index), letters_in_index(index)
        # A computed index such as `t + 1` stays inside, where the sum's own conditions guard it.
        is_computed = isinstance(start, Lookup) and start.set != ANY_VALUE_SET and not isinstance(start.value, Ref)
        if is_computed or not letters or not letters.isdisjoint(bound):
            return None
        outer_indices[index] = None
        return index

    collector = _Rewriter(collect)
    for template in templates:
        collector(template)
    return tuple(sorted(outer_indices, key=lambda index: index.set))


def _as_join(condition: Expr, bound: Collection[IndexLetter]) -> Expr:
    """Rewrites a reduction's condition `inner == outer`, so that it is computed once for each value of `outer`.

    `inner` is a side that depends on the `bound` letters, and `outer` one that depends only on other letters. In
    `owner[g] == owner[f]` with `g` bound, `owner[f]` is put on the right and wrapped as an index. The sum is then taken
    once for each owner, and not for each `f`. Any other `condition` is returned as it is.
    """
    if is_op(condition, "=="):
        for inner, outer in (condition.operands, condition.operands[::-1]):
            if letters_in(outer) and letters_in(outer).isdisjoint(bound) and not letters_in(inner).isdisjoint(bound):
                return Op("==", inner, outer if isinstance(outer, Key) else Key.of_value(outer))
    return condition


def open_reduction(
    leaf: Reduce, bound: tuple[IndexLetter, ...] | None = None
) -> tuple[tuple[IndexLetter, ...], tuple[Expr, ...], Expr]:
    """Takes a reduction apart, as the inverse of `build_reduction`.

    `bound` holds the letters for it to run over, which the leaf must not hold. By default they are fresh ones.

    Returns:
        Those letters, its conditions, and its first operand. The last two are written in those letters and the leaf's
        own indices.
    """
    body = leaf.body
    bound = bound or tuple(fresh_letter(letter.set) for letter in body.bound_letters)
    # A rank has more indices than outer letters.
    actual: dict[Index, Index] = dict(zip(body.bound_letters + body.outer_letters, bound + leaf.indices, strict=False))
    rename = _cached_substitution(tuple(actual.items()))
    return bound, conjuncts(*map(rename, body.conditions)), rename(body.operands[0])
