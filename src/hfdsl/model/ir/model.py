"""The checked model: every name resolved, every `let` and function substituted."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

import sympy

from hfdsl.errors import ModelError, Span
from .nodes import Expr, Index, IndexLetter, Parent, ReductionBody, Ref, conjuncts
from .rewrite import substitute

if TYPE_CHECKING:
    from hfdsl.model.check.figures import Figure
    from .curvature import Curvature


class UseError(ModelError):
    """A fault found while evaluating; the statement being evaluated gives it a place, at `name` if it mentions it."""

    def __init__(self, message: str, name: str = "", hint: str = "") -> None:
        super().__init__(message, hint=hint)
        self.name = name


@dataclass(frozen=True, eq=False)
class Origin:
    """The statement that something comes from, and where that statement mentions each name."""

    span: Span
    label: str = ""
    mentions: Mapping[str, Span] = field(default_factory=dict)

    @contextmanager
    def error_location(self) -> Iterator[None]:
        try:
            yield
        except ModelError as error:
            name = error.name if isinstance(error, UseError) else ""
            error.span = error.span or self.mentions.get(name, self.span)
            raise


@dataclass(frozen=True)
class Domain:
    """The combinations of its letters for which all its conditions hold."""

    letters: tuple[IndexLetter, ...] = ()
    conditions: tuple[Expr, ...] = ()

    @property
    def sets(self) -> tuple[str, ...]:
        return tuple(letter.set for letter in self.letters)

    def where(self, *conditions: Expr) -> Domain:
        return Domain(self.letters, conjuncts(*self.conditions, *conditions))

    def at(self, expression: Expr, indices: tuple[Index, ...]) -> Expr:
        return substitute(expression, dict(zip(self.letters, indices, strict=True)))


@dataclass(frozen=True)
class Bounds:
    lower: Expr = -sympy.oo
    upper: Expr = sympy.oo
    closed: tuple[bool, bool] = (False, False)

    @property
    def has_lower(self) -> bool:
        return bool(self.lower != -sympy.oo)

    @property
    def has_upper(self) -> bool:
        return bool(self.upper != sympy.oo)

    def exclude(self, values: Any, lower: Any, upper: Any) -> Any:
        """Which values lie outside, where the two limits take these values."""
        below = values < lower if self.closed[0] else values <= lower
        return below | (values > upper if self.closed[1] else values >= upper)

    def interval(self, lower: str, upper: str) -> str:
        return f"{'(['[self.closed[0]]}{lower}, {upper}{')]'[self.closed[1]]}"


Role = Literal["param", "var", "let", "report"]


@dataclass(frozen=True, eq=False)
class Quantity:
    """Anything with a name and values. `internal` ones are made by the compiler and left out of results.

    A parameter is an `owner` if a conduct reads it after `by`.
    """

    name: str
    role: Role
    domain: Domain
    origin: Origin
    value: Expr = None
    bounds: Bounds = Bounds()
    description: str = ""
    wedge: bool = False
    internal: bool = False
    owner: bool = False

    @property
    def ref(self) -> Ref:
        return Ref(self.name, self.domain.letters)


@dataclass(frozen=True, eq=False)
class DataTable:
    name: str
    path: str
    origin: Origin
    where: Expr | None
    decimal: str | None


@dataclass(frozen=True)
class FromTable:
    """The table's rows if `column` is None, else the column's distinct values; and one `added` in each parent."""

    table: str
    column: str | None
    parent_column: str | None
    added: str | None = None


@dataclass(frozen=True)
class FromGrid:
    """A wide table's columns, or if `square` the keys that name both a row and a column."""

    table: str
    square: bool


@dataclass(frozen=True)
class FromRange:
    first: Expr
    last: Expr


@dataclass(frozen=True)
class FromList:
    keys: tuple[Expr, ...]


@dataclass(frozen=True)
class FromCount:
    """`count` is in the parent's first letter."""

    count: Expr


@dataclass(frozen=True)
class Continuum:
    """Its firms are known only by the distributions of their draws."""


@dataclass(frozen=True, eq=False)
class IndexSet:
    name: str
    letters: tuple[str, ...]
    parent: str | None
    origin: Origin

    @property
    def letter(self) -> IndexLetter:
        return IndexLetter(self.letters[0], self.name)


Members = FromTable | FromGrid | FromRange | FromList | FromCount | Continuum


def ancestry(index: Index, sets: Mapping[str, IndexSet]) -> list[Index]:
    """The index, its parent, its parent's parent, and so on."""
    parent = sets[index.set].parent if index.set in sets else None
    return [index, *ancestry(Parent(index, parent), sets)] if parent else [index]


# The relation of an equation that the compiler must keep as the difference of its sides.
IN_LEVELS = "= in levels"


@dataclass(frozen=True, eq=False)
class Equation:
    left: Expr
    right: Expr
    domain: Domain
    origin: Origin
    # A constraint's `<=` or `>=`, and then its multiplier.
    relation: str = "="
    multiplier: Expr = None

    def mapped(self, change: Callable[[Expr], Expr]) -> Equation:
        return replace(self, left=change(self.left), right=change(self.right))


@dataclass(frozen=True, eq=False)
class Complementarity:
    """Each of the two `sides` is a pair, larger first. Both inequalities hold, and at least one with equality."""

    sides: tuple[tuple[Expr, Expr], ...]
    domain: Domain
    origin: Origin
    name: str = ""


@dataclass(frozen=True, eq=False)
class Requirement:
    condition: Expr
    domain: Domain
    message: str
    origin: Origin


@dataclass(frozen=True)
class Conduct:
    """One word of a market's conduct, for the firms that meet `condition` and no earlier one."""

    word: str
    owner: Expr | None
    condition: Expr


# Ends the name of the hidden parameter that says who is in a market with entry.
ACTIVE = ".active"
# Ends the name of the hidden variable that says what a Bertrand rival holds: 1 for its price, 0 for its quantity of zero.
HOLDS_PRICE = ".holds_price"


@dataclass(frozen=True, eq=False)
class Entry:
    """A row trades if `gain >= cost`. `priority` orders those that want to move; by default their surplus does."""

    active: str
    gain: Expr
    cost: Expr
    from_all: bool
    priority: Expr
    origin: Origin


@dataclass(frozen=True, eq=False)
class Market:
    name: str
    variables: tuple[str, ...]
    equations: tuple[Equation, ...]
    quantity: Ref
    price: Ref
    rows: Domain
    buys: bool
    conduct: tuple[Conduct, ...]
    origin: Origin
    entry: Entry | None

    @property
    def margin(self) -> str:
        return f"{self.name}.{'markdown' if self.buys else 'markup'}"


@dataclass(frozen=True, eq=False)
class Chosen:
    """A variable after `over`. `maker` finds the decision maker's letters among its indices."""

    ref: Ref
    domain: Domain
    maker: Mapping[IndexLetter, Index]


@dataclass(frozen=True, eq=False)
class Maximization:
    """`lagrangian` holds the objective and the constraints, for each decision maker in `domain`."""

    name: str
    domain: Domain
    lagrangian: Expr
    choices: tuple[Chosen, ...]
    constraints: tuple[Equation, ...]
    origin: Origin


@dataclass(frozen=True, eq=False)
class Selection:
    """Some cells of a parameter: those of its own letters that meet `condition`. `named` elements must exist."""

    name: str
    condition: Expr
    origin: Origin
    named: tuple[Index, ...] = ()
    value: Expr = None


@dataclass(frozen=True, eq=False)
class Start:
    """A first value for some cells of a variable, which must lie within the `bounds` that it is declared with."""

    cells: Selection
    bounds: Bounds


@dataclass(frozen=True, eq=False)
class Calibration:
    free: tuple[Selection, ...]
    matches: tuple[Equation, ...]
    origin: Origin
    tolerances: Mapping[Equation, Expr] = field(default_factory=dict)
    name: str = ""


@dataclass(frozen=True, eq=False)
class Model:
    title: str
    tables: Mapping[str, DataTable]
    sets: Mapping[str, IndexSet]
    members: Mapping[str, Members]
    masses: Mapping[str, Expr]
    quantities: Mapping[str, Quantity]
    equations: tuple[Equation, ...]
    markets: tuple[Market, ...]
    maximizations: tuple[Maximization, ...]
    calibrations: tuple[Calibration, ...]
    requirements: tuple[Requirement, ...]
    complementarities: tuple[Complementarity, ...]
    # What a continuum's firms have, once the continuum is gone and their variables are solved for as formulas.
    formulas: Mapping[str, Quantity] = field(default_factory=dict)
    # For each sum over a continuum that a firm takes as given, the variable that holds its value.
    integrals: Mapping[ReductionBody, str] = field(default_factory=dict)
    figures: tuple[Figure, ...] = ()
    starts: tuple[Start, ...] = ()
    # The variables that have a start, here or in any scenario.
    started: frozenset[str] = frozenset()
    curvatures: tuple[Curvature, ...] = ()
    # For each derived condition with a boundary term, the choice that moves its cutoff.
    cutoff_movers: Mapping[Origin, str] = field(default_factory=dict)

    @property
    def continua(self) -> frozenset[str]:
        return frozenset(name for name, members in self.members.items() if isinstance(members, Continuum))

    @property
    def set_formulas(self) -> list[Expr]:
        """The expressions that decide which elements the sets have."""
        return [x for members in self.members.values() for x in vars(members).values() if hasattr(x, "args")]

    def quantities_with_role(self, role: Role) -> list[Quantity]:
        return [quantity for quantity in self.quantities.values() if quantity.role == role]

    def domain_of(self, name: str) -> Domain:
        return self.quantities[name].domain

    def mass(self, index: Index) -> Expr:
        if index.set not in self.masses:
            return sympy.S.One
        return substitute(self.masses[index.set], {self.sets[index.set].letter: index})
