"""What a name that is not declared may have been meant as, if it is no misspelling."""

from __future__ import annotations

import re
import unicodedata

from hfdsl.syntax import ast as t
from .namespace import Namespace

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_CONSTANTS = {"e": "Write `exp(x)` for e^x.", "pi": "Declare it: `param pi = 3.141592653589793`."}


def misreading(node: t.Name, space: Namespace) -> str:
    name, text = node.path[0], node.span.source.text
    before = text[text.rfind("\n", 0, node.span.start) + 1 : node.span.start]
    stem, _, letter = name.rpartition("_")
    if stem in space.declared and letter in space.letters:
        return f"An index goes in square brackets: `{stem}[{letter}]`."
    if (base := name.rstrip(_SUPERSCRIPTS)) in space.declared:
        return f"Write a power with `^`: `{base}^{unicodedata.normalize('NFKC', name[len(base) :])}`."
    if re.search(rf"^[ \t]*{re.escape(node.span.text)}\s*=\s*-?[\d.]+\s*(?:#.*|;)?$", text, re.MULTILINE):
        return f"To give it a value, start with `param`: `param {node.span.text} = ...`."
    compared = re.search(r"(\w+)\s*[=!]=\s*$", before)
    if (compared and compared[1] in space.letters) or re.match(r"\s*set\b.*=\s*\{", before):
        return f'If it is a key, put it in double quotes: "{name}".'
    return _CONSTANTS.get(name, "")
