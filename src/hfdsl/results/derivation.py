"""Writes out a derived model: each market's markup, and every equation that is solved."""

from __future__ import annotations

from dataclasses import replace

from ..model.checked import Domain, Model
from ..model.printing import Printer
from ..model.rewrite import all_leaves, letters, map_leaves
from ..model.terms import Expr, Leaf, Ref, is_op, is_sum


def derivation(model: Model, written: Model) -> str:
    # The derived model has lost its continua, whose letters its formulas still hold.
    model = replace(model, sets={**written.sets, **model.sets})
    margins = [model.quantities[market.margin] for market in model.markets]
    as_margin: dict[Expr, Expr] = {}
    for market, margin in zip(model.markets, margins, strict=True):
        factor = margin.value if market.buys else 1 / margin.value
        as_margin.update({factor: margin.ref if market.buys else 1 / margin.ref} if isinstance(factor, Leaf) else {})
    named: dict[Expr, str] = {}
    lines = []
    for market, margin in zip(model.markets, margins, strict=True):
        words = " or ".join(conduct.word for conduct in market.conduct)
        lines += [f"# the {margin.name.split('.')[1]} in `{market.name}`, under {words} conduct"]
        lines += _statement(model, margin.ref, margin.value, margin.domain, named)
    for variable in (x for x in model.formulas.values() if x.role == "var"):
        lines += [
            f"# `{variable.name}`, on a continuum",
            *_statement(model, variable.ref, variable.value, variable.domain, named),
        ]
    for pair in model.complementarities:
        printer = Printer(model.sets, pair.domain.letters)
        both = " perp ".join(f"{printer(larger)} >= {printer(smaller)}" for larger, smaller in pair.sides)
        lines += [f"# {pair.origin.label}", both + printer.guard(pair.domain), ""]
    for equation in (
        x for x in model.equations if all(x.origin is not pair.origin for pair in model.complementarities)
    ):
        sides = equation.mapped(lambda side: map_leaves(side, lambda leaf: as_margin.get(leaf, leaf)))
        lines += [f"# {equation.origin.label}", *_statement(model, sides.left, sides.right, equation.domain, named)]
    return "\n".join(lines)


def _statement(model: Model, left: Expr, right: Expr, domain: Domain, named: dict[Expr, str]) -> list[str]:
    """The statement, after a `let` for each share or long part that no earlier one has named."""
    lines = []
    for leaf in reversed(dict.fromkeys([*all_leaves(left), *all_leaves(right)])):
        if is_op(leaf, "kept") and leaf not in named and letters(leaf) <= set(domain.letters):
            inside = leaf.operands[0]
            is_share = (
                any(x.is_Pow and x.exp == -1 and (is_sum(x.base) or x.base.is_Add) for x in inside.args)
                and inside.is_Mul
            )
            printer = Printer(model.sets, domain.letters, named)
            if is_share or len(printer(inside)) > 300:
                own = tuple(letter for letter in domain.letters if letter in letters(leaf))
                name = printer(Ref(f"{'share' if is_share else 'part'}_{len(named) + 1}", own))
                lines.append(f"let {name} = {printer(inside)}")
                named[leaf] = name
    printer = Printer(model.sets, domain.letters, named)
    return [*lines, f"{printer(left)} = {printer(right)}{printer.guard(domain)}", ""]
