"""Checks `market`, `maximize` and `calibrate` blocks."""

from __future__ import annotations

from dataclasses import replace

from hfdsl.errors import ModelError, listing, suggest
from hfdsl.model.ir.existence import presence
from hfdsl.model.ir.lagrangian import added_up  # noqa: F401  # MOVED
from hfdsl.model.ir.model import (
    ACTIVE,
    Calibration,
    Chosen,
    Conduct,
    Domain,
    Entry,
    Equation,
    Market,
    Maximization,
    Origin,
    Quantity,
    Selection,
)
from hfdsl.model.ir.nodes import (
    TRUE,
    Index,
    IndexLetter,
    Ref,
    all_of,
    same,
)
from hfdsl.model.ir.rewrite import index_letters, substitute, substitute_index
from hfdsl.model.resolve.namespace import conduct_of, trade_of
from hfdsl.model.resolve.scope import Scope, free_letters
from hfdsl.model.resolve.symbols import Symbols
from hfdsl.syntax import ast as t

CONDUCTS = ("cournot", "bertrand", "monopolistic", "competitive")


def check_market(node: t.Market, symbols: Symbols) -> Market:
    name, trade = node.head.name, trade_of(node)
    rows = symbols.rows(node)
    scope = symbols.statement([letter.name for letter in rows.letters], t.Quantifier())[0]
    variables = tuple(item.head.name for item in node.items if isinstance(item, t.Variable))
    for head in (trade.quantity, trade.price):
        symbols.space.expect(head, t.Variable)
        if head.name not in variables:
            hint = "Move its `var` into the block: only the block's own variables move."
            raise ModelError(f"`{head.name}` is not a variable of the market `{name}`", head.span, hint)
    if trade.price.name == trade.quantity.name:
        raise ModelError("the price and the quantity must be two variables", trade.span)
    equations = []
    for item in node.items:
        if isinstance(item, t.Equation):
            if item.relation != "=":
                raise ModelError("a market's block holds equations only", item.span)
            equation = symbols.equation(item)
            own = equation.domain
            domain = Domain(own.letters).where(symbols.occupied(node, own.letters), *own.conditions)
            equations.append(replace(equation, domain=domain))
    quantity, price = symbols.value(trade.quantity, scope), symbols.value(trade.price, scope)
    conduct = _check_conduct(conduct_of(node), scope, symbols)
    origin = Origin(node.head.span, f"the market `{name}`", scope.mentions)
    return Market(
        name,
        variables,
        tuple(equations),
        quantity,
        price,
        rows,
        trade.buys,
        conduct,
        origin,
        _check_entry(node, scope, symbols),
    )


def _check_entry(node: t.Market, scope: Scope, symbols: Symbols) -> Entry | None:
    test, rules = trade_of(node).condition, [item for item in node.items if isinstance(item, t.EntryRule)]
    example = "Write `sells y[f] at p[f] if profit[f] >= fixed_cost`."
    if test is None:
        if rules:
            raise ModelError("this market has no condition for entry", rules[0].span, example)
        return None
    if not isinstance(test, t.Operation) or test.operator not in (">=", "<=", ">", "<"):
        raise ModelError("the condition for entry must compare a gain with a cost", test.span, example)
    if len(rules) > 1:
        raise ModelError("this market has a second `entry` line", rules[1].span, "Keep one.")
    rule = rules[0] if rules else t.EntryRule(test.span, None, None)
    if rule.start and rule.start.name not in ("all", "none"):
        raise ModelError(f"entry cannot start from `{rule.start.name}`", rule.start.span, "Write `all` or `none`.")
    gain, cost = (symbols.value(side, scope) for side in test.operands[:: 1 if ">" in test.operator else -1])
    priority = symbols.fixed(rule.priority, scope, "the order of entry") if rule.priority else None
    origin = Origin(test.span, f"entry into `{node.head.name}`", scope.mentions)
    return Entry(node.head.name + ACTIVE, gain, cost, not rule.start or rule.start.name == "all", priority, origin)


def _check_conduct(node: t.Conduct, scope: Scope, symbols: Symbols) -> tuple[Conduct, ...]:
    word = node.word.name
    if word not in CONDUCTS:
        hint = suggest(word, CONDUCTS, f"The conducts are {listing(CONDUCTS)}.")
        raise ModelError(f"`{word}` is not a conduct", node.word.span, hint)
    if node.owner and word not in ("cournot", "bertrand"):
        raise ModelError(f"`{word}` takes no `by`", node.span, "Write `cournot by ...` or `bertrand by ...`.")
    owner = symbols.fixed(node.owner, scope, "an owner") if node.owner else None
    condition = symbols.fixed(node.condition, scope, "the choice of conduct") if node.condition else TRUE
    return Conduct(word, owner, condition), *(_check_conduct(node.otherwise, scope, symbols) if node.otherwise else ())


def check_maximization(node: t.Maximize, symbols: Symbols) -> tuple[Maximization, list[Quantity]]:
    """The problem, and the multipliers that it leaves unnamed."""
    name = node.head.name
    objective = symbols.definition(name)
    makers, lagrangian = objective.domain, objective.value
    constraints, unnamed = [], []
    for number, written in enumerate(node.constraints, 1):
        if written.relation == "perp":
            raise ModelError("a constraint cannot be a complementarity", written.span, "Write its inequality alone.")
        constraint = symbols.constraint(node, written)
        if written.multiplier:
            multiplier = Ref(written.multiplier.name, symbols.head_letters(written.multiplier.name))
        else:
            label = f"{name}.{written.label.name if written.label else f'multiplier{number}'}"
            unnamed.append(Quantity(label, "var", constraint.domain, constraint.origin, internal=True))
            multiplier = unnamed[-1].ref
        constraints.append(replace(constraint, multiplier=multiplier))
        placed = symbols.space.placed(makers.letters, constraint.domain.letters, written.span)
        lagrangian += added_up(multiplier * (constraint.right - constraint.left), constraint.domain, makers, placed)
    choices = []
    for at, head in enumerate(node.choices):
        if head.name in [other.name for other in node.choices[:at]]:
            raise ModelError(f"`{head.name}` is chosen twice", head.span)
        ref = symbols.choice(node, head)
        own = symbols.space.head_letters(head)
        maker = symbols.space.placed(makers.letters, own, head.span)
        inherited = substitute(all_of(*makers.conditions), maker)
        choices.append(Chosen(ref, Domain(own).where(*presence(ref, symbols.domain_of), inherited), maker))
    origins = [*(constraint.origin for constraint in constraints), objective.origin]
    mentions = {name: span for part in origins for name, span in part.mentions.items()}
    origin = Origin(node.head.span, f"`{name}`", mentions)
    return Maximization(name, makers, lagrangian, tuple(choices), tuple(constraints), origin), unnamed


def check_selection(
    target: t.Name, quantifier: t.Quantifier, symbols: Symbols, value: t.Node | None = None, kind: type = t.Parameter
) -> Selection:
    """The cells that `free b[s] if ...` or `tau["a", j] = ...` picks, and the value given to them."""
    symbols.space.expect(target, kind)
    own = symbols.head_letters(target.name)
    parts = [target, value] if value else [target]
    scope, domain = symbols.statement(free_letters(target.indices, symbols.space.sets), quantifier, parts)
    # A bare name stands for all its cells.
    indices = symbols.indices(target, target.name, scope) if target.indices else own
    renamed: dict[Index, IndexLetter] = {}
    for index, letter in zip(indices, own, strict=True):
        if isinstance(index, IndexLetter):
            renamed.setdefault(index, letter)
    for letter in domain.letters:
        if letter not in renamed:
            raise ModelError(f"`{letter.name}` must itself be an index of `{target.name}`", target.span)
    picked = [same(letter, substitute_index(index, renamed)) for index, letter in zip(indices, own, strict=True)]
    condition = all_of(*picked, substitute(all_of(*domain.conditions), renamed))
    origin = Origin(target.span, f"`{target.name}`", scope.mentions)
    selection = Selection(target.name, condition, origin, tuple(x for x in indices if not index_letters(x)))
    if value is None:
        return selection
    hint = "To read a solved value, write `baseline.NAME`."
    what = "a parameter" if kind is t.Parameter else "a start"
    return replace(selection, value=substitute(symbols.fixed(value, scope, what, hint), renamed))


def check_calibration(node: t.Calibrate, symbols: Symbols) -> Calibration:
    free = tuple(check_selection(item.target, item.quantifier, symbols) for item in node.free)
    matches: list[Equation] = [
        symbols.equation(match, f"the match on line {match.span.line}") for match in node.matches
    ]
    label = f"the calibration `{node.label.name}`" if node.label else "the calibration"
    tolerances = {
        match: symbols.fixed(written.tolerance, Scope(), "a tolerance")
        for match, written in zip(matches, node.matches, strict=True)
        if written.tolerance
    }
    origin = Origin(replace(node.span, end=node.span.start + len("calibrate")), label)
    return Calibration(free, tuple(matches), origin, tolerances, node.label.name if node.label else "")
