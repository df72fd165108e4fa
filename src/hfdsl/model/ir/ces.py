"""The CES mean as a template that is smooth through its Cobb-Douglas limit.

With S the weighted mean of x^rho, the result is S^(1/rho), which loses its digits as rho nears 0. There it is instead
exp(B / exprel(log S)), where B is the mean of boxcox(x, rho) = (x^rho - 1) / rho and exprel(z) = (e^z - 1) / z. The two
are equal for every rho, so the switch between them has no slope, and no solver or estimator sees a kink.

The switches are factors of 0 or 1 in exponents, and not `if`s, so that the result stays a product of powers.
"""

from collections.abc import Callable, Sequence

import sympy

from .algebra import logarithm
from .arithmetic import power
from .nodes import ONE, ZERO, Expr, Leaf, Op, Reduce, is_op
from .rewrite import all_leaves, map_leaves
from .visits import once_per_traversal

# The Box-Cox form is used where |rho| is below this. Beyond it, the second derivative of S^(1/rho) in rho still has
# ten digits.
RHO_NEAR_ZERO = 0.01
# The operators that are 1 where `rho` is near zero, and 1 where a weight is not zero.
CES_SWITCHES = ("near_zero", "is_nonzero")
# The message and the hint for an infinite `rho`.
INFINITE_RHO_ERROR = "`ces` needs a finite `rho`", "For the limits, write `min(...)` or `max(...)`."

# Given a function `term(x, included)`, returns its weighted mean over the inputs `x`. `included` is the input's
# `weight_indicator`.
WeightedMean = Callable[[Callable[[Expr, Expr], Expr]], Expr]


def ces(rho: Expr, mean: WeightedMean) -> Expr:
    """Returns the template of the CES mean `mean(x^rho)^(1/rho)`.

    `mean` takes the weighted mean over the inputs `x` (see `WeightedMean`). In general the result is the power form
    times the Box-Cox form. Where `rho` is near zero the first factor is 1, and elsewhere the second is.
    """
    if rho.is_Number:
        is_near_zero = ONE if abs(rho) < RHO_NEAR_ZERO else ZERO
    else:
        is_near_zero = Op("near_zero", rho)
    # An input with no weight is raised to the power 0. If it were 0 itself, its term would otherwise have no value.
    mean_power = mean(lambda x, included: power(x, rho * included))
    power_form = power(mean_power, (1 - is_near_zero) / (rho + is_near_zero))
    if is_near_zero == ZERO:
        return power_form
    if rho == ZERO:
        return sympy.exp(mean(lambda x, included: logarithm(power(x, included))))
    mean_boxcox = mean(lambda x, included: _boxcox(power(x, is_near_zero * included), rho))
    return power_form * sympy.exp(mean_boxcox / Op("exprel", logarithm(power(mean_power, is_near_zero)), 0))


def _boxcox(x: Expr, rho: Expr) -> Expr:
    return ZERO if x == ONE else Op("boxcox", x, rho)


def weight_indicator(weight: Expr, is_fixed: bool) -> Expr:
    """Returns a template that is 0 where `weight` is 0, and 1 elsewhere.

    `is_fixed` says whether the weight is known before solving. If it is not, the weight is assumed to be nonzero.
    """
    if weight.is_Number:
        return ZERO if weight.is_zero else ONE
    return Op("is_nonzero", weight) if is_fixed else ONE


def listed_mean(weights: Sequence[Expr], inputs: Sequence[Expr], is_fixed: Callable[[Expr], bool]) -> WeightedMean:
    """Returns the `WeightedMean` over inputs that are written out one by one, as in `ces(rho, a, K, 1 - a, L)`.

    There `weights` are `a` and `1 - a`, and `inputs` are `K` and `L`. `is_fixed(weight)` says whether a weight is known
    before solving.
    """

    def mean(term: Callable[[Expr, Expr], Expr]) -> Expr:
        pairs = zip(weights, inputs, strict=True)
        terms = (weight * term(x, weight_indicator(weight, is_fixed(weight))) for weight, x in pairs)
        return sympy.Add(*terms) / sympy.Add(*weights)

    return mean


def has_ces_switch(expression: Expr) -> bool:
    """Returns whether `expression` holds a CES mean that tests for a `rho` near zero or for a weight of zero."""
    return any(is_op(leaf, *CES_SWITCHES) for leaf in all_leaves(expression))


@once_per_traversal
def without_ces_switches(expression: Expr) -> Expr:
    """Writes each CES mean in its textbook form, for display, as if no `rho` were near 0 and no weight were 0."""

    def change(leaf: Leaf) -> Expr:
        if is_op(leaf, *CES_SWITCHES):
            return ZERO if leaf.operator == "near_zero" else ONE
        if not has_ces_switch(leaf):
            return leaf
        if isinstance(leaf, Reduce):
            reduction = leaf.map_body(without_ces_switches)
            return ZERO if leaf.body.kind == "sum" and reduction.body.operands[0] == ZERO else reduction
        operands = tuple(map(without_ces_switches, leaf.operands))
        return _boxcox(*operands) if is_op(leaf, "boxcox") else leaf.with_contents(leaf.indices, operands)

    return map_leaves(expression, change)
