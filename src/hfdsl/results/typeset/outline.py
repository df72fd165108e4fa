"""Typesets a model's declarations, and the conditions derived from them, as sections of lines."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

from hfdsl.errors import ModelError, Source
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.resolve.node_checks import bare_name
from hfdsl.syntax import ast
from hfdsl.syntax.parser import parse
from . import boxes
from .boxes import WIDE_SPACE, MathBox, concatenate, in_brackets, join_boxes, operator_sign, prose, upright
from .derivation import derived_statements
from .formulas import FormulaTypesetter

# The sections in their order, each with the kinds of declaration that it holds. The reports follow in their own.
_SECTIONS: dict[str, tuple[type[ast.Node], ...]] = {
    "Data and sets": (ast.Data, ast.Set),
    "Parameters": (ast.Parameter, ast.Requirement),
    "Variables": (ast.Variable,),
    "Definitions": (ast.Definition, ast.Function),
    "Markets": (ast.Market,),
    "Decisions": (ast.Maximize,),
    "Equations": (ast.Equation,),
    "First point": (ast.Start,),
    "Fitting": (ast.Calibrate, ast.Estimate),
    "Scenarios": (ast.Scenario,),
}
_REPORTS = "Reports"


@dataclass(frozen=True)
class TypesetLine:
    """Holds one line of a typeset model: a `formula`, and the `note` that is shown beside it.

    If `heading` is not empty, the line is the heading of a block, and has no formula. `is_indented` marks the lines
    inside a block.
    """

    formula: MathBox
    note: str = ""
    heading: str = ""
    is_indented: bool = False


@dataclass(frozen=True)
class TypesetSection:
    """Holds the lines under one title, such as "Parameters"."""

    title: str
    lines: list[TypesetLine]


def typeset_model(nodes: Sequence[ast.Node]) -> list[TypesetSection]:
    """Typesets a model's declarations, with a section for each kind that it has. Its title and figures are left out."""
    sections: dict[str, list[ast.Node]] = {title: [] for title in (*_SECTIONS, _REPORTS)}
    for node in nodes:
        if title := _section_title(node):
            sections[title].append(node)
    typesetter = _StatementTypesetter(nodes)
    return [TypesetSection(title, list(typesetter.lines(members))) for title, members in sections.items() if members]


def typeset_statement(nodes: Sequence[ast.Node], statement: ast.Node) -> TypesetLine:
    """Typesets `statement`, which must take a single line and so not be a block.

    `nodes` are the declarations of the whole model, which tell what each name in the statement stands for.
    """
    return next(_StatementTypesetter(nodes).lines([statement]))


def typeset_conditions(nodes: Sequence[ast.Node], model: CheckedModel) -> Iterator[tuple[TypesetLine, ...]]:
    """Yields the typeset lines of each condition that is derived from `model`, such as a first-order condition.

    The last line is the condition, and any before it are the `let`s that it uses. The typesetter works on syntax trees,
    so each condition is printed in the modelling language and parsed again. `nodes` are the model's declarations, which
    tell what each name stands for.
    """

    def typeset_text(text: str) -> MathBox:
        """Sets a printed statement as mathematics, or as plain text if it does not parse."""
        try:
            return typeset_statement(nodes, parse(Source("derived", text))[0]).formula
        except ModelError:
            return prose(text)

    for label, (*lets, condition) in derived_statements(model):
        let_lines = [TypesetLine(typeset_text(let)) for let in lets]
        yield *let_lines, TypesetLine(typeset_text(condition), label.replace("`", ""))


def _section_title(node: ast.Node) -> str | None:
    """Returns the title of the section that holds the declaration, or None if it is not shown."""
    if isinstance(node, ast.Definition) and node.is_report:
        return _REPORTS
    return next((title for title, kinds in _SECTIONS.items() if isinstance(node, kinds)), None)


def _build_formula_typesetter(nodes: Sequence[ast.Node]) -> FormulaTypesetter:
    """Returns a typesetter that knows the sets, tables, problems, functions and continua that the nodes declare."""
    declarations = [*nodes, *(item for node in nodes if isinstance(node, ast.Market) for item in node.items)]

    def names_of(kind: type[ast.Declaration]) -> set[str]:
        return {node.head.name for node in declarations if isinstance(node, kind)}

    continuum_letters = {
        bare_name(letter)
        for node in nodes
        if isinstance(node, ast.Set) and isinstance(node.members, ast.CountedMembers) and node.members.count is None
        for letter in node.head.indices
    }
    sets, tables, problems, functions = map(names_of, (ast.Set, ast.Data, ast.Maximize, ast.Function))
    return FormulaTypesetter(sets, tables, problems, functions, continuum_letters)


def _label_text(label: ast.Name | None) -> str:
    """Returns a statement's or block's label with spaces for underscores, or "" if it has none."""
    return label.name.replace("_", " ") if label else ""


def _block_lines(heading: str, lines: Iterable[TypesetLine]) -> list[TypesetLine]:
    """Returns a line for the heading, and then the block's lines, indented."""
    return [TypesetLine(MathBox(), heading=heading), *(replace(line, is_indented=True) for line in lines)]


def _with_prefix(words: str, line: TypesetLine) -> TypesetLine:
    """Returns the line with these words in front of its formula."""
    return replace(line, formula=concatenate(prose(words), line.formula))


class _StatementTypesetter:
    """Typesets the statements and blocks of the model whose declarations it is given."""

    def __init__(self, nodes: Sequence[ast.Node]) -> None:
        self._formula = _build_formula_typesetter(nodes)

    def lines(self, nodes: Iterable[ast.Node]) -> Iterator[TypesetLine]:
        """Yields a line for each simple statement, and a heading and indented lines for each block."""
        # The names that one statement declares share its span, and stay on one line.
        for _, group in groupby(nodes, lambda x: x.span if isinstance(x, ast.Variable | ast.Parameter) else id(x)):
            declared = list(group)
            match node := declared[0]:
                case ast.Variable():
                    heads = self._formula.comma_list(x.head for x in declared if isinstance(x, ast.Variable))
                    formula = concatenate(heads, self._bounds(node.interval), self._formula.quantifier(node.quantifier))
                    yield TypesetLine(formula, node.description)
                case ast.Maximize():
                    yield from self._maximization_lines(node)
                case ast.Market():
                    base = f", from {node.extends.value}" if node.extends else ""
                    yield from _block_lines(f"Market {node.head.name}{base}", self.lines(node.items))
                case ast.Calibrate():
                    heading = f"Calibration {_label_text(node.label)}".strip()
                    yield from _block_lines(heading, self._fitting_lines([*node.free, *node.matches]))
                case ast.Estimate():
                    yield from _block_lines(f"Estimate {_label_text(node.label)}".strip(), self._estimate_lines(node))
                case ast.Scenario():
                    parent = f", from {node.parent.name}" if node.parent else ""
                    yield from _block_lines(node.head.name + parent, self._scenario_lines(node))
                case _:
                    yield self._statement_line(node)

    def _estimate_lines(self, node: ast.Estimate) -> Iterator[TypesetLine]:
        """Yields the lines of an `estimate` block. If it is fitted group by group, a first line names the groups."""
        if node.groups.binders:
            yield TypesetLine(concatenate(prose("separately"), self._formula.quantifier(node.groups)))
        yield from self._fitting_lines(node.items)

    def _fitting_lines(self, items: Iterable[ast.Node]) -> Iterator[TypesetLine]:
        """Yields the lines for `items`, the statements inside a `calibrate` or `estimate` block.

        Consecutive `free` statements are joined on one line if they have the same `for` and `if` clauses.
        """
        for quantifier, group in groupby(items, lambda item: item.quantifier if isinstance(item, ast.Free) else None):
            if quantifier is not None:
                targets = self._formula.comma_list(item.target for item in group if isinstance(item, ast.Free))
                yield TypesetLine(concatenate(prose("free "), targets, self._formula.quantifier(quantifier)))
                continue
            for item in group:
                line = self._statement_line(item)
                yield _with_prefix("match ", line) if isinstance(item, ast.Equation) else line

    def _scenario_lines(self, node: ast.Scenario) -> Iterator[TypesetLine]:
        """Yields the lines of a scenario's changes. An equation with no label is an assignment, set with an arrow."""
        for change in node.changes:
            if isinstance(change, ast.Equation) and change.label is None and change.relation == "=":
                change = replace(change, relation="←")
            yield from self.lines([change])

    def _maximization_lines(self, node: ast.Maximize) -> Iterator[TypesetLine]:
        """Yields a line with the choices and the objective, and then an indented one for each constraint."""
        formula = self._formula
        maximum = boxes.big_operator("max", [join_boxes(map(formula.script, node.choices))])
        objective = formula.relation(formula(node.head), "=", node.objective)
        yield TypesetLine(concatenate(maximum, prose(" "), objective, formula.quantifier(node.quantifier)))
        for position, line in enumerate(self.lines(node.constraints)):
            yield replace(_with_prefix("and " if position else "subject to ", line), is_indented=True)

    def _statement_line(self, node: ast.Node) -> TypesetLine:
        """Typesets a statement that is not a block, followed by its `for` and `if` clauses.

        The line's note is the statement's description, or else its label.
        """
        quantifier = self._formula.quantifier(getattr(node, "quantifier", ast.Quantifier()))
        note = getattr(node, "description", "") or _label_text(getattr(node, "label", None))
        if isinstance(node, ast.Parameter) and node.is_wedge:
            note = f"{note} (wedge)".strip()
        return TypesetLine(concatenate(*self._statement_boxes(node), quantifier), note)

    def _statement_boxes(self, node: ast.Node) -> list[MathBox]:
        """Returns the boxes of a simple statement from left to right, without its quantifier."""
        formula = self._formula
        match node:
            case ast.Data():
                source = [upright(node.head.name), prose(" from "), formula(node.path)]
                return [*source, *self._optional_clause(" where ", node.where)]
            case ast.Set():
                head = [formula.comma_list(node.head.indices), operator_sign("∈"), upright(node.head.name)]
                parent = [prose(f" in {node.parent.name}")] if node.parent else []
                return [*head, *parent, *self._members_boxes(node.members)]
            case ast.Parameter():
                return self._parameter_boxes(node)
            case ast.Definition():
                return [formula.relation(formula(node.head), "=" if node.is_report else "≡", node.value)]
            case ast.Function():
                call = ast.Call(node.span, node.head, node.arguments, (), ast.Quantifier())
                return [formula.relation(formula(call), "≡", node.value)]
            case ast.Equation():
                return self._equation_boxes(node)
            case ast.Start():
                return [prose("start "), formula.relation(formula(node.target), "=", node.value)]
            case ast.Requirement():
                return [prose("require "), formula(node.condition)]
            case ast.Trade():
                trade = [prose("buys " if node.buys else "sells "), formula(node.quantity)]
                return [*trade, prose(" at "), formula(node.price), *self._optional_clause(" if ", node.condition)]
            case ast.Conduct():
                return [prose("conduct: "), *self._conduct_boxes(node)]
            case ast.ConductChange():
                return [prose(f"conduct in {node.market.name}: "), *self._conduct_boxes(node.conduct)]
            case ast.Without():
                names = (upright(x.name) if x.name == "wedges" else boxes.typeset_name(x.name) for x in node.names)
                return [prose("without "), join_boxes(names)]
            case ast.CriterionLine():
                return [prose("log density " if node.is_likelihood else "moments "), formula.comma_list(node.terms)]
            case ast.Clause():
                value = [formula.relation(MathBox(), "=", node.value)] if node.value else []
                by = [prose(" by "), formula.comma_list(node.by)] if node.by else []
                return [prose(f"{node.word.name} "), formula.comma_list(node.arguments), *value, *by]
        return [formula(node)]

    def _optional_clause(self, words: str, expression: ast.Node | None) -> list[MathBox]:
        """Returns the words and then the expression, or nothing if there is no expression."""
        return [prose(words), self._formula(expression)] if expression else []

    def _parameter_boxes(self, node: ast.Parameter) -> list[MathBox]:
        """Sets a parameter's declaration: its name, any value or distribution, and any bounds.

        With both a value and bounds, the name is written twice, as in `γ = 8, γ > 1`.
        """
        formula = self._formula
        is_joint_draw = len(node.drawn_together) > 1
        head = in_brackets(formula.comma_list(node.drawn_together)) if is_joint_draw else formula(node.head)
        bounds = self._bounds(node.interval)
        if not node.value:
            return [head, bounds]
        value = formula.relation(head, "∼" if node.drawn_together else "=", node.value)
        return [value, boxes.COMMA, WIDE_SPACE, head, bounds] if node.interval else [value]

    def _equation_boxes(self, node: ast.Equation) -> list[MathBox]:
        """Sets an equation, inequality or complementarity, with any tolerance, and any multiplier in brackets."""
        formula = self._formula
        if node.relation == "perp":
            pieces = [formula(node.left), WIDE_SPACE, operator_sign("⊥"), WIDE_SPACE, formula(node.right)]
        else:
            pieces = [formula.relation(formula.without_brackets(node.left), node.relation, node.right)]
        pieces += self._optional_clause(" within ", node.tolerance)
        if node.multiplier:
            pieces += [WIDE_SPACE, in_brackets(formula(node.multiplier), "[", "]")]
        return pieces

    def _members_boxes(self, members: ast.Node) -> list[MathBox]:
        """Sets what follows a set's name: its range, its list of keys, its count and mass, or its source."""
        formula = self._formula
        match members:
            case ast.RangeMembers():
                keys = join_boxes([formula(members.first), boxes.italic("…"), formula(members.last)])
                return [operator_sign("="), in_brackets(keys, "{", "}")]
            case ast.ListedMembers():
                return [operator_sign("="), in_brackets(formula.comma_list(members.keys), "{", "}")]
            case ast.CountedMembers():
                count = self._optional_clause(", with count ", members.count) or [prose(", a continuum")]
                return [*count, *self._optional_clause(" of mass ", members.mass)]
        assert isinstance(members, ast.ColumnMembers)
        patterns = [prose(" like "), formula.comma_list(members.patterns)] if members.patterns else []
        return [prose(", from "), formula(members.source), *patterns]

    def _bounds(self, interval: ast.Interval | None) -> MathBox:
        """Sets what follows a bounded name: `> a`, `≤ b` or `∈ (a, b]`. It is empty if there is no interval."""
        if interval is None:
            return MathBox()
        lower, upper, (is_lower_closed, is_upper_closed) = interval.lower, interval.upper, interval.closed
        has_lower, has_upper = (not (isinstance(x, ast.Number) and math.isinf(x.value)) for x in (lower, upper))
        if has_lower and not has_upper:
            return self._formula.relation(MathBox(), ">=" if is_lower_closed else ">", lower)
        if has_upper and (not has_lower or lower.span.text == "-inf"):
            return self._formula.relation(MathBox(), "<=" if is_upper_closed else "<", upper)
        left, right = "[" if is_lower_closed else "(", "]" if is_upper_closed else ")"
        return concatenate(operator_sign("∈"), in_brackets(self._formula.comma_list([lower, upper]), left, right))

    def _conduct_boxes(self, node: ast.Conduct) -> list[MathBox]:
        """Sets a conduct, such as `cournot`, and its `by` clause if it names an owner.

        If the conduct applies to some firms only, the condition follows, and then the conduct of the other firms.
        """
        pieces = [upright(node.word.name), *self._optional_clause(" by ", node.owner)]
        if node.condition and node.otherwise:
            pieces += [prose(" if "), self._formula(node.condition), prose(", else ")]
            pieces += self._conduct_boxes(node.otherwise)
        return pieces
