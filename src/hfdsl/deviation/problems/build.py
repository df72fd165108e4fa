"""Builds the problems of a group of decision makers from their objectives, constraints, markets and kinks."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from hfdsl.data.economy.economy import Economy
from hfdsl.deviation.numerics.system import DeviationSystem
from hfdsl.deviation.numerics.variables import ProblemVariables
from hfdsl.model.analysis.decisions import locate_decision_maker, movable_names
from hfdsl.model.analysis.kinks import Kink, find_kinks
from hfdsl.model.ir.magnitude import magnitude
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import Reduce, ReductionBody
from hfdsl.model.ir.rewrite import all_leaves
from hfdsl.model.ir.statements import Maximization
from hfdsl.support.array_types import IntArray
from .conduct import ConductRules
from .decision_makers import DecisionMakers
from .grounding import MovingCells, TakenAsGiven, TapedSystemBuilder
from .owners import ObjectiveRows, build_objective_terms, find_objective_rows
from .rival_sample import RivalSample
from .rows import DeviationRows

# For each sum, the names of the variables that are taken as given inside it.
_GivenInSums = dict[ReductionBody, frozenset[str]]


@dataclass(frozen=True)
class DeviationProblems:
    """The problems of a group of decision makers in numbers, and what their variables stand for in the model.

    Attributes:
        moving_cells: The cells that can move, by the name of the model's variable.
        kinks: For each kink, the rows of its domain that can move, and the system's variables for their gaps.
    """

    group: DecisionMakers
    system: DeviationSystem
    moving_cells: dict[str, MovingCells]
    kinks: dict[Kink, tuple[IntArray, IntArray]]


def build_deviation_problems(
    model: CheckedModel, economy: Economy, group: DecisionMakers, rivals: RivalSample | None = None
) -> DeviationProblems:
    """Builds the group's problems at the economy's values. With `rivals`, only that sample of the rivals responds."""
    rows = DeviationRows(model, economy, group, rivals)
    builder = TapedSystemBuilder(rows)
    conduct = ConductRules(builder)
    given_in_market, given_in_problem = _find_given_sums(group.problem, conduct, model)
    for equation, equation_rows in conduct.equations:
        builder.add_equations(equation.left, equation.right, equation_rows, TakenAsGiven(in_sums=given_in_market))
    objectives = []
    for counted in find_objective_rows(rows):
        given = TakenAsGiven(counted.ignored, given_in_problem)
        _add_constraints(builder, counted, given)
        objectives.append((model.quantities[counted.problem.name].formula, build_objective_terms(counted, rows), given))
    kinks = {}
    for kink in find_kinks(group.problem, model):
        kink_rows, given = (
            rows.rows_of_members(kink.domain, kink.decision_maker),
            TakenAsGiven(in_sums=given_in_problem),
        )
        added, gaps = builder.add_equations(*kink.sides, kink_rows, given, has_gap=True, kink=kink)
        kinks[kink] = kink_rows.frame.origins[added], gaps
    totals = np.concatenate([builder.add_sums(value, terms, given)[0] for value, terms, given in objectives])
    # The sums from here on only measure the objectives, so they stay out of the equations.
    sums, builder.sums = builder.sums, []
    sizes = np.concatenate([builder.add_sums(magnitude(value), terms, given)[0] for value, terms, given in objectives])
    variables = ProblemVariables.concatenate(builder.variables)
    system = DeviationSystem(group.count, variables, builder.equations, sums, totals, builder.sums, sizes)
    return DeviationProblems(group, system, builder.moving_cells, kinks)


def _add_constraints(builder: TapedSystemBuilder, counted: ObjectiveRows, given: TakenAsGiven) -> None:
    """Adds the constraints of the counted rows as equations, with a slack variable for each inequality."""
    problem = counted.problem
    for constraint in problem.constraints:
        indices = locate_decision_maker(problem, constraint.domain.letters, builder.rows.model)
        rows = builder.rows.join(constraint.domain, indices, counted.rows, problem.domain.letters)
        larger, smaller = constraint.left, constraint.right
        if constraint.relation == "<=":
            larger, smaller = smaller, larger
        builder.add_equations(larger, smaller, rows, given, has_gap=constraint.relation != "=")


def _find_given_sums(
    problem: Maximization, conduct: ConductRules, model: CheckedModel
) -> tuple[_GivenInSums, _GivenInSums]:
    """Returns what a small firm takes as given inside each sum: in the markets' equations, and in its own problem."""
    objective, constraints = model.quantities[problem.name].formula, [x.left - x.right for x in problem.constraints]
    in_market: _GivenInSums = defaultdict(frozenset)
    in_problem: _GivenInSums = defaultdict(frozenset)
    for market, firm in conduct.small_firms.items():
        for rule in firm.given_sums_in_market():
            in_market[rule] |= frozenset(market.variables)
        for rule in firm.given_sums_in_problem(objective, constraints):
            in_problem[rule] |= frozenset(market.variables)
    if not model.continua.isdisjoint(problem.domain.sets):
        # One firm of a continuum moves no integral.
        templates = [objective, *constraints, *(x.left - x.right for x, _ in conduct.equations)]
        for leaf in (x for template in templates for x in all_leaves(template)):
            if isinstance(leaf, Reduce) and any(letter.set in model.continua for letter in leaf.body.bound_letters):
                in_market[leaf.body] = in_problem[leaf.body] = movable_names(problem, model)
    return in_market, in_problem
