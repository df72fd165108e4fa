"""Distributions of one value, as templates for their quantiles, probabilities and densities.

Each family is a function from the templates of its arguments to a `Distribution`. Its name and those of its parameters
are the language's own, and appear in messages. Special functions go by their names in `scipy.special`: `ndtr` is the
standard normal CDF, and `ndtri` its inverse.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import sympy
from sympy import exp, log, oo

from .arithmetic import clip, maximum
from .nodes import ONE, ZERO, Expr, Op, all_of, if_else, opaque

# A function of one value, from its template to that of the result.
_Curve = Callable[[Expr], Expr]
# How far a mixture's weights may add up to other than 1. It forgives rounding, but not 0.333 three times.
_WEIGHT_SUM_TOLERANCE = sympy.Float(1e-9)


@dataclass(frozen=True)
class Distribution:
    """A distribution with given arguments.

    Attributes:
        is_valid: The condition that the arguments are allowed.
        requirement: That condition in words. It completes an error message such as "`normal` needs ...".
        quantile: The inverse CDF, which turns a uniform number into a draw, or None if it has no formula.
        cdf: The probability of a value up to and including `x`.
        logpdf: The log of the density or, if the distribution is discrete, of the probability.
        is_discrete: Whether its values are whole numbers.
        is_integrable: Whether the firms of a continuum may draw from it. That needs integrals that have closed forms,
            or for which quadrature converges.
        upper_tail: `1 - cdf`, in a form that stays accurate far out, where the CDF rounds to 1.
        upper_quantile: The inverse of `upper_tail`.
        retained_probability: For a truncated distribution, the original one's probability between the ends.
        components: For a mixture, the weight and the distribution of each class.
    """

    is_valid: Expr
    requirement: str
    quantile: _Curve | None
    cdf: _Curve
    logpdf: _Curve
    is_discrete: bool = False
    is_integrable: bool = True
    upper_tail: _Curve | None = None
    upper_quantile: _Curve | None = None
    retained_probability: Expr = ONE
    components: tuple[tuple[Expr, Distribution], ...] = ()


def _between(lower: Expr, x: Expr, upper: Expr) -> Expr:
    return all_of(Op(">=", x, lower), Op("<=", x, upper))


def _times_log(factor: Expr, x: Expr) -> Expr:
    """Returns the template of `factor * log(x)`. It is 0 where `factor` is 0, even if `x` is 0 too."""
    return if_else(Op("==", factor, 0), ZERO, factor * log(opaque(x)) if x != 0 else -oo)


def _count_up_to(x: Expr, upper: Expr) -> Expr:
    """Returns the condition that `x` is a whole number from 0 to `upper`."""
    return all_of(_between(ZERO, x, upper), Op("==", x, Op("floor", x)))


def _of_log(curve: _Curve, otherwise: Expr) -> _Curve:
    """Returns the function that is `curve(log(x))` for a positive `x`, and `otherwise` for any other."""
    return lambda x: otherwise if x.is_extended_nonpositive else if_else(Op(">", x, 0), curve(log(x)), otherwise)


def normal(mean: Expr, sd: Expr) -> Distribution:
    """Returns the normal distribution with this mean and standard deviation."""
    return Distribution(
        Op(">=", sd, 0),
        "a standard deviation of 0 or more",
        lambda u: mean + sd * Op("ndtri", u),
        lambda x: Op("ndtr", (x - mean) / sd),
        lambda x: -(((x - mean) / sd) ** 2) / 2 - log(sd) - log(2 * sympy.pi) / 2,
        upper_tail=lambda x: Op("ndtr", (mean - x) / sd),
        upper_quantile=lambda u: mean - sd * Op("ndtri", u),
    )


def lognormal(mean: Expr, sd: Expr) -> Distribution:
    """Returns the distribution whose log is normal with this mean and standard deviation."""
    log_distribution = normal(mean, sd)
    return Distribution(
        log_distribution.is_valid,
        log_distribution.requirement,
        lambda u: exp(mean + sd * Op("ndtri", u)),
        _of_log(log_distribution.cdf, ZERO),
        _of_log(lambda y: log_distribution.logpdf(y) - y, -oo),
        upper_tail=_of_log(lambda y: Op("ndtr", (mean - y) / sd), ONE),
        upper_quantile=lambda u: exp(mean - sd * Op("ndtri", u)),
    )


def split_normal(mode: Expr, sd_below: Expr, sd_above: Expr, share_below: Expr | None = None) -> Distribution:
    """Returns the distribution made of the lower half of one normal and the upper half of another, joined at `mode`.

    `share_below` is the probability of the lower half. By default it is such that the density is continuous.
    """
    share = sd_below / (sd_below + sd_above) if share_below is None else share_below
    low, high = normal(mode, sd_below), normal(mode, sd_above)

    def by_side(x: Expr, below: Expr, above: Expr) -> Expr:
        return if_else(Op("<", x, mode), below, above)

    def quantile(probability_below: Expr, probability_above: Expr) -> Expr:
        """Returns the value with these probabilities below and above it. Passing both keeps each tail accurate."""
        below = sd_below * Op("ndtri", probability_below / (2 * share))
        above = -sd_above * Op("ndtri", probability_above / (2 - 2 * share))
        return mode + if_else(Op("<", probability_below, share), below, above)

    def lower_tail(x: Expr) -> Expr:
        return 2 * share * low.cdf(x)

    def upper_tail(x: Expr) -> Expr:
        return (2 - 2 * share) * Op("ndtr", (mode - x) / sd_above)

    return Distribution(
        all_of(Op(">", sd_below, 0), Op(">", sd_above, 0), Op(">", share, 0), Op("<", share, 1)),
        "positive standard deviations, and a share between 0 and 1",
        lambda u: quantile(u, 1 - u),
        lambda x: by_side(x, lower_tail(x), 1 - upper_tail(x)),
        lambda x: by_side(x, log(2 * share) + low.logpdf(x), log(2 - 2 * share) + high.logpdf(x)),
        upper_tail=lambda x: by_side(x, 1 - lower_tail(x), upper_tail(x)),
        upper_quantile=lambda u: quantile(1 - u, u),
    )


def pareto(shape: Expr, minimum: Expr = ONE) -> Distribution:
    """Returns the Pareto distribution, which exceeds x with probability (x / minimum)^-shape."""

    def upper_tail(x: Expr) -> Expr:
        return (maximum(x, minimum) / minimum) ** -shape

    return Distribution(
        all_of(Op(">", shape, 0), Op(">", minimum, 0)),
        "a positive shape and minimum",
        lambda u: minimum * (1 - u) ** (-1 / shape),
        lambda x: 1 - upper_tail(x),
        lambda x: if_else(Op(">=", x, minimum), log(shape) + shape * log(minimum) - (shape + 1) * log(x), -oo),
        upper_tail=upper_tail,
        upper_quantile=lambda u: minimum * u ** (-1 / shape),
    )


def exponential(rate: Expr) -> Distribution:
    """Returns the exponential distribution, with mean 1 / rate."""

    def upper_tail(x: Expr) -> Expr:
        return exp(-rate * maximum(x, ZERO))

    return Distribution(
        Op(">", rate, 0),
        "a positive rate",
        lambda u: -log(1 - u) / rate,
        lambda x: 1 - upper_tail(x),
        lambda x: if_else(Op(">=", x, 0), log(rate) - rate * x, -oo),
        upper_tail=upper_tail,
        upper_quantile=lambda u: -log(u) / rate,
        is_integrable=False,
    )


def gamma(shape: Expr, scale: Expr = ONE) -> Distribution:
    """Returns the gamma distribution, with mean shape * scale."""

    def logpdf(x: Expr) -> Expr:
        return _times_log(shape - 1, x) - x / scale - shape * log(scale) - Op("gammaln", shape)

    return Distribution(
        all_of(Op(">", shape, 0), Op(">", scale, 0)),
        "a positive shape and scale",
        lambda u: scale * Op("gammaincinv", shape, u),
        lambda x: if_else(Op(">", x, 0), Op("gammainc", shape, x / scale), ZERO),
        lambda x: if_else(Op(">=", x, 0), logpdf(x), -oo),
        is_integrable=False,
    )


def gumbel(location: Expr, scale: Expr) -> Distribution:
    """Returns the Gumbel distribution of maxima, with CDF exp(-exp(-(x - location) / scale))."""
    return Distribution(
        Op(">", scale, 0),
        "a positive scale",
        lambda u: location - scale * log(-log(u)),
        lambda x: exp(-exp((location - x) / scale)),
        lambda x: (location - x) / scale - exp((location - x) / scale) - log(scale),
        is_integrable=False,
    )


def frechet(shape: Expr, scale: Expr = ONE) -> Distribution:
    """Returns the Frechet distribution, with CDF exp(-(x / scale)^-shape) for x > 0."""
    log_distribution = gumbel(log(scale), 1 / shape)
    return Distribution(
        all_of(Op(">", shape, 0), Op(">", scale, 0)),
        "a positive shape and scale",
        lambda u: scale * (-log(u)) ** (-1 / shape),
        _of_log(log_distribution.cdf, ZERO),
        _of_log(lambda y: log_distribution.logpdf(y) - y, -oo),
        is_integrable=False,
    )


def uniform(lower: Expr, upper: Expr) -> Distribution:
    """Returns the uniform distribution between two ends."""
    return Distribution(
        Op("<=", lower, upper),
        "its lower end first",
        lambda u: lower + (upper - lower) * u,
        lambda x: clip((x - lower) / (upper - lower)),
        lambda x: if_else(_between(lower, x, upper), -log(upper - lower), -oo),
    )


def beta(a: Expr, b: Expr) -> Distribution:
    """Returns the beta distribution on [0, 1], with mean a / (a + b)."""

    def logpdf(x: Expr) -> Expr:
        log_normalizer = Op("gammaln", a + b) - Op("gammaln", a) - Op("gammaln", b)
        return log_normalizer + _times_log(a - 1, x) + _times_log(b - 1, 1 - x)

    return Distribution(
        all_of(Op(">", a, 0), Op(">", b, 0)),
        "positive shapes",
        lambda u: Op("betaincinv", a, b, u),
        lambda x: Op("betainc", a, b, clip(x)),
        lambda x: if_else(_between(ZERO, x, ONE), logpdf(x), -oo),
    )


def geometric(p: Expr) -> Distribution:
    """Returns the distribution of the number of failures before the first success, which may be 0."""
    return Distribution(
        all_of(Op(">", p, 0), Op("<=", p, 1)),
        "a probability in (0, 1]",
        lambda u: ZERO if p == 1 else Op("floor", log(1 - u) / log(1 - p)),
        lambda x: if_else(Op(">=", x, 0), 1 - (1 - p) ** (Op("floor", x) + 1), ZERO),
        lambda x: if_else(_count_up_to(x, oo), log(p) + _times_log(x, 1 - p), -oo),
        is_discrete=True,
    )


def binomial(n: Expr, p: Expr) -> Distribution:
    """Returns the distribution of the number of successes in `n` trials, each with probability `p`."""

    def logpdf(x: Expr) -> Expr:
        log_combinations = Op("gammaln", n + 1) - Op("gammaln", x + 1) - Op("gammaln", n - x + 1)
        return if_else(_count_up_to(x, n), log_combinations + _times_log(x, p) + _times_log(n - x, 1 - p), -oo)

    def cdf(x: Expr) -> Expr:
        inside = Op("betainc", n - Op("floor", x), Op("floor", x) + 1, 1 - p)
        return if_else(Op("<", x, 0), ZERO, if_else(Op(">=", x, n), ONE, inside))

    return Distribution(
        all_of(_count_up_to(n, oo), _between(ZERO, p, ONE)),
        "a whole number of trials and a probability",
        lambda u: Op("binomial_quantile", u, n, p),
        cdf,
        logpdf,
        is_discrete=True,
    )


def truncated(original: Distribution, lower: Expr, upper: Expr) -> Distribution:
    """Returns the distribution of `original`, conditional on a value from `lower` to `upper`, both included.

    Where `lower` is above the median, probabilities are computed from `original.upper_tail`, if there is one. Both CDFs
    may be close to 1 there, so their difference would lose its digits.
    """
    last_excluded = Op("ceil", lower) - 1 if original.is_discrete else lower
    cdf_at_lower = ZERO if lower == -oo else original.cdf(last_excluded)
    cdf_at_upper = ONE if upper == oo else original.cdf(upper)
    inverse, tail, inverse_tail = original.quantile, original.upper_tail, original.upper_quantile
    use_tail = Op(">", cdf_at_lower, 0.5) if tail and lower != -oo else ZERO
    tail_at_lower, tail_at_upper = ONE, ZERO
    if tail and use_tail != ZERO:
        tail_at_lower, tail_at_upper = tail(lower), ZERO if upper == oo else tail(upper)
    probability = if_else(use_tail, tail_at_lower - tail_at_upper, cdf_at_upper - cdf_at_lower)

    def quantile(inverse: _Curve, u: Expr) -> Expr:
        from_top = inverse_tail(tail_at_lower - u * probability) if inverse_tail else ZERO
        return if_else(use_tail, from_top, inverse(cdf_at_lower + u * probability))

    def cdf(x: Expr) -> Expr:
        from_top = tail_at_lower - tail(x) if tail else ZERO
        return clip(if_else(use_tail, from_top, original.cdf(x) - cdf_at_lower) / probability)

    return Distribution(
        all_of(original.is_valid, Op(">", probability, 0)),
        f"{original.requirement}, and some probability between its ends",
        partial(quantile, inverse) if inverse else None,
        cdf,
        lambda x: if_else(_between(lower, x, upper), original.logpdf(x) - log(probability), -oo),
        original.is_discrete,
        retained_probability=probability,
    )


def mixture(weights: list[Expr], components: list[Distribution]) -> Distribution:
    """Returns the finite mixture that takes each component with the probability in `weights`. It has no quantile."""
    pairs = tuple(zip(weights, components, strict=True))
    adds_up = _between(-_WEIGHT_SUM_TOLERANCE, sympy.Add(*weights) - 1, _WEIGHT_SUM_TOLERANCE)
    return Distribution(
        all_of(adds_up, *(Op(">=", weight, 0) for weight in weights), *(x.is_valid for x in components)),
        "weights from 0 up that add up to 1, and valid parts",
        None,
        lambda x: sympy.Add(*(weight * component.cdf(x) for weight, component in pairs)),
        lambda x: log(sympy.Add(*(weight * exp(component.logpdf(x)) for weight, component in pairs))),
        all(component.is_discrete for component in components),
        components=pairs,
    )


def posterior(distribution: Distribution, x: Expr, number: Expr, otherwise: Expr) -> Expr:
    """Returns the probability, by Bayes' rule, that `x` was drawn from class `number` of a mixture.

    The classes are the components of `distribution`, numbered from 1. Where `number` is out of range, the template
    `otherwise` takes the place of the numerator.
    """
    densities = [weight * exp(component.logpdf(x)) for weight, component in distribution.components]
    numerator = otherwise
    for position, density in reversed(list(enumerate(densities, 1))):
        is_class = sympy.Integer(bool(number - position == 0)) if number.is_Number else Op("==", number, position)
        numerator = if_else(is_class, density, numerator)
    return numerator / sympy.Add(*densities)


# The families that a model may name.
FAMILIES: dict[str, Callable[..., Distribution]] = {
    family.__name__: family
    for family in (
        normal,
        lognormal,
        split_normal,
        pareto,
        frechet,
        gamma,
        gumbel,
        exponential,
        uniform,
        beta,
        geometric,
        binomial,
    )
}
