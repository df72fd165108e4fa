"""Reads a YAML file as mappings, lists and text. Nothing in it can run code."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TypeAlias

from hfdsl.errors import ModelError, Source, Span
from . import limits
from .text_files import PLAIN_CHARACTERS, STRAIGHT_QUOTES, read_text

YamlValue: TypeAlias = "str | list[YamlValue] | dict[str, YamlValue]"

_SINGLE_QUOTES = str.maketrans("\u2018\u2019", "''")
_PLAIN_TAGS = {"str", "int", "float", "bool", "null", "seq", "map", "python/tuple"}


def read_yaml(path: Path) -> YamlValue | None:
    """Returns the contents of a YAML file, or None if it is empty.

    Every scalar stays text, and the caller converts it. YAML's own rules would read `1e-3` as text and not as a number,
    and `NO`, the code of Norway, as false. Raises a ModelError if the file is not valid YAML or is too large.
    """
    import yaml

    source = Source(path.name, read_text(path).translate(PLAIN_CHARACTERS).translate(STRAIGHT_QUOTES))
    text, count = re.sub("[\t\x80-\x9f]", " ", source.text), 0

    def span_at(mark: yaml.Mark | None) -> Span | None:
        return Span(source, mark.index, mark.index + 1) if mark else None

    def convert(node: yaml.Node, depth: int) -> YamlValue:
        """Converts a YAML node, `depth` levels below the root, to text, a list or a dict."""
        nonlocal count
        # Aliases let a small file expand to a huge or endless value, so the count and the depth are limited.
        if (count := count + 1) > limits.SETTINGS_VALUES or depth > limits.NESTING:
            message = f"`{path.name}` has over {limits.SETTINGS_VALUES:,} values, or nests over {limits.NESTING} deep"
            raise ModelError(message, span_at(node.start_mark))
        if node.tag.removeprefix("tag:yaml.org,2002:") not in _PLAIN_TAGS:
            hint = "Write plain numbers, text, lists and mappings. From Python, use `yaml.safe_dump`."
            raise ModelError(f"`{path.name}` has a tag, which is not run", span_at(node.start_mark), hint)
        if isinstance(node, yaml.ScalarNode):
            # A word processor makes single quotes curly, and YAML then takes them for part of the text.
            pasted = not node.style and node.value[:1] == "\u2018"
            return node.value.translate(_SINGLE_QUOTES).strip("'") if pasted else node.value
        if isinstance(node, yaml.SequenceNode):
            return [convert(item, depth + 1) for item in node.value]
        mapping: dict[str, YamlValue] = {}
        for key, value in node.value:
            name = convert(key, depth + 1)
            if not isinstance(name, str) or name in mapping:
                message = f"`{name}` is given twice" if isinstance(name, str) else "a key must be a name or a number"
                raise ModelError(message, span_at(key.start_mark))
            mapping[name] = convert(value, depth + 1)
        return mapping

    try:
        root = yaml.compose(text, yaml.BaseLoader)
    except yaml.YAMLError as error:
        span = span_at(getattr(error, "problem_mark", None))
        raise ModelError(f"`{path.name}` is not valid YAML: {getattr(error, 'problem', error)}", span) from None
    except RecursionError:
        raise ModelError(f"`{path.name}` nests over {limits.NESTING} deep") from None
    return convert(root, 0) if root else None
