"""Prints a derived model in the modelling language: each market's markup, and every equation that is solved.

A market's *margin* is its markup if the firms sell, and its markdown if they buy. A *leaf* is a part of an expression
that SymPy treats as one symbol, such as an indexed name or a sum over a set.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import sympy

from hfdsl.derive.pipeline import with_optimality_conditions
from hfdsl.errors import recursion_guard
from hfdsl.model.ir.ces import has_ces_switch, without_ces_switches
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import OPAQUE, TRUE, Expr, Leaf, Op, Ref, children, is_op, is_sum
from hfdsl.model.ir.printing import LongParts, Printer, is_too_long_to_print
from hfdsl.model.ir.rewrite import all_leaves, letters_in, map_leaves, outer_leaves
from hfdsl.model.ir.statements import Complementarity, Domain, Equation, Start

# In characters. A repeated sum that fills most of a line is worth a `let`. A shorter one reads better in place.
_MAX_REPEATED_SUM_LENGTH = 80
# In characters. A subexpression of several lines gets a `let` even if it occurs once, so that the rest can be read.
_MAX_SUBEXPRESSION_LENGTH = 300
# In operations. Rearranging calls `sympy.factor`, which is slow on a longer expression and would not make it short.
_MAX_OPERATIONS_TO_REARRANGE = 30
_CES_REMARK = (
    "# `ces` is shown by its plain formula. Near rho = 0, an equal form is solved that does not divide by rho.\n\n"
)


@recursion_guard()
def format_derivation(model: CheckedModel, written: CheckedModel) -> str:
    """Returns the text that `hfdsl compile` prints: each margin, and every equation that is solved, under its label.

    `written` is the model as the user wrote it, and `model` is the same model after its equations were derived. A sum
    over a continuum is printed as a sum, since its closed form is no help to a reader.
    """
    if written.continua:
        model = replace(with_optimality_conditions(written), firm_formulas=model.firm_formulas)
    # The equations that stand for a complementarity would only repeat it.
    pairs = model.complementarities
    equations = [equation for equation in model.equations if all(equation.origin is not x.origin for x in pairs)]
    labelled = _labelled_statements(model, equations, pairs)
    text = "\n".join("\n".join([f"# {label}", *statements, ""]) for label, statements in labelled)
    has_ces = any(has_ces_switch(equation.left - equation.right) for equation in model.equations)
    return _CES_REMARK + text if has_ces else text


def format_starts(model: CheckedModel, starts: Sequence[Start]) -> str:
    """Returns the `start` statements under a heading, or "" if there are none."""
    lines = []
    for cells in (start.cells for start in starts):
        variable = model.quantities[cells.name]
        printer = Printer(model.sets, variable.domain.letters)
        guard = "" if cells.condition == TRUE else f" if {printer(cells.condition)}"
        lines.append(f"start {printer(variable.ref)} = {printer(without_ces_switches(cells.value))}{guard}\n")
    return "".join(["\n# the first point\n", *lines]) if lines else ""


def derived_statements(written: CheckedModel) -> Iterator[tuple[str, list[str]]]:
    """Yields the conditions that hfdsl derives from the model `written`, printed in the modelling language.

    They are the margins, the first-order conditions and complementary slackness. Each comes as a label and a list of
    statements: any `let`s that the condition uses, and then the condition itself.
    """
    model = with_optimality_conditions(written)
    stated = {*written.equations, *(equation for market in written.markets for equation in market.equations)}
    stated |= {constraint for problem in written.maximizations for constraint in problem.constraints}
    pairs = [pair for pair in model.complementarities if pair not in written.complementarities]
    return _labelled_statements(model, [equation for equation in model.equations if equation not in stated], pairs)


def _labelled_statements(
    model: CheckedModel, equations: Iterable[Equation], pairs: Iterable[Complementarity]
) -> Iterator[tuple[str, list[str]]]:
    """Yields a label and a list of printed statements for each condition to be shown.

    The margin of each market of `model` comes first, and then the formula of each variable on a continuum. The
    complementarity conditions `pairs` follow, and last the `equations`. Each list ends with the condition itself, after
    any `let`s that it introduces.
    """
    let_names: dict[Expr, str] = {}
    long_parts = LongParts()
    # An equation shows a margin by its name, in place of the leaf that holds its formula.
    margin_refs: dict[Expr, Expr] = {}
    for market in model.markets:
        margin = model.quantities[market.margin_name]
        formula, ref = (margin.formula, margin.ref) if market.buys else (1 / margin.formula, 1 / margin.ref)
        if isinstance(formula, Leaf):
            margin_refs[formula] = ref
        conducts = " or ".join(conduct.word for conduct in market.conduct)
        label = f"the {margin.name.split('.')[1]} in `{market.name}`, under {conducts} conduct"
        yield label, _print_equation(model, margin.ref, margin.formula, margin.domain, let_names, long_parts)
    for variable in model.firm_formulas.values():
        if variable.role == "var":
            statements = _print_equation(model, variable.ref, variable.formula, variable.domain, let_names, long_parts)
            yield f"`{variable.name}`, on a continuum", statements
    for pair in pairs:
        printer = Printer(model.sets, pair.domain.letters, long_parts=long_parts)
        inequalities = (" >= ".join(printer(without_ces_switches(side)) for side in sides) for sides in pair.sides)
        text = " perp ".join(inequalities) + printer.describe_conditions(pair.domain)
        yield pair.origin.label, [*long_parts.take_lets(), text]
    for equation in equations:
        shown = equation.map_sides(lambda side: map_leaves(side, lambda leaf: margin_refs.get(leaf, leaf)))
        yield (
            equation.origin.label,
            _print_equation(model, shown.left, shown.right, equation.domain, let_names, long_parts),
        )


def _print_equation(
    model: CheckedModel, left: Expr, right: Expr, domain: Domain, let_names: dict[Expr, str], long_parts: LongParts
) -> list[str]:
    """Returns the statements that show `left = right` over `domain`: some `let`s, and then the equation.

    To keep the equation readable, a `let` names each share, each long subexpression and each long sum that is repeated.
    A share is a quotient whose denominator is a sum. The names are `share_1`, `part_2` and so on.

    `let_names` maps the leaves that earlier statements have named to their printed names. New ones are added to it.
    `long_parts` does the same for the leaves that are too long to be printed at all.
    """
    left, right = without_ces_switches(left), without_ces_switches(right)
    lets, right_text = [], Printer(model.sets, domain.letters)(right)
    sides = [side for side in (left, right) if not is_too_long_to_print(side)]
    leaves = reversed(dict.fromkeys(leaf for side in sides for leaf in all_leaves(side)))
    # Sorted by size, a subexpression comes before any that holds it.
    for leaf in sorted(leaves, key=lambda leaf: len(all_leaves(leaf))):
        is_nameable = (is_op(leaf, OPAQUE) or is_sum(leaf)) and letters_in(leaf) <= set(domain.letters)
        if leaf in let_names or not is_nameable:
            continue
        value = leaf.operands[0] if is_op(leaf, OPAQUE) else leaf
        printer = Printer(model.sets, domain.letters, let_names)
        text = printer(value)
        if is_sum(leaf):
            is_long = len(text) > _MAX_REPEATED_SUM_LENGTH and right_text.count(text) > 1
        else:
            is_long = len(text) > _MAX_SUBEXPRESSION_LENGTH
        if is_long or _is_share(value):
            letters = tuple(letter for letter in domain.letters if letter in letters_in(leaf))
            name = printer(Ref(f"{'part' if is_long else 'share'}_{len(let_names) + 1}", letters))
            lets.append(f"let {name} = {text}")
            let_names[leaf] = name
    printer = Printer(model.sets, domain.letters, let_names, long_parts)
    right = _as_weighted_means(right, let_names)
    text = f"{printer(left)} = {printer(right)}{printer.describe_conditions(domain)}"
    return [*lets, *long_parts.take_lets(), text]


def _is_share(expression: Expr) -> bool:
    """Tells whether the expression is something divided by a sum, whether over a set or of several terms."""
    return isinstance(expression, sympy.Mul) and any(
        isinstance(factor, sympy.Pow) and factor.exp == -1 and (is_sum(factor.base) or factor.base.is_Add)
        for factor in expression.args
    )


def _as_weighted_means(expression: Expr, let_names: Mapping[Expr, str]) -> Expr:
    """Rewrites each part of `expression` that is linear in one share `s` as `a (1 - s) + b s`, as papers write it.

    A part is rewritten only if the new form takes no more operations. `let_names` maps leaves to their printed names,
    and the shares are the leaves whose names begin with "share".
    """
    shares = [leaf for leaf in all_leaves(expression) if let_names.get(leaf, "").startswith("share")]
    if expression in let_names or not shares or is_too_long_to_print(expression):
        return expression
    if is_op(expression, "if", OPAQUE):
        operands = [_as_weighted_means(operand, let_names) for operand in expression.operands]
        return operands[0] if expression.operator == OPAQUE else Op("if", *operands)
    if not expression.args:
        return expression
    rewritten = expression.func(*(_as_weighted_means(child, let_names) for child in children(expression)))
    outer_shares = [leaf for leaf in outer_leaves(expression) if leaf in shares]
    if len(outer_shares) != 1 or sympy.count_ops(expression) > _MAX_OPERATIONS_TO_REARRANGE:
        return rewritten
    share = outer_shares[0]
    if expression.diff(share).has(share):
        return rewritten
    at_zero, at_one = (sympy.factor(expression.xreplace({share: sympy.Integer(end)})) for end in (0, 1))
    # A minus sign that both ends have is written once, in front.
    sign = -1 if at_zero.could_extract_minus_sign() and at_one.could_extract_minus_sign() else 1
    mean = sign * at_zero * (1 - share) + sign * at_one * share
    return min(mean if sign == 1 else sympy.Mul(sign, mean, evaluate=False), rewritten, key=sympy.count_ops)
