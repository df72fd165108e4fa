"""Binds a model to its data, and works out each set and value when it is first needed."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Protocol, Self

import numpy as np
import pandas as pd

from hfdsl.data.arrays.extended_range import narrow
from hfdsl.data.arrays.frame import ONE_ROW, Frame
from hfdsl.data.arrays.indexing import is_broadcast, spread
from hfdsl.data.arrays.tables import Cells, Elements, Patched, Table, with_rows_replaced
from hfdsl.data.arrays.values import Need, format_value, is_missing, is_text
from hfdsl.data.evaluation.base import JoinedColumn, evaluate_constant
from hfdsl.data.evaluation.evaluator import Evaluator
from hfdsl.data.evaluation.nonfinite import ExponentError, describe_nonfinite, find_nonfinite_subexpression
from hfdsl.data.evaluation.planned import evaluate_formula, recording_table_errors
from hfdsl.data.evaluation.row_ranges import expand_frame_memoized
from hfdsl.data.readers.coded_columns import with_chosen_codings
from hfdsl.data.readers.sheet import Sheet, TableSource, load_sheet
from hfdsl.data.readers.wide_table import WideTable
from hfdsl.errors import ModelError, pluralize, recursion_guard
from hfdsl.model.ir.existence import existence_conditions
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import STORED_VERSION, Column, Expr, IndexLetter, Key, Lookup, Op, Ref, Uniform
from hfdsl.model.ir.rewrite import all_leaves
from hfdsl.model.ir.statements import Bounds, Domain, EvaluationError, Quantity, Start
from hfdsl.support.array_types import Array, IntArray
from .draws import draw_uniforms
from .filters import filter_sheet
from .joins import join_column
from .memo import EVERYTHING, UNSHARED, Memo
from .sets import find_elements

# Besides quantities and scenarios, a result may depend on the definitions of the sets.
_SET_DEFINITIONS = "#model"


class ScenarioSolver(Protocol):
    """Supplies an economy with the solutions that lie outside it. The study that runs the scenarios is one."""

    def economy(self, scenario: str) -> Economy:
        """Returns the solved economy of the named scenario."""

    def respond(self, op: Op, evaluator: Evaluator[Economy]) -> Array:
        """Returns, in the evaluator's rows, the values of an operation that solves again, such as `elasticity`."""


class Economy(Memo):
    """A model with its data, and with whatever has been set, fitted or solved so far.

    Its sets and values never change: `with_changes` makes another economy. They are worked out when first needed, as
    in a spreadsheet, and `memoize` records what each one read, so that the other economy recomputes only what it must.

    Attributes:
        model: The checked model.
        seed: Decides the random draws.
        given: The values that take the place of formulas, by the quantity's name. An array of shape () is one value
            for all cells. A table may hold only some cells of a parameter, and the others then follow its formula.
    """

    def __init__(
        self, model: CheckedModel, sources: Mapping[str, TableSource], solver: ScenarioSolver, seed: int
    ) -> None:
        """`sources` replaces the files that the model names for its data tables."""
        super().__init__()
        self.model, self._sources, self._solver, self.seed = model, sources, solver, seed
        self.given: Mapping[str, Table | Array] = {}
        self._versions: Mapping[str, Economy] = {}

    def with_changes(
        self,
        given: Mapping[str, Table | Array] = {},
        restored: Iterable[str] = (),
        model: CheckedModel | None = None,
        versions: Mapping[str, Economy] = {},
    ) -> Self:
        """Returns a changed copy, which keeps every memoized result that the changes leave valid.

        Args:
            given: New values. Each replaces all that was given of its quantity.
            restored: The quantities that go back to their formulas. It is read several times, so it is no iterator.
            model: Another model on the same data tables.
            versions: The economies to read for these scenarios, instead of asking the solver.
        """
        stale = {*given, *restored, *versions}
        if model is not None and model is not self.model:
            old, new = self.model.quantities, model.quantities
            if old is not new:
                replaced = (name for name in {*old, *new} if old.get(name) is not new.get(name))
                stale |= {name for name in replaced if _definition(old.get(name)) != _definition(new.get(name))}
            if model.members != self.model.members:
                stale.add(_SET_DEFINITIONS)
        changed, kept = self._copy_without(stale), dict(self.given)
        for name in restored:
            kept.pop(name, None)
        kept.update(given)
        changed.model, changed.given, changed._versions = model or self.model, kept, versions or self._versions
        return changed

    def with_solver(self, solver: ScenarioSolver) -> Self:
        """Returns a copy that gets the solutions of other scenarios from `solver`.

        This economy must not have read another scenario yet, since the copy would keep results from the old solver.
        """
        changed = self.with_changes()
        changed._solver = solver
        return changed

    def given_value(self, name: str) -> Table | Array | None:
        """Returns `given.get(name)`, and records that the result being memoized depends on it."""
        self._record_dependencies([name])
        return self.given.get(name)

    def follows_formula(self, name: str) -> bool:
        """Returns whether any cell of the parameter takes its value from the parameter's formula."""
        quantity, given = self.model.quantities[name], self.given.get(name)
        if quantity.value is None or given is None:
            return quantity.value is not None
        return type(given) is Table and bool(len(_unassigned_rows(quantity, given, self.cells(quantity.domain))))

    def version(self, name: str) -> Economy:
        """Returns the economy that a reference reads if its version is `name`.

        The empty name and `STORED_VERSION` stand for this economy. Any other name is that of a scenario.
        """
        if name in ("", STORED_VERSION):
            return self
        # Another copy may find another economy under that name.
        self._record_dependencies([UNSHARED])
        if name in self._versions:
            self._record_dependencies([name])
            return self._versions[name]
        return self._solver.economy(name)

    def solver(self) -> ScenarioSolver:
        """Returns the solver of other scenarios, and marks the result being memoized as dependent on everything.

        The solver may read any value, so `with_changes` has to drop every result that was computed with its help.
        """
        self._record_dependencies([EVERYTHING])
        return self._solver

    def evaluate_response(self, op: Op, evaluator: Evaluator[Economy]) -> Array:
        """Returns, in the evaluator's rows, the values of an operation that solves again, such as `elasticity`."""
        return self.solver().respond(op, evaluator)

    def whole_sheet(self, name: str) -> Sheet:
        """Returns all rows of a data table, whether or not they meet its `where`."""
        table = self.model.tables[name]
        source = self._sources.get(name, table.path)
        with table.origin.error_location():
            return self.memoize(("file", name), lambda: with_chosen_codings(load_sheet(name, source, table.options)))

    def sheet(self, name: str) -> Sheet:
        """Returns the rows of a data table that meet its `where`."""
        whole, where = self.whole_sheet(name), self.model.tables[name].where
        with self.model.tables[name].origin.error_location():
            return self.memoize(("table", name), lambda: whole if where is None else filter_sheet(whole, where, self))

    def wide_table(self, name: str) -> WideTable:
        """Returns a data table as a matrix, whose first column names the rows and whose header names the columns."""
        return self.memoize(("grid", name), lambda: WideTable(self.sheet(name)))

    def joined_column(self, leaf: Column) -> JoinedColumn:
        """Returns a column of a data table, with its rows matched by key to the sets of the leaf's indices."""
        key = "column", leaf.table, leaf.column, leaf.by, tuple(index.set for index in leaf.indices)
        return self.memoize(key, lambda: join_column(self, leaf))

    def uniforms(self, leaf: Uniform) -> Table:
        """Returns a draw from the leaf's stream for every combination of the elements of its indices' sets."""
        sets = tuple(index.set for index in leaf.indices)
        domain = Domain(tuple(IndexLetter(f"#{number}", name) for number, name in enumerate(sets)))
        key = "draws", leaf.stream, leaf.stratified, sets
        return self.memoize(key, lambda: draw_uniforms(self.seed, leaf, self.cells(domain)))

    def elements(self, name: str) -> Elements:
        """Returns the elements of the named set."""
        try:
            return self.memoize(("set", name), lambda: find_elements(self, name), [_SET_DEFINITIONS])
        except ModelError:
            with self.model.sets[name].origin.error_location():
                raise

    def frame(self, domain: Domain) -> Frame:
        """Returns a row for each combination of the domain's letters that meets its conditions."""
        if not domain.letters and not domain.conditions:
            return ONE_ROW
        one_row = Evaluator(self, ONE_ROW)
        return expand_frame_memoized(one_row, ("frame", domain.letters), domain.letters, domain.conditions)

    def evaluator(self, domain: Domain, need: Need = Need.ALL) -> Evaluator[Economy]:
        """Returns an evaluator on the rows of the domain. `Domain()` has one row, and serves for scalars."""
        return Evaluator(self, self.frame(domain), need)

    def cells(self, domain: Domain) -> Cells:
        """Returns the cells of a quantity with this domain, in the same order as the rows of `frame(domain)`."""

        def find_cells() -> Cells:
            frame = self.frame(domain)
            positions = tuple(frame.columns[letter] for letter in domain.letters)
            return Cells(tuple(map(self.elements, domain.sets)), positions, frame.size)

        return self.memoize(("cells", domain), find_cells)

    def table(self, name: str) -> Table:
        """Returns the value of the quantity `name` in each of its cells.

        A cell takes the value that was set, fitted or solved for it. Failing that, it takes the value of the quantity's
        formula or of a variable's `start`. A cell with none of these holds NaN.

        Raises:
            ModelError: The model has no such quantity, its formula fails, or a parameter lies outside its domain.
        """
        if name not in self.model.quantities:
            raise EvaluationError(f"`{name}` is not part of that scenario", name)
        quantity = self.model.quantities[name]
        try:
            return self.memoize(("value", name), lambda: self._tabulate(quantity), (name,))
        except (ModelError, RecursionError):
            # Entering these blocks takes longer than finding a memoized table, so it waits for an error.
            with recording_table_errors(), quantity.origin.error_location(), recursion_guard():
                raise

    def _domain_of_table(self, quantity: Quantity) -> Domain:
        """Returns the domain on which the values of `quantity` are computed.

        That is normally its declared domain. An indexed `let` or report is restricted to the cells where everything
        that its formula reads exists. For example, a report of `x[t] / x[t - 1]` has no cell for the first year.
        """
        if quantity.role in ("let", "report") and quantity.domain.letters and quantity.value is not None:
            return quantity.domain.with_conditions(*existence_conditions(quantity.value, self.model.domain_of))
        return quantity.domain

    def _tabulate(self, quantity: Quantity) -> Table:
        """Builds the table of `quantity` from its given values, formula and starts, and checks a parameter's bounds."""
        domain, given, formula = self._domain_of_table(quantity), self.given.get(quantity.name), quantity.value
        cells = self.cells(domain)
        if type(given) is Table and given.cells is cells:
            table = given
        elif isinstance(given, Table):
            table = self._complete_table(quantity, given, cells)
        elif given is not None or formula is None:
            # One given value serves for all cells. With neither a value nor a formula, the cells are blank.
            table = Table(cells, spread(np.asarray(np.nan if given is None else given), cells.size))
        elif _find_recursion(quantity):
            blank = Table(cells, np.full(cells.size, np.nan))
            table = self._fill_from_formula(quantity, formula, blank, np.arange(cells.size))
        else:
            table = Table(cells, self._evaluate_formula(quantity, formula, domain))
        if quantity.name in self.model.variables_with_start and (given is None or isinstance(given, Table)):
            table = self._fill_from_starts(quantity, table)
        if quantity.role == "param" and (quantity.bounds.has_lower or quantity.bounds.has_upper):
            self._check_bounds(quantity, table)
        return table

    def _evaluate_formula(self, quantity: Quantity, formula: Expr, domain: Domain) -> Array:
        """Returns the values of the quantity's formula in all rows of the domain. Only a parameter may read blanks."""
        evaluator = self.evaluator(domain, Need.SOME if quantity.role == "param" else Need.ALL)
        try:
            values = evaluate_formula(evaluator, domain, formula) if formula.args else None
            return evaluator.values(formula) if values is None else values
        except ExponentError:
            if quantity.role != "report" or not domain.letters:
                raise
            # A growth rate over no periods, say, leaves its own row blank and no other.
            return self.evaluator(domain, Need.NONE).values(formula)

    def _complete_table(self, quantity: Quantity, given: Table, cells: Cells) -> Table:
        """Extends `given`, which holds values for some cells of `quantity`, to all the `cells`.

        The other cells take the default of a `Patched` table, or else a parameter's formula. Otherwise they are blank.
        """
        table, rows = given.on(cells), _unassigned_rows(quantity, given, cells)
        if isinstance(given, Patched):
            return with_rows_replaced(table, rows, np.broadcast_to(given.default, len(rows)))
        if len(rows) and quantity.value is not None:
            return self._fill_from_formula(quantity, quantity.value, table, rows)
        return table

    def _fill_from_formula(self, parameter: Quantity, formula: Expr, table: Table, rows: IntArray) -> Table:
        """Returns the parameter's table with these rows computed by its formula.

        A formula that reads itself, such as `x[t] = 2 * x[t - 1]`, is computed one period at a time, each in an economy
        that is given the table so far.
        """
        if not (recursion := _find_recursion(parameter)):
            evaluator = self.evaluator(parameter.domain, Need.SOME).only(rows)
            return with_rows_replaced(table, rows, evaluator.values(formula))
        time, shift = recursion
        frame, values = self.frame(parameter.domain), table.values.copy()
        periods = pd.Series(rows).groupby(self.evaluator(parameter.domain).numbers(Key(time))[rows])
        # The caller checks the bounds once, on the whole path.
        unbounded = {**self.model.quantities, parameter.name: replace(parameter, bounds=Bounds())}
        so_far = self.with_changes(model=replace(self.model, quantities=unbounded))
        for _, period in list(periods)[:: 1 if shift < 0 else -1]:
            so_far = so_far.with_changes({parameter.name: Table(table.cells, values.copy())})
            period_rows = period.to_numpy()
            values[period_rows] = Evaluator(so_far, frame.take(period_rows), Need.SOME).numbers(formula)
        # What the formula read was recorded in the other economy.
        self._record_dependencies(name for _, dependencies in so_far.memoized.values() for name in dependencies)
        return Table(table.cells, values)

    def _fill_from_starts(self, variable: Quantity, table: Table) -> Table:
        """Returns `table` with each NaN, an unsolved cell, replaced by the model's `start` for `variable`, if any."""
        if not table.has_missing:
            return table
        unsolved = np.flatnonzero(np.isnan(table.values))
        starts = (start for start in self.model.starts if start.cells.name == variable.name)
        return with_rows_replaced(table, unsolved, overlay_starts(self, table, starts).values[unsolved])

    def _check_bounds(self, parameter: Quantity, table: Table) -> None:
        """Raises `ModelError` if a value in the table lies outside the bounds that the parameter is declared with."""
        if _is_well_within(table, parameter.bounds):
            return
        bounds, evaluator = parameter.bounds, self.evaluator(parameter.domain, Need.SOME)
        values = evaluator.parse_text(table.values, parameter.name) if is_text(table.values) else table.values
        lower, upper = evaluator.numbers(bounds.lower), evaluator.numbers(bounds.upper)
        is_outside = bounds.is_outside(values, lower, upper)
        if is_outside.any():
            row, other_count = int(is_outside.argmax()), int(is_outside.sum()) - 1
            place = table.cells.describe(row)
            interval = bounds.describe_interval(format_value(lower[row]), format_value(upper[row]))
            message = f"`{parameter.name}` is {format_value(values[row])}{place}, outside its domain {interval}"
            verb = "is" if other_count == 1 else "are"
            more = f"So {verb} {pluralize(other_count, 'other value')}. " if other_count else ""
            raise ModelError(message, hint=f"{more}Correct the value, or widen the domain.")

    def explain_missing(self, name: str, row: int) -> ModelError:
        """Returns the error that says why the quantity has no value in this row of its table.

        If the cause lies further back, in an empty cell or another quantity, the error for that is raised instead.
        """
        quantity, place = self.model.quantities[name], self.table(name).cells.describe(row)
        hint = f"Give it one in the model, or with `--set {name}=VALUE`."
        if quantity.value is not None:
            with quantity.origin.error_location():
                evaluator = self.evaluator(self._domain_of_table(quantity)).only(np.array([row]))
                if is_missing(evaluator.values(quantity.value)).any():
                    cause = find_nonfinite_subexpression(quantity.value, evaluator)
                    failure = describe_nonfinite(cause, quantity.domain) if cause else "gives no number there"
                    hint = f"Its formula {failure}. Correct the value, or leave such rows out with `where`."
        return ModelError(f"`{name}` has no value{place}", quantity.origin.span, hint)


def overlay_starts(economy: Economy, table: Table, starts: Iterable[Start]) -> Table:
    """Returns `table`, the values of a variable, with each of the `start` statements in `starts` applied in turn.

    A later start overrides an earlier one. Where a start's value is not finite, the cell is left as it was.
    """
    for start in starts:
        with start.cells.origin.error_location():
            evaluator = economy.evaluator(economy.model.domain_of(start.cells.name), Need.NONE)
            rows = evaluator.rows_where(start.cells.condition)
            values = evaluator.only(rows).numbers(start.cells.value)
        table = with_rows_replaced(table, rows[np.isfinite(values)], values[np.isfinite(values)])
    return table


def _is_well_within(table: Table, bounds: Bounds) -> bool:
    """Returns whether the bounds are plain numbers, and all the values are numbers strictly between them."""
    values = table.values
    if is_text(values) or not len(values) or not (bounds.lower.is_Number and bounds.upper.is_Number):
        return False
    lowest, highest = (values[0], values[0]) if is_broadcast(values) else (values.min(), values.max())
    return bool(narrow(evaluate_constant(bounds.lower)) < lowest and highest < narrow(evaluate_constant(bounds.upper)))


def _unassigned_rows(quantity: Quantity, given: Table, cells: Cells) -> IntArray:
    """Returns the rows of `cells` that the table `given` lacks, and that a formula or a default has to fill in.

    The result is empty unless `quantity` is a declared parameter that has a formula, or whose `given` is `Patched`.
    """
    has_fallback = quantity.value is not None or isinstance(given, Patched)
    if given.cells is cells or quantity.role != "param" or quantity.is_internal or not has_fallback:
        return np.zeros(0, int)
    return np.flatnonzero(given.cells.match(cells) < 0)


def _find_recursion(quantity: Quantity) -> tuple[IndexLetter, float] | None:
    """Returns the index letter and the shift by which the formula of the parameter `quantity` reads itself.

    For `x[t] = 2 * x[t - 1]` the result is (t, -1). Only the first such reference counts. Returns None if there is
    none, or if `quantity` is not a parameter.
    """
    if quantity.role != "param" or quantity.value is None:
        return None
    for leaf in all_leaves(quantity.value):
        if isinstance(leaf, Ref) and leaf.target == quantity.name and not leaf.version:
            for letter, index in zip(quantity.domain.letters, leaf.indices, strict=True):
                if isinstance(index, Lookup) and (shift := index.value - Key(letter)).is_Number:
                    return letter, float(shift)
    return None


def _definition(quantity: Quantity | None) -> tuple[object, ...] | None:
    """Returns all that decides a quantity's values, for comparing it between two models."""
    return (quantity.role, quantity.domain, quantity.value, quantity.bounds) if quantity else None
