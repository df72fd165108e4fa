"""Finds the model's equations and calibrations that constrain an estimate's search, and solves them at a trial.

A *trial* is one candidate for the freed values. An estimate's *statements* are its log densities or moments, its
matches and its constraints, all written as equations. An *imposed* calibration is a `calibrate` block that the
estimate's `subject_to` line names.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from weakref import WeakKeyDictionary

from hfdsl.compile.formulation.problem import Problem, find_dependent_formulas, pose_problem
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import ModelError
from hfdsl.model.ir.estimation import Estimation
from hfdsl.model.ir.rewrite import names_in
from hfdsl.model.ir.statements import Calibration, Equation
from hfdsl.solve.dispatch import solve_calibration, solve_equilibrium
from .estimates import context_of
from .groups import find_group_indices, restrict_to_current_group
from .nonsmooth import find_nonsmooth_reason

# Caches each block's latest full problem, which the block's groups and bootstrap draws share. An entry is (key, model's
# equations, problem). The key contains the id of the equations, so they are kept alive to stop that id being reused.
_FULL_PROBLEMS: WeakKeyDictionary[Estimation, tuple[object, object, Problem]] = WeakKeyDictionary()


@dataclass(frozen=True)
class PosedEstimation:
    """An estimate's statements, with the part of the model that they depend on.

    Attributes:
        problem: The model's equations that are needed, followed by the estimate's statements.
        needs_equilibrium: Whether the statements read anything that takes a solution of the model.
        nonsmooth_reason: Why the criterion is not differentiable, or "" if it is.
    """

    problem: Problem
    needs_equilibrium: bool
    nonsmooth_reason: str


def names_depending_on_unknowns(economy: Economy, estimation: Estimation) -> set[str]:
    """Returns the names of the quantities that may change during the estimate's search.

    These are the model's variables, the parameters that the estimate or its imposed calibrations free, and the
    parameters whose formulas read any of the former.
    """
    unknowns = {x.name for x in economy.model.quantities_with_role("var")} | {x.name for x in estimation.free}
    unknowns |= recalibrated_names(economy, estimation)
    return unknowns | find_dependent_formulas(economy, unknowns).keys()


def pose_estimation(economy: Economy, estimation: Estimation, statements: Sequence[Equation]) -> PosedEstimation:
    """Selects the equations that an estimate's statements depend on, directly or through other equations.

    `statements` are the terms, matches and constraints of the estimate, written as equations. There is at least one.
    """
    model, full = economy.model, _pose_full_problem(economy, estimation, statements)
    candidates, statements = full.equations[: -len(statements)], full.equations[-len(statements) :]
    freed = {selection.name for selection in estimation.free}
    unknowns_in = {x: (full.unknowns.keys() - freed) & names_in(x.left - x.right) for x in full.equations}
    needed: set[str] = set().union(*(unknowns_in[statement] for statement in statements))
    candidates = _drop_downstream_equations(economy, full, {x: unknowns_in[x] for x in candidates}, needed)
    constraints: list[Equation] = []
    while linked := [x for x in candidates if x not in constraints and unknowns_in[x] & needed]:
        constraints += linked
        needed = needed.union(*(unknowns_in[equation] for equation in linked))
    unknowns = {name: unknown for name, unknown in full.unknowns.items() if name in needed | freed}
    problem = Problem((*constraints, *statements), unknowns)

    entry_flags = {market.entry.active for market in model.markets if market.entry}
    needs_equilibrium = bool(needed) or any(names_in(x.left - x.right) & entry_flags for x in statements)
    dependent_names = names_depending_on_unknowns(economy, estimation)
    reason = find_nonsmooth_reason(model, problem, statements, dependent_names, needs_equilibrium)
    if needs_equilibrium and context_of(economy).estimates_at_best_choices:
        reason = "choices lie at kinks"
    if estimation.groups.letters:
        problem = _restrict_problem_to_group(economy, estimation, problem, constraints)
    return PosedEstimation(problem, needs_equilibrium, reason)


def _pose_full_problem(economy: Economy, estimation: Estimation, statements: Sequence[Equation]) -> Problem:
    """Poses a problem of all the model's equations, the imposed calibrations' matches, and then `statements`.

    The problem is cached for each block. It is posed anew if the equations, the statements or the names of the given
    quantities have changed.
    """
    key = id(economy.model.equations), {*economy.given}, [(x.left, x.right, x.domain) for x in statements]
    cached_key, _, problem = _FULL_PROBLEMS.get(estimation, (None, None, None))
    if problem is None or cached_key != key:
        calibrations = imposed_calibrations(economy, estimation)
        free = (*estimation.free, *(x for block in calibrations for x in block.free))
        matches = (*(x for block in calibrations for x in block.matches), *statements)
        problem = pose_problem(economy, Calibration(free, matches, estimation.origin))
        _FULL_PROBLEMS[estimation] = key, economy.model.equations, problem
    return problem


def _drop_downstream_equations(
    economy: Economy, problem: Problem, unknowns_in: dict[Equation, set[str]], needed: set[str]
) -> tuple[Equation, ...]:
    """Returns the keys of `unknowns_in`, less the equations that only determine an unknown that is not `needed`.

    `unknowns_in` maps each equation to the names of the unknowns in it. Suppose that the equations in which an unknown
    appears have, together, as many rows as the unknown has cells. Then they determine that unknown and say nothing
    about the others, so they can be dropped. Dropping them may make the same true of another unknown, so the search
    repeats.
    """
    while True:
        for name in sorted(set().union(*unknowns_in.values()) - needed):
            holders = [equation for equation in unknowns_in if name in unknowns_in[equation]]
            if sum(economy.frame(x.domain).size for x in holders) == economy.frame(problem.unknowns[name].domain).size:
                unknowns_in = {equation: names for equation, names in unknowns_in.items() if equation not in holders}
                break
        else:
            return tuple(unknowns_in)


def _restrict_problem_to_group(
    economy: Economy, estimation: Estimation, problem: Problem, constraints: list[Equation]
) -> Problem:
    """Restricts the problem's `constraints`, and its unknowns that are not freed, to the group being estimated.

    Raises ModelError if a constraint that belongs to no group reads an unknown that belongs to one.
    """
    groups = estimation.groups
    grouped = {name for name, x in problem.unknowns.items() if find_group_indices(economy, groups, x.domain.letters)}
    for equation in constraints:
        is_shared = not find_group_indices(economy, groups, equation.domain.letters)
        if is_shared and names_in(equation.left - equation.right) & grouped:
            cause = f"takes each {groups.sets[0]} alone, but {equation.origin.label} ties them"
            hint = "Estimate them together, or make what they share a parameter."
            raise ModelError(f"{estimation.origin.label} {cause}", equation.origin.span, hint)
    restrict, freed = partial(restrict_to_current_group, economy, groups), {x.name for x in estimation.free}
    equations = tuple(replace(x, domain=restrict(x.domain)) if x in constraints else x for x in problem.equations)
    unknowns = {
        name: replace(x, domain=restrict(x.domain)) for name, x in problem.unknowns.items() if name not in freed
    }
    return Problem(equations, {**problem.unknowns, **unknowns})


def imposed_calibrations(economy: Economy, estimation: Estimation) -> list[Calibration]:
    """Returns the `calibrate` blocks that the estimate's `subject_to` names, which must hold at every trial."""
    calibrations = (block for block in economy.model.calibrations if not isinstance(block, Estimation))
    return [block for block in calibrations if block.name in estimation.calibrations]


def recalibrated_names(economy: Economy, estimation: Estimation) -> set[str]:
    """Returns the parameters that the estimate's imposed calibrations free."""
    return {selection.name for block in imposed_calibrations(economy, estimation) for selection in block.free}


def recalibrate(economy: Economy, estimation: Estimation) -> Economy:
    """Returns the economy after solving the estimate's imposed calibrations again, in the order written."""
    for calibration in imposed_calibrations(economy, estimation):
        economy = solve_calibration(economy, context_of(economy).solver_context, calibration).economy
    return economy


def solve_at_trial(economy: Economy, estimation: Estimation) -> Economy:
    """Solves the estimate's imposed calibrations and then the equilibrium, at the economy's parameters."""
    context = context_of(economy)
    if context.has_kinks:
        return context.solve_at_best_choices(recalibrate(economy, estimation), "the model", economy).economy
    return solve_equilibrium(recalibrate(economy, estimation), context.solver_context, "the model").economy
