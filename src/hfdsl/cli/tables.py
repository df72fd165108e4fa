"""Prints results as tables in the terminal."""

import os
import textwrap
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from hfdsl.errors import pluralize
from hfdsl.model.check.scenarios import BASELINE
from hfdsl.model.ir.estimation import Estimation
from hfdsl.model.ir.model import CheckedModel
from hfdsl.model.ir.rewrite import names_in
from hfdsl.results.core.records import CellStatistics
from hfdsl.results.core.run import Run
from hfdsl.results.render.tables import (
    OverviewRow,
    build_fit_tables,
    differs_between_scenarios,
    format_row,
    overview_rows,
)
from hfdsl.results.sweeps.sweep import Replications

# A Monte Carlo error below this share of its mean is rounding in a value that no draw moves, and is not shown.
_MIN_RELATIVE_ERROR = 1e-12
# A file or a pipe has no width of its own. Lines of this length still fit most editors.
_PIPED_WIDTH = 120
# A description that is wrapped more narrowly than this is hard to read.
_MIN_DESCRIPTION_WIDTH = 20
_GAP = "  "


class _Line(NamedTuple):
    """One line of a table. Only the first line of an indexed quantity has the description of the quantity `name`."""

    label: str
    cells: Sequence[str]
    name: str = ""
    description: str = ""


def print_run(run: Run, show_all: bool = False) -> None:
    """Prints a table for each fit, and then one with a column for each solved scenario.

    Unless `show_all` is true, parameters that are of no interest to this run are left out, and counted in a last line.
    """
    results, scenarios = run.results, run.results.scenarios
    for fit in build_fit_tables(results.estimates):
        _print_table(fit.caption, fit.columns, [[_Line(str(row[0]), format_row(row[1:])) for row in fit.rows]])
    if not scenarios:
        return
    model = scenarios.get(BASELINE, next(iter(scenarios.values()))).economy.model
    notable = _notable_parameters(model, run.provenance.settings)
    sections = [overview_rows(results, "report", indexed=indexed) for indexed in (False, True)]
    # With no report, the indexed values may be all that the model was run for.
    kinds = (False,) if any(sections) else (False, True)
    sections += [overview_rows(results, "var", indexed=indexed) for indexed in kinds]
    hidden_count = 0
    for indexed in kinds:
        rows = overview_rows(results, "param", indexed=indexed)
        shown = [x for x in rows if show_all or x.quantity.name in notable or differs_between_scenarios(results, x)]
        hidden_count += len(rows) - len(shown)
        sections.append(shown)
    lines = [[line for row in rows for line in _lines_of(row.without_noise(results))] for rows in sections]
    checks = [_Line("largest error", [_format_error(scenario.residual) for scenario in scenarios.values()])]
    deviations = [_format_error(scenario.deviation) for scenario in scenarios.values()]
    if any(deviations):
        checks.append(_Line("deviation", deviations))
    _print_table(run.provenance.title, list(scenarios), [*lines, checks])
    _print_hidden_count(hidden_count)


def _notable_parameters(model: CheckedModel, settings: Collection[str]) -> set[str]:
    """Returns the parameters that are shown even if no scenario changes them.

    They are those that the user set or a `calibrate` block fitted. Estimates have tables of their own. A model with no
    report also shows the parameters that it computes from others, and one that has nothing else to show has them all.
    """
    blocks = [block for block in model.calibrations if not isinstance(block, Estimation)]
    names = {*settings, *(freed.name for block in blocks for freed in block.free)}
    if model.quantities_with_role("report"):
        return names
    parameters = model.quantities_with_role("param")
    if not model.quantities_with_role("var") and not model.calibrations:
        return {parameter.name for parameter in parameters}
    return names | {x.name for x in parameters if x.value is not None and names_in(x.value)}


def _print_hidden_count(count: int) -> None:
    if count:
        Console().print(Text(f"`--all` also shows {pluralize(count, 'parameter')} that no scenario changes.", "dim"))


def _lines_of(row: OverviewRow) -> Iterator[_Line]:
    """Yields one line for a quantity with no index, and three for an indexed one: its minimum, median and maximum."""
    name, description = row.quantity.name, row.quantity.description
    if not row.quantity.sets:
        yield _Line(name, format_row(row.values), name, description)
        return
    for position, statistic in enumerate(CellStatistics._fields):
        values = [value[position] if isinstance(value, CellStatistics) else None for value in row.values]
        yield _Line(f"{name}, {statistic}", format_row(values), name, "" if position else description)


def _format_error(error: float | None) -> str:
    """Formats a residual, or a gain from deviating, to one significant digit. None means that nobody was checked."""
    if error is None:
        return ""
    return f"{error:.0e}" if error else "0"


def print_replications(
    replications: Replications, model: CheckedModel, settings: Collection[str], show_all: bool = False
) -> None:
    """Prints each single value's mean in each scenario, with its Monte Carlo error in brackets.

    `model` is the baseline, and `settings` names the parameters that the user set. Unless `show_all` is true, a
    parameter that neither a scenario nor a seed changes is left out, as in `print_run`.
    """
    table, notable = replications.table, _notable_parameters(model, settings)
    scenarios, names = (list(table.index.unique(level)) for level in ("scenario", "name"))
    lines = []
    for name in names:
        rows = table.xs(name, level="name").reindex(scenarios)
        means = [0.0 if replications.is_noise(x, name) else float(mean) for x, mean in rows["mean"].items()]
        errors = [
            f" ({error:.2g})" if mean and error > _MIN_RELATIVE_ERROR * abs(mean) else ""
            for mean, error in zip(means, rows["error"], strict=True)
        ]
        quantity = model.quantities.get(name)
        is_fixed = quantity and quantity.role == "param" and len(set(map(str, means))) == 1 and not any(errors)
        if show_all or name in notable or not is_fixed:
            cells = list(map(str.__add__, format_row(means), errors))
            lines.append(_Line(name, cells, name, quantity.description if quantity else ""))
    _print_table(f"Means over {len(replications.summaries)} seeds (Monte Carlo error)", scenarios, [lines])
    _print_hidden_count(len(names) - len(lines))


def _print_table(title: str, header: Sequence[str], sections: Sequence[Sequence[_Line]]) -> None:
    """Prints a title and a table, with an empty line between its `sections`.

    A table that is too wide is split. Descriptions stand beside their lines if all fit, and otherwise under the table.
    """
    console = Console(highlight=False, soft_wrap=True)
    has_width = console.is_terminal or os.environ.get("COLUMNS", "").isdigit()
    max_width = console.width if has_width else _PIPED_WIDTH
    if title:
        console.print(Text(textwrap.fill(title, max_width) if has_width else title, "bold"))
    lines = [line for section in sections for line in section]
    if not lines:
        return
    label_width = max(cell_len(line.label) for line in lines)
    widths = [max(map(cell_len, column)) for column in zip(header, *(line.cells for line in lines), strict=True)]
    pages = _split_into_pages(widths, max_width - len(_GAP) - label_width)

    def lay_out(line: _Line, columns: Sequence[int]) -> str:
        cells = (" " * (widths[n] - cell_len(line.cells[n])) + line.cells[n] for n in columns)
        return _GAP.join(["", line.label + " " * (label_width - cell_len(line.label)), *cells])

    room = max_width - cell_len(lay_out(lines[0], pages[0])) - len(_GAP)
    are_beside = len(pages) == 1 and all(cell_len(line.description) <= room for line in lines)
    rule = "-" if console.options.ascii_only else "─"
    for columns in pages:
        heading = lay_out(_Line("", header), columns)
        text = Text.assemble(
            "\n", (heading.rstrip(), "bold"), "\n", _GAP + rule * (cell_len(heading.rstrip()) - len(_GAP))
        )
        for number, section in enumerate(filter(None, sections)):
            text.append("\n" if number else "")
            for line in section:
                if are_beside and line.description:
                    text.append(f"\n{lay_out(line, columns)}{_GAP}").append(line.description, "dim")
                else:
                    text.append(f"\n{lay_out(line, columns).rstrip()}")
        console.print(text)
    if not are_beside and (described := [line for line in lines if line.description]):
        console.print(Text("\n".join(["", *_list_descriptions(described, max_width)]), "dim"))
    console.print()


def _list_descriptions(lines: Sequence[_Line], max_width: int) -> Iterator[str]:
    """Yields the lines of text that give each name with its description, wrapped to the width."""
    name_width = max(cell_len(line.name) for line in lines)
    indent = name_width + 2 * len(_GAP)
    for line in lines:
        wrapped = textwrap.wrap(line.description, max(max_width - indent, _MIN_DESCRIPTION_WIDTH))
        start = _GAP + line.name + " " * (name_width - cell_len(line.name)) + _GAP
        yield start + f"\n{' ' * indent}".join(wrapped)


def _split_into_pages(widths: Sequence[int], room: int) -> list[list[int]]:
    """Splits columns of these `widths` among tables that have `room` characters for them, and returns their numbers."""
    pages: list[list[int]] = [[]]
    for column in range(len(widths)):
        if pages[-1] and sum(widths[n] + len(_GAP) for n in [*pages[-1], column]) > room:
            pages.append([])
        pages[-1].append(column)
    return pages
