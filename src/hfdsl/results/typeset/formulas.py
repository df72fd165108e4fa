"""Typesets an expression of the syntax tree as mathematics.

To *set* something is to typeset it, and so to return a `MathBox`. A *script* is a place in small type: an index, an
exponent or the limit of a sum.
"""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

from hfdsl.syntax import ast
from . import boxes
from .boxes import MAX_UNBROKEN_WIDTH, MathBox, concatenate, in_brackets, join_boxes, operator_sign, prose, upright

_SIGNS = {"-": "−", "==": "=", "!=": "≠", "<=": "≤", ">=": "≥"}
_FUNCTION_BRACKETS = {"abs": "||", "floor": "⌊⌋", "ceil": "⌈⌉"}
# The positions of the operands at the two ends of an operation.
_FIRST, _LAST = 0, -1
# A wider condition under a sum's sign would push its term far away, so it is written after the term instead.
_MAX_LIMIT_WIDTH = 30
# A tall denominator that is wider than this reads better as a power of -1 than under a lone 1.
_MAX_RECIPROCAL_WIDTH = 14
# amsmath's matrices take no more columns by default.
_MAX_MATRIX_COLUMNS = 10


def _typeset_number(value: float) -> MathBox:
    """Sets a number in digits, or with a power of ten if it is very large, very small or a round million."""
    if math.isinf(value):
        return concatenate(operator_sign("−", 0), boxes.italic("∞")) if value < 0 else boxes.italic("∞")
    mantissa, _, exponent = f"{value:.15g}".partition("e")
    if mantissa.endswith("000000"):
        mantissa, exponent = f"{value / 10 ** (len(mantissa) - 1):.15g}", str(len(mantissa) - 1)
    if not exponent:
        return boxes.numeral(mantissa)
    power = boxes.with_scripts(boxes.numeral("10"), superscript=boxes.numeral(str(int(exponent))))
    if mantissa == "1":
        return power
    return replace(concatenate(boxes.numeral(mantissa), operator_sign("×"), power), is_open=True)


@dataclass(frozen=True)
class FormulaTypesetter:
    """Typesets expressions, knowing what a model's names stand for.

    Attributes:
        sets: The names of the sets, which are set upright.
        tables: The names of the data tables, whose columns are set upright.
        problems: The names of the `maximize` blocks, whose multipliers are set as λ.
        functions: The names of the functions that the model defines.
        continuum_letters: The index letters of continua, over which a sum is set as an integral.
        is_script: Whether this is a small place, such as an exponent, where fractions are set on one line.
    """

    sets: Collection[str] = ()
    tables: Collection[str] = ()
    problems: Collection[str] = ()
    functions: Collection[str] = ()
    continuum_letters: Collection[str] = ()
    is_script: bool = False

    def __call__(self, node: ast.Node) -> MathBox:
        """Sets an expression. Any other node is shown as its source text."""
        match node:
            case ast.Number():
                return _typeset_number(node.value)
            case ast.Text():
                return prose(f"“{node.value}”")
            case ast.Name():
                return self._name(node)
            case ast.Parenthesized():
                inner = self(node.inner)
                has_braces = isinstance(node.inner, ast.Conditional) and not inner.is_open
                return inner if has_braces else in_brackets(inner)
            case ast.Operation(operands=(operand,)):
                sign = prose("not ") if node.operator == "not" else operator_sign(_SIGNS.get(node.operator, "+"), 0)
                return concatenate(sign, self._after_operator(operand))
            case ast.Operation():
                return self._binary_operation(node)
            case ast.Conditional():
                return self._conditional(node)
            case ast.Call():
                return self._reduction(node) if node.quantifier.binders else self._function_call(node)
            case ast.Vector():
                return self._vector(node)
            case ast.Keyword():
                return self.relation(boxes.typeset_name(node.name), "=", node.value)
            case ast.Binder():
                return self.relation(self(node.letter), "∈", node.over)
        return prose(" ".join(node.span.text.split()))

    def without_brackets(self, node: ast.Node) -> MathBox:
        """Sets `node` without any brackets around the whole of it, for a place that needs none, such as a numerator."""
        return self(_strip_brackets(node))

    def script(self, node: ast.Node) -> MathBox:
        """Sets an expression compactly and without its outer brackets, as an index, exponent or limit."""
        return replace(self, is_script=True).without_brackets(node)

    def comma_list(self, nodes: Iterable[ast.Node]) -> MathBox:
        """Sets the expressions with commas between them."""
        return join_boxes(map(self, nodes))

    def relation(self, left: MathBox, sign: str, right: ast.Node) -> MathBox:
        """Sets `left sign right`, where the left side is typeset already."""
        return concatenate(left, self._operator(sign), self.without_brackets(right))

    def quantifier(self, quantifier: ast.Quantifier) -> MathBox:
        """Sets the `for ...` and `if ...` clauses that end a statement, with a wide space before each clause.

        The box is empty if the statement has no such clause.
        """
        pieces = [boxes.WIDE_SPACE, prose("for "), self.comma_list(quantifier.binders)] if quantifier.binders else []
        for condition in quantifier.conditions:
            pieces += [boxes.WIDE_SPACE, prose("if "), self.without_brackets(condition)]
        return concatenate(*pieces)

    def _operator(self, sign: str) -> MathBox:
        """Sets one of the language's binary operators, with no space around it in a script."""
        return operator_sign(_SIGNS.get(sign, sign), 0 if self.is_script else 0.25)

    def _name(self, node: ast.Name) -> MathBox:
        """Sets a name, with its indices as subscripts.

        The part before a dot becomes a superscript, as `baseline` does in `baseline.p[f]`. A set or a table's column is
        set upright instead, with any indices in brackets.
        """
        *qualifiers, name = node.path
        indices = [self.script(index) for index in node.indices]
        if node.path[0] in self.tables or node.name in self.sets:
            return concatenate(upright(node.name), in_brackets(join_boxes(indices))) if indices else upright(node.name)
        if qualifiers and qualifiers[-1] in self.problems:
            # This is a multiplier to which the model gives no name of its own.
            return boxes.typeset_name("lambda", indices, upright(node.name if name.startswith("multiplier") else name))
        return boxes.typeset_name(name, indices, upright(", ".join(qualifiers)) if qualifiers else None)

    def _after_operator(self, node: ast.Node) -> MathBox:
        """Sets the operand that follows an operator, in brackets if it begins with a sign of its own."""
        return in_brackets(self(node)) if _starts_with_sign(node) else self(node)

    def _binary_operation(self, node: ast.Operation) -> MathBox:
        """Sets a power, quotient, product, sum, difference, comparison, `and` or `or`."""
        left, right = node.operands
        if node.operator == "^":
            return self._power(left, right)
        if node.operator == "/":
            return self._quotient(left, right)
        if node.operator == "*":
            return self._product(left, right)
        if node.operator in ("and", "or"):
            return concatenate(self(left), prose(f" {node.operator} "), self(right))
        right_box = self._after_operator(right) if node.operator in ("+", "-") else self(right)
        return concatenate(self(left), self._operator(node.operator), right_box)

    def _product(self, left: ast.Node, right: ast.Node) -> MathBox:
        """Sets the product of `left` and `right`, as two factors side by side.

        A dot goes between them if either neighbour is a name that is set as a word, or if `right` begins with a number.
        Without the dot, the two would read as one.
        """
        before, after = _end_operand(left, _LAST), _end_operand(right, _FIRST)
        has_word = any(isinstance(factor, ast.Name) and boxes.is_word(factor.path[-1]) for factor in (before, after))
        separator = operator_sign("·", 0.15) if has_word or isinstance(after, ast.Number) else boxes.THIN_SPACE
        left_box = self(left)
        left_box = in_brackets(left_box) if left_box.is_open else left_box
        return concatenate(left_box, separator, self._after_operator(right))

    def _quotient(self, numerator: ast.Node, denominator: ast.Node) -> MathBox:
        """Sets a quotient, normally as a fraction.

        One over a tall and wide denominator is set as a power of -1. A quotient is set with a slash if it is in a
        script, or if it is too wide for a line.
        """
        top, bottom = self.without_brackets(numerator), self.without_brackets(denominator)
        if not self.is_script:
            is_reciprocal = isinstance(numerator, ast.Number) and numerator.value == 1
            if is_reciprocal and bottom.is_tall and bottom.width > _MAX_RECIPROCAL_WIDTH:
                minus_one = concatenate(operator_sign("−", 0), boxes.numeral("1"))
                return boxes.with_scripts(in_brackets(bottom), superscript=minus_one)
            if max(top.width, bottom.width) <= MAX_UNBROKEN_WIDTH:
                return boxes.fraction(top, bottom)
        if isinstance(numerator, ast.Parenthesized) or top.is_open:
            top = in_brackets(top)
        if isinstance(denominator, ast.Parenthesized) or _is_unary_sign(denominator):
            bottom = in_brackets(bottom)
        return replace(concatenate(top, operator_sign("/", 0 if self.is_script else 0.1), bottom), is_open=True)

    def _power(self, base: ast.Node, exponent: ast.Node) -> MathBox:
        """Sets a power. A base that has a superscript goes in brackets, and a very wide exponent follows a caret."""
        base_box, exponent_box = self(base), self.script(exponent)
        is_raised_name = isinstance(base, ast.Name) and (len(base.path) > 1 or boxes.has_star(base.name))
        if base_box.is_open or is_raised_name or (isinstance(base, ast.Number) and "^" in base_box.latex):
            base_box = in_brackets(base_box)
        if exponent_box.width > MAX_UNBROKEN_WIDTH:
            return replace(concatenate(base_box, operator_sign("^"), in_brackets(exponent_box)), is_open=True)
        if isinstance(base, ast.Name) and not is_raised_name and base.name not in (*self.tables, *self.sets):
            # The exponent stands directly above the indices.
            return boxes.typeset_name(base.name, [self.script(index) for index in base.indices], exponent_box)
        return boxes.with_scripts(base_box, superscript=exponent_box)

    def _conditional(self, node: ast.Conditional) -> MathBox:
        """Sets `a if b else ...` as a table of cases.

        It is set on one line between braces instead if there is only one case, if the table would be too wide, or in a
        script.
        """
        cases: list[list[MathBox]] = []
        rest: ast.Node | None = node
        while isinstance(rest, ast.Conditional):
            condition = concatenate(prose("if "), self.without_brackets(rest.condition))
            cases.append([self.without_brackets(rest.value), condition])
            rest = rest.otherwise and _strip_brackets(rest.otherwise)
        if rest:
            cases.append([self(rest), prose("otherwise")])
        table = boxes.math_table(cases, "cases")
        if len(cases) > 1 and table.width <= MAX_UNBROKEN_WIDTH and not self.is_script:
            return table
        inline_cases = (concatenate(value, prose(" "), condition) for value, condition in cases)
        return in_brackets(join_boxes(inline_cases, prose("; ")), "{", "}")

    def _vector(self, node: ast.Vector) -> MathBox:
        """Sets a list in square brackets, or a list of equally long lists as a matrix if that fits."""
        rows = [[*map(self, item.items)] for item in node.items if isinstance(item, ast.Vector)]
        is_matrix = len(rows) == len(node.items) and len({len(row) for row in rows}) == 1
        if is_matrix and len(rows[0]) <= _MAX_MATRIX_COLUMNS:
            matrix = boxes.math_table(rows, "pmatrix")
            if matrix.width <= MAX_UNBROKEN_WIDTH:
                return matrix
        return in_brackets(self.comma_list(node.items), "[", "]")

    def _arguments(self, node: ast.Call) -> list[MathBox]:
        """Sets each of a call's arguments, with the keywords last."""
        return [*map(self.without_brackets, node.arguments), *map(self, node.keywords)]

    def _function_call(self, node: ast.Call) -> MathBox:
        """Sets a call that has no `for`. The built-in `abs`, `floor`, `ceil` and `sqrt` take their usual signs."""
        name, arguments = node.function.name, self._arguments(node)
        is_built_in = name not in self.functions
        if is_built_in and len(arguments) == 1:
            if name in _FUNCTION_BRACKETS:
                return in_brackets(arguments[0], *_FUNCTION_BRACKETS[name])
            if name == "sqrt" and arguments[0].width <= MAX_UNBROKEN_WIDTH:
                return boxes.square_root(arguments[0])
        head = upright(name) if is_built_in or boxes.is_word(name) else boxes.typeset_name(name)
        return concatenate(head, in_brackets(join_boxes(arguments)))

    def _reduction(self, node: ast.Call) -> MathBox:
        """Sets a call that runs over sets, such as `sum(x[f] for f in firm)`, with those sets below its sign.

        The sign of `sum` is ∑, or ∫ over a continuum, and that of `prod` is ∏. Any other function, such as `max`, has
        its name as its sign.
        """
        name, arguments = node.function.name, self._arguments(node)
        binders, conditions = node.quantifier.binders, node.quantifier.conditions
        limits = [join_boxes(map(self.script, binders))]
        # Conditions go either below the sign, or after the term and a bar.
        conditions_below = join_boxes(map(self.script, conditions))
        conditions_after = []
        if conditions:
            conditions_after = [operator_sign("∣"), join_boxes(map(self.without_brackets, conditions))]
        if name not in ("sum", "prod") or len(arguments) > 1:
            body = in_brackets(concatenate(join_boxes(arguments), *conditions_after))
            return concatenate(boxes.big_operator(name, limits), body)
        if conditions_below.width > _MAX_LIMIT_WIDTH:
            body = in_brackets(concatenate(arguments[0], *conditions_after))
        else:
            body = arguments[0] if _is_one_term(_strip_brackets(node.arguments[0])) else in_brackets(arguments[0])
            if conditions:
                limits.append(conditions_below)
        if name == "prod":
            return replace(concatenate(boxes.big_operator("∏", limits), body), is_open=True)
        # Without its differential, an integral would seem to take in the terms that follow it.
        integrated = [binder.letter for binder in binders if binder.letter.name in self.continuum_letters]
        differentials = [concatenate(boxes.THIN_SPACE, upright("d"), self(letter)) for letter in integrated]
        sign = boxes.big_operator("∫" if differentials else "∑", limits)
        return replace(concatenate(sign, body, *differentials), is_open=True)


def _strip_brackets(node: ast.Node) -> ast.Node:
    """Returns the expression inside any brackets that surround the whole of it."""
    return _strip_brackets(node.inner) if isinstance(node, ast.Parenthesized) else node


def _is_unary_sign(node: ast.Node) -> bool:
    """Tells whether the expression is `-x` or `+x`."""
    return isinstance(node, ast.Operation) and len(node.operands) == 1 and node.operator != "not"


def _starts_with_sign(node: ast.Node) -> bool:
    """Tells whether the first thing written in the expression is a plus or minus sign."""
    return _is_unary_sign(node) or (isinstance(node, ast.Operation) and _starts_with_sign(node.operands[_FIRST]))


def _is_one_term(node: ast.Node) -> bool:
    """Tells whether the expression is a factor, or a product, quotient or power with no sign in front."""
    return not isinstance(node, ast.Operation) or (node.operator in ("*", "/", "^") and not _starts_with_sign(node))


def _end_operand(node: ast.Node, end: int) -> ast.Node:
    """Returns the operand that is written first in `node` if `end` is `_FIRST`, or last if `end` is `_LAST`.

    For `a * b^2` these are `a` and `b`. A power counts as its base, since the exponent is raised off the line.
    """
    if isinstance(node, ast.Operation):
        return _end_operand(node.operands[_FIRST if node.operator == "^" else end], end)
    return node
