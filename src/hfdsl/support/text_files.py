"""Reads text files in the encodings that people save them in."""

import codecs
import re
from pathlib import Path

from hfdsl.errors import ModelError
from . import limits

# What pasting from a PDF or a word processor puts in place of plain characters. One replaces one, so offsets hold.
_LOOK_ALIKES = {
    "-": "\u2212\u2013\u2014\u2010\u2011\u2012\u2015\ufe63\uff0d",
    "*": "\u00d7\u2217\u00b7\u22c5\u2219\u204e",
    "/": "\u2215\u2044\u00f7",
    "^": "\u02c6",
    "~": "\u223c\u02dc",
    " ": "\u00a0\u202f\u2002\u2003\u2007\u2009\u200a\u200b\u2060\ufeff\u2000\u2001\u2004\u2005\u2006\u2008\u205f\u3000"
    "\u200e\u200f\u202a\u202c\u2061\f",
}
PLAIN_CHARACTERS = str.maketrans({other: plain for plain, others in _LOOK_ALIKES.items() for other in others})
STRAIGHT_QUOTES = str.maketrans(dict.fromkeys("\u201c\u201d\u201e\u201f\u2033\uff02", '"'))

_BYTE_ORDER_MARKS = {
    **dict.fromkeys((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    **dict.fromkeys((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
}
# Each byte that is not UTF-8, as Windows-1252 reads it.
_AS_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0x100)}
# Another code page, read as Windows-1252, shows runs of accents, signs in words, and capitals after small letters.
_MOJIBAKE = re.compile(r"[^\x00-\x7f]{4}|[\x80-\x9f]|[£¥¹³¼¾¿¯¨‡†‰ƒ][a-zà-ÿ]|[a-z][ŽŠŸŒÀ-ÖØ-Þ¹¾‡ˆ]")


def read_bytes(path: Path, limit: int = limits.DATA_BYTES) -> bytes:
    """Returns the contents of a file or pipe. Raises `ModelError` if it cannot be read or has over `limit` bytes."""
    try:
        if path.is_char_device() or path.is_block_device():
            raise ModelError(f"cannot read `{path}`: it is a device, not a file")
        with path.open("rb") as file:
            # A pipe has no size until it is read.
            if path.stat().st_size <= limit and len(raw := file.read(-1 if path.is_file() else limit + 1)) <= limit:
                return raw
    except (OSError, ValueError) as error:
        raise ModelError(f"cannot read `{path}`: {getattr(error, 'strerror', error)}") from None
    raise ModelError(f"`{path.name}` is larger than {limits.format_bytes(limit)}, the limit for such a file")


def _wide_encoding(raw: bytes) -> str | None:
    """Returns the name of the encoding if the bytes are UTF-16 or UTF-32, and otherwise None.

    It goes by the byte-order mark. UTF-16 without one is known by its zero bytes: each digit or Latin letter has one.
    """
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding
    start = raw[:2000]
    zeros = {"utf-16-be": start[0::2].count(0), "utf-16-le": start[1::2].count(0)}
    return next((encoding for encoding, count in zeros.items() if count > max(len(start) / 4, 1)), None)


def decode_text(raw: bytes, path: Path, encoding: str | None = None) -> tuple[str, bool]:
    """Decodes `raw`, the content of a file. Returns the text with Unix line ends, and whether its encoding was guessed.

    A byte-order mark, or the zero bytes of UTF-16, decides the encoding. Failing that, `encoding` does, which is the
    one that the user gave. If it is None, the text is read as UTF-8, and any byte that is not valid there is guessed to
    be Windows-1252.

    Raises a ModelError that names `path` if the content is not text in the chosen encoding.
    """
    # A byte-order mark is surer than an option, which may have been written for another copy of the file.
    known_encoding = _wide_encoding(raw) or (None if raw.startswith(codecs.BOM_UTF8) else encoding)
    try:
        text, is_windows_1252 = raw.decode(known_encoding or "utf-8-sig"), False
    except UnicodeError:
        if known_encoding:
            raise ModelError(f"`{path.name}` is not {known_encoding} text", hint="Save it as UTF-8 text.") from None
        text, is_windows_1252 = raw.decode("utf-8-sig", "surrogateescape").translate(_AS_WINDOWS_1252), True
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        message = f"`{path.name}` is not a text file: line {line} has a zero byte"
        raise ModelError(message, hint="Save it as UTF-8 text.")
    return text.replace("\r\n", "\n").replace("\r", "\n"), is_windows_1252


def name_encoding(raw: bytes, encoding: str | None, is_guessed: bool) -> str:
    """Returns the name of the encoding in which `decode_text` read `raw`, given its argument and its second result."""
    if is_guessed:
        return "Windows-1252"
    if wide := _wide_encoding(raw):
        return wide.upper()
    return encoding if encoding and not raw.startswith(codecs.BOM_UTF8) else "UTF-8"


def is_garbled(text: str) -> bool:
    """Returns whether text that was decoded as Windows-1252 looks as if it was saved in another code page."""
    return bool(_MOJIBAKE.search(text))


def read_text(path: Path, limit: int = limits.SETTINGS_BYTES) -> str:
    """Returns the text of a model or settings file, with a word processor's line separators turned into newlines."""
    return re.sub("[\u2028\u2029\v]", "\n", decode_text(read_bytes(path, limit), path)[0])
