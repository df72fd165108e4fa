"""Evaluates a figure in solved economies, to the points that it shows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hfdsl.data.arrays.cells import Need
from hfdsl.data.economy.economy import Economy
from hfdsl.errors import ModelError
from hfdsl.model.check.figures import Figure, Layer
from hfdsl.model.check.scenarios import BASELINE
from hfdsl.results.files.formats import number_text
from hfdsl.support.array_types import Array


@dataclass(frozen=True)
class Trace:
    """One series. An area runs from `low` to `y`. In a histogram, `y` weighs each `x`."""

    kind: str
    label: str
    x: Array
    y: Array
    low: Array = None
    panel: str = ""


@dataclass(frozen=True)
class Chart:
    title: str
    traces: list[Trace] = field(default_factory=list)
    x: str = ""
    y: str = ""
    log: tuple[str, ...] = ()


def shown_scenarios(figure: Figure, solved: Sequence[str]) -> list[str]:
    """Those that it names; otherwise all for single values, and the baseline for indexed ones."""
    default = [BASELINE] if any(layer.domain.letters for layer in figure.layers) else solved
    return [name for name in figure.scenarios or default if name in solved]


def chart(figures: Mapping[str, Figure], economies: Mapping[str, Economy]) -> Chart:
    """`figures` has the figure as each scenario to be shown reads it, since a scenario may replace a `let`."""
    figure, traces = next(iter(figures.values())), list[Trace]()
    labels = list(dict.fromkeys(label for layer in figure.layers for label in _labels(layer)))
    # Filled shapes would hide each other, so there each scenario has a panel.
    in_panels = len(figures) > 1 and any(x.kind in ("stack", "area") and x.across for x in figure.layers)
    for at, layer in enumerate(figure.layers):
        with layer.origin.error_location():
            rows = pd.concat(
                [_rows(x.layers[at], economies[name], name.replace("_", " ")) for name, x in figures.items()],
                ignore_index=True,
            )
            traces += _traces(layer, rows, len(labels) > 1, len(figures) > 1, in_panels)
    first, only = figure.layers[0], labels[0] if len(labels) == 1 else ""
    x, y = (only, "percent") if first.kind == "histogram" else (first.across.label if first.across else "", only)
    return Chart(
        figure.title, traces, x if figure.x is None else figure.x, y if figure.y is None else figure.y, figure.log
    )


def _labels(layer: Layer) -> list[str]:
    return [term.label for term in layer.terms[layer.kind == "area" :]]


def _rows(layer: Layer, economy: Economy, scenario: str) -> pd.DataFrame:
    every = economy.evaluator(layer.domain, Need.NONE)
    evaluator = every.only(every.holds(layer.condition))
    columns: dict[Any, Any] = {at: evaluator.numbers(term.value) for at, term in enumerate(layer.terms)}
    columns |= {f"group {at}": evaluator.values(term.value) for at, term in enumerate(layer.groups)}
    columns["x"] = evaluator.values(layer.across.value) if layer.across else scenario
    columns["weight"] = evaluator.numbers(layer.weight) if layer.kind == "histogram" else 1.0
    return pd.DataFrame(columns | {"scenario": scenario})


def _traces(layer: Layer, rows: pd.DataFrame, by_term: bool, by_scenario: bool, in_panels: bool) -> Iterator[Trace]:
    is_histogram = layer.kind == "histogram"
    if layer.kind == "bars" and not (layer.across or by_scenario) and len(rows):
        yield Trace("bars", "", np.array(_labels(layer), object), rows.iloc[0, : len(layer.terms)].to_numpy(float))
        return
    has_value = rows[list(range(len(layer.terms)))].notna().any(axis=1)
    groups = [f"group {at}" for at in range(len(layer.groups))]
    # A group with no value is not drawn, and one that is alone needs no name.
    for group in groups:
        rows = rows[rows[group].isin(rows[group][has_value[rows.index]])]
    groups = [group for group in groups if rows[group].nunique() > 1]
    by_scenario = by_scenario and bool(layer.across or is_histogram)
    keys = ["scenario", *groups] if by_scenario else groups
    for values, part in rows.groupby(keys, sort=False) if keys else [((), rows)]:
        words = [number_text(value, 12) for value in values]
        panel = words.pop(0) if by_scenario and in_panels else ""
        if layer.kind in ("bars", "stack") and len(repeated := part.x[part.x.duplicated() & part.x.notna()]):
            message = f"this has more than one value to draw at `{number_text(repeated.iloc[0], 12)}`"
            raise ModelError(message, hint="Sum them, or use `scatter`.")
        x = part.x.to_numpy()
        for at, label in enumerate(_labels(layer), layer.kind == "area"):
            label = ", ".join([label, *words] if by_term else words)
            points = (part[at].to_numpy(), part.weight.to_numpy()) if is_histogram else (x, part[at].to_numpy())
            yield Trace(layer.kind, label, *points, part[0].to_numpy() if layer.kind == "area" else None, panel)
