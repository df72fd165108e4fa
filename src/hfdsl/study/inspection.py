"""Checks a study, and exports its equations, while solving as little as possible."""

import casadi

from hfdsl.compile.build import build_system, ground_problem
from hfdsl.compile.formulation.problem import pose_problem
from hfdsl.errors import ModelError, error_context
from hfdsl.model.check.scenarios import BASELINE
from hfdsl.model.ir.nodes import Ref
from hfdsl.model.ir.rewrite import all_leaves
from hfdsl.solve.diagnosis.diagnose import Diagnosis
from hfdsl.solve.equilibrium.calibrate_nonsmooth import is_smooth_calibration
from .preparation.checks import without_premature_bounds
from .study import Study
from .warnings.input_warnings import model_notes
from .warnings.result_warnings import pairwise_market_notes


def check_without_solving(study: Study) -> None:
    """Raises ModelError for the faults that show without solving, such as absent cells and missing values.

    If the first fitting block is a smooth calibration, its equations are compiled. Otherwise the baseline's are. Each
    scenario's changes are also applied, unless they might read a solved or fitted value. Notes on the model and its
    data are added to `study.notes`.
    """
    blocks = study.declared.model.calibrations
    economy = without_premature_bounds(study.declared, blocks)
    study.notes.extend(study.scenarios[BASELINE].model.notes)
    study.notes.extend(model_notes(economy, study.scenarios[BASELINE].model, ()))
    study.notes.extend(pairwise_market_notes(economy))
    if economy is not study.declared:
        # Some parameter may be far out of its bounds until an estimate has run, and the equations with it.
        return
    calibration = next((x for x in blocks[:1] if x in study.fitted_sizes and is_smooth_calibration(economy, x)), None)
    problem = pose_problem(economy, calibration)
    build_system(ground_problem(problem, economy), presolve=False)
    # Which equations hold can depend on which inequalities bind, and on values that are yet to be fitted.
    if not economy.model.complementarities and (calibration or not blocks):
        diagnosis = Diagnosis(problem, economy, calibration.origin.label if calibration else "the baseline")
        if error := diagnosis.evident_failure():
            raise ModelError(error.message, error.span, error.hint)
    economies = {BASELINE: economy}
    for scenario in study.scenarios.values():
        changes = (*scenario.assignments, *(start.cells for start in scenario.starts))
        leaves = (leaf for x in changes for expr in (x.condition, x.value) for leaf in all_leaves(expr))
        needs_solution = any(blocks or (isinstance(leaf, Ref) and leaf.version) for leaf in leaves)
        if scenario.parent in economies and not needs_solution:
            with error_context(f"the scenario `{scenario.name}`"):
                economies[scenario.name] = study.apply_scenario(economies[scenario.parent], scenario)


def export_casadi_function(study: Study, name: str) -> casadi.Function:
    """Returns the equations of the scenario `name` as a CasADi function.

    The parameters have their fitted values, and a market with entry has the sellers of the scenario's equilibrium.
    Finding those may take a solve. No solved value of a variable is built into the function.
    """
    from hfdsl.compile.system.casadi_export import CasadiExport

    model, parent = study.models[name], study.scenarios[name].parent
    if any(market.entry for market in model.markets) or (model.calibrations and not parent):
        economy = study.economy(name)
    else:
        economy = study.apply_scenario(study.economy(parent), study.scenarios[name]) if parent else study.declared
    variables = economy.model.quantities_with_role("var")
    economy = economy.with_changes(restored=[variable.name for variable in variables])
    system = build_system(ground_problem(pose_problem(economy), economy), presolve=False)
    return CasadiExport(system).build_function([variable.name for variable in variables if not variable.is_internal])
