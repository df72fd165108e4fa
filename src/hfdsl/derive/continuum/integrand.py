"""Takes the mean of a template over the firms of a continuum.

Each uniform number behind the firm's draws is written as a function of a standard normal or a standard exponential
draw. The integrand is then split by its conditions, expanded, and integrated term by term.
"""

from collections.abc import Collection, Mapping
from functools import cache, lru_cache

import sympy

from hfdsl.errors import ModelError
from hfdsl.model.ir.nodes import (
    CACHE_SIZE,
    OPAQUE,
    ZERO,
    Expr,
    Index,
    IndexLetter,
    Leaf,
    Op,
    Reduce,
    Text,
    Uniform,
    all_of,
    if_else,
    is_op,
    is_sum,
    operands_of,
)
from hfdsl.model.ir.printing import Printer
from hfdsl.model.ir.rewrite import (
    build_reduction,
    letters_in,
    map_leaves,
    map_operand_leaves,
    open_reduction,
    outer_leaves,
    replace_leaves,
    substitute_indices,
)
from hfdsl.model.ir.visits import once_per_traversal
from .expansion import Expansion
from .expectation import expected_value
from .regions import split_integrand

# A model's integrals hold few different sets of draws, and each expansion keeps all its results.
_MAX_CACHED_EXPANSIONS = 32


def mean_over_firms(firm: IndexLetter, integrand: Expr, printer: Printer, sector_index: Mapping[Index, Index]) -> Expr:
    """Returns an expression for the mean of `integrand` over one firm's draws. The result does not contain `firm`.

    Args:
        firm: The letter over the continuum.
        integrand: A template in which the firm enters through its draws alone.
        printer: Writes an expression in the model's own names, for messages.
        sector_index: Maps the parent of `firm`, if it has one, to the index that stands for it outside the integral.
    """
    for leaf in leaves_outside_reductions(integrand):
        if isinstance(leaf, Reduce) and firm in letters_in(leaf):
            return _swap_with_inner_sum(firm, integrand, leaf, printer, sector_index)
    integrand, draws = _in_standard_draws(firm, _truncations_as_conditions(firm, integrand))
    if firm in letters_in(replace_leaves(integrand, dict.fromkeys(draws, Text("draw")))):
        # With its draws blanked out, the integrand still reads the firm, so it varies in some other way.
        raise ModelError("the firms of a continuum differ only by their draws", hint="Declare the difference with `~`.")
    expansion = _expansion_in(frozenset(draws))
    means = []
    for piece in split_integrand(integrand, expansion):
        mean = sympy.Add(*(expected_value(term, piece.cutoffs, printer) for term in expansion.terms(piece.value)))
        means.append(if_else(all_of(*piece.conditions), mean, ZERO))
    return sympy.Add(*means)


@lru_cache(_MAX_CACHED_EXPANSIONS)
def _expansion_in(draws: frozenset[Expr]) -> Expansion:
    """Returns one `Expansion` for these draws, so that integrals and scenarios share what it has worked out."""
    return Expansion(draws)


def move_conditions_inside(firm: IndexLetter, summand: Expr, conditions: list[Expr]) -> tuple[Expr, list[Expr]]:
    """Moves the `conditions` of a sum that read the letter `firm` into its `summand`.

    Returns the new summand, which is 0 where one of those conditions fails, and the conditions that do not read `firm`.
    """
    inside = all_of(*(condition for condition in conditions if firm in letters_in(condition)))
    return if_else(inside, summand, ZERO), [condition for condition in conditions if firm not in letters_in(condition)]


def at_median_draws(expression: Expr, continua: Collection[str]) -> Expr:
    """Returns `expression` for the median firm of each of the sets that are named in `continua`.

    Every draw is a function of uniform random numbers. The median firm is the one for which they are all 1/2.
    """

    @cache
    def change(leaf: Leaf) -> Expr:
        if isinstance(leaf, Uniform) and any(letter.set in continua for letter in letters_in(leaf)):
            return sympy.S.Half
        if is_op(leaf, "given", "exponential level"):
            # The last operand of these markers is the plain formula in the uniform number.
            return map_leaves(leaf.operands[-1], change)
        return map_operand_leaves(leaf, change)

    return map_leaves(expression, change)


@lru_cache(CACHE_SIZE)
def leaves_outside_reductions(expression: Expr) -> tuple[Leaf, ...]:
    """Returns the distinct leaves, also those inside operations but not inside reductions, outermost first."""
    leaves: list[Leaf] = []
    for leaf in outer_leaves(expression):
        leaves += [leaf, *(inner for operand in leaf.operands for inner in leaves_outside_reductions(operand))]
    return tuple(dict.fromkeys(leaves))


def _in_standard_draws(firm: IndexLetter, integrand: Expr) -> tuple[Expr, list[Expr]]:
    """Rewrites `integrand` in standard normal and standard exponential draws, and returns it with those draws.

    Each draw of `firm` is a function of a uniform number `u`. For a Pareto draw, `u` becomes `1 - exp(-t)` with `t`
    exponential. For any other, it becomes `Phi(z)` with `z` normal. Raises a `ModelError` if the integrand reads one
    draw at two different indices.
    """
    uniforms = [x for x in leaves_outside_reductions(integrand) if isinstance(x, Uniform) and firm in letters_in(x)]
    if len({uniform.stream for uniform in uniforms}) < len(uniforms):
        raise ModelError("an integral cannot hold one draw at two different indices")
    draws: list[Expr] = []
    for uniform in uniforms:
        normal, exponential = Op("normal draw", uniform), Op("exponential draw", uniform)
        pareto_level = Op("exponential level", uniform)
        draws.append(exponential if pareto_level in leaves_outside_reductions(integrand) else normal)
        forms = {pareto_level: 1 - sympy.exp(-exponential), Op("ndtri", uniform): normal, uniform: Op("ndtr", normal)}
        integrand = replace_leaves(integrand, forms)
    return _with_exact_tails(integrand), draws


@once_per_traversal
def _with_exact_tails(expression: Expr) -> Expr:
    """Rewrites `ndtri(ndtr(x))` as `x`, and `1 - ndtr(x)` as `ndtr(-x)`, since `ndtr(x)` rounds to 1 far out.

    Both forms arise in the margins of a Gaussian copula.
    """

    def change(leaf: Leaf) -> Expr:
        if is_op(leaf, "ndtri") and is_op(probability := leaf.operands[0], "ndtr"):
            return probability.operands[0]
        return leaf.map_operands(_with_exact_tails) if isinstance(leaf, Op) else leaf

    if not any(is_op(leaf, "ndtr") for leaf in leaves_outside_reductions(expression)):
        return expression
    expression = map_leaves(expression, change)
    complements = {1 - x: Op("ndtr", -x.operands[0]) for x in outer_leaves(expression) if is_op(x, "ndtr")}
    return expression.xreplace(complements)


def _truncations_as_conditions(firm: IndexLetter, integrand: Expr) -> Expr:
    """Returns an integrand with the same mean as `integrand`, in which no draw of `firm` is truncated.

    It uses `E[g(x) | x in A] = E[g(x) * 1(x in A)] / P(A)`. A truncated draw is a leaf `given(x, x in A, P(A), q)`,
    where `q` gives the truncated draw as a function of its uniform number.
    """
    while truncations := [
        x for x in leaves_outside_reductions(integrand) if is_op(x, "given") and firm in letters_in(x)
    ]:
        untruncated, is_inside, probability, quantile = truncations[0].operands
        uniform = next(leaf for leaf in leaves_outside_reductions(quantile) if isinstance(leaf, Uniform))
        nested = {inner for leaf in truncations for inner in leaves_outside_reductions(leaf)[1:]}
        of_same_draw = [x for x in truncations if uniform in leaves_outside_reductions(x) and x not in nested]
        if len(of_same_draw) > 1:
            # Two scenarios truncate one draw, perhaps at different places. A firm then keeps its rank in both.
            integrand = replace_leaves(integrand, {leaf: leaf.operands[3] for leaf in of_same_draw})
        else:
            integrand = if_else(is_inside, replace_leaves(integrand, {truncations[0]: untruncated}), ZERO) / probability
    return integrand


def _swap_with_inner_sum(
    firm: IndexLetter, integrand: Expr, inner_sum: Reduce, printer: Printer, sector_index: Mapping[Index, Index]
) -> Expr:
    """Returns the mean of `integrand` over the draws of `firm`, by moving the mean inside `inner_sum`.

    `inner_sum` is a sum in the integrand that reads the firm, such as its sales over destinations. The rule is `E[a + b
    * sum_j x_j] = E[a] + sum_j E[b * x_j]`, so a `ModelError` is raised unless the integrand is linear in the sum.
    `printer` and `sector_index` are passed on to `mean_over_firms`.
    """
    if not is_sum(inner_sum) or not _is_linear_in(integrand, inner_sum):
        message = "an integrand must be linear in a sum that depends on the firm"
        raise ModelError(message, hint="Use a sample: `count n mass J / n`.")
    bound, conditions, summand = open_reduction(inner_sum)
    summand, *tests = (substitute_indices(template, sector_index) for template in (summand, *conditions))
    summand, outer_conditions = move_conditions_inside(firm, summand, tests)
    intercept = mean_over_firms(firm, replace_leaves(integrand, {inner_sum: ZERO}), printer, sector_index)
    term = mean_over_firms(firm, _linear_part(integrand, inner_sum, summand), printer, sector_index)
    return intercept + build_reduction("sum", bound, outer_conditions, term)


@once_per_traversal
def _is_linear_in(expression: Expr, leaf: Leaf) -> bool:
    """Returns whether the expression is `a + b * leaf`, where `a` and `b` do not hold the leaf."""
    holding = [operand for operand in operands_of(expression) if leaf in leaves_outside_reductions(operand)]
    is_linear_operation = (
        expression.is_Add
        or (expression.is_Mul and len(holding) == 1)
        or is_op(expression, OPAQUE)
        or (is_op(expression, "if") and expression.operands[0] not in holding)
    )
    return not holding or (is_linear_operation and all(_is_linear_in(operand, leaf) for operand in holding))


@once_per_traversal
def _linear_part(expression: Expr, leaf: Leaf, replacement: Expr) -> Expr:
    """Returns `b * replacement` for an expression that is `a + b * leaf`."""
    if expression == leaf:
        return replacement
    if leaf not in leaves_outside_reductions(expression):
        return ZERO
    if is_op(expression, "if"):
        return if_else(expression.operands[0], *(_linear_part(x, leaf, replacement) for x in expression.operands[1:]))
    operands = operands_of(expression)
    if expression.is_Mul:
        factors = (_linear_part(x, leaf, replacement) if leaf in leaves_outside_reductions(x) else x for x in operands)
        return sympy.Mul(*factors)
    return sympy.Add(*(_linear_part(operand, leaf, replacement) for operand in operands))
