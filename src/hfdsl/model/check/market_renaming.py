"""Rewrites the statements of an imported market in the sets, letters and names of the model that imports it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from hfdsl.errors import ModelError, pluralize, quote_names, suggest
from hfdsl.model.resolve.node_checks import plain_name, trade_line
from hfdsl.syntax import ast
from hfdsl.syntax.walk import identifiers_in, map_nodes


def _letter_names(index_set: ast.Set) -> list[str]:
    return [plain_name(letter, "an index letter") for letter in index_set.head.indices]


def sets_by_letter(sets: Mapping[str, ast.Set]) -> dict[str, str]:
    """Maps each index letter of these sets to the name of its set."""
    return {letter: name for name, index_set in sets.items() for letter in _letter_names(index_set)}


def _ancestor_sets(name: str, sets: Mapping[str, ast.Set]) -> list[str]:
    """Returns the names of the parent of the set `name`, that parent's parent, and so on.

    The list stops early at a parent that is not in `sets`, or that closes a circle. The checker reports those later.
    """
    chain = [name]
    while (parent := sets[chain[-1]].parent) and parent.name in sets and parent.name not in chain:
        chain.append(parent.name)
    return chain[1:]


def _trading_sets(trade: ast.Trade, sets: Mapping[str, ast.Set]) -> list[str]:
    """Returns the set of each index of the quantity in a `sells` or `buys` line."""
    set_of_letter, names = sets_by_letter(sets), []
    for index in trade.quantity.indices:
        letter = plain_name(index, "an index letter")
        if letter not in set_of_letter:
            raise ModelError(f"`{index.span.text}` is not an index letter", index.span)
        names.append(set_of_letter[letter])
    return names


class MarketRenamer:
    """Renames the statements of one imported market.

    Each set of the imported file is matched with a set of the model, copied under a new name, or dropped. It is
    dropped if it is a parent for which the model has no counterpart. It then counts as a single element, and its
    index is removed everywhere.

    Attributes:
        uncopied_sets: The names of the imported file's sets that are matched or dropped.
    """

    def __init__(
        self,
        market: ast.Market,
        imported: ast.Market,
        file_sets: Mapping[str, ast.Set],
        model: ast.Nodes,
        chosen_sets: Mapping[str, ast.Node],
    ) -> None:
        """Matches the sets of the imported file with those of the model.

        Args:
            market: The model's statement `market NAME extends "FILE" { ... }`.
            imported: The market in that file.
            file_sets: The sets of that file, by their names.
            model: The statements of the model.
            chosen_sets: The right side of each line in the braces that matches a set, such as `sector = region`.
        """
        self._prefix = f"{market.head.name}_"
        self._file_sets, self._set_of_letter = file_sets, sets_by_letter(file_sets)
        self._model_sets = {node.head.name: node for node in model if isinstance(node, ast.Set)}
        file_trade = trade_line(imported)
        model_trade = next((item for item in market.items if isinstance(item, ast.Trade)), None)

        # The model's set for each matched set of the file.
        self._matched = self._match_trading_sets(file_trade, model_trade) if model_trade else {}
        self._matched |= {name: self._model_set_name(node) for name, node in chosen_sets.items()}
        self._dropped: set[str] = set()
        for name in _trading_sets(file_trade, file_sets):
            self._match_with_ancestors(name, market)
        for name in file_sets:
            if name in self._model_sets and name not in self._dropped:
                self._matched.setdefault(name, name)
        self.uncopied_sets = {*self._matched, *self._dropped}

        trade = model_trade or file_trade
        traded = {file_trade.quantity.name: trade.quantity.name, file_trade.price.name: trade.price.name}
        self._new_names = {imported.head.name: market.head.name} | self._matched | traded
        self._taken_names = identifiers_in(model) | {*traded.values()}
        self._added_letters: dict[str, list[str]] = {}
        self._file_functions: set[str] = set()

    def _model_set_name(self, node: ast.Node) -> str:
        """Returns the name that `node` spells, and raises unless the model has a set of that name."""
        name = plain_name(node, "the name of a set")
        if name not in self._model_sets:
            hint = suggest(name, self._model_sets, f"The sets are {quote_names(self._model_sets)}.")
            raise ModelError(f"there is no set `{name}`", node.span, hint)
        return name

    def _match_trading_sets(self, file_trade: ast.Trade, model_trade: ast.Trade) -> dict[str, str]:
        """Pairs the sets that index the quantity in the file's `sells` or `buys` line with those in the model's."""
        if file_trade.buys != model_trade.buys:
            verb = "buys" if file_trade.buys else "sells"
            raise ModelError(f"in the market that this one extends, a firm {verb}", model_trade.span)
        if len(file_trade.quantity.indices) != len(model_trade.quantity.indices):
            count = pluralize(len(file_trade.quantity.indices), "index", "indices")
            message = f"in the market that this one extends, the quantity has {count}"
            raise ModelError(message, model_trade.quantity.span)
        in_file, in_model = _trading_sets(file_trade, self._file_sets), _trading_sets(model_trade, self._model_sets)
        return dict(zip(in_file, in_model, strict=True))

    def _match_with_ancestors(self, name: str, market: ast.Market) -> None:
        """Matches the file's set `name`, which indexes the traded quantity, and its ancestors with the model's sets.

        Unless it is matched already, an ancestor is matched with the model's ancestor of the same name, or else with
        the next one up. If the model has no ancestor left, it is dropped. Raises `ModelError` at `market` if the model
        has no set for `name`, or if an earlier match does not fit the model's nesting.
        """
        counterpart = self._matched.setdefault(name, name)
        if counterpart not in self._model_sets:
            hint = "Say who trades, in the braces: `sells y[f] at p[f]`, with your own names."
            raise ModelError(f"the model has no set `{name}` for `{market.head.name}`", market.head.span, hint)
        available = _ancestor_sets(counterpart, self._model_sets)
        for ancestor in _ancestor_sets(name, self._file_sets):
            if ancestor in self._matched and self._matched[ancestor] not in available:
                raise ModelError(f"`{counterpart}` is not nested in `{self._matched[ancestor]}`", market.head.span)
            if available:
                match = self._matched.setdefault(ancestor, ancestor if ancestor in available else available[0])
                available = available[available.index(match) + 1 :]
            else:
                self._dropped.add(ancestor)

    def rename(self, statements: Sequence[ast.Node], declared: Iterable[str]) -> list[ast.Node]:
        """Returns the imported file's `statements`, rewritten in the model's sets and letters.

        Each name in `declared` gets the market's name as a prefix, so that `sigma` becomes `goods_sigma`. Matched sets,
        the traded quantity and its price get no prefix. The n-th letter of a file's set becomes the n-th letter of the
        matched set, or a new letter if there is none.
        """
        self._new_names = {name: self._prefix + name for name in declared} | self._new_names
        self._file_functions = {node.head.name for node in statements if isinstance(node, ast.Function)}
        statements = map_nodes(tuple(statements), self._without_dropped_sets)
        used = identifiers_in(statements)
        for letter, set_name in self._set_of_letter.items():
            if letter in used:
                is_matched = set_name in self._matched
                existing = _letter_names(self._model_sets[self._matched[set_name]]) if is_matched else []
                position = _letter_names(self._file_sets[set_name]).index(letter)
                has_counterpart = position < len(existing)
                self._new_names[letter] = existing[position] if has_counterpart else self._add_letter(letter, set_name)
        return [self._rename_statement(node) for node in statements]

    def _add_letter(self, letter: str, file_set: str) -> str:
        """Returns an unused name for `letter`, a letter of the file's set `file_set`, by appending underscores.

        The name is recorded, so that `with_added_letters` can add it to the declaration of the model's set.
        """
        while letter in self._taken_names:
            letter += "_"
        self._taken_names.add(letter)
        self._added_letters.setdefault(self._new_names[file_set], []).append(letter)
        return letter

    def with_added_letters(self, node: ast.Node) -> ast.Node:
        """Returns a set of the model with the letters that `rename` has added to it, and any other node as it is."""
        if not isinstance(node, ast.Set) or node.head.name not in self._added_letters:
            return node
        added = (ast.Name(node.head.span, (letter,)) for letter in self._added_letters[node.head.name])
        return replace(node, head=replace(node.head, indices=(*node.head.indices, *added)))

    def _rename_statement(self, node: ast.Node) -> ast.Node:
        """Returns the statement `node` with its names renamed.

        An equation's label is kept. So is the `where` of a `data` line, since the names in it are columns of the table.
        """
        renamed = map_nodes(node, self._rename_node)
        if isinstance(node, ast.Equation):
            return replace(renamed, label=node.label)
        return replace(renamed, where=node.where) if isinstance(node, ast.Data) else renamed

    def _rename_node(self, node: ast.Node | ast.Quantifier) -> ast.Node | ast.Quantifier:
        """Renames one node whose children have been renamed already."""
        if isinstance(node, ast.Name):
            first, *rest = node.path
            return replace(node, path=(self._new_names.get(first, first), *rest))
        if isinstance(node, ast.Call) and node.function.span.text not in self._file_functions:
            # A built-in function was renamed by mistake if a quantity shares its name, as `gamma` may. Undo that.
            return replace(node, function=replace(node.function, path=(node.function.span.text,)))
        return node

    def _is_dropped(self, node: ast.Node) -> bool:
        """Tells whether the node names a dropped set, or one of its letters."""
        return isinstance(node, ast.Name) and self._set_of_letter.get(node.name, node.name) in self._dropped

    def _without_dropped_sets(self, node: ast.Node | ast.Quantifier) -> ast.Node | ast.Quantifier:
        """Returns `node` without the dropped sets. Its children must have been treated already.

        With `sector` dropped, `P[s]` becomes `P`, `for g in s` becomes `for g in firm`, and `sum(x[s] for s in sector)`
        becomes `(x)`.
        """
        if isinstance(node, ast.Name):
            return replace(node, indices=tuple(index for index in node.indices if not self._is_dropped(index)))
        if isinstance(node, ast.Binder) and self._is_dropped(node.over) and node.letter.name in self._set_of_letter:
            return replace(node, over=ast.Name(node.over.span, (self._set_of_letter[node.letter.name],)))
        if isinstance(node, ast.Quantifier):
            return replace(node, binders=tuple(x for x in node.binders if not self._is_dropped(x.letter)))
        if isinstance(node, ast.Call) and node.function.name in ("sum", "mean", "prod") and len(node.arguments) == 1:
            return node if node.quantifier.binders else ast.Parenthesized(node.span, node.arguments[0])
        return node
