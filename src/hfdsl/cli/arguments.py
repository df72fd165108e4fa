"""Reads the values that options take: pairs, numbers and YAML files."""

from __future__ import annotations

import re
from fractions import Fraction
from pathlib import Path
from typing import Any

from hfdsl.errors import ModelError
from hfdsl.support.text_files import PASTED
from hfdsl.support.yaml_files import read_yaml

_LONGEST_RANGE = 1_000_000
_EXAMPLES = {
    "--data": 'Name the table as the model\'s `data` line does, as in `--data "firms=My firms.xlsx"`.',
    "--conduct": "Name the market as the model's `market` line does, as in `--conduct goods=bertrand`.",
}


def pairs_of(option: str, form: str, texts: list[str] | None) -> dict[str, str]:
    pairs = {}
    for text in texts or []:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and (value or option == "--set")):
            raise ModelError(f"`{option} {text}` is not of the form `{option} {form}`", hint=_EXAMPLES.get(option, ""))
        pairs[name] = value
    return pairs


def value_of(text: str) -> Any:
    """A number, a fraction such as 1/3, or text with or without its quotes."""
    if re.fullmatch(r"-[\d.]+(?:[eE][-+]?\d+|/[\d.]+)?|[\d.]+[eE]-\d+", typed := text.translate(PASTED)):
        text = typed
    top, slash, bottom = text.partition("/")
    try:
        return float(top) / float(bottom) if slash else text.strip('"')
    except (ValueError, ZeroDivisionError):
        return text.strip('"')


def read_parameters(path: Path) -> dict[str, Any]:
    values = read_yaml(path)
    if not isinstance(values, dict | None):
        raise ModelError(f"`{path.name}` must map parameters to values", hint="Write a line `NAME: VALUE` for each.")
    return {name: value_of(value) if isinstance(value, str) else value for name, value in (values or {}).items()}


def read_points(path: Path) -> dict[str, list[Any]] | list[dict[str, Any]]:
    """A grid, as a list of values for each name, or a list of points."""
    found = read_yaml(path)
    if isinstance(found, dict):
        return {
            name: values_of(x) if isinstance(x, str) else _expanded(x if isinstance(x, list) else [x])
            for name, x in found.items()
        }
    if isinstance(found, list) and all(isinstance(point, dict) for point in found):
        return [{name: _exact(x) for name, x in point.items()} for point in found]
    hint = "Write a line `NAME: [V1, V2]` for each name of a grid, or a line `- {NAME: VALUE}` for each point."
    raise ModelError(f"`{path.name}` holds neither a grid nor a list of points", hint=hint)


def values_of(text: str) -> list[Any]:
    """Values between commas, but for those in quotes or brackets."""
    parts, depth = [""], 0
    for piece in re.findall(r'"[^"]*"|.', text, re.DOTALL):
        depth += (piece in "([") - (piece in ")]")
        if piece == "," and depth <= 0:
            parts.append("")
        else:
            parts[-1] += piece
    if not all(map(str.strip, parts)):
        raise ModelError(f"a value is missing between the commas of `{text}`")
    return _expanded([part.strip() for part in parts])


def _expanded(parts: list[Any]) -> list[Any]:
    """`1..5` is the whole numbers from 1 to 5, and `2, 2.5, ..., 4` goes on in equal steps."""
    values: list[Any] = []
    for at, part in enumerate(parts):
        ends = re.fullmatch(r"([-+]?[\d.]*\d) *\.\. *([-+]?[\d.]+)", part) if isinstance(part, str) else None
        if ends or part in ("...", "\u2026"):
            try:
                if ends:
                    values += _steps(Fraction(int(ends[1])), Fraction(1), Fraction(int(ends[2])))
                else:
                    first, second, last = map(Fraction, (*parts[max(at - 2, 0) : at], *parts[at + 1 : at + 2]))
                    values += _steps(second, second - first, last)[1:-1]
            except (ValueError, TypeError, ZeroDivisionError):
                raise _not_a_range(parts) from None
        elif re.fullmatch(r"[-\d.]+(:[-\d.]+)+", str(part)):
            raise _not_a_range(parts)
        else:
            values.append(_exact(part))
    return values


def _not_a_range(parts: list[Any]) -> ModelError:
    hint = "Write `1..5` for whole numbers, or `2,2.5,...,4` with a last value that the steps reach."
    return ModelError(f"`{','.join(map(str, parts))}` is not a range", hint=hint)


def _steps(first: Fraction, step: Fraction, last: Fraction) -> list[float]:
    count = (last - first) / step
    if count < 0 or count.denominator != 1:
        raise ValueError
    if count > _LONGEST_RANGE:
        raise ModelError(f"a range has {int(count) + 1:,} values, and the most is {_LONGEST_RANGE:,}")
    return [int(x) if x.denominator == 1 else float(x) for x in (first + at * step for at in range(int(count) + 1))]


def _exact(value: Any) -> Any:
    """Text as the number that it spells, if it is one. `01` is a code."""
    if not isinstance(value, str):
        return value
    if re.fullmatch(r"[-+]?(0|[1-9]\d{0,14})", value):
        return int(value)
    return (
        float(value) if re.fullmatch(r"(?!\d+$)[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|inf)", value) else value_of(value)
    )
