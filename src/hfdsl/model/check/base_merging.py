"""Combines the models that one file extends, in the order in which it names them.

`base_renaming` first gives new names to things that plainly differ. What then still has one name in two models must be
one statement: they have it alike, or one has replaced what both inherit, or the extending file declares it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from hfdsl.errors import ErrorCollector, ModelError, quote_names
from hfdsl.model.resolve.calls import BUILT_IN_FUNCTIONS
from hfdsl.model.resolve.node_checks import nodes_of_kind
from hfdsl.syntax import ast
from hfdsl.syntax.walk import walk
from .base_models import BaseModel, are_alike, describe_places, have_one_origin, index_letters
from .base_renaming import BaseRenamer, RenamingPlan, name_prefix
from .statement_keys import StatementKey, block_lines, statement_key, with_block_lines


def merge_bases(bases: Sequence[tuple[ast.Base, BaseModel]], own_nodes: ast.Nodes) -> tuple[BaseModel, list[str]]:
    """Returns one model made of all the `bases`, and notes on the names that changed without being asked to.

    Each of the `bases` is a name after `extends`, with its model. `own_nodes` are the statements of the extending file,
    which are not yet put in. The result counts the bases among its ancestors.

    Raises one `ModelError` for all the clashes between a model and those before it.
    """
    (first, merged), *others = bases
    if first.alias:
        message = "the first model keeps its names, so it takes no `as`"
        raise ModelError(message, first.alias.span, "Put `as` after a later one.")
    own, notes, versions = BaseModel(own_nodes), [], [merged.nodes]
    for base, model in others:
        new_names = RenamingPlan(merged, model, own, base).new_names
        later = BaseRenamer(model, new_names).renamed_model()
        nodes = _Merger(merged, later, own, base).merge()
        merged = BaseModel(nodes, (*merged.ancestors, *later.ancestors))
        versions += [later.nodes, nodes]
        changed = [name for kind, name in new_names if kind == "name" and (kind, name) in model.declared]
        if unasked := [x for x in changed if not base.alias and ("name", new_names["name", x]) not in own.declared]:
            notes.append(
                f"`{base.file.value}` and a model before it mean different things by {quote_names(unasked)}. "
                f"Its own have a prefix here, as in `{new_names['name', unasked[0]]}`."
            )
    return BaseModel(merged.nodes, (*merged.ancestors, *versions)), notes


class _Merger:
    """Merges the statements of `later` into those of `earlier`. `base` is where the file `own` names `later`."""

    def __init__(self, earlier: BaseModel, later: BaseModel, own: BaseModel, base: ast.Base) -> None:
        self._earlier, self._later, self._own, self._base = earlier, later, own, base
        self._errors = ErrorCollector()

    def merge(self) -> ast.Nodes:
        """Returns the statements of `earlier`, and then those that only `later` has. Raises `ModelError` at a clash."""
        statements = [node for node in self._later.nodes if not isinstance(node, ast.Title)]
        nodes = self._merge_lines(self._earlier.nodes, statements)
        self._errors.raise_if_any()
        nodes = self._without_repeated_names(nodes)
        self._check_fitted_once(nodes)
        self._check_built_in_functions()
        self._errors.raise_if_any()
        return nodes

    def _add_clash(self, subject: str, first: ast.Node, second: ast.Node, remedy: str = "declare it") -> None:
        """Records the error "{subject}, at PLACE and PLACE". `remedy` is what the extending file can do about it."""
        file = self._base.file.value
        hint = f"For one in both models, {remedy} in this file."
        if not self._base.alias:
            hint += f' To keep the models apart, write `"{file}" as {name_prefix(self._base)}`.'
        self._errors.add(ModelError(f"{subject}, at {describe_places([first, second])}", self._base.span, hint))

    def _merge_lines(self, earlier: ast.Nodes, later: Sequence[ast.Node], block: str = "") -> ast.Nodes:
        """Merges the statements of two models, or the lines of their two versions of the block so named."""
        merged = list(earlier)
        positions = {key: position for position, node in enumerate(earlier) if (key := _line_key(node))}
        unnamed = [node for node in earlier if _line_key(node) is None]
        for node in later:
            if (key := _line_key(node)) is None:
                if not any(are_alike(node, other) for other in unnamed):
                    merged.append(node)
            elif (position := positions.pop(key, None)) is None:
                merged.append(node)
            else:
                chosen = self._choose(key, earlier[position], node, block)
                merged[position] = _with_letters_of_both(chosen, earlier[position], node)
        return tuple(merged)

    def _choose(self, key: StatementKey, first: ast.Node, second: ast.Node, block: str) -> ast.Node:
        """Returns the one statement for two that have the same key. If there is none, it records a clash."""
        if key in self._own.declared or are_alike(first, second):
            return first
        is_first_old, is_second_old = self._later.has_inherited(first), self._earlier.has_inherited(second)
        if is_first_old != is_second_old:
            return second if is_first_old else first
        kind, name = key
        if have_one_origin(first, second) and are_alike(with_block_lines(first, ()), with_block_lines(second, ())):
            return with_block_lines(first, self._merge_lines(block_lines(first), block_lines(second), name))
        if kind != "conduct":
            subject = f"`{name}`" if kind == "name" else f"the {kind} `{name}`"
            self._add_clash(f"two extended models declare {subject} differently", first, second)
        elif all(change.market.name != block for change in nodes_of_kind(self._own.nodes, ast.ConductChange)):
            remedy = f"write `{block}.conduct = ...`"
            self._add_clash(f"two extended models differ in the conduct in `{block}`", first, second, remedy)
        return first

    def _without_repeated_names(self, nodes: ast.Nodes) -> ast.Nodes:
        """Settles each name that one model declares inside a block, and the other outside it or in another block.

        If the extending file declares the name too, or the two are alike and one is in no block, then the first that is
        in a block stays. Otherwise it is a clash.
        """
        owners: dict[StatementKey, tuple[ast.Node, bool]] = {}
        dropped: list[ast.Node] = []
        for node in nodes:
            for key, statement in BaseModel((node,)).declared.items():
                is_in_block = statement is not node
                if key[0] != "name" or key not in self._earlier.declared or key not in self._later.declared:
                    continue
                first, is_first_in_block = owners.setdefault(key, (statement, is_in_block))
                if first is statement:
                    continue
                if key in self._own.declared or (are_alike(first, statement) and is_in_block != is_first_in_block):
                    dropped.append(first if is_in_block and not is_first_in_block else statement)
                else:
                    self._add_clash(f"two extended models declare `{key[1]}` differently", first, statement)

        def kept(statements: ast.Nodes) -> list[ast.Node]:
            return [statement for statement in statements if not any(statement is x for x in dropped)]

        return tuple(with_block_lines(node, kept(block_lines(node))) for node in kept(nodes))

    def _check_fitted_once(self, nodes: ast.Nodes) -> None:
        """Records a clash for each parameter that both models fit, each in a block that the other lacks."""

        def freed_only_by(model: BaseModel, other: BaseModel) -> dict[str, ast.Free]:
            blocks = [node for node in _fitting_blocks(nodes) if statement_key(node) not in self._own.declared]
            for side, is_wanted in (model, True), (other, False):
                blocks = [x for x in blocks if any(are_alike(x, y) for y in _fitting_blocks(side.nodes)) == is_wanted]
            return {line.target.name: line for line in nodes_of_kind(walk(tuple(blocks)), ast.Free)}

        first, second = freed_only_by(self._earlier, self._later), freed_only_by(self._later, self._earlier)
        for name in first:
            if name in second and ("name", name) not in self._own.declared:
                remedy = "which the second fits last, declare it"
                self._add_clash(f"two extended models each fit `{name}`", first[name], second[name], remedy)

    def _check_built_in_functions(self) -> None:
        """Records a clash where one model's own function would take the place of a built-in one in the other model."""
        for model, other in (self._earlier, self._later), (self._later, self._earlier):
            calls = {call.function.name: call for call in nodes_of_kind(walk(other.nodes), ast.Call)}
            for name in filter(calls.__contains__, BUILT_IN_FUNCTIONS):
                key = "function", name
                if key in model.declared and key not in other.declared and key not in self._own.declared:
                    places = describe_places([model.declared[key], calls[name]])
                    message = f"one extended model defines `{name}`, and another calls the built-in one, at {places}"
                    self._errors.add(ModelError(message, self._base.span, "Rename the function."))


def _fitting_blocks(nodes: ast.Nodes) -> Iterator[ast.Node]:
    return (node for node in nodes if isinstance(node, ast.Calibrate | ast.Estimate))


def _line_key(node: ast.Node) -> StatementKey | None:
    """Returns the key of a statement or of a line in a block. A market's `conduct` has one, since it can be changed."""
    return ("conduct", "") if isinstance(node, ast.Conduct) else statement_key(node)


def _with_letters_of_both(chosen: ast.Node, first: ast.Node, second: ast.Node) -> ast.Node:
    """Returns `chosen`. If it and the two statements that it stands for are sets, it gets the letters of both."""
    if not (isinstance(chosen, ast.Set) and isinstance(first, ast.Set) and isinstance(second, ast.Set)):
        return chosen
    added = [x for x in nodes_of_kind(second.head.indices, ast.Name) if x.name not in index_letters(first)]
    head = replace(chosen.head, indices=(*first.head.indices, *added))
    return replace(chosen, head=head, former_names=(*first.former_names, *second.former_names))
