"""What moves when a decision maker does: its choices, and what its conduct lets respond in each market."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np

from hfdsl.data.arrays.frame import Frame
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.deviation.numerics.system import Role, Slots
from hfdsl.model.analysis.decisions import on_rows, participations
from hfdsl.model.analysis.separability import coordinate
from hfdsl.model.ir.model import HOLDS_PRICE, Domain, Equation, Market, Model
from hfdsl.model.ir.nodes import Index, Ref
from hfdsl.support.array_types import Array
from .decision_makers import STRATEGIC, Makers, Stance, branches_of, owners_of, separating_terms
from .grounding import Grounding, Variable
from .rows import MAKER
from .small_firms import SmallFirm

# A value this close to a closed bound, relative to its scale, is on it.
_ON_BOUND = 1e-11


class Moves:
    """Gives a slot to each cell that moves. `equations` lists the markets' equations that must go on holding, with their rows."""

    def __init__(self, grounding: Grounding, makers: Makers) -> None:
        self._grounding, self._rows, self._makers = grounding, grounding.rows, makers
        self._model, self._economy = grounding.rows.model, grounding.rows.economy
        self.equations: list[tuple[Equation, Evaluator]] = []
        self.small: dict[Market, SmallFirm] = {}
        # By variable: each key that may move with its decision maker, and the keys that are held, limited, capped or chosen.
        self._cells: dict[str, list[tuple[Array, Array]]] = defaultdict(list)
        self._held: dict[str, list[Array]] = defaultdict(list)
        self._limited: dict[str, list[Array]] = defaultdict(list)
        self._capped: dict[str, tuple[Array, bool]] = {}
        self._chosen: dict[str, list[tuple[Array, Role]]] = defaultdict(list)
        in_markets = [x for stance in makers.stances for x in stance.part.choices]
        for chosen in (x for x in makers.problem.choices if x not in in_markets):
            terms = [chosen.maker[x] for x in makers.problem.domain.letters]
            self._choose(chosen.ref, self._own(chosen.domain, terms), Role.CHOICE)
        for stance in makers.stances:
            self._enter(stance)
        for name in self._cells:
            self._add_variable(name)

    def _own(self, domain: Domain, terms: tuple[Index, ...] | list[Index]) -> Evaluator:
        return self._rows.matching(domain, terms, self._rows.members, self._makers.problem.domain.letters)

    def _release(self, ref: Ref, rows: Evaluator) -> Array:
        keys = self._grounding.keys(ref, rows)
        self._cells[ref.target].append((keys[keys >= 0], rows.frame.columns[MAKER][keys >= 0]))
        return keys

    def _choose(self, ref: Ref, rows: Evaluator, role: Role) -> None:
        self._chosen[ref.target].append((self._release(ref, rows), role))

    def _enter(self, stance: Stance) -> None:
        market, part = stance.part.market, stance.part
        firms = self._own(market.rows, part.firm)
        acts = (branches_of(market, self._economy)[firms.frame.origins] == stance.branch) & self._same_owner(
            stance, firms
        )
        own, named = firms.only(np.flatnonzero(acts)), {x.ref.target for x in part.choices}
        for name in named - {market.quantity.target, market.price.target}:
            self._choose(on_rows(name, market), own, Role.CHOICE)
        takes_price = stance.word == "competitive"
        for ref in (market.quantity, market.price)[: 1 if takes_price else 2] if part.trades else ():
            self._choose(ref, own, Role.NAMED if ref.target in named or takes_price else Role.IMPLIED)
        if stance.word == "monopolistic":
            small = self.small[market] = SmallFirm(part, self._model)
            for name, firm in small.variables.items():
                self._release(self._model.quantities[name].ref, self._own(self._model.domain_of(name), firm))
            self.equations += [(x, self._own(x.domain, firm)) for x, firm in small.equations.items()]
            self._hold(market, firms, np.ones(firms.frame.size, bool))
        elif stance.word in STRATEGIC:
            for variable in map(self._model.quantities.__getitem__, market.variables):
                self._release(variable.ref, self._linked(variable.domain, market, own))
            self.equations += [(x, self._linked(x.domain, market, own)) for x in market.equations]
            self._hold_rivals(stance, self._linked(market.rows, market, own), firms)

    def _same_owner(self, stance: Stance, rows: Evaluator) -> Array:
        """Whether each of these rows of the market has the decision maker's owner, or none if that has none."""
        owners = np.full(self._makers.count, -1)
        owners[self._makers.numbers] = -1 if stance.owners is None else stance.owners
        theirs = owners_of(stance.part.market, stance.branch, self._economy)[rows.frame.origins]
        return theirs == owners[rows.frame.columns[MAKER]]

    def _linked(self, domain: Domain, market: Market, own: Evaluator) -> Evaluator:
        """The rows of the domain that the market's equations link to the decision maker's: those of its sector, say."""
        pairs = [(coordinate(domain.letters, x, self._model), x) for x in separating_terms(market, self._model)]
        terms, theirs = ([pair[at] for pair in pairs if pair[0] is not None] for at in (0, 1))
        rows = self._rows.matching(domain, terms, own, theirs, responding=True)  # type: ignore[arg-type]
        return self._rows.with_twins(rows, domain.letters)[0]

    def _hold_rivals(self, stance: Stance, rows: Evaluator, firms: Evaluator) -> None:
        market, keys = stance.part.market, self._grounding.keys
        same_firm = np.isin(keys(market.quantity, rows), keys(market.quantity, firms))
        if stance.owners is not None:
            same_firm |= self._same_owner(stance, rows) & _chooses(market, rows, self._model)
        self._limited[market.price.target].append(keys(market.price, rows)[same_firm])
        quantities, bounds = rows.numbers(market.quantity), self._model.quantities[market.quantity.target].bounds
        is_idle = (
            (np.abs(quantities) <= _ON_BOUND * np.abs(quantities).max(initial=0))
            & bounds.closed[0]
            & (bounds.lower == 0)
        )
        self._hold(market, rows, same_firm | is_idle | (stance.word == "cournot"))
        if stance.word == "bertrand" and (weight := market.name + HOLDS_PRICE) in self._economy.model.quantities:
            # The solution says which idle rivals would enter at any better price, so that theirs cannot get better.
            about_to_enter = is_idle & ~same_firm & (rows.numbers(Ref(weight, market.rows.letters)) > 1e-9)
            self._capped[market.price.target] = keys(market.price, rows)[about_to_enter], market.buys

    def _hold(self, market: Market, rows: Evaluator, by_quantity: Array) -> None:
        """Holds each row's quantity or else its price, and what else firms choose. A decision maker's own choices still move."""
        self._held[market.quantity.target].append(self._grounding.keys(market.quantity, rows)[by_quantity])
        self._held[market.price.target].append(self._grounding.keys(market.price, rows)[~by_quantity])
        chosen = {x.ref.target for problem in self._model.maximizations for x in problem.choices}
        for name in chosen.intersection(market.variables) - {market.quantity.target, market.price.target}:
            self._held[name].append(self._grounding.keys(on_rows(name, market), rows))

    def _add_variable(self, name: str) -> None:
        keys, makers = map(np.concatenate, zip(*self._cells[name], strict=True))
        keys, first = np.unique(keys, return_index=True)
        roles = np.full(len(keys), int(Role.FOLLOWER))
        for own, role in self._chosen[name]:
            roles[np.isin(keys, own)] = role
        kept = (roles != Role.FOLLOWER) | ~np.isin(keys, np.concatenate([keys[:0], *self._held[name]]))
        if not kept.any():
            return
        keys, makers, roles = keys[kept], makers[first][kept], roles[kept]
        is_limited = (roles != Role.FOLLOWER) | np.isin(keys, np.concatenate([keys[:0], *self._limited[name]]))
        places = keys % self._economy.table(name).cells.size
        slots = self._slots(name, places, makers, roles, is_limited)
        if name in self._capped:
            end = "lower" if self._capped[name][1] else "upper"
            slots = replace(
                slots, **{end: np.where(np.isin(keys, self._capped[name][0]), slots.values, getattr(slots, end))}
            )
        self._grounding.variables[name] = Variable(keys, self._grounding.add_slots(slots), places)

    def _slots(self, name: str, places: Array, makers: Array, roles: Array, is_limited: Array) -> Slots:
        """A closed bound is a constraint of whoever chooses the variable, and limits no move of its rivals."""
        variable, table = self._model.quantities[name], self._economy.table(name)
        columns = {letter: x[places] for letter, x in zip(variable.domain.letters, table.cells.positions, strict=True)}
        rows, values, closed = (
            self._rows.on(Frame.of(columns, len(places))),
            table.values[places],
            variable.bounds.closed,
        )
        lower, upper = rows.numbers(variable.bounds.lower), rows.numbers(variable.bounds.upper)
        in_logs = (values > 0) & ((lower > 0) if closed[0] else (lower >= 0))
        scales = np.abs(values)
        if not in_logs.all():
            typical = float(np.nanmean(np.abs(table.values)))
            # What can be negative, such as a rate of tax, may be near zero by chance.
            scales = np.where(lower < 0, np.maximum(scales, max(typical, 0.1)), scales)
            scales = np.where(in_logs | (scales > 1e-6 * typical + 1e-12), scales, typical if typical > 1e-9 else 1)
        for bound, is_closed in zip((lower, upper), closed, strict=True):
            values = np.where(is_closed & (np.abs(values - bound) <= _ON_BOUND * scales), bound, values)
        lower, upper = (
            np.where(is_limited | (not closed[0]), lower, -np.inf),
            np.where(is_limited | (not closed[1]), upper, np.inf),
        )
        return Slots(makers, values, roles, scales, in_logs, lower, upper, *closed)


def _chooses(market: Market, rows: Evaluator, model: Model) -> Array:
    """Whether some `maximize` chooses the price or the quantity of each of these rows of the market."""
    found = np.zeros(rows.frame.size, bool)
    for problem in model.maximizations:
        for part in (x for x in participations(problem, model) if x.market is market and x.trades):
            positions = [rows.positions(x) for x in part.firm]
            found |= rows.economy.cells(problem.domain).find(positions, rows.frame.size) >= 0
    return found
