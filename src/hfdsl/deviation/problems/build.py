"""Builds the problems of a group of decision makers from their objectives, constraints, markets and kinks.

An objective adds up those of the rows that the decision maker moves, and those of its owner's other rows.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import sympy

from hfdsl.data.arrays.frame import Frame
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.deviation.numerics.arrays import factorize_rows
from hfdsl.deviation.numerics.system import DeviationSystem, ProblemVariables
from hfdsl.model.analysis.decisions import locate_decision_maker, movable_names
from hfdsl.model.analysis.kinks import Kink, find_kinks
from hfdsl.model.ir.arithmetic import magnitude
from hfdsl.model.ir.nodes import Reduce, ReductionBody
from hfdsl.model.ir.rewrite import all_leaves
from hfdsl.model.ir.sets import ancestry
from hfdsl.model.ir.statements import Maximization
from hfdsl.support.array_types import BoolArray, IntArray
from .conduct import ConductRules
from .decision_makers import DecisionMakers, MarketBehavior, TakenAsGiven, find_problem_rows, find_traders
from .grounding import MovingCells, TapedSystemBuilder, equilibrium_values
from .rows import DECISION_MAKER, DeviationRows, SumTerms
from .sampling import RivalSample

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


@dataclass(frozen=True)
class _ObjectiveRows:
    """Rows of a problem whose objectives count towards those of the decision makers, and whose constraints bind them.

    `ignored` names the variables whose effect on these rows the decision makers leave out of account.
    """

    problem: Maximization
    rows: Evaluator
    ignored: frozenset[str] = frozenset()


def build_deviation_problems(group: DecisionMakers, rivals: RivalSample | None) -> DeviationProblems:
    """Builds the optimization problems of the decision makers in `group`, around the solved economy.

    If `rivals` is given, only that sample of the rivals responds to a deviation. If it is None, all of them do.
    """
    # A copy of the economy caches for this group alone, so that memory does not grow from batch to batch.
    model, rows = group.model, DeviationRows(replace(group, economy=group.economy.with_changes()), rivals)
    builder = TapedSystemBuilder(rows)
    conduct = ConductRules(builder)
    given_in_market, given_in_problem = _find_given_sums(group, conduct)
    for equation, equation_rows in conduct.equations:
        builder.add_equations(equation.left, equation.right, equation_rows, TakenAsGiven(in_sums=given_in_market))
    objectives = []
    for counted in _find_objective_rows(rows):
        given = TakenAsGiven(counted.ignored, given_in_problem)
        _add_constraints(builder, counted, given)
        formula = model.quantities[counted.problem.name].formula
        objectives.append((formula, _build_objective_terms(counted, rows), given))
    kinks, given = {}, TakenAsGiven(in_sums=given_in_problem)
    for kink in find_kinks(group.problem, model):
        kink_rows = rows.rows_of_members(kink.domain, kink.decision_maker)
        added, gaps = builder.add_equations(*kink.sides, kink_rows, given, has_gap=True, kink=kink)
        kinks[kink] = kink_rows.frame.origins[added], gaps
    totals = np.concatenate([builder.add_sums(value, terms, given)[0] for value, terms, given in objectives])
    # The sums from here on only measure the objectives, so they stay out of the equations.
    sums, builder.sums = builder.sums, []
    sizes = np.concatenate([builder.add_sums(magnitude(value), terms, given)[0] for value, terms, given in objectives])
    variables = ProblemVariables.concatenate(builder.variables)
    system = DeviationSystem(group.count, variables, builder.equations, sums, totals, builder.sums, sizes)
    return DeviationProblems(group, system, builder.moving_cells, kinks)


def _add_constraints(builder: TapedSystemBuilder, counted: _ObjectiveRows, given: TakenAsGiven) -> None:
    """Adds to `builder` the constraints of the `counted` rows, as equations with a slack for each inequality.

    `given` names the variables that the constraints treat as constant.
    """
    problem = counted.problem
    for constraint in problem.constraints:
        indices = locate_decision_maker(problem, constraint.domain.letters, builder.rows.model)
        rows = builder.rows.join(constraint.domain, indices, counted.rows, problem.domain.letters)
        larger, smaller = constraint.left, constraint.right
        if constraint.relation == "<=":
            larger, smaller = smaller, larger
        builder.add_equations(larger, smaller, rows, given, has_gap=constraint.relation != "=")


def _find_given_sums(group: DecisionMakers, conduct: ConductRules) -> tuple[_GivenInSums, _GivenInSums]:
    """Returns which variables a small firm treats as constant inside which sums, such as the prices in a price index.

    A small firm is one with monopolistic conduct, or one of a continuum. The first mapping applies to the markets'
    equations, and the second to the firm's own objective and constraints.
    """
    problem, model = group.problem, group.model
    objective, constraints = model.quantities[problem.name].formula, [x.left - x.right for x in problem.constraints]
    in_market: _GivenInSums = defaultdict(frozenset)
    in_problem: _GivenInSums = defaultdict(frozenset)
    for market, firm in conduct.small_firms.items():
        for body in firm.given_sums_in_market():
            in_market[body] |= frozenset(market.variables)
        for body in firm.given_sums_in_problem(objective, constraints):
            in_problem[body] |= frozenset(market.variables)
    if not model.continua.isdisjoint(problem.domain.sets):
        # One firm of a continuum moves no integral.
        templates = [objective, *constraints, *(x.left - x.right for x, _ in conduct.equations)]
        for leaf in (x for template in templates for x in all_leaves(template)):
            if isinstance(leaf, Reduce) and any(letter.set in model.continua for letter in leaf.body.bound_letters):
                in_market[leaf.body] = in_problem[leaf.body] = movable_names(problem, model)
    return in_market, in_problem


def _find_objective_rows(rows: DeviationRows) -> Iterator[_ObjectiveRows]:
    """Yields the rows whose objectives add up to those of the decision makers.

    First come the group's own members. Then come the other rows that have the same owners, in any `maximize` statement.
    An owner counts its effect on such a row only through the markets in which it owns that row, unless it owns the row
    in all of them and moves its members jointly.
    """
    group, model = rows.group, rows.model
    yield _ObjectiveRows(group.problem, rows.members)
    as_owner = [behavior for behavior in group.behaviors if behavior.owners is not None]
    for problem in model.maximizations:
        if (owned := _find_other_owned_rows(problem, as_owner, rows)) is None:
            continue
        owned_rows, market_masks = owned
        for mask in np.unique(market_masks):
            markets = [behavior.market for bit, behavior in enumerate(as_owner) if mask & (1 << bit)]
            shared = {name for market in markets for name in market.variables}
            counts_everything = group.is_joint and len(markets) == len(as_owner)
            ignored = frozenset() if counts_everything else movable_names(group.problem, model) - shared
            yield _ObjectiveRows(problem, owned_rows.only(np.flatnonzero(market_masks == mask)), ignored)


def _build_objective_terms(counted: _ObjectiveRows, rows: DeviationRows) -> SumTerms:
    """Returns the `counted` rows as the terms of one sum for each decision maker.

    If the decision makers have owners, each row is weighted by its mass: the number of firms that it stands for.
    """
    frame, letters, model = counted.rows.frame, counted.problem.domain.letters, rows.model
    terms, everyone = rows.evaluator(replace(frame, origins=frame.columns[DECISION_MAKER])), np.arange(rows.group.count)
    if all(behavior.owners is None for behavior in rows.group.behaviors):
        return SumTerms(terms, np.ones(frame.size), everyone)
    mass = sympy.Mul(*(model.mass(index) for letter in letters for index in ancestry(letter, model.sets)))
    return SumTerms(terms, terms.numbers(mass) * rows.mass_shares(terms, letters), everyone)


def _find_other_owned_rows(
    problem: Maximization, as_owner: list[MarketBehavior], rows: DeviationRows
) -> tuple[Evaluator, IntArray] | None:
    """Finds the rows of a problem that the decision makers own but do not move, and whose objective is finite.

    Args:
        as_owner: The decision makers' behavior in each market where they have an owner.

    Returns:
        Those rows, and for each a mask with a bit for every market of `as_owner` in which it is owned. None if the
        problem trades in none of these markets.
    """
    tables = []
    for bit, behavior in enumerate(as_owner):
        if problem in find_traders(behavior.market, rows.model):
            firms = _tabulate_owned_firms(problem, behavior, rows)
            tables.append(np.vstack([firms, np.full(firms.shape[1], 1 << bit)]))
    if not tables:
        return None
    *columns, bits = np.concatenate(tables, axis=1)
    first_rows, firm_numbers = factorize_rows(columns, len(bits))
    market_masks, letters = np.zeros(len(first_rows), int), problem.domain.letters
    np.bitwise_or.at(market_masks, firm_numbers, bits)
    distinct = {letter: x[first_rows] for letter, x in zip((DECISION_MAKER, *letters), columns, strict=True)}
    owned, _ = rows.split_twins(rows.evaluator(Frame.of(distinct, len(first_rows))), letters)
    is_counted = np.isfinite(equilibrium_values(rows.model.quantities[problem.name].formula, owned))
    if problem is rows.group.problem:
        is_counted &= ~_is_moved_member(owned, rows)
    return owned.only(np.flatnonzero(is_counted)), market_masks[owned.frame.origins[is_counted]]


def _tabulate_owned_firms(problem: Maximization, behavior: MarketBehavior, rows: DeviationRows) -> IntArray:
    """Returns a table of the firms of `problem` that the decision makers own in the market of `behavior`.

    Each column is one firm. Its first entry is the owning decision maker. The others are the firm's position in the set
    of each of the problem's index letters.
    """
    assert behavior.owners is not None
    market, traders = behavior.market, find_traders(behavior.market, rows.model)
    owned = rows.join_on_codes(market.rows, behavior.row_owners(rows.economy), rows.group.numbers, behavior.owners)
    indices = traders[problem].decision_maker
    # A row that chooses nothing has the objective of the market's only `maximize`.
    is_counted = (find_problem_rows(problem, owned, indices) >= 0) | (len(traders) == 1)
    return np.array([owned.frame.columns[DECISION_MAKER], *map(owned.positions, indices)])[:, is_counted]


def _is_moved_member(candidates: Evaluator, rows: DeviationRows) -> BoolArray:
    """Returns which `candidates`, which are rows of the group's problem, their decision maker itself chooses for.

    Such a row is one of the decision maker's members. A row that stands for the member's twins, the identical firms
    that share its mass, is not.
    """
    problem, letters = rows.group.problem, rows.group.problem.domain.letters
    size, problem_rows = rows.economy.cells(problem.domain).size, find_problem_rows(problem, candidates, letters)
    member_keys = rows.copy_numbers(rows.members, letters) * size + find_problem_rows(problem, rows.members, letters)
    return np.isin(rows.copy_numbers(candidates, letters) * size + problem_rows, member_keys) & (problem_rows >= 0)
