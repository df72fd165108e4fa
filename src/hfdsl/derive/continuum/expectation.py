"""Takes expectations over independent standard normal and standard exponential draws, within linear cutoffs.

A term's exponential factor is first absorbed into the distribution (exponential tilting). For a normal draw `z`, an
exponential draw `t`, and any function `g`, which includes the cutoffs:

    E[exp(b z + c z^2) g(z)] = sqrt(v) exp(b^2 v / 2) E[g(b v + sqrt(v) z)],    where v = 1 / (1 - 2 c) and 2 c < 1
    E[exp(b t) g(t)] = E[g(t / (1 - b))] / (1 - b),                             where b < 1

What remains is a probability or a moment, which has a closed form, or an integrand that grows slowly enough for
Gaussian quadrature. A Pareto draw is the exponential of an exponential one.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import sympy

from hfdsl.derive.symbolic.linear_systems import is_identically_zero
from hfdsl.errors import ModelError
from hfdsl.model.ir.algebra import exponential
from hfdsl.model.ir.arithmetic import maximum, minimum
from hfdsl.model.ir.nodes import (
    ONE,
    ZERO,
    Expr,
    IndexLetter,
    Key,
    Op,
    Text,
    all_of,
    any_of,
    fresh_letter,
    if_else,
    is_op,
    opaque,
)
from hfdsl.model.ir.rewrite import all_leaves, build_reduction, replace_leaves
from .expansion import Expansion, ExponentialTerm, Polynomial, polynomial_expression
from .regions import FAR_CUTOFF


class _QuadratureRule(NamedTuple):
    """The size of a product Gauss rule.

    Attributes:
        axis_nodes: The number of nodes along the one draw that the cutoffs limit.
        other_nodes: The number along each other draw.
        reach: How many standard deviations the axis covers if it is normal. If it is exponential, it covers `reach^2`.
    """

    axis_nodes: int
    other_nodes: int
    reach: int


class _Limit(NamedTuple):
    """The inequality `constant + slope * t >= 0` in one draw `t`."""

    constant: Expr
    slope: Expr


# The first rule gives the value, and the second, finer and wider, checks it. A normal density is below 1e-26 beyond 11
# standard deviations. The node counts trade the smoothness that an integrand needs against the cost of each solve.
_RULES = (_QuadratureRule(80, 32, 11), _QuadratureRule(120, 48, 15))
# The hidden sets that quadrature sums over, with their sizes.
NODE_SETS = {f"#nodes{count}": count for rule in _RULES for count in (rule.axis_nodes, rule.other_nodes)}
# The finer rule has 120 * 48^2, or about 276,000, nodes in three dimensions, and would have 13 million in four.
_MAX_DIMENSIONS = 3
# Stands for a slope of zero in a divisor. It is far below any real slope, and its square does not underflow.
_TINY = sympy.Float(1e-30)


def expected_value(term: ExponentialTerm, cutoffs: Sequence[Polynomial], describe: Callable[[Expr], str]) -> Expr:
    """Returns an expression for `E[term * 1(every cutoff >= 0)]`, taken over the standard draws.

    Each of the `cutoffs` is linear in the draws. For parameter values at which the integral diverges, the expression
    evaluates to an error. `describe` writes an expression in the model's own names, for that error's message.
    """
    return _Expectation(term, cutoffs, describe).evaluate()


def _is_normal(draw: Expr) -> bool:
    return is_op(draw, "normal draw")


class _Expectation:
    """The quantity `factor * E[exp(exponent) * rest * 1(every cutoff >= 0)]`, while it is being simplified.

    To *absorb* a draw is to remove it from `exponent` by exponential tilting. This changes `factor`, `rest` and the
    cutoffs too, so that the quantity keeps its value.
    """

    def __init__(self, term: ExponentialTerm, cutoffs: Sequence[Polynomial], describe: Callable[[Expr], str]) -> None:
        self._describe, self._cutoffs = describe, list(cutoffs)
        templates = [term.rest, *term.exponent, *(monomial for cutoff in cutoffs for monomial in cutoff)]
        draws = {leaf for x in templates for leaf in all_leaves(x) if is_op(leaf, "normal draw", "exponential draw")}
        self._draws: list[Expr] = sorted(draws, key=str)
        self._factor, self._exponent = term.coefficient, dict(term.exponent)
        # Fractions are cancelled before the draws move, while they are small.
        polynomial = Expansion(self._draws).polynomial(term.rest)
        self._rest = term.rest if polynomial is None else polynomial_expression(polynomial)
        self._has_polynomial_rest = polynomial is not None

    def evaluate(self) -> Expr:
        """Absorbs each draw's exponential factor, and returns the template of the quantity."""
        for draw in filter(_is_normal, self._draws):
            self._absorb_normal(draw)
        for draw in itertools.filterfalse(_is_normal, self._draws):
            self._absorb_exponential(draw)
        integrand = self._rest * exponential(polynomial_expression(self._exponent))
        return self._factor * _integrate_remainder(integrand, self._cutoffs, self._draws)

    def _absorb_normal(self, draw: Expr) -> None:
        """Removes the terms `b z + c z^2` in the normal `draw` from the exponent, by completing the square.

        Under that weight, `z` is normal with the variance `v = 1 / (1 - 2 c)` and the mean `b v`.
        """
        b, c = self._exponent.pop(draw, ZERO), self._exponent.pop(draw**2, ZERO)
        variance = 1 / (1 - 2 * c)
        scale = sympy.sqrt(variance) * exponential(b**2 * variance / 2)
        message = f"{self._describe(2 * c)} must be below 1, for the tail of a normal draw to vanish"
        self._factor *= scale if c == ZERO else _unless_divergent(scale, Op("<", 2 * c, 1), message)
        self._change_variable(draw, b * variance, sympy.sqrt(variance))

    def _absorb_exponential(self, draw: Expr) -> None:
        """Removes the term `b t` in the exponential `draw` from the exponent.

        If `t` appears nowhere else but in cutoffs that read no other draw, it is integrated out in closed form.
        Otherwise it is rescaled, by `E[exp(b t) g(t)] = E[g(t / (1 - b))] / (1 - b)`. Where `b >= 1` rules that out,
        `exp(b t)` moves to the rest.
        """
        b = self._exponent.pop(draw, ZERO)
        cutoffs = [cutoff for cutoff in self._cutoffs if draw in cutoff]
        message = f"{self._describe(b)} must be below 1, for the tail of a Pareto draw to vanish"
        # Any other rest may fall fast enough to make up for b >= 1. The check of the quadrature then decides.
        if self._has_polynomial_rest and b != ZERO:
            has_upper_limit = any_of(*(Op("<", cutoff[draw], 0) for cutoff in cutoffs))
            self._factor = _unless_divergent(self._factor, any_of(Op("<", b, 1), has_upper_limit), message)
        is_read_elsewhere = any(draw in all_leaves(x) for x in (self._rest, *self._exponent))
        if not is_read_elsewhere and all(cutoff.keys() <= {ONE, draw} for cutoff in cutoffs):
            self._factor *= _pareto_integral(b, [_Limit(cutoff.get(ONE, ZERO), cutoff[draw]) for cutoff in cutoffs])
            self._cutoffs = [cutoff for cutoff in self._cutoffs if draw not in cutoff]
            return
        absorbed = if_else(Op("<", b, 1), b, ZERO)
        self._factor /= 1 - absorbed
        self._rest *= exponential((b - absorbed) * draw)
        self._change_variable(draw, ZERO, 1 / (1 - absorbed))

    def _change_variable(self, draw: Expr, shift: Expr, scale: Expr) -> None:
        """Substitutes `shift + scale * draw` for `draw` in the cutoffs and the rest.

        Any terms of the exponent that still contain `draw` are first moved to the rest.
        """
        for monomial in [x for x in self._exponent if draw in all_leaves(x)]:
            self._rest *= exponential(self._exponent.pop(monomial) * monomial)
        self._cutoffs = [
            {**x, ONE: x.get(ONE, ZERO) + shift * x[draw], draw: scale * x[draw]} if draw in x else x
            for x in self._cutoffs
        ]
        self._rest = replace_leaves(self._rest, {draw: opaque(shift) + opaque(scale) * draw})


def _unless_divergent(value: Expr, converges: Expr, message: str) -> Expr:
    """Returns an expression that is `value` where `converges` holds, and otherwise an error with `message`."""
    return if_else(converges, value, Op("invalid", Text(f"an integral diverges: {message}")))


def _integrate_remainder(integrand: Expr, cutoffs: Sequence[Polynomial], draws: Sequence[Expr]) -> Expr:
    """Returns `E[integrand * 1(every cutoff >= 0)]`: as moments, as a normal probability, or else by quadrature."""
    constant_cutoffs_hold = all_of(*(Op(">=", x.get(ONE, ZERO), 0) for x in cutoffs if x.keys() <= {ONE}))
    cutoffs = [cutoff for cutoff in cutoffs if not cutoff.keys() <= {ONE}]
    limited = [draw for draw in draws if any(draw in cutoff for cutoff in cutoffs)]
    polynomial = Expansion(draws).polynomial(integrand)
    if polynomial is not None and not cutoffs:
        value = sympy.Add(*(coefficient * _moment(monomial) for monomial, coefficient in polynomial.items()))
    elif polynomial is not None and polynomial.keys() <= {ONE} and all(map(_is_normal, limited)):
        value = integrand * _normal_probability(cutoffs, limited)
    else:
        in_use = [draw for draw in draws if draw in limited or draw in all_leaves(integrand)]
        value = Op("checked", *(_quadrature(integrand, cutoffs, in_use, rule) for rule in _RULES))
    return if_else(constant_cutoffs_hold, value, ZERO)


def _moment(monomial: Expr) -> Expr:
    """Returns the mean of a product of powers of independent draws.

    For a normal draw, E[z^n] is (n - 1)(n - 3)...1 if n is even, and 0 if it is odd. For an exponential one it is n!.
    """
    moment = 1
    for draw, n in monomial.as_powers_dict().items():
        if _is_normal(draw):
            moment *= 0 if n % 2 else math.prod(range(int(n) - 1, 0, -2))
        elif draw != ONE:
            moment *= math.factorial(int(n))
    return sympy.Integer(moment)


def _interval_within(limits: Sequence[_Limit], least: Expr) -> tuple[Expr, Expr, Expr]:
    """Returns the interval in which a draw meets all the `limits`. `least` is the start of the draw's own range.

    A limit with a slope of zero holds for all values or for none. It counts as a lower end that is far below or far
    above zero, respectively.

    Returns:
        The lower end, the upper end, and the condition that some limit bounds the draw from above. Where none does,
        the upper end is `FAR_CUTOFF`.
    """
    lowers, uppers = [least], [FAR_CUTOFF]
    for constant, slope in limits:
        end = opaque(-constant / if_else(Op("==", slope, 0), _TINY, slope))
        lowers.append(if_else(Op(">=", slope, 0), end, least))
        uppers.append(if_else(Op("<", slope, 0), end, FAR_CUTOFF))
    return maximum(*lowers), minimum(*uppers), any_of(*(Op("<", limit.slope, 0) for limit in limits))


def _pareto_integral(b: Expr, limits: Sequence[_Limit]) -> Expr:
    """Returns `E[exp(b t) * 1(t is within the limits)]` for a standard exponential draw `t`.

    Over an interval of width w, this is `exp((b - 1) lower) * (1 - exp((b - 1) w)) / (1 - b)`. The second factor tends
    to w as b tends to 1, and to `1 / (1 - b)` if there is no upper end.
    """
    lower, upper, has_upper = _interval_within(limits, ZERO)
    width = maximum(upper - lower, ZERO)
    if b == ONE:
        bounded, unbounded = width, FAR_CUTOFF
    else:
        bounded = if_else(Op("==", b, 1), width, (1 - exponential((b - 1) * width)) / opaque(1 - b))
        unbounded = 1 / opaque(1 - b)
    return exponential((b - 1) * lower) * if_else(has_upper, opaque(bounded), unbounded)


def _norm(vector: Sequence[Expr]) -> Expr:
    """Returns the Euclidean length, kept just above zero so that it can be divided by."""
    return opaque(sympy.sqrt(sympy.Add(*(component**2 for component in vector)) + _TINY**2))


def _dot(first: Sequence[Expr], second: Sequence[Expr]) -> Expr:
    return sympy.Add(*(x * y for x, y in zip(first, second, strict=True)))


def _are_parallel(first: Sequence[Expr], second: Sequence[Expr]) -> bool:
    """Returns whether all the 2 by 2 minors of two vectors vanish, whatever the values of the parameters."""
    minors = (first[i] * second[j] - first[j] * second[i] for i, j in itertools.combinations(range(len(first)), 2))
    return all(minor == ZERO or is_identically_zero(minor) for minor in minors)


def _group_by_direction(cutoffs: Sequence[Polynomial], draws: Sequence[Expr]) -> list[tuple[list[Expr], list[_Limit]]]:
    """Groups the `cutoffs`, which are linear in the normal `draws`, into sets of parallel ones.

    Returns a pair for each group: a unit vector `u`, and the group's cutoffs as limits on `u . draws`. That dot product
    is itself a standard normal draw. With several draws, `u` points along the slopes of the group's first cutoff.
    """
    groups: list[list[tuple[Expr, list[Expr]]]] = []  # Each cutoff is held as its constant and its slopes.
    for cutoff in cutoffs:
        slopes = [cutoff.get(draw, ZERO) for draw in draws]
        group = next((group for group in groups if _are_parallel(group[0][1], slopes)), None)
        if group is None:
            groups.append([(cutoff.get(ONE, ZERO), slopes)])
        else:
            group.append((cutoff.get(ONE, ZERO), slopes))
    directions = []
    for (first_constant, first_slopes), *parallel in groups:
        length = first_slopes[0] if len(draws) == 1 else _norm(first_slopes)
        unit = [ONE] if len(draws) == 1 else [slope / length for slope in first_slopes]
        limits = [_Limit(constant, opaque(_dot(unit, slopes))) for constant, slopes in parallel]
        directions.append((unit, [_Limit(first_constant, opaque(length)), *limits]))
    return directions


def _normal_cdf(z: Expr) -> Expr:
    """Returns the standard normal CDF by way of its log, so that a far tail does not underflow where logs are taken."""
    return exponential(Op("log_ndtr", z))


def _normal_probability(cutoffs: Sequence[Polynomial], draws: Sequence[Expr]) -> Expr:
    """Returns the probability that every cutoff is 0 or more, for normal draws and cutoffs in one or two directions.

    One cutoff `c + s . z` has the probability Phi(c / |s|). Parallel ones leave an interval. Two directions leave a
    rectangle in two correlated normals, whose probability comes from the bivariate CDF at its corners.

    Raises a `ModelError` if the cutoffs have more than two directions.
    """
    if len(cutoffs) == 1:
        constant, slopes = cutoffs[0].get(ONE, ZERO), [cutoffs[0][draw] for draw in draws]
        return _normal_cdf(constant / _norm(slopes))
    directions = _group_by_direction(cutoffs, draws)
    if len(directions) > 2:
        raise ModelError("an integral can have cutoffs in at most two directions")
    if len(directions) == 1:
        _, limits = directions[0]
        lower, upper, has_upper = _interval_within(limits, -FAR_CUTOFF)
        # The difference is taken in the nearer tail, where neither probability rounds to one.
        from_top, from_bottom = _normal_cdf(-lower) - _normal_cdf(-upper), _normal_cdf(upper) - _normal_cdf(lower)
        between = if_else(Op(">", lower, 0), from_top, from_bottom)
        return if_else(has_upper, if_else(Op("<", lower, upper), between, ZERO), _normal_cdf(-lower))
    (first_unit, first_limits), (second_unit, second_limits) = directions
    correlation = opaque(_dot(first_unit, second_unit))
    # P(X > x, Y > y) is ndtr2(-x, -y, correlation).
    corners = itertools.product(_signed_ends(first_limits), _signed_ends(second_limits))
    return sympy.Add(*(x_sign * y_sign * Op("ndtr2", -x, -y, correlation) for (x, x_sign), (y, y_sign) in corners))


def _signed_ends(limits: Sequence[_Limit]) -> list[tuple[Expr, Expr]]:
    """Returns the ends of the interval that `limits` allow, each with its sign in P(X > lower) - P(X > upper).

    With a single limit, only the lower end is returned.
    """
    lower, upper, _ = _interval_within(limits, -FAR_CUTOFF)
    # The direction points along its first limit, so a single one is a lower end.
    return [(lower, ONE), (maximum(lower, upper), -ONE)] if len(limits) > 1 else [(lower, ONE)]


def _quadrature(integrand: Expr, cutoffs: Sequence[Polynomial], draws: Sequence[Expr], rule: _QuadratureRule) -> Expr:
    """Returns `E[integrand * 1(every cutoff >= 0)]` as a sum over the nodes of a product Gauss rule.

    One draw, the axis, runs between the cutoffs by Gauss-Legendre. Each other runs over its whole range, by
    Gauss-Hermite if it is normal and by Gauss-Laguerre if it is exponential.

    Raises a `ModelError` if there are too many `draws`, or if no single axis can carry all the cutoffs.
    """
    if len(draws) > _MAX_DIMENSIONS:
        raise ModelError(f"this integral has no closed form, and quadrature covers at most {_MAX_DIMENSIONS} draws")
    limited = [draw for draw in draws if any(draw in cutoff for cutoff in cutoffs)]
    axis = next(filter(_is_normal, limited), (limited or draws)[0])
    can_rotate = len(limited) > 1 and all(map(_is_normal, limited))
    if can_rotate and len(directions := _group_by_direction(cutoffs, limited)) == 1:
        unit, limits = directions[0]
        integrand = replace_leaves(integrand, _align_first_draw(limited, unit))
    elif all(axis in cutoff for cutoff in cutoffs):
        # The limits on the axis then depend on the other draws.
        limits = [
            _Limit(polynomial_expression({x: slope for x, slope in cutoff.items() if x != axis}), cutoff[axis])
            for cutoff in cutoffs
        ]
    else:
        raise ModelError(
            "this integral has no closed form, and its cutoffs share no draw that quadrature could take as a limit"
        )
    letter, node, weight = _gauss_nodes("legendre", rule.axis_nodes)
    point, weight = _map_to_axis(node, weight, axis, limits, rule.reach)
    letters, summand = [letter], replace_leaves(integrand, {axis: point}) * weight
    for draw in draws:
        if draw != axis:
            letter, node, weight = _gauss_nodes("hermite" if _is_normal(draw) else "laguerre", rule.other_nodes)
            letters.append(letter)
            summand = replace_leaves(summand, {draw: node}) * weight
    return build_reduction("sum", letters, (), summand)


def _gauss_nodes(kind: str, count: int) -> tuple[IndexLetter, Expr, Expr]:
    """Returns a fresh letter over the `count` nodes of a Gauss rule, and the node and the weight at that letter.

    `kind` is "legendre", "hermite" or "laguerre".
    """
    letter = fresh_letter(f"#nodes{count}")
    position = Op("position", Key(letter))
    return letter, Op("node", Text(kind), count, position, 0), Op("node", Text(kind), count, position, 1)


def _map_to_axis(node: Expr, weight: Expr, axis: Expr, limits: Sequence[_Limit], reach: int) -> tuple[Expr, Expr]:
    """Maps a quadrature `node` in (0, 1) to a value of the draw `axis`, within the interval that `limits` allow.

    The interval is first shortened to where the density matters: `reach` on each side of its densest point for a normal
    draw, and a length of `reach^2` for an exponential one. Returns the value, and `weight` times the map's derivative
    times the draw's density at that value.
    """
    lower, upper, _ = _interval_within(limits, -FAR_CUTOFF if _is_normal(axis) else ZERO)
    if _is_normal(axis):
        # Cover `reach` on each side of the interval's densest point, which is the one nearest to zero.
        start = maximum(lower, minimum(upper, ZERO) - reach)
        width = maximum(minimum(upper, maximum(lower, ZERO) + reach) - start, ZERO)
        point = opaque(start + width * node)
        return point, weight * (width * exponential(-(point**2) / 2) / math.sqrt(2 * math.pi))
    # Squaring the node crowds the points at the lower end, where the density is.
    width = maximum(minimum(upper - lower, sympy.Integer(reach**2)), ZERO)
    point = opaque(lower + width * node**2)
    return point, weight * (2 * node * width * exponential(-point))


def _align_first_draw(draws: Sequence[Expr], unit: Sequence[Expr]) -> dict[Expr, Expr]:
    """Returns a substitution for the normal `draws` that turns `unit . draws` into the first draw alone.

    It is the Householder reflection `z -> -s (z - 2 m (m . z) / (m . m))`, where `m = unit + s e_1`. `s` is the sign of
    `unit[0]`, which avoids cancellation. The map is orthogonal, so the draws stay independent standard normals.
    """
    sign = if_else(Op(">=", unit[0], 0), ONE, -ONE)
    mirror = [opaque(unit[0] + sign), *unit[1:]]
    projection = 2 * _dot(mirror, draws) / opaque(sympy.Add(*(x**2 for x in mirror)))
    return {draw: -sign * (draw - component * projection) for draw, component in zip(draws, mirror, strict=True)}
