"""Recognises years, quarters, months and days in the ways that statistical offices and programs write them."""

from __future__ import annotations

import re
from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple

# Four digits outside these years are likelier to be a code or a count.
FIRST_YEAR, LAST_YEAR = 1500, 2200
MONTH_NAMES = "jan feb mar apr may jun jul aug sep oct nov dec".split()
_YEAR = r"(?P<year>\d{4})"
# Databases end a spell that is still open on the last day of this year.
_OPEN_END_YEAR = 9999
_TIME = r"(?:[ t:]\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?(?:z| utc|[-+]\d\d:?\d\d)?)?"
_DAY_AND_MONTH = re.compile(r"([0-9]{1,2})[-/.]([0-9]{1,2})[-/.]")
_MIDNIGHT = re.compile(r"(?:\d{4}:|[ t])(?:0?0:00(?::00(?:\.0+)?)?(?![:.\d])|12:00(?::00)? ?am)", re.IGNORECASE)
_MONTH_NAME = rf"(?P<name>{'|'.join(MONTH_NAMES)})[a-z]*"


class Frequency(IntEnum):
    """The length of a period, from the longest to the shortest."""

    YEAR = 0
    QUARTER = 1
    MONTH = 2
    DAY = 3


_PATTERNS = [
    (frequency, re.compile(pattern, re.IGNORECASE | re.ASCII))
    for frequency, pattern in (
        # A program that forbids a column named 2001 puts a letter first. The World Bank writes `2001 [YR2001]`.
        (Frequency.YEAR, rf"(?:[xyv_]|fy ?|yr|year[ _]?)?{_YEAR}(?: \[yr\d{{4}}\])?"),
        (Frequency.QUARTER, rf"{_YEAR}[-_ :.]?q(?P<quarter>[1-4])"),
        (Frequency.QUARTER, rf"q(?P<quarter>[1-4])[-_ /]?{_YEAR}"),
        (Frequency.MONTH, rf"{_YEAR}(?:[-_ ]?m|[-/](?=\d\d))(?P<month>0?[1-9]|1[0-2])"),
        (Frequency.MONTH, rf"{_MONTH_NAME}[- ]?{_YEAR}"),
        (Frequency.DAY, rf"{_YEAR}(?P<mark>[-/.])(?P<month>0?[1-9]|1[0-2])(?P=mark)(?P<day>[0-3]?\d){_TIME}"),
        (Frequency.DAY, rf"(?P<day>[0-3]?\d)[- ]?{_MONTH_NAME}[- ]?{_YEAR}{_TIME}"),
        (Frequency.DAY, rf"{_MONTH_NAME}\.? (?P<day>[0-3]?\d),? {_YEAR}{_TIME}"),
        # One date seldom shows whether the day or the month comes first. `read_periods` looks at a whole column.
        (Frequency.DAY, rf"[0-3]?\d(?P<mark>[-/.])[0-3]?\d(?P=mark){_YEAR}{_TIME}"),
    )
]


class Period(NamedTuple):
    """A year, quarter, month or day. `month` and `day` are those of its start, or 0 if the text leaves them open."""

    frequency: Frequency
    year: int
    month: int
    day: int

    def within(self, frequency: Frequency) -> Period | None:
        """Returns the period of the given `frequency` that this one lies in, or None if that cannot be told."""
        if frequency == Frequency.YEAR:
            return Period(frequency, self.year, 1, 1)
        if frequency > self.frequency or not self.month:
            return None
        month = self.month - (self.month - 1) % 3 if frequency == Frequency.QUARTER else self.month
        return Period(frequency, self.year, month, self.day if frequency == Frequency.DAY else 1)


def read_period(text: str) -> Period | None:
    """Returns the period that a text such as "2001", "2001Q3", "2001m7" or "2001-07-31" names, or else None."""
    for frequency, pattern in _PATTERNS:
        if not (match := pattern.fullmatch(text)):
            continue
        if is_year(int(match["year"])) or (frequency == Frequency.DAY and int(match["year"]) == _OPEN_END_YEAR):
            parts = match.groupdict()
            unstated = 0 if frequency == Frequency.DAY else 1
            if "quarter" in parts:
                month = 3 * int(parts["quarter"]) - 2
            elif "name" in parts:
                month = MONTH_NAMES.index(parts["name"].lower()) + 1
            else:
                month = int(parts.get("month", unstated))
            return Period(frequency, int(parts["year"]), month, int(parts.get("day", unstated)))
    return None


def read_periods(texts: Iterable[str]) -> dict[str, Period]:
    """Returns the period of each of a column's `texts` that names one.

    A date such as "01/02/2001" gets its month and day if another, such as "31/12/2001", shows which comes first.
    """
    periods = {text: period for text in texts if (period := read_period(text))}
    starts = (_DAY_AND_MONTH.match(text) for text, period in periods.items() if not period.month)
    numbers = {start.string: (int(start[1]), int(start[2])) for start in starts if start}
    month_places = [place for place in (0, 1) if all(pair[place] <= len(MONTH_NAMES) for pair in numbers.values())]
    if len(month_places) == 1:
        place = month_places[0]
        periods |= {text: periods[text]._replace(month=x[place], day=x[1 - place]) for text, x in numbers.items()}
    return periods


def has_time_of_day(texts: Iterable[str]) -> bool:
    """Returns whether any of the dates goes on to a time other than midnight."""
    return any(re.search(r"\d:\d\d(?!\d)", text) and not _MIDNIGHT.search(text) for text in texts)


def is_year(number: float) -> bool:
    """Returns whether the number is whole and could be a calendar year."""
    return FIRST_YEAR <= number <= LAST_YEAR and number == int(number)
