"""Arranges results in tables for people to read: the scenarios side by side, and the estimates of each fit."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
import pandas as pd

from hfdsl.errors import pluralize
from hfdsl.results.core.records import (
    CellStatistics,
    FitRecord,
    QuantityInfo,
    ResultsRecord,
    ResultValue,
    ScenarioRecord,
)
from hfdsl.results.files.formats import escape_latex, format_cell, format_latex_cell, latex_table
from hfdsl.results.typeset.boxes import typeset_name

# Values that differ by a smaller share than this may owe it to the solver's tolerance, and are not worth a figure.
_VARIATION_TOLERANCE = 1e-7

# The smallest number of a row shows at least this many significant digits, so that none is rounded to 0.
_MIN_DIGITS = 3
# A row whose numbers would need more digits than this is in exponent form, which is then no longer.
_MAX_FIXED_DIGITS = 10

# A table for each of more groups than this would bury the other results. The files still hold every group.
_MAX_GROUPS_LISTED = 20
_STATISTIC_LABELS = {
    "log_likelihood": "log-likelihood", "hansen_j": "Hansen's J", "r_squared": "R²", "ar1": "AR(1) z", "ar2": "AR(2) z",
}  # fmt: skip


def format_row(values: Sequence[object], digits: int = 6) -> list[str]:
    """Returns the texts of one row's values, in which all numbers but 0 have the same form and the same decimals.

    The largest number has `digits` significant digits, or more if a smaller one needs further decimals. Decimals that
    are 0 in every number are dropped.
    """
    numbers = {x for x in values if isinstance(x, float) and math.isfinite(x) and x}
    texts: dict[object, str] = {}
    if numbers:
        exponents = [int(f"{number:.{digits - 1}e}".partition("e")[2]) for number in numbers]
        decimals = max(digits - 1 - max(exponents), _MIN_DIGITS - 1 - min(exponents), 0)
        decimals = _decimals_needed(numbers, decimals, "f")
        is_fixed = max(*exponents, 0) + 1 + decimals <= _MAX_FIXED_DIGITS
        form = f".{decimals}f" if is_fixed else f".{_decimals_needed(numbers, digits - 1, 'e')}e"
        texts = {number: format(number, form) for number in numbers}
    return [texts.get(value) or format_cell(value) for value in values]


def _decimals_needed(numbers: Iterable[float], decimals: int, form: str) -> int:
    """Returns how many of the first `decimals` decimals remain without the zeros that end every one of the numbers."""
    mantissas = (f"{number:.{decimals}{form}}".partition("e")[0] for number in numbers)
    return max(len(mantissa.partition(".")[2].rstrip("0")) for mantissa in mantissas)


@dataclass(frozen=True)
class OverviewRow:
    """Holds one quantity's row in a table that has a column for each scenario.

    `values` has an entry for each scenario. It is the value itself if the quantity has no index, and the statistics of
    its cells if it has. It is None if the scenario has nothing to show for the quantity.
    """

    quantity: QuantityInfo
    values: list[ResultValue | CellStatistics]

    @property
    def has_variation(self) -> bool:
        """Tells whether its finite numbers differ by more than rounding, between scenarios or between cells."""
        numbers = np.ravel([value for value in self.values if isinstance(value, float | CellStatistics)])
        numbers = numbers[np.isfinite(numbers)]
        return bool(len(numbers)) and np.ptp(numbers) > _VARIATION_TOLERANCE * np.abs(numbers).max()

    def without_noise(self, results: ResultsRecord) -> "OverviewRow":
        """Returns the row with 0 for each number that cannot be told from 0. It must be a row of these `results`."""
        values = []
        for value, scenario in zip(self.values, results.scenarios.values(), strict=True):
            noise = [] if value is None else scenario.noise(self.quantity.name)
            if isinstance(value, CellStatistics):
                value = value._replace(**dict.fromkeys(noise, 0.0))
            elif noise:
                value = 0.0
            values.append(value)
        return replace(self, values=values)


def overview_rows(results: ResultsRecord, role: str, *, indexed: bool) -> list[OverviewRow]:
    """Returns a row for each quantity whose role is `role`: "param", "var" or "report".

    If `indexed`, the rows are those of the indexed quantities that hold numbers. Otherwise they are those of the
    quantities with no index. A name that is indexed by different sets in two scenarios counts as two quantities.
    """
    quantities = {(quantity.name, quantity.sets): quantity for quantity in results.all_quantities()}
    rows = [
        OverviewRow(quantity, [_summarize_quantity(scenario, quantity) for scenario in results.scenarios.values()])
        for quantity in quantities.values()
        if quantity.role == role and bool(quantity.sets) == indexed
    ]
    return [row for row in rows if not indexed or any(row.values)]


def differs_between_scenarios(results: ResultsRecord, row: OverviewRow) -> bool:
    """Tells whether the quantity of `row` differs between any two scenarios of `results`.

    An indexed quantity is compared cell by cell, since cells can change while their minimum, median and maximum do not.
    """
    # Comparing texts makes one NaN equal to another.
    if len({str(value) for value in row.values}) > 1:
        return True
    if not row.quantity.sets:
        return False
    first, *rest = (scenario.cell_values(row.quantity.name) for scenario in results.scenarios.values())
    return not all(np.array_equal(first, cells, equal_nan=True) for cells in rest)


def _summarize_quantity(scenario: ScenarioRecord, quantity: QuantityInfo) -> ResultValue | CellStatistics:
    """Returns the value of `quantity` in `scenario`, or the minimum, median and maximum of its cells if it is indexed.

    Returns None if the scenario lacks the quantity, indexes it by other sets, or has no number in any of its cells.
    """
    if quantity.name not in scenario.quantities or scenario.quantities[quantity.name].sets != quantity.sets:
        return None
    if not quantity.sets:
        return scenario.value(quantity.name)
    return CellStatistics.of(scenario.cell_values(quantity.name))


@dataclass(frozen=True)
class FitTable:
    """Holds a table of estimates. Each row has a parameter's name, and then a cell for each of the `columns`."""

    caption: str
    columns: tuple[str, ...]
    rows: list[tuple[object, ...]]


def build_fit_tables(estimates: pd.DataFrame, max_groups: float = _MAX_GROUPS_LISTED) -> Iterator[FitTable]:
    """Yields a table of estimates, standard errors and statuses for each block and group.

    A block with more than `max_groups` groups gets one table instead, of how its estimates spread across them.
    """
    rows: dict[tuple[object, object], list[tuple[object, ...]]] = {}
    for row in estimates.itertuples():
        rows.setdefault((row.block, row.group), []).append((row.parameter, row.estimate, row.error, row.status))
    for block, block_fits in groupby(estimates.attrs.get("fits", []), lambda fit: fit["block"]):
        fits = list(block_fits)
        if len(fits) > max_groups:
            yield _summarize_groups(block, fits, estimates[estimates["block"] == block])
            continue
        for fit in fits:
            yield FitTable(_describe_fit(fit), ("estimate", "error", ""), rows.get((block, fit["group"]), []))


def _describe_fit(fit: FitRecord) -> str:
    """Returns a caption with the fit's name, convergence, observations, statistics, unused rows and any failure."""
    name = fit["block"] + (f" [{fit['group']}]" if fit["group"] else "")
    facts = ["converged" if fit["converged"] else "not converged", pluralize(fit["observations"], "observation")]
    statistics = fit["statistics"]
    facts += [_describe_statistic(key, value, statistics) for key, value in statistics.items() if value is not None]
    failure = fit.get("error", "").partition("\n")[0]
    return f"{name}: {', '.join(facts)}{_describe_left_out([fit])}" + (f"; {failure}" if failure else "")


def _describe_statistic(key: str, value: float, all_keys: Iterable[str]) -> str:
    """Returns a statistic's label and value for a caption, such as "AR(1) z -2.5".

    `all_keys` names all statistics of the fit. A `key` that ends in `_p` is a p-value. It is labelled just "p" if its
    test statistic is in `all_keys`, since the caption then names the test already.
    """
    test = key.removesuffix("_p")
    follows_its_test = key != test and any(other != key and other.startswith(test) for other in all_keys)
    label = "p" if follows_its_test else _STATISTIC_LABELS.get(key, key.replace("_", " "))
    # Log-likelihoods are large and are compared by their differences, so they need more digits.
    return f"{label} {format_cell(value, 8 if key == 'log_likelihood' else 4)}"


def _describe_left_out(fits: Sequence[FitRecord]) -> str:
    """Returns a clause that counts the rows left out of these fits by reason, or "" if none were."""
    counts = sum((Counter(fit["left_out"]) for fit in fits), Counter[str]())
    return "; left out: " + ", ".join(f"{count:,} {reason}" for reason, count in counts.items()) if counts else ""


def _summarize_groups(block: str, fits: Sequence[FitRecord], estimates: pd.DataFrame) -> FitTable:
    """Returns a table with the minimum, median and maximum of each parameter's `estimates` across a block's groups."""
    converged, observations = sum(fit["converged"] for fit in fits), sum(fit["observations"] for fit in fits)
    caption = f"{block}: {len(fits):,} groups, {converged:,} converged, {pluralize(observations, 'observation')}"
    caption += f"{_describe_left_out(fits)}; `--out` writes each group to estimates.csv"
    by_name = estimates["estimate"].groupby([label.partition("[")[0] for label in estimates["parameter"]], sort=False)
    rows = list(by_name.agg(list(CellStatistics._fields)).itertuples(name=None)) if len(estimates) else []
    return FitTable(caption, CellStatistics._fields, rows)


def latex_estimates(estimates: pd.DataFrame) -> str:
    """Returns a LaTeX table of all estimates as a paper prints them, with standard errors in brackets.

    An estimate that has no standard error shows its status there.
    """
    rows = []
    for table in build_fit_tables(estimates, math.inf):
        caption = escape_latex(table.caption.replace("`", ""))
        rows.append([rf"\multicolumn{{3}}{{p{{0.7\linewidth}}}}{{\raggedright\itshape {caption}}}"])
        for label, value, error, status in table.rows:
            name, _, keys = str(label).partition("[")
            keys = escape_latex(keys.removesuffix("]").replace('"', ""))
            parameter = f"${typeset_name(name).as_latex()}$" + (f", {keys}" if keys else "")
            error_text = format_latex_cell(error, 3)
            last_cell = f"({error_text})" if error_text else format_latex_cell(status)
            rows.append([parameter, format_latex_cell(value), last_cell])
    return latex_table(["", "estimate", "standard error"], rows, "lrr")
