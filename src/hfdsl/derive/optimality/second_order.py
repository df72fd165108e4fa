"""Differentiates first-order conditions once more, with prices responding as each market's conduct says.

The result is the Hessian of the Lagrangian and the gradients of the binding constraints. At a maximum, the Hessian is
negative semidefinite along those constraints. Only one row's choices vary at a time, such as a firm's sales in one
country together with its labor, so the test is necessary but not sufficient.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import sympy

from hfdsl.derive.markets.block import MONOPOLISTIC
from hfdsl.derive.markets.conduct import MarketConduct
from hfdsl.derive.markets.held_fixed import find_held_sums, hold_sums
from hfdsl.derive.markets.margins import inline_quantities
from hfdsl.derive.markets.nested_response import NestedResponse
from hfdsl.derive.markets.nesting import Nesting, NotNested
from hfdsl.derive.markets.owners import with_owner_tests_answered
from hfdsl.derive.markets.partials import differentiate_by_occurrence, partial_derivative
from hfdsl.derive.symbolic.linear_systems import skip_factoring
from hfdsl.errors import ModelError
from hfdsl.model.ir.model import CheckedModel, Curvature, CurvatureChoice
from hfdsl.model.ir.nodes import FALSE, TRUE, ZERO, Expr, IndexLetter, Op, Ref, all_of, if_else
from hfdsl.model.ir.rewrite import all_leaves, inline_references, letters_in, names_in, substitute_indices
from hfdsl.model.ir.statements import ChoiceVariable, Conduct, Domain, Equation, Market, Maximization, Quantity

# An inequality binds if its sides are this close, relative to their size. It is well above the solver's error, since a
# binding constraint that is missed leaves a direction open in which the problem need not be concave.
_BINDING_TOLERANCE = 1e-6


def derive_curvatures(model: CheckedModel, conditions: Mapping[ChoiceVariable, Equation]) -> Iterator[Curvature]:
    """Yields the Hessians and constraint gradients that are needed to check each problem's second-order conditions.

    A problem has one `Curvature` for each set of index letters of its choices that is not part of a larger such set.
    With the choices `y[f, j]` and `l[f]`, there is one, whose rows are `(f, j)`. What has no closed form is left out.

    `conditions` has each choice's first-order condition. The markups and markdowns in `model` must have their formulas.
    """
    for problem in model.maximizations:
        domains = {frozenset(x.domain.letters): x.domain for x in reversed(problem.choices)}
        for letters, rows in domains.items():
            if any(letters < finer for finer in domains):
                continue
            varied = {x: conditions[x] for x in problem.choices if _can_vary_for_one_row(x, letters, problem, model)}
            with suppress(ModelError):
                if curvature := _derive_curvature(problem, rows, varied, model):
                    yield curvature


def _can_vary_for_one_row(
    chosen: ChoiceVariable, letters: frozenset[IndexLetter], problem: Maximization, model: CheckedModel
) -> bool:
    """Returns whether the choice `chosen` can be varied for a single row, which `letters` index, on its own.

    The row's letters must identify one cell of the choice. Each constraint that reads the choice must read only that
    cell or a sum over cells, and must have no index that the choice lacks.
    """
    for constraint in problem.constraints:
        for occurrence in differentiate_by_occurrence(constraint.residual, [chosen.ref.target], model):
            pairs = zip(occurrence.ref.indices, chosen.ref.indices, strict=True)
            is_same_cell = all(index == wanted or index in occurrence.bound for index, wanted in pairs)
            if not is_same_cell or not set(constraint.domain.letters) <= set(chosen.domain.letters):
                return False
    return set(chosen.domain.letters) <= letters


def _derive_curvature(
    problem: Maximization, rows: Domain, conditions: dict[ChoiceVariable, Equation], model: CheckedModel
) -> Curvature | None:
    """Returns the Hessian of the problem's Lagrangian, and its constraints' gradients, for each of the `rows`.

    `conditions` maps the choices to differentiate by to their first-order conditions. The result is None if the Hessian
    is zero. It is also None if the rows are not a continuum's firms, but the conditions or constraints are indexed by a
    continuum.
    """
    constraints = [x for x in problem.constraints if set(x.domain.letters) <= set(rows.letters)]
    margins = {market.margin_name: model.quantities[market.margin_name] for market in model.markets}
    residuals = [inline_quantities(x.residual, margins) for x in (*conditions.values(), *constraints)]
    sets_read = {index.set for residual in residuals for leaf in all_leaves(residual) for index in leaf.indices}
    if model.continua.isdisjoint(rows.sets) and not model.continua.isdisjoint(sets_read):
        return None
    # The columns of the residuals' Jacobian, for the choices that have one in closed form.
    columns = {x: column for x in conditions if (column := _jacobian_column(residuals, x, rows, model)) is not None}
    # Most conditions hold for every choice, and testing them again would take a pass over the data each.
    common = tuple(test for test in rows.conditions if all(test in x.domain.conditions for x in columns))

    def exists(domain: Domain) -> Expr:
        """Returns the condition that a cell of `domain` exists, leaving out the tests that all choices share."""
        return all_of(*(test for test in domain.conditions if test not in common))

    def jacobian_row(i: int, applies: Expr) -> tuple[Expr, ...]:
        """Returns the derivatives of residual `i` by each choice. They are 0 where `applies` fails."""
        return tuple(if_else(all_of(applies, exists(x.domain)), column[i], ZERO) for x, column in columns.items())

    choices = tuple(_build_curvature_choice(x, exists(x.domain), conditions[x], model) for x in columns)
    hessian = tuple(jacobian_row(i, exists(x.domain)) for i, x in enumerate(conditions) if x in columns)
    gradients = tuple(
        jacobian_row(i, all_of(exists(x.domain), TRUE if x.relation == "=" else _binding_condition(x.left, x.right)))
        for i, x in enumerate(constraints, start=len(conditions))
    )
    is_flat = all(entry == ZERO for row in hessian for entry in row)
    return None if is_flat else Curvature(Domain(rows.letters, common), choices, hessian, gradients, problem.origin)


def _binding_condition(left: Expr, right: Expr) -> Expr:
    """Returns the condition that the two sides of an inequality are equal, within the tolerance."""
    return Op("<=", Op("abs", left - right), _BINDING_TOLERANCE * (Op("abs", left) + Op("abs", right)) + 1e-12)


def _build_curvature_choice(
    chosen: ChoiceVariable, exists: Expr, first_order: Equation, model: CheckedModel
) -> CurvatureChoice:
    """Returns what the second-order check needs to know about one choice: its value, and whether it is off its bounds.

    `exists` is the condition that a row has this choice. The sides of `first_order`, the choice's first-order
    condition, give the scale for the check. For a chosen price, the value is that of the market's quantity.
    """
    variable = model.quantities[chosen.ref.target]
    bounds = variable.bounds
    ends = zip((bounds.lower, bounds.upper), bounds.closed, (bounds.has_lower, bounds.has_upper), strict=True)
    closed_ends = [end for end, is_closed, is_finite in ends if is_closed and is_finite]
    limits = [variable.domain.instantiate(end, chosen.ref.indices) for end in closed_ends]
    is_off_bounds = [Op("not", _binding_condition(chosen.ref, limit)) for limit in limits]
    size = if_else(exists, Op("abs", first_order.left) + Op("abs", first_order.right), ZERO)
    market = _find_market(chosen, model)
    name = market.quantity.target if market and market.price.target == chosen.ref.target else chosen.ref.target
    value = if_else(exists, Ref(name, chosen.ref.indices), ZERO)
    return CurvatureChoice(value, all_of(exists, *is_off_bounds), size, bounds.has_lower or bounds.has_upper)


def _find_market(chosen: ChoiceVariable, model: CheckedModel) -> Market | None:
    return next((market for market in model.markets if chosen.ref.target in market.variables), None)


def _jacobian_column(
    residuals: Sequence[Expr], chosen: ChoiceVariable, rows: Domain, model: CheckedModel
) -> list[Expr] | None:
    """Returns the total derivative of each residual with respect to one choice, with the market responding.

    If the choice is a price, the derivative is taken with respect to the quantity. If the choice is a market's
    variable, the result is None in two cases: the market is not nested, or the choice is not indexed exactly as `rows`
    and the market's own rows are.
    """
    market = _find_market(chosen, model)
    if market is None:
        return [partial_derivative(x, chosen.ref, model, list(chosen.decision_maker.values())) for x in residuals]
    conduct = MarketConduct(model, market)
    to_rows, control = conduct.to_rows(chosen), conduct.control_for(chosen)
    row_letters = set(market.rows.letters)
    if set(chosen.domain.letters) != set(rows.letters) or set(to_rows.values()) != row_letters:
        return None
    residuals = [substitute_indices(x, to_rows) for x in residuals]
    column = [partial_derivative(x, control, model, conduct.firm) for x in residuals]
    responding = set(market.variables) - {x.target for x in conduct.controls}
    affected = [i for i, x in enumerate(residuals) if names_in(x) & responding and letters_in(x) <= row_letters]
    try:
        totals = _total_derivatives([residuals[i] for i in affected], [column[i] for i in affected], control, conduct)
    except NotNested:
        return None
    for i, total in zip(affected, totals, strict=True):
        column[i] = total
    return [substitute_indices(x, conduct.from_rows(chosen)) for x in column]


def _total_derivatives(exprs: list[Expr], partials: list[Expr], control: Ref, conduct: MarketConduct) -> list[Expr]:
    """Returns the total derivative of each of the `exprs` by `control`, under each row's own conduct.

    `partials` has their partial derivatives, which are the result for a competitive row. Raises `NotNested` if the
    market's responses have no closed form.
    """
    market, derivatives = conduct.market, [ZERO] * len(exprs)
    for branch in reversed(market.conduct if exprs else ()):
        in_branch = partials
        if branch.word != "competitive":
            if_alone = with_owner_tests_answered(exprs, market, FALSE)
            in_branch = _differentiate_by_elimination(if_alone, control, replace(branch, owner=None), conduct)
        if branch.word == "monopolistic":
            corrections = [_effect_through_firm_sums(x, control, market, conduct.model) for x in exprs]
            in_branch = [sympy.Add(*terms) for terms in zip(in_branch, corrections, strict=True)]
        if branch.owner is not None:
            # Sums run owner by owner over all rivals, so those with no owner must count as a group too.
            owner, *if_owned = (
                inline_references(x, names_in(branch.owner), lambda ref: if_else(Op("exists", ref), ref, -sympy.oo))
                for x in (branch.owner, *with_owner_tests_answered(exprs, market, TRUE))
            )
            owned = _differentiate_by_elimination(if_owned, control, replace(branch, owner=owner), conduct)
            in_branch = [if_else(Op("exists", branch.owner), *cases) for cases in zip(owned, in_branch, strict=True)]
        derivatives = [if_else(branch.condition, *cases) for cases in zip(in_branch, derivatives, strict=True)]
    return derivatives


def _effect_through_firm_sums(expr: Expr, control: Ref, market: Market, model: CheckedModel) -> Expr:
    """Returns the part of a monopolistic firm's derivative of `expr` by `control` that elimination misses.

    The elimination holds every sum over firms fixed. But a sum that is specific to the firm, such as its total distance
    from its rivals, is no aggregate, and does change with the firm's control. The result is the derivative through such
    sums.
    """
    conduct = MarketConduct(model, market)
    block = conduct.block(MONOPOLISTIC)
    if not conduct.firm or next(find_held_sums(expr, block), None) is None:
        return ZERO
    perceived = conduct.held_aggregates.hold_in_lagrangian(ZERO, expr)
    all_held = hold_sums(perceived, market.variables, lambda total, _: not block.responds(total))
    if perceived == all_held:
        return ZERO
    through_all = partial_derivative(perceived, control, model, block.firm)
    return through_all - partial_derivative(all_held, control, model, block.firm)


def _differentiate_by_elimination(
    exprs: list[Expr], control: Ref, branch: Conduct, conduct: MarketConduct
) -> list[Expr]:
    """Returns each expression's total derivative in the control, under one branch of a market's conduct.

    Each expression becomes one more variable of the market, so that the nested elimination gives its response.

    Raises:
        NotNested: If the market with those variables is not nested.
    """
    market, model = conduct.market, conduct.model
    variables = [Quantity(f"#watched{i}", "var", market.rows, market.origin) for i in range(len(exprs))]
    equations = [Equation(x.ref, value, market.rows, market.origin) for x, value in zip(variables, exprs, strict=True)]
    by_name = {x.name: x for x in variables}
    market = replace(market, variables=(*market.variables, *by_name), equations=(*market.equations, *equations))
    block = MarketConduct(replace(model, quantities={**model.quantities, **by_name}), market).block(branch)
    with skip_factoring():
        response = NestedResponse(block, Nesting(block), branch.owner)
        return [response.response_of(x.ref, control) / block.unit(control) for x in variables]
