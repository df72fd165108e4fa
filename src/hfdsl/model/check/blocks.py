"""Checks `market`, `maximize` and `calibrate` blocks, and the lines that select cells of a parameter."""

from dataclasses import replace

from hfdsl.errors import ModelError, quote_names, suggest
from hfdsl.model.ir import statements as ir
from hfdsl.model.ir.existence import existence_conditions
from hfdsl.model.ir.nodes import TRUE, Index, IndexLetter, Ref, all_of, same_element
from hfdsl.model.ir.reductions import sum_for_decision_maker
from hfdsl.model.ir.rewrite import letters_in_index, substitute_in_index, substitute_indices
from hfdsl.model.resolve.node_checks import at_most_one, conduct_line, nodes_of_kind, trade_line
from hfdsl.model.resolve.resolver import Resolver
from hfdsl.model.resolve.scope import Scope, free_letters
from hfdsl.syntax import ast
from hfdsl.syntax.keywords import CONDUCTS, STRATEGIC_CONDUCTS


def check_market(node: ast.Market, resolver: Resolver) -> ir.Market:
    """Checks a market's block. Each of its equations holds only in the places where someone trades."""
    name, trade = node.head.name, trade_line(node)
    rows = resolver.market_rows(node)
    scope = resolver.scope_over(rows.letters)
    variables = tuple(item.head.name for item in nodes_of_kind(node.items, ast.Variable))
    for head in (trade.quantity, trade.price):
        resolver.namespace.require(head, ast.Variable)
        if head.name not in variables:
            hint = "Move its `var` into the block: only the block's own variables move."
            raise ModelError(f"`{head.name}` is not a variable of the market `{name}`", head.span, hint)
    if trade.price.name == trade.quantity.name:
        raise ModelError("the price and the quantity must be two variables", trade.span)
    equations = []
    for line in nodes_of_kind(node.items, ast.Equation):
        if line.relation != "=":
            raise ModelError("a market's block holds equations only", line.span)
        equation = resolver.resolve_equation(line)
        equations.append(replace(equation, domain=resolver.restrict_to_traders(node, equation.domain)))
    quantity, price = resolver.resolve(trade.quantity, scope), resolver.resolve(trade.price, scope)
    assert isinstance(quantity, Ref) and isinstance(price, Ref)  # Both were shown to be variables.
    conduct = _check_conduct(conduct_line(node), scope, resolver)
    entry = _check_entry(node, scope, resolver)
    origin = ir.Origin(node.head.span, f"the market `{name}`", scope.mentions)
    return ir.Market(name, variables, tuple(equations), quantity, price, rows, trade.buys, conduct, origin, entry)


def _check_entry(market: ast.Market, scope: Scope, resolver: Resolver) -> ir.Entry | None:
    """Checks the condition in `sells ... if gain >= cost`, and the `entry` line. Returns None if there is neither."""
    test = trade_line(market).condition
    rules = nodes_of_kind(market.items, ast.EntryRule)
    hint = "Write `sells y[f] at p[f] if profit[f] >= fixed_cost`."
    if test is None:
        if rules:
            raise ModelError("this market has no condition for entry", rules[0].span, hint)
        return None
    if not isinstance(test, ast.Operation) or test.operator not in (">=", "<=", ">", "<"):
        raise ModelError("the condition for entry must compare a gain with a cost", test.span, hint)
    default_rule = ast.EntryRule(test.span, start=None, priority=None)
    rule = at_most_one(rules, "this market has a second `entry` line") or default_rule
    if rule.start and rule.start.name not in ("all", "none"):
        raise ModelError(f"entry cannot start from `{rule.start.name}`", rule.start.span, "Write `all` or `none`.")
    starts_from_all = not rule.start or rule.start.name == "all"
    gain, cost = (resolver.resolve(side, scope) for side in test.larger_first)
    priority = resolver.resolve_fixed(rule.priority, scope, "the order of entry") if rule.priority else None
    origin = ir.Origin(test.span, f"entry into `{market.head.name}`", scope.mentions)
    return ir.Entry(market.head.name + ir.ACTIVE_SUFFIX, gain, cost, starts_from_all, priority, origin)


def _check_conduct(node: ast.Conduct, scope: Scope, resolver: Resolver) -> tuple[ir.Conduct, ...]:
    """Checks a `conduct` line, and returns a case for each word of `a if condition else b`, in the order written."""
    word = node.word.name
    if word not in CONDUCTS:
        hint = suggest(word, CONDUCTS, f"The conducts are {quote_names(CONDUCTS)}.")
        raise ModelError(f"`{word}` is not a conduct", node.word.span, hint)
    if node.owner and word not in STRATEGIC_CONDUCTS:
        raise ModelError(f"`{word}` takes no `by`", node.span, "Write `cournot by ...` or `bertrand by ...`.")
    owner = resolver.resolve_fixed(node.owner, scope, "an owner") if node.owner else None
    condition = resolver.resolve_fixed(node.condition, scope, "the choice of conduct") if node.condition else TRUE
    later_cases = _check_conduct(node.otherwise, scope, resolver) if node.otherwise else ()
    return ir.Conduct(word, owner, condition), *later_cases


def check_maximization(node: ast.Maximize, resolver: Resolver) -> tuple[ir.Maximization, list[ir.Quantity]]:
    """Checks a `maximize`, and builds its Lagrangian: the objective plus each multiplier times `right - left`.

    Returns:
        The problem, and a hidden variable for each multiplier that the model does not name.
    """
    name = node.head.name
    objective = resolver.definition_of(name)
    decision_makers, lagrangian = objective.domain, objective.formula
    constraints: list[ir.Equation] = []
    hidden_multipliers: list[ir.Quantity] = []
    for number, line in enumerate(node.constraints, 1):
        if line.relation == "perp":
            raise ModelError("a constraint cannot be a complementarity", line.span, "Write its inequality alone.")
        constraint = resolver.resolve_constraint(node, line)
        rows = constraint.domain
        if line.multiplier:
            multiplier = Ref(line.multiplier.name, resolver.declared_letters(line.multiplier.name))
        else:
            label = line.label.name if line.label else f"multiplier{number}"
            variable = ir.Quantity(f"{name}.{label}", "var", rows, constraint.origin, is_internal=True)
            hidden_multipliers.append(variable)
            multiplier = variable.ref
        constraints.append(replace(constraint, multiplier=multiplier))
        maker_indices = resolver.namespace.locate_decision_maker(decision_makers.letters, rows.letters, line.span)
        term = multiplier * (constraint.right - constraint.left)
        lagrangian += sum_for_decision_maker(term, rows, decision_makers, maker_indices)
    choices = tuple(_check_choices(node, decision_makers, resolver))
    origins = [*(constraint.origin for constraint in constraints), objective.origin]
    mentions = {mentioned: span for origin in origins for mentioned, span in origin.mentions.items()}
    origin = ir.Origin(node.head.span, f"`{name}`", mentions)
    return ir.Maximization(name, decision_makers, lagrangian, choices, tuple(constraints), origin), hidden_multipliers


def _check_choices(node: ast.Maximize, decision_makers: ir.Domain, resolver: Resolver) -> list[ir.ChoiceVariable]:
    """Checks the variables after `over` in the `maximize` block `node`, whose rows are `decision_makers`.

    A cell of such a variable is chosen if both the cell and the decision maker that it belongs to exist.
    """
    choices: list[ir.ChoiceVariable] = []
    for head in node.choices:
        if any(choice.ref.target == head.name for choice in choices):
            raise ModelError(f"`{head.name}` is chosen twice", head.span)
        ref, letters = resolver.resolve_variable_head(head), resolver.namespace.head_letters(head)
        maker_indices = resolver.namespace.locate_decision_maker(decision_makers.letters, letters, head.span)
        maker_exists = substitute_indices(all_of(*decision_makers.conditions), maker_indices)
        cells = ir.Domain(letters).with_conditions(*existence_conditions(ref, resolver.domain_of), maker_exists)
        choices.append(ir.ChoiceVariable(ref, cells, maker_indices))
    return choices


def check_selection(
    target: ast.Name,
    quantifier: ast.Quantifier,
    resolver: Resolver,
    value: ast.Node | None = None,
    kind: type[ast.Declaration] = ast.Parameter,
) -> ir.Selection:
    """Checks a line that picks cells, such as `free b[s] if ...`, `tau["a", j] = value` or `start p[f] = value`.

    The line may use any letters. The result's condition and value are rewritten in those that the quantity is declared
    with. For `param tau[i, j]`, the target `tau["a", j]` gives the condition `i == "a"`.

    Args:
        target: The quantity with its indices. A bare name stands for all its cells.
        value: What the cells are set to, or None for a `free`. It must be known before solving.
        kind: What the target must be declared as: `ast.Parameter`, or `ast.Variable` for a `start`.
    """
    resolver.namespace.require(target, kind)
    letters = resolver.declared_letters(target.name)
    written_letters = free_letters(target.indices, resolver.namespace.sets)
    scope, domain = resolver.statement_scope(written_letters, quantifier, [target, value] if value else [target])
    indices = resolver.resolve_indices(target, target.name, scope) if target.indices else letters
    to_declared: dict[Index, IndexLetter] = {}
    for index, letter in zip(indices, letters, strict=True):
        if isinstance(index, IndexLetter):
            to_declared.setdefault(index, letter)
    for letter in domain.letters:
        if letter not in to_declared:
            raise ModelError(f"`{letter.name}` must itself be an index of `{target.name}`", target.span)
    declared_indices = [substitute_in_index(index, to_declared) for index in indices]
    equalities = map(same_element, letters, declared_indices)
    condition = all_of(*equalities, substitute_indices(all_of(*domain.conditions), to_declared))
    origin = ir.Origin(target.span, f"`{target.name}`", scope.mentions)
    named_elements = tuple(index for index in indices if not letters_in_index(index))
    selection = ir.Selection(target.name, condition, origin, named_elements)
    if value is None:
        return selection
    subject = "a parameter" if kind is ast.Parameter else "a start"
    template = resolver.resolve_fixed(value, scope, subject, "To read a solved value, write `baseline.NAME`.")
    return replace(selection, value=substitute_indices(template, to_declared))


def check_calibrate_block(node: ast.Calibrate, resolver: Resolver) -> ir.Calibration:
    """Checks a `calibrate` block: the cells that it frees, its matches, and their tolerances."""
    free = tuple(check_selection(line.target, line.quantifier, resolver) for line in node.free)
    matches = tuple(resolver.resolve_equation(line, f"the match on line {line.span.line}") for line in node.matches)
    tolerances = {
        match: resolver.resolve_fixed(line.tolerance, Scope(), "a tolerance")
        for match, line in zip(matches, node.matches, strict=True)
        if line.tolerance
    }
    keyword_span = replace(node.span, end=node.span.start + len("calibrate"))
    origin = ir.Origin(keyword_span, f"the calibration `{node.label.name}`" if node.label else "the calibration")
    return ir.Calibration(free, matches, origin, tolerances, node.label.name if node.label else "")
