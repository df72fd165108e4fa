"""Turns operators, names and indices into templates. This is the first layer of the `Resolver`."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import sympy

from hfdsl.errors import (
    CircularDefinitionError,
    ModelError,
    Span,
    map_collecting_errors,
    pluralize,
    quote_names,
    recursion_guard,
    suggest,
)
from hfdsl.model.ir import arithmetic
from hfdsl.model.ir.algebra import is_undefined, shared
from hfdsl.model.ir.nodes import (
    ZERO,
    Column,
    Expr,
    Index,
    IndexLetter,
    Key,
    Op,
    Reduce,
    Ref,
    Text,
    absent_value,
    all_of,
    fresh_letter,
    if_else,
    index_of_key,
    same_element,
)
from hfdsl.model.ir.rewrite import names_in
from hfdsl.model.ir.sets import ancestry
from hfdsl.model.ir.statements import ACTIVE_SUFFIX, Domain, Quantity
from hfdsl.support import limits
from hfdsl.syntax import ast
from hfdsl.syntax.hints import PER_ELEMENT_HINT
from .namespace import Namespace, undeclared_name_error
from .node_checks import trade_line
from .scope import AmbiguousLetter, Scope


class ExpressionResolver(ABC):
    """Resolves the expressions inside statements. Subclasses say what calls and declared names stand for."""

    def __init__(self, namespace: Namespace) -> None:
        self.namespace = namespace
        self._in_progress: list[str] = []
        self._expansion_count = 0

    @abstractmethod
    def resolve_call(self, node: ast.Call, scope: Scope) -> Expr:
        """Returns the template for a call of a function or a reduction."""

    @abstractmethod
    def definition_of(self, name: str) -> Quantity:
        """Returns the formula and the domain of a `let`, a `report` or the objective of a `maximize`."""

    @abstractmethod
    def domain_of(self, name: str) -> Domain:
        """Returns the cells in which a parameter, a variable or a market's margin exists."""

    @abstractmethod
    def mass_of(self, index: Index) -> Expr:
        """Returns how many identical firms the element `index` stands for. It is 1 in a set without masses."""

    @contextmanager
    def guard_recursion(self, name: str, span: Span) -> Iterator[None]:
        """Marks the definition `name` as being resolved for the duration of the `with` block.

        Raises `ModelError` at `span` if `name` is being resolved already, which means that it is circular. It does so
        too if definitions nest too deeply, or if the outermost one expands into too many others.
        """
        if name in self._in_progress:
            hint = "To solve for it, declare it with `var` and write an equation."
            raise CircularDefinitionError.from_cycle(self._in_progress[self._in_progress.index(name) :], span, hint)
        self._expansion_count = self._expansion_count + 1 if self._in_progress else 0
        if self._expansion_count > limits.EXPANSIONS:
            message = f"written out, this takes over {limits.EXPANSIONS:,} different calls and definitions"
            raise ModelError(message, span, "Make a part of it a `param`, or a `var` with an equation.")
        self._in_progress.append(name)
        try:
            with recursion_guard(span):
                yield
        finally:
            self._in_progress.pop()

    def resolve(self, node: ast.Node, scope: Scope) -> Expr:
        """Returns the template for an expression, with its `let`s and functions written out.

        The names that it reads are added to `scope.mentions`. Raises `ModelError` if a name or an index is wrong, or
        if the result is not a real number.
        """
        template = self._resolve_node(node, scope)
        if is_undefined(template):
            hint = "Look for a division by zero, a negative root, or a power beyond 1e308."
            raise ModelError("this is not a real number", node.span, hint)
        return template

    def resolve_fixed(self, node: ast.Node, scope: Scope, subject: str, hint: str = "") -> Expr:
        """Resolves an expression that must be known before solving. Raises `ModelError` if it reads a variable.

        `subject` starts the error's message: "a bound" gives "a bound cannot depend on the variable ...". `hint`, if
        given, replaces the error's default hint.
        """
        template = self.resolve(node, scope)
        for name in sorted(names_in(template)):
            if not self.namespace.is_declared_as(name, ast.Parameter) and not name.endswith(ACTIVE_SUFFIX):
                mention = scope.mentions.get(name, node.span)
                span = mention if node.span.contains_start_of(mention) else node.span
                hint = hint or "Use parameters and data here."
                raise ModelError(f"{subject} cannot depend on the variable `{name}`", span, hint)
        return template

    def is_integral(self, leaf: Expr) -> bool:
        """Tells whether a leaf is a sum or another reduction over a continuum."""
        letters = leaf.body.bound_letters if isinstance(leaf, Reduce) else ()
        return any(self.namespace.is_continuum(letter.set) for letter in letters)

    def _resolve_node(self, node: ast.Node, scope: Scope) -> Expr:
        """Builds the template for any kind of expression, without the checks that `resolve` makes on the result."""
        match node:
            case ast.Number():
                return arithmetic.number_template(node.value)
            case ast.Text():
                return Text(node.value)
            case ast.Parenthesized():
                return self._resolve_node(node.inner, scope)
            case ast.Operation(operands=(operand,)):
                return arithmetic.UNARY_OPERATORS[node.operator](self._resolve_node(operand, scope))
            case ast.Operation():
                return self._resolve_binary_chain(node, scope)
            case ast.Conditional(otherwise=ast.Node() as otherwise):
                return if_else(*(self.resolve(child, scope) for child in (node.condition, node.value, otherwise)))
            case ast.Call():
                return self.resolve_call(node, scope)
            case ast.Name():
                return self._resolve_name(node, scope)
            case ast.Vector():
                hint = PER_ELEMENT_HINT if len(node.items) > 1 else "Group terms with `()`."
                raise ModelError("a list in `[]` can stand only in `mvnormal`", node.span, hint)
        raise ModelError("this `if` has no `else`", node.span, "Write `a if condition else b`.")

    def _resolve_binary_chain(self, node: ast.Node, scope: Scope) -> Expr:
        """Resolves a chain of binary operations such as `a + b - c`, and raises the errors of all operands together.

        The chain's tree is as deep as the chain is long, so it is walked by a loop and not by recursion.
        """
        operations = []
        while isinstance(node, ast.Operation) and len(node.operands) == 2:
            operations.append(node)
            node = node.operands[0]
        operations.reverse()
        operands = [node, *(operation.operands[1] for operation in operations)]
        result, *right_sides = map_collecting_errors(lambda operand: self._resolve_node(operand, scope), operands)
        for operation, right in zip(operations, right_sides, strict=True):
            if operation.operator == "^" and is_undefined(right) and right.has(sympy.zoo, sympy.nan):
                message = "this exponent divides by zero, or is otherwise not a number"
                raise ModelError(message, operation.operands[1].span, arithmetic.USE_CES_HINT)
            result = arithmetic.BINARY_OPERATORS[operation.operator](result, right)
        return result

    def _resolve_name(self, node: ast.Name, scope: Scope) -> Expr:
        """Returns the template for a name such as `y[f]`, `firms.sales` or `baseline.Y`.

        The part before the first dot decides how it is read: as an index letter, a scenario, a data table, an estimate,
        a set or a quantity. A `let`, a report or an objective is replaced by its formula.
        """
        first, is_dotted, namespace = node.path[0], len(node.path) > 1, self.namespace
        if scope.filtered_table and not is_dotted and not node.indices:
            scope.mentions.setdefault(f"{scope.filtered_table}.{first}", node.span)
            return Column(scope.filtered_table, first, ())
        if first in scope.meanings or first in namespace.letters:
            return self._resolve_local_name(node, scope)
        declaration = namespace.declared.get(first)
        if first == "baseline" or (first in namespace.scenarios and not declaration):
            if not is_dotted:
                raise ModelError(f"`{first}` is a scenario, not a value", node.span, f"Write `{first}.NAME`.")
            scope.mentions.setdefault(node.name, node.span)
            name = self._quantity_name(replace(node, path=node.path[1:]))
            return Ref(name, self.resolve_indices(node, name, scope), version=first)
        if isinstance(declaration, ast.Data):
            return self._resolve_table_reference(node, scope)
        # An estimate may share its label with a quantity, such as the one that it fits. The dot then tells them apart.
        is_statistic = not declaration or (is_dotted and not isinstance(declaration, ast.Market))
        if first in namespace.estimates and is_statistic:
            return self._resolve_estimate_statistic(node, scope)
        if isinstance(declaration, ast.Set) and not is_dotted:
            return self._resolve_ancestor(node, scope)
        name = self._quantity_name(node)
        scope.mentions.setdefault(name, node.span)
        indices = self.resolve_indices(node, name, scope)
        if not isinstance(declaration, ast.Definition | ast.Maximize):
            return Ref(name, indices)
        definition = self.definition_of(name)
        scope.add_mentions(definition.origin.mentions)
        formula = if_else(all_of(*definition.domain.conditions), shared(definition.formula), absent_value(name))
        return definition.domain.instantiate(formula, indices)

    def _quantity_name(self, node: ast.Name) -> str:
        """Returns the dotted name of `node`, without its indices.

        Raises `ModelError` unless it names a quantity, or a market's markup or markdown such as `goods.markup`.
        """
        first = node.path[0]
        declaration = self.namespace.declared.get(first)
        if declaration is None:
            raise undeclared_name_error(node, self.namespace)
        if isinstance(declaration, ast.Market):
            margin = f"{first}.{'markdown' if trade_line(declaration).buys else 'markup'}"
            if node.name != margin:
                raise ModelError(f"the market `{first}` has no value `{node.name}`", node.span, f"Write `{margin}`.")
        elif len(node.path) > 1 or isinstance(declaration, ast.Data | ast.Set):
            kind = self.namespace.describe_kind(first)
            raise ModelError(f"`{node.name}` has no value: `{first}` is {kind}", node.span)
        return node.name

    def _resolve_local_name(self, node: ast.Name, scope: Scope) -> Expr:
        """Returns what an index letter or a function's argument means in the scope."""
        name = node.path[0]
        meaning = scope.meanings.get(name)
        if meaning is None:
            set_name = self.namespace.letters[name].set
            summed = f"sum(... for {name} in {set_name})"
            hint = f"Add `{name}` to the indices of what is declared, or sum over it: `{summed}`."
            raise ModelError(f"nothing says which {set_name} `{name}` is", node.span, hint)
        if isinstance(meaning, AmbiguousLetter):
            raise ModelError(meaning.message, node.span, meaning.hint)
        if node.indices or len(node.path) > 1:
            raise ModelError(f"`{name}` is a single value here, and takes no index", node.span)
        return meaning

    def _resolve_table_reference(self, node: ast.Name, scope: Scope) -> Expr:
        """Resolves a column, `firms.sales` or `firms.sales[f]`, or a cell of a wide table, `io[row, column]`."""
        table = node.path[0]
        if len(node.path) == 1 and len(node.indices) >= 2:
            return self._resolve_cell(node, scope)
        if len(node.path) != 2:
            forms = f"Write `{table}.COLUMN`, or `{table}[ROW, COLUMN]`."
            hint = forms if node.indices else suggest(table, self.namespace.sets, forms)
            raise ModelError(f"`{table}` is a data table, not a value", node.span, hint)
        scope.mentions.setdefault(node.name, node.span)
        if node.indices:
            indices = tuple(self.resolve_element(index, scope) for index in node.indices)
        else:
            indices = () if scope.filtered_table else scope.axes
        if (by := self.namespace.key_columns_by_index(scope.key_columns, indices)) is None:
            named, needed = pluralize(len(scope.key_columns), "column"), pluralize(len(indices), "index", "indices")
            has_joint_keys = any(self.namespace.key_width(index.set) > 1 for index in indices)
            hint = f"Name one key column for each index{', or for each part of a joint key' * has_joint_keys}."
            raise ModelError(f"`by` names {named} for {needed}", node.span, hint)
        return Column(table, node.path[1], indices, by)

    def _resolve_cell(self, node: ast.Name, scope: Scope) -> Expr:
        """Resolves `io[i, j]` or `io[c, s, d, t]`. The first half of the keys names the row, the second the column."""
        half, is_odd = divmod(len(node.indices), 2)
        if is_odd:
            *first, last = (key.span.text for key in node.indices)
            message = f"of these {len(node.indices)} keys, nothing says which name the row and which the column"
            hint = f"Group them with `joint`, as in `{node.name}[joint({', '.join(first)}), {last}]`."
            raise ModelError(message, node.span, hint)
        scope.mentions.setdefault(node.name, node.span)
        keys = [self.resolve_fixed(key, scope, "a key") for key in node.indices]
        row, column = keys if half == 1 else (Op("joint", *keys[:half]), Op("joint", *keys[half:]))
        return Op("cell", Text(node.name), row, column)

    def _resolve_estimate_statistic(self, node: ast.Name, scope: Scope) -> Expr:
        """Resolves a statistic of an estimate, such as `fit.log_likelihood[s]`.

        It takes one index for each letter of the `for` of the `estimate` block. The result is the operation `se(0,
        "statistic", "fit", "log_likelihood", *keys)`. The operator `se` carries everything that is evaluated after
        estimating, and the 0 only fills its first operand.
        """
        label = node.path[0]
        letters = [binder.letter.name for binder in self.namespace.estimates[label].groups.binders]
        example = f"{label}.{node.path[-1] if len(node.path) > 1 else 'observations'}"
        hint = f"Write `{example}[{', '.join(letters)}]`." if letters else f"Write `{example}`."
        if len(node.path) != 2:
            raise ModelError(f"`{label}` is an estimate, not a value", node.span, hint)
        if len(node.indices) != len(letters):
            raise ModelError(f"`{node.name}` takes {pluralize(len(letters), 'index', 'indices')}", node.span, hint)
        keys = [self.resolve_fixed(index, scope, "an index") for index in node.indices]
        for key, letter in zip(keys, letters, strict=True):
            expected = self.namespace.letters.get(letter)
            if isinstance(key, Key) and expected and key.indices[0].set != expected.set:
                raise ModelError(f"`{node.name}` has one value for each {expected.set}", node.span, hint)
        return Op("se", ZERO, Text("statistic"), *map(Text, node.path), *keys)

    def resolve_element(self, node: ast.Node, scope: Scope) -> Index:
        """Resolves an expression that must be an element of a set, such as `f` or `sector[f]`, to its index."""
        value = self.resolve(node, scope)
        if not isinstance(value, Key):
            raise ModelError("an index letter must stand here", node.span)
        return value.indices[0]

    def _resolve_ancestor(self, node: ast.Name, scope: Scope) -> Expr:
        """Resolves `sector[f]`: the element of the named set that contains `f`."""
        if len(node.indices) != 1:
            hint = f"Use one of its letters: {quote_names(self.namespace.sets[node.name].letters)}."
            raise ModelError(f"`{node.name}` is a set, not a value", node.span, hint)
        child = self.resolve_element(node.indices[0], scope)
        for index in ancestry(child, self.namespace.sets):
            if index.set == node.name:
                return Key(index)
        hint = f"Declare it as `set {child.set}[...] in {node.name}`."
        raise ModelError(f"`{child.set}` is not nested in `{node.name}`", node.span, hint)

    def declared_letters(self, name: str) -> tuple[IndexLetter, ...]:
        """Returns the index letters with which the quantity `name` is declared.

        A market's markup or markdown has the letters of the quantity in the market's `sells` or `buys` line.
        """
        declaration = self.namespace.declared[name.split(".")[0]]
        head = trade_line(declaration).quantity if isinstance(declaration, ast.Market) else declaration.head
        return self.namespace.head_letters(head)

    def resolve_indices(self, node: ast.Name, name: str, scope: Scope) -> tuple[Index, ...]:
        """Resolves the indices of `node`, a reference to the quantity `name`, and checks their number and their sets.

        An index that is not an element, such as `t + 1` or `"home"`, is looked up by its key in the expected set.
        """
        expected = self.declared_letters(name)
        shape = f"one value for each {' and '.join(x.set for x in expected)}" if expected else "a single value"
        if len(node.indices) != len(expected):
            example = f"{node.name}[{', '.join(letter.name for letter in expected)}]" if expected else node.name
            given = pluralize(len(node.indices), "index", "indices") if node.indices else "no index"
            raise ModelError(f"`{name}` has {shape}, but is given {given}", node.span, f"Write `{example}`.")
        indices = []
        for position, (index, letter) in enumerate(zip(node.indices, expected, strict=True)):
            key = self.resolve_fixed(index, scope, "an index")
            if isinstance(key, Key) and (element := key.indices[0]).set != letter.set:
                message = f"`{name}` has {shape}, but is indexed by the {element.set} `{index.span.text}`"
                raise ModelError(message, node.span, self._wrong_set_hint(node, position, element, letter, scope))
            indices.append(index_of_key(key, letter.set))
        return tuple(indices)

    def _wrong_set_hint(self, node: ast.Name, position: int, given: Index, expected: IndexLetter, scope: Scope) -> str:
        """Returns the hint for the reference `node`, whose index at `position` belongs to the wrong set.

        `given` is the index that was written there, and `expected` is the letter that the quantity is declared with.
        """

        def with_index(replacement: str) -> str:
            """Returns the reference as text, with `replacement` in place of the wrong index."""
            texts = [replacement if i == position else index.span.text for i, index in enumerate(node.indices)]
            return f"{node.name}[{', '.join(texts)}]"

        sets = self.namespace.sets
        written, letter = node.indices[position].span.text, sets[expected.set].letters[0]
        for ancestor in ancestry(given, sets):
            if ancestor.set == expected.set:
                if scope.meanings.get(letter) == Key(ancestor):
                    return f"Write `{with_index(letter)}`: here `{letter}` is the {expected.set} of `{written}`."
                return f"Write `{with_index(f'{expected.set}[{written}]')}`."
        if any(index.set == given.set for index in ancestry(expected, sets)):
            return f"To add up a {given.set}, write `sum({with_index(letter)} for {letter} in {written})`."
        return f"Write `{with_index(letter)}`."

    def bind_letter(self, binder: ast.Binder, scope: Scope, in_sum: bool) -> tuple[Scope, IndexLetter, Expr]:
        """Binds the index letter of `binder`, which is `for g in firm` or `for g in s`.

        `in_sum` says whether the `for` belongs to a sum, and not to a statement. A sum gets a freshly generated letter,
        so that it cannot clash with a letter of the same name outside the sum.

        Returns:
            The scope inside the `for`, the bound letter, and the condition that confines the letter to the parent
            after `in`. That condition is true if the letter runs over its whole set.
        """
        name, over, sets = binder.letter.name, binder.over, self.namespace.sets
        if name in self.namespace.declared:
            message = f"`{name}` is {self.namespace.describe_kind(name)}, not an index letter"
            raise ModelError(message, binder.letter.span)
        declared = self.namespace.letters.get(name)
        within = None
        if over.name in sets and not over.indices:
            set_name = over.name
            if declared and declared.set != set_name:
                hint = f"Use {quote_names(sets[set_name].letters)}."
                raise ModelError(f"`{name}` is a letter of `{declared.set}`, not of `{set_name}`", binder.span, hint)
        else:
            key = self.resolve_fixed(over, scope, "what a `for` runs over")
            if declared is None:
                hint = "Add it to the letters of the set that it runs over: `set firm[f, g]`."
                raise ModelError(f"`{name}` is not an index letter", binder.letter.span, hint)
            set_name = declared.set
            within = key.indices[0] if isinstance(key, Key) else index_of_key(key, sets[set_name].parent or "")
            if within.set not in [index.set for index in ancestry(declared, sets)[1:]]:
                message = f"`{over.span.text}` does not contain any `{set_name}`"
                raise ModelError(message, over.span, f"Write `for {name} in {set_name}`.")
        letter = fresh_letter(set_name) if in_sum else IndexLetter(name, set_name)
        ancestors = ancestry(letter, sets)
        in_parent = [same_element(index, within) for index in ancestors if within and index.set == within.set]
        scope = replace(scope, explicit_letters=scope.explicit_letters | {name})
        return scope.with_letter(name, letter, sets, in_sum, within), letter, all_of(*in_parent)
