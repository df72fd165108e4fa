"""Renders results and models as HTML: the report, and what a notebook shows. The templates escape all text."""

import base64
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from hfdsl.model.check.scenarios import BASELINE, check_scenarios
from hfdsl.model.ir.model import CheckedModel
from hfdsl.results.core.provenance import Provenance
from hfdsl.results.core.records import CellStatistics, ResultsRecord
from hfdsl.results.core.run import Run
from hfdsl.results.files.atomic_files import write_sealed
from hfdsl.results.files.formats import flatten_table, format_cell, format_of
from hfdsl.results.typeset import outline
from hfdsl.results.typeset.boxes import MathBox, typeset_name
from hfdsl.syntax import ast
from .tables import OverviewRow, build_fit_tables, differs_between_scenarios, format_row, overview_rows

# An indexed value with more cells shows only its statistics. Nobody reads so long a list, and it swells the page.
_MAX_CELLS_LISTED = 100
# About as many scenarios as fit across the page, in a table of single values.
_MAX_SINGLE_COLUMNS = 8
# Fewer fit in a table of indexed values, whose cells also hold a range.
_MAX_INDEXED_COLUMNS = 6
# In inches. A figure of one panel is narrower, and can share a row of the page with another.
_MAX_NARROW_FIGURE_WIDTH = 7


@cache
def _jinja_environment() -> Environment:
    """Returns the environment of the templates, with the filters `math`, `number`, `row` and `prose`."""
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    environment.loader = PackageLoader(__package__, "templates")
    environment.filters["math"] = lambda box: Markup(box.as_html())
    environment.filters["number"] = _format_number
    environment.filters["row"] = _format_row
    environment.filters["prose"] = _format_message
    return environment


def _render(template: str, **variables: object) -> str:
    """Fills in the template with that file name."""
    return _jinja_environment().get_template(template).render(variables)


def _format_message(text: str) -> Markup:
    """Escapes a message, and sets what it has between backticks as code."""
    return Markup(re.sub(r"`([^`\n]+)`", r"<code>\1</code>", str(escape(text))))


def _format_number(value: object, digits: int = 5) -> str:
    """Returns a cell's text, in which a number has a true minus sign and infinity sign."""
    return _with_true_signs(format_cell(value, digits), value)


def _format_row(values: Sequence[object]) -> list[str]:
    """Returns the texts of one row's values in a common format. An indexed value gives that of its median."""
    shown = [value.median if isinstance(value, CellStatistics) else value for value in values]
    return list(map(_with_true_signs, format_row(shown, 5), shown))


def _with_true_signs(text: str, value: object) -> str:
    return text if isinstance(value, str) else text.replace("-", "−").replace("inf", "∞")


def render_model_fragment(title: str, nodes: Sequence[ast.Node]) -> str:
    """Returns the HTML that shows a model's declarations as mathematics in a notebook."""
    return _render("notebook.html", title=title, sections=outline.typeset_model(nodes), results=None)


def render_results_fragment(results: ResultsRecord) -> str:
    """Returns the HTML that shows the estimates, and the scenarios side by side, in a notebook."""
    return _render("notebook.html", title="", sections=[], **_table_variables(results))


def write_report(run: Run, path: Path) -> list[str]:
    """Writes the report of `run` to `path` as one HTML page. Returns a note for each figure that could not be drawn.

    Raises a ModelError if `path` does not end in .html, is an input of the run, or holds anything but an unedited
    report.
    """
    format_of(path, ["html"])
    results, provenance, notes = run.results, run.provenance, list[str]()
    has_baseline = BASELINE in results.scenarios
    page = _render(
        "report.html",
        title=provenance.title or provenance.sources[0].name,
        figures=list(_figure_images(run, notes)),
        notes=notes,
        matches=list(_match_rows(run)) if has_baseline else [],
        row_counts=results.scenarios[BASELINE].row_counts if has_baseline else [],
        parameters=list(_parameter_rows(run)) if has_baseline else [],
        listed=list(_full_listings(results)) if has_baseline else [],
        replaced=list(provenance.data),
        sections=outline.typeset_model(_with_actual_data_files(provenance)),
        derived=list(_derived_sections(provenance.nodes, list(results.scenarios) or [BASELINE])),
        record=provenance.record,
        **_table_variables(results),
    )
    write_sealed(path, page + "\n", provenance.files)
    return notes


def _with_actual_data_files(provenance: Provenance) -> list[ast.Node]:
    """Returns the model's declarations, with each `data` statement naming the file that was really read.

    That differs from the model's text where the user replaced a table. A DataFrame is named "a DataFrame".
    """
    nodes = []
    for node in provenance.nodes:
        if isinstance(node, ast.Data) and node.head.name in provenance.data:
            file_name = provenance.record["data"][node.head.name]["file"] or "a DataFrame"
            node = replace(node, path=replace(node.path, value=file_name))
        nodes.append(node)
    return nodes


def _table_variables(results: ResultsRecord) -> dict[str, object]:
    """Returns the variables from which both templates make their tables of scenarios and of estimates."""
    return {
        "results": results,
        "single": _row_groups(results, indexed=False),
        "indexed": _row_groups(results, indexed=True),
        "single_spans": _split_columns(len(results.scenarios), _MAX_SINGLE_COLUMNS),
        "indexed_spans": _split_columns(len(results.scenarios), _MAX_INDEXED_COLUMNS),
        "estimates": list(build_fit_tables(results.estimates)),
    }


def _row_groups(results: ResultsRecord, *, indexed: bool) -> dict[str, list[OverviewRow]]:
    """Returns the rows of the table that compares scenarios, grouped under headings such as "Reports".

    The rows are those of the indexed quantities if `indexed`, and otherwise those of the quantities with no index. A
    parameter is listed only if it differs between scenarios. A heading with no rows is left out.
    """
    parameters = overview_rows(results, "param", indexed=indexed)
    groups = {
        "Reports": overview_rows(results, "report", indexed=indexed),
        "Variables": overview_rows(results, "var", indexed=indexed),
        "Parameters that change": [row for row in parameters if differs_between_scenarios(results, row)],
    }
    return {heading: [row.without_noise(results) for row in rows] for heading, rows in groups.items() if rows}


def _split_columns(count: int, max_width: int) -> list[tuple[int, int]]:
    """Splits `count` columns among the fewest tables of at most `max_width` columns, of about equal widths.

    Returns the (start, end) of each table's slice of the columns. The last end may exceed `count`.
    """
    table_count = math.ceil(count / max_width)
    width = math.ceil(count / table_count) if count else 1
    return [(start, start + width) for start in range(0, count, width)]


def _figure_images(run: Run, notes: list[str]) -> Iterator[tuple[str, str, bool]]:
    """Yields each figure's caption, its SVG in base64, and whether it needs the page's whole width.

    The page embeds the SVG as an image, in which no script runs. A figure that fails adds a note to `notes`.
    """
    # matplotlib is slow to import, and a notebook's tables do not need it.
    from .drawing import draw_chart, encode_drawing
    from .plot import build_model_charts

    for name, chart in build_model_charts(run, notes).items():
        drawing = draw_chart(chart, with_title=False)
        image = base64.b64encode(encode_drawing(drawing, "svg", dpi=150)).decode()
        yield chart.title or name.replace("_", " "), image, drawing.get_figwidth() > _MAX_NARROW_FIGURE_WIDTH


def _match_rows(run: Run) -> Iterator[dict[str, object]]:
    """Yields a row of the report for each `match` of a `calibrate` block: its `MatchFit`, block and typeset formula."""
    nodes = run.provenance.nodes
    blocks = [node for node in nodes if isinstance(node, ast.Calibrate)]
    written = {(x.span.source.name, x.span.start): (block, x) for block in blocks for x in block.matches}
    for fit in run.results.scenarios[BASELINE].match_fits:
        if (fit.file, fit.start) in written:
            block, statement = written[fit.file, fit.start]
            formula = outline.typeset_statement(nodes, statement).formula
            yield {"block": block.label.name if block.label else "", "formula": formula, **fit._asdict()}


def _parameter_rows(run: Run) -> Iterator[tuple[OverviewRow, MathBox, str]]:
    """Yields each parameter of the baseline as its row of values, its typeset symbol, and the source of its value.

    The source is "fitted" if a fitting block frees the parameter, "set" if the user gave a value, and otherwise "".
    """
    model = run.results.scenarios[BASELINE].economy.model
    sources = dict.fromkeys(run.provenance.settings, "set")
    sources |= {freed.name: "fitted" for block in model.calibrations for freed in block.free}
    for indexed in (False, True):
        for row in overview_rows(run.results, "param", indexed=indexed):
            if row.values[0] is not None:
                name = row.quantity.name
                indices = [typeset_name(letter.name) for letter in model.domain_of(name).letters]
                yield row.without_noise(run.results), typeset_name(name, indices), sources.get(name, "")


def _full_listings(results: ResultsRecord) -> Iterator[tuple[str, int, pd.DataFrame]]:
    """Yields each indexed report and variable that is small enough for the report to list in full.

    Each comes as its name, its number of indices, and a table. The table has a column of keys for each index, and then
    a column of values for each scenario.
    """
    quantities = results.scenarios[BASELINE].quantities.values()
    for name in (x.name for role in ("report", "var") for x in quantities if x.role == role and x.sets):
        scenarios = [scenario for scenario in results.scenarios.values() if name in scenario.quantities]
        if all(len(scenario.cell_values(name)) <= _MAX_CELLS_LISTED for scenario in scenarios):
            table = results.table(name).dropna(how="all")
            if len(table):
                yield name, table.index.nlevels, flatten_table(table)


def _derived_sections(nodes: Sequence[ast.Node], scenario_names: Sequence[str]) -> Iterator[outline.TypesetSection]:
    """Yields a section of typeset derived conditions, such as first-order conditions, for each of `scenario_names`.

    `nodes` are the model's declarations. A condition is shown only under the first scenario that has it. A scenario
    with no new condition gets no section.
    """
    scenarios = check_scenarios(tuple(nodes))
    seen_models: set[CheckedModel] = set()
    seen_conditions: set[tuple[outline.TypesetLine, ...]] = set()
    for name in scenario_names:
        model = scenarios[name].model
        if model in seen_models:
            continue
        seen_models.add(model)
        conditions = [lines for lines in outline.typeset_conditions(nodes, model) if lines not in seen_conditions]
        seen_conditions.update(conditions)
        if conditions:
            yield outline.TypesetSection(name, [line for lines in conditions for line in lines])
