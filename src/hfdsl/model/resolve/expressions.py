"""Turns expression trees into templates, checking every name and index."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache

import sympy

from hfdsl.errors import CircleError, ModelError, Span, counted, for_all, listing, not_too_deep, suggest
from hfdsl.model.ir import arithmetic
from hfdsl.model.ir.model import ACTIVE, Domain, Quantity, ancestry
from hfdsl.model.ir.nodes import (
    CACHE_SIZE,
    Column,
    Expr,
    Index,
    IndexLetter,
    Key,
    Op,
    Ref,
    Text,
    absent,
    all_of,
    choice,
    lookup,
)
from hfdsl.model.ir.rewrite import names_in
from hfdsl.support import limits
from hfdsl.syntax import ast as t
from hfdsl.syntax.hints import BY_ELEMENT
from .inference_calls import statistic
from .name_hints import misreading
from .namespace import Namespace, trade_of
from .scope import Ambiguous, Scope


@lru_cache(CACHE_SIZE)
def _parts(e: Expr) -> int:
    """A part that is used twice counts twice, as it does in SymPy's time."""
    return 1 + sum(map(_parts, e.args))


def _too_large(span: Span) -> ModelError:
    message = f"with its `let`s and functions written out, this has over {limits.EXPRESSION_PARTS:,} parts"
    return ModelError(message, span, "Make a part that is used many times a `param`, or a `var` with an equation.")


class Expressions(ABC):
    """Resolves what stands inside statements. Subclasses say what calls and declared names stand for."""

    def __init__(self, space: Namespace) -> None:
        self.space = space
        self._resolving: list[str] = []
        self._opened = 0

    @abstractmethod
    def call(self, node: t.Call, scope: Scope) -> Expr: ...

    @abstractmethod
    def definition(self, name: str) -> Quantity: ...

    @abstractmethod
    def domain_of(self, name: str) -> Domain: ...

    @contextmanager
    def resolving(self, name: str, span: Span) -> Iterator[None]:
        if name in self._resolving:
            hint = "To solve for it, declare it with `var` and write an equation."
            raise CircleError.of(self._resolving[self._resolving.index(name) :], span, hint)
        self._opened = self._opened + 1 if self._resolving else 0
        if self._opened > limits.EXPRESSION_PARTS // 4:
            raise _too_large(span)
        self._resolving.append(name)
        try:
            with not_too_deep(span):
                yield
        finally:
            self._resolving.pop()

    def value(self, node: t.Node, scope: Scope) -> Expr:
        result = self._value(node, scope)
        if _parts(result) > limits.EXPRESSION_PARTS:
            raise _too_large(node.span)
        if arithmetic.is_undefined(result):
            hint = "Look for a division by zero, a negative root, or a power beyond 1e308."
            raise ModelError("this is not a real number", node.span, hint)
        return result

    def _value(self, node: t.Node, scope: Scope) -> Expr:
        match node:
            case t.Number():
                return arithmetic.number(node.value)
            case t.Text():
                return Text(node.value)
            case t.Group():
                return self._value(node.inner, scope)
            case t.Operation():
                if len(node.operands) == 1:
                    return arithmetic.UNARY[node.operator](self._value(node.operands[0], scope))
                return self._chain(node, scope)
            case t.Conditional(otherwise=t.Node() as otherwise):
                return choice(*(self.value(part, scope) for part in (node.condition, node.value, otherwise)))
            case t.Call():
                return self.call(node, scope)
            case t.Name():
                return self._name(node, scope)
            case t.Vector():
                hint = BY_ELEMENT if len(node.items) > 1 else "Group terms with `()`."
                raise ModelError("a list in `[]` can stand only in `mvnormal`", node.span, hint)
        raise ModelError("this `if` has no `else`", node.span, "Write `a if condition else b`.")

    def _chain(self, node: t.Node, scope: Scope) -> Expr:
        """`a + b - c * d`, in a loop: as a tree it is as deep as it is long."""
        links = []
        while isinstance(node, t.Operation) and len(node.operands) == 2:
            links.append(node)
            node = node.operands[0]
        links.reverse()
        result, *others = for_all(lambda part: self._value(part, scope), [node, *(x.operands[1] for x in links)])
        for link, other in zip(links, others, strict=True):
            if link.operator == "^" and other.has(sympy.zoo, sympy.nan):
                message = "this exponent divides by zero, or is otherwise not a number"
                raise ModelError(message, link.operands[1].span, arithmetic.USE_CES)
            result = arithmetic.BINARY[link.operator](result, other)
        return result

    def fixed(self, node: t.Node, scope: Scope, what: str, hint: str = "") -> Expr:
        """A value that must be known before solving."""
        result = self.value(node, scope)
        for name in sorted(names_in(result)):
            if not isinstance(self.space.declared.get(name), t.Parameter) and not name.endswith(ACTIVE):
                span = scope.mentions.get(name, node.span)
                span = (
                    span
                    if span.source == node.span.source and node.span.start <= span.start < node.span.end
                    else node.span
                )
                hint = hint or "Use parameters and data here."
                raise ModelError(f"{what} cannot depend on the variable `{name}`", span, hint)
        return result

    def _name(self, node: t.Name, scope: Scope) -> Expr:
        first = node.path[0]
        if scope.filtered_table and len(node.path) == 1 and not node.indices:
            scope.mentions.setdefault(f"{scope.filtered_table}.{first}", node.span)
            return Column(scope.filtered_table, first, ())
        if first in scope.meanings or first in self.space.letters:
            return self._letter(node, scope)
        if first == "baseline" or (first in self.space.scenarios and first not in self.space.declared):
            if len(node.path) == 1:
                raise ModelError(f"`{first}` is a scenario, not a value", node.span, f"Write `{first}.NAME`.")
            scope.mentions.setdefault(node.name, node.span)
            name = self._quantity_name(replace(node, path=node.path[1:]))
            return Ref(name, self.indices(node, name, scope), version=first)
        declaration = self.space.declared.get(first)
        if isinstance(declaration, t.Data):
            return self._column(node, scope)
        if first in self.space.estimates and (
            not declaration or (node.path[1:] and not isinstance(declaration, t.Market))
        ):
            return statistic(node, self.space.estimates[first], scope, self)
        if isinstance(declaration, t.Set) and len(node.path) == 1:
            return self._ancestor(node, scope)
        name = self._quantity_name(node)
        scope.mentions.setdefault(name, node.span)
        indices = self.indices(node, name, scope)
        if not isinstance(declaration, t.Definition | t.Maximize):
            return Ref(name, indices)
        definition = self.definition(name)
        for mentioned, span in definition.origin.mentions.items():
            scope.mentions.setdefault(mentioned, span)
        whole = choice(all_of(*definition.domain.conditions), definition.value, absent(name))
        return definition.domain.at(whole, indices)

    def _quantity_name(self, node: t.Name) -> str:
        first = node.path[0]
        declaration = self.space.declared.get(first)
        if declaration is None:
            if node.span.text.startswith(first):
                error = self.space.unknown(first, node.span)
                error.hint = misreading(node, self.space) or error.hint
                raise error
            raise ModelError(f"`{first}` is not declared", node.span, suggest(first, self.space.declared))
        if isinstance(declaration, t.Market):
            margin = f"{first}.{'markdown' if trade_of(declaration).buys else 'markup'}"
            if node.name != margin:
                raise ModelError(f"the market `{first}` has no value `{node.name}`", node.span, f"Write `{margin}`.")
        elif len(node.path) > 1 or isinstance(declaration, t.Data | t.Set):
            raise ModelError(f"`{node.name}` has no value: `{first}` is {self.space.kind(first)}", node.span)
        return node.name

    def _letter(self, node: t.Name, scope: Scope) -> Expr:
        name = node.path[0]
        meaning = scope.meanings.get(name)
        if meaning is None:
            set_name = self.space.letters[name].set
            hint = (
                f"Add `{name}` to the indices of what is declared, or sum over it: `sum(... for {name} in {set_name})`."
            )
            raise ModelError(f"nothing says which {set_name} `{name}` is", node.span, hint)
        if isinstance(meaning, Ambiguous):
            raise ModelError(meaning.message, node.span, meaning.hint)
        if node.indices or len(node.path) > 1:
            raise ModelError(f"`{name}` is a single value here, and takes no index", node.span)
        return meaning

    def _column(self, node: t.Name, scope: Scope) -> Expr:
        table = node.path[0]
        if len(node.path) == 1 and len(node.indices) == 2:
            scope.mentions.setdefault(table, node.span)
            return Op("cell", Text(table), *(self.fixed(key, scope, "a key") for key in node.indices))
        if len(node.path) != 2:
            forms = f"Write `{table}.COLUMN`, or `{table}[ROW, COLUMN]`."
            hint = forms if node.indices else suggest(table, self.space.sets, forms)
            raise ModelError(f"`{table}` is a data table, not a value", node.span, hint)
        scope.mentions.setdefault(node.name, node.span)
        if node.indices:
            indices = tuple(self._element(index, scope) for index in node.indices)
        else:
            indices = () if scope.filtered_table else scope.axes
        if scope.key_columns and len(scope.key_columns) != len(indices):
            message = f"`by` names {counted(len(scope.key_columns), 'column')} for {counted(len(indices), 'index', 'indices')}"
            raise ModelError(message, node.span, "Name one key column for each index.")
        return Column(table, node.path[1], indices, scope.key_columns)

    def _element(self, node: t.Node, scope: Scope) -> Index:
        value = self.value(node, scope)
        if not isinstance(value, Key):
            raise ModelError("an index letter must stand here", node.span)
        return value.indices[0]

    def _ancestor(self, node: t.Name, scope: Scope) -> Expr:
        if len(node.indices) != 1:
            hint = f"Use one of its letters: {listing(self.space.sets[node.name].letters)}."
            raise ModelError(f"`{node.name}` is a set, not a value", node.span, hint)
        child = self._element(node.indices[0], scope)
        for index in ancestry(child, self.space.sets):
            if index.set == node.name:
                return Key(index)
        hint = f"Declare it as `set {child.set}[...] in {node.name}`."
        raise ModelError(f"`{child.set}` is not nested in `{node.name}`", node.span, hint)

    def head_letters(self, name: str) -> tuple[IndexLetter, ...]:
        declaration = self.space.declared[name.split(".")[0]]
        head = trade_of(declaration).quantity if isinstance(declaration, t.Market) else declaration.head
        return self.space.head_letters(head)

    def indices(self, node: t.Name, name: str, scope: Scope) -> tuple[Index, ...]:
        expected = self.head_letters(name)
        has = f"one value for each {' and '.join(letter.set for letter in expected)}" if expected else "a single value"
        if len(node.indices) != len(expected):
            written = f"{node.name}[{', '.join(letter.name for letter in expected)}]" if expected else node.name
            given = counted(len(node.indices), "index", "indices") if node.indices else "no index"
            raise ModelError(f"`{name}` has {has}, but is given {given}", node.span, f"Write `{written}`.")
        indices = []
        for at, (part, letter) in enumerate(zip(node.indices, expected, strict=True)):
            value = self.fixed(part, scope, "an index")
            if isinstance(value, Key) and (given_set := value.indices[0].set) != letter.set:
                message = f"`{name}` has {has}, but is indexed by the {given_set} `{part.span.text}`"
                raise ModelError(message, node.span, self._index_hint(node, at, value.indices[0], letter, scope))
            indices.append(lookup(value, letter.set))
        return tuple(indices)

    def _index_hint(self, node: t.Name, at: int, given: Index, expected: IndexLetter, scope: Scope) -> str:
        def rewritten(index: str) -> str:
            parts = [index if place == at else part.span.text for place, part in enumerate(node.indices)]
            return f"{node.name}[{', '.join(parts)}]"

        text, first = node.indices[at].span.text, self.space.sets[expected.set].letters[0]
        for ancestor in ancestry(given, self.space.sets):
            if ancestor.set == expected.set:
                if scope.meanings.get(first) == Key(ancestor):
                    return f"Write `{rewritten(first)}`: here `{first}` is the {expected.set} of `{text}`."
                return f"Write `{rewritten(f'{expected.set}[{text}]')}`."
        if any(index.set == given.set for index in ancestry(expected, self.space.sets)):
            return f"To add up a {given.set}, write `sum({rewritten(first)} for {first} in {text})`."
        return f"Write `{rewritten(first)}`."
