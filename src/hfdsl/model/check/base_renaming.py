"""Renames what one of several extended models declares, where an earlier one uses the same name for something else.

The new name has a prefix: `theta` of the model `misallocation` becomes `misallocation_theta`.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import PurePath
from typing import Any

from hfdsl.errors import ModelError
from hfdsl.syntax import ast
from hfdsl.syntax.walk import child_fields, identifiers_in, walk
from .base_models import BaseModel, describe_places, index_letters
from .statement_keys import StatementKey, all_statements, statement_key

# What a bare name is after the first word of these lines. After `log` and `test` it names no statement.
_KIND_AFTER_WORD = {"scenarios": "scenario", "subject_to": "calibrate", "log": "axis", "test": "test"}


def name_prefix(base: ast.Base) -> str:
    """Returns the name after `as`, or else the file's name without its folder and its extension."""
    stem = re.sub(r"\W+", "_", PurePath(base.file.value).name.removesuffix(".hfm"))
    return base.alias.name if base.alias else re.sub(r"^(?=\d)", "model_", stem)


class RenamingPlan:
    """Decides which names of the model `later` change, so that it can stand beside the models `earlier`.

    `own` holds the statements of the file that extends them all, and `base` is where that file names `later`. The
    constructor raises `ModelError` if a new name is taken, or if `own` uses an old name where it must mean the new one.

    Attributes:
        new_names: The new name for each key that changes. An index letter has the kind "name".
    """

    def __init__(self, earlier: BaseModel, later: BaseModel, own: BaseModel, base: ast.Base) -> None:
        self._earlier, self._later, self._own, self._base = earlier, later, own, base
        self._prefix = name_prefix(base)
        self.new_names: dict[StatementKey, str] = {}
        self._separate_sets = self._find_separate_sets()
        for key, node in later.declared.items():
            if self._is_separate(key, node):
                self._add_prefix(key)
        self._rename_letters()
        for key, node in later.declared.items():
            self._check_replacement(self.new_names.get(key, key[1]), key[0], node)

    def _prefixed(self, name: str) -> str:
        return f"{self._prefix}_{name}"

    def _add_prefix(self, key: StatementKey) -> None:
        kind, name = key
        self.new_names[key] = new_name = self._prefixed(name)
        if any((kind, new_name) in x.declared or new_name in x.letters for x in (self._earlier, self._later)):
            message = f"`{name}` of `{self._base.file.value}` needs another name here, but `{new_name}` is taken"
            raise ModelError(message, self._base.span, f'Choose a prefix: `"{self._base.file.value}" as NAME`.')

    def _is_asked_to_separate(self, key: StatementKey) -> bool:
        """Tells whether the extending file asks for two things: by declaring the prefixed name, or with `as`."""
        own = self._own.declared
        return (key[0], self._prefixed(key[1])) in own or (self._base.alias is not None and key not in own)

    def _is_replacement(self, first: ast.Node, second: ast.Node) -> bool:
        """Tells whether both models extend a third, and one of them has replaced the statement that the other kept."""
        return self._earlier.has_inherited(second) != self._later.has_inherited(first)

    def _find_separate_sets(self) -> set[str]:
        """Returns the names that both models give to a set, and that are to be two sets."""
        earlier, later = self._earlier.sets, self._later.sets
        common, separate = earlier.keys() & later.keys(), set()
        for name in common:
            tables = {_table_of(earlier[name]), _table_of(later[name])}
            are_unrelated = name not in self._own.sets and not self._is_replacement(earlier[name], later[name])
            if self._is_asked_to_separate(("name", name)) or (are_unrelated and len(tables - {None}) == 2):
                separate.add(name)
        # A set has one parent, so the ancestors of a shared set are shared too.
        for _ in common:
            separate -= {parent.name for name in common - separate if (parent := later[name].parent)}
        return separate

    def _is_separate(self, key: StatementKey, node: ast.Node) -> bool:
        """Tells whether `node`, which `later` declares under `key`, is to have a new name."""
        kind, name = key
        if (other := self._earlier.declared.get(key)) is None:
            return kind == "name" and name in self._earlier.letters
        if isinstance(node, ast.Set) and isinstance(other, ast.Set):
            return name in self._separate_sets
        if self._is_asked_to_separate(key):
            return True
        own = self._own.declared.get(key)
        if kind == "equation":
            return own is None and _blocks_with(key, self._earlier).isdisjoint(_blocks_with(key, self._later))
        if kind != "name" or self._is_replacement(other, node):
            return False
        if own is not None and _shape(own) != _shape(other):
            if _shape(own) == _shape(node):
                message = f"`{name}` names two things, at {describe_places([other, node])}"
                raise ModelError(message, own.span, f"To replace the second, write `{self._prefixed(name)}`.")
            return False
        sets, other_sets = _index_sets(node, self._later), _index_sets(other, self._earlier)
        differ_in_sets = any(a and b and a != b for a, b in zip(sets, other_sets, strict=False))
        return _shape(node) != _shape(other) or differ_in_sets or not self._separate_sets.isdisjoint(sets)

    def _rename_letters(self) -> None:
        """Renames each letter of `later` that means something else in `earlier`.

        A set that both share also takes its first letter from `earlier`, since only that letter implies a parent's.
        """
        earlier, later = self._earlier, self._later
        for letter, set_name in later.letters.items():
            new_set = self.new_names.get(("name", set_name), set_name)
            if ("name", letter) in earlier.declared or earlier.letters.get(letter, new_set) != new_set:
                self._add_prefix(("name", letter))
        for name in (earlier.sets.keys() & later.sets.keys()) - self._separate_sets:
            letters = index_letters(later.sets[name])
            for first, wanted in zip(letters[:1], index_letters(earlier.sets[name]), strict=False):
                if wanted in letters:
                    self.new_names["name", wanted] = self.new_names.get(("name", first), first)
                self.new_names["name", first] = wanted

    def _check_replacement(self, name: str, kind: str, node: ast.Node) -> None:
        """Raises `ModelError` if the extending file replaces `node`, now called `name`, over the wrong set."""
        own = self._own.declared.get((kind, name))
        if not isinstance(own, ast.Declaration) or isinstance(own, ast.Set):
            return
        for letter, set_name in zip(index_letters(own), _index_sets(node, self._later), strict=False):
            if set_name in self._separate_sets and self._earlier.letters.get(letter) == set_name:
                places = describe_places(model.sets[set_name] for model in (self._earlier, self._later))
                first = index_letters(self._later.sets[set_name])[0]
                message = f"there are two sets `{set_name}`, at {places}, and `{name}` runs over the second"
                hint = f"To make them one, declare `set {set_name}[{letter}] = ...` in this file. "
                hint += f"Or write `{self.new_names.get(('name', first), first)}` for `{letter}`."
                raise ModelError(message, own.head.span, hint)


def _table_of(node: ast.Set) -> str | None:
    """Returns the name of the table that a set is read from, or None if it is not read from one."""
    source = node.members.source if isinstance(node.members, ast.ColumnMembers) else None
    while isinstance(source, ast.Call) and source.arguments:
        source = source.arguments[0]
    return source.path[0] if isinstance(source, ast.Name) else None


def _shape(node: ast.Node) -> type | int:
    """Returns the class of a table, a set or a market, and for a quantity the number of its indices."""
    if isinstance(node, ast.Parameter | ast.Variable | ast.Definition | ast.Maximize):
        return len(node.head.indices)
    return type(node)


def _index_sets(node: ast.Node, model: BaseModel) -> list[str]:
    """Returns the set of each index of a declaration in `model`, or "" for a letter that the model does not declare."""
    return [model.letters.get(x, "") for x in index_letters(node)] if isinstance(node, ast.Declaration) else []


def _blocks_with(key: StatementKey, model: BaseModel) -> set[StatementKey | None]:
    """Returns the keys of the model's blocks that have a line with this key, or `key` itself if it stands alone."""
    return {statement_key(node) for node in model.nodes if key in map(statement_key, all_statements([node]))}


class BaseRenamer:
    """Rewrites the statements of `model` with `new_names`, which maps the key of a statement to its new name."""

    def __init__(self, model: BaseModel, new_names: Mapping[StatementKey, str]) -> None:
        self._model, self._new_names = model, new_names

    def renamed_model(self) -> BaseModel:
        """Returns the model, and those that it extends, under the new names."""
        if not self._new_names:
            return self._model
        return BaseModel(self._rename(self._model.nodes), self._rename(self._model.ancestors))

    def _rename(self, tree: Any) -> Any:
        """Returns a renamed copy of a node, a quantifier or a tuple of them. Any other value is returned as it is."""
        if isinstance(tree, tuple):
            return tuple(map(self._rename, tree))
        if not isinstance(tree, ast.Node | ast.Quantifier):
            return tree
        special = self._special_fields(tree)
        others = {name: self._rename(child) for name, child in child_fields(tree).items() if name not in special}
        return replace(tree, **others, **special)

    def _special_fields(self, node: ast.Node | ast.Quantifier) -> dict[str, Any]:
        """Returns the new values of the node's fields in which a name is not that of a quantity, a set or a table."""
        match node:
            case ast.Name():
                return {"path": self._rename_path(node.path)}
            case ast.Call():
                return {"function": self._rename_label("function", node.function)}
            case ast.Function():
                return {"head": self._rename_label("function", node.head)}
            case ast.Scenario():
                return {name: self._rename_label("scenario", getattr(node, name)) for name in ("head", "parent")}
            case ast.Equation() | ast.Calibrate() | ast.Estimate() | ast.Requirement():
                return {"label": self._rename_label(type(node).__name__.lower(), node.label)}
            case ast.Directive():
                return {"word": node.word, "label": self._rename_label(node.word.name, node.label)}
            case ast.Clause():
                return {"word": node.word, "arguments": tuple(self._rename_argument(node, x) for x in node.arguments)}
            case ast.Conduct():
                return {"word": node.word}
            case ast.EntryRule():
                return {"start": node.start}
            case ast.Data():
                self._check_filter(node)
                return {"options": node.options, "where": self._rename_filter(node.where)}
            case ast.Set():
                names = [node.head.name, *index_letters(node)]
                return {"former_names": (*node.former_names, *(x for x in names if ("name", x) in self._new_names))}
            case ast.Market():
                rename_line = self._rename_imported_line if node.extends else self._rename
                inputs = tuple(map(self._rename_imported_line, node.inputs))
                return {"items": tuple(map(rename_line, node.items)), "inputs": inputs}
        return {}

    def _rename_label(self, kind: str, name: ast.Name | None) -> ast.Name | None:
        return name and replace(name, path=(self._new_names.get((kind, name.name), name.name),))

    def _rename_path(self, path: tuple[str, ...]) -> tuple[str, ...]:
        """Renames a dotted name, whose first part may also be a scenario or an estimate, as the resolver reads it."""
        first, *rest = path
        declared = self._model.declared
        declaration, kind = declared.get(("name", first)), "name"
        if rest and (first == "baseline" or (("scenario", first) in declared and not declaration)):
            kind, rest[0] = "scenario", self._new_names.get(("name", rest[0]), rest[0])
        elif rest and not isinstance(declaration, ast.Data | ast.Market):
            kind = "estimate"
        return self._new_names.get((kind, first), first), *rest

    def _rename_argument(self, line: ast.Clause, argument: ast.Node) -> ast.Node | None:
        """Renames what follows the first word of a line in an `estimate` or a `figure`."""
        word = line.word.name
        if isinstance(argument, ast.Name) and word in _KIND_AFTER_WORD:
            return self._rename_label(_KIND_AFTER_WORD[word], argument)
        return self._rename(argument)

    def _rename_imported_line(self, line: ast.Node) -> ast.Node:
        """Renames a line of a market that extends a file. An input's name and a label are that file's, and stay."""
        renamed = self._rename(line)
        if not isinstance(line, ast.Equation):
            return renamed
        if line.label is None and isinstance(line.left, ast.Name):
            return replace(renamed, left=replace(renamed.left, path=line.left.path))
        return replace(renamed, label=line.label)

    def _check_filter(self, node: ast.Data) -> None:
        """Raises `ModelError` if the `where` reads a renamed parameter, since only the file tells if it is a column."""
        for name in sorted(identifiers_in(node.where)):
            declaration = self._model.declared.get(("name", name))
            if ("name", name) in self._new_names and isinstance(declaration, ast.Parameter) and not _shape(declaration):
                message = f"another extended model declares `{name}` too, so this `where` cannot tell which is meant"
                raise ModelError(message, node.span, f"Declare `{name}` in the extending file, or rename one of them.")

    def _rename_filter(self, tree: Any) -> Any:
        """Renames a `where`, in which a bare name is a column unless a `for` in it binds that name."""
        binders = [node for node in walk(tree) if isinstance(node, ast.Binder)]
        references = [node for node in walk(tree) if isinstance(node, ast.Name) and (node.indices or node.path[1:])]
        kept = identifiers_in(tuple(binders)) | {reference.path[0] for reference in references}
        new_names = {key: new for key, new in self._new_names.items() if key[0] != "name" or key[1] in kept}
        return BaseRenamer(self._model, new_names)._rename(tree)
