"""The leaves of templates. A template is a SymPy expression whose symbols carry indices as placeholders.

SymPy compares and caches symbols by name, so each leaf's name spells out, or digests, all that it holds.
"""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, TypeAlias, TypeGuard, cast

import sympy

from hfdsl.support.deadline import check_time

Expr: TypeAlias = sympy.Expr
ZERO: Expr = sympy.S.Zero
ONE: Expr = sympy.S.One
FALSE, TRUE = ZERO, ONE
ANY_VALUE = ""  # The stand-in set of an index that holds a value to match, such as an owner.
CACHE_SIZE = 1 << 15

ORDERINGS, EQUALITIES = ("<", "<=", ">", ">="), ("==", "!=")
COMPARISONS = (*ORDERINGS, *EQUALITIES)
CONNECTIVES = ("and", "or", "not")
# The identity, which keeps SymPy from expanding its operand. Its spelling orders the terms of printed equations.
OPAQUE = "kept"


@dataclass(frozen=True)
class IndexLetter:
    name: str
    set: str

    def __str__(self) -> str:
        return f"{self.name}:{self.set}"

    def __repr__(self) -> str:
        # This text is digested, and digests order the terms of printed equations, so it must never change.
        return f"Letter(name={self.name!r}, set={self.set!r})"


@dataclass(frozen=True)
class Parent:
    """The element of `set` that `child` belongs to."""

    child: Index
    set: str

    def __str__(self) -> str:
        return f"{self.set}<{self.child}>"


@dataclass(frozen=True)
class Lookup:
    """The element of `set` whose key is `value`."""

    value: Expr
    set: str

    def __str__(self) -> str:
        return f"{self.set}@{fingerprint(self.value)}"


Index: TypeAlias = IndexLetter | Parent | Lookup
_fresh_numbers = itertools.count()


def fresh_letter(set_name: str) -> IndexLetter:
    """A letter that no template holds yet."""
    return IndexLetter(f"#{next(_fresh_numbers)}", set_name)


def children(expression: Expr) -> tuple[Expr, ...]:
    """Returns `expression.args`, typed as the expressions that they always are in a template."""
    return cast("tuple[Expr, ...]", expression.args)


def _digest(text: str) -> str:
    return hashlib.blake2b(text.encode(), digest_size=12).hexdigest()


@lru_cache(CACHE_SIZE, typed=True)
def fingerprint(expression: Expr) -> str:
    if isinstance(expression, Leaf):
        return expression.name
    if not expression.args:
        return repr(float(expression)) if expression.is_Float else str(expression)
    return _digest(type(expression).__name__ + ",".join(map(fingerprint, expression.args)))


class Leaf(sympy.Symbol):
    indices: tuple[Index, ...] = ()
    operands: tuple[Expr, ...] = ()

    @classmethod
    def _create(cls, label: str, **fields: Any) -> Any:
        check_time()
        parts = [*map(str, fields.get("indices", ())), *map(fingerprint, fields.get("operands", ()))]
        leaf = sympy.Symbol.__xnew__(cls, f"{label}~{_digest(cls.__name__ + '|'.join(parts))}")
        leaf.__dict__.update(fields)
        return leaf

    def rebuilt(self, indices: tuple[Index, ...], operands: tuple[Expr, ...]) -> Expr:
        return self


class Ref(Leaf):
    """A parameter or variable. `version` names the scenario that it is read from, if not the current one."""

    target: str
    version: str

    def __new__(cls, target: str, indices: tuple[Index, ...] = (), version: str = "") -> Ref:
        return cls._create(f"{target}@{version}", target=target, indices=tuple(indices), version=version)

    def rebuilt(self, indices: tuple[Index, ...], operands: tuple[Expr, ...]) -> Expr:
        return Ref(self.target, indices, self.version)


STORED = "#stored"  # The version of a freed parameter that stands for its cells that stay fixed.


class Column(Leaf):
    """A column of a data table, joined on the keys of `indices`; `by` names the key columns if they are given."""

    table: str
    column: str
    by: tuple[str, ...]

    def __new__(cls, table: str, column: str, indices: tuple[Index, ...], by: tuple[str, ...] = ()) -> Column:
        return cls._create(repr((table, column, by)), table=table, column=column, indices=tuple(indices), by=by)

    def rebuilt(self, indices: tuple[Index, ...], operands: tuple[Expr, ...]) -> Expr:
        return Column(self.table, self.column, indices, self.by)


class Uniform(Leaf):
    """A uniform draw for each element. The seed, the `stream` and the element decide it, and nothing else does."""

    stream: str
    stratified: bool

    def __new__(cls, stream: str, indices: tuple[Index, ...], stratified: bool) -> Uniform:
        return cls._create(repr((stream, stratified)), stream=stream, indices=tuple(indices), stratified=stratified)

    def rebuilt(self, indices: tuple[Index, ...], operands: tuple[Expr, ...]) -> Expr:
        return Uniform(self.stream, indices, self.stratified)


class Text(Leaf):
    value: str

    def __new__(cls, value: str) -> Text:
        return cls._create(repr(value), value=value)


class Key(Leaf):
    """An element's key, as a value."""

    def __new__(cls, index: Index) -> Expr:
        return index.value if isinstance(index, Lookup) else cls._create("key", indices=(index,))

    def rebuilt(self, indices: tuple[Index, ...], operands: tuple[Expr, ...]) -> Expr:
        return Key(indices[0])


def lookup(value: Expr, set_name: str) -> Index:
    if isinstance(value, Key) and value.indices[0].set == set_name:
        return value.indices[0]
    return Lookup(value, set_name)


class Op(Leaf):
    """An operation that SymPy must not look into: a comparison, a choice, or a part that is kept whole."""

    operator: str

    def __new__(cls, operator: str, *values: Expr | float) -> Expr:  # type: ignore[misc]
        operands = tuple(map(sympy.S, values))
        folded = _fold(operator, operands)
        return cls._create(operator, operator=operator, operands=operands) if folded is None else folded

    def rebuilt(self, indices: tuple[Index, ...], operands: tuple[Expr, ...]) -> Expr:
        return Op(self.operator, *operands)

    def map_operands(self, change: Callable[[Expr], Expr]) -> Expr:
        """Returns the same operation on `change` of each operand."""
        return Op(self.operator, *map(change, self.operands))


def _fold(operator: str, operands: tuple[Expr, ...]) -> Expr | None:
    first = operands[0]
    if operator == "if" and first.is_Number:
        return operands[2] if first.is_zero else operands[1]
    if operator == "if" and operands[1] == operands[2]:
        return operands[1]
    if operator == "==" and first == operands[1]:
        return TRUE
    if operator in ORDERINGS and all(part.is_number and part.is_comparable for part in operands):
        return TRUE if sympy.Rel(*operands, operator) else FALSE
    if operator == "not" and first.is_Number:
        return TRUE if first.is_zero else FALSE
    if operator == OPAQUE and first.is_Atom:
        return first
    return None


# Operations that solve the model again. Their first operand is read in that other solution.
RESPONSES = ("after", "derivative", "elasticity", "se")


def is_op(expression: Expr, *operators: str) -> TypeGuard[Op]:
    return isinstance(expression, Op) and expression.operator in operators


def opaque(value: Expr) -> Expr:
    """Returns the same value as a single leaf, which SymPy will neither expand nor cancel against other terms."""
    return Op(OPAQUE, value)


def choice(condition: Expr, value: Expr, otherwise: Expr) -> Expr:
    return Op("if", condition, value, otherwise)


def absent(name: str) -> Expr:
    """What `name` is where it does not exist."""
    return Op("absent", Text(name))


def is_assigned(ref: Ref) -> Expr:
    """Whether this cell of a parameter has been set or fitted."""
    return Op("assigned", Text(ref.target), *map(Key, ref.indices))


def same(one: Index, other: Index) -> Expr:
    return Op("==", Key(one), Key(other))


def conjuncts(*conditions: Expr) -> tuple[Expr, ...]:
    """The distinct parts of `a and b and ...`, in order, since an earlier one may guard a later one."""
    parts = (part for c in conditions for part in (conjuncts(*c.operands) if is_op(c, "and") else [c]))
    return tuple(dict.fromkeys(part for part in parts if part != TRUE))


def all_of(*conditions: Expr) -> Expr:
    parts = conjuncts(*conditions)
    if FALSE in parts:
        return FALSE
    return Op("and", *parts) if len(parts) > 1 else parts[0] if parts else TRUE


def any_of(*conditions: Expr) -> Expr:
    parts = tuple(dict.fromkeys(condition for condition in conditions if condition != FALSE))
    if TRUE in parts:
        return TRUE
    return Op("or", *parts) if len(parts) > 1 else parts[0] if parts else FALSE


@dataclass(frozen=True)
class ReductionBody:
    """A sum or other reduction, closed: it sees what stands outside it through its `formals` alone."""

    kind: str
    formals: tuple[IndexLetter, ...]
    bound: tuple[IndexLetter, ...]
    conditions: tuple[Expr, ...]
    operands: tuple[Expr, ...]

    @cached_property
    def digest(self) -> str:
        parts = [self.formals, self.bound, *([*map(fingerprint, part)] for part in (self.conditions, self.operands))]
        return _digest(repr(parts))


class Reduce(Leaf):
    """A rule applied to indices. It is computed once for each distinct tuple of them: by sector, not by firm."""

    rule: ReductionBody

    def __new__(cls, rule: ReductionBody, indices: tuple[Index, ...]) -> Reduce:
        return cls._create(rule.kind + rule.digest, rule=rule, indices=tuple(indices))

    def rebuilt(self, indices: tuple[Index, ...], operands: tuple[Expr, ...]) -> Expr:
        return Reduce(self.rule, indices)


def is_sum(expression: Expr) -> TypeGuard[Reduce]:
    """A `count` is the divisor of a mean: a sum that must not be empty."""
    return isinstance(expression, Reduce) and expression.rule.kind in ("sum", "count")
