"""Reading text files in the encodings that people save them in."""

import codecs
from pathlib import Path

from .errors import ModelError

# What pasting from a PDF or a word processor puts in place of plain characters. Each keeps its length, and so its place.
_LOOK_ALIKES = {"-": "\u2212\u2013\u2010\u2011", "*": "\u00d7\u2217\u00b7", " ": "\u00a0\u202f\u2009\u200b\ufeff"}
PASTED = str.maketrans({other: plain for plain, others in _LOOK_ALIKES.items() for other in others})
STRAIGHT_QUOTES = str.maketrans(dict.fromkeys("\u201c\u201d\u201e", '"'))


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise ModelError(f"cannot read `{path}`: {error.strerror}") from None


def decode(raw: bytes, path: Path) -> str:
    """The text with Unix line ends: UTF-16 by its byte-order mark, else UTF-8, else Windows-1252."""
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    for encoding in ["utf-16"] if wide else ["utf-8-sig", "cp1252"]:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n")
    raise ModelError(f"`{path}` is not a text file in a known encoding", hint="Save it as UTF-8 text.")


def read_text(path: Path) -> str:
    return decode(read_bytes(path), path)
