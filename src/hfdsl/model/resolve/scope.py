"""What index letters mean at a place in a statement."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace

from hfdsl.errors import Span
from hfdsl.model.ir.model import IndexSet, ancestry
from hfdsl.model.ir.nodes import Expr, Index, IndexLetter, Key
from hfdsl.syntax import ast as t


@dataclass(frozen=True)
class Ambiguous:
    message: str
    hint: str


@dataclass(frozen=True)
class Scope:
    """`explicit` letters are bound by a `for`; `written` ones stand outside the statement's sums."""

    meanings: Mapping[str, Expr | Ambiguous] = field(default_factory=dict)
    axes: tuple[IndexLetter, ...] = ()
    explicit: frozenset[str] = frozenset()
    written: frozenset[str] = frozenset()
    mentions: dict[str, Span] = field(default_factory=dict)
    key_columns: tuple[str, ...] = ()
    filtered_table: str = ""

    def binding(
        self,
        name: str,
        letter: IndexLetter,
        sets: Mapping[str, IndexSet],
        in_sum: bool = False,
        within: Index | None = None,
    ) -> Scope:
        """Binds a letter, and with a set's first letter the first letters of its ancestors."""
        meanings = {**self.meanings, name: Key(letter)}
        kept = {Key(index) for index in ancestry(within, sets)} if within else set()
        for ancestor in ancestry(letter, sets)[1:] if name == sets[letter.set].letters[0] else []:
            first = sets[ancestor.set].letters[0]
            if first in self.explicit or meanings.get(first) in kept:
                continue
            if in_sum and first in self.written:
                meanings[first] = Ambiguous(
                    f"`{first}` could mean the {ancestor.set} of `{name}`, or the `{first}` outside this sum",
                    f"Write `for {name} in {first}` to sum over one {ancestor.set}, "
                    f"or `{ancestor.set}[{name}]` for the {ancestor.set} of `{name}`.",
                )
            elif not in_sum and first in meanings:
                meanings[first] = Ambiguous(
                    f"`{first}` could mean the {ancestor.set} of more than one index here",
                    f"Write `{ancestor.set}[{name}]` for the {ancestor.set} of `{name}`.",
                )
            else:
                meanings[first] = Key(ancestor)
        return replace(self, meanings=meanings, axes=(*self.axes, letter))


def implied_letters(name: str, sets: Mapping[str, IndexSet]) -> list[str]:
    """The letters that get their meaning from this one: `s` from `f`."""
    owners = [index_set for index_set in sets.values() if index_set.letters[0] == name]
    return [sets[index.set].letters[0] for owner in owners for index in ancestry(owner.letter, sets)[1:]]


def free_letters(
    nodes: Iterable[object], sets: Mapping[str, IndexSet], bound: frozenset[str] = frozenset()
) -> list[str]:
    """The declared letters that stand outside sums, in order of first use."""
    found: list[str] = []
    for node in nodes:
        if isinstance(node, t.Call):
            inside = bound
            for binder in node.quantifier.binders:
                found += free_letters([binder.over], sets, inside)
                inside |= {binder.letter.name, *implied_letters(binder.letter.name, sets)}
            found += free_letters([*node.arguments, *node.keywords, *node.quantifier.conditions], sets, inside)
        elif isinstance(node, t.Name) and not node.indices:
            if node.name not in bound and any(node.name in index_set.letters for index_set in sets.values()):
                found.append(node.name)
        elif isinstance(node, t.Node):
            found += free_letters([getattr(node, part.name) for part in fields(node)], sets, bound)
        elif isinstance(node, tuple):
            found += free_letters(node, sets, bound)
    return list(dict.fromkeys(found))
