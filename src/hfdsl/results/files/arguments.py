"""Checks and converts the arguments that users pass to the Python interface."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from hfdsl.errors import ModelError
from hfdsl.support.file_system import system_path

_Value = TypeVar("_Value")


def as_path(value: object, description: str) -> Path:
    """Converts a user's argument `value` to a `Path`, with `~` expanded.

    Raises a ModelError if `value` is neither text nor a path. The message calls the argument `description`, such as
    "the folder".
    """
    if not isinstance(value, str | os.PathLike):
        raise ModelError(f"{description} must be a path, but has the type `{type(value).__name__}`")
    return system_path(os.path.expanduser(value))


def as_dict(value: Mapping[str, _Value] | None, keyword: str, example: str) -> dict[str, _Value]:
    """Copies a user's argument `value`, a mapping or a pandas Series, into a dict. None gives an empty dict.

    Any other type raises a ModelError. `keyword` is the argument's name for that message, and `example` is the text of
    a valid value for its hint.
    """
    if not isinstance(value, Mapping | pd.Series | None):
        message = f"`{keyword}` must be a dict, but has the type `{type(value).__name__}`"
        raise ModelError(message, hint=f"Write it as `{keyword}={example}`.")
    return {} if value is None else dict(value.items())


def as_names(value: Any) -> list[str]:
    """Returns a list of names, from either one name or a collection of them. The names are not checked."""
    return list(value) if pd.api.types.is_list_like(value) else [value]
