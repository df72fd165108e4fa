"""Estimates a block that ends in `for s in sector` one group at a time, and finds the group that a row belongs to.

Here each sector is a *group*, and `s` is the block's group letter. Throughout, `groups` is the domain after `for`,
unless it is an array.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hfdsl.data.arrays.tables import Cells, Table
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import ModelError, SolveError
from hfdsl.model.ir.estimation import Estimation
from hfdsl.model.ir.nodes import ONE, Expr, Index, IndexLetter, Ref, all_of
from hfdsl.model.ir.sets import ancestry
from hfdsl.model.ir.statements import Domain, Quantity, Selection
from hfdsl.parallel import map_tasks
from hfdsl.support.array_types import IntArray
from .estimates import FAILED, Estimates, FreedCells, GroupFit, has_earlier_failure
from .parameters import find_freed_cells, freed_values, with_freed_values

# An engine takes only its own subclass of `Estimation`, which the type cannot say.
Engine = Callable[[Economy, Any], Estimates]

# Names a hidden parameter that is 1 only in the group being estimated, so that all groups share their templates.
_CURRENT_GROUP = "#group"


def find_group_indices(economy: Economy, groups: Domain, letters: tuple[IndexLetter, ...]) -> tuple[Index, ...] | None:
    """Expresses each letter of `groups` in terms of `letters`, to say which group a cell with `letters` lies in.

    For example, if the groups are sectors and `letters` is the letter of a firm, the one index returned is that firm's
    sector. Returns None if `letters` do not determine the group.
    """
    candidates = [index for letter in letters for index in ancestry(letter, economy.model.sets)]
    indices = []
    for letter in groups.letters:
        in_same_set = [index for index in candidates if index.set == letter.set]
        if not in_same_set:
            return None
        indices.append(letter if letter in in_same_set else in_same_set[0])
    return tuple(indices)


def restrict_to_current_group(economy: Economy, groups: Domain, domain: Domain) -> Domain:
    """Restricts a domain to the group being estimated. A domain whose rows belong to no group is returned as it is."""
    indices = find_group_indices(economy, groups, domain.letters)
    return _with_first_condition(domain, Ref(_CURRENT_GROUP, indices)) if indices else domain


def _with_first_condition(domain: Domain, condition: Expr) -> Domain:
    """Returns the domain with one more condition, ahead of those that it has."""
    return Domain(domain.letters).with_conditions(condition, *domain.conditions)


def select_in_current_group(economy: Economy, groups: Domain, selection: Selection) -> Selection:
    """Restricts the cells that a `free` line selects to the group being estimated."""
    cells = Domain(economy.model.domain_of(selection.name).letters, (selection.condition,))
    return replace(selection, condition=all_of(*restrict_to_current_group(economy, groups, cells).conditions))


def _restrict_block(economy: Economy, block: Estimation, test: Callable[[tuple[Index, ...]], Expr]) -> Estimation:
    """Returns a copy of `block` that keeps the freed cells and the observations of some groups only.

    `test` takes the indices of a group, and returns the condition under which that group is kept.
    """
    free = []
    for selection in block.free:
        indices = find_group_indices(economy, block.groups, economy.model.domain_of(selection.name).letters)
        assert indices is not None
        free.append(replace(selection, condition=all_of(test(indices), selection.condition)))
    observations = _with_first_condition(block.observations, test(block.group_indices))
    return replace(block, free=tuple(free), observations=observations)


def group_positions(economy: Economy, groups: Domain, rows: Domain, indices: tuple[Index, ...]) -> IntArray:
    """Returns the group of each row of the domain `rows`, as a position among the cells of `groups`, or -1 for none.

    `indices` has an index for each letter of `groups`, written in the letters of `rows`.
    """
    cells, evaluator = economy.cells(groups), economy.evaluator(rows)
    return cells.match(Cells(cells.sets, tuple(map(evaluator.positions, indices)), evaluator.frame.size))


def observation_groups(economy: Economy, estimation: Estimation) -> IntArray:
    """Returns the position of each observation's group."""
    return group_positions(economy, estimation.groups, estimation.observations, estimation.group_indices)


def split_by_group(groups: IntArray, group_count: int) -> list[IntArray]:
    """Lists the members of each group, given the group number of each item in `groups`.

    For example, `groups` = [1, 0, 1] with a `group_count` of 3 gives [[1], [0, 2], []].
    """
    return np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups, minlength=group_count))[:-1])


def find_grouped_freed_cells(economy: Economy, estimation: Estimation) -> tuple[FreedCells, IntArray]:
    """Returns the freed cells that lie in some group of the block, and the group number of each of those cells."""
    groups = estimation.groups
    in_any_group = _restrict_block(economy, estimation, partial(groups.instantiate, all_of(*groups.conditions)))
    freed, value_groups = find_freed_cells(economy, in_any_group), []
    for name, parameter in freed.items():
        domain = economy.model.domain_of(name)
        indices = find_group_indices(economy, groups, domain.letters) or ()
        cell_groups = group_positions(economy, groups, domain, indices)
        value_groups.append(cell_groups[economy.cells(domain).match(parameter.cells)])
    return freed, np.concatenate(value_groups)


def estimate_by_group(engine: Engine, economy: Economy, estimation: Estimation) -> Estimates:
    """Runs the engine on each group as a task of its own, and gathers the results.

    A group that fails gets NaN values and a record of the cause. If all groups fail, an error is raised.
    """
    freed, value_groups = find_grouped_freed_cells(economy, estimation)
    groups, label = economy.cells(estimation.groups), estimation.origin.label
    sample_sizes = np.bincount(observation_groups(economy, estimation), minlength=groups.size)
    positions_by_group = split_by_group(value_groups, groups.size)
    tasks = {group: group for group in range(groups.size) if sample_sizes[group] and len(positions_by_group[group])}
    outcomes = map_tasks(_GroupTask(engine, economy, estimation, freed, value_groups), tasks, f"the groups of {label}")

    # An error in every group is a fault of the model, unless a failed group of an earlier block left values missing.
    is_model_at_fault = not has_earlier_failure(economy) and all(outcome.error for outcome in outcomes.values())
    values, statuses, fits = np.full(len(value_groups), np.nan), np.full(len(value_groups), FAILED, object), []
    for group, positions in enumerate(positions_by_group):
        outcome = outcomes.get(group)
        if not len(positions):
            fits.append(GroupFit(positions, np.zeros((0, 0)), 0))
        elif outcome is None:
            fits.append(GroupFit.failed(positions, 0, "it has no observations"))
        elif outcome.error is None:
            values[positions], statuses[positions] = outcome.value["values"], outcome.value["statuses"]
            fits.append(replace(GroupFit(**outcome.value["fit"]), positions=positions))
        elif is_model_at_fault and not isinstance(outcome.error, SolveError):
            raise outcome.error
        else:
            fits.append(GroupFit.failed(positions, int(sample_sizes[group]), outcome.error.message))
    check_some_group_fitted(economy, estimation, fits)
    return Estimates(estimation, with_freed_values(economy, freed, values), freed, values, list(statuses), fits)


def check_some_group_fitted(economy: Economy, estimation: Estimation, fits: list[GroupFit]) -> None:
    """Raises SolveError, with the first group's cause, if every group has failed."""
    if all(fit.failure for fit in fits):
        origin, groups = estimation.origin, estimation.groups
        place = f", in any group;{economy.cells(groups).describe(0)}" if groups.letters else ""
        raise SolveError(f"no solution found for {origin.label}{place}: {fits[0].failure}", origin.span)


class _GroupTask:
    """A task that runs `engine` on one group of a block in each call.

    The other groups' freed values are set to NaN meanwhile, so reading one is an error. `value_groups` holds the group
    number of each value in `freed`.
    """

    def __init__(
        self, engine: Engine, economy: Economy, estimation: Estimation, freed: FreedCells, value_groups: IntArray
    ) -> None:
        domain = Domain(estimation.groups.letters)
        flag = Quantity(_CURRENT_GROUP, "param", domain, estimation.origin, ONE, is_internal=True)
        model = replace(economy.model, quantities={**economy.model.quantities, _CURRENT_GROUP: flag})
        self._engine, self._freed, self._value_groups = engine, freed, value_groups
        self._economy = economy.with_changes(model=model)
        self._block = _restrict_block(economy, estimation, lambda indices: Ref(_CURRENT_GROUP, indices))
        self._flag_cells, self._start = economy.cells(domain), freed_values(economy, freed)
        self._flag_positions = self._flag_cells.match(economy.cells(estimation.groups))

    def __call__(self, group: int) -> dict[str, object]:
        """Estimates the group numbered `group`, and returns its "values", its "statuses" and the fields of its "fit".

        Raises ModelError if the group reads a freed value of another group.
        """
        values = np.where(self._value_groups == group, self._start, np.nan)
        economy = with_freed_values(self._economy, self._freed, values)
        flags = Table(self._flag_cells, 1.0 * (np.arange(self._flag_cells.size) == self._flag_positions[group]))
        try:
            estimates = self._engine(economy.with_changes({_CURRENT_GROUP: flags}), self._block)
        except ModelError as error:
            for name in (x for x in self._freed if error.span == economy.model.quantities[x].origin.span):
                if error.message.startswith(f"`{name}` has no value"):
                    message = f"each group is estimated alone, but one reads another's `{name}`"
                    raise ModelError(message, self._block.origin.span, "Estimate them together.") from None
            raise
        return {"values": estimates.values, "statuses": list(estimates.statuses), "fit": vars(estimates.fits[0])}
