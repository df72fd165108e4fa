"""Finds a seller whose profit rises with its price for ever, as a monopolist's does if its demand is inelastic."""

from __future__ import annotations

import numpy as np

from hfdsl.compile.build import build_system, ground_problem, with_unknown_values
from hfdsl.compile.formulation.problem import Problem, pose_problem
from hfdsl.data.arrays.tables import Table
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import ModelError, SolveError, pluralize
from hfdsl.model.ir.rewrite import names_in
from hfdsl.model.ir.statements import Market
from hfdsl.solve.nonlinear.newton import Newton
from hfdsl.solve.nonlinear.starts import random_start
from hfdsl.support.array_types import FloatArray, IntArray

# Marginal revenue below this share of the price counts as none, so that an elasticity of 1 is caught despite rounding.
_MIN_MARGINAL_REVENUE = 1e-9
# Each trial solves the demand system. By the last, a suspect's sales are cut by a factor between e^6 and e^21.
_TRIALS = 4


def diagnose_inelastic_demand(problem: Problem, start: Economy, what: str) -> SolveError | None:
    """Returns the error for a seller whose demand has an elasticity of at most 1 however little it sells."""
    for market in start.model.markets:
        if market.buys or not _has_price_setters(market, problem, start):
            continue
        try:
            rows, inverse_markups = _find_inelastic_rows(market, problem, start)
        except ModelError:
            continue
        if len(rows):
            seller = start.cells(market.rows).describe(int(rows[0])) or " for the seller"
            elasticity = 1 / (1 - inverse_markups[rows[0]])
            message = (
                f"no solution for {what}: there is no finite price{seller} in the market `{market.name}`, "
                f"since its demand has an elasticity of {elasticity:.3g} however little it sells"
            )
            more = f"So it is for {pluralize(len(rows) - 1, 'more seller')}. " if len(rows) > 1 else ""
            hint = (
                f"{more}Unless that is above 1, a higher price always pays. "
                "A monopolist, or an owner of a whole sector, faces the elasticity between sectors.\n"
                "Raise the elasticity, give the seller a rival or another conduct, or leave it out."
            )
            return SolveError(message, market.origin.span, hint)
    return None


def _has_price_setters(market: Market, problem: Problem, economy: Economy) -> bool:
    """Returns whether the problem solves for the market's prices and quantities, and these follow from its markup.

    They do if someone chooses either, or if an equation reads the markup.
    """
    model, traded = economy.model, {market.quantity.target, market.price.target}
    is_chosen = any(choice.ref.target in traded for x in model.maximizations for choice in x.choices)
    is_markup_read = any(market.margin_name in names_in(x.left - x.right) for x in model.equations)
    return (
        (is_chosen or is_markup_read) and traded <= problem.unknowns.keys() and market.margin_name in model.quantities
    )


def _find_inelastic_rows(market: Market, problem: Problem, start: Economy) -> tuple[IntArray, FloatArray]:
    """Finds the sellers with no positive marginal revenue, whatever rivals sell and however far they cut their sales.

    Each trial draws small random quantities, with those of the remaining suspects cut ever further, and solves the
    demand system for the prices. If a trial does not solve, no one is accused.

    Returns:
        The positions of those rows, and every row's marginal revenue over its price in the last trial.
    """
    random, demand = np.random.default_rng(0), _demand_problem(market, start)
    cells, markup = start.cells(market.rows), start.model.quantities[market.margin_name].value
    assert markup is not None
    is_suspect, inverse_markups = np.ones(cells.size, bool), np.zeros(cells.size)
    for cuts in range(_TRIALS):
        log_shifts = random.normal(size=cells.size) - cuts * is_suspect * random.uniform(2, 7, cells.size)
        quantities = Table(cells, 1e-2 / cells.size * np.exp(log_shifts))
        trial = with_unknown_values(random_start(problem, start, 0.3, random), {market.quantity.target: quantities})
        system = build_system(ground_problem(demand, trial))
        if system.size != system.first_rows[-1] or not (outcome := Newton(system).solve(system.start)).converged:
            return np.zeros(0, int), inverse_markups
        solved = with_unknown_values(trial, system.tables(outcome.point.x))
        inverse_markups = solved.evaluator(market.rows).numbers(1 / markup)
        is_suspect &= inverse_markups <= _MIN_MARGINAL_REVENUE
        if not is_suspect.any():
            break
    return np.flatnonzero(is_suspect), inverse_markups


def _demand_problem(market: Market, economy: Economy) -> Problem:
    """Returns the market's own equations, to be solved for its prices, indices and price responses at given choices."""
    whole, model = pose_problem(economy), economy.model
    chosen = {choice.ref.target for maximization in model.maximizations for choice in maximization.choices}
    given = (chosen | {market.quantity.target}) - {market.price.target}
    responses = {name: x for name, x in whole.unknowns.items() if x.is_internal and x.origin.span == market.origin.span}
    variables = {name: whole.unknowns[name] for name in market.variables if name not in given}
    origins = {x.origin for x in market.equations} | {x.origin for x in responses.values()}
    return Problem(tuple(x for x in whole.equations if x.origin in origins), variables | responses)
