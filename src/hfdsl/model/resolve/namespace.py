"""The symbol table: every declared name with the statement that declares it, and the errors for other names."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from types import UnionType
from typing import TypeVar

from hfdsl.errors import ErrorCollector, ModelError, Span, quote_names, suggest
from hfdsl.model.ir.nodes import Index, IndexLetter
from hfdsl.model.ir.sets import IndexSet, joint_title, locate_letters
from hfdsl.model.ir.statements import Origin
from hfdsl.syntax import ast
from hfdsl.syntax.hints import PER_ELEMENT_HINT
from .node_checks import plain_name
from .scope import implied_letters

_Declaration = TypeVar("_Declaration", bound=ast.Declaration)
_KIND_DESCRIPTIONS: dict[type, str] = {
    ast.Data: "a data table", ast.Set: "a set", ast.Parameter: "a parameter", ast.Variable: "a variable",
    ast.Definition: "a named expression", ast.Market: "a market", ast.Maximize: "an objective",
}  # fmt: skip
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_CONSTANT_HINTS = {"e": "Write `exp(x)` for e^x.", "pi": "Declare it: `param pi = 3.141592653589793`."}


class Namespace:
    """The names that a model declares. Functions, scenarios and the labels of blocks each have a table of their own.

    Attributes:
        declared: The tables, sets, parameters, variables, `let`s, reports, markets and objectives, also those that
            are declared inside a block.
        duplicates: The names that are declared twice. The first declaration is the one on record.
        letters: Every set's index letters, by their names.
        market_of: The market of each variable that is declared inside one.
        multipliers: The problem and the constraint of each named Lagrange multiplier.
    """

    def __init__(self, nodes: Iterable[ast.Node], errors: ErrorCollector) -> None:
        """Records the names that the statements `nodes` declare, and adds any errors to `errors`.

        If the declaration of a set is wrong, all the errors so far are raised at once.
        """
        self.declared: dict[str, ast.Declaration] = {}
        self.duplicates: set[str] = set()
        self.functions: dict[str, ast.Function] = {}
        self.scenarios: dict[str, ast.Scenario] = {}
        self.estimates: dict[str, ast.Estimate] = {}
        self.calibrations: dict[str, ast.Calibrate] = {}
        self.sets: dict[str, IndexSet] = {}
        self.letters: dict[str, IndexLetter] = {}
        self.market_of: dict[str, ast.Market] = {}
        self.multipliers: dict[str, tuple[ast.Maximize, ast.Equation]] = {}
        errors.map(self._declare, nodes)
        # After an error in a set, every statement over that set would seem wrong too, so checking stops here.
        set_nodes = [node for node in self.declared.values() if isinstance(node, ast.Set)]
        if len(errors.map(self._declare_set, set_nodes)) < len(set_nodes):
            errors.raise_if_any()
        for index_set in self.sets.values():
            try:
                self._check_nesting(index_set)
            except ModelError as error:
                errors.add(error)
                errors.raise_if_any()

    def _declare(self, node: ast.Node) -> None:
        """Records the name that a statement declares, if any, and the names that are declared in its block."""
        if isinstance(node, ast.Function):
            self._add(self.functions, node)
        elif isinstance(node, ast.Scenario):
            self._add(self.scenarios, node)
        elif isinstance(node, ast.Estimate) and node.label:
            self.estimates[node.label.name] = node
        elif isinstance(node, ast.Calibrate) and node.label:
            self.calibrations[node.label.name] = node
        elif isinstance(node, ast.Declaration):
            self._add(self.declared, node)
        if isinstance(node, ast.Market):
            for item in node.items:
                self._declare(item)
                if isinstance(item, ast.Variable):
                    self.market_of[item.head.name] = node
        if isinstance(node, ast.Maximize):
            for constraint in node.constraints:
                if head := constraint.multiplier:
                    self._add(self.declared, declare_multiplier(head))
                    self.multipliers[head.name] = (node, constraint)

    def _add(self, table: dict[str, _Declaration], node: _Declaration) -> None:
        """Enters `node` in `table` under its name. A taken name is added to `duplicates`, and raises `ModelError`."""
        name = node.head.name
        if name in table:
            self.duplicates.add(name)
            first = table[name].head.span
            hint = f"It is first declared at {first.source.name}:{first.line}. Rename or remove one of them."
            raise ModelError(f"`{name}` is declared twice", node.head.span, hint)
        table[name] = node

    def _declare_set(self, node: ast.Set) -> None:
        """Checks a set's index letters and its parent, and records them in `letters` and `sets`."""
        name = node.head.name
        if not node.head.indices:
            raise ModelError(f"the set `{name}` has no index letter", node.head.span, f"Write `set {name}[{name[0]}]`.")
        letters = []
        for index in node.head.indices:
            letter = plain_name(index, "an index letter")
            if letter in self.letters:
                message = f"`{letter}` is already an index letter of `{self.letters[letter].set}`"
                raise ModelError(message, index.span, "Give each set letters of its own.")
            if letter in self.declared:
                kind = self.describe_kind(letter)
                message = f"`{letter}` is an index letter of `{name}`, so it cannot also be {kind}"
                raise ModelError(message, self.declared[letter].head.span, "Rename one of them.")
            self.letters[letter] = IndexLetter(letter, name)
            letters.append(letter)
        parent = self.require(node.parent, ast.Set).head.name if node.parent else None
        self.sets[name] = IndexSet(name, tuple(letters), parent, Origin(node.head.span), node.former_names)

    def _check_nesting(self, index_set: IndexSet) -> None:
        """Raises if the chain of the set's parents runs in a circle."""
        chain = [index_set.name]
        while parent := self.sets[chain[-1]].parent:
            if parent in chain:
                raise ModelError(f"the sets {quote_names(chain)} are nested in a circle", index_set.origin.span)
            chain.append(parent)

    def head_letters(self, head: ast.Name) -> tuple[IndexLetter, ...]:
        """Returns the index letters of `head`, the declared side of a statement, such as `x[f, t]`.

        Raises `ModelError` if an index is not a declared letter, is repeated, or is implied by another one. In `x[f,
        s]`, for example, `s` already means the sector of `f`.
        """
        for index in head.indices:
            if isinstance(index, ast.Text | ast.Number):
                raise ModelError("an index letter must stand here", index.span, PER_ELEMENT_HINT)
        names = [plain_name(index, "an index letter") for index in head.indices]
        for position, (name, index) in enumerate(zip(names, head.indices, strict=True)):
            if name not in self.letters:
                hint = f"The letters are {quote_names(self.letters)}. A set declares them: `set firm[f, g]`."
                if name in self.sets:
                    hint = f"Write `{self.sets[name].letters[0]}`."
                raise ModelError(f"`{name}` is not an index letter", index.span, hint)
            if name in names[:position] or any(name in implied_letters(sibling, self.sets) for sibling in names):
                hint = f"Leave it out, or use another letter of `{self.letters[name].set}`."
                raise ModelError(f"`{name}` already has a meaning among these indices", index.span, hint)
        return tuple(self.letters[name] for name in names)

    def locate_decision_maker(
        self, maker_letters: Sequence[IndexLetter], indices: Iterable[Index], span: Span
    ) -> dict[IndexLetter, Index]:
        """Finds which decision maker of a `maximize` a choice or a constraint belongs to.

        `maker_letters` are the letters of the `maximize`, and `indices` are those of the choice or the constraint. The
        result maps each of `maker_letters` to one of `indices` or to an ancestor of one. If sectors `s` choose `y[f]`,
        it maps `s` to the sector of `f`. Raises `ModelError` at `span` if `indices` do not determine some letter.
        """
        located = locate_letters(maker_letters, indices, self.sets)
        for letter in maker_letters:
            if letter not in located:
                message = f"each {letter.set} decides alone, but this has no index `{letter.name}`"
                raise ModelError(message, span, f"Index it by `{letter.name}`.")
        return located

    def is_continuum(self, set_name: str) -> bool:
        """Tells whether the set is declared with `continuum`."""
        node = self.declared[set_name]
        return isinstance(node, ast.Set) and isinstance(node.members, ast.CountedMembers) and node.members.count is None

    def key_width(self, set_name: str) -> int:
        """Returns how many columns the set's keys are made of: one, unless it is declared by `joint`."""
        match self.declared[set_name]:
            case ast.Set(members=ast.ColumnMembers(source=ast.Call() as call)) if call.function.name == "joint":
                return len(call.arguments)
        return 1

    def key_columns_by_index(self, columns: Sequence[str], indices: Sequence[Index]) -> tuple[str, ...] | None:
        """Shares out the `columns` after a `by` among the `indices`, and returns a title for each index.

        Either each index takes one column, or each takes as many as its set's keys are made of. Returns None if neither
        way fits, and no titles if there are no `columns`.
        """
        if len(columns) in (0, len(indices)):
            return tuple(columns)
        ends = list(accumulate((self.key_width(index.set) for index in indices), initial=0))
        if ends[-1] != len(columns):
            return None
        return tuple(joint_title(columns[start:end]) for start, end in pairwise(ends))

    def is_declared_as(self, name: str, kind: type | UnionType) -> bool:
        """Tells whether a statement of this class, such as `ast.Parameter`, declares the name."""
        return isinstance(self.declared.get(name), kind)

    def describe_kind(self, name: str) -> str:
        """Returns what a declared name is, in words such as "a parameter"."""
        return _KIND_DESCRIPTIONS[type(self.declared[name])]

    def require(self, node: ast.Name, kind: type[_Declaration]) -> _Declaration:
        """Returns the declaration of the name `node`. Raises `ModelError` unless there is one of the class `kind`."""
        declaration = self.declared.get(node.name)
        if isinstance(declaration, kind):
            return declaration
        candidates = [name for name in self.declared if self.is_declared_as(name, kind)]
        hint = suggest(node.name, candidates, f"The model has {quote_names(candidates)}." if candidates else "")
        expected = _KIND_DESCRIPTIONS[kind]
        if declaration is None:
            _article, noun = expected.split(" ", 1)
            raise ModelError(f"there is no {noun} `{node.name}`", node.span, hint)
        raise ModelError(f"`{node.name}` is {self.describe_kind(node.name)}, not {expected}", node.span, hint)


def declare_multiplier(head: ast.Name) -> ast.Variable:
    """Returns the `var` statement that a constraint's `multiplier NAME` stands for."""
    return ast.Variable(head.span, head, interval=None, quantifier=ast.Quantifier(), description="")


def undeclared_name_error(node: ast.Name, namespace: Namespace) -> ModelError:
    """Returns the error for a reference whose first component is not declared."""
    name, span = node.path[0], node.span
    message = f"`{name}` is not declared"
    if not span.text.startswith(name):
        # The source spells it otherwise, as after `baseline.` or in an imported market, so its text gives no clue.
        return ModelError(message, span, suggest(name, namespace.declared))
    hint = _notation_hint(node, namespace)
    if name in namespace.functions:
        return ModelError(f"`{name}` is a function", span, hint or f"Call it: `{name}(...)`.")
    known = [*namespace.declared, *namespace.letters]
    hint = hint or suggest(name, known, "Declare it with `param`, `var` or `let`.")
    return ModelError(message, replace(span, end=span.start + len(name)), hint)


def _notation_hint(node: ast.Name, namespace: Namespace) -> str:
    """Returns a hint for the undeclared name `node` if it looks like a known slip, and otherwise "".

    The slips are `x_f` for `x[f]`, `x²` for `x^2`, `a = 1` without `param`, a key without its quotes, and the constants
    `e` and `pi`.
    """
    name, text = node.path[0], node.span.source.text
    stem, _, suffix = name.rpartition("_")
    if stem in namespace.declared and suffix in namespace.letters:
        return f"An index goes in square brackets: `{stem}[{suffix}]`."
    if (base := name.rstrip(_SUPERSCRIPTS)) in namespace.declared:
        return f"Write a power with `^`: `{base}^{unicodedata.normalize('NFKC', name[len(base) :])}`."
    if re.search(rf"^[ \t]*{re.escape(node.span.text)}\s*=\s*-?[\d.]+\s*(?:#.*|;)?$", text, re.MULTILINE):
        return f"To give it a value, start with `param`: `param {node.span.text} = ...`."
    line_before = text[text.rfind("\n", 0, node.span.start) + 1 : node.span.start]
    comparison = re.search(r"(\w+)\s*[=!]=\s*$", line_before)
    if (comparison and comparison[1] in namespace.letters) or re.match(r"\s*set\b.*=\s*\{", line_before):
        return f'If it is a key, put it in double quotes: "{name}".'
    return _CONSTANT_HINTS.get(name, "")
