"""Checks the options of a `data` statement, which say how its file is to be read."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from hfdsl.errors import ModelError, quote_names, suggest
from hfdsl.model.ir.file_options import FileOptions
from hfdsl.syntax import ast

FILE_OPTIONS = tuple(option.name for option in fields(FileOptions))
_SINGLE_VALUED = ("sheet", "encoding", "separator", "footer", "decimal")
_ROW_OPTIONS = ("header", "skip", "footer")
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


def check_file_options(options: Sequence[ast.FileOption]) -> FileOptions:
    """Returns the options of a `data` line. Raises `ModelError` for an unknown, repeated or invalid one."""
    checked: dict[str, Any] = {}
    for option in options:
        name = option.word.name
        if name not in FILE_OPTIONS:
            hint = suggest(name, [*FILE_OPTIONS, "where"], f"The options are {quote_names(FILE_OPTIONS, 20)}.")
            raise ModelError(f"`{name}` is not an option of a data file", option.word.span, hint)
        if name in checked:
            hint = "Keep one." if name in _SINGLE_VALUED else "Write it once, with commas between its values."
            raise ModelError(f"`{name}` is given twice", option.word.span, hint)
        if name in _SINGLE_VALUED and len(option.values) > 1:
            raise ModelError(f"`{name}` takes one value", option.values[1].span)
        values = [_check_value(name, value) for value in option.values]
        for position, value in enumerate(values):
            if name in ("header", "keys") and value in values[:position]:
                raise ModelError(f"`{name}` lists this twice", option.values[position].span)
            if value == 0 and len(values) > 1:
                raise ModelError(f"`{name} 0` means no row, so it stands alone", option.values[position].span)
        checked[name] = values[0] if name in _SINGLE_VALUED else tuple(values)
    return FileOptions(**checked)


def _check_value(name: str, value: ast.Text | ast.Number) -> str | int:
    """Returns one value of the option `name`. Raises `ModelError` if it is of the wrong kind or out of range."""
    if isinstance(value, ast.Number):
        if name not in (*_ROW_OPTIONS, "keys"):
            raise ModelError(f"`{name}` takes text in quotes", value.span, f'Write `{name} "{value.value:g}"`.')
        least = 1 if name == "keys" else 0
        if not value.value.is_integer() or value.value < least:
            raise ModelError(f"`{name}` takes a whole number from {least} on", value.span)
        return int(value.value)
    text = value.value
    if name in _ROW_OPTIONS:
        raise ModelError(f"`{name}` takes a number, without quotes", value.span, f"Write, for example, `{name} 2`.")
    if name == "decimal" and text not in (".", ","):
        raise ModelError("a decimal mark is a point or a comma", value.span)
    if name == "encoding" and not _is_text_encoding(text):
        hint = "Name one such as `cp1250`, `cp1251`, `mac_roman`, `shift_jis` or `gbk`."
        raise ModelError(f"there is no encoding `{text}`", value.span, hint)
    if name == "separator":
        text = _SEPARATOR_NAMES.get(text, text)
        if len(text) != 1 or not text.isascii() or text.isalnum():
            raise ModelError('a separator is one mark such as ";", or else "tab" or "space"', value.span)
    return text


def _is_text_encoding(name: str) -> bool:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        return False
    return True
