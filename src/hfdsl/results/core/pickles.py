"""Turns results into a plain record for a pickle, and back.

The record holds only Python's own types and NumPy arrays. It names no class of hfdsl or pandas, so it stays readable
when those change. Later releases must go on reading it, and so a change to it needs a new `PICKLE_VERSION`.
"""

from collections.abc import Mapping
from dataclasses import astuple, replace
from pathlib import Path

import pandas as pd

from hfdsl.results.files.atomic_files import JsonObject
from .figure_points import keep_missing_points
from .folder_scenario import FolderScenario
from .model_files import ModelFile
from .packed_values import ArrayPacker, UnpickledScenario, pack_values, scenarios_read, unpack_frame
from .provenance import Provenance
from .records import QuantityInfo, ResultsRecord, ScenarioRecord, with_fits
from .stored import StoredModel, check_version

# The version of the records in a pickle of a model or of results.
PICKLE_VERSION = 1


def check_pickle_version(record: JsonObject) -> None:
    """Raises a ModelError if a later release wrote the record in a format that this one does not know."""
    check_version(record["hfdsl_pickle"], PICKLE_VERSION, "the pickle")


def pack_results(results: ResultsRecord, origin: Provenance | StoredModel) -> JsonObject:
    """Returns the record of the results, which were just solved from `origin` or were stored with it."""
    packer, scenarios = ArrayPacker(), results.scenarios
    if isinstance(origin, Provenance):
        stored = StoredModel.of_run(origin)
        scenarios = {name: _without_solver(name, scenario, stored, packer) for name, scenario in scenarios.items()}
        stored.scenario_records = dict(scenarios)
        keep_missing_points(results.scenarios, scenarios)
    else:
        stored = origin
    return {
        "hfdsl_pickle": PICKLE_VERSION,
        "provenance": stored.record,
        "model": stored.linked_files.to_record(with_folders=True) if stored.linked_files else None,
        "inputs": stored.inputs,
        "scenarios": {name: _pack_scenario(scenario, packer) for name, scenario in scenarios.items()},
        "seconds": results.seconds,
        "notes": results.notes,
        "failures": results.failures,
        "estimates": packer.pack_frame(results.estimates),
        "fits": list(results.estimates.attrs.get("fits", [])),
    }


def pack_one_scenario(results: ResultsRecord, origin: Provenance | StoredModel, name: str) -> JsonObject:
    """Returns the record of one scenario of the results, and of no others but those that its `let`s read."""
    names = {name}
    if not isinstance(results.scenarios[name], FolderScenario):
        for _ in results.scenarios:
            names |= {x for known in names for x in scenarios_read(results.scenarios[known].economy.model)}
            names &= results.scenarios.keys()
    scenarios = {known: scenario for known, scenario in results.scenarios.items() if known in names}
    return pack_results(replace(results, scenarios=scenarios, estimates=pd.DataFrame()), origin)


def _without_solver(name: str, solved: ScenarioRecord, stored: StoredModel, packer: ArrayPacker) -> ScenarioRecord:
    """Returns a scenario that has the values of `solved`, but holds no data tables and nothing compiled."""
    values = pack_values(solved, stored.model(name), packer)
    scenario = UnpickledScenario(name, solved.quantities, solved.residual, solved.deviation, values, stored)
    scenario.stored_noise = solved.all_noise()
    return scenario


def _pack_scenario(scenario: ScenarioRecord, packer: ArrayPacker) -> JsonObject:
    record = {
        "quantities": [astuple(quantity) for quantity in scenario.quantities.values()],
        "residual": float(scenario.residual),
        "deviation": None if scenario.deviation is None else float(scenario.deviation),
        "noise": scenario.stored_noise,
        "points": {layer: packer.pack_frame(points) for layer, points in scenario.stored_points.items()},
    }
    if isinstance(scenario, UnpickledScenario):
        return {**record, "values": scenario.packed}
    assert isinstance(scenario, FolderScenario)
    tables = {sets: packer.pack_frame(table) for sets, table in scenario.tables.items()}
    return {**record, "single_values": scenario.single_values(), "tables": tables}


def unpack_results(record: JsonObject) -> tuple[ResultsRecord, StoredModel]:
    """Returns the results that `pack_results` recorded, and their model."""
    check_pickle_version(record)
    files = ModelFile.from_record(record["model"]) if record["model"] else None
    stored = StoredModel(record["provenance"], files, record["inputs"])
    stored.scenario_records = {name: _unpack_scenario(name, x, stored) for name, x in record["scenarios"].items()}
    estimates = with_fits(unpack_frame(record["estimates"]), record["fits"])
    scenarios = stored.scenario_records
    return ResultsRecord(scenarios, record["seconds"], record["notes"], estimates, record["failures"]), stored


def _unpack_scenario(name: str, record: JsonObject, stored: StoredModel) -> ScenarioRecord:
    quantities = {fields[0]: QuantityInfo(*fields) for fields in record["quantities"]}
    head = name, quantities, record["residual"], record["deviation"]
    scenario: ScenarioRecord
    if "values" in record:
        scenario = UnpickledScenario(*head, record["values"], stored)
    else:
        tables = {sets: unpack_frame(table) for sets, table in record["tables"].items()}
        scenario = FolderScenario(*head, record["single_values"], tables, stored)
    scenario.stored_noise = record["noise"]
    scenario.stored_points = {layer: unpack_frame(points) for layer, points in record["points"].items()}
    return scenario


def pack_model(files: ModelFile, data: Mapping[str, Path | pd.DataFrame]) -> JsonObject:
    """Returns the record of a model: the texts of its files, and each replaced table's DataFrame or path."""
    tables = {name: str(table) if isinstance(table, Path) else table for name, table in data.items()}
    return {"hfdsl_pickle": PICKLE_VERSION, "model": files.to_record(with_folders=True), "data": tables}
