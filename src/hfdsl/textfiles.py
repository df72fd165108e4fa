"""Reading text files in the encodings that people save them in."""

import codecs
from pathlib import Path

from .errors import ModelError


def read_text(path: Path) -> str:
    """The file's text with Unix line ends: UTF-16 by its byte-order mark, else UTF-8, else Windows-1252."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise ModelError(f"cannot read `{path}`: {error.strerror}") from None
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    for encoding in ["utf-16"] if wide else ["utf-8-sig", "cp1252"]:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n")
    raise ModelError(f"`{path}` is not a text file", hint="Save it as UTF-8 text.")
