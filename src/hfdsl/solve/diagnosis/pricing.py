"""Finds a seller whose profit rises with its price for ever, as a sector's monopolist's does if demand is not elastic."""

from __future__ import annotations

import numpy as np

from hfdsl.compile.build import build, ground, with_values
from hfdsl.compile.formulation.problem import Problem, pose
from hfdsl.data.arrays.tables import Table
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import ModelError, SolveError, counted
from hfdsl.model.ir.model import Market
from hfdsl.model.ir.rewrite import names_in
from hfdsl.solve.nonlinear.newton import Newton
from hfdsl.solve.nonlinear.starts import scattered
from hfdsl.support.array_types import Array

# Marginal revenue that is below this share of the price counts as none.
_NONE = 1e-9
_ROUNDS = 4


def no_finite_price(problem: Problem, start: Economy, what: str) -> SolveError | None:
    for market in start.model.markets:
        if market.buys or not _sets_prices(market, problem, start):
            continue
        try:
            rows, revenue = _inelastic(market, problem, start)
        except ModelError:
            continue
        if len(rows):
            seller = start.cells(market.rows).describe(int(rows[0])) or " for the seller"
            message = (
                f"no solution for {what}: there is no finite price{seller} in the market `{market.name}`, "
                f"since its demand has an elasticity of {1 / (1 - revenue[rows[0]]):.3g} however little it sells"
            )
            more = f"So it is for {counted(len(rows) - 1, 'more seller')}. " if len(rows) > 1 else ""
            hint = (
                f"{more}Unless that is above 1, a higher price always pays. A monopolist, or an owner of a whole sector, faces "
                "the elasticity between sectors.\nRaise the elasticity, give the seller a rival or another conduct, or leave it out."
            )
            return SolveError(message, market.origin.span, hint)
    return None


def _sets_prices(market: Market, problem: Problem, economy: Economy) -> bool:
    model, traded = economy.model, {market.quantity.target, market.price.target}
    chosen = any(x.ref.target in traded for own in model.maximizations for x in own.choices)
    by_rule = any(market.margin in names_in(x.left - x.right) for x in model.equations)
    return (chosen or by_rule) and traded <= problem.unknowns.keys() and market.margin in model.quantities


def _inelastic(market: Market, problem: Problem, start: Economy) -> tuple[Array, Array]:
    """The rows with no marginal revenue, whatever rivals sell and however far they cut their own sales; and that over price."""
    random, quantity, demand = np.random.default_rng(0), market.quantity.target, _demand(market, start)
    cells = start.cells(market.rows)
    suspects, revenue = np.ones(cells.size, bool), np.zeros(cells.size)
    for cut in range(_ROUNDS):
        sales = (
            1e-2
            / cells.size
            * np.exp(random.normal(size=cells.size) - cut * suspects * random.uniform(2, 7, cells.size))
        )
        trial = with_values(scattered(problem, start, 0.3, random), {quantity: Table(cells, sales)})
        system = build(ground(demand, trial))
        if system.size != system.first_rows[-1] or not (outcome := Newton(system).solve(system.start)).converged:
            return np.zeros(0, int), revenue
        solved = with_values(trial, system.tables(outcome.point.x))
        revenue = solved.evaluator(market.rows).numbers(1 / start.model.quantities[market.margin].value)
        suspects &= revenue <= _NONE
        if not suspects.any():
            break
    return np.flatnonzero(suspects), revenue


def _demand(market: Market, economy: Economy) -> Problem:
    """The market's own equations and price responses, for all that sellers do not choose."""
    whole, model = pose(economy), economy.model
    chosen = {market.quantity.target, *(x.ref.target for own in model.maximizations for x in own.choices)}
    responses = {name: x for name, x in whole.unknowns.items() if x.internal and x.origin.span == market.origin.span}
    moving = {name: whole.unknowns[name] for name in market.variables if name not in chosen - {market.price.target}}
    origins = {x.origin for x in market.equations} | {x.origin for x in responses.values()}
    return Problem(tuple(x for x in whole.equations if x.origin in origins), moving | responses)
