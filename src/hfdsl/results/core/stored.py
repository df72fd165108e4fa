"""Evaluates formulas on stored values, for results that come from a folder or a pickle. Nothing is solved again."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NoReturn

import pandas as pd

from hfdsl.data.arrays.tables import Table
from hfdsl.data.arrays.values import is_missing
from hfdsl.data.economy.economy import Economy
from hfdsl.data.readers.sheet import Sheet
from hfdsl.errors import ModelError, Source
from hfdsl.model.check.scenarios import Scenario, check_scenarios
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.nodes import Op
from hfdsl.results.files.atomic_files import JsonObject
from hfdsl.syntax import ast
from hfdsl.syntax.parser import parse
from .model_files import ModelFile, link_listed_files, source_from_record, with_conduct
from .provenance import Provenance, StoredRun
from .records import ScenarioRecord

# Ends the name of the parameter that says where a stored report has a value. No user would choose such a name.
_EXISTS_SUFFIX = "__is_stored_"


class NotStoredError(ModelError):
    """An error for a formula that reads something which stored results do not hold."""


def not_stored(subject: str) -> NotStoredError:
    """Returns the error that stored results lack the `subject`, such as "the data table `firms`"."""
    hint = "Solve the model for this. To keep such a value, declare it as a `report`."
    return NotStoredError(f"these stored results do not hold {subject}", hint=hint)


@dataclass(eq=False)
class StoredModel:
    """The model behind stored results. Its text is not read until a figure or a `let` needs it.

    Attributes:
        record: The provenance, as a manifest holds it.
        linked_files: The model's files, or None if the results only list them, in `record`.
        inputs: The paths of the tables that were `replaced`, with None for a DataFrame, and of all `files` that the
            run read. It is None for results from a folder.
        scenario_records: The solved scenarios.
    """

    record: JsonObject
    linked_files: ModelFile | None
    inputs: JsonObject | None = None
    scenario_records: dict[str, ScenarioRecord] = field(default_factory=dict)

    @staticmethod
    def of_run(provenance: Provenance) -> StoredModel:
        """Returns what is stored of the model of a run."""
        replaced = {name: str(x.absolute()) if isinstance(x, Path) else None for name, x in provenance.data.items()}
        inputs = {"replaced": replaced, "files": [str(path.absolute()) for path in provenance.files]}
        stored = StoredModel(provenance.record, provenance.model_file, inputs)
        stored.nodes = provenance.nodes
        return stored

    @cached_property
    def provenance(self) -> Provenance:
        """Returns the inputs and options of the run, as far as figures, reports and result folders need them."""
        inputs = self.inputs or {"replaced": {}, "files": []}
        data = {name: Path(path) if path else pd.DataFrame() for name, path in inputs["replaced"].items()}
        files, settings = tuple(map(Path, inputs["files"])), self.record["parameters"]
        stored = StoredRun(self.record, self._checked[0])
        return Provenance(self.nodes, data, settings, other_files=files, model_file=self.files, stored=stored)

    @cached_property
    def files(self) -> ModelFile:
        """Returns the model's own file, with those that it extends."""
        listed = self.record["model"]["files"]
        return self.linked_files or link_listed_files([source_from_record(file) for file in listed])

    @cached_property
    def nodes(self) -> ast.Nodes:
        """Returns the model's declarations, under the conducts that it was solved with."""
        return with_conduct(self.files.statements(), self.record["conduct"])

    @cached_property
    def _checked(self) -> tuple[ast.Nodes, dict[str, Scenario]]:
        """Returns the declarations that stored values are read under, and their checked scenarios.

        A figure that names a report would evaluate the report's formula, which may need more than is stored. So each
        report is declared as a variable, unless the model reads a report where no variable may stand.
        """
        try:
            nodes = _with_reports_as_variables(self.nodes)
            return nodes, check_scenarios(nodes)
        except ModelError:
            return self.nodes, check_scenarios(self.nodes)

    def model(self, scenario: str) -> CheckedModel:
        """Returns the checked model in which a scenario's `let`s and figures are evaluated."""
        return self._checked[1][scenario].model

    def economy(self, scenario: str) -> Economy:
        """Returns the economy of a stored scenario, for a formula that reads it from another."""
        if scenario not in self.scenario_records:
            raise not_stored(f"the scenario `{scenario}`")
        return self.scenario_records[scenario].economy

    def respond(self, op: Op, evaluator: object) -> NoReturn:
        """Raises a ModelError, since a response such as `elasticity` would solve the model again."""
        raise not_stored("responses or standard errors that are not reported")


def _with_reports_as_variables(nodes: ast.Nodes) -> ast.Nodes:
    """Returns the statements with a variable in the place of each report, also where a scenario replaces one.

    The variable of an indexed report exists where a further parameter is 1, so that sums skip its other cells.
    """
    markers: dict[str, None] = {}

    def convert(node: ast.Node) -> ast.Node:
        if isinstance(node, ast.Scenario):
            return replace(node, changes=tuple(map(convert, node.changes)))
        if not (isinstance(node, ast.Definition) and node.is_report):
            return node
        name, (_, bracket, letters) = node.head.name, node.head.span.text.partition("[")
        text = f"var {name}{bracket}{letters}"
        if bracket:
            markers[f"param {name}{_EXISTS_SUFFIX}[{letters}"] = None
            text += f" if {name}{_EXISTS_SUFFIX}[{letters} == 1"
        [variable] = parse(Source(node.span.source.name, text))
        assert isinstance(variable, ast.Variable)
        return replace(variable, description=node.description)

    changed = list(map(convert, nodes))
    return (*changed, *(parse(Source("reports", "\n".join(markers))) if markers else ()))


class StoredEconomy(Economy):
    """An economy that has the model as it is written, and no data. Subclasses supply the sets and the values."""

    def __init__(self, stored: StoredModel, scenario: str) -> None:
        super().__init__(stored.model(scenario), {}, stored, stored.record["seed"])

    def table(self, name: str) -> Table:
        """Evaluates a `let`. Any other quantity has to be stored, since its formula may have been overridden."""
        if name.endswith(_EXISTS_SUFFIX):
            values = self.table(name.removesuffix(_EXISTS_SUFFIX))
            return self.memoize(("value", name), lambda: marker_of(values.on(self.cells(self.model.domain_of(name)))))
        quantity = self.model.quantities.get(name)
        if quantity is None or quantity.role != "let" or quantity.value is None:
            raise not_stored(f"`{name}`")
        return super().table(name)

    def follows_formula(self, name: str) -> bool:
        """Returns False, since every parameter takes its stored values."""
        return False

    def given_value(self, name: str) -> NoReturn:
        """Raises a ModelError, since stored results do not say which cells were set."""
        raise not_stored(f"which values of `{name}` were set")

    def whole_sheet(self, name: str) -> Sheet:
        """Raises a ModelError, since the data file may have changed or be gone."""
        raise not_stored(f"the data table `{name}`")


def marker_of(table: Table) -> Table:
    """Returns a table that is 1 where `table` has a value, and 0 elsewhere."""
    return Table(table.cells, 1.0 - is_missing(table.values))


def check_version(version: object, known: int, subject: str) -> None:
    """Raises a ModelError unless the `version` of the `subject`, such as "the pickle", is the `known` one."""
    if version != known:
        message = f"{subject} has format {version}, which this version of hfdsl does not know"
        raise ModelError(message, hint="Upgrade hfdsl.")
