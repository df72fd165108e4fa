"""Prints templates in the language's own notation and the user's own names."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping

import sympy

from .nodes import (
    OPAQUE,
    STORED,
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
    is_op,
)
from .rewrite import all_leaves, substitute, unfold
from .sets import IndexSet, ancestry
from .statements import Domain

# How tightly each kind of expression binds.
_CHOICE, _OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = range(9)


class Printer:
    """Prints within one statement, whose letters it knows."""

    def __init__(
        self, sets: Mapping[str, IndexSet], letters: Iterable[IndexLetter], named: Mapping[Expr, str] = {}
    ) -> None:
        self._sets, self._named = sets, named
        self._letters = {letter: letter.name for letter in letters}

    def __call__(self, expression: Expr, at_least: int = _CHOICE) -> str:
        text, binding = (self._named[expression], _ATOM) if expression in self._named else self._print(expression)
        return text if binding >= at_least else f"({text})"

    def guard(self, domain: Domain) -> str:
        """The statement's condition, without what only says that a market has sellers."""
        shown = [part for part in domain.conditions if not any(isinstance(x, Reduce) for x in all_leaves(part))]
        return f" if {self(all_of(*shown), _OR)}" if shown else ""

    def index(self, index: Index) -> str:
        if isinstance(index, IndexLetter):
            return self._letters.get(index, index.name)
        if not isinstance(index, Parent):
            return self(index.value)
        # `s` is the sector of the innermost `f`.
        firsts = [letter for letter, name in self._letters.items() if name == self._sets[letter.set].letters[0]]
        meanings = [term for letter in firsts for term in ancestry(letter, self._sets) if term.set == index.set]
        if meanings == [index]:
            return self._sets[index.set].letters[0]
        child = index.child
        while isinstance(child, Parent):
            child = child.child
        return f"{index.set}[{self.index(child)}]"

    def _indexed(self, name: str, indices: Iterable[Index]) -> str:
        inside = ", ".join(map(self.index, indices))
        return f"{name}[{inside}]" if inside else name

    def _print(self, e: Expr) -> tuple[str, int]:
        if isinstance(e, Ref):
            return self._indexed(e.target if e.version in ("", STORED) else f"{e.version}.{e.target}", e.indices), _ATOM
        if isinstance(e, Column):
            return f"{e.table}.{e.column}", _ATOM
        if isinstance(e, Uniform):
            return self._indexed(f"draw.{e.stream}", e.indices), _ATOM
        if isinstance(e, Text):
            return f'"{e.value}"', _ATOM
        if isinstance(e, Key):
            return self.index(e.indices[0]), _ATOM
        if isinstance(e, Reduce):
            return self._reduction(e), _ATOM
        if isinstance(e, Op):
            return self._operation(e)
        if e.is_Add:
            terms = sorted(e.args, key=lambda term: (_is_negative(term), not term.is_Number))
            rest = "".join(f" - {self(-x, _PRODUCT)}" if _is_negative(x) else f" + {self(x, _SUM)}" for x in terms[1:])
            return self(terms[0], _SUM) + rest, _SUM
        if _is_negative(e):
            return f"-{self(-e, _PRODUCT)}", _SUM
        if e.is_Mul or (e.is_Rational and e.q != 1) or (e.is_Pow and e.exp.is_Number and e.exp < 0):
            return self._product(e), _PRODUCT
        if e.is_Pow:
            return f"{self(e.base, _ATOM)}^{self(e.exp, _ATOM)}", _POWER
        if e.args:
            return f"{type(e).__name__}({', '.join(map(self, e.args))})", _ATOM
        return str(e) if e.is_Integer or not e.is_extended_real else f"{float(e):.15g}", _ATOM

    def _product(self, product: Expr) -> str:
        above, below = [], []
        for factor in sympy.Mul.make_args(product):
            if factor.is_Rational:
                above += [str(factor.p)] if factor.p != 1 else []
                below += [str(factor.q)] if factor.q != 1 else []
            elif factor.is_Pow and factor.exp.is_Number and factor.exp < 0:
                below.append(self(factor.base**-factor.exp, _POWER))
            else:
                above.append(self(factor, _POWER))
        top = " * ".join(above) or "1"
        return top if not below else f"{top} / {below[0]}" if len(below) == 1 else f"{top} / ({' * '.join(below)})"

    def _operation(self, op: Op) -> tuple[str, int]:
        name, parts = op.operator, op.operands
        if name == "if":
            otherwise = "" if is_op(parts[2], "absent") else f" else {self(parts[2])}"
            return f"{self(parts[1], _OR)} if {self(parts[0], _OR)}{otherwise}", _CHOICE
        if name in ("and", "or"):
            binding = _AND if name == "and" else _OR
            return f" {name} ".join(self(part, binding + 1) for part in parts), binding
        if name == "not":
            return f"not {self(parts[0], _NOT)}", _NOT
        if name == "assigned":
            keys = f"[{', '.join(map(self, parts[1:]))}]" if parts[1:] else ""
            return f"assigned({parts[0].value}{keys})", _ATOM
        if name in (OPAQUE, "shifted"):
            return self._print(parts[0])
        if name.isidentifier():
            return f"{name}({', '.join(map(self, parts))})", _ATOM
        return f"{self(parts[0], _SUM)} {name} {self(parts[1], _SUM)}", _COMPARISON

    def _reduction(self, leaf: Reduce) -> str:
        opened, conditions, body = unfold(leaf)
        # Terms are ordered by their letters' names, and those of fresh letters depend on what the process did before.
        bound = tuple(IndexLetter(f"#p{len(self._letters) + at}", x.set) for at, x in enumerate(opened))
        body, *conditions = (substitute(x, dict(zip(opened, bound, strict=True))) for x in (body, *conditions))  # type: ignore[assignment]
        inner = Printer(self._sets, ())
        inner._letters = dict(self._letters)
        remaining, clauses = list(conditions), []
        for letter in bound:
            declared = self._sets[letter.set].letters
            # Later letters come first: a set's first letter would also take over its parent's.
            options = itertools.chain(declared[1:], declared[:1], (f"{declared[0]}{n}" for n in itertools.count(2)))
            outside = {self.index(term) for own in inner._letters for term in ancestry(own, self._sets)}
            name = next(option for option in options if option not in {*inner._letters.values(), *outside})
            over = letter.set
            parents = [Key(term) for term in ancestry(letter, self._sets)[1:]]
            for part in [part for part in remaining if is_op(part, "==") and part.operands[0] in parents][:1]:
                over = inner(part.operands[1])
                remaining.remove(part)
            inner._letters[letter] = name
            clauses.append(f" for {name} in {over}")
        kind = "sum" if leaf.rule.kind == "count" else leaf.rule.kind
        return f"{kind}({inner(body, _OR)}{''.join(clauses)}{inner.guard(Domain(bound, tuple(remaining)))})"


def _is_negative(expression: Expr) -> bool:
    return bool(expression.as_coeff_Mul()[0].is_extended_negative)
