"""Expands `market NAME extends "FILE" { ... }`: copies that file's market, and what it reads, into the model.

An input of the imported market is a set, a parameter, or a variable from outside its block, that it reads. A line
without a label in the braces, such as `sigma = 8`, gives an input a value.
"""

from collections.abc import Container, Iterable, Mapping
from dataclasses import replace

from hfdsl.errors import ModelError, quote_names, suggest
from hfdsl.model.resolve.namespace import declare_multiplier
from hfdsl.model.resolve.node_checks import nodes_of_kind
from hfdsl.syntax import ast
from hfdsl.syntax.walk import identifiers_in
from .market_renaming import MarketRenamer, sets_by_letter

# The lines that a market has at most one of.
_SINGLE_LINES = (ast.Trade, ast.Conduct, ast.EntryRule)
# The declarations whose values are known only after solving.
_SOLVED = (ast.Variable, ast.Maximize, ast.Market)


def expand_imported_markets(nodes: ast.Nodes) -> ast.Nodes:
    """Returns the statements, with each market that extends a file written out in full."""
    for market in nodes:
        if isinstance(market, ast.Market) and market.extends:
            nodes = _expand_market(market, _find_imported_market(market, market.extends), nodes)
    return nodes


def inherit_from_replaced_market(old: ast.Market, new: ast.Market) -> ast.Market:
    """Returns the market `new`, completed with what it inherits from `old`, the market that it replaces.

    It inherits the values of the inputs of `old`, and any `sells`, `buys`, `conduct` or `entry` line that it lacks. An
    inherited `sells` or `buys` line brings the declarations of its two variables, unless `new` has its own.
    """
    new_kinds = {type(item) for item in new.items}
    lines = [item for item in old.items if isinstance(item, _SINGLE_LINES) and type(item) not in new_kinds]
    traded = {head.name for line in lines if isinstance(line, ast.Trade) for head in (line.quantity, line.price)}
    traded -= {variable.head.name for variable in nodes_of_kind(new.items, ast.Variable)}
    variables = [item for item in old.items if isinstance(item, ast.Variable) and item.head.name in traded]
    return replace(new, items=(*lines, *variables, *new.items), inputs=old.inputs)


def assigned_input_names(market: ast.Market) -> list[str]:
    """Returns the names of the inputs that `market` gives values to, or none if it extends no file.

    The names are those in the importing model: `sigma = 8` in the market `goods` gives `goods_sigma`.
    """
    return [f"{market.head.name}_{name}" for name in _input_lines(market.items)] if market.extends else []


def _expand_market(market: ast.Market, imported: ast.Market, nodes: ast.Nodes) -> ast.Nodes:
    """Returns the model's statements, `nodes`, with `market` written out as a renamed copy of `imported`.

    The declarations that `imported` reads from the rest of its file are copied into the block. The model's sets gain
    any index letters that the copy needs.
    """
    name, in_file, in_model = market.head.name, _declarations_by_name(market.base), _declarations_by_name(nodes)
    file_sets = {set_name: node for set_name, node in in_file.items() if isinstance(node, ast.Set)}
    lines = _input_lines(market.inputs) | _input_lines(market.items)
    assigned = [input_name for input_name in _check_inputs(market, imported, in_file, file_sets) if input_name in lines]
    chosen_sets = {input_name: lines[input_name].right for input_name in assigned if input_name in file_sets}
    values = {input_name: lines[input_name] for input_name in assigned if input_name not in file_sets}

    renamer = MarketRenamer(market, imported, file_sets, nodes, chosen_sets)
    needed = _find_dependencies(imported, in_file, stop_at={*values, *renamer.uncopied_sets})
    copied = [in_file[needed_name] for needed_name in needed if needed_name not in renamer.uncopied_sets]
    outside_block = [node for node in copied if node not in (imported, *imported.items)]
    for node in outside_block:
        if isinstance(node, _SOLVED) and node.head.name not in values:
            hint = f"Give it one in the braces: `{node.head.name} = ...`."
            raise ModelError(f"`{name}` reads `{node.head.name}`, which has no value here", market.head.span, hint)

    renamed_values = {f"{name}_{input_name}": line for input_name, line in values.items()}
    overrides = [item for item in market.items if not isinstance(item, ast.Equation) or item.label]
    overridden = [_override_key(item) for item in overrides]
    items = []
    for item in renamer.rename([*outside_block, *imported.items], needed):
        if isinstance(item, ast.Declaration) and item.head.name in renamed_values:
            item = _declare_input(item, renamed_values[item.head.name], in_model)
        if _override_key(item) not in overridden:
            items.append(item)
    expanded = ast.Market(market.span, market.head, (*items, *overrides), inputs=tuple(lines.values()))
    return tuple(expanded if node is market else renamer.with_added_letters(node) for node in nodes)


def _find_imported_market(market: ast.Market, file: ast.Text) -> ast.Market:
    """Returns the market of the same name in the `file` that `market` extends, or else that file's only market."""
    markets = nodes_of_kind(market.base, ast.Market)
    candidates = [node for node in markets if node.head.name == market.head.name] or markets
    if not candidates:
        raise ModelError(f"`{file.value}` has no market", file.span)
    if len(candidates) > 1:
        hint = f"Give yours the name of one of them: {quote_names(node.head.name for node in markets)}."
        raise ModelError(f"`{file.value}` has more than one market", file.span, hint)
    return candidates[0]


def _check_inputs(
    market: ast.Market, imported: ast.Market, in_file: Mapping[str, ast.Declaration], file_sets: Container[str]
) -> list[str]:
    """Returns the names of the inputs of the market `imported`.

    `in_file` holds the declarations of the imported file, and `file_sets` the names of its sets. A parameter that is
    read only by the declaration of a set, such as a count, is no input. Raises `ModelError` if the importing `market`
    gives a value to a name that is not an input.
    """
    dependencies = [in_file[name] for name in _find_dependencies(imported, in_file, stop_at=file_sets)]
    inputs = [
        node.head.name
        for node in dependencies
        if isinstance(node, ast.Set | ast.Parameter) or (isinstance(node, ast.Variable) and node not in imported.items)
    ]
    for name, line in _input_lines(market.items).items():
        if name not in inputs:
            message = f"the market that `{market.head.name}` extends has no input `{name}`"
            hint = suggest(name, inputs, f"Its inputs are {quote_names(inputs)}. To add an equation, give it a label.")
            raise ModelError(message, line.left.span, hint)
    return inputs


def _input_lines(items: Iterable[ast.Node]) -> dict[str, ast.Equation]:
    """Returns the lines `NAME = value` among a market's items, by the input's name. Each name may stand only once."""
    lines: dict[str, ast.Equation] = {}
    for line in nodes_of_kind(items, ast.Equation):
        if line.label:
            continue
        if not isinstance(line.left, ast.Name):
            hint = "Write `NAME = value`, or `LABEL: left = right` to add or replace an equation."
            raise ModelError("a market that extends another gives values to its inputs", line.left.span, hint)
        if line.left.name in lines:
            raise ModelError(f"`{line.left.name}` is given two values", line.left.span, "Remove one of them.")
        lines[line.left.name] = line
    return lines


def _override_key(item: ast.Node) -> object:
    """Returns the key by which a line of the importing market replaces a line of the imported one.

    The key is an equation's label, a declaration's name, or else the line's class, as for `conduct`. It is None for an
    equation without a label.
    """
    if isinstance(item, ast.Equation):
        return ("label", item.label.name) if item.label else None
    return item.head.name if isinstance(item, ast.Declaration) else type(item)


def _declarations_by_name(nodes: Iterable[ast.Node]) -> dict[str, ast.Declaration]:
    """Returns all declarations but scenarios, including those inside markets and the named multipliers."""
    declarations: dict[str, ast.Declaration] = {}
    for node in nodes:
        if isinstance(node, ast.Declaration) and not isinstance(node, ast.Scenario):
            declarations[node.head.name] = node
        if isinstance(node, ast.Market):
            declarations |= _declarations_by_name(node.items)
        if isinstance(node, ast.Maximize):
            heads = [constraint.multiplier for constraint in node.constraints if constraint.multiplier]
            declarations |= {head.name: declare_multiplier(head) for head in heads}
    return declarations


def _find_dependencies(
    root: ast.Node, declared: Mapping[str, ast.Declaration], stop_at: Container[str] = ()
) -> list[str]:
    """Returns the names in `declared` that `root` reads, directly or through others, in their order of declaration.

    To use an index letter counts as reading its set. For a name in `stop_at`, the search does not enter its formula,
    and follows only its indices and its parent set.
    """
    sets = {name: node for name, node in declared.items() if isinstance(node, ast.Set)}
    declared_name = {name: name for name in declared} | sets_by_letter(sets)
    reached: set[str] = set()
    pending: list[object] = [root]
    while pending:
        new_names = {declared_name[word] for word in identifiers_in(pending.pop()) if word in declared_name} - reached
        reached |= new_names
        for name in new_names:
            parent = sets[name].parent if name in sets else None
            pending.append((declared[name].head, parent) if name in stop_at else declared[name])
    return [name for name in declared if name in reached]


def _declare_input(
    declaration: ast.Declaration, line: ast.Equation, in_model: Mapping[str, ast.Declaration]
) -> ast.Declaration:
    """Returns the declaration that replaces `declaration`, an imported input, now that `line` gives it a value.

    The result is a `param` if the value is known before solving, and otherwise a `let`. `in_model` holds the importing
    model's declarations, which decide that.
    """
    assert isinstance(line.left, ast.Name) and isinstance(declaration, ast.Parameter | ast.Variable)
    target, indices = line.left, declaration.head.indices
    if target.indices and len(target.indices) != len(indices):
        expected = f"[{', '.join(sorted(identifiers_in(indices)))}]" if indices else ""
        raise ModelError(f"`{target.name}` has other indices here", target.span, f"Write `{target.name}{expected}`.")
    head = ast.Name(target.span, declaration.head.path, target.indices or indices)
    interval, description = declaration.interval, declaration.description
    maybe_solved = {name: node for name, node in in_model.items() if not isinstance(node, ast.Set | ast.Parameter)}
    if any(isinstance(in_model[name], _SOLVED) for name in _find_dependencies(line.right, maybe_solved)):
        return ast.Definition(line.span, head, line.right, line.quantifier, description, is_report=False)
    return ast.Parameter(line.span, head, line.right, line.quantifier, (), interval, description, is_wedge=False)
