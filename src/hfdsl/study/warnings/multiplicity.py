"""Looks for other equilibria than the one that was found, by solving again from random starts."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hfdsl.compile.formulation.problem import pose_problem
from hfdsl.data.economy.economy import Economy
from hfdsl.deviation.check import check_deviations
from hfdsl.errors import HfdslError, pluralize
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import Uniform
from hfdsl.model.ir.statements import Market
from hfdsl.solve.diagnosis.concavity import find_second_order_failures
from hfdsl.solve.dispatch import solve_equilibrium
from hfdsl.solve.equilibrium.search import EquationSearch, Solution, SolverContext
from hfdsl.solve.inequalities.smooth_indicators import has_cutoffs
from hfdsl.solve.nonlinear.starts import random_start

# Values that differ by less than this share are the same. It allows for ill-conditioning on top of the solver's error.
_SAME_VALUE_TOLERANCE = 1e-5
# The note describes this many equilibria at most, so that it stays readable.
_MAX_DESCRIBED = 3
# The starts take these spreads in turn, since another equilibrium may lie close by or far off.
_SPREADS = 1, 3, 0.3, 6


def describe_other_equilibria(
    economy: Economy, written: CheckedModel, context: SolverContext, subject: str, starts: int
) -> str:
    """Solves a solved economy again from `starts` random points, and returns a note on any other equilibria.

    A solution is no equilibrium if a second-order condition fails, or a deviation pays in the `written` model.
    """
    equilibria: list[Economy] = []
    solved_count = 0
    for candidate in _solve_from_random_starts(economy, context, subject, starts):
        solved_count += 1
        is_new = all(_describe_differences(known, candidate) for known in (economy, *equilibria))
        is_new_local_optimum = is_new and not any(find_second_order_failures(candidate, thorough=True))
        if is_new_local_optimum and not check_deviations(written, candidate).top_gains:
            equilibria.append(candidate)
    if not equilibria:
        tried = f"from {pluralize(starts, 'start')}, of which {solved_count:,} led to a solution"
        return f"no other equilibrium was found for {subject}, {tried}."
    examples = [f"In one, {', and '.join(_describe_differences(economy, x)[:2])}." for x in equilibria[:_MAX_DESCRIBED]]
    count = pluralize(len(equilibria), "other equilibrium", "other equilibria")
    return f"{subject} has at least {count}. {' '.join(examples)}"


def _solve_from_random_starts(economy: Economy, context: SolverContext, subject: str, starts: int) -> Iterator[Economy]:
    """Solves `economy` from `starts` reproducible random points, and yields each solution. Failures are skipped."""
    model, random = economy.model, np.random.default_rng(economy.seed)
    problem = pose_problem(economy)
    has_entry = any(market.entry for market in model.markets)
    is_smooth = not (has_entry or model.complementarities or has_cutoffs(problem))
    for number in range(starts):
        # A start may be anywhere, so that nothing it leads to is a fault.
        with suppress(HfdslError):
            start = random_start(problem, economy, _SPREADS[number % len(_SPREADS)], random)
            if is_smooth:
                search = EquationSearch(start, context, subproblem=problem)
                # A system that is not reformulated presumes no sign, and so can find solutions with others.
                as_written_first = number % 3 == 2
                first_try = search.solve_once(no_reformulation=as_written_first)
                if solution := first_try or search.solve_once(no_reformulation=not as_written_first):
                    yield solution.economy
            elif has_entry:
                yield _solve_with_random_entry_order(start, context, subject, number).economy
            else:
                yield solve_equilibrium(start, context, subject).economy


def _solve_with_random_entry_order(economy: Economy, context: SolverContext, subject: str, number: int) -> Solution:
    """Solves `economy` with firms entering and leaving in a random order, which `number` seeds.

    If `number` is odd, all firms start inside the market. If it is even, all start outside.
    """

    def with_random_order(market: Market) -> Market:
        order = Uniform(f"#entry order {number}", market.rows.letters, False)
        return replace(market, entry=market.entry and replace(market.entry, from_all=number % 2 == 1, priority=order))

    model = replace(economy.model, markets=tuple(map(with_random_order, economy.model.markets)))
    # Only a model that was derived has a monopolistic variant, so that of the original serves.
    reordered_context = replace(context, monopolistic=lambda _: context.monopolistic(economy.model))
    return solve_equilibrium(economy.with_changes(model=model), reordered_context, subject)


def _describe_differences(reference: Economy, candidate: Economy) -> list[str]:
    """Returns a phrase for each variable that differs between two economies, such as "`p` is 2 against 3".

    Each phrase gives the cell that differs most, with the value in `candidate` before that in `reference`. Variables
    with fewer indices come first. The list is empty if the two are the same equilibrium.
    """
    descriptions = []
    for variable in sorted(reference.model.quantities_with_role("var"), key=lambda x: len(x.domain.letters)):
        if variable.is_internal:
            continue
        name = variable.name
        old, new = reference.table(name), candidate.table(name)
        values = new.on(old.cells).values
        if old.cells.size != new.cells.size or np.isnan(values).any():
            descriptions.append(f"other rows of `{name}` exist ({new.cells.size:,} against {old.cells.size:,})")
            continue
        # A variable with no lower bound may be zero but for rounding, so it is measured against its largest cell too.
        floor = 0 if variable.bounds.has_lower else 1e-4 * max(np.abs(old.values).max(initial=0), 1e-3)
        distances = np.abs(values - old.values) / (np.abs(values) + np.abs(old.values) + floor + 1e-300)
        if distances.max(initial=0) > _SAME_VALUE_TOLERANCE:
            row = int(distances.argmax())
            descriptions.append(f"`{name}` is {values[row]:.6g}{old.cells.describe(row)} against {old.values[row]:.6g}")
    return descriptions
