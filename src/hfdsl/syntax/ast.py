"""The classes of the syntax tree. Each docstring shows the syntax that its class stands for."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

from hfdsl.errors import Span
from hfdsl.support.file_system import system_path


@dataclass(frozen=True)
class Node:
    """A piece of syntax. `span` is its place in the source."""

    span: Span = field(repr=False)


Nodes: TypeAlias = tuple[Node, ...]


@dataclass(frozen=True)
class Number(Node):
    """A literal number: `2`, `1.5e-3` or `inf`."""

    value: float


@dataclass(frozen=True)
class Text(Node):
    """Text in double quotes, such as `"home"`. `value` is without the quotes."""

    value: str


@dataclass(frozen=True)
class Name(Node):
    """A name with optional dots and indices: `x`, `x[f]`, `firms.sales` or `baseline.goods.markup[f]`."""

    path: tuple[str, ...]
    indices: tuple[Node, ...] = ()

    @property
    def name(self) -> str:
        """Returns the dotted name, without its indices."""
        return ".".join(self.path)


@dataclass(frozen=True)
class Parenthesized(Node):
    """An expression in parentheses: `(a + b)`."""

    inner: Node


@dataclass(frozen=True)
class Vector(Node):
    """A list in square brackets, `[a, b]`, as in the arguments of `mvnormal`."""

    items: tuple[Node, ...]


@dataclass(frozen=True)
class Operation(Node):
    """A unary or binary operation: `-a`, `not a`, `a + b`, `a <= b` or `a and b`.

    `a ** b` has the operator `^`, and the chain `a < b < c` is stored as `a < b and b < c`.
    """

    operator: str
    operands: tuple[Node, ...]

    @property
    def larger_first(self) -> tuple[Node, ...]:
        """Returns a comparison's two sides, swapped for `<` and `<=` so that the larger one comes first."""
        return self.operands[::-1] if self.operator in ("<", "<=") else self.operands


@dataclass(frozen=True)
class Conditional(Node):
    """`value if condition else otherwise`. The `else` part may be missing."""

    value: Node
    condition: Node
    otherwise: Node | None


@dataclass(frozen=True)
class Binder(Node):
    """`for g in firm` or `for g in s`: binds `letter` to the elements of a set, or to those within one parent."""

    letter: Name
    over: Name


@dataclass(frozen=True)
class Quantifier:
    """The `for f in firm if condition` that ends a statement or a sum. Either part may be empty."""

    binders: tuple[Binder, ...] = ()
    conditions: tuple[Node, ...] = ()

    def __add__(self, other: Quantifier) -> Quantifier:
        return Quantifier(self.binders + other.binders, self.conditions + other.conditions)

    @property
    def is_empty(self) -> bool:
        """Tells whether there is neither a `for` nor an `if`."""
        return not self.binders and not self.conditions


@dataclass(frozen=True)
class Keyword(Node):
    """A named argument of a call: `weight = w[f]`."""

    name: str
    value: Node


@dataclass(frozen=True)
class Call(Node):
    """A call of a function, a distribution or a reduction: `log(x)`, `mean(x[f] for f in firm, weight = w[f])`."""

    function: Name
    arguments: tuple[Node, ...]
    keywords: tuple[Keyword, ...]
    quantifier: Quantifier


@dataclass(frozen=True)
class Interval(Node):
    """The bounds of a declaration: `in [0, 1)`, or `> 0` for `in (0, inf)`.

    `closed` says whether the lower and the upper end are included.
    """

    lower: Node
    upper: Node
    closed: tuple[bool, bool] = (False, False)


@dataclass(frozen=True)
class Base(Node):
    """A model that a file extends: `"base.hfm"`, or `"base.hfm" as prefix`."""

    file: Text
    alias: Name | None


@dataclass(frozen=True)
class Title(Node):
    """`model "text"`, or `model "text" extends "first.hfm", "second.hfm"`.

    Attributes:
        notes: Once several models have been combined, what a user must know about that.
        combined: Then also a place in each of their files, since a file may have no statement left in the model.
    """

    text: str
    bases: tuple[Base, ...]
    notes: tuple[str, ...] = ()
    combined: tuple[Node, ...] = ()


@dataclass(frozen=True)
class Declaration(Node):
    """A statement that declares a name. `head` holds the name and its index letters, as in `x[f, t]`."""

    head: Name


@dataclass(frozen=True)
class FileOption(Node):
    """An option of a data file: `decimal ","`, `header 3` or `missing "n.s.", "-"`."""

    word: Name
    values: tuple[Text | Number, ...]


@dataclass(frozen=True)
class Data(Declaration):
    """`data firms = "firms.csv" decimal "," where sales > 0`."""

    path: Text
    options: tuple[FileOption, ...]
    where: Node | None

    @property
    def file(self) -> Path:
        """Returns the path of the data file. A relative one starts from the folder of the model file."""
        return system_path(self.span.source.folder / os.path.expanduser(self.path.value))


@dataclass(frozen=True)
class ColumnMembers(Node):
    """A set's elements, read from a table: `= firms.name by industry`, `= rows(firms)` or `= square(io)`.

    Attributes:
        patterns: The patterns in `= columns(products) like "cost*", "tax?"`.
        by: The column that holds each element's parent, or the columns that hold the parts of its joint key.
    """

    source: Node
    patterns: tuple[Node, ...]
    by: tuple[Text, ...]


@dataclass(frozen=True)
class RangeMembers(Node):
    """A set's elements as a range of whole numbers: `= 0..T`."""

    first: Node
    last: Node


@dataclass(frozen=True)
class ListedMembers(Node):
    """A set's elements as a list: `= {"home", "abroad"}`."""

    keys: tuple[Node, ...]


@dataclass(frozen=True)
class CountedMembers(Node):
    """A set's elements as `count 100 mass m[f]`, or as `continuum mass J`, for which `count` is None."""

    count: Node | None
    mass: Node | None


@dataclass(frozen=True)
class Set(Declaration):
    """`set firm[f, g] in sector = firms.name plus "fringe"`. `parent` follows `in`, and `added_key` follows `plus`.

    `former_names` has the name and letters that the set had in its own file, if they changed because another extended
    model uses them. Columns with those names still hold its keys.
    """

    parent: Name | None
    members: ColumnMembers | RangeMembers | ListedMembers | CountedMembers
    added_key: Text | None
    former_names: tuple[str, ...] = ()


@dataclass(frozen=True)
class Parameter(Declaration):
    """`param a[f] = value by KEY in (0, 1) "description"`, the same with `wedge`, or `param (a[f], b[f]) ~ value`.

    Attributes:
        value: The formula, or the distribution if the parameter is drawn. It is None for a bare `param a`.
        quantifier: The closing `if` of the formula, which says where the parameter exists.
        keys: The key columns after `by`, on which the formula's data columns are joined.
        drawn_together: The heads of all parameters before the `~`, this one included. It is empty without a `~`.
    """

    value: Node | None
    quantifier: Quantifier
    keys: tuple[Text, ...]
    interval: Interval | None
    description: str
    is_wedge: bool
    drawn_together: tuple[Name, ...] = ()


@dataclass(frozen=True)
class Variable(Declaration):
    """`var p[f] > 0 if condition "description"`. A line that lists several names gives one node for each."""

    interval: Interval | None
    quantifier: Quantifier
    description: str


@dataclass(frozen=True)
class Definition(Declaration):
    """`let share[f] = value "description"`, or the same with `report`."""

    value: Node
    quantifier: Quantifier
    description: str
    is_report: bool


@dataclass(frozen=True)
class Function(Declaration):
    """`function utility(c, gamma) = value`."""

    arguments: tuple[Name, ...]
    value: Node


@dataclass(frozen=True)
class Equation(Node):
    """`label: left = right for f in firm if condition`, and the statements of the same shape.

    An equation without a label has two further uses. In a scenario it is an assignment. In a market that extends a
    file, it gives a value to one of that file's inputs.

    Attributes:
        multiplier: The name in a constraint's `multiplier lambda[f]`.
        tolerance: The value in `match left = right within tolerance`.
        relation: `=`; or `<=` or `>=` for a constraint of `maximize`; or `perp` for a complementarity, whose two
            sides are then inequalities.
    """

    label: Name | None
    left: Node
    right: Node
    quantifier: Quantifier
    multiplier: Name | None = None
    tolerance: Node | None = None
    relation: str = "="


@dataclass(frozen=True)
class Requirement(Node):
    """`label: condition for f in firm "message"`: a condition that must hold, and the error's text if it does not."""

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
    """A market's line `sells y[f] at p[f]`, or `buys l[f] at w[f]`. A closing `if` is the condition for entry."""

    buys: bool
    quantity: Name
    price: Name
    condition: Node | None


@dataclass(frozen=True)
class EntryRule(Node):
    """A market's line `entry from none by priority`. One of the two parts may be missing."""

    start: Name | None
    priority: Node | None


@dataclass(frozen=True)
class Conduct(Node):
    """What follows `conduct`: `cournot`, `bertrand by owner[f]`, or `cournot if condition else competitive`."""

    word: Name
    owner: Node | None
    condition: Node | None = None
    otherwise: Conduct | None = None


@dataclass(frozen=True)
class Market(Declaration):
    """`market goods { items }`, or `market goods extends "blocks/ces" { items }`.

    Attributes:
        base: The declarations of the file that it extends, once that file has been read.
        inputs: The lines that gave values to that file's inputs, such as `sigma = 8`. They move here from `items`
            when the market is written out in full, which also clears `extends` and `base`.
    """

    items: tuple[Node, ...]
    extends: Text | None = None
    base: tuple[Node, ...] = ()
    inputs: tuple[Equation, ...] = ()


@dataclass(frozen=True)
class Maximize(Declaration):
    """`maximize profit[f] = objective over y[f], l[f] if condition { constraints }`."""

    objective: Node
    choices: tuple[Name, ...]
    quantifier: Quantifier
    constraints: tuple[Equation, ...]


@dataclass(frozen=True)
class Free(Node):
    """A line `free a[f] if condition`. A line that lists several names gives one node for each."""

    target: Name
    quantifier: Quantifier


@dataclass(frozen=True)
class Calibrate(Node):
    """`calibrate label { free a[f]; match left = right }`."""

    label: Name | None
    free: tuple[Free, ...]
    matches: tuple[Equation, ...]


@dataclass(frozen=True)
class CriterionLine(Node):
    """An estimate's line `likelihood term for f in firm`, or `moments term, term for f in firm`."""

    is_likelihood: bool
    terms: tuple[Node, ...]
    quantifier: Quantifier


@dataclass(frozen=True)
class Clause(Node):
    """A line that the grammar does not know by its first word, such as `regress`, `weights` or `scatter`.

    Its full form is `word a, b = value by c, d for f in firm if condition`, where all but the word is optional.
    """

    word: Name
    arguments: tuple[Node, ...]
    value: Node | None
    by: tuple[Node, ...]
    quantifier: Quantifier

    @property
    def is_list(self) -> bool:
        """Tells whether the line has the form `word a, b`: at least one argument, and neither `=` nor `by`."""
        return bool(self.arguments) and not self.value and not self.by


@dataclass(frozen=True)
class Directive(Node):
    """A block that the grammar does not know by its first word: `figure label "description" { clauses }`."""

    word: Name
    label: Name
    description: str
    clauses: tuple[Clause, ...]


@dataclass(frozen=True)
class Estimate(Node):
    """`estimate label for s in sector { items }`. `groups` holds the `for`, whose elements are fitted separately."""

    label: Name | None
    groups: Quantifier
    items: tuple[Node, ...]


@dataclass(frozen=True)
class Without(Node):
    """A scenario's line `without tau, kappa`, or `without wedges`."""

    names: tuple[Name, ...]


@dataclass(frozen=True)
class ConductChange(Node):
    """`goods.conduct = bertrand`: gives a market another conduct from outside its block."""

    market: Name
    conduct: Conduct


@dataclass(frozen=True)
class Scenario(Declaration):
    """`scenario reform from parent { changes }`."""

    parent: Name | None
    changes: tuple[Node, ...]
