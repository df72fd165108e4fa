"""Derives the first-order condition of one choice: the total derivative of the Lagrangian `L` is zero.

For a choice outside any market, that is the partial derivative. For a control `u` of a market, it also has the
indirect effect through the variables that respond under the market's conduct. The condition in the quantity `y` is
arranged as in a paper, with the markup as one factor: `(p - c) * y` gives `p * (1 + d log p / d log y) = c`. Under an
owner, `L` is the sum over the owner's firms.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce

import sympy

from hfdsl.derive.markets.conduct import MarketConduct
from hfdsl.derive.markets.owners import FirmObjective, JointObjective, intersect_ownerships
from hfdsl.derive.markets.partials import check_cutoffs
from hfdsl.errors import ModelError
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import ONE, ZERO, Expr, Ref, all_of, children, conjuncts, if_else, is_op
from hfdsl.model.ir.rewrite import letters_in, names_in, outer_leaves, substitute_indices
from hfdsl.model.ir.statements import ChoiceVariable, Equation, Market, Maximization


def describe_first_order_condition(problem: Maximization, chosen: ChoiceVariable) -> str:
    """Returns the label of the first-order condition for `chosen`, which is shown in messages.

    The label also serves to find that condition among a derived model's equations.
    """
    return f"the first-order condition of `{problem.name}` in `{chosen.ref.target}`"


def derive_first_order_condition(
    problem: Maximization,
    chosen: ChoiceVariable,
    model: CheckedModel,
    conducts: Sequence[MarketConduct],
    price_bound_terms: Mapping[Market, Expr],
) -> Equation:
    """Returns the condition for one choice, with the marginal gains on the left and the marginal costs on the right.

    It lacks the multipliers of the choice's own bounds, and may hold references that `release_held` must unmark.

    Args:
        conducts: One for each market of the model.
        price_bound_terms: For each market, what the bounds on its price add to a firm's Lagrangian.

    Raises:
        ModelError: If the problem does not depend on the choice.
    """
    name = chosen.ref.target
    conduct = next((x for x in conducts if name in x.market.variables), None)
    if conduct is None:
        traded_in = [x for x in conducts if problem in x.decision_makers.problems]
        derivative = _derivative_outside_markets(problem, chosen, model, traded_in)
    else:
        derivative = _derivative_in_market(problem, chosen, conduct, price_bound_terms[conduct.market])
    derivative = _drop_known_tests(derivative, chosen.domain.conditions)
    if derivative == ZERO:
        hint = "Remove it after `over`, or add the constraint that it enters."
        raise ModelError(f"`{problem.name}` does not depend on `{name}`", problem.origin.span, hint)
    check_cutoffs(derivative, model)
    terms = sympy.Add.make_args(derivative)
    costs = [term for term in terms if term.as_coeff_Mul()[0].is_negative]
    gains = [term for term in terms if term not in costs]
    origin = replace(problem.origin, label=describe_first_order_condition(problem, chosen))
    return Equation(sympy.Add(*gains), -sympy.Add(*costs), chosen.domain, origin)


def _derivative_in_market(
    problem: Maximization, chosen: ChoiceVariable, conduct: MarketConduct, price_bound_term: Expr
) -> Expr:
    """Returns the Lagrangian's total derivative for a choice of a market's variable, in the letters of the choice.

    `price_bound_term` is added to the Lagrangian of a problem that chooses the price or the quantity.
    """
    control, joint = conduct.control_for(chosen), conduct.decision_makers.joint_lagrangian
    lagrangian = conduct.in_row_letters(problem.lagrangian, chosen)
    objective = conduct.in_row_letters(conduct.model.quantities[problem.name].formula, chosen)
    trades = problem in conduct.decision_makers.problems
    if not trades:
        # A problem that chooses only another variable, such as quality, is joined with other rows of itself alone.
        conditions = tuple(conduct.in_row_letters(x, chosen) for x in problem.domain.conditions)
        ownerships = joint.ownerships if conduct.decision_maker_of(chosen) == conduct.firm else []
        joint = replace(joint, objectives=[FirmObjective(lagrangian, conditions)], ownerships=ownerships)
    derivative = conduct.apply_to_perceived_lagrangian(
        lambda perceived: _total_derivative(perceived, control, joint, conduct), objective, lagrangian - objective
    )
    if trades and price_bound_term != ZERO:
        derivative += conduct.indirect_effect(price_bound_term, control, conduct.unit(control), price_bound_term)
    return substitute_indices(derivative, conduct.from_rows(chosen))


def _total_derivative(lagrangian: Expr, control: Ref, joint: JointObjective, conduct: MarketConduct) -> Expr:
    """Returns `dL/du` plus the effect through the market's response, for a row's Lagrangian `L` and control `u`.

    `joint` has the Lagrangians of all firms, for the rows whose owner adds them up.

    If the control is the quantity `y`, let `r = (dL / d log p) / y`, which for a seller's profit is the price. The
    result is then arranged as `(dL/dy - r) + r * (1 + inverse elasticity)`. The first-order condition thus sets a
    product equal to a cost, which is nearly linear in logs.
    """
    market, any_lagrangian = conduct.market, conduct.objective_of_any_row(joint.objectives)
    known, price = market.rows.conditions, market.price.target
    direct = _expand_around(_drop_known_tests(joint.partial_derivative(lagrangian, control), known), price)
    sales = _drop_known_tests(conduct.log_price_derivative(lagrangian), known)
    unit_revenue = _expand_around(sales / market.quantity, price)
    terms = sympy.Add.make_args(unit_revenue)
    # Where the quantity may be zero, nothing may be divided by it.
    is_finite = conduct.unit(control) == control or not any(1 / control in (x, *x.args) for x in terms)
    if control == market.quantity and unit_revenue != ZERO and is_finite:
        ratio = conduct.marginal_revenue_over_price(lagrangian, any_lagrangian)
        return direct - unit_revenue + sympy.Add(*(_drop_known_tests(term * ratio, known) for term in terms))
    return direct + conduct.indirect_effect(lagrangian, control, ONE, any_lagrangian) / conduct.unit(control)


def _derivative_outside_markets(
    problem: Maximization, chosen: ChoiceVariable, model: CheckedModel, traded_in: Sequence[MarketConduct]
) -> Expr:
    """Returns the Lagrangian's partial derivative by a choice that is no market's variable, such as an input.

    `traded_in` has the markets whose price or quantity the problem chooses. If they all name the same owner, the
    derivative also counts the effect on that owner's other firms. Raises a `ModelError` if the result would differ
    between the rows of one firm.
    """
    firm = tuple(chosen.decision_maker.values())
    joint = JointObjective(model, firm, [], [])
    if traded_in:
        to_choice = {conduct: dict(zip(conduct.firm, firm, strict=True)) for conduct in traded_in}
        ownerships = [[x.with_indices(to_choice[c]) for x in c.decision_makers.ownerships] for c in traded_in]
        first = traded_in[0]
        lagrangians = [x.with_indices(to_choice[first]) for x in first.decision_makers.joint_lagrangian.objectives]
        joint = JointObjective(model, firm, lagrangians, reduce(intersect_ownerships, ownerships))
    derivative = joint.partial_derivative(substitute_indices(problem.lagrangian, chosen.decision_maker), chosen.ref)
    if not letters_in(derivative) <= set(chosen.domain.letters):
        hint = "After `conduct`, use only the indices of the `maximize`."
        raise ModelError(f"`{chosen.ref.target}` is chosen under a conduct that differs within one firm", hint=hint)
    return derivative


def _expand_around(expr: Expr, name: str) -> Expr:
    """Multiplies out those brackets in `expr` that contain the quantity `name`, and no others.

    With the name "p", `t * (p - c)` becomes `t * p - t * c`.
    """
    args = children(expr)
    if expr.is_Add:
        return sympy.Add(*(_expand_around(term, name) for term in args))
    for i, factor in enumerate(args if expr.is_Mul else ()):
        if factor.is_Add and name in names_in(factor):
            cofactor = sympy.Mul(*args[:i], *args[i + 1 :])
            return sympy.Add(*(_expand_around(cofactor * term, name) for term in children(factor)))
    return expr


def _drop_known_tests(expr: Expr, known: tuple[Expr, ...]) -> Expr:
    """Simplifies the outermost `if`s of `expr`, given that all the `known` conditions are true."""
    simplified = {
        leaf: if_else(all_of(*(test for test in conjuncts(leaf.operands[0]) if test not in known)), *leaf.operands[1:])
        for leaf in outer_leaves(expr)
        if is_op(leaf, "if")
    }
    return expr.xreplace(simplified)
