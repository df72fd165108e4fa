"""Judges a reported solution of an economy: its equations and bounds, everyone's choices, and the markups."""

from collections.abc import Iterator, Mapping

import numpy as np

from .economy import Economy, Market, Relation
from .formulas import Points
from .model import Standard, mismatch
from .moves import IDLE, Maker, Move, makers, problem_of, slack
from .search import gain_of
from .text import margin_name

_DIFFERENCE = 1e-5
_MARGIN_TOLERANCE = 1e-4


def faults(economy: Economy, solution: Mapping, standard: Standard) -> Iterator[str]:
    values = economy.values(solution)
    if broken := list(_broken_statements(economy, economy.points(values), solution)):
        yield from broken
        return
    for check in economy.checks:
        yield from check(solution)
    for maker in makers(economy, values):
        if len((problem := problem_of(maker)).start):
            yield from gain_of(problem, standard)
        # With a row that chooses nothing, an owner's marginal revenue has no single meaning.
        if economy.perceived is not None and maker.choosing == maker.rows:
            for market in economy.markets:
                yield from _wrong_margins(
                    maker, market, np.asarray(solution[f"{market.name}_{margin_name(market)}"], float)
                )


def _broken_statements(economy: Economy, points: Points, solution: Mapping) -> Iterator[str]:
    relations = [*(market.equation for market in economy.markets), *economy.equations]
    relations += [Relation(name, "=", formula) for name, formula in economy.given.items()]
    for name, bounds in economy.variables.items():
        relations += [Relation(f"{name}[f]", *end) for end in ((">=", bounds.lower), ("<=", bounds.upper)) if end[1]]
    for relation in (*relations, *economy.constraints):
        left, right = points(relation.left), points(relation.right)
        exempt = points(relation.where or "f > 0") == 0
        if relation.sign != "=":
            exempt |= slack(points, relation) >= 0
        what = f"`{relation.left} {relation.sign} {relation.right}` fails"
        yield from mismatch(what, np.where(exempt, right, left), right)
    for market in (x for x in economy.markets if x.style == "var"):
        for name in market.aggregates:
            reported = np.asarray(solution[name.partition("[")[0]], float)
            by_firm = reported[economy.sectors - 1] if reported.ndim else reported
            yield from mismatch(f"the equation of `{name}` fails", by_firm, points(name))


def _wrong_margins(maker: Maker, market: Market, reported: np.ndarray) -> Iterator[str]:
    """Moves each of the maker's quantities alone, and compares the change in its revenue or outlay with the price."""
    price, quantity = market.price, market.quantity
    follows = [(price if row in maker.rows else name, row) for name, row in maker.response(market)[1]]
    equations = [(market.equation, [row for _, row in follows])]
    move = Move(maker, [(quantity, row) for row in maker.rows], follows, equations)
    steps = _DIFFERENCE * np.diag(move.start)
    revenue = f"{price}[f] * {quantity}[f] + {maker.economy.perceived}"
    above, below = maker.total(move(move.start + np.vstack([steps, -steps])), revenue).reshape(2, -1)
    for row, key, change, sold in zip(maker.rows, maker.keys, above - below, move.start, strict=True):
        if sold > 1e3 * IDLE:
            slope = change / (2 * _DIFFERENCE * sold * maker.values["mass"][0, row])
            ratio = slope / maker.values[price][0, row]
            # The ratio is compared in place of the markup, which has a pole where marginal revenue is 0.
            if not abs(ratio - reported[key - 1] ** (-1 if market.sells else 1)) <= _MARGIN_TOLERANCE:
                right = 1 / ratio if market.sells else ratio
                yield f"the {margin_name(market)} of firm {key} is {right:.6g}, not {reported[key - 1]:.6g}"
