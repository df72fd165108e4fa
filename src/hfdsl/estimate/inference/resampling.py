"""Economies like a given one, with its data resampled or its draws made anew."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from hfdsl.data.arrays.frame import Frame
from hfdsl.data.arrays.tables import Cells, Table
from hfdsl.data.economy.draws import draw_uniforms
from hfdsl.data.economy.economy import Economy
from hfdsl.data.economy.joins import ROW, key_column
from hfdsl.data.evaluation.text_keys import defining_column
from hfdsl.data.readers.sheet import Sheet
from hfdsl.errors import ModelError
from hfdsl.model.ir.model import FromTable, Model, ancestry
from hfdsl.model.ir.nodes import Column, Uniform
from hfdsl.model.ir.rewrite import all_leaves
from hfdsl.support.array_types import Array


class _Variant(Economy):
    """Knows nothing that was worked out from the original, but its files."""

    @classmethod
    def of(cls, economy: Economy, **fields: Any) -> Any:
        other = economy.with_changes()
        other.__class__ = cls
        vars(other).update(fields, _memory={key: x for key, x in other._memory.items() if key[0] in ("file", "table")})
        return other


class _Redrawn(_Variant):
    original: Economy
    sets: Collection[str]
    number: int

    def sheet(self, name: str) -> Sheet:
        return self.original.sheet(name)

    def uniforms(self, leaf: Uniform) -> Table:
        table = self.original.uniforms(leaf)
        if not any(x.set in self.sets for index in leaf.indices for x in ancestry(index, self.model.sets)):
            return table
        fresh = Uniform(f"{leaf.stream} #{self.number}", leaf.indices, leaf.stratified)
        return self.memoize(("draws", fresh), lambda: draw_uniforms(self.seed, fresh, table.cells))


def redrawn(economy: Economy, sets: Collection[str], number: int) -> Economy:
    """With the `number`-th other draws for the elements of these sets."""
    return _Redrawn.of(economy, original=economy, sets=sets, number=number)


class _Resampled(_Variant):
    resampler: Resampler
    sources: Array

    def sheet(self, name: str) -> Sheet:
        return self.memoize(("resampled", name), lambda: self.resampler.sheet(name, self.sources))

    def uniforms(self, leaf: Uniform) -> Table:
        return self.moved(self.resampler.economy.uniforms(leaf), super().uniforms(leaf))

    def moved(self, original: Table, fresh: Table) -> Table:
        """Each cell has the value of the cell that it was drawn from."""
        cells = fresh.cells
        origins = [self._origins(own.name) for own in cells.sets]
        if all(x is None for x in origins):
            return fresh
        positions = tuple(at if x is None else x[at] for x, at in zip(origins, cells.positions, strict=True))
        sets = tuple(
            own if x is None else self.resampler.economy.elements(own.name)
            for x, own in zip(origins, cells.sets, strict=True)
        )
        places = original.cells.match(Cells(sets, positions, cells.size))
        return Table(cells, np.where(places < 0, fresh.values, original.take(places)))

    def _origins(self, name: str) -> Array | None:
        """For the drawn set and those counted in it, where each element stood in the original, or -1."""
        own, original = self.elements(name), self.resampler.economy.elements(name)
        if name == self.resampler.unit:
            return self.sources[original.positions_of(own)]
        if own.counted_in is None or original.parents is None or (above := self._origins(own.counted_in.name)) is None:
            return None
        found = np.searchsorted(original.parents, above[own.parents]) + own.places_in_parent
        return np.where(found < np.searchsorted(original.parents, above[own.parents], side="right"), found, -1)


class Resampler:
    """Draws a set's elements with replacement, within their parents.

    The set keeps its keys: each takes on all rows and draws of the element drawn for it, so lags and nests hold.
    """

    def __init__(self, economy: Economy, unit: str) -> None:
        self.economy, self.unit, self._elements = economy, unit, economy.elements(unit)
        parents = self._elements.parents
        strata = np.zeros(len(self._elements), int) if parents is None else parents
        self._order, sizes = np.argsort(strata, kind="stable"), np.bincount(strata)
        self._firsts, self._sizes = (np.cumsum(sizes) - sizes)[strata], sizes[strata]
        if sizes.max() < 2:
            raise ModelError(f"there is only one `{unit}` to draw{'' if parents is None else ' in each parent'}")
        self._units = {name: self._units_of(economy.sheet(name)) for name in economy.model.tables}
        drawn = (x for x in _leaves(economy.model) if isinstance(x, Uniform))
        if all(x is None for x in self._units.values()) and not any(
            i.set in self.varying for x in drawn for i in x.indices
        ):
            raise ModelError(f"no table or draw has a value for each `{unit}`, so there is nothing to resample")

    def drawn(self, number: int) -> Economy:
        random = np.random.default_rng([self.economy.seed, number])
        sources = self._order[self._firsts + random.integers(self._sizes)]
        other: _Resampled = _Resampled.of(self.economy, resampler=self, sources=sources)
        tables = {name: x for name, x in other.given.items() if isinstance(x, Table)}
        return other.with_changes({name: self._moved(other, name, x) for name, x in tables.items()})

    def _moved(self, other: _Resampled, name: str, given: Table) -> Table:
        """A cell is given if the cell that it was drawn from is."""
        whole = self.economy.table(name)
        marks = Table(whole.cells, given.cells.match(whole.cells) >= 0)
        return other.moved(whole, whole).only(np.flatnonzero(other.moved(marks, marks).values))

    @cached_property
    def varying(self) -> set[str]:
        """The sets whose elements are not the same ones from draw to draw."""
        sets = self.economy.model.sets
        roots = {self.unit, *self._inside}
        return {name for name, x in sets.items() if any(above.set in roots for above in ancestry(x.letter, sets))}

    @cached_property
    def _inside(self) -> dict[str, Array]:
        """The other sets from tables whose every element lies in one unit, and which unit that is."""
        economy, found = self.economy, dict[str, Array]()
        above = {x.set for x in ancestry(economy.model.sets[self.unit].letter, economy.model.sets)}
        tables = {
            name: x for name, x in economy.model.members.items() if isinstance(x, FromTable) and name not in above
        }
        for name, members in (item for _ in tables for item in tables.items() if item[0] not in found):
            sheet = economy.sheet(members.table)
            if (units := self._units_of(sheet, found)) is not None:
                own = economy.elements(name).locate(_keys(sheet, defining_column(economy, members) or ROW))
                homes = np.full(len(economy.elements(name)), -1)
                homes[own] = units
                if np.array_equal(homes[own], units):
                    found[name] = homes
        return found

    def _units_of(self, sheet: Sheet, inside: dict[str, Array] | None = None) -> Array | None:
        """Each row's unit, or -1; None if the table does not say."""
        homes = {self.unit: np.arange(len(self._elements)), **(self._inside if inside is None else inside)}
        for name, home in homes.items():
            if column := self._column(name, sheet):
                return np.append(home, -1)[self.economy.elements(name).locate(_keys(sheet, column))]
        return None

    def _column(self, name: str, sheet: Sheet) -> str | None:
        read = (x for x in _leaves(self.economy.model) if isinstance(x, Column) and x.table == sheet.name)
        named = {column for x in read for index, column in zip(x.indices, x.by, strict=False) if index.set == name}
        if len(named) > 1:
            hint = "Draw the table's rows instead: declare `set pair[p] = rows(TABLE)`, and write `by pair`."
            raise ModelError(f"a row of {sheet.source} belongs to more than one `{name}`", hint=hint)
        return named.pop() if named else key_column(self.economy, name, sheet)

    def sheet(self, name: str, sources: Array) -> Sheet:
        sheet, units = self.economy.sheet(name), self._units[name]
        if units is None:
            return sheet
        if self._column(self.unit, sheet) == ROW:
            return _taken(sheet, sources[: len(units)], sheet.rows, {})
        pairs = Frame.of({}, len(units)).joined(self.economy.model.sets[self.unit].letter, units, sources)
        rows, (slots,), keys = pairs.origins, pairs.columns.values(), {}
        for inner in self._inside:
            if (column := self._column(inner, sheet)) and column != ROW:
                # Each copy of what lies in a unit is an element of its own.
                own = self.economy.elements(inner)
                keys[column] = 1.0 + slots * len(own) + own.locate(sheet.column(column))[rows]
        if column := self._column(self.unit, sheet):
            keys[column] = self._elements.keys[slots]
        return _taken(sheet, rows, np.arange(1, len(rows) + 1), keys)


def _leaves(model: Model) -> list[Any]:
    return [leaf for x in model.quantities.values() if x.value is not None for leaf in all_leaves(x.value)]


def _keys(sheet: Sheet, column: str) -> Array:
    return sheet.rows.astype(float) if column == ROW else sheet.column(column)


def _taken(sheet: Sheet, rows: Array, numbers: Array, keys: dict[str, Array]) -> Sheet:
    titles = {sheet._titles(column)[0]: values for column, values in keys.items()}
    frame = sheet.frame.iloc[rows].reset_index(drop=True).assign(**titles)
    # A column is text or numbers as the whole table has it, whichever rows are drawn.
    known = {column: titles.get(sheet._titles(column)[0], x[rows]) for column, x in sheet._converted.items()}
    return replace(sheet, frame=frame, rows=numbers, _converted=known)
