"""Prints results as tables in the terminal."""

from collections.abc import Iterator, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from hfdsl.results.core.run import Run
from hfdsl.results.files.formats import format_cell
from hfdsl.results.render.tables import CellStatistics, OverviewRow, build_fit_tables, overview_rows
from hfdsl.results.sweeps.sweep import Replications

# A Monte Carlo error below this share of its mean is rounding in a value that no draw moves, and is not shown.
_MIN_RELATIVE_ERROR = 1e-12
# A file or a pipe has no width of its own. Lines of this length still fit most editors.
_PIPED_WIDTH = 120


def print_run(run: Run) -> None:
    """Prints a table for each fit, and then one with a column for each solved scenario."""
    results, scenarios = run.results, run.results.scenarios
    sections = [
        [line for row in overview_rows(results, role, indexed=indexed) for line in _format_row(row)]
        for role, indexed in (("report", False), ("report", True), ("var", False), ("param", False))
    ]
    checks = [["largest error", *(f"{scenario.residual:.0e}" for scenario in scenarios.values())]]
    deviations = [_format_deviation(scenario.deviation) for scenario in scenarios.values()]
    if any(deviations):
        checks.append(["deviation", *deviations])
    for fit in build_fit_tables(results.estimates):
        _print_table(fit.caption, ["", *fit.columns], [[list(map(format_cell, row)) for row in fit.rows]])
    if scenarios:
        _print_table(run.provenance.title, ["", *scenarios], [*sections, checks])


def _format_row(row: OverviewRow) -> Iterator[list[str]]:
    """Yields the printed lines of one quantity, each as a label followed by a cell for each scenario.

    A quantity with no index has one line. An indexed one has three, for its minimum, median and maximum.
    """
    if not row.quantity.sets:
        yield [row.quantity.name, *map(format_cell, row.values)]
        return
    for position, statistic in enumerate(CellStatistics._fields):
        cells = (format_cell(value[position]) if isinstance(value, CellStatistics) else "" for value in row.values)
        yield [f"{row.quantity.name}, {statistic}", *cells]


def _format_deviation(gain: float | None) -> str:
    """Formats `gain`, the most that any decision maker could gain by deviating, to one significant digit.

    None means that nobody was checked, and gives "".
    """
    if gain is None:
        return ""
    return f"{gain:.0e}" if gain else "0"


def print_replications(replications: Replications) -> None:
    """Prints each single value's mean in each scenario, with its Monte Carlo error in brackets."""
    keys = list(replications.table.index)
    cells = {}
    for key, (mean, error) in zip(keys, replications.table[["mean", "error"]].to_numpy(), strict=True):
        cells[key] = format_cell(mean) + (f" ({error:.2g})" if error > _MIN_RELATIVE_ERROR * abs(mean) else "")
    scenarios, names = dict.fromkeys(scenario for scenario, _ in keys), dict.fromkeys(name for _, name in keys)
    rows = [[name, *(cells.get((scenario, name), "") for scenario in scenarios)] for name in names]
    _print_table(f"Means over {len(replications.summaries)} seeds (Monte Carlo error)", ["", *scenarios], [rows])


def _print_table(title: str, header: list[str], sections: list[list[list[str]]]) -> None:
    """Prints a title and a table, each of whose `sections` is a list of rows. A table that is too wide is split."""
    console = Console(highlight=False)
    if title:
        console.print(Text(title, "bold"), soft_wrap=True)
    if not any(sections):
        return
    all_rows = [header, *(row for rows in sections for row in rows)]
    widths = [max(len(row[column]) for row in all_rows) + 2 for column in range(len(header))]
    for columns in _split_into_pages(widths, console.width if console.is_terminal else _PIPED_WIDTH):
        table = Table(box=box.SIMPLE_HEAD, padding=(0, 0, 0, 1))
        for column in columns:
            table.add_column(Text(header[column]), justify="right" if column else "left", no_wrap=True)
        for rows in filter(None, sections):
            for row in rows:
                table.add_row(*(Text(row[column]) for column in columns))
            table.add_section()
        Console(highlight=False, width=_table_width(widths, columns)).print(table)


def _table_width(widths: Sequence[int], columns: Sequence[int]) -> int:
    """Returns the width in characters of a table with these columns, its two edges included."""
    return sum(widths[column] for column in columns) + 2


def _split_into_pages(widths: Sequence[int], max_width: int) -> list[list[int]]:
    """Splits a table that is wider than `max_width` into narrower ones, and returns the column numbers of each.

    `widths` holds the width of each column, in characters. Every table repeats column 0, which holds the rows' names.
    """
    pages = [[0]]
    for column in range(1, len(widths)):
        if len(pages[-1]) > 1 and _table_width(widths, [*pages[-1], column]) > max_width:
            pages.append([0])
        pages[-1].append(column)
    return pages
