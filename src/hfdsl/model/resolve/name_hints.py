"""Explains a name that is not declared, by guessing what its author meant."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import replace

from hfdsl.errors import ModelError, suggest
from hfdsl.syntax import ast
from .namespace import Namespace

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_CONSTANT_HINTS = {"e": "Write `exp(x)` for e^x.", "pi": "Declare it: `param pi = 3.141592653589793`."}


def undeclared_name_error(node: ast.Name, namespace: Namespace) -> ModelError:
    """Returns the error for a reference whose first component is not declared."""
    name, span = node.path[0], node.span
    message = f"`{name}` is not declared"
    if not span.text.startswith(name):
        # The source spells it otherwise, as after `baseline.` or in an imported market, so its text gives no clue.
        return ModelError(message, span, suggest(name, namespace.declared))
    hint = _notation_hint(node, namespace)
    if name in namespace.functions:
        return ModelError(f"`{name}` is a function", span, hint or f"Call it: `{name}(...)`.")
    known = [*namespace.declared, *namespace.letters]
    hint = hint or suggest(name, known, "Declare it with `param`, `var` or `let`.")
    return ModelError(message, replace(span, end=span.start + len(name)), hint)


def _notation_hint(node: ast.Name, namespace: Namespace) -> str:
    """Returns a hint if an undeclared name looks like `x_f`, `x²`, a forgotten `param` or an unquoted key, or ""."""
    name, text = node.path[0], node.span.source.text
    stem, _, suffix = name.rpartition("_")
    if stem in namespace.declared and suffix in namespace.letters:
        return f"An index goes in square brackets: `{stem}[{suffix}]`."
    if (base := name.rstrip(_SUPERSCRIPTS)) in namespace.declared:
        return f"Write a power with `^`: `{base}^{unicodedata.normalize('NFKC', name[len(base) :])}`."
    if re.search(rf"^[ \t]*{re.escape(node.span.text)}\s*=\s*-?[\d.]+\s*(?:#.*|;)?$", text, re.MULTILINE):
        return f"To give it a value, start with `param`: `param {node.span.text} = ...`."
    line_before = text[text.rfind("\n", 0, node.span.start) + 1 : node.span.start]
    comparison = re.search(r"(\w+)\s*[=!]=\s*$", line_before)
    if (comparison and comparison[1] in namespace.letters) or re.match(r"\s*set\b.*=\s*\{", line_before):
        return f'If it is a key, put it in double quotes: "{name}".'
    return _CONSTANT_HINTS.get(name, "")
