"""The statements of a checked model: declarations, equations, markets, `maximize` blocks and calibrations.

Most hold templates, the `Domain` of index letters that these run over, and an `Origin` for error messages. Those with
`eq=False` are compared and hashed by identity, so they can key a dictionary.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Literal

import sympy

from hfdsl.errors import ModelError, Span
from hfdsl.support.array_types import BoolArray, FloatArray
from .algebra import subtract
from .nodes import Expr, Index, IndexLetter, Ref, conjuncts
from .rewrite import substitute_indices

Role = Literal["param", "var", "let", "report"]

# The relation of an equation that the compiler must keep as the difference of its sides, and not take in logs.
IN_LEVELS = "= in levels"
# Ends the name of the hidden parameter that says who is in a market with entry.
ACTIVE_SUFFIX = ".active"
# Ends the name of the hidden variable that says what a Bertrand rival holds fixed: 1 for its price, and 0 for its
# quantity of zero.
HOLDS_PRICE_SUFFIX = ".holds_price"


class EvaluationError(ModelError):
    """An error that is raised while a template is evaluated, where the place in the source is not known.

    `name` is the quantity at fault, or "". `Origin.error_location` later points the error at the place where the
    statement mentions that quantity, or else at the whole statement.
    """

    def __init__(self, message: str, name: str = "", hint: str = "") -> None:
        super().__init__(message, hint=hint)
        self.name = name


@dataclass(frozen=True, eq=False)
class Origin:
    """The statement in the source that something comes from.

    Attributes:
        span: Where the statement stands.
        label: What messages call it, such as "the market `goods`".
        mentions: Where it mentions each parameter or variable.
    """

    span: Span
    label: str = ""
    mentions: Mapping[str, Span] = field(default_factory=dict)

    @contextmanager
    def error_location(self) -> Iterator[None]:
        """Gives this statement's place to any `ModelError` from the `with` block that has no place yet."""
        try:
            yield
        except ModelError as error:
            name = error.name if isinstance(error, EvaluationError) else ""
            error.span = error.span or self.mentions.get(name, self.span)
            raise


@dataclass(frozen=True)
class Domain:
    """The rows of a statement, or the cells of a quantity: the combinations of `letters` that meet all `conditions`.

    The conditions are tested in order, so an earlier one may guard a later one. With no letters there is one row.
    """

    letters: tuple[IndexLetter, ...] = ()
    conditions: tuple[Expr, ...] = ()

    @property
    def sets(self) -> tuple[str, ...]:
        """The name of the set that each letter runs over."""
        return tuple(letter.set for letter in self.letters)

    def with_conditions(self, *conditions: Expr) -> Domain:
        """Returns the part of the domain that also meets these conditions."""
        return Domain(self.letters, conjuncts(*self.conditions, *conditions))

    def instantiate(self, expression: Expr, indices: Iterable[Index]) -> Expr:
        """Rewrites a template in the domain's letters so that it is read at `indices`, one for each letter.

        For a domain over `f`, the `expression` `2 * y[f]` at the `indices` `[g]` becomes `2 * y[g]`.
        """
        return substitute_indices(expression, dict(zip(self.letters, indices, strict=True)))


@dataclass(frozen=True)
class Bounds:
    """The interval that a quantity is declared to lie in. `closed` says whether it includes its (lower, upper) end."""

    lower: Expr = -sympy.oo
    upper: Expr = sympy.oo
    closed: tuple[bool, bool] = (False, False)

    @property
    def has_lower(self) -> bool:
        """Whether a lower bound is declared."""
        return self.lower is not sympy.S.NegativeInfinity

    @property
    def has_upper(self) -> bool:
        """Whether an upper bound is declared."""
        return self.upper is not sympy.oo

    def is_outside(self, values: FloatArray, lower: FloatArray, upper: FloatArray) -> BoolArray:
        """Returns a mask of the `values` that lie outside the interval. NaN does not count as outside.

        `lower` and `upper` are the interval's two ends, evaluated to numbers.
        """
        below = values < lower if self.closed[0] else values <= lower
        above = values > upper if self.closed[1] else values >= upper
        return below | above

    def describe_interval(self, lower: str, upper: str) -> str:
        """Returns the interval as text, such as "[0, 1)", given the texts of its ends."""
        opening = "[" if self.closed[0] else "("
        closing = "]" if self.closed[1] else ")"
        return f"{opening}{lower}, {upper}{closing}"


@dataclass(frozen=True, eq=False)
class Quantity:
    """Anything with a name and a value in each cell of its domain: a parameter, a variable, a `let` or a report.

    Attributes:
        value: Its formula, in the domain's letters. It is None for a declared variable, and for a parameter whose
            values must be given. Read `formula` where there must be one.
        is_wedge: Whether it is a parameter that is declared with `wedge`.
        is_internal: Whether the compiler made it. It is then left out of results.
        is_owner: Whether it is a parameter that names firms' owners, as in `conduct bertrand by owner[f]`.
    """

    name: str
    role: Role
    domain: Domain
    origin: Origin
    value: Expr | None = None
    bounds: Bounds = Bounds()
    description: str = ""
    is_wedge: bool = False
    is_internal: bool = False
    is_owner: bool = False

    @property
    def ref(self) -> Ref:
        """The reference to the quantity at the letters that it is declared with."""
        return Ref(self.name, self.domain.letters)

    @property
    def formula(self) -> Expr:
        """The quantity's `value`. Raises `ValueError` if it is None, which it never is for a `let` or a report."""
        if self.value is None:
            raise ValueError(f"`{self.name}` has no formula")
        return self.value

    def formula_at(self, indices: Iterable[Index]) -> Expr:
        """Returns the formula with `indices` in place of the quantity's own letters.

        After `let y[f] = 2 * x[f]`, the formula at the indices `[g]` is `2 * x[g]`.
        """
        return self.domain.instantiate(self.formula, indices)


@dataclass(frozen=True, eq=False)
class Equation:
    """An equation, or a constraint of a `maximize`, that holds in each row of `domain`.

    Attributes:
        relation: "=", `IN_LEVELS`, or for a constraint also "<=" or ">=".
        multiplier: The reference to a constraint's Lagrange multiplier. It is None for any other equation.
    """

    left: Expr
    right: Expr
    domain: Domain
    origin: Origin
    relation: str = "="
    multiplier: Ref | None = None

    @property
    def residual(self) -> Expr:
        """The left side less the right."""
        return subtract(self.left, self.right)

    @property
    def multiplier_ref(self) -> Ref:
        """The `multiplier` of a constraint of a `maximize`. Raises `ValueError` for any other equation."""
        if self.multiplier is None:
            raise ValueError("only a constraint has a multiplier")
        return self.multiplier

    def map_sides(self, change: Callable[[Expr], Expr]) -> Equation:
        """Returns the equation with `change` applied to each side."""
        return replace(self, left=change(self.left), right=change(self.right))


@dataclass(frozen=True, eq=False)
class Complementarity:
    """The condition `a >= b perp c >= d`: both inequalities hold, and at least one of them with equality.

    Attributes:
        sides: The two inequalities, each as (larger, smaller): `((a, b), (c, d))`.
        name: What the names of its hidden quantities start with.
    """

    sides: tuple[tuple[Expr, Expr], ...]
    domain: Domain
    origin: Origin
    name: str = ""


@dataclass(frozen=True, eq=False)
class Requirement:
    """A condition that must hold in each row of `domain`, and the message that is shown if it does not."""

    condition: Expr
    domain: Domain
    message: str
    origin: Origin


@dataclass(frozen=True)
class Conduct:
    """One branch of a market's conduct, such as `cournot if big[f]` in `cournot if big[f] else competitive`.

    A firm follows the first branch whose `condition` it meets.

    Attributes:
        word: One of the words of `CONDUCTS`, such as "cournot".
        owner: The expression after `by`, if any. Rows in which it is equal maximize their joint profit.
    """

    word: str
    owner: Expr | None
    condition: Expr


@dataclass(frozen=True, eq=False)
class Entry:
    """A market's rule for entry: a row trades if `gain >= cost`.

    Attributes:
        active: The name of the hidden parameter that is 1 for the rows that trade, and 0 for the rest.
        from_all: Whether the rounds of entry and exit start with everyone in, and not with no one.
        priority: What orders the rows that want to enter or leave, or None if their surplus does.
    """

    active: str
    gain: Expr
    cost: Expr
    from_all: bool
    priority: Expr | None
    origin: Origin


@dataclass(frozen=True, eq=False)
class Market:
    """A `market` block: a system of demand or supply, and the conduct of the firms that trade in it.

    Attributes:
        variables: The names of the variables that the block declares.
        equations: The block's equations, which say how its variables respond to a firm's choice.
        quantity: The reference to what a row sells or buys, in the letters of `rows`.
        price: The reference to its price, likewise.
        rows: Who trades: one row for each firm, or for each firm and destination, say.
        buys: Whether the firms are buyers, as of labor, and not sellers.
        conduct: The branches of the conduct, in order.
        entry: The rule that decides which rows trade, or None if all do.
    """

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
    def margin_name(self) -> str:
        """The name of the quantity that holds the sellers' markup, or the buyers' markdown."""
        return f"{self.name}.{'markdown' if self.buys else 'markup'}"


@dataclass(frozen=True, eq=False)
class ChoiceVariable:
    """A variable after the `over` of a `maximize`.

    Attributes:
        ref: The reference to the variable, in the letters of `domain`.
        domain: The cells that are chosen.
        decision_maker: For each letter of the `maximize`, the index in the letters of `domain` that says who chooses
            the cell. If sectors choose `y[f]`, it maps `s` to the sector of `f`.
    """

    ref: Ref
    domain: Domain
    decision_maker: Mapping[IndexLetter, Index]


@dataclass(frozen=True, eq=False)
class Maximization:
    """A `maximize` block, which poses one problem for each decision maker in `domain`.

    Attributes:
        name: The name of the quantity that holds the objective.
        lagrangian: The objective plus `multiplier * (right - left)` for each of the decision maker's constraints.
    """

    name: str
    domain: Domain
    lagrangian: Expr
    choices: tuple[ChoiceVariable, ...]
    constraints: tuple[Equation, ...]
    origin: Origin


@dataclass(frozen=True, eq=False)
class Selection:
    """The cells of a quantity that a statement picks, as `free b[s] if ...` or `tau["US", j] = 1.1` does.

    Attributes:
        name: The name of the quantity.
        condition: The condition that picks the cells, in the quantity's own letters.
        named_elements: The indices that name a single element, such as "US". Each such element must exist.
        value: What the cells are set to, in the same letters. It is NaN in a `free`, which sets nothing.
    """

    name: str
    condition: Expr
    origin: Origin
    named_elements: tuple[Index, ...] = ()
    value: Expr = sympy.nan


@dataclass(frozen=True, eq=False)
class Start:
    """A starting value for some cells of a variable, which must lie within the `bounds` that it is declared with."""

    cells: Selection
    bounds: Bounds


@dataclass(frozen=True, eq=False)
class Calibration:
    """A `calibrate` block: the `free` cells of parameters become unknowns, and the `matches` become equations.

    Attributes:
        tolerances: For each match that ends in `within tolerance`, how far it may miss.
        name: The block's label, or "" if it has none.
    """

    free: tuple[Selection, ...]
    matches: tuple[Equation, ...]
    origin: Origin
    tolerances: Mapping[Equation, Expr] = field(default_factory=dict)
    name: str = ""
