"""Checks and exports a study without solving more than that takes."""

from __future__ import annotations

from typing import Any

from hfdsl.compile.build import build, ground
from hfdsl.compile.formulation.problem import pose
from hfdsl.errors import ModelError, within
from hfdsl.model.check.scenarios import BASELINE
from hfdsl.model.ir.rewrite import all_leaves
from hfdsl.solve.diagnosis.diagnose import Diagnosis
from hfdsl.solve.equilibrium.calibrate_nonsmooth import is_smooth
from .study import Study
from .warnings.solution_warnings import pair_by_pair


def check(study: Study) -> None:
    """Compiles what can be compiled without solving, to find what is absent or missing."""
    calibrations = study.declared.model.calibrations
    first = next((x for x in calibrations[:1] if x in study.fitted_sizes and is_smooth(study.declared, x)), None)
    problem = pose(study.declared, first)
    build(ground(problem, study.declared), reduced=False)
    # Which equations hold can depend on which inequalities bind, and on values that are yet to be fitted.
    if not study.declared.model.complementarities and (first or not calibrations):
        diagnosis = Diagnosis(problem, study.declared, first.origin.label if first else "the baseline")
        if fault := diagnosis.evident():
            raise ModelError(fault.message, fault.span, fault.hint)
    study.notes.extend(pair_by_pair(study.declared))
    economies = {BASELINE: study.declared}
    for scenario in study.scenarios.values():
        changes = (*scenario.assignments, *(x.cells for x in scenario.starts))
        read = [leaf for x in changes for part in (x.condition, x.value) for leaf in all_leaves(part)]
        needs_solution = any(calibrations or getattr(leaf, "version", "") for leaf in read)
        if scenario.parent in economies and not needs_solution:
            with within(f"the scenario `{scenario.name}`"):
                economies[scenario.name] = study.changed(economies[scenario.parent], scenario)


def as_function(study: Study, name: str) -> Any:
    """A scenario's equations at its fitted parameters and sellers, as a CasADi Function with no solved value."""
    from hfdsl.compile.system.nlp import Nlp

    model, parent = study.models[name], study.scenarios[name].parent
    if any(market.entry for market in model.markets) or (model.calibrations and not parent):
        economy = study.economy(name)
    else:
        economy = study.changed(study.economy(parent), study.scenarios[name]) if parent else study.declared
    variables = economy.model.quantities_with_role("var")
    economy = economy.with_changes(restored=[variable.name for variable in variables])
    system = build(ground(pose(economy), economy), reduced=False)
    return Nlp(system).function([variable.name for variable in variables if not variable.internal])
