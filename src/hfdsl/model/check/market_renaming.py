"""Rewrites the declarations of a borrowed market in the sets, letters and names of the model that borrows it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from hfdsl.errors import ModelError, counted, listing, suggest
from hfdsl.model.resolve.namespace import plain_name, trade_of
from hfdsl.syntax import ast as t
from hfdsl.syntax.walk import rebuilt, words


def _letters(index_set: t.Set) -> list[str]:
    return [plain_name(letter, "an index letter") for letter in index_set.head.indices]


def _owners(sets: Mapping[str, t.Set]) -> dict[str, str]:
    return {letter: name for name, index_set in sets.items() for letter in _letters(index_set)}


def _ancestors(name: str, sets: Mapping[str, t.Set]) -> list[str]:
    chain = [name]
    while (parent := sets[chain[-1]].parent) and parent.name in sets and parent.name not in chain:
        chain.append(parent.name)
    return chain[1:]


class Renaming:
    """`shared` has the borrowed market's sets that are the model's own, or that it does without."""

    def __init__(
        self,
        market: t.Market,
        source: t.Market,
        their_sets: Mapping[str, t.Set],
        model: tuple[t.Node, ...],
        chosen_sets: Mapping[str, t.Node],
    ) -> None:
        self._prefix, self._theirs, self._owner = f"{market.head.name}_", their_sets, _owners(their_sets)
        self._ours = {node.head.name: node for node in model if isinstance(node, t.Set)}
        trade = trade_of(source)
        own_trade = next((item for item in market.items if isinstance(item, t.Trade)), None)
        sets = self._traded_sets(trade, own_trade) if own_trade else {}
        sets |= {name: self._our_set(node) for name, node in chosen_sets.items()}
        self._dropped: set[str] = set()
        for name in self._index_sets(trade, self._owner):
            self._match_upwards(name, sets, market)
        self._sets = {name: name for name in their_sets if name in self._ours and name not in self._dropped} | sets
        self.shared = {*self._sets, *self._dropped}
        ours = own_trade or trade
        traded = {trade.quantity.name: ours.quantity.name, trade.price.name: ours.price.name}
        self._names = {source.head.name: market.head.name} | self._sets | traded
        self._taken = words(model) | {*traded.values()}
        self._added: dict[str, list[str]] = {}

    def renamed(self, nodes: Sequence[t.Node], declared: Iterable[str]) -> list[t.Node]:
        """The nodes with the model's sets and letters, and the market's name before each other `declared` name."""
        self._names = {name: self._prefix + name for name in declared} | self._names
        self._functions = {node.head.name for node in nodes if isinstance(node, t.Function)}
        flat = rebuilt(tuple(nodes), self._flattened)
        for letter in [letter for letter in self._owner if letter in words(flat)]:
            name = self._owner[letter]
            known = _letters(self._ours[self._sets[name]]) if name in self._sets else []
            place = _letters(self._theirs[name]).index(letter)
            self._names[letter] = known[place] if place < len(known) else self._new_letter(letter, name)
        return [self._translated(node) for node in flat]

    def _our_set(self, node: t.Node) -> str:
        name = plain_name(node, "the name of a set")
        if name not in self._ours:
            hint = suggest(name, self._ours, f"The sets are {listing(self._ours)}.")
            raise ModelError(f"there is no set `{name}`", node.span, hint)
        return name

    def _index_sets(self, trade: t.Trade, owners: Mapping[str, str]) -> list[str]:
        for index in trade.quantity.indices:
            if plain_name(index, "an index letter") not in owners:
                raise ModelError(f"`{index.span.text}` is not an index letter", index.span)
        return [owners[plain_name(index, "an index letter")] for index in trade.quantity.indices]

    def _traded_sets(self, theirs: t.Trade, ours: t.Trade) -> dict[str, str]:
        if theirs.buys != ours.buys:
            verb = "buys" if theirs.buys else "sells"
            raise ModelError(f"in the market that this one extends, a firm {verb}", ours.span)
        if len(theirs.quantity.indices) != len(ours.quantity.indices):
            count = counted(len(theirs.quantity.indices), "index", "indices")
            raise ModelError(f"in the market that this one extends, the quantity has {count}", ours.quantity.span)
        return dict(
            zip(self._index_sets(theirs, self._owner), self._index_sets(ours, _owners(self._ours)), strict=True)
        )

    def _match_upwards(self, name: str, sets: dict[str, str], market: t.Market) -> None:
        """Each parent is the model's set of that name or else the next one up. With none left, it is one element."""
        if sets.setdefault(name, name) not in self._ours:
            hint = "Say who trades, in the braces: `sells y[f] at p[f]`, with your own names."
            raise ModelError(f"the model has no set `{name}` for `{market.head.name}`", market.head.span, hint)
        above = _ancestors(sets[name], self._ours)
        for parent in _ancestors(name, self._theirs):
            if parent in sets and sets[parent] not in above:
                raise ModelError(f"`{sets[name]}` is not nested in `{sets[parent]}`", market.head.span)
            if above:
                above = above[above.index(sets.setdefault(parent, parent if parent in above else above[0])) + 1 :]
            else:
                self._dropped.add(parent)

    def _new_letter(self, letter: str, index_set: str) -> str:
        while letter in self._taken:
            letter += "_"
        self._taken.add(letter)
        self._added.setdefault(self._names[index_set], []).append(letter)
        return letter

    def with_letters(self, node: t.Node) -> t.Node:
        """One of the model's own declarations. A set gains the letters that the market needs."""
        if not isinstance(node, t.Set) or node.head.name not in self._added:
            return node
        added = (t.Name(node.head.span, (letter,)) for letter in self._added[node.head.name])
        return replace(node, head=replace(node.head, indices=(*node.head.indices, *added)))

    def _translated(self, node: t.Node) -> t.Node:
        changed = rebuilt(node, self._renamed)
        # Labels and columns are not among the names.
        if isinstance(node, t.Equation):
            return replace(changed, label=node.label)
        return replace(changed, where=node.where) if isinstance(node, t.Data) else changed

    def _is_dropped(self, node: t.Node) -> bool:
        return isinstance(node, t.Name) and self._owner.get(node.name, node.name) in self._dropped

    def _flattened(self, node: Any) -> Any:
        if isinstance(node, t.Name):
            return replace(node, indices=tuple(index for index in node.indices if not self._is_dropped(index)))
        if isinstance(node, t.Binder) and self._is_dropped(node.over) and node.letter.name in self._owner:
            return replace(node, over=t.Name(node.over.span, (self._owner[node.letter.name],)))
        if isinstance(node, t.Quantifier):
            return replace(node, binders=tuple(x for x in node.binders if not self._is_dropped(x.letter)))
        if isinstance(node, t.Call) and node.function.name in ("sum", "mean", "prod") and len(node.arguments) == 1:
            return node if node.quantifier.binders else t.Group(node.span, node.arguments[0])
        return node

    def _renamed(self, node: Any) -> Any:
        if isinstance(node, t.Name):
            return replace(node, path=(self._names.get(node.path[0], node.path[0]), *node.path[1:]))
        if isinstance(node, t.Call) and node.function.span.text not in self._functions:
            return replace(node, function=replace(node.function, path=(node.function.span.text,)))
        return node
