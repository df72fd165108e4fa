"""Tracks what each index letter means at one place in a statement.

Binding a set's first letter also binds the first letters of its ancestors. After `set firm[f, g] in sector`, wherever
`f` is bound the sector's letter `s` means the sector of `f`. Such a letter is called implied.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace

from hfdsl.errors import Span
from hfdsl.model.ir.nodes import Expr, Index, IndexLetter, Key
from hfdsl.model.ir.sets import IndexSet, ancestry
from hfdsl.syntax import ast

_Sets = Mapping[str, IndexSet]


@dataclass(frozen=True)
class AmbiguousLetter:
    """Stands for an implied letter that could mean two elements. Its error is raised only if the letter is used."""

    message: str
    hint: str


@dataclass(frozen=True)
class Scope:
    """The context in which an expression is resolved.

    Attributes:
        meanings: The value of each local name: a `Key` for an index letter, or the argument of a `function`.
        axes: The letters on which a data column without indices is joined: the statement's, or the innermost sum's.
        explicit_letters: The names that a `for` or a function binds. An implied meaning never overrides them.
        outer_letters: The letters that the statement uses outside its sums.
        mentions: Where the statement first mentions each name, so that later errors can point there. Resolving adds
            to this dictionary, and all scopes of one statement share it.
        key_columns: The columns after a parameter's `by`, on which its data columns are joined.
        filtered_table: In the `where` of a `data` line, the table's name. A bare name is then one of its columns.
    """

    meanings: Mapping[str, Expr | AmbiguousLetter] = field(default_factory=dict)
    axes: tuple[IndexLetter, ...] = ()
    explicit_letters: frozenset[str] = frozenset()
    outer_letters: frozenset[str] = frozenset()
    mentions: dict[str, Span] = field(default_factory=dict)
    key_columns: tuple[str, ...] = ()
    filtered_table: str = ""

    def add_mentions(self, mentions: Mapping[str, Span]) -> None:
        """Adds the `mentions` of a definition that the statement uses, for the names that it has not mentioned yet."""
        self.mentions.update({**mentions, **self.mentions})

    def with_letter(
        self, name: str, letter: IndexLetter, sets: _Sets, in_sum: bool = False, within: Index | None = None
    ) -> Scope:
        """Returns a copy of this scope in which `name` means `letter`, and `letter` is added to the `axes`.

        If `name` is the first letter of its set, the letters that it implies are bound too, as `s` is for `f`.

        Args:
            in_sum: Whether the letter is bound by the `for` of a sum, and not by the statement.
            within: The ancestor that the letter is confined to, as by `for f in s`. The letters that already mean
                this element or its ancestors keep their meaning.
        """
        meanings = {**self.meanings, name: Key(letter)}
        enclosing = {Key(index) for index in ancestry(within, sets)} if within else set()
        ancestors = ancestry(letter, sets)[1:] if name == sets[letter.set].letters[0] else []
        for ancestor in ancestors:
            implied = sets[ancestor.set].letters[0]
            if implied in self.explicit_letters or meanings.get(implied) in enclosing:
                continue
            if in_sum and implied in self.outer_letters:
                meanings[implied] = AmbiguousLetter(
                    f"`{implied}` could mean the {ancestor.set} of `{name}`, or the `{implied}` outside this sum",
                    f"Write `for {name} in {implied}` to sum over one {ancestor.set}, "
                    f"or `{ancestor.set}[{name}]` for the {ancestor.set} of `{name}`.",
                )
            elif not in_sum and implied in meanings:
                meanings[implied] = AmbiguousLetter(
                    f"`{implied}` could mean the {ancestor.set} of more than one index here",
                    f"Write `{ancestor.set}[{name}]` for the {ancestor.set} of `{name}`.",
                )
            else:
                meanings[implied] = Key(ancestor)
        return replace(self, meanings=meanings, axes=(*self.axes, letter))


def implied_letters(name: str, sets: _Sets) -> list[str]:
    """Returns the letters that get their meaning from the letter `name`, such as `["s"]` for `f`."""
    matching = [index_set for index_set in sets.values() if index_set.letters[0] == name]
    return [sets[index.set].letters[0] for index_set in matching for index in ancestry(index_set.letter, sets)[1:]]


def free_letters(nodes: Iterable[object], sets: _Sets, bound: frozenset[str] = frozenset()) -> list[str]:
    """Returns the names of the index letters that the syntax `nodes` use outside sums, in order of first use.

    For `y[f] / sum(y[g] for g in s)` these are `f` and `s`. The names in `bound` are left out.
    """
    letters: list[str] = []
    for node in nodes:
        if isinstance(node, ast.Call):
            bound_inside = bound
            for binder in node.quantifier.binders:
                letters += free_letters([binder.over], sets, bound_inside)
                bound_inside |= {binder.letter.name, *implied_letters(binder.letter.name, sets)}
            letters += free_letters([*node.arguments, *node.keywords, *node.quantifier.conditions], sets, bound_inside)
        elif isinstance(node, ast.Name) and not node.indices:
            if node.name not in bound and any(node.name in index_set.letters for index_set in sets.values()):
                letters.append(node.name)
        elif isinstance(node, ast.Node):
            letters += free_letters([getattr(node, child.name) for child in fields(node)], sets, bound)
        elif isinstance(node, tuple):
            letters += free_letters(node, sets, bound)
    return list(dict.fromkeys(letters))
