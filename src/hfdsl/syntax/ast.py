"""The syntax tree. Every node knows its place in the source."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from pathlib import Path

from hfdsl.errors import Span


@dataclass(frozen=True)
class Node:
    span: Span = field(repr=False)


@dataclass(frozen=True)
class Number(Node):
    value: float


@dataclass(frozen=True)
class Text(Node):
    value: str


@dataclass(frozen=True)
class Name(Node):
    """`x`, `x[f]`, `firms.sales` or `baseline.goods.markup[f]`."""

    path: tuple[str, ...]
    indices: tuple[Node, ...] = ()

    @property
    def name(self) -> str:
        return ".".join(self.path)


@dataclass(frozen=True)
class Group(Node):
    inner: Node


@dataclass(frozen=True)
class Vector(Node):
    items: tuple[Node, ...]


@dataclass(frozen=True)
class Operation(Node):
    operator: str
    operands: tuple[Node, ...]


@dataclass(frozen=True)
class Conditional(Node):
    value: Node
    condition: Node
    otherwise: Node | None


@dataclass(frozen=True)
class Binder(Node):
    letter: Name
    over: Name


@dataclass(frozen=True)
class Quantifier:
    """The `for ... if ...` of a statement or a sum."""

    binders: tuple[Binder, ...] = ()
    conditions: tuple[Node, ...] = ()

    def __add__(self, other: Quantifier) -> Quantifier:
        return Quantifier(self.binders + other.binders, self.conditions + other.conditions)


@dataclass(frozen=True)
class Keyword(Node):
    name: str
    value: Node


@dataclass(frozen=True)
class Call(Node):
    function: Name
    arguments: tuple[Node, ...]
    keywords: tuple[Keyword, ...]
    quantifier: Quantifier


@dataclass(frozen=True)
class Interval(Node):
    lower: Node
    upper: Node
    closed: tuple[bool, bool] = (False, False)


@dataclass(frozen=True)
class Title(Node):
    text: str
    extends: Text | None


@dataclass(frozen=True)
class Named(Node):
    """A declaration. Its head holds its name and index letters."""

    head: Name


@dataclass(frozen=True)
class Data(Named):
    path: Text
    options: tuple[tuple[Name, Text], ...]
    where: Node | None

    @property
    def file(self) -> Path:
        return self.span.source.folder / os.path.expanduser(self.path.value)


@dataclass(frozen=True)
class ColumnMembers(Node):
    source: Node
    by: Text | None


@dataclass(frozen=True)
class RangeMembers(Node):
    first: Node
    last: Node


@dataclass(frozen=True)
class ListedMembers(Node):
    keys: tuple[Node, ...]


@dataclass(frozen=True)
class CountedMembers(Node):
    """A continuum has no count."""

    count: Node | None
    mass: Node | None


@dataclass(frozen=True)
class Set(Named):
    parent: Name | None
    members: Node
    added: Text | None


@dataclass(frozen=True)
class Parameter(Named):
    """If `drawn` lists heads, they are drawn together, and `value` is their distribution."""

    value: Node | None
    quantifier: Quantifier
    keys: tuple[Text, ...]
    interval: Interval | None
    description: str
    wedge: bool
    drawn: tuple[Name, ...] = ()


@dataclass(frozen=True)
class Variable(Named):
    interval: Interval | None
    quantifier: Quantifier
    description: str


@dataclass(frozen=True)
class Definition(Named):
    """A `let` or a `report`."""

    value: Node
    quantifier: Quantifier
    description: str
    reported: bool


@dataclass(frozen=True)
class Function(Named):
    arguments: tuple[Name, ...]
    value: Node


@dataclass(frozen=True)
class Equation(Node):
    """Also an inequality in a `maximize` (`relation` is `<=` or `>=`), or two inequalities joined by `perp`."""

    label: Name | None
    left: Node
    right: Node
    quantifier: Quantifier
    multiplier: Name | None = None
    tolerance: Node | None = None
    relation: str = "="


@dataclass(frozen=True)
class Requirement(Node):
    label: Name | None
    condition: Node
    quantifier: Quantifier
    message: str


@dataclass(frozen=True)
class Start(Node):
    """`start p[f] = value`: where the search for a variable begins."""

    target: Name
    value: Node
    quantifier: Quantifier


@dataclass(frozen=True)
class Trade(Node):
    buys: bool
    quantity: Name
    price: Name
    condition: Node | None


@dataclass(frozen=True)
class EntryRule(Node):
    start: Name | None
    priority: Node | None


@dataclass(frozen=True)
class Conduct(Node):
    word: Name
    owner: Node | None
    condition: Node | None = None
    otherwise: Conduct | None = None


@dataclass(frozen=True)
class Market(Named):
    """`base` holds the declarations of the file that it `extends`. Once they are among its `items`, `inputs` keeps
    the lines that gave their parameters values."""

    items: tuple[Node, ...]
    extends: Text | None = None
    base: tuple[Node, ...] = ()
    inputs: tuple[Equation, ...] = ()


@dataclass(frozen=True)
class Maximize(Named):
    objective: Node
    choices: tuple[Name, ...]
    quantifier: Quantifier
    constraints: tuple[Equation, ...]


@dataclass(frozen=True)
class Free(Node):
    target: Name
    quantifier: Quantifier


@dataclass(frozen=True)
class Calibrate(Node):
    label: Name | None
    free: tuple[Free, ...]
    matches: tuple[Equation, ...]


@dataclass(frozen=True)
class Criterion(Node):
    is_likelihood: bool
    terms: tuple[Node, ...]
    quantifier: Quantifier


@dataclass(frozen=True)
class Clause(Node):
    """`word a, b = value by c, d for f in firm if e`, where all but the word is optional."""

    word: Name
    arguments: tuple[Node, ...]
    value: Node | None
    by: tuple[Node, ...]
    quantifier: Quantifier


@dataclass(frozen=True)
class Directive(Node):
    """`word label "description" { clauses }`."""

    word: Name
    label: Name
    description: str
    clauses: tuple[Clause, ...]


@dataclass(frozen=True)
class Estimate(Node):
    label: Name | None
    groups: Quantifier
    items: tuple[Node, ...]


@dataclass(frozen=True)
class Without(Node):
    names: tuple[Name, ...]


@dataclass(frozen=True)
class ConductChange(Node):
    market: Name
    conduct: Conduct


@dataclass(frozen=True)
class Scenario(Named):
    parent: Name | None
    changes: tuple[Node, ...]
