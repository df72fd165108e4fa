"""Prints templates in the language's own notation and the user's own names."""

import copy
import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache

import sympy

from .nodes import (
    CACHE_SIZE,
    OPAQUE,
    STORED_VERSION,
    Column,
    Expr,
    Index,
    IndexLetter,
    Key,
    Op,
    Parent,
    Reduce,
    Ref,
    Text,
    Uniform,
    all_of,
    children,
    is_op,
    operands_of,
)
from .rewrite import all_leaves, letters_in, open_reduction, substitute_indices, without_parents
from .sets import IndexSet, ancestry
from .statements import Domain

# The precedence of each kind of expression, from the loosest to the tightest.
_IF, _OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = range(9)
# The most nodes that a template is printed with, far above those of an ordinary markup. Definitions that each use the
# last one twice would otherwise take exponential room.
_MAX_PRINTED_SIZE = 50_000
# Within a larger one, even leaves of a few lines are named, since they are likely to be repeated.
_MAX_SIZE_IN_LONG_PART = 60


@lru_cache(CACHE_SIZE)
def _printed_size(expression: Expr) -> int:
    """Returns the number of nodes in the expression with all its leaves written out."""
    parts = (*expression.body.conditions, *expression.body.operands) if isinstance(expression, Reduce) else ()
    return 1 + sum(map(_printed_size, parts or operands_of(expression)))


def is_too_long_to_print(expression: Expr) -> bool:
    """Returns whether a `Printer` names the larger leaves of the expression, or leaves them out, for its length."""
    return _printed_size(expression) > _MAX_PRINTED_SIZE


@dataclass
class LongParts:
    """The leaves that printers have named for their length, and the `let`s for them that have yet to be shown."""

    names: dict[Expr, str] = field(default_factory=dict)
    lets: list[str] = field(default_factory=list)

    def take_lets(self) -> list[str]:
        """Returns the `let`s that were added since the last call, each after those that it uses."""
        lets, self.lets = self.lets, []
        return lets


class Printer:
    """Turns the templates of one statement into text. Call it with a template.

    Args:
        sets: The model's sets, whose declared letters name parents and the letters of sums.
        letters: The statement's index letters.
        abbreviations: Names to print in place of whole subexpressions, outside reductions.
        long_parts: Collects a `let` for each leaf that is too long to print. Without it, the leaf becomes `...`.
    """

    def __init__(
        self,
        sets: Mapping[str, IndexSet],
        letters: Iterable[IndexLetter],
        abbreviations: Mapping[Expr, str] = {},
        long_parts: LongParts | None = None,
    ) -> None:
        self._sets, self._abbreviations, self._long_parts = sets, abbreviations, long_parts
        self._letter_names = {letter: letter.name for letter in letters}
        self._max_size = _MAX_PRINTED_SIZE

    def __call__(self, expression: Expr, min_precedence: int = _IF) -> str:
        """Returns the expression as text, in parentheses if it binds less tightly than `min_precedence`."""
        if expression in self._abbreviations:
            return self._abbreviations[expression]
        if self._max_size == _MAX_PRINTED_SIZE and is_too_long_to_print(expression):
            compact = copy.copy(self)
            compact._max_size = _MAX_SIZE_IN_LONG_PART
            return compact(expression, min_precedence)
        if self._is_long_leaf(expression):
            return self._name_long_part(expression, self._long_parts) if self._long_parts else "..."
        text, precedence = self._print(expression)
        return text if precedence >= min_precedence else f"({text})"

    def _is_long_leaf(self, expression: Expr) -> bool:
        return isinstance(expression, Op | Reduce) and _printed_size(expression) > self._max_size

    def _name_long_part(self, leaf: Expr, parts: LongParts) -> str:
        """Returns a reference to the `let` for `leaf`, and adds that to `parts` unless it is there already."""
        declared: dict[IndexLetter, IndexLetter] = {}
        for letter in sorted(letters_in(leaf), key=str):
            names = self._sets[letter.set].letters
            taken = sum(x.set == letter.set for x in declared)
            declared[letter] = IndexLetter(names[taken] if taken < len(names) else f"{names[0]}{taken}", letter.set)
        if (value := substitute_indices(leaf, declared)) not in parts.names:
            printer = Printer(self._sets, declared.values(), self._abbreviations, parts)
            printer._max_size = _MAX_SIZE_IN_LONG_PART
            text = printer._print(value)[0]
            name = parts.names[value] = f"long_{len(parts.names) + 1}"
            parts.lets.append(f"let {printer._print_indexed(name, declared.values())} = {text}")
        return self._print_indexed(parts.names[value], declared)

    def describe_conditions(self, domain: Domain) -> str:
        """Returns the conditions of `domain` as " if ...", or "" if there are none to show.

        Conditions that contain a reduction are left out, since most of them only say that a market has sellers.
        """
        shown = [x for x in domain.conditions if not any(isinstance(leaf, Reduce) for leaf in all_leaves(x))]
        return f" if {self(all_of(*shown), _OR)}" if shown else ""

    def _print_index(self, index: Index) -> str:
        """Returns `index` as text.

        A parent is printed as its set's letter, `s`, if the language would read that letter as this very parent.
        Otherwise it is spelled out, as in `sector[g]`.
        """
        if isinstance(index, IndexLetter):
            return self._letter_names.get(index, index.name)
        if not isinstance(index, Parent):
            return self(index.value)
        # `s` means the sector of the letter that has the first name of its set, such as `f`.
        first_letters = [x for x, name in self._letter_names.items() if name == self._sets[x.set].letters[0]]
        meanings = [x for letter in first_letters for x in ancestry(letter, self._sets) if x.set == index.set]
        if meanings == [index]:
            return self._sets[index.set].letters[0]
        return f"{index.set}[{self._print_index(without_parents(index))}]"

    def _print_indexed(self, name: str, indices: Iterable[Index]) -> str:
        inside = ", ".join(map(self._print_index, indices))
        return f"{name}[{inside}]" if inside else name

    def _print(self, expression: Expr) -> tuple[str, int]:
        """Returns the expression's text, with no parentheses around it, and its precedence."""
        match expression:
            case Ref():
                scenario = "" if expression.version in ("", STORED_VERSION) else f"{expression.version}."
                return self._print_indexed(scenario + expression.target, expression.indices), _ATOM
            case Column():
                return f"{expression.table}.{expression.column}", _ATOM
            case Uniform():
                return self._print_indexed(f"draw.{expression.stream}", expression.indices), _ATOM
            case Text():
                return f'"{expression.value}"', _ATOM
            case Key():
                return self._print_index(expression.indices[0]), _ATOM
            case Reduce():
                return self._print_reduction(expression), _ATOM
            case Op():
                return self._print_operation(expression)
            case sympy.Add():
                return self._print_sum(expression), _SUM
        if _is_negative(expression):
            return f"-{self(-expression, _PRODUCT)}", _SUM
        if expression.is_Mul or (expression.is_Rational and not expression.is_Integer) or _is_reciprocal(expression):
            return self._print_product(expression), _PRODUCT
        if isinstance(expression, sympy.Pow):
            return f"{self(expression.base, _ATOM)}^{self(expression.exp, _ATOM)}", _POWER
        if expression.args:
            return f"{type(expression).__name__}({', '.join(map(self, children(expression)))})", _ATOM
        if expression.is_Integer or not expression.is_extended_real:
            return str(expression), _ATOM
        return f"{float(expression):.15g}", _ATOM

    def _print_sum(self, total: Expr) -> str:
        """Returns a sum as text, with the added terms before the subtracted ones, and numbers first among each."""
        first, *rest = sorted(children(total), key=lambda term: (_is_negative(term), not term.is_Number))
        tail = "".join(f" - {self(-x, _PRODUCT)}" if _is_negative(x) else f" + {self(x, _SUM)}" for x in rest)
        return self(first, _SUM) + tail

    def _print_product(self, product: Expr) -> str:
        """Returns a product as one fraction, with negative powers in the denominator."""
        above: list[str] = []
        below: list[str] = []
        for factor in sympy.Mul.make_args(product):
            if isinstance(factor, sympy.Rational):
                above += [str(factor.p)] if factor.p != 1 else []
                below += [str(factor.q)] if factor.q != 1 else []
            elif isinstance(factor, sympy.Pow) and _is_reciprocal(factor):
                below.append(self(factor.base**-factor.exp, _POWER))
            elif (text := self(factor, _POWER)) != "1":
                above.append(text)
        numerator = " * ".join(above) or "1"
        if not below:
            return numerator
        return f"{numerator} / {below[0]}" if len(below) == 1 else f"{numerator} / ({' * '.join(below)})"

    def _print_operation(self, operation: Op) -> tuple[str, int]:
        """Returns an `Op` as text, and its precedence."""
        operator, operands = operation.operator, operation.operands
        if operator == "if":
            test, value, otherwise = operands
            else_clause = "" if is_op(otherwise, "absent") else f" else {self(otherwise)}"
            return f"{self(value, _OR)} if {self(test, _OR)}{else_clause}", _IF
        if operator in ("and", "or"):
            precedence = _AND if operator == "and" else _OR
            return f" {operator} ".join(self(operand, precedence + 1) for operand in operands), precedence
        if operator == "not":
            return f"not {self(operands[0], _NOT)}", _NOT
        if operator == "assigned" and isinstance(name := operands[0], Text):
            keys = f"[{', '.join(map(self, operands[1:]))}]" if operands[1:] else ""
            return f"assigned({name.value}{keys})", _ATOM
        if operator in (OPAQUE, "shifted"):
            return (self(operands[0]), _ATOM) if self._is_long_leaf(operands[0]) else self._print(operands[0])
        if operator.isidentifier():
            return f"{operator}({', '.join(map(self, operands))})", _ATOM
        return f"{self(operands[0], _SUM)} {operator} {self(operands[1], _SUM)}", _COMPARISON

    def _print_reduction(self, leaf: Reduce) -> str:
        """Returns a reduction as text, such as `sum(y[g] for g in s if ...)`."""
        fresh, conditions, operand = open_reduction(leaf)
        # Terms are ordered by their letters' names, and those of fresh letters depend on what the process did before.
        renamed = {x: IndexLetter(f"#p{number}", x.set) for number, x in enumerate(fresh, len(self._letter_names))}
        operand, *remaining = (substitute_indices(x, renamed) for x in (operand, *conditions))
        inner = Printer(self._sets, (), long_parts=self._long_parts)
        inner._letter_names, inner._max_size = dict(self._letter_names), self._max_size
        clauses = ""
        for letter in renamed.values():
            name, collection = self._unused_name(letter.set, inner._letter_names), letter.set
            # `for g in firm if sector[g] == s` is written as `for g in s`.
            parents = [Key(parent) for parent in ancestry(letter, self._sets)[1:]]
            if ties := [x for x in remaining if is_op(x, "==") and x.operands[0] in parents]:
                collection = inner(ties[0].operands[1])
                remaining.remove(ties[0])
            inner._letter_names[letter] = name
            clauses += f" for {name} in {collection}"
        kind = "sum" if leaf.body.kind == "count" else leaf.body.kind
        return f"{kind}({inner(operand, _OR)}{clauses}{inner.describe_conditions(Domain(conditions=tuple(remaining)))})"

    def _unused_name(self, set_name: str, letter_names: Mapping[IndexLetter, str]) -> str:
        """Returns a name for a new index letter over the set `set_name`.

        `letter_names` gives the printed names of the letters in use. The result differs from these, and from the
        printed names of their parents.
        """
        declared = self._sets[set_name].letters
        # Later letters are preferred, since binding a set's first letter, `f`, changes what its parent's `s` means.
        candidates = itertools.chain(declared[1:], declared[:1], (f"{declared[0]}{n}" for n in itertools.count(2)))
        parents = {self._print_index(x) for letter in letter_names for x in ancestry(letter, self._sets)}
        return next(name for name in candidates if name not in parents and name not in letter_names.values())


def _is_negative(expression: Expr) -> bool:
    """Returns whether the expression is a negative number, or a product that starts with one."""
    return bool(expression.as_coeff_Mul()[0].is_extended_negative)


def _is_reciprocal(expression: Expr) -> bool:
    """Returns whether the expression is a power whose exponent is a negative number."""
    return bool(isinstance(expression, sympy.Pow) and expression.exp.is_Number and expression.exp < 0)
