"""Parses the values of command-line options: pairs, numbers, ranges and YAML files."""

import glob
import os
import re
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path

from hfdsl.errors import ModelError
from hfdsl.support.text_files import PLAIN_CHARACTERS
from hfdsl.support.yaml_files import YamlValue, read_yaml

# A longer range is a slip of the keyboard: at a second a point, this many take twelve days.
_MAX_RANGE_STEPS = 1_000_000
_EXAMPLES = {
    "--data": 'Name the table as the model\'s `data` line does, as in `--data "firms=My firms.xlsx"`.',
    "--conduct": "Name the market as the model's `market` line does, as in `--conduct goods=bertrand`.",
}


def expand_wildcards(arguments: Sequence[str]) -> list[str]:
    """Expands `~`, `*` and `?` in the arguments as a Unix shell does. The shells of Windows leave that to the program.

    A pattern that matches no file stays as it is. Brackets are no wildcards, since they hold a parameter's keys.
    """
    expanded = []
    for argument in arguments:
        if re.match(r"~($|[/\\])", argument):
            argument = os.path.expanduser(argument)
        is_pattern = "*" in argument or "?" in argument
        matches = glob.glob(argument.replace("[", "[[]"), recursive=True) if is_pattern else []
        expanded += sorted(matches) or [argument]
    return expanded


def parse_pairs(option: str, form: str, texts: list[str] | None) -> dict[str, str]:
    """Converts `texts`, the `NAME=VALUE` arguments of a repeated option, to a dict. None gives an empty dict.

    A malformed text raises a ModelError. Its message shows `option`, such as "--data", with the right `form`, such as
    "NAME=FILE". Only `--set` may have an empty value.
    """
    pairs = {}
    for text in texts or []:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and (value or option == "--set")):
            raise ModelError(f"`{option} {text}` is not of the form `{option} {form}`", hint=_EXAMPLES.get(option, ""))
        # An ASCII locale leaves the bytes of a name such as `γ` undecoded.
        pairs[name.encode(errors="surrogateescape").decode(errors="replace")] = value
    return pairs


def parse_value(text: str) -> float | str:
    """Returns a fraction such as 1/3 as a number, and anything else as text without its quotes.

    Other numbers stay text, since only the model knows whether `01` is a number or a code.
    """
    # A minus sign that was pasted from a paper is mended in a number, but may be meant in a name.
    retyped = text.translate(PLAIN_CHARACTERS)
    if re.fullmatch(r"-[\d.]+(?:[eE][-+]?\d+|/[\d.]+)?|[\d.]+[eE]-\d+", retyped):
        text = retyped
    numerator, slash, denominator = text.partition("/")
    try:
        return float(numerator) / float(denominator) if slash else text.strip('"')
    except (ValueError, ZeroDivisionError):
        return text.strip('"')


def read_parameters(path: Path) -> dict[str, object]:
    """Returns the value of each parameter in the YAML file of `--params`."""
    values = read_yaml(path)
    if not isinstance(values, dict | None):
        raise ModelError(f"`{path.name}` must map parameters to values", hint="Write a line `NAME: VALUE` for each.")
    return {name: parse_value(value) if isinstance(value, str) else value for name, value in (values or {}).items()}


def read_points(path: Path) -> dict[str, list[object]] | list[dict[str, object]]:
    """Returns what the YAML file of `--points` holds: a grid, as the values of each name, or a list of points."""
    contents = read_yaml(path)
    if isinstance(contents, dict):
        return {name: _grid_values(values) for name, values in contents.items()}
    if isinstance(contents, list):
        points = [point for point in contents if isinstance(point, dict)]
        if len(points) == len(contents):
            return [{name: _parse_number(value) for name, value in point.items()} for point in points]
    hint = "Write a line `NAME: [V1, V2]` for each name of a grid, or a line `- {NAME: VALUE}` for each point."
    raise ModelError(f"`{path.name}` holds neither a grid nor a list of points", hint=hint)


def _grid_values(values: YamlValue) -> list[object]:
    """Returns the list of values for one name of a YAML grid, with ranges such as `1..5` written out.

    `values` is the name's entry in the file: a list, a text with commas between the values, or one value.
    """
    if isinstance(values, str):
        return parse_value_list(values)
    return _expand_ranges(values if isinstance(values, list) else [values])


def parse_value_list(text: str) -> list[object]:
    """Splits text at each comma outside quotes and brackets, and returns the values with ranges written out."""
    items, depth = [""], 0
    for token in re.findall(r'"[^"]*"|.', text, re.DOTALL):
        depth += (token in "([") - (token in ")]")
        if token == "," and depth <= 0:
            items.append("")
        else:
            items[-1] += token
    if not all(map(str.strip, items)):
        raise ModelError(f"a value is missing between the commas of `{text}`")
    return _expand_ranges([item.strip() for item in items])


def _expand_ranges(items: Sequence[YamlValue]) -> list[object]:
    """Returns `items` with each range written out, and each text that spells a number converted to that number.

    The item `1..5` stands for the whole numbers from 1 to 5. The item `...` continues the step between the two items
    before it, up to the item after it, as in `2, 2.5, ..., 4`. A malformed range raises a ModelError.
    """
    values: list[object] = []
    for position, item in enumerate(items):
        ends = re.fullmatch(r"([-+]?[\d.]*\d) *\.\. *([-+]?[\d.]+)", item) if isinstance(item, str) else None
        # A range in the style of MATLAB, such as `1:5`, would otherwise be taken for a text.
        if re.fullmatch(r"[-\d.]+(:[-\d.]+)+", str(item)):
            raise _range_error(items)
        try:
            if ends:
                values += _arithmetic_sequence(Fraction(int(ends[1])), Fraction(1), Fraction(int(ends[2])))
            elif item in ("...", "\u2026"):
                neighbours = (*items[max(position - 2, 0) : position], *items[position + 1 : position + 2])
                first, second, last = (Fraction(str(neighbour)) for neighbour in neighbours)
                values += _arithmetic_sequence(second, second - first, last)[1:-1]
            else:
                values.append(_parse_number(item))
        except (ValueError, ZeroDivisionError):
            raise _range_error(items) from None
    return values


def _range_error(items: Sequence[YamlValue]) -> ModelError:
    """Returns the error for a list of values that looks like a range but is none."""
    hint = "Write `1..5` for whole numbers, or `2,2.5,...,4` with a last value that the steps reach."
    return ModelError(f"`{','.join(map(str, items))}` is not a range", hint=hint)


def _arithmetic_sequence(first: Fraction, step: Fraction, last: Fraction) -> list[float]:
    """Returns `first`, `first + step` and so on, up to and including `last`.

    Raises `ValueError` if the steps miss `last`, and a ModelError if there are too many of them.
    """
    count = (last - first) / step
    if count < 0 or count.denominator != 1:
        raise ValueError
    if count > _MAX_RANGE_STEPS:
        raise ModelError(f"a range has {int(count) + 1:,} values, and the most is {_MAX_RANGE_STEPS:,}")
    values = (first + number * step for number in range(int(count) + 1))
    return [int(value) if value.denominator == 1 else float(value) for value in values]


def _parse_number(value: YamlValue) -> object:
    """Converts `value` to a number if it is a text that spells one, such as "8", "1e-3" or "1/3".

    Other text is returned without its quotes. Digits with a leading zero, such as `01`, are a code and stay text. A
    list or a mapping is returned unchanged.
    """
    if not isinstance(value, str):
        return value
    if re.fullmatch(r"[-+]?(0|[1-9]\d{0,14})", value):
        return int(value)
    is_decimal = re.fullmatch(r"(?!\d+$)[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|inf)", value)
    return float(value) if is_decimal else parse_value(value)
