"""Finds what is to be drawn: a model's figures, a named value, or a sweep's table."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from hfdsl.errors import HfdslError, ModelError, Source, check_names
from hfdsl.model.check.figures import Figure
from hfdsl.model.check.scenarios import BASELINE, check_scenarios
from hfdsl.model.ir.model import FromRange, Model
from hfdsl.results.core.records import Results
from hfdsl.results.files.arguments import as_names, as_path
from hfdsl.results.files.atomic_files import write_file
from hfdsl.results.files.atomic_folder import portable
from hfdsl.results.files.formats import FIGURE_FORMATS, format_of, number_text
from hfdsl.syntax.parser import parse
from .charts import Chart, Trace, chart, shown_scenarios
from .drawing import Drawing, draw, rendered
from .overview import overview

_UNNAMED, _MOST_BY_DEFAULT = "plot_", 2


def plot_results(
    results: Results, what: str | None, scenarios: str | Iterable[str] | None, out: str | Path | None
) -> Drawing:
    results._origin()
    wanted = None if scenarios is None else as_names(scenarios)
    check_names([BASELINE, *(wanted or [])], results, "solved scenario")
    models = _models(results)
    declared = [figure.name for figure in models[BASELINE].figures]
    what = what or next(iter(declared or _worth_drawing(results)), None)
    if what is None:
        raise ModelError("the model declares no figure, and none of its results varies", hint="Name what to draw.")
    if what not in declared:
        if what not in models[BASELINE].quantities and len(str(what).split()) < 2:
            check_names([what], [*declared, *results[BASELINE]], "figure or value")
        what, models = _UNNAMED, _with_figures(results, {_UNNAMED: _lines(what, models[BASELINE])})
    return _saved(draw(_chart(results, models, what, wanted)), out)


def model_charts(results: Results, notes: list[str]) -> dict[str, Chart]:
    """The model's figures, or if it declares none, some of its results. One that fails leaves a note, and no more."""
    if BASELINE not in results:
        return {}
    models, charts = _models(results), {}
    is_declared = bool(models[BASELINE].figures)
    if not is_declared:
        models = _with_figures(results, {name: _lines(name, models[BASELINE]) for name in _worth_drawing(results)})
    for figure in models[BASELINE].figures:
        try:
            charts[figure.name] = _chart(results, models, figure.name, None)
        except HfdslError as error:
            notes += [f"the figure `{figure.name}` is not drawn: {error}"] if is_declared else []
    return charts


def chart_files(charts: Mapping[str, Chart], suffixes: Sequence[str]) -> Iterator[tuple[str, bytes]]:
    for name, stem in portable(charts).items():
        drawing = draw(charts[name])
        yield from ((f"figures/{stem}.{suffix}", rendered(drawing, suffix)) for suffix in suffixes)


def plot_sweep(
    table: pd.DataFrame, name: str, *, by: str | Sequence[str] | None = None, out: str | Path | None = None
) -> Drawing:
    """Draws the column `name` of a sweep's table along the first of the columns `by`, which are those varied.

    There is a line for each scenario, and for each value of the other columns of `by`.
    """
    if not isinstance(table, pd.DataFrame):
        raise ModelError("`plot_sweep` takes the table that `Model.sweep` or `load_sweep` gives")
    by = table.attrs.get("varied", ()) if by is None else as_names(by)
    return _saved(draw(sweep_chart(table, name, by)), out)


def sweep_chart(table: pd.DataFrame, name: str, by: Sequence[str]) -> Chart:
    check_names([name, *by], map(str, table.columns), "column")
    if not by or not is_numeric_dtype(table[name]):
        raise ModelError(f"`{name}` holds text, which cannot be drawn" if by else "`by` must name what was varied")
    across, *others = by
    keys = [
        key
        for key in dict.fromkeys(["scenario", *others])
        if key in table and key != across and table[key].nunique() > 1
    ]
    traces = []
    for values, part in table.groupby(keys, sort=False, dropna=False) if keys else [((), table)]:
        # Rows at one place, such as those of several seeds, are not a path.
        kind = "scatter" if part[across].duplicated().any() or not is_numeric_dtype(part[across]) else "line"
        words = {key: number_text(value) for key, value in zip(keys, values, strict=True)}
        panel = words.pop("scenario", "") if len(keys) > 1 else ""
        label = ", ".join(word if key == "scenario" else f"{key} = {word}" for key, word in words.items())
        x = part[across].to_numpy(float if is_numeric_dtype(part[across]) else object)
        traces.append(Trace(kind, label, x, part[name].to_numpy(float, na_value=np.nan), panel=panel))
    return Chart("", traces, across, name.replace("_", " "))


def _models(results: Results) -> dict[str, Model]:
    return {name: result._economy.model for name, result in results.items()}


def _with_figures(results: Results, lines: Mapping[str, str]) -> dict[str, Model]:
    """Each scenario as written, with more figures."""
    added = parse(Source("plot", "\n".join(f"figure {name} {{\n{text}\n}}" for name, text in lines.items())))
    if len(added) != len(lines):
        raise ModelError("these are not the lines of one figure")
    return {name: x.model for name, x in check_scenarios((*results._origin().nodes, *added)).items()}


def _worth_drawing(results: Results) -> list[str]:
    """The first reports, or else variables, that differ between scenarios or elements."""
    names: list[str] = []
    for indexed in (False, True):
        rows = [row for role in ("report", "var") for row in overview(results, role, indexed) if row.varies]
        same = [x for x in rows if all(own._entries.get(x.entry.name) == x.entry for own in results.values())]
        names += [row.entry.name for row in same if row.entry.role == same[0].entry.role][:_MOST_BY_DEFAULT]
    return names


def _lines(what: str, model: Model) -> str:
    """For a name: bars for a single value, a line along a range, and otherwise a histogram."""
    if what not in model.quantities:
        return what
    letters = model.quantities[what].domain.letters
    if not letters:
        return f"bars {what}"
    cell = f"{what}[{', '.join(letter.name for letter in letters)}]"
    ranges = [letter.name for letter in letters if isinstance(model.members.get(letter.set), FromRange)]
    return f"line {cell} by {ranges[-1]}" if ranges else f"histogram {cell}"


def _chart(results: Results, models: Mapping[str, Model], name: str, wanted: Sequence[str] | None) -> Chart:
    def figure(scenario: str) -> Figure:
        return next(x for x in models[scenario].figures if x.name == name)

    shown = wanted or shown_scenarios(figure(BASELINE), list(results))
    if not shown:
        raise ModelError("none of the figure's scenarios was solved")
    return chart({x: figure(x) for x in shown}, {x: results[x]._economy for x in shown})


def _saved(drawing: Drawing, out: str | Path | None) -> Drawing:
    if out is not None:
        write_file(as_path(out, "`out`"), rendered(drawing, format_of(out, FIGURE_FORMATS)))
    return drawing
