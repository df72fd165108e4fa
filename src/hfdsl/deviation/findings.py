"""What the check found: who gains by deviating, how much, and at what choice."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from hfdsl.data.economy.economy import Economy
from hfdsl.errors import counted
from hfdsl.model.analysis.kinks import Kink
from hfdsl.model.ir.model import Maximization, Model
from hfdsl.model.ir.nodes import Ref, Uniform
from hfdsl.model.ir.rewrite import all_leaves
from hfdsl.support.array_types import Array
from .numerics.system import Role
from .problems.build import Posed
from .problems.decision_makers import Makers
from .search.best_response import Best

# A gain counts if it is above this share of the size of the objective's terms.
LIMIT = 1e-6
# A result this far beyond a constraint, relative to its size, breaks it. An integral on a grid is well within that.
_OUTSIDE = 1e-3
_CHOICES_SHOWN = 3


@dataclass(frozen=True)
class Gain:
    """One decision maker's gain. `who` reads like ` for firm 3`, and `choice` like `` `y` = 2 in place of 3``."""

    who: str
    amount: float
    relative: float
    choice: str
    rising: bool
    on_continuum: bool


@dataclass(frozen=True)
class BetterValues:
    """A variable's cells at the better points. Those of `followers` are what one deviation alone would lead to."""

    name: str
    places: Array
    values: Array
    followers: bool
    movers: Array


@dataclass(frozen=True)
class BetterSides:
    """Rows of a kink's domain: whether its test `holds` at the better points, and whether these are `on` the kink.

    For `floor` and `ceil`, that kink is so many `steps` from the one that the test names.
    """

    problem: str
    kink: Kink
    places: Array
    holds: Array
    on: Array
    steps: Array
    movers: Array


@dataclass
class Findings:
    """`largest` is the largest relative gain, or None if nobody could be checked. The rest is by the name of the problem."""

    largest: float | None = None
    checked: int = 0
    unchecked: dict[str, str] = field(default_factory=dict)
    sampled: set[str] = field(default_factory=set)
    gainers: dict[str, int] = field(default_factory=dict)
    worst: dict[str, Gain] = field(default_factory=dict)
    # The relative gain of each decision maker that has a better peak. The `movers` of values and sides are places in it.
    moves: list[float] = field(default_factory=list)
    values: list[BetterValues] = field(default_factory=list)
    sides: list[BetterSides] = field(default_factory=list)

    def add(self, makers: Makers, posed: Posed, best: Best, model: Model, economy: Economy, least: float) -> None:
        """Takes in a batch of decision makers. Better points are kept for relative gains above `least`."""
        name, solved = makers.problem.name, ~np.isnan(best.relative)
        if not np.isfinite(posed.system.slots.values[posed.system.objectives]).all():
            self.unchecked[name] = "it has no finite value at the equilibrium"
        elif not solved.all():
            self.unchecked[name] = "its equations could not be solved again at the equilibrium"
        slots = posed.system.slots
        if (np.maximum(slots.lower - slots.values, slots.values - slots.upper) > _OUTSIDE * slots.scales).any():
            self.unchecked[name] = "the result is outside its constraints or bounds"
        self.count(best.relative[solved])
        relative = np.where(solved, best.relative, 0)
        # A continuum's choices are formulas, which no better point can be written into.
        on_continuum = not model.continua.isdisjoint(makers.problem.domain.sets)
        if not on_continuum and (has_peak := (relative > least) & ~best.rising).any():
            self._add_points(name, posed, best, has_peak)
        if count := int((relative > LIMIT).sum()):
            self.gainers[name], top = (
                self.gainers.get(name, 0) + count,
                int(np.where(relative > LIMIT, best.gains, 0).argmax()),
            )
            if name not in self.worst or best.gains[top] > self.worst[name].amount:
                who, choice = _who(makers, top, model, economy), _choice(posed, best, top, model, economy)
                self.worst[name] = Gain(
                    who, float(best.gains[top]), float(relative[top]), choice, bool(best.rising[top]), on_continuum
                )

    def count(self, relative: Array) -> None:
        """Counts as checked the decision makers with these relative gains."""
        if len(relative):
            self.largest, self.checked = max(self.largest or 0.0, float(relative.max())), self.checked + len(relative)

    def _add_points(self, problem: str, posed: Posed, best: Best, gains: Array) -> None:
        slots = posed.system.slots
        movers = (len(self.moves) + np.cumsum(gains) - 1)[slots.makers]
        self.moves += best.relative[gains].tolist()
        for name, variable in posed.variables.items():
            for followers in (True, False):
                own = gains[slots.makers[variable.slots]] & (
                    (slots.roles[variable.slots] == Role.FOLLOWER) == followers
                )
                cells = variable.slots[own]
                self.values.append(
                    BetterValues(name, variable.places[own], best.point[cells], followers, movers[cells])
                )
        for kink, (places, gap_slots) in posed.kinks.items():
            own = gains[slots.makers[gap_slots]]
            steps = np.round(best.point[gap_slots[own]]) * kink.is_step
            gaps = best.point[gap_slots[own]] - steps
            holds = gaps >= 0 if "=" in kink.test.operator else gaps > 0
            self.sides.append(
                BetterSides(
                    problem, kink, places[own], holds, best.on_kinks[gap_slots[own]], steps, movers[gap_slots[own]]
                )
            )


def _who(makers: Makers, number: int, model: Model, economy: Economy) -> str:
    members, problem = makers.members[makers.numbers == number], makers.problem
    if not model.continua.isdisjoint(problem.domain.sets):
        return _firm_by_draws(problem, members[0], model, economy)
    place = economy.cells(problem.domain).describe(members[0])
    if not place or all(x.owners is None for x in makers.stances):
        return place
    others = f" (with {counted(len(members) - 1, 'other row')})" if len(members) > 1 else ""
    return f" for the owner of{place.removeprefix(' for')}{others}"


def _firm_by_draws(problem: Maximization, member: int, model: Model, economy: Economy) -> str:
    """A firm of a continuum has no name, so it is known by its draws."""
    row = economy.evaluator(problem.domain).only(np.array([member]))
    firm = next(x for x in problem.domain.letters if x.set in model.continua)
    drawn = [
        f"`{x.name}` = {row.numbers(Ref(x.name, (firm,)))[0]:.4g}"
        for x in model.quantities_with_role("param")
        if x.domain.sets == (firm.set,)
        and x.value is not None
        and any(isinstance(y, Uniform) for y in all_leaves(x.value))
    ]
    parent = economy.elements(firm.set)
    places = [economy.elements(x.set).describe(row.positions(x)[0]) for x in problem.domain.letters if x != firm]
    if parent.counted_in is not None:
        places.insert(0, parent.counted_in.describe(parent.parents_of(row.positions(firm))[0]))
    return f" for the {firm.set}" + "".join(
        f" {word} {' and '.join(x)}" for word, x in (("with", drawn), ("in", places)) if x
    )


def _choice(posed: Posed, best: Best, number: int, model: Model, economy: Economy) -> str:
    """The chosen cells that differ most at the better point, those named after `over` first."""
    slots, shown = posed.system.slots, []
    changes = np.abs(best.point - slots.values) / (np.abs(best.point) + slots.scales)
    for name, variable in posed.variables.items():
        own = np.flatnonzero((slots.makers[variable.slots] == number) & (slots.roles[variable.slots] >= Role.CHOICE))
        for at in own[np.argsort(-changes[variable.slots[own]])[:_CHOICES_SHOWN]]:
            slot = variable.slots[at]
            is_named = len(own) > 1 and model.continua.isdisjoint(model.domain_of(name).sets)
            place = economy.table(name).cells.describe(variable.places[at]) if is_named else ""
            text = f"`{name}` = {best.point[slot]:.6g}{place} in place of {slots.values[slot]:.6g}"
            shown.append((changes[slot] < 1e-9, slots.roles[slot] == Role.IMPLIED, -changes[slot], text))
    shown.sort()
    return ", ".join(text for is_same, *_, text in shown[:_CHOICES_SHOWN] if not is_same or text == shown[0][-1])
