"""Results as tables for the terminal."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Table
from rich.text import Text

from ..data.cells import is_text
from ..model.checked import Quantity
from ..results.replications import Replications
from ..results.run import Run
from ..results.values import shown
from ..study.study import Study

_SUMMARIES: dict[str, Callable] = {"min": np.min, "median": np.median, "max": np.max}


def _cell(value: Any) -> str:
    return value if isinstance(value, str) else "" if value is None or math.isnan(value) else f"{value:.6g}"


@contextmanager
def progress_bar(study: Study) -> Iterator[None]:
    """Shows on a terminal what is being solved, and leaves no trace."""
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False) as bar:
        task = bar.add_task("reading", total=1)
        study.progress = lambda what, done: bar.update(task, description=f"Solving {what}", completed=done)
        yield


def print_run(run: Run, title: str) -> None:
    quantities = {x.name: x for economy in run.economies.values() for x in shown(economy)}
    sections = [
        [
            row
            for x in quantities.values()
            if x.role == role and bool(x.domain.letters) == indexed
            for row in _rows(run, x)
        ]
        for role, indexed in (("report", False), ("report", True), ("var", False), ("param", False))
    ]
    sections.append([["largest error", *(f"{result.residual:.0e}" for result in run.results.values())]])
    for block, rows in run.results.estimates.groupby("block", sort=False):
        first = rows.iloc[0]
        fit = (
            f"log-likelihood {first.log_likelihood:.8g}"
            if not math.isnan(first.log_likelihood)
            else f"{first.spare_moments} spare moments"
        )
        fit += f", Hansen's J {first.hansen_j:.4g}" if not math.isnan(first.hansen_j) else ""
        cells = [[row.parameter, _cell(row.estimate), _cell(row.error), row.status] for row in rows.itertuples()]
        _print_table(
            f"{block}: converged, {first.observations:,} observations, {fit}", ["", "estimate", "error", ""], [cells]
        )
    _print_table(title, ["", *run.results], sections)


def print_replications(found: Replications) -> None:
    means, errors = (found.table[column].to_dict() for column in ("mean", "error"))
    scenarios, names = (list(dict.fromkeys(key[at] for key in means)) for at in (0, 1))

    def cell(key: tuple[str, str]) -> str:
        return _cell(means.get(key)) + (
            f" ({errors[key]:.2g})" if errors.get(key, 0) > 1e-12 * abs(means.get(key, 0)) else ""
        )

    rows = [[name, *(cell((scenario, name)) for scenario in scenarios)] for name in names]
    _print_table(f"Means over {len(found.summaries)} seeds (Monte Carlo error)", ["", *scenarios], [rows])


def _print_table(title: str, header: list[str], sections: list[list[list[str]]]) -> None:
    console = Console(highlight=False)
    if title:
        console.print(Text(title, "bold"))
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


def _rows(run: Run, quantity: Quantity) -> list[list[str]]:
    name = quantity.name
    if not quantity.domain.letters:
        return [[name, *(_cell(result.get(name)) for result in run.results.values())]]
    columns = [
        economy.table(name).values if name in economy.model.quantities else np.zeros(0)
        for economy in run.economies.values()
    ]
    if any(map(is_text, columns)):
        return []
    return [
        [f"{name}, {word}", *(_cell(summary(x)) if len(x) else "" for x in columns)]
        for word, summary in _SUMMARIES.items()
    ]


def _pages(widths: Sequence[int], limit: int) -> list[list[int]]:
    """The columns in runs that fit the screen, each led by the names."""
    pages = [[0]]
    for at in range(1, len(widths)):
        if len(pages[-1]) > 1 and sum(widths[column] for column in (*pages[-1], at)) + 2 > limit:
            pages.append([0])
        pages[-1].append(at)
    return pages
