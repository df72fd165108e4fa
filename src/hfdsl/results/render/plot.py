"""Decides what is to be drawn, and draws it: a model's figures, a named value, or a column of a sweep's table."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from hfdsl.errors import HfdslError, ModelError, Source, check_names
from hfdsl.model.check.scenarios import BASELINE, check_scenarios
from hfdsl.model.ir.figures import Figure
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.sets import FromRange
from hfdsl.results.core.figure_points import default_scenarios
from hfdsl.results.core.records import ResultsRecord
from hfdsl.results.core.run import Run
from hfdsl.results.files.arguments import as_names, as_path
from hfdsl.results.files.atomic_files import NamedFile, portable_file_names, write_file
from hfdsl.results.files.formats import FIGURE_FORMATS, format_cell, format_of
from hfdsl.syntax.parser import parse
from .charts import Chart, ChartSeries, build_chart
from .drawing import Drawing, draw_chart, encode_drawing
from .tables import overview_rows

# The name under which a figure that the model does not declare is added to it.
_AD_HOC_FIGURE = "plot_"
# A model that declares no figures gets at most this many figures of single values, and as many again of indexed values.
# More would bury the report's tables.
_MAX_DEFAULT_FIGURES = 2


def plot_run(run: Run, what: str | None, scenarios: str | Iterable[str] | None, out: str | Path | None) -> Drawing:
    """Draws one figure of the results of `run`, and saves it in the file `out` unless that is None.

    `what` is the name of a declared figure, the name of a value, or the lines of a `figure` block. None chooses the
    first declared figure, or else a result that varies. `scenarios` names the scenarios to show, and None leaves the
    choice to the figure. Raises a ModelError if the figure cannot be drawn.
    """
    solved = run.results.scenarios
    wanted = None if scenarios is None else as_names(scenarios)
    check_names([BASELINE, *(wanted or [])], solved, "solved scenario")
    models = _solved_models(run)
    declared = [figure.name for figure in models[BASELINE].figures]
    what = what or next(iter(declared or _names_worth_drawing(run.results)), None)
    if what is None:
        raise ModelError("the model declares no figure, and none of its results varies", hint="Name what to draw.")
    if what in declared:
        return _draw_and_save(_build_named_chart(run, models, what, wanted), out)
    if what in models[BASELINE].quantities:
        lines = _default_figure_line(what, models[BASELINE])
    else:
        lines = what
        # A figure's line has at least two words, so one word is a mistaken name.
        if len(str(what).split()) < 2:
            check_names([what], [*declared, *solved[BASELINE].quantities], "figure or value")
    models = _models_with_figures(run, {_AD_HOC_FIGURE: lines})
    return _draw_and_save(_build_named_chart(run, models, _AD_HOC_FIGURE, wanted), out)


def build_model_charts(run: Run, notes: list[str]) -> dict[str, Chart]:
    """Returns a chart for each figure that the model declares, by the figure's name.

    If the model declares no figures, a few results that vary are charted instead. There are no charts if the baseline
    is not solved. A figure that cannot be evaluated is left out, and if it is a declared one, a note is appended to
    `notes`.
    """
    if BASELINE not in run.results.scenarios:
        return {}
    models, charts = _solved_models(run), {}
    has_figures = bool(models[BASELINE].figures)
    if not has_figures:
        lines = {name: _default_figure_line(name, models[BASELINE]) for name in _names_worth_drawing(run.results)}
        models = _models_with_figures(run, lines)
    for figure in models[BASELINE].figures:
        try:
            charts[figure.name] = _build_named_chart(run, models, figure.name, None)
        except HfdslError as error:
            if has_figures:
                notes.append(f"the figure `{figure.name}` is not drawn: {error}")
    return charts


def chart_files(charts: Mapping[str, Chart], suffixes: Sequence[str]) -> Iterator[NamedFile]:
    """Draws each chart, and yields it in each format as a result folder's file `figures/NAME.SUFFIX`."""
    for name, stem in portable_file_names(charts).items():
        drawing = draw_chart(charts[name])
        yield from ((f"figures/{stem}.{suffix}", encode_drawing(drawing, suffix)) for suffix in suffixes)


def plot_sweep(
    table: pd.DataFrame, name: str, *, by: str | Sequence[str] | None = None, out: str | Path | None = None
) -> Drawing:
    """Draws one column of a sweep's table, and returns the matplotlib Figure.

    Args:
        table: What `Model.sweep` or `hfdsl.load_sweep` returned.
        name: The column to draw.
        by: The column or columns to draw it against, by default those that were varied. The first runs along the
            horizontal axis. There is a line for each scenario, and for each value of the others.
        out: A file to save the figure in, which ends in .png, .svg or .pdf.

    Raises:
        ModelError: If a column is unknown, or the one to draw holds text.
    """
    if not isinstance(table, pd.DataFrame):
        raise ModelError("`plot_sweep` takes the table that `Model.sweep` or `load_sweep` gives")
    columns = table.attrs.get("varied", ()) if by is None else as_names(by)
    return _draw_and_save(build_sweep_chart(table, name, columns), out)


def build_sweep_chart(table: pd.DataFrame, name: str, by: Sequence[str]) -> Chart:
    """Returns a chart of the column `name` of a sweep's `table`, drawn against the column `by[0]`.

    There is a series for each combination of values in the other columns of `by`. Each scenario gets a panel of its own
    if those columns vary, and otherwise a series of its own.

    Raises a ModelError if a column is unknown, `by` is empty, or the column `name` holds text.
    """
    check_names([name, *by], map(str, table.columns), "column")
    if not by:
        raise ModelError("`by` must name what was varied")
    if not is_numeric_dtype(table[name]):
        raise ModelError(f"`{name}` holds text, which cannot be drawn")
    x_column, *other_columns = by
    is_numeric_x = is_numeric_dtype(table[x_column])
    candidates = [column for column in dict.fromkeys(["scenario", *other_columns]) if column != x_column]
    key_columns = [column for column in candidates if column in table and table[column].nunique() > 1]
    series = []
    for keys, rows in table.groupby(key_columns, sort=False, dropna=False) if key_columns else [((), table)]:
        # Several rows at one place, such as those of several seeds, do not make a line.
        kind = "line" if is_numeric_x and not rows[x_column].duplicated().any() else "scatter"
        texts = {column: format_cell(key) for column, key in zip(key_columns, keys, strict=True)}
        panel = texts.pop("scenario", "") if len(key_columns) > 1 else ""
        label = ", ".join(text if column == "scenario" else f"{column} = {text}" for column, text in texts.items())
        x = rows[x_column].to_numpy(float if is_numeric_x else object)
        series.append(ChartSeries(kind, label, x, rows[name].to_numpy(float, na_value=np.nan), panel=panel))
    return Chart("", series, x_column, name.replace("_", " "))


def _solved_models(run: Run) -> dict[str, CheckedModel]:
    """Returns the model of each solved scenario."""
    return {name: scenario.economy.model for name, scenario in run.results.scenarios.items()}


def _models_with_figures(run: Run, lines: Mapping[str, str]) -> dict[str, CheckedModel]:
    """Adds figures to the model of `run`, checks it again, and returns the checked model of each scenario.

    `lines` maps the name of each new figure to the text inside its `figure` block, such as "bars welfare".
    """
    added = parse(Source("plot", "\n".join(f"figure {name} {{\n{text}\n}}" for name, text in lines.items())))
    if len(added) != len(lines):
        raise ModelError("these are not the lines of one figure")
    nodes = (run.provenance.stored or run.provenance).nodes
    return {name: scenario.model for name, scenario in check_scenarios((*nodes, *added)).items()}


def _names_worth_drawing(results: ResultsRecord) -> list[str]:
    """Chooses the quantities to draw for a model that declares no figures, and returns their names.

    A few single values come first, and then a few indexed ones. In each group the reports are taken, or the variables
    if no report qualifies. A quantity qualifies if it varies between scenarios or cells, and every scenario declares it
    in the same way.
    """
    names: list[str] = []
    for indexed in (False, True):
        rows = [row for role in ("report", "var") for row in overview_rows(results, role, indexed=indexed)]
        varying = [row.quantity for row in rows if row.has_variation]
        shared = [x for x in varying if all(one.quantities.get(x.name) == x for one in results.scenarios.values())]
        names += [quantity.name for quantity in shared if quantity.role == shared[0].role][:_MAX_DEFAULT_FIGURES]
    return names


def _default_figure_line(name: str, model: CheckedModel) -> str:
    """Returns the text of a `figure` block that draws the quantity `name`.

    A single value is drawn as bars. A quantity with an index over a range, such as years, is drawn as a line along that
    index. Any other is drawn as a histogram.
    """
    letters = model.domain_of(name).letters
    if not letters:
        return f"bars {name}"
    cell = f"{name}[{', '.join(letter.name for letter in letters)}]"
    range_letters = [letter.name for letter in letters if isinstance(model.members.get(letter.set), FromRange)]
    return f"line {cell} by {range_letters[-1]}" if range_letters else f"histogram {cell}"


def _build_named_chart(run: Run, models: Mapping[str, CheckedModel], name: str, scenarios: list[str] | None) -> Chart:
    """Evaluates the figure `name` in the given `scenarios`, or in the figure's default scenarios if that is None.

    `models` holds each scenario's model, which must declare the figure. Raises a ModelError if none of the default
    scenarios was solved.
    """

    def figure_in(scenario: str) -> Figure:
        return next(figure for figure in models[scenario].figures if figure.name == name)

    shown = scenarios or default_scenarios(figure_in(BASELINE), list(run.results.scenarios))
    if not shown:
        raise ModelError("none of the figure's scenarios was solved")
    return build_chart({scenario: figure_in(scenario) for scenario in shown}, run.results.scenarios)


def _draw_and_save(chart: Chart, out: str | Path | None) -> Drawing:
    """Draws the chart, and saves it in the file `out` if that is given."""
    drawing = draw_chart(chart)
    if out is not None:
        write_file(as_path(out, "`out`"), encode_drawing(drawing, format_of(out, FIGURE_FORMATS)))
    return drawing
