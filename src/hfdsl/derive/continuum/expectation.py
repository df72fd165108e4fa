"""Expectations over independent standard normal and exponential draws, beyond linear cutoffs.

A term's exponential factor is absorbed into the distribution, which shifts and scales the draws. What remains is a
probability, a moment, or a tame integrand for quadrature.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence

import sympy

from hfdsl.derive.symbolic.linear_systems import vanishes
from hfdsl.errors import ModelError
from hfdsl.model.ir.arithmetic import extreme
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
    choice,
    fresh_letter,
    is_op,
    opaque,
)
from hfdsl.model.ir.rewrite import all_leaves, fold, replace_leaves
from .cutoffs import FAR
from .expansion import Expansion, Polynomial, Term, written

# Nodes along the axis with limits, nodes along any other, and how far out each rule reaches. The second checks the first.
_RULES = ((80, 32, 11), (120, 48, 15))
NODE_SETS = {f"#nodes{count}": count for rule in _RULES for count in rule[:2]}
_MOST_DIMENSIONS = 3
_TINY = sympy.Float(1e-30)

# A constant and a slope: the line `constant + slope * t >= 0`.
_Limit = tuple[Expr, Expr]


def _is_normal(draw: Op) -> bool:
    return draw.operator == "normal draw"


def _probability(z: Expr) -> Expr:
    return sympy.exp(Op("log_ndtr", z))


def _ends(limits: Sequence[_Limit], least: Expr) -> tuple[Expr, Expr, Expr]:
    """The interval that the limits leave, and whether it has an upper end."""
    lowers, uppers = [least], [FAR]
    for constant, slope in limits:
        edge = opaque(-constant / choice(Op("==", slope, 0), _TINY, slope))
        lowers.append(choice(Op(">=", slope, 0), edge, least))
        uppers.append(choice(Op("<", slope, 0), edge, FAR))
    return extreme("max", lowers), extreme("min", uppers), any_of(*(Op("<", slope, 0) for _, slope in limits))


def _converging(value: Expr, condition: Expr, message: str) -> Expr:
    return choice(condition, value, Op("invalid", Text(f"an integral diverges: {message}")))


def _length(slopes: Sequence[Expr]) -> Expr:
    return opaque(sympy.sqrt(sympy.Add(*(slope**2 for slope in slopes)) + _TINY**2))


class Expectation:
    """`describe` writes an expression in the model's own names, for messages."""

    def __init__(self, term: Term, cutoffs: Sequence[Polynomial], describe: Callable[[Expr], str]) -> None:
        self._describe, self._term, self._cutoffs = describe, term, list(cutoffs)
        parts = [term.rest, *term.exponent, *(key for cutoff in cutoffs for key in cutoff)]
        self._draws = sorted(
            {x for part in parts for x in all_leaves(part) if is_op(x, "normal draw", "exponential draw")}, key=str
        )

    def value(self) -> Expr:
        exponent, factor, rest = dict(self._term.exponent), self._term.coefficient, self._term.rest
        polynomial = Expansion(self._draws).polynomial(rest)
        # Fractions are cancelled before the draws move, while they are small.
        tame, rest = polynomial is not None, rest if polynomial is None else written(polynomial)
        for draw in filter(_is_normal, self._draws):
            slope, bend = exponent.pop(draw, ZERO), exponent.pop(draw**2, ZERO)
            variance = 1 / (1 - 2 * bend)
            scale = sympy.sqrt(variance) * sympy.exp(slope**2 * variance / 2)
            message = f"{self._describe(2 * bend)} must be below 1, for the tail of a normal draw to vanish"
            factor *= scale if bend == ZERO else _converging(scale, Op("<", 2 * bend, 1), message)
            rest = self._moved(draw, slope * variance, sympy.sqrt(variance), rest, exponent)
        for draw in [draw for draw in self._draws if not _is_normal(draw)]:
            slope, own = exponent.pop(draw, ZERO), [cutoff for cutoff in self._cutoffs if draw in cutoff]
            message = f"{self._describe(slope)} must be below 1, for the tail of a Pareto draw to vanish"
            capped = any_of(*(Op("<", cutoff[draw], 0) for cutoff in own))
            factor = (
                _converging(factor, any_of(Op("<", slope, 1), capped), message) if tame and slope != ZERO else factor
            )
            if not any(draw in all_leaves(x) for x in (rest, *exponent)) and all(
                cutoff.keys() <= {ONE, draw} for cutoff in own
            ):
                factor *= _pareto_integral(slope, [(cutoff.get(ONE, ZERO), cutoff[draw]) for cutoff in own])
                self._cutoffs = [cutoff for cutoff in self._cutoffs if draw not in cutoff]
                continue
            absorbed = choice(Op("<", slope, 1), slope, ZERO)
            factor /= 1 - absorbed
            rest = self._moved(draw, ZERO, 1 / (1 - absorbed), rest * sympy.exp((slope - absorbed) * draw), exponent)
        return factor * self._of_rest(rest * sympy.exp(written(exponent)))

    def _moved(self, draw: Op, shift: Expr, scale: Expr, rest: Expr, exponent: Polynomial) -> Expr:
        """Puts `shift + scale * draw` for the draw. Products of two draws leave the exponent for the rest."""
        for key in [key for key in exponent if draw in all_leaves(key)]:
            rest *= sympy.exp(exponent.pop(key) * key)
        self._cutoffs = [
            {**x, ONE: x.get(ONE, ZERO) + shift * x[draw], draw: scale * x[draw]} if draw in x else x
            for x in self._cutoffs
        ]
        return replace_leaves(rest, {draw: opaque(shift) + opaque(scale) * draw})

    def _of_rest(self, rest: Expr) -> Expr:
        steps = all_of(*(Op(">=", x.get(ONE, ZERO), 0) for x in self._cutoffs if x.keys() <= {ONE}))
        cutoffs = [cutoff for cutoff in self._cutoffs if not cutoff.keys() <= {ONE}]
        cut = [draw for draw in self._draws if any(draw in cutoff for cutoff in cutoffs)]
        polynomial = Expansion(self._draws).polynomial(rest)
        if polynomial is not None and not cutoffs:
            value = sympy.Add(*(coefficient * _moment(key) for key, coefficient in polynomial.items()))
        elif polynomial is not None and polynomial.keys() <= {ONE} and all(map(_is_normal, cut)):
            value = rest * _normal_probability(cutoffs, cut)
        else:
            draws = [draw for draw in self._draws if draw in cut or draw in all_leaves(rest)]
            value = Op("checked", *(_quadrature(rest, cutoffs, draws, rule) for rule in _RULES))
        return choice(steps, value, ZERO)


def _moment(monomial: Expr) -> Expr:
    powers = [(draw, int(n)) for draw, n in monomial.as_powers_dict().items() if draw != ONE]
    return sympy.Integer(
        math.prod(
            math.prod(range(n - 1, 0, -2)) * (1 - n % 2) if _is_normal(x) else math.factorial(n) for x, n in powers
        )
    )


def _pareto_integral(slope: Expr, limits: Sequence[_Limit]) -> Expr:
    """Of `exp(slope * t)` over an exponential draw `t`, which is the log of a Pareto one."""
    lower, upper, capped = _ends(limits, ZERO)
    tail, width = sympy.exp((slope - 1) * lower), extreme("max", [upper - lower, ZERO])
    within = (
        choice(Op("==", slope, 1), width, (1 - sympy.exp((slope - 1) * width)) / opaque(1 - slope))
        if slope != ONE
        else width
    )
    return tail * choice(capped, opaque(within), 1 / opaque(1 - slope) if slope != ONE else FAR)


def _directions(cutoffs: Sequence[Polynomial], draws: Sequence[Op]) -> list[tuple[list[Expr], list[_Limit]]]:
    """The cutoffs in parallel groups: each group's unit normal, and its limits along that."""
    groups: list[tuple[list[Expr], list[Polynomial]]] = []
    for cutoff in cutoffs:
        slopes = [cutoff.get(draw, ZERO) for draw in draws]
        for first, members in groups:
            crosses = [
                first[i] * slopes[j] - first[j] * slopes[i] for i, j in itertools.combinations(range(len(draws)), 2)
            ]
            if all(cross == ZERO or vanishes(cross) for cross in crosses):
                members.append(cutoff)
                break
        else:
            groups.append((slopes, [cutoff]))
    found = []
    for slopes, members in groups:
        unit = [ONE] if len(draws) == 1 else [slope / _length(slopes) for slope in slopes]
        along = [sympy.Add(*(u * x.get(draw, ZERO) for u, draw in zip(unit, draws, strict=True))) for x in members]
        along[0] = along[0] if len(draws) == 1 else _length(slopes)
        found.append((unit, [(x.get(ONE, ZERO), opaque(slope)) for x, slope in zip(members, along, strict=True)]))
    return found


def _normal_probability(cutoffs: Sequence[Polynomial], draws: Sequence[Op]) -> Expr:
    if len(cutoffs) == 1:
        return _probability(cutoffs[0].get(ONE, ZERO) / _length([cutoffs[0][draw] for draw in draws]))
    groups = _directions(cutoffs, draws)
    if len(groups) > 2:
        raise ModelError("an integral can have cutoffs in at most two directions")
    ends = [_ends(limits, -FAR) for _, limits in groups]
    if len(groups) == 1:
        lower, upper, capped = ends[0]
        # The difference is taken in the nearer tail, where neither probability rounds to one.
        between = choice(
            Op(">", lower, 0), _probability(-lower) - _probability(-upper), _probability(upper) - _probability(lower)
        )
        return choice(capped, choice(Op("<", lower, upper), between, ZERO), _probability(-lower))
    correlation = opaque(sympy.Add(*map(sympy.Mul, groups[0][0], groups[1][0])))
    corners = [
        [(lower, ONE), *([(extreme("max", [lower, upper]), -ONE)] if len(limits) > 1 else [])]
        for (lower, upper, _), (_, limits) in zip(ends, groups, strict=True)
    ]
    return sympy.Add(*(a * b * Op("ndtr2", -x, -y, correlation) for x, a in corners[0] for y, b in corners[1]))


def _quadrature(rest: Expr, cutoffs: Sequence[Polynomial], draws: list[Op], rule: tuple[int, int, int]) -> Expr:
    """One axis runs between the cutoffs, by Gauss-Legendre; the others run over their whole range."""
    if len(draws) > _MOST_DIMENSIONS:
        raise ModelError(f"this integral has no closed form, and quadrature covers at most {_MOST_DIMENSIONS} draws")
    cut = [draw for draw in draws if any(draw in cutoff for cutoff in cutoffs)]
    axis = next((draw for draw in cut if _is_normal(draw)), (cut or draws)[0])
    if len(cut) > 1 and all(map(_is_normal, cut)) and len(groups := _directions(cutoffs, cut)) == 1:
        (unit, limits), axis = groups[0], cut[0]
        rest = replace_leaves(rest, _turned(cut, unit))
    elif all(axis in cutoff for cutoff in cutoffs):
        limits = [(written({key: x for key, x in cutoff.items() if key != axis}), cutoff[axis]) for cutoff in cutoffs]
    else:
        raise ModelError(
            "this integral has no closed form, and its cutoffs share no draw that quadrature could take as a limit"
        )
    bound: list[IndexLetter] = []

    def nodes(kind: str, count: int) -> tuple[Expr, Expr]:
        bound.append(fresh_letter(f"#nodes{count}"))
        return tuple(Op("node", Text(kind), count, Op("position", Key(bound[-1])), part) for part in (0, 1))

    lower, upper, _ = _ends(limits, -FAR if _is_normal(axis) else ZERO)
    unit_node, weight = nodes("legendre", rule[0])
    if _is_normal(axis):
        start = extreme("max", [lower, extreme("min", [upper, ZERO]) - rule[2]])
        width = extreme("max", [extreme("min", [upper, extreme("max", [lower, ZERO]) + rule[2]]) - start, ZERO])
        point = opaque(start + width * unit_node)
        weight *= width * sympy.exp(-(point**2) / 2) / math.sqrt(2 * math.pi)
    else:
        width = extreme("max", [extreme("min", [upper - lower, sympy.Integer(rule[2] ** 2)]), ZERO])
        point = opaque(lower + width * unit_node**2)
        weight *= 2 * unit_node * width * sympy.exp(-point)
    body = replace_leaves(rest, {axis: point}) * weight
    for draw in [draw for draw in draws if draw != axis]:
        node, weight = nodes("hermite" if _is_normal(draw) else "laguerre", rule[1])
        body = replace_leaves(body, {draw: node}) * weight
    return fold("sum", bound, (), body)


def _turned(draws: Sequence[Op], unit: Sequence[Expr]) -> dict[Expr, Expr]:
    """The draws in new independent ones, of which the first runs along the unit vector: a Householder reflection."""
    sign = choice(Op(">=", unit[0], 0), ONE, -ONE)
    mirror = [opaque(unit[0] + sign), *unit[1:]]
    along = 2 * sympy.Add(*map(sympy.Mul, mirror, draws)) / opaque(sympy.Add(*(x**2 for x in mirror)))
    return {draw: -sign * (draw - part * along) for draw, part in zip(draws, mirror, strict=True)}
