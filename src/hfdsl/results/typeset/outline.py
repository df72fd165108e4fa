"""A model's declarations, and the conditions derived from them, as sections of lines."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

from hfdsl.errors import ModelError, Source
from hfdsl.model.ir.model import Model
from hfdsl.syntax import ast as t
from hfdsl.syntax.parser import parse
from .boxes import COMMA, GAP, Box, fenced, italic, joined, limited, operator, row, upright, words
from .derivation import derived_statements
from .formulas import Formulas
from .names import symbol


@dataclass(frozen=True)
class Line:
    """A `heading` line opens a block, such as a market, and `inside` ones belong to it."""

    formula: Box
    note: str = ""
    heading: str = ""
    inside: bool = False


@dataclass(frozen=True)
class Section:
    title: str
    lines: list[Line]


def outline(nodes: Sequence[t.Node]) -> list[Section]:
    sections: dict[str, list[t.Node]] = {title: [] for title in _TITLES}
    for node in nodes:
        if title := _title(node):
            sections[title].append(node)
    lines = _Lines(_formulas(nodes))
    return [Section(title, list(lines.of(own))) for title, own in sections.items() if own]


def statement(nodes: Sequence[t.Node], node: t.Node) -> Line:
    return next(_Lines(_formulas(nodes)).of([node]))


def conditions(nodes: Sequence[t.Node], model: Model) -> Iterator[tuple[Line, ...]]:
    """Each derived condition, after the parts that it names. They are printed in the language, and set from that."""

    def formula(text: str) -> Box:
        try:
            return statement(nodes, parse(Source("derived", text))[0]).formula
        except ModelError:
            return words(text)

    for label, (*parts, last) in derived_statements(model):
        yield *(Line(formula(part)) for part in parts), Line(formula(last), label.replace("`", ""))


_TITLES = (
    "Data and sets", "Parameters", "Variables", "Definitions", "Markets", "Decisions", "Equations", "First point",
    "Fitting", "Scenarios", "Reports",
)  # fmt: skip
_KINDS = (
    t.Data | t.Set, t.Parameter | t.Requirement, t.Variable, t.Definition | t.Function, t.Market, t.Maximize,
    t.Equation, t.Start, t.Calibrate | t.Estimate, t.Scenario,
)  # fmt: skip


def _title(node: t.Node) -> str | None:
    if isinstance(node, t.Definition) and node.reported:
        return "Reports"
    return next((title for title, kind in zip(_TITLES, _KINDS, strict=False) if isinstance(node, kind)), None)


def _formulas(nodes: Sequence[t.Node]) -> Formulas:
    every = [*nodes, *(item for node in nodes if isinstance(node, t.Market) for item in node.items)]
    names = [{x.head.name for x in every if isinstance(x, kind)} for kind in (t.Set, t.Data, t.Maximize, t.Function)]
    continua = [x for x in nodes if isinstance(x, t.Set) and getattr(x.members, "count", 0) is None]
    return Formulas(*names, continua={letter.span.text for x in continua for letter in x.head.indices})  # type: ignore[misc]


def _label(name: t.Name | None) -> str:
    return name.name.replace("_", " ") if name else ""


class _Lines:
    def __init__(self, formulas: Formulas) -> None:
        self._set = formulas

    def of(self, nodes: Iterable[t.Node]) -> Iterator[Line]:
        # What one statement declares together shares its span, and stays on one line.
        for _, together in groupby(nodes, lambda x: x.span if isinstance(x, t.Variable | t.Parameter) else id(x)):
            node, *others = together
            if isinstance(node, t.Variable):
                heads = self._set.listed(x.head for x in (node, *others) if isinstance(x, t.Variable))
                yield Line(
                    row(heads, self._bounds(node.interval), self._set.quantifier(node.quantifier)), node.description
                )
            elif isinstance(node, t.Maximize):
                yield from self._problem(node)
            elif block := self._block(node):
                yield Line(Box(), heading=block[0])
                yield from (replace(line, inside=True) for line in block[1])
            else:
                yield self._line(node)

    def _block(self, node: t.Node) -> tuple[str, Iterable[Line]] | None:
        match node:
            case t.Market():
                return f"Market {node.head.name}" + (f", from {node.extends.value}" if node.extends else ""), self.of(
                    node.items
                )
            case t.Calibrate():
                return f"Calibration {_label(node.label)}".strip(), self._fitting([*node.free, *node.matches])
            case t.Estimate():
                groups = (
                    [Line(row(words("separately"), self._set.quantifier(node.groups)))] if node.groups.binders else []
                )
                return f"Estimate {_label(node.label)}".strip(), [*groups, *self._fitting(node.items)]
            case t.Scenario():
                heading = node.head.name + (f", from {node.parent.name}" if node.parent else "")
                return heading, [line for change in node.changes for line in self._change(change)]
        return None

    def _fitting(self, items: Iterable[t.Node]) -> Iterator[Line]:
        for quantifier, together in groupby(items, lambda x: x.quantifier if isinstance(x, t.Free) else None):
            if quantifier is not None:
                targets = self._set.listed(x.target for x in together if isinstance(x, t.Free))
                yield Line(row(words("free "), targets, self._set.quantifier(quantifier)))
                continue
            for item in together:
                line = self._line(item)
                yield (
                    replace(line, formula=row(words("match "), line.formula)) if isinstance(item, t.Equation) else line
                )

    def _change(self, node: t.Node) -> Iterable[Line]:
        if isinstance(node, t.Equation) and node.label is None and node.relation == "=":
            return [self._line(replace(node, relation="←"))]
        return self.of([node])

    def _problem(self, node: t.Maximize) -> Iterator[Line]:
        choices = joined(map(self._set.script, node.choices))
        objective = self._set.relation(self._set(node.head), "=", node.objective)
        yield Line(row(limited("max", [choices]), words(" "), objective, self._set.quantifier(node.quantifier)))
        for at, line in enumerate(self.of(node.constraints)):
            yield replace(line, formula=row(words("and " if at else "subject to "), line.formula), inside=True)

    def _line(self, node: t.Node) -> Line:
        formula = row(*self._parts(node))
        formula = row(formula, self._set.quantifier(getattr(node, "quantifier", t.Quantifier())))
        note = getattr(node, "description", "") or _label(getattr(node, "label", None))
        return Line(formula, f"{note} (wedge)".strip() if getattr(node, "wedge", False) else note)

    def _parts(self, node: t.Node) -> list[Box]:
        box = self._set
        match node:
            case t.Data():
                where = [words(" where "), box(node.where)] if node.where else []
                return [upright(node.head.name), words(" from "), box(node.path), *where]
            case t.Set():
                parent = [words(f" in {node.parent.name}")] if node.parent else []
                named = row(box.listed(node.head.indices), operator("∈"), upright(node.head.name), *parent)
                return [named, *self._members(node.members)]
            case t.Parameter():
                head = fenced(box.listed(node.drawn)) if len(node.drawn) > 1 else box(node.head)
                value = box.relation(head, "∼" if node.drawn else "=", node.value) if node.value else head
                bounds = self._bounds(node.interval)
                return [value, COMMA, GAP, head, bounds] if node.value and bounds.width else [value, bounds]
            case t.Definition():
                return [box.relation(box(node.head), "=" if node.reported else "≡", node.value)]
            case t.Function():
                call = t.Call(node.span, node.head, node.arguments, (), t.Quantifier())
                return [box.relation(box(call), "≡", node.value)]
            case t.Equation():
                parts = [box.relation(box.bare(node.left), node.relation, node.right)]
                if node.relation == "perp":
                    parts = [box(node.left), GAP, operator("⊥"), GAP, box(node.right)]
                parts += [words(" within "), box(node.tolerance)] if node.tolerance else []
                return [*parts, GAP, fenced(box(node.multiplier), "[", "]")] if node.multiplier else parts
            case t.Start():
                return [words("start "), box.relation(box(node.target), "=", node.value)]
            case t.Requirement():
                return [words("require "), box(node.condition)]
            case t.Trade():
                test = [words(" if "), box(node.condition)] if node.condition else []
                return [
                    words("buys " if node.buys else "sells "),
                    box(node.quantity),
                    words(" at "),
                    box(node.price),
                    *test,
                ]
            case t.Conduct():
                return [words("conduct: "), self._conduct(node)]
            case t.ConductChange():
                return [words(f"conduct in {node.market.name}: "), self._conduct(node.conduct)]
            case t.Without():
                return [
                    words("without "),
                    joined(upright(x.name) if x.name == "wedges" else symbol(x.name) for x in node.names),
                ]
            case t.Criterion():
                return [words("log density " if node.is_likelihood else "moments "), box.listed(node.terms)]
            case t.Clause():
                equals = [box.relation(Box(), "=", node.value)] if node.value else []
                by = [words(" by "), box.listed(node.by)] if node.by else []
                return [words(f"{node.word.name} "), box.listed(node.arguments), *equals, *by]
        return [box(node)]

    def _members(self, members: t.Node) -> list[Box]:
        box = self._set
        match members:
            case t.RangeMembers():
                return [operator("="), fenced(joined([box(members.first), italic("…"), box(members.last)]), "{", "}")]
            case t.ListedMembers():
                return [operator("="), fenced(box.listed(members.keys), "{", "}")]
            case t.CountedMembers():
                count = row(words(", with count "), box(members.count)) if members.count else words(", a continuum")
                return [count, words(" of mass "), box(members.mass)] if members.mass else [count]
        return [words(", from "), box(getattr(members, "source", members))]

    def _bounds(self, interval: t.Interval | None) -> Box:
        if interval is None:
            return Box()
        has_lower, has_upper = (not math.isinf(getattr(x, "value", 0.0)) for x in (interval.lower, interval.upper))
        if not has_upper and has_lower:
            return self._set.relation(Box(), ">=" if interval.closed[0] else ">", interval.lower)
        if has_upper and (not has_lower or interval.lower.span.text == "-inf"):
            return self._set.relation(Box(), "<=" if interval.closed[1] else "<", interval.upper)
        limits = self._set.listed([interval.lower, interval.upper])
        return row(operator("∈"), fenced(limits, "(["[interval.closed[0]], ")]"[interval.closed[1]]))

    def _conduct(self, node: t.Conduct) -> Box:
        parts = [upright(node.word.name), *([words(" by "), self._set(node.owner)] if node.owner else [])]
        if node.condition and node.otherwise:
            parts += [words(" if "), self._set(node.condition), words(", else "), self._conduct(node.otherwise)]
        return row(*parts)
