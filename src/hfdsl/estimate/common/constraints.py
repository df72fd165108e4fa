"""Finds the equations that an estimate depends on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

from hfdsl.compile.formulation.problem import Problem, following, pose
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import ModelError
from hfdsl.model.check.estimate_block import Estimation
from hfdsl.model.ir.model import Calibration, Equation
from hfdsl.model.ir.rewrite import names_in
from .groups import in_group, own_group
from .nonsmooth import roughness
from .solving import at_best_choices, kept_calibrations, refitted_names

# Each block's last problem with all equations, and what it was made from. Its groups and draws share it.
_WHOLE: WeakKeyDictionary[Estimation, tuple[tuple, Problem]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Posed:
    """The estimate's own statements end the `problem`. `is_solved` if they read a solution of the model."""

    problem: Problem
    is_solved: bool
    roughness: str


def moving_names(economy: Economy, estimation: Estimation) -> set[str]:
    """The variables, the freed parameters, and the parameters that follow those."""
    unknown = {x.name for x in economy.model.quantities_with_role("var")} | {x.name for x in estimation.free}
    unknown |= refitted_names(economy, estimation)
    return unknown | following(economy, unknown).keys()


def _whole(economy: Economy, estimation: Estimation, own: Sequence[Equation]) -> Problem:
    key = id(economy.model.equations), {*economy.given}, [(x.left, x.right, x.domain) for x in own]
    if estimation not in _WHOLE or _WHOLE[estimation][0][1:] != key:
        blocks = kept_calibrations(economy, estimation)
        free = (*estimation.free, *(x for block in blocks for x in block.free))
        matches = (*(x for block in blocks for x in block.matches), *own)
        # The equations are kept so that no others can take their identity.
        _WHOLE[estimation] = (
            (economy.model.equations, *key),
            pose(economy, Calibration(free, matches, estimation.origin)),
        )
    return _WHOLE[estimation][1]


def posed(economy: Economy, estimation: Estimation, own: Sequence[Equation]) -> Posed:
    """The equations that the estimate's `own` statements need, and then those statements."""
    model, whole = economy.model, _whole(economy, estimation, own)
    rest, own = whole.equations[: -len(own)], whole.equations[-len(own) :]
    freed = {x.name for x in estimation.free}
    reads = {x: (whole.unknowns.keys() - freed) & names_in(x.left - x.right) for x in whole.equations}
    needed = set().union(*(reads[x] for x in own))
    rest = _without_consequences(economy, whole, {x: reads[x] for x in rest}, needed)
    kept: list[Equation] = []
    while more := [x for x in rest if x not in kept and reads[x] & needed]:
        kept += more
        needed = needed.union(*(reads[x] for x in more))
    problem = Problem((*kept, *own), {name: x for name, x in whole.unknowns.items() if name in needed | freed})
    sellers = {market.entry.active for market in model.markets if market.entry}
    is_solved = bool(needed) or any(names_in(x.left - x.right) & sellers for x in own)
    reason = roughness(model, problem, own, moving_names(economy, estimation), is_solved)
    if is_solved and at_best_choices(economy):
        reason = "choices lie at kinks"
    return Posed(
        _of_one_group(economy, estimation, problem, kept) if estimation.groups.letters else problem, is_solved, reason
    )


def _without_consequences(
    economy: Economy, whole: Problem, reads: dict[Equation, set[str]], needed: set[str]
) -> tuple[Equation, ...]:
    """Drops each equation that only gives a variable which nothing else reads."""
    while True:
        for name in sorted(set().union(*reads.values()) - needed):
            holders = [x for x in reads if name in reads[x]]
            if sum(economy.frame(x.domain).size for x in holders) == economy.frame(whole.unknowns[name].domain).size:
                reads = {x: own for x, own in reads.items() if x not in holders}
                break
        else:
            return tuple(reads)


def _of_one_group(economy: Economy, estimation: Estimation, problem: Problem, kept: list[Equation]) -> Problem:
    groups = estimation.groups
    own = {name for name, x in problem.unknowns.items() if own_group(economy, groups, x.domain.letters)}
    for equation in kept:
        if not own_group(economy, groups, equation.domain.letters) and names_in(equation.left - equation.right) & own:
            raise ModelError(
                f"{estimation.origin.label} takes each {groups.sets[0]} alone, but {equation.origin.label} ties them",
                equation.origin.span,
                "Estimate them together, or make what they share a parameter.",
            )
    equations = [replace(x, domain=in_group(economy, groups, x.domain)) if x in kept else x for x in problem.equations]
    freed = {x.name for x in estimation.free}
    unknowns = {
        name: x if name in freed else replace(x, domain=in_group(economy, groups, x.domain))
        for name, x in problem.unknowns.items()
    }
    return Problem(tuple(equations), unknowns)
