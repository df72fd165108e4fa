"""Results and models as HTML: the report, and what a notebook shows. Templates escape all text."""

from __future__ import annotations

import base64
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from hfdsl.model.check.scenarios import BASELINE, check_scenarios
from hfdsl.results.core.provenance import Provenance
from hfdsl.results.core.records import Results
from hfdsl.results.core.run import Run
from hfdsl.results.files.atomic_files import write_sealed
from hfdsl.results.files.formats import flattened, format_of, number_text
from hfdsl.results.typeset.boxes import Box
from hfdsl.results.typeset.names import symbol
from hfdsl.results.typeset.outline import Line, Section, conditions, outline, statement
from hfdsl.syntax import ast as t
from .fits import fit_tables
from .matches import matches
from .overview import Row, differs, overview

_MOST_ROWS_LISTED, _MOST_SINGLE_COLUMNS, _MOST_INDEXED_COLUMNS = 100, 8, 6


@cache
def _templates() -> Environment:
    loader = PackageLoader(__package__, "templates")
    templates = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    templates.filters["math"] = lambda box: Markup(box.as_html())
    templates.filters["number"] = _number
    templates.filters["prose"] = _prose
    return templates


def _prose(text: str) -> Markup:
    """A message, with what it quotes set as code."""
    return Markup(re.sub(r"`([^`\n]+)`", r"<code>\1</code>", str(escape(text))))


def _number(value: Any, digits: int = 5) -> str:
    text = number_text(value, digits)
    return text if isinstance(value, str) else text.replace("-", "−").replace("inf", "∞")


def model_fragment(title: str, nodes: Sequence[t.Node]) -> str:
    return _templates().get_template("notebook.html").render(title=title, sections=outline(nodes), results=None)


def results_fragment(results: Results) -> str:
    return _templates().get_template("notebook.html").render(title="", sections=[], **_tables(results))


def write_report(run: Run, path: Path) -> list[str]:
    """Returns what a user must be told."""
    format_of(path, ["html"])
    results, notes = run.results, list[str]()
    origin, has_baseline = results._origin(), BASELINE in results
    page = _templates().get_template("report.html").render(
        title=origin.title or origin.sources[0].name,
        figures=list(_figures(results, notes)),
        notes=notes,
        fit=list(_fit(run, origin.nodes)) if has_baseline else [],
        parameters=list(_parameters(run)) if has_baseline else [],
        listed=list(_listed(results)) if has_baseline else [],
        replaced=list(origin.data),
        sections=outline(_as_run(origin)),
        derived=list(_derived(origin.nodes, list(results) or [BASELINE])),
        record=origin.record,
        **_tables(results),
    )  # fmt: skip
    write_sealed(path, page + "\n", origin.files)
    return notes


def _as_run(origin: Provenance) -> list[t.Node]:
    """The declarations, with each table that was replaced under the name of what was read."""
    read = {name: origin.record["data"][name]["file"] or "a DataFrame" for name in origin.data}
    return [
        replace(x, path=replace(x.path, value=read[x.head.name]))
        if isinstance(x, t.Data) and x.head.name in read
        else x
        for x in origin.nodes
    ]


def _tables(results: Results) -> dict[str, Any]:
    def groups(indexed: bool) -> dict[str, list[Row]]:
        rows = {
            title: overview(results, role, indexed) for title, role in (("Reports", "report"), ("Variables", "var"))
        }
        changed = [row for row in overview(results, "param", indexed) if differs(results, row)]
        return {title: own for title, own in {**rows, "Parameters that change": changed}.items() if own}

    return {
        "results": results,
        "single": groups(False),
        "indexed": groups(True),
        "single_spans": _spans(len(results), _MOST_SINGLE_COLUMNS),
        "indexed_spans": _spans(len(results), _MOST_INDEXED_COLUMNS),
        "estimates": list(fit_tables(results.estimates)),
    }


def _spans(count: int, most: int) -> list[tuple[int, int]]:
    """More scenarios than fit across a page go in several tables, of about one width."""
    width = math.ceil(count / math.ceil(count / most)) if count else 1
    return [(start, start + width) for start in range(0, count, width)]


def _figures(results: Results, notes: list[str]) -> Iterator[tuple[str, str, bool]]:
    """Each as an image of its own, in which nothing runs; with its caption, and whether it needs the page's width."""
    from .drawing import draw, rendered
    from .plot import model_charts

    for name, chart in model_charts(results, notes).items():
        drawing = draw(chart, titled=False)
        image = base64.b64encode(rendered(drawing, "svg", dpi=150)).decode()
        yield chart.title or name.replace("_", " "), image, drawing.get_figwidth() > 7


def _fit(run: Run, nodes: Sequence[t.Node]) -> Iterator[tuple[str, Line, Any]]:
    written = {x.span: (block, x) for block in nodes if isinstance(block, t.Calibrate) for x in block.matches}
    for match in (x for x in matches(run.economies[BASELINE]) if x.span in written):
        block, node = written[match.span]
        yield block.label.name if block.label else "", statement(nodes, node), match


def _parameters(run: Run) -> Iterator[tuple[Row, Box, str]]:
    """Each with its symbol, and what gave it its value."""
    model, given = run.economies[BASELINE].model, run.results._origin().settings
    fitted = {x.name for block in model.calibrations for x in block.free}
    for row in (x for indexed in (False, True) for x in overview(run.results, "param", indexed)):
        if row.values[0] is not None:
            name = row.entry.name
            indices = [symbol(letter.name) for letter in model.domain_of(name).letters]
            yield row, symbol(name, indices), "fitted" if name in fitted else "set" if name in given else ""


def _listed(results: Results) -> Iterator[tuple[str, int, pd.DataFrame]]:
    """Indexed reports and variables that are few enough to list: the name, the number of keys, and the table."""
    for role in ("report", "var"):
        for name in (x.name for x in results[BASELINE]._entries.values() if x.role == role and x.sets):
            if all(len(x._cells(name)) <= _MOST_ROWS_LISTED for x in results.values() if name in x._entries):
                table = results.table(name).dropna(how="all")
                yield from [(name, table.index.nlevels, flattened(table))] if len(table) else []


def _derived(nodes: Sequence[t.Node], solved: Sequence[str]) -> Iterator[Section]:
    """The baseline's conditions, and then each that a scenario is the first to have."""
    scenarios, seen, models = check_scenarios(tuple(nodes)), set[tuple[Line, ...]](), set()
    for name in solved:
        model = scenarios[name].model
        blocks = [] if model in models else [x for x in conditions(nodes, model) if x not in seen]
        models.add(model)
        seen.update(blocks)
        yield from [Section(name, [line for block in blocks for line in block])] if blocks else []
