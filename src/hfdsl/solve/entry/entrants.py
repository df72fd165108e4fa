"""Who wants to leave or enter one market, given an equilibrium."""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import cached_property

import numpy as np

from hfdsl.compile.formulation.problem import Problem, pose
from hfdsl.data.arrays.cells import segment_max
from hfdsl.data.arrays.frame import distinct_rows
from hfdsl.data.arrays.tables import Table
from hfdsl.data.economy.economy import Economy
from hfdsl.data.statistics.group_statistics import ranks
from hfdsl.derive.markets.partials import row_terms
from hfdsl.errors import HfdslError, ModelError
from hfdsl.model.analysis.separability import separates
from hfdsl.model.ir.model import IN_LEVELS, Domain, Equation, Market, Model, ancestry
from hfdsl.model.ir.nodes import ZERO, Expr, Leaf, Op, Reduce, Ref
from hfdsl.model.ir.rewrite import inline, map_leaves, names_in
from hfdsl.support.array_types import Array

# A gain that differs from the cost by less than this share of it is a tie, and makes no one move.
_TIE = 1e-9
_BEFORE = "#before"


Alone = Callable[[Economy, Problem], Economy]


def net_gain(gain: Array, cost: Array) -> Array:
    surplus = gain - cost
    surplus[np.abs(surplus) <= _TIE * np.abs(gain)] = 0
    return surplus


class Entrants:
    """Arrays here run over the market's potential rows. `economy` has all of them in."""

    def __init__(self, economy: Economy, whole: Problem, market: Market, small_firms: Callable[[], Economy]) -> None:
        assert market.entry
        self._market, self._entry, self._small_firms = market, market.entry, small_firms
        model, self.active = economy.model, market.entry.active
        self.cells = economy.cells(model.domain_of(self.active))
        self.sides = tuple(
            Equation(side, ZERO, market.rows, self._entry.origin, IN_LEVELS)
            for side in (self._entry.gain, self._entry.cost)
        )
        # An entrant foresees what happens in markets and to firms. It takes all else as given.
        in_markets = {name for other in model.markets for name in other.variables}
        self.local = self._part(
            whole, model, in_markets, {x.origin for other in model.markets for x in other.equations}
        )
        potential = economy.evaluator(market.rows)
        terms = [
            x
            for x in row_terms(market.rows.letters, model)
            if separates(x, self.local.equations, self.local.unknowns, model)
        ]
        sizes = [len(economy.elements(term.set)) for term in terms]
        # Rows in different places cannot affect each other, so one entrant can be tried in each place at once.
        self._places = np.array(distinct_rows([potential.positions(term) for term in terms], sizes, self.cells.size)[1])
        self._place_count = int(self._places.max(initial=0)) + 1
        with self._entry.origin.error_location():
            self._priority = None if self._entry.priority is None else potential.numbers(self._entry.priority)
        self._hope_is_a_bound, self._probed = True, False

    def _by_firm(self, sets: Collection[str], model: Model) -> bool:
        above = {x.set for name in sets if name in model.sets for x in ancestry(model.sets[name].letter, model.sets)}
        return above.issuperset(self._market.rows.sets[:1])

    def _part(self, whole: Problem, model: Model, variables: Collection[str] = (), origins: Collection = ()) -> Problem:
        """The firms' own unknowns and equations, and those named."""
        equations = tuple(x for x in whole.equations if x.origin in origins or self._by_firm(x.domain.sets, model))
        unknowns = {
            name: x for name, x in whole.unknowns.items() if name in variables or self._by_firm(x.domain.sets, model)
        }
        return Problem(equations, unknowns)

    def _beside(self, rows: Array) -> Array:
        """Whether each row shares its place with one of these."""
        taken = np.zeros(self._place_count, bool)
        taken[self._places[rows]] = True
        return taken[self._places]

    def _best(self, among: Array, scores: Array, half: bool = False) -> Array:
        """In each place, the one of these rows with the highest score, or else the better half of them."""
        rows, chosen = np.flatnonzero(among), np.zeros(len(among), bool)
        # Single precision keeps rounding errors from breaking ties between equal firms.
        places, (fractions, exponents) = self._places[rows], np.frexp(scores[rows])
        rounded = np.ldexp(fractions.astype(np.float32).astype(float), exponents)
        if not half:
            top = rounded == segment_max(rounded, places, self._place_count)[places]
            rows, places, rounded = rows[top], places[top], rounded[top]
        chosen[rows] = ranks(rounded, places) <= (np.bincount(places)[places] // 2 if half else 1)
        return chosen

    def first_sellers(self) -> Array:
        """Everyone, or the first of each place: a market with no seller has no prices to start from."""
        everyone = np.ones(self.cells.size, bool)
        order = np.zeros(self.cells.size) if self._priority is None else self._priority
        return everyone if self._entry.from_all else self._best(everyone, order)

    def surplus(self, economy: Economy, sellers: Array, held: Callable[[Expr], Expr] = lambda side: side) -> Array:
        """Each seller's gain less its cost, and NaN for the others."""
        with self._entry.origin.error_location():
            evaluator = economy.evaluator(self._market.rows)
            gain, cost = (evaluator.numbers(held(side)) for side in (self._entry.gain, self._entry.cost))
            if np.isnan(gain - cost).any():
                raise ModelError(
                    f"the condition for entry has no value{evaluator.describe(np.isnan(gain - cost).argmax())}"
                )
        surplus = np.full(len(sellers), np.nan)
        surplus[sellers] = net_gain(gain, cost)
        return surplus

    def leaving(self, surplus: Array) -> Array:
        """The worse half of each place's loss-makers. The rest may break even once those are gone."""
        losing = surplus < 0
        order = surplus if self._priority is None else self._priority
        # Of two equals, the later one in the input leaves first.
        return losing & ~self._best(losing, order, half=True)

    def entering(
        self, economy: Callable[[], Economy], sellers: Array, trial: Callable[[Array], Array], alone: Alone, every: bool
    ) -> list[tuple[int, float]]:
        """The outsiders that would profit after entering, with their surplus: every one, or the first in each place.

        `trial` gives the surpluses that some rows would have as the sellers.
        """
        if sellers.all():
            return []
        hope = self._hope(economy, sellers, alone)
        order = np.nan_to_num(hope, posinf=1e300) if self._priority is None else self._priority
        untried, found = ~sellers & (hope > 0), []
        if not self._probed:
            # Trying each place's best outsider, however hopeless, shows whether entry can help the entrant.
            self._probed, untried = True, untried | self._best(~sellers, hope)
        while untried.any():
            tried = self._best(untried, order)
            surplus = np.where(tried, trial(tried | (sellers & self._beside(tried))), np.nan)
            if np.any(surplus > hope + 1e-6 * np.abs(hope)):
                self._hope_is_a_bound = False
                return self.entering(economy, sellers, trial, alone, every)
            found += [(int(row), float(surplus[row])) for row in np.flatnonzero(surplus > 0)]
            untried &= ~tried if every else ~tried & ~self._beside(surplus > 0)
        return sorted(found, key=lambda entrant: -order[entrant[0]])

    def _held(self, expression: Expr) -> Expr:
        """The expression with its sums over firms as they were before anyone entered."""

        def hold(leaf: Leaf) -> Expr:
            if isinstance(leaf, Reduce) and self._by_firm(Domain(leaf.rule.bound).sets, self._small_firms().model):
                return inline(leaf, names_in(leaf), lambda ref: Ref(ref.target, ref.indices, _BEFORE))
            return leaf.map_operands(self._held) if isinstance(leaf, Op) else leaf

        return map_leaves(expression, hold)

    @cached_property
    def _alone(self) -> Problem | None:
        """Each row's own problem with all aggregates held, if that leaves the rows independent."""
        model = self._small_firms().model
        own = self._part(pose(self._small_firms()), model)
        problem = Problem(tuple(equation.mapped(self._held) for equation in own.equations), own.unknowns)
        return (
            problem
            if all(separates(x, problem.equations, own.unknowns, model) for x in self._market.rows.letters)
            else None
        )

    def _hope(self, economy: Callable[[], Economy], sellers: Array, alone: Alone) -> Array:
        """What each outsider would gain if its entry moved no aggregate. Among substitutes it can gain no more."""
        hope, judged = np.full(len(sellers), np.inf), ~sellers & self._beside(sellers)
        try:
            if self._hope_is_a_bound and judged.any() and self._alone:
                given = {self.active: Table(self.cells, judged * 1.0)}
                small = economy().with_changes(given, model=self._small_firms().model, versions={_BEFORE: economy()})
                hope[judged] = self.surplus(alone(small, self._alone), judged, self._held)[judged]
        except HfdslError:
            self._hope_is_a_bound = False
        return hope
