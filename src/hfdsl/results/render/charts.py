"""Evaluates a model's figure in solved economies. The result is a chart: the points to show, and their labels.

A *layer* is one line of a `figure` block, such as `line price[t], cost[t] by t`. Its *terms* are the expressions that
it draws, here `price[t]` and `cost[t]`. A *single value* is a quantity with no index.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hfdsl.errors import ModelError
from hfdsl.model.ir.figures import Figure, Layer
from hfdsl.results.core.figure_points import layer_points
from hfdsl.results.core.records import ScenarioRecord
from hfdsl.results.files.formats import format_cell
from hfdsl.support.array_types import Array, FloatArray

BAR_KINDS = ("bars", "stack")
# A key such as a long product code must be shown whole, but a float's rounding error, near 16 digits, must not.
_KEY_DIGITS = 12


@dataclass(frozen=True)
class ChartSeries:
    """Holds the points that are drawn under one label. Its arrays all have one entry for each point.

    Attributes:
        kind: The word that draws it in a figure, such as "line" or "histogram".
        x: Numbers, or texts that name categories.
        y: The heights. In a histogram, they are the weights of the values `x`.
        y_low: The lower edge of an area, whose upper edge is `y`.
        panel: The title of the panel that it is drawn in.
    """

    kind: str
    label: str
    x: Array
    y: FloatArray
    y_low: FloatArray | None = None
    panel: str = ""


@dataclass(frozen=True)
class Chart:
    """Holds all that one figure shows. `log_axes` lists which of "x" and "y" have a logarithmic scale."""

    title: str
    series: list[ChartSeries]
    x_label: str
    y_label: str
    log_axes: tuple[str, ...] = ()


def format_key(value: object) -> str:
    """Returns the text that names a group or a category."""
    return format_cell(value, _KEY_DIGITS)


def build_chart(figures: Mapping[str, Figure], scenarios: Mapping[str, ScenarioRecord]) -> Chart:
    """Evaluates one figure in several scenarios, and returns one chart of them all.

    `figures` maps the name of each scenario to show to that scenario's version of the figure. The versions can differ,
    since a scenario may replace a `let`. `scenarios` holds each scenario's values.
    """
    figure, series = next(iter(figures.values())), list[ChartSeries]()
    labels = list(dict.fromkeys(label for layer in figure.layers for label in _drawn_terms(layer).values()))
    # Filled shapes would hide each other, so there each scenario has a panel.
    has_filled_shapes = any(layer.kind in ("stack", "area") and layer.horizontal for layer in figure.layers)
    in_panels = has_filled_shapes and len(figures) > 1
    for position, layer in enumerate(figure.layers):
        with layer.origin.error_location():
            tables = [_labelled_points(x, position, scenarios[name], name) for name, x in figures.items()]
            rows = pd.concat(tables, ignore_index=True)
            series += _split_into_series(layer, rows, len(labels) > 1, len(figures) > 1, in_panels)
    first_layer, sole_label = figure.layers[0], labels[0] if len(labels) == 1 else ""
    if first_layer.kind == "histogram":
        x_label, y_label = sole_label, "percent"
    else:
        x_label, y_label = first_layer.horizontal.label if first_layer.horizontal else "", sole_label
    x_label = x_label if figure.x is None else figure.x
    y_label = y_label if figure.y is None else figure.y
    return Chart(figure.title, series, x_label, y_label, figure.log)


def _drawn_terms(layer: Layer) -> dict[int, str]:
    """Maps the position of each term of `layer` that is drawn as a series to the term's label.

    The first term of an area is left out, since it is only the area's lower edge.
    """
    first = 1 if layer.kind == "area" else 0
    return {position: term.label for position, term in enumerate(layer.terms) if position >= first}


def _labelled_points(figure: Figure, position: int, scenario: ScenarioRecord, name: str) -> pd.DataFrame:
    """Returns a table with a row for each point that the layer at `position` draws in the scenario `name`.

    The columns 0, 1, ... hold the layer's terms, and `group 0`, `group 1`, ... what it groups by. The others are
    `x`, `scenario` and a histogram's `weight`. A layer with no horizontal axis has the scenario's name as `x`.
    """
    layer, label = figure.layers[position], name.replace("_", " ")
    points = layer_points(figure, position, scenario).rename(columns={f"y {n}": n for n in range(len(layer.terms))})
    return points.assign(scenario=label) if layer.horizontal else points.assign(scenario=label, x=label)


def _split_into_series(
    layer: Layer, rows: pd.DataFrame, label_terms: bool, has_several_scenarios: bool, in_panels: bool
) -> Iterator[ChartSeries]:
    """Yields a series for each combination of a term, a group and a scenario in one layer.

    Args:
        rows: The layer's points in all scenarios, with the columns that `_labelled_points` describes.
        label_terms: Whether each series' label begins with the label of its term.
        has_several_scenarios: Whether the chart shows more than one scenario.
        in_panels: Whether each scenario has a panel of its own, and so is not named in the labels.
    """
    is_histogram, terms = layer.kind == "histogram", _drawn_terms(layer)
    if layer.kind == "bars" and not (layer.horizontal or has_several_scenarios) and len(rows):
        # For single values in one scenario, the terms themselves run along the axis.
        heights = rows.iloc[0, : len(layer.terms)].to_numpy(float)
        yield ChartSeries("bars", "", np.array(list(terms.values()), object), heights)
        return
    rows, group_columns = _without_empty_groups(layer, rows)
    # A layer with no axis of its own has the scenarios along it, and so needs no series for each.
    by_scenario = has_several_scenarios and bool(layer.horizontal or is_histogram)
    key_columns = ["scenario", *group_columns] if by_scenario else group_columns
    for keys, points in rows.groupby(key_columns, sort=False) if key_columns else [((), rows)]:
        key_names = [format_key(key) for key in keys]
        panel = key_names.pop(0) if by_scenario and in_panels else ""
        if layer.kind in BAR_KINDS and len(repeated := points.x[points.x.duplicated() & points.x.notna()]):
            message = f"this has more than one value to draw at `{format_key(repeated.iloc[0])}`"
            raise ModelError(message, hint="Sum them, or use `scatter`.")
        y_low = points[0].to_numpy() if layer.kind == "area" else None
        for position, term_label in terms.items():
            label = ", ".join([term_label, *key_names] if label_terms else key_names)
            x, y = (points[position], points.weight) if is_histogram else (points.x, points[position])
            yield ChartSeries(layer.kind, label, x.to_numpy(), y.to_numpy(), y_low, panel)


def _without_empty_groups(layer: Layer, rows: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Drops from `rows`, the points of `layer`, each group in which every term is missing at every point.

    Returns the remaining rows, and the names of the group columns that still hold more than one value.
    """
    has_value = rows[list(range(len(layer.terms)))].notna().any(axis=1)
    columns = [f"group {n}" for n in range(len(layer.groups))]
    for column in columns:
        rows = rows[rows[column].isin(rows[column][has_value[rows.index]])]
    return rows, [column for column in columns if rows[column].nunique() > 1]
