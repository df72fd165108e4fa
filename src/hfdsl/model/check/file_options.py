"""Checks the options after a data file's name, which say how to read the file."""

from __future__ import annotations

from hfdsl.errors import ModelError, quote_names, suggest
from hfdsl.syntax import ast

_OPTIONS = ("decimal", "encoding", "sheet", "missing")


def check_file_options(node: ast.Data) -> dict[str, str]:
    """Returns the options of a `data` line by their names. Raises for an unknown, repeated or invalid one."""
    options: dict[str, str] = {}
    for word, text in node.options:
        if word.name not in _OPTIONS:
            hint = suggest(word.name, [*_OPTIONS, "where"], f"The options are {quote_names(_OPTIONS)}.")
            raise ModelError(f"`{word.name}` is not an option of a data file", word.span, hint)
        if word.name in options:
            raise ModelError(f"`{word.name}` is given twice", word.span, "Keep one.")
        if word.name == "decimal" and text.value not in (".", ","):
            raise ModelError("a decimal mark is a point or a comma", text.span)
        if word.name == "encoding" and not _is_text_encoding(text.value):
            hint = "Name one such as `cp1250`, `cp1251`, `mac_roman`, `shift_jis` or `gbk`."
            raise ModelError(f"there is no encoding `{text.value}`", text.span, hint)
        options[word.name] = text.value
    return options


def _is_text_encoding(name: str) -> bool:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        return False
    return True
