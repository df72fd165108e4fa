"""What every `estimate` block has, and the choice of the module that checks the rest."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from importlib import import_module
from importlib.util import find_spec
from typing import Any, TypeVar

from hfdsl.errors import ModelError, Span, listing, suggest
from hfdsl.model.ir.estimation import Bootstrap, Estimation  # noqa: F401  # MOVED
from hfdsl.model.ir.existence import presence_over
from hfdsl.model.ir.model import Domain, Origin, ancestry
from hfdsl.model.ir.nodes import ONE, Expr, Index, Key
from hfdsl.model.ir.rewrite import letters_in
from hfdsl.model.resolve.scope import Scope
from hfdsl.model.resolve.symbols import Symbols
from hfdsl.syntax import ast as t
from .blocks import check_selection

# Each has `WORDS` and `check(block)`. The first whose word starts a line of the block checks it; the last checks any other.
_KINDS = ("regress_block", "criteria")
_COMMON = ("weights", "errors", "starts", "bootstrap")


_Kind = TypeVar("_Kind", bound=Estimation)


class Block:
    """An `estimate` block as written."""

    def __init__(self, node: t.Estimate, symbols: Symbols) -> None:
        self.node, self.symbols = node, symbols
        self.span = replace(node.span, end=node.span.start + len("estimate"))
        self.criteria = [x for x in node.items if isinstance(x, t.Criterion)]
        self.matches = [x for x in node.items if isinstance(x, t.Equation)]
        self.clauses = [x for x in node.items if isinstance(x, t.Clause)]
        self.free = tuple(check_selection(x.target, x.quantifier, symbols) for x in node.items if isinstance(x, t.Free))
        self.group_scope, self.groups = symbols.statement([], node.groups)

    def lines(self, word: str) -> list[t.Clause]:
        return [clause for clause in self.clauses if clause.word.name == word]

    def line(self, word: str) -> t.Clause | None:
        found = self.lines(word)
        if len(found) > 1:
            raise ModelError(f"this is a second `{word}` line", found[1].span, "Keep one.")
        return found[0] if found else None

    def argument(self, word: str, example: str, by: int = 0) -> t.Node | None:
        """What follows the word, in a line that takes one value and at most `by` more after `by`."""
        if (line := self.line(word)) is None:
            return None
        extra = line.value or line.quantifier.binders or line.quantifier.conditions or len(line.by) > by
        if len(line.arguments) != 1 or extra:
            raise ModelError(f"`{word}` is not written so", line.span, f"Write `{word} {example}`.")
        return line.arguments[0]

    def count(self, word: str, example: str, by: int = 0) -> Expr | None:
        """A line's single number, which parameters may give."""
        node = self.argument(word, example, by)
        return None if node is None else self.symbols.fixed(node, Scope(), f"`{word}`")

    def allow(self, words: Collection[str]) -> None:
        """Refuses a line that starts with any other word than these and the common ones."""
        known = ["free", *words, *_COMMON]
        lines = [(x.word.name, x.span) for x in self.clauses] + [("match", x.span) for x in self.matches]
        lines += [("likelihood" if x.is_likelihood else "moments", x.span) for x in self.criteria]
        for word, span in lines:
            if word not in known:
                hint = suggest(word, known, f"Its lines start with {listing(known)}.")
                raise ModelError(f"`{word}` does not start a line of this `estimate`", span, hint)

    def observed(
        self, nodes: Sequence[t.Node], quantifier: t.Quantifier, span: Span, further_letters: bool = False
    ) -> tuple[Scope, Domain, tuple[Expr, ...]]:
        """The scope, observations and values of a line that ends in `for f in firm`. It skips what does not exist."""
        symbols = self.symbols
        scope, domain = symbols.free_statement(list(nodes), quantifier, self.groups.letters)
        named = [binder.letter.name for binder in quantifier.binders]
        own = tuple(
            x for x in domain.letters if not (further_letters and named) or x.name in named or x in self.groups.letters
        )
        terms = tuple(symbols.value(node, scope) for node in nodes)
        present = [part for term in terms for part in presence_over(own, term, symbols.domain_of)]
        grouped = (self.groups.at(x, self._group_indices(scope)) for x in self.groups.conditions)
        observations = Domain(own).where(*grouped, *domain.conditions, *present)
        if set(own) <= set(self.groups.letters) or any(not letters_in(x) <= set(own) for x in observations.conditions):
            hint = "End it with `for f in SET`, and conditions on `f`."
            raise ModelError("this must say what the observations are", span, hint)
        if any(
            symbols.mass(x) != ONE or symbols.space.is_continuum(x.set)
            for letter in own
            for x in ancestry(letter, symbols.space.sets)
        ):
            raise ModelError("observations cannot have a mass", span, "To weight them, add a line `weights w[f]`.")
        return scope, observations, terms

    def _group_indices(self, scope: Scope) -> tuple[Index, ...]:
        meanings = [scope.meanings.get(letter.name) for letter in self.groups.letters]
        if not all(isinstance(meaning, Key) for meaning in meanings):
            raise ModelError("nothing says which group an observation is in", self.span)
        return tuple(meaning.indices[0] for meaning in meanings)  # type: ignore[union-attr]

    def estimation(
        self,
        kind: type[_Kind],
        scope: Scope,
        observations: Domain,
        span: Span,
        error_kinds: Sequence[str] = ("robust",),
        **own: Any,
    ) -> _Kind:
        """Reads the common lines. `own` gives the kind's further fields, and may replace any other."""
        label = self.node.label

        def of_observation(node: t.Node, what: str) -> Expr:
            # A column is joined on the observation's letters, and not on a moment's further ones.
            value = self.symbols.fixed(node, replace(scope, axes=observations.letters), what)
            if not letters_in(value) <= set(observations.letters):
                raise ModelError(f"{what} must have one value for each observation", node.span)
            return value

        weight, errors = self.argument("weights", "w[f]"), self.argument("errors", "robust by firm_id[f]", by=2)
        by = self.lines("errors")[0].by if errors else ()
        if errors and errors.span.text not in (allowed := ["robust"] if by else error_kinds):
            hint = f"Write {listing(allowed)}." if allowed else "Remove this line."
            raise ModelError(f"`{errors.span.text}` is not a kind of error here", errors.span, hint)
        common = {
            "free": self.free,
            "matches": (),
            "origin": Origin(span, f"the estimate `{label.name}`" if label else "the estimate", scope.mentions),
            "name": label.name if label else "estimate",
            "observations": observations,
            "groups": self.groups,
            "group_indices": self._group_indices(scope),
            "weight": of_observation(weight, "a weight") if weight else ONE,
            "errors": errors.span.text if errors else "",
            "clusters": tuple(of_observation(node, "a cluster") for node in by),
            "starts": self.count("starts", "20"),
            "bootstrap": self._bootstrap(observations),
        }
        found = kind(**{**common, **own})
        self._check_grouped(found)
        return found

    def _bootstrap(self, observations: Domain) -> Bootstrap | None:
        if (draws := self.count("bootstrap", "200 by firm", by=1)) is None:
            return None
        line, space = self.lines("bootstrap")[0], self.symbols.space
        own = [x.set for x in observations.letters if x not in self.groups.letters]
        if not line.by and len(own) == 1:
            return Bootstrap(draws, own[0], Origin(line.span))
        unit = line.by[0] if line.by else None
        if isinstance(unit, t.Name) and unit.span.text in space.sets:
            return Bootstrap(draws, unit.name, Origin(line.span))
        hint = "End it with `by SET`. For the clusters in a column, declare `set cluster[c] = TABLE.COLUMN`."
        raise ModelError("this must say what is drawn", (unit or line).span, hint)

    def _check_grouped(self, estimation: Estimation) -> None:
        for selection in estimation.free:
            own = self.symbols.domain_of(selection.name).letters
            sets = {x.set for letter in own for x in ancestry(letter, self.symbols.space.sets)}
            for letter in (x for x in self.groups.letters if x.set not in sets):
                message = f"each {letter.set} is estimated alone, but `{selection.name}` has no index `{letter.name}`"
                raise ModelError(message, selection.origin.span, "Add the index, or estimate all together.")


def check_estimation(node: t.Estimate, symbols: Symbols) -> Estimation:
    block = Block(node, symbols)
    kinds = (import_module(f".{name}", __package__) for name in _KINDS if find_spec(f".{name}", __package__))
    for kind in kinds:
        if any(block.lines(word) for word in kind.WORDS):
            break
    check: Callable[[Block], Estimation] = kind.check
    return check(block)
