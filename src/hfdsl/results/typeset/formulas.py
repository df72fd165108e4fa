"""Sets an expression as mathematics."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace

from hfdsl.syntax import ast as t
from .boxes import (
    COMMA,
    GAP,
    THIN,
    WIDEST,
    Box,
    digits,
    fenced,
    fraction,
    grid,
    italic,
    joined,
    limited,
    operator,
    root,
    row,
    scripted,
    upright,
    words,
)
from .names import has_star, is_word, symbol

SIGNS = {"-": "−", "==": "=", "!=": "≠", "<=": "≤", ">=": "≥"}
_BRACKETS = {"abs": "||", "floor": "⌊⌋", "ceil": "⌈⌉"}
_WIDEST_LIMIT = 30


def number(value: float) -> Box:
    if math.isinf(value):
        return row(operator("−", 0), italic("∞")) if value < 0 else italic("∞")
    mantissa, _, exponent = f"{value:.15g}".partition("e")
    if mantissa.endswith("000000"):
        mantissa, exponent = f"{value / 10 ** (len(mantissa) - 1):.15g}", str(len(mantissa) - 1)
    if not exponent:
        return digits(mantissa)
    power = scripted(digits("10"), above=digits(str(int(exponent))))
    return replace(power if mantissa == "1" else row(digits(mantissa), operator("×"), power), open=mantissa != "1")


@dataclass(frozen=True)
class Formulas:
    """Knows what the model's names are. In a `small` place, such as an exponent, fractions are set on one line."""

    sets: Collection[str] = ()
    tables: Collection[str] = ()
    problems: Collection[str] = ()
    functions: Collection[str] = ()
    continua: Collection[str] = ()
    small: bool = field(default=False, kw_only=True)

    def __call__(self, node: t.Node) -> Box:
        match node:
            case t.Number():
                return number(node.value)
            case t.Text():
                return words(f"“{node.value}”")
            case t.Name():
                return self._name(node)
            case t.Group():
                inner = self(node.inner)
                return inner if isinstance(node.inner, t.Conditional) and not inner.open else fenced(inner)
            case t.Operation(operands=(operand,)):
                sign = words("not ") if node.operator == "not" else operator(SIGNS.get(node.operator, "+"), 0)
                return row(sign, self._signed(operand))
            case t.Operation():
                return self._binary(node)
            case t.Conditional():
                return self._choice(node)
            case t.Call():
                return self._call(node)
            case t.Vector():
                return self._vector(node)
            case t.Keyword():
                return self.relation(symbol(node.name), "=", node.value)
            case t.Binder():
                return self.relation(self(node.letter), "∈", node.over)
        return words(" ".join(node.span.text.split()))

    def bare(self, node: t.Node) -> Box:
        """Without brackets, in a place that sets it apart."""
        return self.bare(node.inner) if isinstance(node, t.Group) else self(node)

    def script(self, node: t.Node) -> Box:
        return replace(self, small=True).bare(node)

    def listed(self, nodes: Iterable[t.Node]) -> Box:
        return joined(map(self, nodes))

    def relation(self, left: Box, sign: str, right: t.Node) -> Box:
        return row(left, self._operator(sign), self.bare(right))

    def quantifier(self, quantifier: t.Quantifier) -> Box:
        parts = [row(words("for "), self.listed(quantifier.binders))] if quantifier.binders else []
        parts += [row(words("if "), self.bare(test)) for test in quantifier.conditions]
        return row(*(row(GAP, part) for part in parts))

    def _operator(self, sign: str) -> Box:
        return operator(SIGNS.get(sign, sign), 0 if self.small else 0.25)

    def _name(self, node: t.Name) -> Box:
        *owners, name = node.path
        indices = [self.script(index) for index in node.indices]
        if node.path[0] in self.tables or node.name in self.sets:
            head = upright(node.name)
            return row(head, fenced(joined(indices))) if indices else head
        if owners and owners[-1] in self.problems:
            # A multiplier that the model leaves unnamed.
            return symbol("lambda", indices, upright(node.name if name.startswith("multiplier") else name))
        return symbol(name, indices, upright(", ".join(owners)) if owners else None)

    def _signed(self, node: t.Node) -> Box:
        """What follows an operator: a second sign there needs brackets."""
        return fenced(self(node)) if _is_signed(_end(node, 0, False)) else self(node)

    def _closed(self, node: t.Node) -> Box:
        box = self(node)
        return fenced(box) if box.open else box

    def _binary(self, node: t.Operation) -> Box:
        left, right = node.operands
        if node.operator == "^":
            return self._power(left, right)
        if node.operator == "/":
            return self._quotient(left, right)
        if node.operator == "*":
            dotted = _is_word_at(left, -1) or _is_word_at(right, 0) or isinstance(_end(right, 0), t.Number)
            return row(self._closed(left), operator("·", 0.15) if dotted else THIN, self._signed(right))
        if node.operator in ("and", "or"):
            return row(self(left), words(f" {node.operator} "), self(right))
        after = self._signed(right) if node.operator in "+-" else self(right)
        return row(self(left), self._operator(node.operator), after)

    def _quotient(self, top: t.Node, bottom: t.Node) -> Box:
        above, below = self(_inside(top)), self(_inside(bottom))
        if not self.small and below.tall and below.width > 14 and getattr(top, "value", 0) == 1:
            return scripted(fenced(below), above=row(operator("−", 0), digits("1")))
        if not self.small and max(above.width, below.width) <= WIDEST:
            return fraction(above, below)
        above = fenced(above) if isinstance(top, t.Group) or above.open else above
        below = fenced(below) if isinstance(bottom, t.Group) or _is_signed(bottom) else below
        return replace(row(above, operator("/", 0 if self.small else 0.1), below), open=True)

    def _power(self, base: t.Node, exponent: t.Node) -> Box:
        box, above = self(base), self.script(exponent)
        is_raised = isinstance(base, t.Name) and (len(base.path) > 1 or has_star(base.name))
        if box.open or is_raised or (isinstance(base, t.Number) and "^" in box.latex):
            box = fenced(box)
        if above.width > WIDEST:
            return replace(row(box, operator("^"), fenced(above)), open=True)
        if isinstance(base, t.Name) and not is_raised and base.name not in (*self.tables, *self.sets):
            return symbol(base.name, [self.script(index) for index in base.indices], above)
        return scripted(box, above=above)

    def _choice(self, node: t.Conditional) -> Box:
        cases: list[list[Box]] = []
        rest: t.Node | None = node
        while isinstance(rest, t.Conditional):
            cases.append([self.bare(rest.value), row(words("if "), self.bare(rest.condition))])
            rest = rest.otherwise and _inside(rest.otherwise)
        cases += [[self(rest), words("otherwise")]] if rest else []
        table = grid(cases, "cases")
        if len(cases) > 1 and table.width <= WIDEST and not self.small:
            return table
        return fenced(joined((row(value, words(" "), test) for value, test in cases), words("; ")), "{", "}")

    def _vector(self, node: t.Vector) -> Box:
        rows = [[*map(self, x.items)] for x in node.items if isinstance(x, t.Vector)]
        is_matrix = len(rows) == len(node.items) and len({*map(len, rows)}) == 1 and len(rows[0]) <= 10
        if is_matrix and (matrix := grid(rows, "pmatrix")).width <= WIDEST:
            return matrix
        return fenced(self.listed(node.items), "[", "]")

    def _call(self, node: t.Call) -> Box:
        name, quantifier = node.function.name, node.quantifier
        is_own, arguments = name in self.functions, [*map(self.bare, node.arguments), *map(self, node.keywords)]
        if not quantifier.binders:
            if not is_own and len(arguments) == 1 and name in _BRACKETS:
                return fenced(arguments[0], *_BRACKETS[name])
            if not is_own and len(arguments) == 1 and name == "sqrt" and arguments[0].width <= WIDEST:
                return root(arguments[0])
            head = symbol(name) if is_own and not is_word(name) else upright(name)
            return row(head, fenced(joined(arguments)))
        limits = [joined(map(self.script, quantifier.binders))]
        tests = joined(map(self.script, quantifier.conditions))
        given = [operator("∣"), joined(map(self.bare, quantifier.conditions), COMMA)] if tests.width else []
        if name not in ("sum", "prod") or len(arguments) > 1:
            return row(limited(name, limits), fenced(row(joined(arguments), *given)))
        # Without its differential, an integral would seem to take in the terms that follow it.
        differentials = [
            row(THIN, upright("d"), self(x.letter)) for x in quantifier.binders if x.letter.name in self.continua
        ]
        sign = "∏" if name == "prod" else "∫" if differentials else "∑"
        if tests.width > _WIDEST_LIMIT:
            body = fenced(row(arguments[0], *given))
        else:
            body = arguments[0] if _is_product(_inside(node.arguments[0])) else fenced(arguments[0])
            limits += [tests] if tests.width else []
        return replace(row(limited(sign, limits), body, *(differentials if name == "sum" else ())), open=True)


def _inside(node: t.Node) -> t.Node:
    return _inside(node.inner) if isinstance(node, t.Group) else node


def _is_signed(node: t.Node) -> bool:
    return isinstance(node, t.Operation) and len(node.operands) == 1 and node.operator != "not"


def _is_product(node: t.Node) -> bool:
    return not isinstance(node, t.Operation) or (
        node.operator in ("*", "/", "^") and not _is_signed(_end(node, 0, False))
    )


def _end(node: t.Node, side: int, through_signs: bool = True) -> t.Node:
    """The factor that stands first (0) or last (-1)."""
    if isinstance(node, t.Operation) and (through_signs or not _is_signed(node)):
        return _end(node.operands[0 if node.operator == "^" else side], side, through_signs)
    return node


def _is_word_at(node: t.Node, side: int) -> bool:
    end = _end(node, side)
    return isinstance(end, t.Name) and is_word(end.path[-1])
