"""Defines templates, the symbolic form in which every equation and formula of a model is held.

A *template* is a SymPy expression that stands for one value at each combination of its *index letters*, so nothing is
ever expanded by firm. With firms `f` that belong to sectors `s`, the formula

    sigma[s] * y[f] / sum(y[g] for g in s)

is one template in the letter `f`. To SymPy it is `a * b / c`, in three symbols. These symbols are the *leaves*:

    a = Ref("sigma", (Parent(f, "sector"),))    the parameter, read at the sector of `f`
    b = Ref("y", (f,))                          the variable, read at `f`
    c = Reduce(body, (Parent(f, "sector"),))    the sum, read at the sector of `f`

An *index* picks one element of a set. It is a letter, the `Parent` of another index, or a `Lookup` of a computed key.

A *reduction* is a sum, or another statistic over a set. Its `ReductionBody` is like a function of the indices that it
reads from outside: here, "given a sector, add up `y` over its firms". So it is computed once a sector, not once a firm.

SymPy does the arithmetic, powers, `exp` and `log`. Every other operation is an `Op`, a leaf that hides its operands
from SymPy. A condition is a template too: it is true where it is not 0, and comparisons give 1 or 0.

SymPy compares, orders and caches symbols by name alone, so a leaf's name holds a digest of all its contents. The names
of the leaf classes and operators enter that digest, and so decide the order of terms in printed equations.
"""

from __future__ import annotations

import hashlib
import itertools
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Self, TypeAlias, TypeGuard, cast
from weakref import WeakValueDictionary

import sympy

from hfdsl.support.deadline import check_time

Expr: TypeAlias = sympy.Expr
ZERO: Expr = sympy.S.Zero
ONE: Expr = sympy.S.One
FALSE, TRUE = ZERO, ONE
# The set of an index that holds a plain value to match, such as an owner's name, and no element of a declared set.
ANY_VALUE_SET = ""
# The `Ref.version` that reads the values that a parameter had before a `free` line made some of its cells unknowns.
# The cells that stay fixed are read in this way.
STORED_VERSION = "#stored"
# Entries in each cache that is keyed by template. Derivation revisits the same subexpressions many times, so a small
# cache repeats work, and an unbounded one would keep every model of a long session alive.
CACHE_SIZE = 1 << 15

ORDERINGS, EQUALITIES = ("<", "<=", ">", ">="), ("==", "!=")
COMPARISONS = (*ORDERINGS, *EQUALITIES)
CONNECTIVES = ("and", "or", "not")
# The identity, which keeps SymPy from expanding its operand. Its spelling orders the terms of printed equations.
OPAQUE = "kept"
# The operators that solve the model again. Their first operand is read in that other solution.
RESPONSE_OPERATORS = ("after", "derivative", "elasticity", "se")


@dataclass(frozen=True)
class IndexLetter:
    """A placeholder that runs over the elements of `set`, such as `f` in `y[f]`. Generated names start with `#`."""

    name: str
    set: str

    def __str__(self) -> str:
        return f"{self.name}:{self.set}"

    def __repr__(self) -> str:
        # This text is digested, and digests order the terms of printed equations, so it must never change.
        return f"Letter(name={self.name!r}, set={self.set!r})"


@dataclass(frozen=True)
class Parent:
    """The index of the element of `set` that `child` belongs to, such as the sector of a firm."""

    child: Index
    set: str

    def __str__(self) -> str:
        return f"{self.set}<{self.child}>"


@dataclass(frozen=True)
class Lookup:
    """The index of the element of `set` whose key is `value`, as in `y[t + 1]` or `tau["US"]`."""

    value: Expr
    set: str

    def __str__(self) -> str:
        return f"{self.set}@{fingerprint(self.value)}"


Index: TypeAlias = IndexLetter | Parent | Lookup
_fresh_numbers = itertools.count()


def fresh_letter(set_name: str) -> IndexLetter:
    """Returns a letter over the set that no template holds yet."""
    return IndexLetter(f"#{next(_fresh_numbers)}", set_name)


def children(expression: Expr) -> tuple[Expr, ...]:
    """Returns `expression.args`, typed as the expressions that they always are in a template."""
    return cast("tuple[Expr, ...]", expression.args)


def _digest(text: str) -> str:
    """Returns a 96-bit hash, which is too long for two leaves to share one by chance."""
    return hashlib.blake2b(text.encode(), digest_size=12).hexdigest()


@lru_cache(CACHE_SIZE, typed=True)
def fingerprint(expression: Expr) -> str:
    """Returns a short text that identifies the expression and, unlike `hash`, is the same in every process."""
    if isinstance(expression, Leaf):
        return expression.name
    if not expression.args:
        return repr(float(expression)) if expression.is_Float else str(expression)
    return _digest(type(expression).__name__ + ",".join(map(fingerprint, expression.args)))


@lru_cache(CACHE_SIZE)
def is_constant(expression: Expr) -> bool:
    """Returns whether the expression holds no symbol."""
    return not expression.is_Symbol and all(map(is_constant, expression.args))


class Leaf(sympy.Symbol):
    """A symbol of a template. It may hold indices and other templates, which SymPy does not see.

    There is one object for each name, so leaves are hashed and compared by identity, which is far faster than by name.
    """

    __hash__ = object.__hash__
    __eq__ = object.__eq__
    __ne__ = object.__ne__

    indices: tuple[Index, ...] = ()
    operands: tuple[Expr, ...] = ()

    @classmethod
    def _create(cls, label: str, indices: tuple[Index, ...] = (), operands: tuple[Expr, ...] = ()) -> Self:
        """Returns a leaf whose name is `label` plus a hash of its class, `indices` and `operands`.

        Leaves are told apart by name, so `label` must encode every field that the subclass adds. The result may be an
        existing leaf of the same name. Its fields are then overwritten with equal values, which is harmless.
        """
        check_time()
        return cast("Self", _leaf_with_contents(cls, label, tuple(indices), operands))  # type: ignore[arg-type]

    def _sympystr(self, printer: object) -> str:
        """Returns the leaf's name for SymPy's printer, which would otherwise mistake `Uniform` for SymPy's own."""
        return self.name

    def __reduce__(self) -> tuple[object, ...]:
        """Pickles the leaf with its fields. SymPy's own way would keep the name alone."""
        return _unpickle_leaf, (type(self), self.name, vars(self))

    def with_contents(self, indices: tuple[Index, ...], operands: tuple[Expr, ...]) -> Expr:
        """Returns the same kind of leaf with other indices and operands, or what that simplifies to."""
        return self


_leaves_by_name: WeakValueDictionary[str, Leaf] = WeakValueDictionary()
_leaves_lock = threading.RLock()


def _leaf_named(leaf_class: type[Leaf], name: str) -> Leaf:
    """Returns the one leaf that has this name, which is created with no fields if there is none."""
    with _leaves_lock:
        if (leaf := _leaves_by_name.get(name)) is None:
            leaf = _leaves_by_name[name] = sympy.Symbol.__xnew__(leaf_class, name)
    return leaf


@lru_cache(CACHE_SIZE)
def _leaf_with_contents(
    leaf_class: type[Leaf], label: str, indices: tuple[Index, ...], operands: tuple[Expr, ...]
) -> Leaf:
    contents = "|".join([*map(str, indices), *map(fingerprint, operands)])
    leaf = _leaf_named(leaf_class, f"{label}~{_digest(leaf_class.__name__ + contents)}")
    leaf.indices, leaf.operands = indices, operands
    return leaf


def _unpickle_leaf(leaf_class: type[Leaf], name: str, fields: dict[str, object]) -> Leaf:
    leaf = _leaf_named(leaf_class, name)
    vars(leaf).update(fields)
    return leaf


class Ref(Leaf):
    """A reference to one cell of a parameter or variable, such as `y[f]`.

    Attributes:
        target: The name of the parameter or variable.
        version: The scenario that it is read from, as in `baseline.y[f]`, or "" for the current one. A version that
            starts with `#` is a mark that the compiler sets to tell some references from the rest.
    """

    target: str
    version: str

    def __new__(cls, target: str, indices: tuple[Index, ...] = (), version: str = "") -> Ref:
        leaf = cls._create(f"{target}@{version}", indices)
        leaf.target, leaf.version = target, version
        return leaf

    def with_contents(self, indices: tuple[Index, ...], operands: tuple[Expr, ...]) -> Expr:
        """Returns the reference at other indices."""
        return Ref(self.target, indices, self.version)


class Column(Leaf):
    """A column of a data table, read in the row whose keys are those of the elements at `indices`.

    `by` holds the titles of the table's key columns. It is empty if the model does not name them.
    """

    table: str
    column: str
    by: tuple[str, ...]

    def __new__(cls, table: str, column: str, indices: tuple[Index, ...], by: tuple[str, ...] = ()) -> Column:
        leaf = cls._create(repr((table, column, by)), indices)
        leaf.table, leaf.column, leaf.by = table, column, by
        return leaf

    def with_contents(self, indices: tuple[Index, ...], operands: tuple[Expr, ...]) -> Expr:
        """Returns the column at other indices."""
        return Column(self.table, self.column, indices, self.by)


class Uniform(Leaf):
    """A uniform draw on (0, 1) for each element, which depends on the seed, the `stream` and the element alone.

    Attributes:
        stream: The name of the sequence of draws. Different streams are independent.
        stratified: Whether the draws are spread evenly over (0, 1), and not independent across elements.
    """

    stream: str
    stratified: bool

    def __new__(cls, stream: str, indices: tuple[Index, ...], stratified: bool) -> Uniform:
        leaf = cls._create(repr((stream, stratified)), indices)
        leaf.stream, leaf.stratified = stream, stratified
        return leaf

    def with_contents(self, indices: tuple[Index, ...], operands: tuple[Expr, ...]) -> Expr:
        """Returns the draw at other indices."""
        return Uniform(self.stream, indices, self.stratified)


class Text(Leaf):
    """A string constant."""

    value: str

    def __new__(cls, value: str) -> Text:
        leaf = cls._create(repr(value))
        leaf.value = value
        return leaf


class Key(Leaf):
    """The key of the element at an index, used as a value: `t` in `t > 2000`.

    For a `Lookup`, the constructor returns the looked-up value itself, and no `Key`.
    """

    def __new__(cls, index: Index) -> Expr:  # type: ignore[misc]
        return index.value if isinstance(index, Lookup) else cls._create("key", (index,))

    @classmethod
    def of_value(cls, value: Expr) -> Key:
        """Wraps `value` as an index, so that a sum or other reduction can take it as an argument.

        The arguments of a reduction must be indices. A value such as `owner[f]` belongs to no set, so it is made an
        index into the stand-in `ANY_VALUE_SET`.
        """
        return cls._create("key", (Lookup(value, ANY_VALUE_SET),))

    def with_contents(self, indices: tuple[Index, ...], operands: tuple[Expr, ...]) -> Expr:
        """Returns the key at another index."""
        return Key(indices[0])


def index_of_key(value: Expr, set_name: str) -> Index:
    """Returns the index of the set's element whose key is `value`. It is the inverse of `Key`."""
    if isinstance(value, Key) and value.indices[0].set == set_name:
        return value.indices[0]
    return Lookup(value, set_name)


class Op(Leaf):
    """An operation that SymPy must not look into, such as a comparison, an `if` or a special function.

    The table in `model.operators` lists the operators. As with SymPy's own classes, the constructor simplifies where
    the result is evident, so `Op("<", 1, 2)` is `TRUE` and no `Op`.
    """

    operator: str

    def __new__(cls, operator: str, *values: Expr | float) -> Expr:  # type: ignore[misc]
        operands = tuple(value if isinstance(value, Expr) else sympy.sympify(value) for value in values)
        simplified = _simplify_operation(operator, operands)
        return cls.unsimplified(operator, *operands) if simplified is None else simplified

    @classmethod
    def unsimplified(cls, operator: str, *operands: Expr) -> Op:
        """Returns the operation as an `Op`, even if its result is evident."""
        leaf = cls._create(operator, operands=operands)
        leaf.operator = operator
        return leaf

    def with_contents(self, indices: tuple[Index, ...], operands: tuple[Expr, ...]) -> Expr:
        """Returns the same operation on other operands."""
        return Op(self.operator, *operands)

    def map_operands(self, change: Callable[[Expr], Expr]) -> Expr:
        """Returns the same operation, with each operand replaced by `change(operand)`."""
        return Op(self.operator, *map(change, self.operands))


def _simplify_operation(operator: str, operands: tuple[Expr, ...]) -> Expr | None:
    """Returns the operation's result if it is evident from the operands (constant folding), and otherwise None."""
    first = operands[0]
    if operator == "if" and first.is_Number:
        return operands[2] if first.is_zero else operands[1]
    if operator == "if" and operands[1] == operands[2]:
        return operands[1]
    if operator == "==" and first == operands[1]:
        return TRUE
    if operator == "!=" and isinstance(first, Key) and first == operands[1]:
        return FALSE
    if operator in ORDERINGS and all(is_constant(operand) and operand.is_comparable for operand in operands):
        return TRUE if sympy.Rel(first, operands[1], operator) else FALSE
    if operator == "not" and first.is_Number:
        return TRUE if first.is_zero else FALSE
    if operator == OPAQUE and first.is_Atom:
        return first
    return None


def is_op(expression: Expr, *operators: str) -> TypeGuard[Op]:
    """Returns whether the expression is an `Op` with one of these operators."""
    return isinstance(expression, Op) and expression.operator in operators


def operands_of(expression: Expr) -> tuple[Expr, ...]:
    """Returns the operands of the outermost operation, whether that is an `Op` or one of SymPy's."""
    return expression.operands if isinstance(expression, Op) else children(expression)


def opaque(value: Expr) -> Expr:
    """Returns the same value as a single leaf, which SymPy will neither expand nor cancel against other terms."""
    return Op(OPAQUE, value)


def if_else(condition: Expr, value: Expr | float, otherwise: Expr | float) -> Expr:
    """Returns the template of `value if condition else otherwise`. Each branch need exist only where it is taken."""
    return Op("if", condition, value, otherwise)


def absent_value(name: str) -> Expr:
    """Returns a placeholder for the quantity `name` where it does not exist.

    A sum skips the elements for which it meets the placeholder. To evaluate it anywhere else is an error.
    """
    return Op("absent", Text(name))


def assigned_condition(ref: Ref) -> Expr:
    """Returns the condition that the parameter's cell `ref` has been set or fitted, which overrides its formula."""
    return Op("assigned", Text(ref.target), *map(Key, ref.indices))


def same_element(first: Index, second: Index) -> Expr:
    """Returns the condition that two indices pick the same element."""
    return Op("==", Key(first), Key(second))


def conjuncts(*conditions: Expr) -> tuple[Expr, ...]:
    """Splits the conditions at each `and`, and returns the pieces without repeats and without `TRUE`.

    The order is kept, since an earlier condition may guard a later one.
    """
    pieces: list[Expr] = []
    for condition in conditions:
        pieces += conjuncts(*condition.operands) if is_op(condition, "and") else [condition]
    return tuple(dict.fromkeys(piece for piece in pieces if piece != TRUE))


def join_conditions(connective: str, conditions: Iterable[Expr]) -> Expr:
    """Returns `conditions` joined by `connective`, which is "and" or "or".

    The constants `TRUE` and `FALSE` are simplified away. A nested `and` or `or` is not flattened.
    """
    decisive, neutral = (FALSE, TRUE) if connective == "and" else (TRUE, FALSE)
    remaining = [condition for condition in conditions if condition != neutral]
    if decisive in remaining:
        return decisive
    if not remaining:
        return neutral
    return Op(connective, *remaining) if len(remaining) > 1 else remaining[0]


def all_of(*conditions: Expr) -> Expr:
    """Returns the distinct conditions joined by one `and`, or `TRUE` if there are none."""
    return join_conditions("and", conjuncts(*conditions))


def any_of(*conditions: Expr) -> Expr:
    """Returns the distinct conditions joined by `or`, or `FALSE` if there are none."""
    return join_conditions("or", dict.fromkeys(conditions))


@dataclass(frozen=True)
class ReductionBody:
    """A sum or other statistic over a set, as a function of the indices that it reads from outside.

    Its conditions and operands hold no letters but its own, so equal reductions have equal bodies wherever they stand.
    `build_reduction` makes one, and `open_reduction` reads it.

    Attributes:
        kind: What is computed: "sum", "count", "prod", "min", "max", "rank", "quantile" and so on.
        outer_letters: The function's parameters, `#a0`, `#a1`, ... They stand for the indices of the `Reduce`.
        bound_letters: The letters that it runs over, `#b0`, `#b1`, ...
        conditions: What an element must meet to be included.
        operands: The value that is reduced, and then any further arguments, such as a quantile's level.
    """

    kind: str
    outer_letters: tuple[IndexLetter, ...]
    bound_letters: tuple[IndexLetter, ...]
    conditions: tuple[Expr, ...]
    operands: tuple[Expr, ...]

    @cached_property
    def digest(self) -> str:
        """A hash of everything but the kind, for the name of the leaf."""
        conditions, operands = list(map(fingerprint, self.conditions)), list(map(fingerprint, self.operands))
        return _digest(repr([self.outer_letters, self.bound_letters, conditions, operands]))


class Reduce(Leaf):
    """A reduction's body applied to outer indices. It is computed once for each distinct tuple of them.

    There is one index for each of the body's outer letters. A rank has further ones, for the element that is ranked.
    """

    body: ReductionBody

    def __new__(cls, body: ReductionBody, indices: tuple[Index, ...]) -> Reduce:
        leaf = cls._create(body.kind + body.digest, indices)
        leaf.body = body
        return leaf

    def with_contents(self, indices: tuple[Index, ...], operands: tuple[Expr, ...]) -> Expr:
        """Returns the reduction at other outer indices."""
        return Reduce(self.body, indices)

    def map_body(self, change: Callable[[Expr], Expr]) -> Reduce:
        """Returns the same reduction with `change` applied to each condition and operand, in the body's letters."""
        conditions, operands = tuple(map(change, self.body.conditions)), tuple(map(change, self.body.operands))
        return Reduce(replace(self.body, conditions=conditions, operands=operands), self.indices)


def is_sum(expression: Expr) -> TypeGuard[Reduce]:
    """Returns whether `expression` is a reduction of the kind "sum" or "count".

    A "count" is the sum of weights that divides a mean. It differs from a "sum" in that it must have an element.
    """
    return isinstance(expression, Reduce) and expression.body.kind in ("sum", "count")
