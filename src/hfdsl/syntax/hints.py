"""Hints for text that does not parse: habits from papers and other languages, and characters that pasting brings."""

from __future__ import annotations

import re
import unicodedata

BY_ELEMENT = 'To give each element its value, read a table, or write `1 if i == "home" else 2`.'
_SPELLINGS = {
    "≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "≠": "!=", "∞": "inf", "∈": "in", "…": "..", "≡": "=", "⊥": "perp",
    "√": "sqrt(x)", "∑": "sum(x[f] for f in SET)", "∏": "prod(x[f] for f in SET)", "&": "and", "!": "not",
    "∫": "sum(x[f] for f in SET)", "|": "or`, or `abs(x)",
}  # fmt: skip
# The text before the fault in its statement, the text from the fault on, and the hint.
_HABITS = (
    (r"", r"```", "Leave out the lines of backticks round the model."),
    (r"[\w\])]$", r"['’′](?!\w)", "A name has no prime. Write `k_next`, or `k[t + 1]`."),
    (r"", r"['`‘’«»]", 'Text goes in straight double quotes: "like this".'),
    (r"^\s*$", r"//|/\*|%|\*\s+[A-Z]", "A comment starts with `#`."),
    (r"/$", r"[/*]", "A comment starts with `#`."),
    (r"\d\s*$", r"%\s*(?:[\n;,)}]|$)", "Write a percentage as a fraction: 0.1 for 10%."),
    (r"", r"%", "A comment starts with `#`. For a remainder, write `a - b * floor(a / b)`."),
    (r"^\s*$", r"[*/^=]", "To continue a line, end the one before with the operator."),
    (r"^\s*[-+]", r"[\n;]|$", "To continue a line, end the one before with the operator."),
    (r"[\^_]\s*$", r"\{", "Write a power as `x^(a + b)`, and an index as `x[f]`."),
    (r"", r"\\\s*\n", "To continue a line, end it with an operator."),
    (r"", r"[\\$]", "LaTeX is not read. Write `gamma` or `γ`, and `a / b`."),
    (r"(?:^|\s)\d+ $", r"\d{3}\b", "A number has no separator between thousands."),
    (r"\d$", r",\d", "A number has a decimal point, and no separator between thousands."),
    (r"\d\s*$", r"\.\s+\d|[eE]\s*[-+]\s*\d", "Write the number with no spaces in it."),
    (r"[<>]\s+$", r"=", "Write `<=` or `>=` with no space in it."),
    (r"=$", r"[<>]", "Write `<=` or `>=`."),
    (r"[-+*/]$", r"=", "Write the whole formula: `x = 2 * x`."),
    (r"^\s*\d+\s+$", r"[^\W\d]", "Remove the line's number. If it is a factor, write the product with `*`."),
    (r"^\s*var\b[^=]*$", r"=", "A `var` takes no value. Write an equation, or use `param` or `let`. For a first guess, write `start x = 2`."),
    (r"^\s*var\b.*(?:[<>]|\bin\b)", r",", "A bound ends a `var`, and holds for all its names: `var x, y > 0`. For another bound, start another `var`."),
    (r"\bfree\b.*\bif\b", r",", "Give each condition its own `free` line."),
    (r"^\s*$", r"conduct\b", "Outside its market, name the market: `goods.conduct = bertrand`."),
    (r"^\s*(?:param|wedge)\b[^=]*$", r",", "Each `param` declares one name. Put `;` between them: `param a = 1; param b = 2`."),
    (r"^\s*(?:param|wedge)\b.*=", r",\s*\w+\s*=", "Each `param` declares one name: `param a = 1; param b = 2`."),
    (r"^\s*(?:param|wedge)\b[^=]*=\s*$", r"\{", BY_ELEMENT),
    (r"^\s*[\w.]+(?:\[.*\])?\s*=[^(]*$", r",\s*[\w.]+(?:\[.*\])?\s*=[^=]", "Put `;` between statements on one line."),
    (r"^\s*data\s+\w+\s*=\s*$", r"", 'Put the file\'s name in double quotes: `data firms = "firms.csv"`.'),
    (r"^\s*maximize\b", r"subject\b|s\.t\.|st\b", "Constraints go in braces: `over y[f], l[f] { y[f] = l[f] }`."),
    (r"^\s*maximize\b(?!.*\bover\b)", r"[\n;{]|$", "Say what is chosen: `maximize profit[f] = ... over y[f]`."),
    (r"^[^=]*==[^=]*$", r"[\n;}]|$", "An equation has one `=`. `==` compares two values in a condition."),
    (r"^[^=]*[<>]=?[^=]*$", r"[\n;}]|$", "An inequality is a bound (`var x > 0`), a constraint of `maximize`, or a side of `perp`."),
)  # fmt: skip


def habit_hint(before: str, after: str) -> str:
    if after[:1] in _SPELLINGS and after[:2] != "!=":
        return f"Write `{_SPELLINGS[after[0]]}`."
    return next((hint for earlier, later, hint in _HABITS if re.match(later, after) and re.search(earlier, before)), "")


def invisible(found: str) -> str:
    """The name of a character that would not show in a message, or nothing."""
    if len(found) != 1 or unicodedata.category(found)[0] not in "CM":
        return ""
    return f"U+{ord(found):04X} {unicodedata.name(found, '').lower()}".strip()
