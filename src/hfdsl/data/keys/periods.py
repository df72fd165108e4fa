"""Recognises years, quarters, months and days in the ways that statistical offices and programs write them."""

from __future__ import annotations

import re
from enum import IntEnum
from typing import NamedTuple

# Four digits outside these years are likelier to be a code or a count.
FIRST_YEAR, LAST_YEAR = 1500, 2200
MONTH_NAMES = "jan feb mar apr may jun jul aug sep oct nov dec".split()
_YEAR = r"(?P<year>\d{4})"
_TIME = r"(?:[ t]\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?:z|[-+]\d\d:?\d\d)?)?"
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
        (Frequency.YEAR, rf"(?:[xyv_]|yr|year[ _]?)?{_YEAR}(?: \[yr\d{{4}}\])?"),
        (Frequency.QUARTER, rf"{_YEAR}[-_ :.]?q(?P<quarter>[1-4])"),
        (Frequency.QUARTER, rf"q(?P<quarter>[1-4])[-_ /]?{_YEAR}"),
        (Frequency.MONTH, rf"{_YEAR}(?:[-_ ]?m|-(?=\d\d))(?P<month>0?[1-9]|1[0-2])"),
        (Frequency.MONTH, rf"{_MONTH_NAME}[- ]?{_YEAR}"),
        (Frequency.DAY, rf"{_YEAR}(?P<mark>[-/.])(?P<month>0?[1-9]|1[0-2])(?P=mark)(?P<day>[0-3]?\d){_TIME}"),
        (Frequency.DAY, rf"(?P<day>[0-3]?\d)[- ]?{_MONTH_NAME}[- ]?{_YEAR}{_TIME}"),
        # Whether the day or the month comes first cannot be told, but the year can.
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
        if (match := pattern.fullmatch(text)) and FIRST_YEAR <= int(match["year"]) <= LAST_YEAR:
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


def is_year(number: float) -> bool:
    """Returns whether the number is whole and could be a calendar year."""
    return FIRST_YEAR <= number <= LAST_YEAR and number == int(number)
