"""Distributions of one value, as templates for their quantiles, probabilities and densities."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import sympy
from sympy import exp, log, oo

from .arithmetic import clipped, extreme
from .nodes import ONE, ZERO, Expr, Op, all_of, choice, opaque

_Curve = Callable[[Expr], Expr]


@dataclass(frozen=True)
class Distribution:
    """`valid` is the condition on its arguments, and `rule` says it in words.

    `upper_tail` and `upper_quantile` count probability from the top, for far tails where 1 - cdf rounds to zero.
    """

    valid: Expr
    rule: str
    quantile: _Curve | None
    cdf: _Curve
    logpdf: _Curve
    discrete: bool = False
    # Whether a continuum can have it: its integrals have closed forms, or quadrature settles on them.
    integrable: bool = True
    upper_tail: _Curve | None = None
    upper_quantile: _Curve | None = None
    kept_probability: Expr = ONE
    classes: tuple[tuple[Expr, Distribution], ...] = ()


def _between(lower: Expr, x: Expr, upper: Expr) -> Expr:
    return all_of(Op(">=", x, lower), Op("<=", x, upper))


def _times_log(factor: Expr, x: Expr) -> Expr:
    return choice(Op("==", factor, 0), ZERO, factor * log(opaque(x)) if x != 0 else -oo)


def _counts(x: Expr, upper: Expr) -> Expr:
    return all_of(_between(ZERO, x, upper), Op("==", x, Op("floor", x)))


def _of_log(curve: _Curve, otherwise: Expr) -> _Curve:
    return lambda x: otherwise if x.is_extended_nonpositive else choice(Op(">", x, 0), curve(log(x)), otherwise)


def normal(mean: Expr, sd: Expr) -> Distribution:
    def below(x: Expr, sign: int = 1) -> Expr:
        return Op("ndtr", sign * (x - mean) / sd)

    return Distribution(
        Op(">=", sd, 0),
        "a standard deviation of 0 or more",
        lambda u: mean + sd * Op("ndtri", u),
        below,
        lambda x: -(((x - mean) / sd) ** 2) / 2 - log(sd) - log(2 * sympy.pi) / 2,
        upper_tail=lambda x: below(x, -1),
        upper_quantile=lambda u: mean - sd * Op("ndtri", u),
    )


def lognormal(mean: Expr, sd: Expr) -> Distribution:
    logs = normal(mean, sd)
    return Distribution(
        logs.valid,
        logs.rule,
        lambda u: exp(mean + sd * Op("ndtri", u)),
        _of_log(logs.cdf, ZERO),
        _of_log(lambda y: logs.logpdf(y) - y, -oo),
        upper_tail=_of_log(lambda y: Op("ndtr", (mean - y) / sd), ONE),
        upper_quantile=lambda u: exp(mean - sd * Op("ndtri", u)),
    )


def split_normal(mode: Expr, sd_below: Expr, sd_above: Expr, share_below: Expr = None) -> Distribution:
    """Halves of two normals. Unless their shares are given, they meet at one height."""
    share = sd_below / (sd_below + sd_above) if share_below is None else share_below
    low, high = normal(mode, sd_below), normal(mode, sd_above)

    def sides(x: Expr, below: Expr, above: Expr) -> Expr:
        return choice(Op("<", x, mode), below, above)

    def at_level(lower: Expr, upper: Expr) -> Expr:
        below, above = sd_below * Op("ndtri", lower / (2 * share)), -sd_above * Op("ndtri", upper / (2 - 2 * share))
        return mode + choice(Op("<", lower, share), below, above)

    def tails(x: Expr) -> tuple[Expr, Expr]:
        return 2 * share * low.cdf(x), (2 - 2 * share) * Op("ndtr", (mode - x) / sd_above)

    return Distribution(
        all_of(Op(">", sd_below, 0), Op(">", sd_above, 0), Op(">", share, 0), Op("<", share, 1)),
        "positive standard deviations, and a share between 0 and 1",
        lambda u: at_level(u, 1 - u),
        lambda x: sides(x, tails(x)[0], 1 - tails(x)[1]),
        lambda x: sides(x, log(2 * share) + low.logpdf(x), log(2 - 2 * share) + high.logpdf(x)),
        upper_tail=lambda x: sides(x, 1 - tails(x)[0], tails(x)[1]),
        upper_quantile=lambda u: at_level(1 - u, u),
    )


def pareto(shape: Expr, minimum: Expr = ONE) -> Distribution:
    def above(x: Expr) -> Expr:
        return (extreme("max", [x, minimum]) / minimum) ** -shape

    return Distribution(
        all_of(Op(">", shape, 0), Op(">", minimum, 0)),
        "a positive shape and minimum",
        lambda u: minimum * (1 - u) ** (-1 / shape),
        lambda x: 1 - above(x),
        lambda x: choice(Op(">=", x, minimum), log(shape) + shape * log(minimum) - (shape + 1) * log(x), -oo),
        upper_tail=above,
        upper_quantile=lambda u: minimum * u ** (-1 / shape),
    )


def exponential(rate: Expr) -> Distribution:
    def above(x: Expr) -> Expr:
        return exp(-rate * extreme("max", [x, ZERO]))

    return Distribution(
        Op(">", rate, 0),
        "a positive rate",
        lambda u: -log(1 - u) / rate,
        lambda x: 1 - above(x),
        lambda x: choice(Op(">=", x, 0), log(rate) - rate * x, -oo),
        upper_tail=above,
        upper_quantile=lambda u: -log(u) / rate,
        integrable=False,
    )


def gamma(shape: Expr, scale: Expr = ONE) -> Distribution:
    def logpdf(x: Expr) -> Expr:
        return _times_log(shape - 1, x) - x / scale - shape * log(scale) - Op("gammaln", shape)

    return Distribution(
        all_of(Op(">", shape, 0), Op(">", scale, 0)),
        "a positive shape and scale",
        lambda u: scale * Op("gammaincinv", shape, u),
        lambda x: choice(Op(">", x, 0), Op("gammainc", shape, x / scale), ZERO),
        lambda x: choice(Op(">=", x, 0), logpdf(x), -oo),
        integrable=False,
    )


def gumbel(location: Expr, scale: Expr) -> Distribution:
    return Distribution(
        Op(">", scale, 0),
        "a positive scale",
        lambda u: location - scale * log(-log(u)),
        lambda x: exp(-exp((location - x) / scale)),
        lambda x: (location - x) / scale - exp((location - x) / scale) - log(scale),
        integrable=False,
    )


def frechet(shape: Expr, scale: Expr = ONE) -> Distribution:
    logs = gumbel(log(scale), 1 / shape)
    return Distribution(
        all_of(Op(">", shape, 0), Op(">", scale, 0)),
        "a positive shape and scale",
        lambda u: scale * (-log(u)) ** (-1 / shape),
        _of_log(logs.cdf, ZERO),
        _of_log(lambda y: logs.logpdf(y) - y, -oo),
        integrable=False,
    )


def uniform(lower: Expr, upper: Expr) -> Distribution:
    return Distribution(
        Op("<=", lower, upper),
        "its lower end first",
        lambda u: lower + (upper - lower) * u,
        lambda x: clipped((x - lower) / (upper - lower)),
        lambda x: choice(_between(lower, x, upper), -log(upper - lower), -oo),
    )


def beta(a: Expr, b: Expr) -> Distribution:
    constant = Op("gammaln", a + b) - Op("gammaln", a) - Op("gammaln", b)
    return Distribution(
        all_of(Op(">", a, 0), Op(">", b, 0)),
        "positive shapes",
        lambda u: Op("betaincinv", a, b, u),
        lambda x: Op("betainc", a, b, clipped(x)),
        lambda x: choice(_between(ZERO, x, ONE), constant + _times_log(a - 1, x) + _times_log(b - 1, 1 - x), -oo),
    )


def geometric(p: Expr) -> Distribution:
    return Distribution(
        all_of(Op(">", p, 0), Op("<=", p, 1)),
        "a probability in (0, 1]",
        lambda u: ZERO if p == 1 else Op("floor", log(1 - u) / log(1 - p)),
        lambda x: choice(Op(">=", x, 0), 1 - (1 - p) ** (Op("floor", x) + 1), ZERO),
        lambda x: choice(_counts(x, oo), log(p) + _times_log(x, 1 - p), -oo),
        discrete=True,
    )


def binomial(n: Expr, p: Expr) -> Distribution:
    def logpdf(x: Expr) -> Expr:
        ways = Op("gammaln", n + 1) - Op("gammaln", x + 1) - Op("gammaln", n - x + 1)
        return choice(_counts(x, n), ways + _times_log(x, p) + _times_log(n - x, 1 - p), -oo)

    def cdf(x: Expr) -> Expr:
        inside = Op("betainc", n - Op("floor", x), Op("floor", x) + 1, 1 - p)
        return choice(Op("<", x, 0), ZERO, choice(Op(">=", x, n), ONE, inside))

    return Distribution(
        all_of(_counts(n, oo), _between(ZERO, p, ONE)),
        "a whole number of trials and a probability",
        lambda u: Op("binomial_quantile", u, n, p),
        cdf,
        logpdf,
        discrete=True,
    )


def truncated(whole: Distribution, lower: Expr, upper: Expr) -> Distribution:
    """Both ends are included."""
    before = Op("ceil", lower) - 1 if whole.discrete else lower
    start, end = ZERO if lower == -oo else whole.cdf(before), ONE if upper == oo else whole.cdf(upper)
    inverse, tail, from_top = whole.quantile, whole.upper_tail, whole.upper_quantile
    far = Op(">", start, 0.5) if tail and lower != -oo else ZERO
    top, rest = (tail(lower), ZERO if upper == oo else tail(upper)) if tail and far != ZERO else (ONE, ZERO)
    mass = choice(far, top - rest, end - start)

    def quantile(u: Expr) -> Expr:
        assert inverse
        return choice(far, from_top(top - u * mass) if from_top else ZERO, inverse(start + u * mass))

    return Distribution(
        all_of(whole.valid, Op(">", mass, 0)),
        f"{whole.rule}, and some probability between its ends",
        quantile if inverse else None,
        lambda x: clipped(choice(far, top - tail(x) if tail else ZERO, whole.cdf(x) - start) / mass),
        lambda x: choice(_between(lower, x, upper), whole.logpdf(x) - log(mass), -oo),
        whole.discrete,
        kept_probability=mass,
    )


def mixture(weights: list[Expr], parts: list[Distribution]) -> Distribution:
    pairs = list(zip(weights, parts, strict=True))
    adds_up = _between(-1e-9, sympy.Add(*weights) - 1, 1e-9)
    return Distribution(
        all_of(adds_up, *(Op(">=", weight, 0) for weight in weights), *(part.valid for part in parts)),
        "weights from 0 up that add up to 1, and valid parts",
        None,
        lambda x: sympy.Add(*(weight * part.cdf(x) for weight, part in pairs)),
        lambda x: log(sympy.Add(*(weight * exp(part.logpdf(x)) for weight, part in pairs))),
        all(part.discrete for part in parts),
        classes=tuple(pairs),
    )


def posterior(whole: Distribution, x: Expr, number: Expr, otherwise: Expr) -> Expr:
    """The probability that `x` comes from the mixture's class of that number, by Bayes' rule."""
    densities = [weight * exp(part.logpdf(x)) for weight, part in whole.classes]
    for at, density in reversed(list(enumerate(densities, 1))):
        picked = sympy.Integer(bool(number - at == 0)) if number.is_Number else Op("==", number, at)
        otherwise = choice(picked, density, otherwise)
    return otherwise / sympy.Add(*densities)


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
