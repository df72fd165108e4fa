"""Reads the columns that store numbers but show something else: codes with value labels, and Stata's dates."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from hfdsl.data.arrays.joint_keys import join_columns
from hfdsl.data.arrays.tables import ValueLabels
from hfdsl.data.arrays.values import as_text, format_value, is_missing, is_text
from hfdsl.data.keys.periods import is_year, read_period
from hfdsl.model.ir.statements import EvaluationError
from hfdsl.support.array_types import Array, FloatArray
from .sheet import Sheet

# Stata counts days, weeks, months, quarters and half-years from the start of this year.
_STATA_EPOCH = 1960
_PERIODS_PER_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2}
_MILLISECONDS_PER_DAY = 86_400_000
# Beyond so many days from 1960 a number is no date, and NumPy could not write it as one.
_MAX_DAYS = 2_000_000
STATA_UNITS = {"d": "days", "c": "milliseconds", "w": "weeks", "m": "months", "q": "quarters", "h": "half-years"}


def stata_date_unit(sheet: Sheet, column: str) -> str:
    """Returns the letter of `STATA_UNITS` in which Stata counts the dates of `column`, or "" if it holds none."""
    formats = sheet.conventions.saved.stata_dates
    titles = sheet.matching_titles(column) if formats else []
    unit = re.match(r"%-?(?:t([dcwmqh])|(d))", formats.get(titles[0], "") if titles else "", re.IGNORECASE)
    return (unit[1] or unit[2]).lower() if unit else ""


def find_value_labels(sheet: Sheet, column: str) -> Mapping[float, str]:
    """Returns what the file shows for each number that `column` stores: its value label, or its date.

    The result is empty for an ordinary column.
    """
    labels = sheet.conventions.saved.value_labels
    if not labels and not sheet.conventions.saved.stata_dates:
        return {}
    if column not in sheet or is_text(values := sheet.column(column)):
        return {}
    if unit := stata_date_unit(sheet, column):
        return _format_stata_dates(np.unique(values[np.isfinite(values)]), unit)
    return labels.get(sheet.matching_titles(column)[0], {})


def find_key_labels(sheet: Sheet, column: str) -> ValueLabels:
    """Returns what `find_value_labels` does. For a joint key, it returns each key with the labels of its parts."""
    if not (parts := sheet.parts_of(column)):
        return find_value_labels(sheet, column)
    if not any(labels := [find_value_labels(sheet, part) for part in parts]):
        return {}
    keys = sheet.column(column)
    rows = np.flatnonzero(~pd.Index(keys).duplicated() & ~is_missing(keys))
    shown = join_columns([_show_labels(sheet.column(part)[rows], x) for part, x in zip(parts, labels, strict=True)])
    return dict(zip(keys[rows].tolist(), shown.tolist(), strict=True))


def _format_stata_dates(numbers: FloatArray, unit: str) -> dict[float, str]:
    """Returns each of Stata's `numbers` as a date, such as "2001-03-31" or "2001q1". `unit` is one of `STATA_UNITS`."""
    if unit in _PERIODS_PER_YEAR:
        periods = {number: divmod(int(number), _PERIODS_PER_YEAR[unit]) for number in numbers.tolist()}
        return {number: f"{_STATA_EPOCH + year}{unit}{period + 1}" for number, (year, period) in periods.items()}
    scale = 1 if unit == "c" else _MILLISECONDS_PER_DAY
    numbers = numbers[np.abs(numbers) < _MAX_DAYS * _MILLISECONDS_PER_DAY / scale]
    instants = np.datetime64(str(_STATA_EPOCH), "ms") + (numbers * scale).astype("timedelta64[ms]")
    texts = (text.replace("T", " ").removesuffix(".000") for text in np.datetime_as_string(instants).tolist())
    return {number: text.removesuffix(" 00:00:00") for number, text in zip(numbers.tolist(), texts, strict=True)}


def with_chosen_codings(sheet: Sheet) -> Sheet:
    """Returns `sheet` with its options `labels`, `codes` and `years` applied to the columns that they name.

    Those columns are ordinary ones afterwards. Raises `EvaluationError` if a column is absent or is named twice, or if
    `years` meets a cell that is no date.
    """
    options, saved = sheet.conventions.options, sheet.conventions.saved
    chosen: dict[str, str] = {}
    for option, columns in ("labels", options.labels), ("codes", options.codes), ("years", options.years):
        for title in map(sheet.find_title, columns):
            if chosen.setdefault(title, option) != option:
                message = f"both `{chosen[title]}` and `{option}` name the column `{title}`"
                raise EvaluationError(message, hint="Keep one.")
    if not chosen:
        return sheet
    frame = sheet.frame.copy(deep=False)
    for title, option in chosen.items():
        labels = find_value_labels(sheet, title)
        if option == "years":
            frame[title] = _read_years(sheet, title, labels)
        elif option == "labels" and labels:
            frame[title] = pd.Series(_show_labels(sheet.column(title), labels), frame.index, object)
    conventions = replace(sheet.conventions, saved=replace(saved, frame=frame))
    return without_labels(replace(sheet, frame=frame, conventions=conventions, converted_columns={}), chosen)


def without_labels(sheet: Sheet, titles: Collection[str]) -> Sheet:
    """Returns `sheet` with no value labels or Stata's date formats on the columns that have these `titles`."""
    saved = sheet.conventions.saved
    if not any(title in saved.value_labels or title in saved.stata_dates for title in titles):
        return sheet
    value_labels = {title: labels for title, labels in saved.value_labels.items() if title not in titles}
    stata_dates = {title: unit for title, unit in saved.stata_dates.items() if title not in titles}
    saved = replace(saved, value_labels=value_labels, stata_dates=stata_dates)
    return replace(sheet, conventions=replace(sheet.conventions, saved=saved))


def _show_labels(values: Array, labels: Mapping[float, str]) -> Array:
    """Returns the label of each value, or the value as text if it has none."""
    codes, distinct = pd.factorize(values)
    shown = [labels.get(value) or text for value, text in zip(distinct, as_text(distinct), strict=True)]
    return np.array([*shown, None], object)[codes]


def read_year(text: str) -> float:
    """Returns the calendar year of a date or period, or NaN if the text is none. 20011231 and 200112 are dates too."""
    if period := read_period(text):
        return period.year
    compact = re.fullmatch(r"(\d{4})(?:[wh]\d\d?|(?:0[1-9]|1[0-2])(?:[0-3]\d)?)", text, re.ASCII)
    return int(compact[1]) if compact and is_year(int(compact[1])) else np.nan


def _read_years(sheet: Sheet, title: str, labels: Mapping[float, str]) -> FloatArray:
    """Returns the calendar year of each date in the column `title`, whose numbers have these `labels`."""
    texts = _show_labels(sheet.column(title), labels)
    codes, distinct = pd.factorize(texts)
    years = np.array([*map(read_year, distinct), np.nan], float)[codes]
    if (is_no_date := np.isnan(years) & ~is_missing(texts)).any():
        row = is_no_date.argmax()
        message = f"`{title}` is {format_value(texts[row])} in {sheet.describe_row(row)}, which is no date"
        hint = "`years` reads dates such as 2001-12-31, 31/12/2001, 31dec2001, 20011231 or 2001Q4."
        raise EvaluationError(message, f"{sheet.name}.{title}", hint)
    return years
