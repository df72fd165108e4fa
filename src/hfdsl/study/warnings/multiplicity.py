"""Looks for other equilibria than the one that was found, by solving again from elsewhere."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hfdsl.compile.formulation.problem import pose
from hfdsl.data.economy.economy import Economy
from hfdsl.deviation.check import check
from hfdsl.errors import HfdslError, counted
from hfdsl.model.ir.model import Market, Model
from hfdsl.model.ir.nodes import Uniform
from hfdsl.solve.diagnosis.concavity import convex_rows
from hfdsl.solve.dispatch import equilibrium
from hfdsl.solve.equilibrium.search import Search, Solution, SolverContext
from hfdsl.solve.inequalities.smooth_indicators import has_cutoffs
from hfdsl.solve.nonlinear.starts import scattered

# Solutions whose values differ by less than this, relative to their size, are the same.
_SAME = 1e-5
_MOST_SHOWN = 3


def other_equilibria(economy: Economy, written: Model, tools: SolverContext, what: str, starts: int) -> str:
    """A note on what the search found. A solution in which someone gains by deviating is no equilibrium."""
    others: list[Economy] = []
    solved = 0
    for candidate in _solutions(economy, tools, what, starts):
        solved += 1
        is_new = all(_differences(known, candidate) for known in (economy, *others))
        if is_new and not any(convex_rows(candidate, thorough=True)) and not check(written, candidate).worst:
            others.append(candidate)
    if not others:
        return f"no other equilibrium was found for {what}, from {counted(starts, 'start')}, of which {solved:,} led to a solution."
    shown = [f"In one, {', and '.join(_differences(economy, other)[:2])}." for other in others[:_MOST_SHOWN]]
    found = counted(len(others), "other equilibrium", "other equilibria")
    return f"{what} has at least {found}. {' '.join(shown)}"


def _solutions(economy: Economy, tools: SolverContext, what: str, starts: int) -> Iterator[Economy]:
    model, random = economy.model, np.random.default_rng(economy.seed)
    problem = pose(economy)
    has_entry = any(market.entry for market in model.markets)
    is_smooth = not (has_entry or model.complementarities or has_cutoffs(problem))
    for at in range(starts):
        # A start may be anywhere, so that nothing it leads to is a fault.
        with suppress(HfdslError):
            start = scattered(problem, economy, (1, 3, 0.3, 6)[at % 4], random)
            if is_smooth:
                search = Search(start, tools, part=problem)
                # A plain system presumes no sign, and so can find solutions with others.
                if solution := search.quickly(plain=at % 3 == 2) or search.quickly(plain=at % 3 != 2):
                    yield solution.economy
            else:
                yield (
                    _in_another_order(start, tools, what, at) if has_entry else equilibrium(start, tools, what)
                ).economy


def _in_another_order(economy: Economy, tools: SolverContext, what: str, at: int) -> Solution:
    """Firms enter and leave in a random order, starting in turn from none and from all."""

    def reordered(market: Market) -> Market:
        order = Uniform(f"#entry order {at}", market.rows.letters, False)
        return replace(market, entry=market.entry and replace(market.entry, from_all=at % 2 == 1, priority=order))

    model = replace(economy.model, markets=tuple(map(reordered, economy.model.markets)))
    own_tools = replace(tools, monopolistic=lambda _: tools.monopolistic(economy.model))
    return equilibrium(economy.with_changes(model=model), own_tools, what)


def _differences(shown: Economy, other: Economy) -> list[str]:
    """For each variable that differs, its most different cell. Single values come first."""
    found = []
    for variable in sorted(shown.model.quantities_with_role("var"), key=lambda x: len(x.domain.letters)):
        if variable.internal:
            continue
        ours, theirs = shown.table(variable.name), other.table(variable.name)
        values = theirs.on(ours.cells).values
        if ours.cells.size != theirs.cells.size or np.isnan(values).any():
            found.append(f"other rows of `{variable.name}` exist ({theirs.cells.size:,} against {ours.cells.size:,})")
            continue
        floor = 0 if variable.bounds.has_lower else 1e-4 * max(np.abs(ours.values).max(initial=0), 1e-3)
        gaps = np.abs(values - ours.values) / (np.abs(values) + np.abs(ours.values) + floor + 1e-300)
        if gaps.max(initial=0) > _SAME:
            row = int(gaps.argmax())
            found.append(
                f"`{variable.name}` is {values[row]:.6g}{ours.cells.describe(row)} against {ours.values[row]:.6g}"
            )
    return found
