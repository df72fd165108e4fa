"""Records what the check found: who gains by deviating, how much, and at what choice."""

from dataclasses import dataclass, field

import numpy as np

from hfdsl.errors import pluralize
from hfdsl.model.analysis.kinks import Kink
from hfdsl.model.ir.nodes import Ref, Uniform
from hfdsl.model.ir.rewrite import all_leaves
from hfdsl.support.array_types import BoolArray, FloatArray, IntArray
from .numerics.system import DeviationSystem, VariableRole
from .problems.build import DeviationProblems
from .problems.decision_makers import DecisionMakers
from .search.best_response import BestResponses

# A gain counts if it is above this share of the size of the objective's terms. That is far above the error of the
# equations, and at a smooth peak it means a choice that is off by about a thousandth.
GAIN_TOLERANCE = 1e-6
# A result this far beyond a constraint, relative to its size, breaks it. An integral on a grid is well within that.
_FEASIBILITY_TOLERANCE = 1e-3
# A note shows this many choices, which keeps it readable for an owner of many firms.
_MAX_CHOICES_SHOWN = 3
# A choice that changes by less than this share differs only by the error of the equations.
_CHANGE_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Gain:
    """One decision maker's gain from deviating, for a note.

    Attributes:
        who: Text that names the decision maker, such as " for firm 3".
        amount: The gain, in the units of the objective.
        relative: The gain divided by the size of the objective's terms.
        choice: Text that gives the better choice, such as "`y` = 2 in place of 3".
        is_still_rising: Whether the objective goes on rising beyond that choice.
        on_continuum: Whether the decision maker is a firm of a continuum.
    """

    who: str
    amount: float
    relative: float
    choice: str
    is_still_rising: bool
    on_continuum: bool


@dataclass(frozen=True)
class BetterValues:
    """Some cells of the variable `name` at the better points. Every array has an entry for each cell.

    Attributes:
        table_rows: The cells' rows in the variable's table.
        is_response: True if the cells hold the market's response to a single deviation, and False if they are choices.
        deviators: Whose better point each value is from, as a position in `Findings.peak_gains`.
    """

    name: str
    table_rows: IntArray
    values: FloatArray
    is_response: bool
    deviators: IntArray


@dataclass(frozen=True)
class BetterSides:
    """Where the better points lie relative to one kink of a problem. Every array has an entry for each row.

    Attributes:
        domain_rows: The rows of the kink's domain.
        holds: Whether the kink's test is true.
        is_on_kink: Whether the point is on the kink.
        steps: For `floor` and `ceil`, how many whole steps the nearest kink is from the one that the test names.
        deviators: Whose better point each row is from, as a position in `Findings.peak_gains`.
    """

    problem: str
    kink: Kink
    domain_rows: IntArray
    holds: BoolArray
    is_on_kink: BoolArray
    steps: FloatArray
    deviators: IntArray


@dataclass
class Findings:
    """The result of a deviation check. Dictionaries and sets go by the name of the problem.

    A *peak* is a local maximum of a decision maker's objective.

    Attributes:
        largest_gain: The largest relative gain, or None if nobody could be checked.
        checked_count: How many decision makers were checked.
        unchecked_reasons: Why a problem could not be checked, in whole or in part.
        sampled_problems: The problems of which only a sample was checked.
        gainer_counts: How many decision makers gain more than `GAIN_TOLERANCE`.
        top_gains: The largest of those gains, by amount. It is empty if the result passes the check.
        peak_gains: The relative gain of each decision maker that has a better peak to solve again from.
        better_values: The variables at those peaks.
        better_sides: The sides of the kinks at those peaks.
    """

    largest_gain: float | None = None
    checked_count: int = 0
    unchecked_reasons: dict[str, str] = field(default_factory=dict)
    sampled_problems: set[str] = field(default_factory=set)
    gainer_counts: dict[str, int] = field(default_factory=dict)
    top_gains: dict[str, Gain] = field(default_factory=dict)
    peak_gains: list[float] = field(default_factory=list)
    better_values: list[BetterValues] = field(default_factory=list)
    better_sides: list[BetterSides] = field(default_factory=list)

    def add_batch(self, problems: DeviationProblems, best: BestResponses, min_gain: float) -> None:
        """Records the `best` responses that the search found for one batch of `problems`.

        A better point is stored, to solve the model again from, if it is a local maximum whose relative gain exceeds
        `min_gain`. A decision maker counts as a gainer only above `GAIN_TOLERANCE`.
        """
        name, is_solved = problems.group.problem.name, ~np.isnan(best.relative_gains)
        if reason := _describe_obstacle(problems.system, is_solved):
            self.unchecked_reasons[name] = reason
        self.count_checked(best.relative_gains[is_solved])
        relative_gains = np.where(is_solved, best.relative_gains, 0)
        has_better_peak = (relative_gains > min_gain) & ~best.is_still_rising
        # A continuum's choices are formulas, which no better point can be written into.
        on_continuum = not problems.group.model.continua.isdisjoint(problems.group.problem.domain.sets)
        if has_better_peak.any() and not on_continuum:
            self._add_peaks(problems, best, has_better_peak)
        is_gainer = relative_gains > GAIN_TOLERANCE
        if not is_gainer.any():
            return
        self.gainer_counts[name] = self.gainer_counts.get(name, 0) + int(is_gainer.sum())
        top = int(np.where(is_gainer, best.gains, 0).argmax())
        if name not in self.top_gains or best.gains[top] > self.top_gains[name].amount:
            who = _describe_decision_maker(problems.group, top)
            choice = _describe_choices(problems, best.point, top)
            amount, relative = float(best.gains[top]), float(relative_gains[top])
            self.top_gains[name] = Gain(who, amount, relative, choice, bool(best.is_still_rising[top]), on_continuum)

    def count_checked(self, relative_gains: FloatArray) -> None:
        """Counts the decision makers with these gains as checked, and updates the largest gain."""
        if len(relative_gains):
            self.largest_gain = max(self.largest_gain or 0.0, float(relative_gains.max()))
            self.checked_count += len(relative_gains)

    def _add_peaks(self, problems: DeviationProblems, best: BestResponses, has_better_peak: BoolArray) -> None:
        """Records the gain, the variables and the sides of the kinks for each decision maker with a better peak."""
        variables = problems.system.variables
        deviators = (len(self.peak_gains) + np.cumsum(has_better_peak) - 1)[variables.decision_maker]
        is_at_peak, is_response = has_better_peak[variables.decision_maker], variables.roles == VariableRole.RESPONSE
        self.peak_gains += best.relative_gains[has_better_peak].tolist()
        for name, cells in problems.moving_cells.items():
            for responses in (True, False):
                mask = is_at_peak[cells.variables] & (is_response[cells.variables] == responses)
                values, whose = best.point[cells.variables[mask]], deviators[cells.variables[mask]]
                self.better_values.append(BetterValues(name, cells.table_rows[mask], values, responses, whose))
        name = problems.group.problem.name
        for kink, (all_rows, all_gaps) in problems.kinks.items():
            rows, gaps = all_rows[is_at_peak[all_gaps]], all_gaps[is_at_peak[all_gaps]]
            steps = np.round(best.point[gaps]) * kink.is_step
            beyond_kink = best.point[gaps] - steps
            holds = beyond_kink >= 0 if "=" in kink.test.operator else beyond_kink > 0
            sides = BetterSides(name, kink, rows, holds, best.is_on_kink[gaps], steps, deviators[gaps])
            self.better_sides.append(sides)


def _describe_obstacle(system: DeviationSystem, is_solved: BoolArray) -> str:
    """Returns why a batch cannot count as checked, or "" if it can.

    `is_solved` says, for each decision maker, whether its equations could be solved again at the equilibrium.
    """
    variables = system.variables
    violations = np.maximum(variables.lower - variables.values, variables.values - variables.upper)
    if (violations > _FEASIBILITY_TOLERANCE * variables.scales).any():
        return "the result is outside its constraints or bounds"
    if not np.isfinite(variables.values[system.objective_variables]).all():
        return "it has no finite value at the equilibrium"
    return "" if is_solved.all() else "its equations could not be solved again at the equilibrium"


def _describe_decision_maker(group: DecisionMakers, number: int) -> str:
    """Returns text that names decision maker `number`, such as " for firm 3" or " for the owner of firm 3".

    The text is empty if the problem has no index.
    """
    members, problem = group.members[group.numbers == number], group.problem
    if not group.model.continua.isdisjoint(problem.domain.sets):
        return _describe_continuum_firm(group, members[0])
    first_member = group.economy.cells(problem.domain).describe(members[0])
    if not first_member or all(behavior.owners is None for behavior in group.behaviors):
        return first_member
    further_members = f" (with {pluralize(len(members) - 1, 'other row')})" if len(members) > 1 else ""
    return f" for the owner of{first_member.removeprefix(' for')}{further_members}"


def _describe_continuum_firm(group: DecisionMakers, problem_row: int) -> str:
    """Returns text such as " for the firm with `z` = 2 in sector 1", since a firm of a continuum has no name."""
    model, economy, problem = group.model, group.economy, group.problem
    row = economy.evaluator(problem.domain).only(np.array([problem_row]))
    firm = next(letter for letter in problem.domain.letters if letter.set in model.continua)
    draws = [
        f"`{parameter.name}` = {row.numbers(Ref(parameter.name, (firm,)))[0]:.4g}"
        for parameter in model.quantities_with_role("param")
        if parameter.domain.sets == (firm.set,)
        and parameter.value is not None
        and any(isinstance(leaf, Uniform) for leaf in all_leaves(parameter.value))
    ]
    firms = economy.elements(firm.set)
    places = [economy.elements(x.set).describe(row.positions(x)[0]) for x in problem.domain.letters if x != firm]
    if firms.counted_in is not None:
        places.insert(0, firms.counted_in.describe(firms.parents_of(row.positions(firm))[0]))
    clauses = [f" {word} {' and '.join(texts)}" for word, texts in (("with", draws), ("in", places)) if texts]
    return f" for the {firm.set}{''.join(clauses)}"


def _describe_choices(problems: DeviationProblems, point: FloatArray, number: int) -> str:
    """Returns text such as "`y` = 2 in place of 3" for how decision maker `number` chooses at `point`.

    Only a few choices are shown. Those named after `over` come first, and then the order is by size of change. An
    unchanged choice is shown only if no choice has changed.
    """
    model, variables, candidates = problems.group.model, problems.system.variables, []
    changes = np.abs(point - variables.values) / (np.abs(point) + variables.scales)
    is_choice = (variables.decision_maker == number) & (variables.roles >= VariableRole.CHOICE)
    for name, cells in problems.moving_cells.items():
        chosen = np.flatnonzero(is_choice[cells.variables])
        names_cell = len(chosen) > 1 and model.continua.isdisjoint(model.domain_of(name).sets)
        for cell in chosen[np.argsort(-changes[cells.variables[chosen]])[:_MAX_CHOICES_SHOWN]]:
            variable = cells.variables[cell]
            label = problems.group.economy.table(name).cells.describe(cells.table_rows[cell]) if names_cell else ""
            text = f"`{name}` = {point[variable]:.6g}{label} in place of {variables.values[variable]:.6g}"
            is_implied = variables.roles[variable] == VariableRole.IMPLIED_CHOICE
            candidates.append((changes[variable] < _CHANGE_TOLERANCE, is_implied, -changes[variable], text))
    shown = sorted(candidates)[:_MAX_CHOICES_SHOWN]
    return ", ".join(text for is_unchanged, *_, text in shown if not is_unchanged or text == shown[0][-1])
