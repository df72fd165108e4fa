"""Finds who wants to leave or enter one market, given an equilibrium among its present sellers.

A row is one potential seller in the market, and an outsider is a row that does not sell at present. A row's surplus is
its gain from selling less its cost of entry.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hfdsl.compile.formulation.problem import Problem, pose_problem
from hfdsl.data.arrays.frame import find_distinct_rows
from hfdsl.data.economy.economy import Economy
from hfdsl.derive.markets.partials import letters_and_ancestors
from hfdsl.errors import HfdslError, ModelError
from hfdsl.model.analysis.separability import is_separable_by
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import ZERO, Expr, Leaf, Op, Reduce, Ref
from hfdsl.model.ir.rewrite import inline_references, map_leaves, names_in
from hfdsl.model.ir.sets import ancestry
from hfdsl.model.ir.statements import IN_LEVELS, Domain, Equation, Market, Origin, Quantity
from hfdsl.support.array_types import BoolArray, FloatArray, IntArray
from .ranking import mark_best

# A gain within this share of the cost is a tie and makes no one move, or the solver's own error would decide entry.
_TIE_TOLERANCE = 1e-9
# A surplus disproves its upper bound only if it exceeds it by this share, since the bound is solved for roughly.
_BOUND_TOLERANCE = 1e-6
# The gain of every row that cannot sell. It is one value, so that none does better on entering than its upper bound.
WORST_GAIN = -1e30
# The version under which the outsiders' problem reads the economy as it was before they entered.
BEFORE_ENTRY = "#before"


@dataclass(frozen=True, eq=False)
class OutsiderProblem:
    """The problem in which each row acts as a small firm, and takes all aggregates as fixed at their old values.

    Attributes:
        model: The variant of the model in which every firm is too small to affect any aggregate.
        firms: The equations and unknowns that are indexed by firm. They read sums over firms from `BEFORE_ENTRY`.
        gain_and_cost: The two sides of the condition for entry, which read those sums too.
        aggregates: The other variables that any of these formulas reads, by name.
        reads_sums: Whether any formula has such a sum.
    """

    model: CheckedModel
    firms: Problem
    gain_and_cost: tuple[Equation, ...]
    aggregates: dict[str, Quantity]
    reads_sums: bool


class Payoffs(NamedTuple):
    """The gain from selling and the cost of entry in each potential row. They mean nothing for an outsider."""

    gain: FloatArray
    cost: FloatArray

    def surplus(self, rows: IntArray) -> FloatArray:
        """Returns `gain - cost` in these rows, and exactly zero where the two are equal but for the solver's error."""
        gain = self.gain[rows]
        surplus = gain - self.cost[rows]
        surplus[np.abs(surplus) <= _TIE_TOLERANCE * np.abs(gain)] = 0
        return surplus


class PotentialSellers:
    """All rows that could trade in one market with entry. Arrays and masks here have one value for each such row.

    The rows fall into submarkets, such as sectors. With the economy's aggregates held fixed, rows in different
    submarkets cannot affect each other, so one entrant can be tried in each submarket at once.

    Attributes:
        active: The name of the hidden parameter that is 1 for the rows that trade, and 0 for the outsiders.
        cells: The potential rows.
        origin: The statement that gives the condition for entry.
        gain_and_cost: The two sides of that condition, each as the left side of an equation that can be compiled.
        local_problem: The equations and unknowns of the markets and the firms. An entrant foresees how these adjust
            to its entry, and takes all else as given.
    """

    def __init__(self, economy: Economy, whole: Problem, market: Market, monopolistic: Callable[[], Economy]) -> None:
        """Finds the potential sellers of `market`, and splits them into submarkets.

        Args:
            economy: The economy with every potential seller in the market.
            whole: The whole equilibrium problem of `economy`.
            market: A market with entry.
            monopolistic: Returns the variant of `economy` in which every firm is too small to affect any aggregate.
        """
        assert market.entry
        self._market, self._entry, self._monopolistic = market, market.entry, monopolistic
        model, self.active, self.origin = economy.model, market.entry.active, market.entry.origin
        self.cells = economy.cells(model.domain_of(self.active))
        sides = market.entry.gain, market.entry.cost
        self.gain_and_cost = tuple(Equation(side, ZERO, market.rows, self.origin, IN_LEVELS) for side in sides)
        market_variables = {name for x in model.markets for name in x.variables}
        market_origins = {equation.origin for x in model.markets for equation in x.equations}
        local = self.local_problem = self._firm_problem(whole, model, market_variables, market_origins)
        evaluator = economy.evaluator(market.rows)
        indices = letters_and_ancestors(market.rows.letters, model)
        separating = [index for index in indices if is_separable_by(index, local.equations, local.unknowns, model)]
        sizes = [len(economy.elements(index.set)) for index in separating]
        _, submarkets = find_distinct_rows([evaluator.positions(index) for index in separating], sizes, self.cells.size)
        self._submarkets = np.array(submarkets)
        self._submarket_count = int(self._submarkets.max(initial=0)) + 1
        self._submarket_sizes = np.bincount(self._submarkets, minlength=self._submarket_count)
        with self.origin.error_location():
            self._priority = None if self._entry.priority is None else evaluator.numbers(self._entry.priority)
        # Whether `_surplus_bounds` are still believed, and whether they have been put to a test.
        self._trusts_bounds, self._has_tested_bounds = True, False

    def first_sellers(self) -> BoolArray:
        """Marks the rows that sell in the first round.

        If the market's entry starts from all rows, every row is marked. Otherwise only the row with the highest
        priority in each submarket is. A submarket cannot start empty, since it would have no prices to judge an entrant
        by.
        """
        scores = np.zeros(self.cells.size) if self._priority is None else self._priority
        return np.ones(self.cells.size, bool) if self._entry.from_all else mark_best(scores, self._submarkets)

    def payoffs(self, economy: Economy, sellers: BoolArray, gain_and_cost: Sequence[Equation] = ()) -> Payoffs:
        """Evaluates each seller's gain and cost as they are written.

        `economy` must be solved for the rows marked in `sellers`. `gain_and_cost` may replace the market's own
        formulas. Raises a ModelError if the surplus of some seller is undefined.
        """
        with self.origin.error_location():
            evaluator = economy.evaluator(self._market.rows)
            gain, cost = (evaluator.numbers(side.left) for side in gain_and_cost or self.gain_and_cost)
            if (is_undefined := np.isnan(gain - cost)).any():
                cell = evaluator.describe(int(is_undefined.argmax()))
                raise ModelError(f"the condition for entry has no value{cell}")
        payoffs = Payoffs(np.full(len(sellers), WORST_GAIN), np.zeros(len(sellers)))
        rows: IntArray = np.flatnonzero(sellers)
        if len(gain) != len(rows):
            # A firm that has left one market can have lost its row in another, and then has to leave that too.
            rows = self.cells.match(economy.cells(self._market.rows))
        payoffs.gain[rows], payoffs.cost[rows] = gain, cost
        return payoffs

    def find_leavers(self, sellers: BoolArray, payoffs: Payoffs) -> IntArray:
        """Returns the sellers that leave in this round: the worse half, rounded up, of each submarket's loss-makers.

        They are ranked by the market's priority if it has one, and otherwise by surplus. The better half stays for now,
        since it may break even once the others are gone.
        """
        rows = np.flatnonzero(sellers & (payoffs.gain < payoffs.cost))
        surplus = payoffs.surplus(rows)
        rows, surplus = rows[surplus < 0], surplus[surplus < 0]
        scores = surplus if self._priority is None else self._priority[rows]
        return rows.compress(~mark_best(scores, self._submarkets[rows], better_half=True))

    def find_entrants(
        self,
        sellers: BoolArray,
        try_sellers: Callable[[BoolArray], Payoffs],
        try_outsiders: Callable[[BoolArray], Payoffs],
        find_all: bool,
    ) -> list[tuple[int, float]]:
        """Returns the row and surplus of outsiders that would profit after entering alone, highest priority first.

        Outsiders are tried one per submarket at a time, and only those whose upper bound on the surplus is positive.
        If a trial exceeds its bound, the bounds are dropped for good and the search starts over.

        Args:
            sellers: A mask of the present sellers.
            try_sellers: Takes a mask of sellers, and returns their payoffs once markets and firms have adjusted.
            try_outsiders: Takes a mask of outsiders, and returns their payoffs in the `outsider_problem`.
            find_all: Whether to find every such outsider, rather than the first in each submarket.
        """
        if sellers.all():
            return []
        rows = np.flatnonzero(~sellers)
        bounds, submarkets = self._surplus_bounds(sellers, rows, try_outsiders), self._submarkets[rows]
        scores = bounds if self._priority is None else self._priority[rows]
        is_hopeful = bounds > 0
        if not self._has_tested_bounds:
            # The first time, each submarket's best outsider is tried however low its bound, as a test of the bounds.
            self._has_tested_bounds = True
            is_hopeful |= mark_best(bounds, submarkets)
        # These are positions in `rows`.
        untried, surpluses = np.flatnonzero(is_hopeful), dict[int, float]()
        while len(untried):
            is_best = mark_best(scores[untried], submarkets[untried])
            tried, untried = untried[is_best], untried[~is_best]
            trial = sellers & self._mark_submarkets(submarkets[tried]).take(self._submarkets)
            trial[rows[tried]] = True
            surplus = try_sellers(trial).surplus(rows[tried])
            if np.any(surplus > bounds[tried] + _BOUND_TOLERANCE * np.abs(bounds[tried])):
                self._trusts_bounds = False
                return self.find_entrants(sellers, try_sellers, try_outsiders, find_all)
            gaining = tried[surplus > 0]
            surpluses.update(zip(gaining.tolist(), surplus[surplus > 0].tolist(), strict=True))
            if not find_all:
                untried = untried[~self._mark_submarkets(submarkets[gaining])[submarkets[untried]]]
        return [(int(rows[x]), surpluses[x]) for x in sorted(surpluses, key=lambda x: -scores[x])]

    def _is_by_firm(self, domain: Domain, model: CheckedModel) -> bool:
        """Returns whether one of the domain's sets is the market's set of firms, or is nested within it."""
        ancestors = {x.set for s in domain.sets if s in model.sets for x in ancestry(model.sets[s].letter, model.sets)}
        return ancestors.issuperset(self._market.rows.sets[:1])

    def _firm_problem(
        self, whole: Problem, model: CheckedModel, variables: Collection[str] = (), origins: Collection[Origin] = ()
    ) -> Problem:
        """Returns the part of the problem `whole` that is indexed by firm.

        The unknowns named in `variables`, and the equations whose origin is in `origins`, are included as well.
        """
        equations = tuple(x for x in whole.equations if x.origin in origins or self._is_by_firm(x.domain, model))
        unknowns = {
            name: x for name, x in whole.unknowns.items() if name in variables or self._is_by_firm(x.domain, model)
        }
        return Problem(equations, unknowns)

    def _mark_submarkets(self, submarkets: IntArray) -> BoolArray:
        """Returns a mask of all the submarkets in which these are marked."""
        mask = np.zeros(self._submarket_count, bool)
        mask[submarkets] = True
        return mask

    def _surplus_bounds(
        self, sellers: BoolArray, rows: IntArray, try_outsiders: Callable[[BoolArray], Payoffs]
    ) -> FloatArray:
        """Returns an upper bound on the surplus after entering, for each of the `rows`, which are all the outsiders.

        The bound is the outsider's surplus if its entry moved no aggregate, which `try_outsiders` finds for all of them
        at once. When goods are substitutes, a real entrant can gain no more.

        The bound is infinite in submarkets that have none of the `sellers`. It is infinite everywhere if the bounds
        cannot be computed, or have ever proved wrong.
        """
        submarkets = self._submarkets[rows]
        is_empty = np.bincount(submarkets, minlength=self._submarket_count) == self._submarket_sizes
        unbounded, outsiders = np.flatnonzero(is_empty.take(submarkets)), ~sellers
        outsiders[rows[unbounded]] = False
        try:
            if self._trusts_bounds and len(unbounded) < len(rows) and self.outsider_problem:
                with np.errstate(all="ignore"):
                    bounds = try_outsiders(outsiders).surplus(rows)
                bounds[unbounded] = np.inf
                return bounds
        except HfdslError:
            self._trusts_bounds = False
        return np.full(len(rows), np.inf)

    @cached_property
    def outsider_problem(self) -> OutsiderProblem | None:
        """The problem that bounds the outsiders' surpluses.

        It is None if the rows affect each other even as small firms, since they could not all be tried at once.
        """
        model, whole = self._monopolistic().model, pose_problem(self._monopolistic())
        firms = self._firm_problem(whole, model)
        equations = tuple(equation.map_sides(self._with_sums_before_entry) for equation in firms.equations)
        if not all(is_separable_by(x, equations, firms.unknowns, model) for x in self._market.rows.letters):
            return None
        gain_and_cost = tuple(side.map_sides(self._with_sums_before_entry) for side in self.gain_and_cost)
        sides = [side for equation in (*equations, *gain_and_cost) for side in (equation.left, equation.right)]
        names = frozenset().union(*map(names_in, sides)) - firms.unknowns.keys()
        aggregates = {name: unknown for name, unknown in whole.unknowns.items() if name in names}
        reads_sums = any(names_in(side, BEFORE_ENTRY) for side in sides)
        return OutsiderProblem(model, Problem(equations, firms.unknowns), gain_and_cost, aggregates, reads_sums)

    def _with_sums_before_entry(self, expression: Expr) -> Expr:
        """Returns the expression with its sums over firms read from the economy as it was before anyone entered."""
        model = self._monopolistic().model

        def fix_sums(leaf: Leaf) -> Expr:
            if isinstance(leaf, Reduce) and self._is_by_firm(Domain(leaf.body.bound_letters), model):
                return inline_references(leaf, names_in(leaf), lambda ref: Ref(ref.target, ref.indices, BEFORE_ENTRY))
            return leaf.map_operands(self._with_sums_before_entry) if isinstance(leaf, Op) else leaf

        return map_leaves(expression, fix_sums)
