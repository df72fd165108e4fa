"""Copies an economy with its data resampled, for the bootstrap, or with fresh draws, for simulation error.

A *unit* is an element of the set that the bootstrap draws from, such as a firm. A bootstrap sample keeps the units'
keys, but gives each unit the data of the unit that was drawn for it, which is called its *source*.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from hfdsl.data.arrays.frame import Frame
from hfdsl.data.arrays.tables import Cells, Table
from hfdsl.data.economy.draws import draw_uniforms
from hfdsl.data.economy.economy import Economy
from hfdsl.data.economy.joins import ROW_NUMBER_COLUMN, find_key_column, locate_rows
from hfdsl.data.evaluation.text_keys import find_defining_column
from hfdsl.data.readers.coded_columns import without_labels
from hfdsl.data.readers.sheet import Sheet
from hfdsl.errors import ModelError
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import Column, Leaf, Uniform
from hfdsl.model.ir.rewrite import all_leaves
from hfdsl.model.ir.sets import FromTable, ancestry
from hfdsl.support.array_types import Array, IntArray


class _AlteredEconomy(Economy):
    """The base of economies that read other data or draws than the one they are copied from."""

    @classmethod
    def copy_of(cls, economy: Economy) -> Self:
        """Returns the economy as an instance of this class, with nothing memoized but the tables it has read."""
        copy = cls.__new__(cls)
        vars(copy).update(vars(economy.with_changes()))
        copy.forget_all_but(("file", "table"))
        return copy


class _RedrawnEconomy(_AlteredEconomy):
    """An economy with the data of the `original`, but other draws for the elements of `redrawn_sets`."""

    original: Economy
    redrawn_sets: Collection[str]
    replication: int

    def sheet(self, name: str) -> Sheet:
        """Returns the data table `name` of the original economy, unchanged."""
        return self.original.sheet(name)

    def uniforms(self, leaf: Uniform) -> Table:
        """Returns this replication's draws if the leaf runs over a redrawn set, and else those of the original."""
        table = self.original.uniforms(leaf)
        if not any(x.set in self.redrawn_sets for index in leaf.indices for x in ancestry(index, self.model.sets)):
            return table
        fresh = Uniform(f"{leaf.stream} #{self.replication}", leaf.indices, leaf.stratified)
        return self.memoize(("draws", fresh), lambda: draw_uniforms(self.seed, fresh, table.cells))


def with_fresh_draws(economy: Economy, sets: Collection[str], replication: int) -> Economy:
    """Returns a copy of the economy with new random draws for `sets` and for the sets that lie within them.

    The draws are decided by the economy's seed and by the number `replication`.
    """
    redrawn = _RedrawnEconomy.copy_of(economy)
    redrawn.original, redrawn.redrawn_sets, redrawn.replication = economy, sets, replication
    return redrawn


class _ResampledEconomy(_AlteredEconomy):
    """One bootstrap sample. Unit `i` of it has the data and the draws of unit `sources[i]` of the original."""

    resampler: Resampler
    sources: IntArray

    def sheet(self, name: str) -> Sheet:
        """Returns the table with the rows of the units that were drawn."""
        return self.memoize(("resampled", name), lambda: self.resampler.resample_sheet(name, self.sources))

    def uniforms(self, leaf: Uniform) -> Table:
        """Returns the draws that each element's source has in the original."""
        return self._from_sources(self.resampler.economy.uniforms(leaf), super().uniforms(leaf))

    def resample_given(self, name: str, given: Table) -> Table:
        """Returns the bootstrap sample's version of `given`, the cells of parameter `name` that were set from outside.

        Each cell takes the value of its source. It is in the result only if that source is in `given`.
        """
        table = self.resampler.economy.table(name)
        is_given = Table(table.cells, given.cells.match(table.cells) >= 0)
        return self._from_sources(table, table).only(np.flatnonzero(self._from_sources(is_given, is_given).values))

    def _from_sources(self, original: Table, default: Table) -> Table:
        """Returns a table on the cells of `default`, in which each cell has its source's value in `original`.

        A cell whose source is not in `original` keeps its value from `default`. If none of the table's sets is
        resampled, `default` is returned as it is.
        """
        cells = default.cells
        sources_by_set = [self._source_positions(elements.name) for elements in cells.sets]
        if all(sources is None for sources in sources_by_set):
            return default
        sets, positions = list(cells.sets), list(cells.positions)
        for axis, sources in enumerate(sources_by_set):
            if sources is not None:
                sets[axis], positions[axis] = self.resampler.economy.elements(sets[axis].name), sources[positions[axis]]
        rows = original.cells.match(Cells(tuple(sets), tuple(positions), cells.size))
        return Table(cells, np.where(rows < 0, default.values, original.take(rows)))

    def _source_positions(self, set_name: str) -> IntArray | None:
        """Returns, for each element of the set, the position of its source in the original set, or -1 if it has none.

        Returns None unless the set is that of the units, or is declared by a `count` within it. In a counted set, the
        source of a parent's k-th element is the k-th element of the parent's source.
        """
        elements, original = self.elements(set_name), self.resampler.economy.elements(set_name)
        if set_name == self.resampler.unit:
            return self.sources[original.positions_of(elements)]
        if elements.counted_in is None or original.parents is None:
            return None
        if (sources_of_parents := self._source_positions(elements.counted_in.name)) is None:
            return None
        parents = sources_of_parents[elements.parents]
        positions = np.searchsorted(original.parents, parents) + elements.positions_in_parent
        return np.where(positions < np.searchsorted(original.parents, parents, side="right"), positions, -1)


class Resampler:
    """Draws the elements of the set `unit` with replacement, within their parents: a stratified cluster bootstrap.

    The set keeps its keys. Each key takes on all table rows and random draws of the element drawn for it, so lags and
    nests still hold. The constructor raises ModelError if no parent has two units to draw from, or if no table or draw
    varies by unit.
    """

    def __init__(self, economy: Economy, unit: str) -> None:
        self.economy, self.unit, self._elements = economy, unit, economy.elements(unit)
        parents = self._elements.parents
        strata = np.zeros(len(self._elements), int) if parents is None else parents
        self._by_stratum, sizes = np.argsort(strata, kind="stable"), np.bincount(strata)
        self._stratum_starts, self._stratum_sizes = (np.cumsum(sizes) - sizes)[strata], sizes[strata]
        if sizes.max() < 2:
            raise ModelError(f"there is only one `{unit}` to draw{'' if parents is None else ' in each parent'}")
        self._row_units = {name: self._find_row_units(economy.sheet(name)) for name in economy.model.tables}
        drawn_sets = {i.set for x in _formula_leaves(economy.model) if isinstance(x, Uniform) for i in x.indices}
        has_data = any(units is not None for units in self._row_units.values())
        if not has_data and not any(name in self.resampled_sets for name in drawn_sets):
            raise ModelError(f"no table or draw has a value for each `{unit}`, so there is nothing to resample")

    def draw_economy(self, replication: int) -> Economy:
        """Returns bootstrap sample number `replication`. The same seed and number always give the same sample."""
        random = np.random.default_rng([self.economy.seed, replication])
        sample = _ResampledEconomy.copy_of(self.economy)
        sample.resampler = self
        sample.sources = self._by_stratum[self._stratum_starts + random.integers(self._stratum_sizes)]
        tables = {name: given for name, given in sample.given.items() if isinstance(given, Table)}
        return sample.with_changes({name: sample.resample_given(name, table) for name, table in tables.items()})

    @cached_property
    def resampled_sets(self) -> set[str]:
        """The sets whose elements differ from sample to sample: the unit, and all that lie within it."""
        sets, roots = self.economy.model.sets, {self.unit, *self._nested_sets}
        return {name for name, x in sets.items() if any(index.set in roots for index in ancestry(x.letter, sets))}

    @cached_property
    def _nested_sets(self) -> dict[str, IntArray]:
        """The sets read from tables in which each element belongs to a single unit, such as the plants of firms.

        Each set's name is mapped to an array with the position of each element's unit.
        """
        economy, model = self.economy, self.economy.model
        enclosing = {index.set for index in ancestry(model.sets[self.unit].letter, model.sets)}
        listed = [(name, x) for name, x in model.members.items() if name not in enclosing and isinstance(x, FromTable)]
        nested: dict[str, IntArray] = {}
        # A set may be tied to the unit through another, so there is a pass for each link that such a chain could have.
        for name, members in listed * len(listed):
            sheet = economy.sheet(members.table)
            if name not in nested and (row_units := self._find_row_units(sheet, nested)) is not None:
                column = find_defining_column(economy, members) or ROW_NUMBER_COLUMN
                row_elements = locate_rows(sheet, column, economy.elements(name))
                element_units = np.full(len(economy.elements(name)), -1)
                element_units[row_elements] = row_units
                if np.array_equal(element_units[row_elements], row_units):
                    nested[name] = element_units
        return nested

    def _find_row_units(self, sheet: Sheet, nested: dict[str, IntArray] | None = None) -> IntArray | None:
        """Returns the position of the unit that each row of `sheet` belongs to, or -1 for a row that belongs to none.

        Returns None if no column of `sheet` holds the keys of the units, or of a set nested in them. `nested` stands in
        for `_nested_sets` while that property is still being computed.
        """
        units_by_set = {self.unit: np.arange(len(self._elements)), **(self._nested_sets if nested is None else nested)}
        for name, element_units in units_by_set.items():
            if column := self._find_key_column(name, sheet):
                return np.append(element_units, -1)[locate_rows(sheet, column, self.economy.elements(name))]
        return None

    def _find_key_column(self, set_name: str, sheet: Sheet) -> str | None:
        """Returns the column of the table that holds keys of the set, if any. Raises ModelError if several do."""
        reads = (x for x in _formula_leaves(self.economy.model) if isinstance(x, Column) and x.table == sheet.name)
        named = {column for x in reads for index, column in zip(x.indices, x.by, strict=False) if index.set == set_name}
        if len(named) > 1:
            hint = "Draw the table's rows instead: declare `set pair[p] = rows(TABLE)`, and write `by pair`."
            raise ModelError(f"a row of {sheet.source} belongs to more than one `{set_name}`", hint=hint)
        return named.pop() if named else find_key_column(self.economy, set_name, sheet)

    def resample_sheet(self, name: str, sources: IntArray) -> Sheet:
        """Returns the data table `name` with each unit `i` given, under its own key, the rows of unit `sources[i]`.

        A table whose rows do not belong to units is returned unchanged.
        """
        sheet, row_units = self.economy.sheet(name), self._row_units[name]
        if row_units is None:
            return sheet
        unit_column = self._find_key_column(self.unit, sheet)
        if unit_column == ROW_NUMBER_COLUMN:
            return _take_rows(sheet, sources[: len(row_units)], sheet.row_numbers, {})
        pairs = Frame.of({}, len(row_units)).inner_join(self.economy.model.sets[self.unit].letter, row_units, sources)
        rows, (new_units,) = pairs.origins, pairs.columns.values()
        new_keys: dict[str, Array] = {}
        for set_name in self._nested_sets:
            if (column := self._find_key_column(set_name, sheet)) and column != ROW_NUMBER_COLUMN:
                # Each copy of what lies in a unit is an element of its own.
                elements = self.economy.elements(set_name)
                new_keys[column] = 1.0 + new_units * len(elements) + locate_rows(sheet, column, elements)[rows]
        if unit_column:
            new_keys[unit_column] = self._elements.keys[new_units]
        return _take_rows(sheet, rows, np.arange(1, len(rows) + 1), new_keys)


def _formula_leaves(model: CheckedModel) -> list[Leaf]:
    """Returns the leaves, at any depth, of all quantities' formulas."""
    return [leaf for x in model.quantities.values() if x.value is not None for leaf in all_leaves(x.value)]


def _take_rows(sheet: Sheet, rows: IntArray, row_numbers: IntArray, new_columns: dict[str, Array]) -> Sheet:
    """Returns a copy of `sheet` with only the `rows`, which are positions and may repeat.

    The copy's rows are numbered by `row_numbers`. `new_columns` replaces the values of some columns, by name.
    """
    by_title = {sheet.matching_titles(column)[0]: values for column, values in new_columns.items()}
    frame = sheet.frame.iloc[rows].reset_index(drop=True)
    for title, values in by_title.items():
        frame[title] = values
    # A column is text or numbers as the whole table has it, whichever rows are drawn.
    converted = {name: by_title.get(sheet.matching_titles(name)[0], x[rows]) for name, x in sheet.columns_read.items()}
    sheet = without_labels(sheet, by_title)
    return replace(sheet, frame=frame, row_numbers=row_numbers, converted_columns=converted)
