"""Estimation group by group."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from hfdsl.data.arrays.tables import Cells, Table
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import ModelError, SolveError
from hfdsl.model.check.estimate_block import Estimation
from hfdsl.model.ir.model import Domain, Quantity, Selection, ancestry
from hfdsl.model.ir.nodes import ONE, Expr, Index, IndexLetter, Ref, all_of
from hfdsl.parallel import map_tasks
from hfdsl.support.array_types import Array
from .estimates import FAILED, Estimates, Fit, Freed, earlier_blocks, freed_cells, freed_values, with_freed

Engine = Callable[[Economy, Estimation], Estimates]

# A hidden parameter that is 1 in the group at hand, so that all groups share their templates.
_CHOSEN = "#group"


def own_group(economy: Economy, groups: Domain, own: tuple[IndexLetter, ...]) -> tuple[Index, ...] | None:
    """The group of a cell with these letters, if they say."""
    terms = [index for letter in own for index in ancestry(letter, economy.model.sets)]
    found = [x if x in terms else next((term for term in terms if term.set == x.set), None) for x in groups.letters]
    return None if None in found else tuple(found)  # type: ignore[arg-type]


def in_group(economy: Economy, groups: Domain, domain: Domain) -> Domain:
    """While one group is being estimated: the rows that belong to it, or all if they belong to none."""
    indices = own_group(economy, groups, domain.letters)
    return Domain(domain.letters).where(Ref(_CHOSEN, indices), *domain.conditions) if indices else domain


def selected_in_group(economy: Economy, groups: Domain, selection: Selection) -> Selection:
    """As `in_group`, for the cells that a `free` line picks."""
    cells = Domain(economy.model.domain_of(selection.name).letters, (selection.condition,))
    return replace(selection, condition=all_of(*in_group(economy, groups, cells).conditions))


def within_groups(economy: Economy, estimation: Estimation, test: Callable[[tuple[Index, ...]], Expr]) -> Estimation:
    """The block with only the freed cells and observations whose group meets the test."""
    free = []
    for selection in estimation.free:
        indices = own_group(economy, estimation.groups, economy.model.domain_of(selection.name).letters)
        assert indices is not None
        free.append(replace(selection, condition=all_of(test(indices), selection.condition)))
    observations = Domain(estimation.observations.letters).where(
        test(estimation.group_indices), *estimation.observations.conditions
    )
    return replace(estimation, free=tuple(free), observations=observations)


def group_numbers(economy: Economy, groups: Domain, rows: Domain, indices: tuple[Index, ...]) -> Array:
    """Each row's place among the groups."""
    cells, evaluator = economy.cells(groups), economy.evaluator(rows)
    return cells.match(Cells(cells.sets, tuple(map(evaluator.positions, indices)), evaluator.frame.size))


def grouped_cells(economy: Economy, estimation: Estimation) -> tuple[Freed, Array]:
    """The freed cells that lie in some group, and each one's place among the groups."""
    groups = estimation.groups
    freed = freed_cells(economy, within_groups(economy, estimation, lambda x: groups.at(all_of(*groups.conditions), x)))
    numbers = []
    for name, own in freed.items():
        domain = economy.model.domain_of(name)
        whole = group_numbers(economy, groups, domain, own_group(economy, groups, domain.letters) or ())
        numbers.append(whole[economy.cells(domain).match(own.cells)])
    return freed, np.concatenate(numbers)


def by_group(engine: Engine, economy: Economy, estimation: Estimation) -> Estimates:
    groups, (freed, numbers) = estimation.groups, grouped_cells(economy, estimation)
    cells, label = economy.cells(groups), estimation.origin.label
    observed = group_numbers(economy, groups, estimation.observations, estimation.group_indices)
    sizes = np.bincount(observed, minlength=cells.size)
    rows = np.split(np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers, minlength=cells.size))[:-1])
    tasks = {group: group for group in range(cells.size) if sizes[group] and len(rows[group])}
    outcomes = map_tasks(_Group(engine, economy, estimation, freed, numbers), tasks, f"the groups of {label}")
    values, statuses, fits = np.full(len(numbers), np.nan), np.full(len(numbers), FAILED, object), []
    # What a failed group of an earlier block leaves missing is no fault of the model.
    lenient = any(fit.failure for block in earlier_blocks(economy) for fit in block.fits)
    for group, own in enumerate(rows[: cells.size]):
        outcome = outcomes.get(group)
        if outcome is None:
            fits.append(Fit.failed(own, 0, "it has no observations") if len(own) else Fit(own, np.zeros((0, 0)), 0))
        elif outcome.error is None:
            values[own], statuses[own] = outcome.value["values"], outcome.value["statuses"]
            fits.append(Fit(**{**outcome.value["fit"], "rows": own}))
        elif isinstance(outcome.error, SolveError) or lenient or not all(x.error for x in outcomes.values()):
            fits.append(Fit.failed(own, int(sizes[group]), outcome.error.message))
        else:
            raise outcome.error
    if fits and all(fit.failure for fit in fits):
        message = f"no solution found for {label}, in any group;{cells.describe(0)}: {fits[0].failure}"
        raise SolveError(message, estimation.origin.span)
    return Estimates(estimation, with_freed(economy, freed, values), freed, values, list(statuses), fits)


class _Group:
    """Estimates one group. The others' freed values are missing meanwhile, so that reading one is an error."""

    def __init__(self, engine: Engine, economy: Economy, estimation: Estimation, freed: Freed, numbers: Array) -> None:
        everyone = Domain(estimation.groups.letters)
        chosen = Quantity(_CHOSEN, "param", everyone, estimation.origin, ONE, internal=True)
        model = replace(economy.model, quantities={**economy.model.quantities, _CHOSEN: chosen})
        self._engine, self._economy, self._freed, self._numbers = (
            engine,
            economy.with_changes(model=model),
            freed,
            numbers,
        )
        self._single = within_groups(economy, estimation, lambda indices: Ref(_CHOSEN, indices))
        self._cells, self._declared = economy.cells(everyone), freed_values(economy, freed)
        self._places = self._cells.match(economy.cells(estimation.groups))

    def __call__(self, group: int) -> dict[str, Any]:
        economy = with_freed(self._economy, self._freed, np.where(self._numbers == group, self._declared, np.nan))
        marks = Table(self._cells, 1.0 * (np.arange(self._cells.size) == self._places[group]))
        try:
            found = self._engine(economy.with_changes({_CHOSEN: marks}), self._single)
        except ModelError as error:
            for name in (x for x in self._freed if error.span == economy.model.quantities[x].origin.span):
                if error.message.startswith(f"`{name}` has no value"):
                    message = f"each group is estimated alone, but one reads another's `{name}`"
                    raise ModelError(message, self._single.origin.span, "Estimate them together.") from None
            raise
        return {"values": found.values, "statuses": list(found.statuses), "fit": vars(found.fits[0])}
