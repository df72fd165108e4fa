"""Results as tables for the terminal."""

from __future__ import annotations

from collections.abc import Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from hfdsl.results.core.run import Run
from hfdsl.results.files.formats import number_text
from hfdsl.results.render.fits import fit_tables
from hfdsl.results.render.overview import STATISTICS, Row, overview
from hfdsl.results.sweeps.replications import Replications


def print_run(run: Run) -> None:
    results = run.results
    sections = [
        [line for row in overview(results, role, indexed) for line in _lines(row)]
        for role, indexed in (("report", False), ("report", True), ("var", False), ("param", False))
    ]
    sections.append([["largest error", *(f"{result.residual:.0e}" for result in results.values())]])
    deviations = ["" if x.deviation is None else f"{x.deviation:.0e}" if x.deviation else "0" for x in results.values()]
    if any(deviations):
        sections[-1].append(["deviation", *deviations])
    for fit in fit_tables(results.estimates):
        _print_table(fit.caption, ["", *fit.columns], [[list(map(number_text, row)) for row in fit.rows]])
    if results:
        _print_table(results._origin().title, ["", *results], sections)


def _lines(row: Row) -> list[list[str]]:
    if not row.entry.sets:
        return [[row.entry.name, *map(number_text, row.values)]]
    return [
        [f"{row.entry.name}, {word}", *(number_text(x and x[at]) for x in row.values)]
        for at, word in enumerate(STATISTICS)
    ]


def print_replications(found: Replications) -> None:
    means, errors = (found.table[column].to_dict() for column in ("mean", "error"))
    scenarios, names = (list(dict.fromkeys(key[at] for key in means)) for at in (0, 1))

    def cell(key: tuple[str, str]) -> str:
        return number_text(means.get(key)) + (
            f" ({errors[key]:.2g})" if errors.get(key, 0) > 1e-12 * abs(means.get(key, 0)) else ""
        )

    rows = [[name, *(cell((scenario, name)) for scenario in scenarios)] for name in names]
    _print_table(f"Means over {len(found.summaries)} seeds (Monte Carlo error)", ["", *scenarios], [rows])


def _print_table(title: str, header: list[str], sections: list[list[list[str]]]) -> None:
    console = Console(highlight=False)
    if title:
        console.print(Text(title, "bold"), soft_wrap=True)
    if not any(sections):
        return
    widths = [max(len(row[at]) for rows in ([header], *sections) for row in rows) + 2 for at in range(len(header))]
    for columns in _pages(widths, console.width if console.is_terminal else 120):
        table = Table(box=box.SIMPLE_HEAD, padding=(0, 0, 0, 1))
        for at in columns:
            table.add_column(Text(header[at]), justify="right" if at else "left", no_wrap=True)
        for rows in filter(None, sections):
            for row in rows:
                table.add_row(*(Text(row[at]) for at in columns))
            table.add_section()
        Console(highlight=False, width=sum(widths[at] for at in columns) + 2).print(table)


def _pages(widths: Sequence[int], limit: int) -> list[list[int]]:
    """The columns in runs that fit the screen, each led by the names."""
    pages = [[0]]
    for at in range(1, len(widths)):
        if len(pages[-1]) > 1 and sum(widths[column] for column in (*pages[-1], at)) + 2 > limit:
            pages.append([0])
        pages[-1].append(at)
    return pages
