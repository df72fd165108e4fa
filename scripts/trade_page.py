"""Lays out docs/replications/trade.md. Its fixed text is in trade_page.md, with a `$name` for each table."""

from dataclasses import dataclass
from pathlib import Path
from string import Template

import numpy as np

# Columns side by side in one block of each table.
_ACROSS = {"A7": 5, "A8_A": 6, "A8_B": 6, "A9": 7, "A12": 4, "A15": 6}


@dataclass(frozen=True)
class Cell:
    """`printed` is text, or `.` if there is no figure. `error` is the Monte Carlo error of the mean."""

    printed: str
    mean: float
    error: float

    @property
    def digits(self):
        return 2 if self.printed == "." else len(self.printed.partition(".")[2])

    @property
    def gap(self):
        return self.mean - float(self.printed)

    @property
    def missed(self):
        return self.printed != "." and not abs(self.gap) <= 0.5 * 10**-self.digits + 2 * self.error + 1e-12

    def __str__(self):
        if np.isnan(self.mean) and self.printed == ".":
            return ""
        digits = self.digits + 1
        computed = f"{self.mean:z.{digits}f}" + (f" ± {self.error:.{digits}f}" if round(self.error, digits) else "")
        computed = f"**{computed}**" if self.missed else computed
        return computed if self.printed == "." else f"{self.printed} / {computed}"


@dataclass(frozen=True)
class Column:
    title: str
    cells: dict[str, Cell]
    notes: list[str]


def column(title, rows, notes):
    """`rows` has each result's printed figure, and its value in each replication."""
    cells = {
        name: Cell(figure, np.mean(values), np.std(values, ddof=1) / len(values) ** 0.5 if len(values) > 1 else 0.0)
        for name, (figure, values) in rows.items()
    }
    return Column(title, cells, notes)


def _block(columns):
    rows = [["", *(x.title for x in columns)], ["---"] * (len(columns) + 1)]
    rows += [[f"`{name}`", *(str(x.cells[name]) for x in columns)] for name in columns[0].cells]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _misses(columns):
    cells = [cell for x in columns for cell in x.cells.values() if cell.printed != "."]
    count, lines = sum(cell.missed for cell in cells), []
    for x in columns:
        if gaps := [f"`{name}` {cell.gap:+.{cell.digits + 1}f}" for name, cell in x.cells.items() if cell.missed]:
            lines.append(f"- {x.title}: {', '.join(gaps)}.")
    if not count:
        return f"None of the {len(cells)} figures is missed."
    return "\n".join([f"Missed: {count} of {len(cells)} figures. Computed less printed:", "", *lines])


def _section(columns, across):
    blocks = [_block(columns[at : at + across]) for at in range(0, len(columns), across)]
    notes = "\n".join(dict.fromkeys(f"- {x.title}: {note}" for x in columns for note in x.notes))
    return "\n\n".join([*blocks, _misses(columns), *(["Notes from the solver:", notes] if notes else [])])


def page(tables, sectors, replications):
    text = Template(Path(__file__).with_suffix(".md").read_text("utf-8"))
    sections = {name: _section(columns, _ACROSS.get(name, 1)) for name, columns in tables.items()}
    return text.substitute(sections, sectors=sectors, replications=replications, entry_sectors=5 * sectors)
