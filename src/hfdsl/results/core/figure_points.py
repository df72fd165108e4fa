"""Evaluates the points of a model's figures, and finds those that stored results have to keep.

A *layer* is one line of a `figure` block. Most layers can be evaluated again from a scenario's stored values. One that
reads anything else, such as a data column or an elasticity, is stored as its points.
"""

from collections.abc import Mapping
from contextlib import suppress

import pandas as pd

from hfdsl.data.arrays.values import Need
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import HfdslError
from hfdsl.model.check.scenarios import BASELINE
from hfdsl.model.ir.existence import existence_conditions
from hfdsl.model.ir.figures import Figure, Layer
from hfdsl.model.ir.nodes import RESPONSE_OPERATORS, Expr, Op, Ref, is_op
from hfdsl.model.ir.rewrite import all_leaves
from hfdsl.model.ir.statements import Domain
from .records import ScenarioRecord
from .stored import NotStoredError


def default_scenarios(figure: Figure, solved: list[str]) -> list[str]:
    """Returns the scenarios that `figure` shows, leaving out any that is not in `solved`.

    A figure may name its scenarios. Otherwise it shows only the baseline if it draws anything indexed, and all solved
    scenarios if it draws only single values.
    """
    default = [BASELINE] if any(layer.domain.letters for layer in figure.layers) else solved
    return [name for name in figure.scenarios or default if name in solved]


def layer_templates(layer: Layer) -> list[Expr]:
    """Returns every template that a layer evaluates."""
    terms = (*layer.terms, *layer.groups, *filter(None, [layer.horizontal]))
    return [*(term.value for term in terms), *layer.domain.conditions, layer.condition, layer.weight]


def layer_points(figure: Figure, position: int, scenario: ScenarioRecord) -> pd.DataFrame:
    """Returns a table with a row for each point that the figure's layer at `position` draws in one scenario.

    The columns `y 0`, `y 1`, ... hold the layer's terms, and `group 0`, `group 1`, ... what it groups by. There is a
    column `x` if the layer has a horizontal axis, and a column `weight` if it is a histogram.
    """
    stored = scenario.stored_points.get((figure.name, position))
    return _evaluate_layer(figure.layers[position], scenario.economy) if stored is None else stored


def _evaluate_layer(layer: Layer, economy: Economy) -> pd.DataFrame:
    try:
        all_rows = economy.evaluator(layer.domain, Need.NONE)
    except NotStoredError:
        # The condition under which a value exists may read the data, but the stored value is blank where it fails.
        value = layer.terms[0].value
        implied = existence_conditions(value, economy.model.domain_of) if isinstance(value, Ref) else ()
        others = (condition for condition in layer.domain.conditions if condition not in implied)
        all_rows = economy.evaluator(Domain(layer.domain.letters, (Op("exists", value), *others)), Need.NONE)
    evaluator = all_rows.only(all_rows.rows_where(layer.condition))
    columns = {f"y {n}": evaluator.numbers(term.value) for n, term in enumerate(layer.terms)}
    columns |= {f"group {n}": evaluator.values(term.value) for n, term in enumerate(layer.groups)}
    if layer.horizontal:
        columns["x"] = evaluator.values(layer.horizontal.value)
    if layer.kind == "histogram":
        columns["weight"] = evaluator.numbers(layer.weight)
    return pd.DataFrame(columns)


def keep_missing_points(solved: Mapping[str, ScenarioRecord], stored: Mapping[str, ScenarioRecord]) -> None:
    """Gives each of the `stored` scenarios the points of every declared layer that its own values do not reproduce.

    `solved` holds the same scenarios as they are before they are stored. A layer that cannot be evaluated there is
    skipped. So is one that would solve the model again for a scenario that its figure does not show.
    """
    for name, scenario in solved.items():
        for figure in scenario.economy.model.figures:
            is_shown = name in default_scenarios(figure, list(solved))
            for position, layer in enumerate(figure.layers):
                leaves = (leaf for template in layer_templates(layer) for leaf in all_leaves(template))
                if is_shown or not any(is_op(leaf, *RESPONSE_OPERATORS) for leaf in leaves):
                    with suppress(HfdslError):
                        points = layer_points(figure, position, scenario)
                        if not _is_reproduced(points, figure.name, position, stored[name]):
                            stored[name].stored_points[figure.name, position] = points


def _is_reproduced(points: pd.DataFrame, figure_name: str, position: int, stored: ScenarioRecord) -> bool:
    """Tells whether evaluating a declared layer on the stored scenario's values gives exactly these points."""
    figure = next(figure for figure in stored.economy.model.figures if figure.name == figure_name)
    try:
        return points.equals(layer_points(figure, position, stored))
    except HfdslError:
        return False
