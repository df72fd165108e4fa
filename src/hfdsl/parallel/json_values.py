"""Converts a task's value to JSON and back. Every value passes through it, so a saved one equals a fresh one."""

import json
from typing import Any


def to_json(value: object) -> str:
    """Returns compact JSON for numbers, text, NumPy arrays, lists and dicts. Raises `TypeError` for anything else."""
    return json.dumps(value, default=_from_numpy, separators=(",", ":"))


def from_json(text: str | bytes) -> Any:
    """Returns the value that `to_json` was given, with lists in place of tuples."""
    return json.loads(text, object_hook=_to_numpy)


def _from_numpy(value: object) -> object:
    """Converts a NumPy scalar to a Python one, and an array to a dict with the key "$array". Others raise TypeError."""
    import numpy as np

    if isinstance(value, np.ndarray):
        return {"$array": value.ravel().tolist(), "dtype": value.dtype.str, "shape": value.shape}
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"a task gives numbers, text, arrays, lists and dicts, not a {type(value).__name__}")


def _to_numpy(value: dict[str, Any]) -> object:
    """Converts a dict with the key "$array" back to a NumPy array, and returns any other dict unchanged."""
    if "$array" not in value:
        return value
    import numpy as np

    return np.array(value["$array"], value["dtype"]).reshape(value["shape"])
