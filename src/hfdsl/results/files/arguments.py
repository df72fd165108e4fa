"""Checks what Python code passes in."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from hfdsl.errors import ModelError


def as_path(value: Any, what: str) -> Path:
    """`~` is the home folder, as in pandas."""
    if not isinstance(value, str | os.PathLike):
        raise ModelError(f"{what} must be a path, but has the type `{type(value).__name__}`")
    return Path(os.path.expanduser(value))


def as_mapping(value: Any, keyword: str, example: str) -> dict[str, Any]:
    if not isinstance(value, Mapping | pd.Series | None):
        message = f"`{keyword}` must be a dict, but has the type `{type(value).__name__}`"
        raise ModelError(message, hint=f"Write it as `{keyword}={example}`.")
    return {} if value is None else dict(value.items())


def as_names(value: Any) -> list[str]:
    """One name stands for a list of it."""
    return list(value) if pd.api.types.is_list_like(value) else [value]
