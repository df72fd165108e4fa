"""Writes out a derived model: each market's markup, and every equation that is solved."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import sympy

from hfdsl.derive.pipeline import with_conditions
from hfdsl.model.ir.ces import has_switch, plain
from hfdsl.model.ir.model import Complementarity, Domain, Equation, Model, Start
from hfdsl.model.ir.nodes import OPAQUE, TRUE, Expr, Leaf, Op, Ref, is_op, is_sum
from hfdsl.model.ir.printing import Printer
from hfdsl.model.ir.rewrite import all_leaves, letters_in, map_leaves, outer_leaves

# The first two count characters, and the third operations.
_LONG_SUM, _LONG_PART, _LONGEST_TO_REARRANGE = 80, 300, 30
_ON_CES = (
    "# `ces` is shown by its plain formula. Near rho = 0, an equal form is solved that does not divide by rho.\n\n"
)


def derivation(model: Model, written: Model) -> str:
    """Every equation that is solved. A sum over a continuum stays a sum, since its closed form is no help to a reader."""
    if written.continua:
        model = replace(with_conditions(written), formulas=model.formulas)
    blocks = _blocks(model, model.equations, model.complementarities)
    text = "\n".join("\n".join([f"# {label}", *statements, ""]) for label, statements in blocks)
    return _ON_CES * any(has_switch(x.left - x.right) for x in model.equations) + text


def first_point(model: Model, starts: Sequence[Start]) -> str:
    """The `start` statements, or nothing if there are none."""
    lines = []
    for cells in (start.cells for start in starts):
        variable = model.quantities[cells.name]
        printer = Printer(model.sets, variable.domain.letters)
        guard = "" if cells.condition == TRUE else f" if {printer(cells.condition)}"
        lines.append(f"start {printer(variable.ref)} = {printer(plain(cells.value))}{guard}\n")
    return "".join(["\n# the first point\n", *lines]) if lines else ""


def derived_statements(written: Model) -> Iterator[tuple[str, list[str]]]:
    """Only what the model does not state itself: markups, first-order conditions and complementary slackness."""
    model = with_conditions(written)
    stated = {*written.equations, *(x for market in written.markets for x in market.equations)}
    stated |= {x for problem in written.maximizations for x in problem.constraints}
    pairs = [pair for pair in model.complementarities if pair not in written.complementarities]
    return _blocks(model, [x for x in model.equations if x not in stated], pairs, only_derived=True)


def _blocks(
    model: Model, equations: Iterable[Equation], pairs: Iterable[Complementarity], only_derived: bool = False
) -> Iterator[tuple[str, list[str]]]:
    """Statements, under the label of what they come from."""
    margins = [model.quantities[market.margin] for market in model.markets]
    as_margin: dict[Expr, Expr] = {}
    for market, margin in zip(model.markets, margins, strict=True):
        factor = margin.value if market.buys else 1 / margin.value
        as_margin.update({factor: margin.ref if market.buys else 1 / margin.ref} if isinstance(factor, Leaf) else {})
    named: dict[Expr, str] = {}
    for market, margin in zip(model.markets, margins, strict=True):
        words = " or ".join(conduct.word for conduct in market.conduct)
        label = f"the {margin.name.split('.')[1]} in `{market.name}`, under {words} conduct"
        yield label, _statement(model, margin.ref, margin.value, margin.domain, named)
    for x in (x for x in model.formulas.values() if x.role == "var"):
        yield f"`{x.name}`, on a continuum", _statement(model, x.ref, x.value, x.domain, named)
    for pair in pairs:
        printer = Printer(model.sets, pair.domain.letters)
        both = " perp ".join(f"{printer(plain(larger))} >= {printer(plain(smaller))}" for larger, smaller in pair.sides)
        yield pair.origin.label, [both + printer.guard(pair.domain)]
    for equation in equations:
        # In the end each complementarity has equations that stand for it.
        if only_derived or all(equation.origin is not pair.origin for pair in model.complementarities):
            sides = equation.mapped(lambda side: map_leaves(side, lambda leaf: as_margin.get(leaf, leaf)))
            yield equation.origin.label, _statement(model, sides.left, sides.right, equation.domain, named)


def _statement(model: Model, left: Expr, right: Expr, domain: Domain, named: dict[Expr, str]) -> list[str]:
    """The statement, after a `let` for each share, long part or long repeated sum that no earlier one has named."""
    left, right = plain(left), plain(right)
    lines, whole = [], Printer(model.sets, domain.letters)(right)
    leaves = reversed(dict.fromkeys([*all_leaves(left), *all_leaves(right)]))
    # A part comes before any that holds it.
    for leaf in sorted(leaves, key=lambda x: len(all_leaves(x))):
        if (is_op(leaf, OPAQUE) or is_sum(leaf)) and leaf not in named and letters_in(leaf) <= set(domain.letters):
            inside = leaf if is_sum(leaf) else leaf.operands[0]
            is_share = (
                any(x.is_Pow and x.exp == -1 and (is_sum(x.base) or x.base.is_Add) for x in inside.args)
                and inside.is_Mul
            )
            printer = Printer(model.sets, domain.letters, named)
            text = printer(inside)
            if is_share or (
                len(text) > _LONG_SUM and whole.count(text) > 1 if is_sum(leaf) else len(text) > _LONG_PART
            ):
                own = tuple(letter for letter in domain.letters if letter in letters_in(leaf))
                name = printer(
                    Ref(f"{'share' if is_share and len(text) <= _LONG_PART else 'part'}_{len(named) + 1}", own)
                )
                lines.append(f"let {name} = {text}")
                named[leaf] = name
    printer = Printer(model.sets, domain.letters, named)
    right = _weighted(right, named)
    return [*lines, f"{printer(left)} = {printer(right)}{printer.guard(domain)}"]


def _weighted(e: Expr, named: dict[Expr, str]) -> Expr:
    """Writes what is linear in one share `s` as papers do, `a (1 - s) + b s`, wherever that is no longer."""
    shares = [leaf for leaf in all_leaves(e) if named.get(leaf, "").startswith("share")]
    if e in named or not shares:
        return e
    if is_op(e, "if", OPAQUE):
        operands = [_weighted(operand, named) for operand in e.operands]
        return operands[0] if is_op(e, OPAQUE) else Op("if", *operands)
    if not e.args:
        return e
    options = [e.func(*(_weighted(part, named) for part in e.args))]
    own = [leaf for leaf in outer_leaves(e) if leaf in shares]
    if len(own) == 1 and sympy.count_ops(e) <= _LONGEST_TO_REARRANGE and not e.diff(share := own[0]).has(share):
        small, large = (sympy.factor(e.xreplace({share: sympy.Integer(end)})) for end in (0, 1))
        sign = -1 if small.could_extract_minus_sign() and large.could_extract_minus_sign() else 1
        total = sign * small * (1 - share) + sign * large * share
        options.insert(0, total if sign == 1 else sympy.Mul(sign, total, evaluate=False))
    return min(options, key=sympy.count_ops)
