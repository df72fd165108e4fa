"""Every declared name, and what declares it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import TypeVar

from hfdsl.errors import Faults, ModelError, Span, listing, suggest
from hfdsl.model.ir.model import IndexSet, Origin, ancestry
from hfdsl.model.ir.nodes import Index, IndexLetter
from hfdsl.syntax import ast as t
from hfdsl.syntax.hints import BY_ELEMENT
from .scope import implied_letters

_Item = TypeVar("_Item", bound=t.Node)
_KINDS: dict[type, str] = {
    t.Data: "a data table", t.Set: "a set", t.Parameter: "a parameter", t.Variable: "a variable",
    t.Definition: "a named expression", t.Market: "a market", t.Maximize: "an objective",
}  # fmt: skip


class Namespace:
    """`repeated` lists the names that are declared twice, and so have no sure meaning."""

    def __init__(self, nodes: Iterable[t.Node], faults: Faults) -> None:
        self.repeated: set[str] = set()
        self.declared: dict[str, t.Named] = {}
        self.functions: dict[str, t.Function] = {}
        self.scenarios: dict[str, t.Scenario] = {}
        self.estimates: dict[str, t.Estimate] = {}
        self.calibrations: dict[str, t.Calibrate] = {}
        self.sets: dict[str, IndexSet] = {}
        self.letters: dict[str, IndexLetter] = {}
        self.market_of: dict[str, t.Market] = {}
        self.multipliers: dict[str, tuple[t.Maximize, t.Equation]] = {}
        faults.each(self._declare, nodes)
        sets = [node for node in self.declared.values() if isinstance(node, t.Set)]
        # With a fault in a set, every statement over it would seem faulty too.
        if len(faults.each(self._declare_set, sets)) < len(sets):
            faults.raise_any()
        for index_set in self.sets.values():
            if not faults.each(self._check_parents, [index_set]):
                faults.raise_any()

    def _declare(self, node: t.Node) -> None:
        if isinstance(node, t.Function):
            self._add(self.functions, node)
        elif isinstance(node, t.Scenario):
            self._add(self.scenarios, node)
        elif isinstance(node, t.Estimate) and node.label:
            self.estimates[node.label.name] = node
        elif isinstance(node, t.Calibrate) and node.label:
            self.calibrations[node.label.name] = node
        elif isinstance(node, t.Named):
            self._add(self.declared, node)
        if isinstance(node, t.Market):
            for item in node.items:
                self._declare(item)
                if isinstance(item, t.Variable):
                    self.market_of[item.head.name] = node
        if isinstance(node, t.Maximize):
            for constraint in node.constraints:
                if head := constraint.multiplier:
                    self._add(self.declared, t.Variable(head.span, head, None, t.Quantifier(), ""))
                    self.multipliers[head.name] = (node, constraint)

    def _add(self, registry: dict, node: t.Named) -> None:
        name = node.head.name
        if name in registry:
            self.repeated.add(name)
            first = registry[name].head.span
            hint = f"It is first declared at {first.source.name}:{first.line}. Rename or remove one of them."
            raise ModelError(f"`{name}` is declared twice", node.head.span, hint)
        registry[name] = node

    def _declare_set(self, node: t.Set) -> None:
        name = node.head.name
        if not node.head.indices:
            raise ModelError(f"the set `{name}` has no index letter", node.head.span, f"Write `set {name}[{name[0]}]`.")
        letters = []
        for index in node.head.indices:
            letter = plain_name(index, "an index letter")
            if letter in self.letters:
                message = f"`{letter}` is already an index letter of `{self.letters[letter].set}`"
                raise ModelError(message, index.span, "Give each set letters of its own.")
            if letter in self.declared:
                message = f"`{letter}` is an index letter of `{name}`, so it cannot also be {self.kind(letter)}"
                raise ModelError(message, self.declared[letter].head.span, "Rename one of them.")
            self.letters[letter] = IndexLetter(letter, name)
            letters.append(letter)
        if node.parent:
            self.expect(node.parent, t.Set)
        self.sets[name] = IndexSet(
            name, tuple(letters), node.parent.name if node.parent else None, Origin(node.head.span)
        )

    def _check_parents(self, index_set: IndexSet) -> None:
        chain = [index_set.name]
        while parent := self.sets[chain[-1]].parent:
            if parent in chain:
                raise ModelError(f"the sets {listing(chain)} are nested in a circle", index_set.origin.span)
            chain.append(parent)

    def head_letters(self, head: t.Name) -> tuple[IndexLetter, ...]:
        """The index letters that a declaration lists."""
        for key in (index for index in head.indices if isinstance(index, t.Text | t.Number)):
            raise ModelError("an index letter must stand here", key.span, BY_ELEMENT)
        written = [plain_name(index, "an index letter") for index in head.indices]
        for at, (name, index) in enumerate(zip(written, head.indices, strict=True)):
            if name not in self.letters:
                hint = f"The letters are {listing(self.letters)}. A set declares them: `set firm[f, g]`."
                if name in self.sets:
                    hint = f"Write `{self.sets[name].letters[0]}`."
                raise ModelError(f"`{name}` is not an index letter", index.span, hint)
            if name in written[:at] or any(name in implied_letters(other, self.sets) for other in written):
                hint = f"Leave it out, or use another letter of `{self.letters[name].set}`."
                raise ModelError(f"`{name}` already has a meaning among these indices", index.span, hint)
        return tuple(self.letters[name] for name in written)

    def placed(self, outer: Iterable[IndexLetter], inner: Iterable[Index], span: Span) -> dict[IndexLetter, Index]:
        """Finds a decision maker's letters among other indices: `f` as itself, or `s` as the sector of `f`."""
        terms = [term for index in inner for term in ancestry(index, self.sets)]
        found: dict[IndexLetter, Index] = {}
        for letter in outer:
            parents = [term for term in terms if term.set == letter.set and not isinstance(term, IndexLetter)]
            if letter not in terms and not parents:
                message = f"each {letter.set} decides alone, but this has no index `{letter.name}`"
                raise ModelError(message, span, f"Index it by `{letter.name}`.")
            found[letter] = letter if letter in terms else parents[0]
        return found

    def is_continuum(self, name: str) -> bool:
        members = getattr(self.declared[name], "members", None)
        return isinstance(members, t.CountedMembers) and members.count is None

    def kind(self, name: str) -> str:
        return _KINDS[type(self.declared[name])]

    def expect(self, node: t.Name, kind: type) -> t.Named:
        """The declaration of a name that must be of one kind."""
        fitting = [name for name, found in self.declared.items() if isinstance(found, kind)]
        hint = suggest(node.name, fitting, f"The model has {listing(fitting)}." if fitting else "")
        if node.name not in self.declared:
            raise ModelError(f"there is no {_KINDS[kind].split(' ', 1)[1]} `{node.name}`", node.span, hint)
        if node.name not in fitting:
            raise ModelError(f"`{node.name}` is {self.kind(node.name)}, not {_KINDS[kind]}", node.span, hint)
        return self.declared[node.name]

    def unknown(self, name: str, span: Span) -> ModelError:
        if name in self.functions:
            return ModelError(f"`{name}` is a function", span, f"Call it: `{name}(...)`.")
        hint = suggest(name, [*self.declared, *self.letters], "Declare it with `param`, `var` or `let`.")
        return ModelError(f"`{name}` is not declared", replace(span, end=span.start + len(name)), hint)


def plain_name(node: t.Node, what: str) -> str:
    if not isinstance(node, t.Name) or node.indices or len(node.path) > 1:
        raise ModelError(f"{what} must stand here", node.span)
    return node.name


def trade_of(market: t.Market) -> t.Trade:
    return _only(market, t.Trade, "`sells` or `buys`", "sells y[f] at p[f]")


def conduct_of(market: t.Market) -> t.Conduct:
    return _only(market, t.Conduct, "`conduct`", "conduct cournot")


def _only(market: t.Market, kind: type[_Item], words: str, example: str) -> _Item:
    found = [item for item in market.items if isinstance(item, kind)]
    if not found:
        raise ModelError(f"the market `{market.head.name}` has no {words} line", market.head.span, f"Add `{example}`.")
    if len(found) > 1:
        raise ModelError(f"the market `{market.head.name}` has a second {words} line", found[1].span, "Keep one.")
    return found[0]
