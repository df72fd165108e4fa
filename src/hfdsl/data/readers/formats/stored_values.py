"""Converts text and numbers from the ways in which binary files store them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

# Latin-1 has control characters where Windows-1252 has signs such as the euro.
_LATIN_1_TO_WINDOWS_1252 = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0xA0)}
# From here on, single precision holds only whole numbers, and not all of them.
_SINGLE_PRECISION_WHOLE = 2**24


class WrongEncoding(Exception):
    """A file's text is not valid in the encoding that the user named."""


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
            raise WrongEncoding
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
