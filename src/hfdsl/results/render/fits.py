"""Estimates for people to read: a captioned table for each fit."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import pandas as pd

from hfdsl.errors import counted
from hfdsl.results.files.escaping import latex_text
from hfdsl.results.files.formats import latex_cell, latex_table, number_text
from hfdsl.results.typeset.names import symbol
from .overview import STATISTICS

MOST_GROUPS_LISTED = 20
_SPELLED = {
    "log_likelihood": "log-likelihood", "hansen_j": "Hansen's J", "r_squared": "R²", "ar1": "AR(1) z", "ar2": "AR(2) z",
}  # fmt: skip
Record = Mapping[str, Any]


@dataclass(frozen=True)
class FitTable:
    """Each row holds a name, and then a cell for each of the `columns`."""

    caption: str
    columns: tuple[str, ...]
    rows: list[tuple]


def fit_tables(estimates: pd.DataFrame, most_groups: float = MOST_GROUPS_LISTED) -> Iterator[FitTable]:
    """A block with more groups than that gets one table, of how its estimates spread."""
    rows: dict[tuple[str, str], list[tuple]] = {}
    for x in estimates.itertuples():
        rows.setdefault((x.block, x.group), []).append((x.parameter, x.estimate, x.error, x.status))
    for block, together in groupby(estimates.attrs.get("fits", []), lambda fit: fit["block"]):
        fits = list(together)
        if len(fits) > most_groups:
            yield _spread(block, fits, estimates[estimates["block"] == block])
        else:
            yield from (
                FitTable(_caption(x), ("estimate", "error", ""), rows.get((block, x["group"]), [])) for x in fits
            )


def _caption(fit: Record) -> str:
    name = fit["block"] + (f" [{fit['group']}]" if fit["group"] else "")
    facts = ["converged" if fit["converged"] else "not converged", counted(fit["observations"], "observation")]
    facts += [
        _statistic(key, value, fit["statistics"]) for key, value in fit["statistics"].items() if value is not None
    ]
    failure = fit.get("error", "").partition("\n")[0]
    return f"{name}: {', '.join(facts)}{_left_out([fit])}{f'; {failure}' if failure else ''}"


def _statistic(key: str, value: float, others: Record) -> str:
    # A p-value follows its statistic, which has named the test.
    follows = key.endswith("_p") and any(x != key and x.startswith(key.removesuffix("_p")) for x in others)
    name = "p" if follows else _SPELLED.get(key, key.replace("_", " "))
    return f"{name} {number_text(value, 8 if key == 'log_likelihood' else 4)}"


def _left_out(fits: Sequence[Record]) -> str:
    reasons = sum((Counter(fit["left_out"]) for fit in fits), Counter[str]())
    return "; left out: " + ", ".join(f"{count:,} {reason}" for reason, count in reasons.items()) if reasons else ""


def _spread(block: str, fits: Sequence[Record], rows: pd.DataFrame) -> FitTable:
    converged, observations = (sum(fit[key] for fit in fits) for key in ("converged", "observations"))
    caption = f"{block}: {len(fits):,} groups, {converged:,} converged, {counted(observations, 'observation')}"
    by_name = rows["estimate"].groupby([name.partition("[")[0] for name in rows["parameter"]], sort=False)
    spread = list(by_name.agg(list(STATISTICS)).itertuples(name=None)) if len(rows) else []
    return FitTable(f"{caption}{_left_out(fits)}; `--out` writes each group to estimates.csv", STATISTICS, spread)


def latex_estimates(estimates: pd.DataFrame) -> str:
    """As a paper prints them, with errors in brackets."""
    rows = []
    for table in fit_tables(estimates, math.inf):
        caption = latex_text(table.caption.replace("`", ""))
        rows.append([rf"\multicolumn{{3}}{{p{{0.7\linewidth}}}}{{\raggedright\itshape {caption}}}"])
        for label, value, error, status in table.rows:
            name, _, keys = label.partition("[")
            keys = latex_text(keys.removesuffix("]").replace('"', ""))
            shown = f"${symbol(name).as_latex()}$" + (f", {keys}" if keys else "")
            rows.append(
                [shown, latex_cell(value), latex_text(status) if pd.isna(error) else f"({latex_cell(error, 3)})"]
            )
    return latex_table(["", "estimate", "standard error"], rows, "lrr")
