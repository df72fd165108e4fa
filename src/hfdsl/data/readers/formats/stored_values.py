"""Converts text, numbers and dates from the ways in which binary files store them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hfdsl.support.array_types import Array, BoolArray, FloatArray

# The title of the column that holds a table's row names, as R's `rownames_to_column` calls it.
ROW_NAMES_TITLE = "rowname"
SECONDS_PER_DAY = 86_400
# Latin-1 has control characters where Windows-1252 has signs such as the euro.
_LATIN_1_TO_WINDOWS_1252 = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0xA0)}
# From these sizes on, a floating-point type holds only whole numbers, and not all of them.
_SINGLE_PRECISION_WHOLE = 2**24
_DOUBLE_PRECISION_WHOLE = 2**53


class WrongEncoding(Exception):
    """A file's text is not valid in the encoding that was named for it, which is the argument."""


@dataclass
class TextDecoder:
    """Decodes the strings of one file, and records which encoding that took.

    Attributes:
        requested: The encoding that the user named. If it is None, UTF-8 is tried, and then Windows-1252 is presumed.
        is_utf8_expected: Whether the format prescribes UTF-8. `requested` then applies only to text that is not UTF-8.
        encoding: The encoding of the text so far.
        is_presumed: Whether Windows-1252 has been presumed for any string.
    """

    requested: str | None
    is_utf8_expected: bool = False
    encoding: str = "utf-8"
    is_presumed: bool = False

    def decode(self, raw: bytes) -> str:
        """Returns the text of one string. Raises `WrongEncoding` if the requested encoding cannot read it."""
        if (self.is_utf8_expected or not self.requested) and (text := _try_decode(raw, "utf-8")) is not None:
            return text
        if not self.requested:
            self.encoding, self.is_presumed = "windows-1252", True
            return decode_windows_1252(raw)
        if (text := _try_decode(raw, self.requested)) is None:
            raise WrongEncoding(self.requested)
        self.encoding = self.requested
        return text

    def recode(self, text: str) -> str:
        """Returns the true text of a string that a library has decoded as Latin-1, which keeps every byte."""
        return text if text.isascii() else self.decode(text.encode("latin-1"))

    def recode_column(self, column: pd.Series) -> pd.Series:
        """Returns `column` with `recode` applied to each of its strings."""
        texts = {text: self.recode(text) for text in column.unique() if isinstance(text, str) and not text.isascii()}
        return column.map(lambda cell: texts.get(cell, cell)) if texts else column


def decode_windows_1252(raw: bytes) -> str:
    """Returns `raw` decoded as Windows-1252. The five bytes that it leaves undefined become control characters."""
    return raw.decode("latin-1").translate(_LATIN_1_TO_WINDOWS_1252)


def _try_decode(raw: bytes, encoding: str) -> str | None:
    """Returns `raw` decoded, or None if it is not in this encoding."""
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        # A field of fixed width may end in the middle of a character. Earlier characters then vouch for the encoding.
        is_cut = error.end == len(raw) and error.reason in ("unexpected end of data", "incomplete multibyte sequence")
        return raw.decode(encoding, "replace") if is_cut and not raw[: error.start].isascii() else None


def widen_single_precision(frame: pd.DataFrame) -> pd.DataFrame:
    """Converts each float32 column of `frame` to float64, in place. Returns `frame`.

    Stata keeps 94.71 in single precision, where it is 94.70999908. Going through the shortest decimal text recovers the
    94.71 that was typed. A large whole number is kept exactly, since it may be an identifier.
    """
    for position, dtype in enumerate(frame.dtypes):
        if str(dtype).lower() == "float32":
            singles = frame.iloc[:, position].to_numpy("float32", na_value=np.nan)
            doubles = singles.astype(float)
            is_rounded = (np.abs(doubles) < _SINGLE_PRECISION_WHOLE) & (doubles != np.round(doubles))
            doubles[is_rounded] = singles[is_rounded].astype(str).astype(float)
            frame.isetitem(position, doubles)
    return frame


def to_datetimes(seconds: FloatArray, epoch: str = "1970-01-01") -> Array:
    """Returns the moments that lie `seconds` after the day `epoch`. One outside the years 1 to 9999 becomes missing."""
    start = np.datetime64(epoch, "us")
    first, last = (np.array(["0001-01-01", "10000-01-01"], "datetime64[us]") - start) / np.timedelta64(1, "s")
    is_valid = (seconds >= first) & (seconds < last)
    whole, fraction = np.divmod(np.where(is_valid, seconds, 0), 1)
    # A double holds the seconds of several centuries to no better than some microseconds.
    milliseconds = whole.astype(np.int64) * 1000 + np.round(fraction * 1000).astype(np.int64)
    return np.where(is_valid, start + milliseconds.astype("timedelta64[ms]"), np.datetime64("NaT", "us"))


def exact_integers(integers: Array, is_missing: BoolArray) -> Array:
    """Returns a column of integers with gaps: as doubles if those hold every digit, and otherwise as Python's own."""
    present = integers[~is_missing]
    if ((present >= -_DOUBLE_PRECISION_WHOLE) & (present <= _DOUBLE_PRECISION_WHOLE)).all():
        return np.where(is_missing, np.nan, integers).astype(float)
    cells = integers.astype(object)
    cells[is_missing] = None
    return cells


def build_frame(columns: Sequence[tuple[str, Array]]) -> pd.DataFrame:
    """Returns the table of these titles and columns. Titles may repeat, and no cell changes its type."""
    if len({len(cells) for _, cells in columns}) > 1:
        raise ValueError("its columns differ in length")
    frame = pd.DataFrame({place: pd.Series(cells, dtype=cells.dtype) for place, (_, cells) in enumerate(columns)})
    return frame.set_axis([title for title, _ in columns], axis="columns")


def numbered_titles(count: int) -> list[str]:
    """Returns the titles for the columns of a matrix that has none."""
    return [f"column{number}" for number in range(1, count + 1)]
