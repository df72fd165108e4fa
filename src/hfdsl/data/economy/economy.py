"""A model with its data: every set and value, worked out when first needed."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any, Protocol, TypeVar

import numpy as np

from hfdsl.data.arrays.frame import Frame
from hfdsl.data.arrays.tables import Cells, Elements, Patched, Table, overwritten
from hfdsl.data.arrays.values import Need, is_missing, is_text, show
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.data.evaluation.exponents import ExponentError
from hfdsl.data.evaluation.nonfinite import culprit_in, described
from hfdsl.data.evaluation.row_ranges import remembered_rows
from hfdsl.data.readers.sheet import Sheet, load_sheet
from hfdsl.data.readers.wide_tables import Grid
from hfdsl.errors import CircleError, ModelError, counted, not_too_deep
from hfdsl.model.ir.existence import presence
from hfdsl.model.ir.model import Bounds, Domain, Model, Quantity, UseError
from hfdsl.model.ir.nodes import STORED, Column, IndexLetter, Key, Lookup, Op, Ref, Uniform
from hfdsl.model.ir.rewrite import all_leaves
from hfdsl.support.array_types import Array
from .draws import draw_uniforms
from .filters import filtered
from .joins import JoinedColumn, join_column
from .sets import find_elements
from .starts import offered

_T = TypeVar("_T")
_MODEL, _EVERYTHING = "#model", "#everything"


class Solver(Protocol):
    """What reads other solutions than an economy's own."""

    def economy(self, scenario: str) -> Economy: ...

    def respond(self, op: Op, evaluator: Evaluator) -> Array: ...


class Economy:
    """`given` holds what was set, fitted or solved. An economy never changes: `with_changes` makes another.

    A given table may hold only some of a parameter's cells. The others follow the parameter's formula.
    """

    def __init__(self, model: Model, sources: Mapping[str, Any], solver: Solver, seed: int) -> None:
        self.model, self._sources, self._solver, self.seed = model, sources, solver, seed
        self.given: Mapping[str, Table | Array] = {}
        self._versions: Mapping[str, Economy] = {}
        # Each remembered result, with the names that it was worked out from.
        self._memory: dict[tuple, tuple[Any, frozenset[str]]] = {}
        self._reading: dict[tuple, set[str]] = {}

    def with_changes(
        self,
        given: Mapping[str, Table | Array] = {},
        restored: Iterable[str] = (),
        model: Model | None = None,
        versions: Mapping[str, Economy] = {},
    ) -> Economy:
        """Another economy, which keeps every result that the changes leave as it was."""
        other = copy.copy(self)
        other.model, other._versions = model or self.model, versions or self._versions
        other.given = {**{name: value for name, value in self.given.items() if name not in restored}, **given}
        stale = {*given, *restored, *versions, _EVERYTHING}
        if other.model is not self.model:
            old, new = self.model.quantities, other.model.quantities
            stale |= {name for name in {*old, *new} if _definition(old.get(name)) != _definition(new.get(name))}
            stale |= {_MODEL} if other.model.members != self.model.members else set()
        other._memory = {key: entry for key, entry in self._memory.items() if stale.isdisjoint(entry[1])}
        other._reading = {}
        return other

    def given_value(self, name: str) -> Table | Array | None:
        """What `given` holds for the name. Whatever is being worked out then depends on it."""
        self._note([name])
        return self.given.get(name)

    def follows(self, name: str) -> bool:
        """Whether any cell of the parameter follows its formula."""
        quantity, given = self.model.quantities[name], self.given.get(name)
        if quantity.value is None or given is None:
            return quantity.value is not None
        return type(given) is Table and bool(len(_unassigned(quantity, given, self.cells(quantity.domain))))

    def under(self, solver: Solver) -> Economy:
        """The same economy, reading other scenarios from another solver. None may have been read yet."""
        other = self.with_changes()
        other._solver = solver
        return other

    def memoize(self, key: tuple[Hashable, ...], compute: Callable[[], _T], reads: Iterable[str] = ()) -> _T:
        if key not in self._memory:
            if key in self._reading:
                circle = [
                    str(x[1])
                    for x in [*self._reading][[*self._reading].index(key) :]
                    if x[0] in ("set", "table", "value")
                ]
                raise CircleError.of(circle)
            self._reading[key] = set(reads)
            try:
                self._memory[key] = compute(), frozenset(self._reading[key])
            finally:
                del self._reading[key]
        value, sources = self._memory[key]
        self._note(sources)
        return value

    def _note(self, sources: Iterable[str]) -> None:
        if self._reading:
            next(reversed(self._reading.values())).update(sources)

    def version(self, name: str) -> Economy:
        if name in ("", STORED):
            return self
        self._note([name] if name in self._versions else [])
        return self._versions.get(name) or self._solver.economy(name)

    def solver(self) -> Solver:
        self._note([_EVERYTHING])
        return self._solver

    def uniforms(self, leaf: Uniform) -> Table:
        sets = tuple(index.set for index in leaf.indices)
        domain = Domain(tuple(IndexLetter(f"#{at}", name) for at, name in enumerate(sets)))
        key = "draws", leaf.stream, leaf.stratified, sets
        return self.memoize(key, lambda: draw_uniforms(self.seed, leaf, self.cells(domain)))

    def whole_sheet(self, name: str) -> Sheet:
        """The table before its `where`."""
        table = self.model.tables[name]
        with table.origin.error_location():
            return self.memoize(
                ("file", name), lambda: load_sheet(name, self._sources.get(name, table.path), table.decimal)
            )

    def sheet(self, name: str) -> Sheet:
        table, whole = self.model.tables[name], self.whole_sheet(name)
        with table.origin.error_location():
            return self.memoize(
                ("table", name), lambda: whole if table.where is None else filtered(whole, table.where, self)
            )

    def grid(self, name: str) -> Grid:
        return self.memoize(("grid", name), lambda: Grid.of(self.sheet(name)))

    def elements(self, name: str) -> Elements:
        with self.model.sets[name].origin.error_location():
            return self.memoize(("set", name), lambda: find_elements(self, name), [_MODEL])

    def column(self, leaf: Column) -> JoinedColumn:
        key = "column", leaf.table, leaf.column, leaf.by, tuple(index.set for index in leaf.indices)
        return self.memoize(key, lambda: join_column(self, leaf))

    def frame(self, domain: Domain) -> Frame:
        start = Evaluator(self, Frame.of({}, 1))
        return remembered_rows(start, ("frame", domain.letters), domain.letters, domain.conditions)

    def evaluator(self, domain: Domain, need: Need = Need.ALL) -> Evaluator:
        return Evaluator(self, self.frame(domain), need)

    def cells(self, domain: Domain) -> Cells:
        def find() -> Cells:
            frame = self.frame(domain)
            return Cells(
                tuple(map(self.elements, domain.sets)), tuple(frame.columns[x] for x in domain.letters), frame.size
            )

        return self.memoize(("cells", domain), find)

    def table(self, name: str) -> Table:
        if name not in self.model.quantities:
            raise UseError(f"`{name}` is not part of that scenario", name)
        quantity = self.model.quantities[name]
        with quantity.origin.error_location(), not_too_deep():
            return self.memoize(("value", name), lambda: self._tabulate(quantity), [name])

    def _domain(self, quantity: Quantity) -> Domain:
        """A report exists where what it reads does. A single number must exist."""
        if quantity.role in ("let", "report") and quantity.domain.letters:
            return quantity.domain.where(*presence(quantity.value, self.model.domain_of))
        return quantity.domain

    def _tabulate(self, quantity: Quantity) -> Table:
        domain, given = self._domain(quantity), self.given.get(quantity.name)
        cells = self.cells(domain)
        steps = _own_lags(quantity) if quantity.role == "param" and quantity.value is not None else []
        if isinstance(given, Table):
            table, rows = given.on(cells), _unassigned(quantity, given, cells)
            if isinstance(given, Patched):
                table = overwritten(table, rows, np.broadcast_to(given.default, len(rows)))
            elif len(rows) and steps:
                table = self._recursive(quantity, *steps[0], table, rows)
            elif len(rows):
                table = overwritten(table, rows, self.evaluator(domain, Need.SOME).only(rows).values(quantity.value))
        elif given is not None or quantity.value is None:
            table = Table(cells, np.broadcast_to(np.nan if given is None else given, cells.size))
        elif steps:
            blank = Table(cells, np.full(cells.size, np.nan))
            table = self._recursive(quantity, *steps[0], blank, np.arange(cells.size))
        else:
            need = Need.SOME if quantity.role == "param" else Need.ALL
            try:
                table = Table(cells, self.evaluator(domain, need).values(quantity.value))
            except ExponentError:
                if quantity.role != "report" or not domain.letters:
                    raise
                # A growth rate over no periods, say, leaves its own row blank and no other.
                table = Table(cells, self.evaluator(domain, Need.NONE).values(quantity.value))
        if quantity.name in self.model.started and (given is None or isinstance(given, Table)):
            table = self._with_starts(quantity, table)
        if quantity.role == "param" and (quantity.bounds.has_lower or quantity.bounds.has_upper):
            self._check_bounds(quantity, table)
        return table

    def _with_starts(self, variable: Quantity, table: Table) -> Table:
        """The cells of a variable that are not solved yet hold what the model's `start` statements offer."""
        unsolved = np.flatnonzero(np.isnan(table.values))
        if not len(unsolved):
            return table
        first = offered(self, table, (x for x in self.model.starts if x.cells.name == variable.name))
        return overwritten(table, unsolved, first.values[unsolved])

    def _recursive(self, quantity: Quantity, letter: IndexLetter, shift: float, known: Table, unknown: Array) -> Table:
        """A path such as `x[t] = 2 * x[t - 1]`, whose `unknown` rows are filled in one period at a time."""
        frame, cells = self.frame(quantity.domain), known.cells
        periods = self.evaluator(quantity.domain).numbers(Key(letter))[unknown]
        values = known.values.copy()
        step = self.with_changes(
            model=replace(
                self.model, quantities={**self.model.quantities, quantity.name: replace(quantity, bounds=Bounds())}
            )
        )
        for period in np.unique(periods)[:: 1 if shift < 0 else -1]:
            rows, step = unknown[periods == period], step.with_changes({quantity.name: Table(cells, values.copy())})
            values[rows] = Evaluator(step, frame.take(rows), Need.SOME).numbers(quantity.value)
        self._note(source for _, sources in step._memory.values() for source in sources)
        return Table(cells, values)

    def _check_bounds(self, quantity: Quantity, table: Table) -> None:
        bounds, evaluator = quantity.bounds, self.evaluator(quantity.domain, Need.SOME)
        values = evaluator.as_numbers(table.values, quantity.name) if is_text(table.values) else table.values
        lower, upper = evaluator.numbers(bounds.lower), evaluator.numbers(bounds.upper)
        outside = bounds.exclude(values, lower, upper)
        if outside.any():
            row, others = int(outside.argmax()), int(outside.sum()) - 1
            interval = bounds.interval(show(lower[row]), show(upper[row]))
            message = (
                f"`{quantity.name}` is {show(values[row])}{table.cells.describe(row)}, outside its domain {interval}"
            )
            more = f"So {'is' if others == 1 else 'are'} {counted(others, 'other value')}. " if others else ""
            raise ModelError(message, hint=f"{more}Correct the value, or widen the domain.")

    def why_missing(self, name: str, row: int) -> ModelError:
        """Traces a missing value back to the empty cell or the formula that gave it."""
        quantity, cells = self.model.quantities[name], self.table(name).cells
        message, hint = (
            f"`{name}` has no value{cells.describe(row)}",
            f"Give it one in the model, or with `--set {name}=VALUE`.",
        )
        if quantity.value is not None:
            with quantity.origin.error_location():
                own = self.evaluator(self._domain(quantity)).only(np.array([row]))
                if is_missing(own.values(quantity.value)).any():
                    culprit = culprit_in(quantity.value, own)
                    cause = described(*culprit, quantity.domain) if culprit else "gives no number there"
                    hint = f"Its formula {cause}. Correct the value, or leave such rows out with `where`."
        return ModelError(message, quantity.origin.span, hint)


def _unassigned(quantity: Quantity, given: Table, cells: Cells) -> Array:
    """The rows that the given table leaves to the quantity's formula."""
    if given.cells is cells or quantity.role != "param" or quantity.internal:
        return np.zeros(0, int)
    if quantity.value is None and not isinstance(given, Patched):
        return np.zeros(0, int)
    return np.flatnonzero(given.cells.match(cells) < 0)


def _own_lags(quantity: Quantity) -> list[tuple[IndexLetter, float]]:
    """The letters along which a formula reads itself, and how far."""
    return [
        (letter, float(shift))
        for leaf in all_leaves(quantity.value)
        if isinstance(leaf, Ref) and (leaf.target, leaf.version) == (quantity.name, "")
        for letter, index in zip(quantity.domain.letters, leaf.indices, strict=True)
        if isinstance(index, Lookup) and (shift := index.value - Key(letter)).is_Number
    ]


def _definition(quantity: Quantity | None) -> tuple | None:
    return (quantity.role, quantity.domain, quantity.value, quantity.bounds) if quantity else None
