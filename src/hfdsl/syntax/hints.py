"""Explains a syntax error, with a hint for the notation of papers and other languages, and for pasted characters."""

from __future__ import annotations

import re
import unicodedata
from typing import TYPE_CHECKING

from hfdsl.errors import ModelError, Source, Span, quote_names, suggest
from .keywords import RESERVED_WORDS

if TYPE_CHECKING:
    from lark import Lark, UnexpectedInput

PER_ELEMENT_HINT = 'To give each element its value, read a table, or write `1 if i == "home" else 2`.'
_STATEMENT_WORDS = (
    "model", "data", "set", "param", "wedge", "var", "let", "function", "report", "market", "maximize", "calibrate",
    "estimate", "scenario", "sells", "buys", "conduct", "without", "start",
)  # fmt: skip
# Hints for words that start a statement in other modelling languages.
_FOREIGN_KEYWORDS = {
    **dict.fromkeys(("minimize", "minimise", "min"), "Maximize its negative: `maximize gain = -cost over ...`."),
    **dict.fromkeys(("variable", "variables", "positive"), "Declare unknowns with `var`: `var x, y > 0`."),
    **dict.fromkeys(("varexo", "scalar", "const", "parameters"), "Declare what is known with `param`: `param a = 1`."),
    **dict.fromkeys(("initval", "guess", "init"), "Offer a first point with `start`: `start p[f] = 2 * cost[f]`."),
    **dict.fromkeys(("equation", "eq"), "An equation needs no keyword: `label: left = right`."),
}
_SYMBOL_SPELLINGS = {
    "≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "≠": "!=", "∞": "inf", "∈": "in", "…": "..", "≡": "=", "⊥": "perp",
    "√": "sqrt(x)", "∑": "sum(x[f] for f in SET)", "∏": "prod(x[f] for f in SET)", "&": "and", "!": "not",
    "∫": "sum(x[f] for f in SET)", "|": "or`, or `abs(x)",
}  # fmt: skip
# Each row has a pattern to search for in the statement before the error, a pattern that must match at the error, and
# the hint. The first row that fits is used.
_COMMON_MISTAKES = (
    (r"^\s*data\b.*\b(?:missing|flags)\b(?!.*\bwhere\b)", r"[-+.*:]", 'Put each mark in quotes: `missing "-99", "."`.'),
    (r"^\s*data\b.*\b(?:header|skip|footer)\s+$", r"-",
     "Rows are counted from 1 at the top. To leave out the last two, write `footer 2`."),
    (r"^\s*data\b.*\b(?:header|skip|keys)\b[\s\d,]*\d\s*$", r"[-.:\d]",
     "List each one, with commas: `header 1, 2`."),
    (r'^\s*data\s+\w+\s*=\s*"(?!.*\bwhere\b).*[^\W\d]\s*$', r"=",
     'An option takes no `=`: `header 2`, `sheet "Firms"`.'),
    (r'^\s*data\s+\w+\s*=\s*"(?!.*\bwhere\b).*,\s*$', r"[^\W\d]",
     'Commas part the values of one option, and text goes in quotes: `text "zip", "id" header 2`.'),
    (r'^\s*data\s+\w+\s*=\s*"(?!.*\bwhere\b).*[^\W\d]\s*$', r"",
     'An option needs a number or a text in quotes: `header 2`, `text "zip"`.'),
    (r"^\s*data\b.*\bwhere\b", r'[^\W\d]\w*\s+["\d]', "The options of the file come before `where`."),
    (r'^\s*model\b.*\bextends\b.*"\s*$', r'"|and\b|extends\b', 'Put commas between the models: `extends "a", "b"`.'),
    (r'^\s*market\b.*\bextends\s*"[^"]*"\s*$', r",", "A market extends one file. Only `model` extends several."),
    (r"^\s*set\b", r"like\b", 'Only `columns` takes a pattern: `columns(products) like "cost*"`.'),
    (r"^\s*set\b.*\blike\b", r"[*?]", 'Put the pattern in quotes: `like "cost*"`.'),
    (r"^\s*set\b.*\blike\b.*\*\s*$", r"[\n;]|$", 'Put the pattern in quotes: `like "cost*"`.'),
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
    (r"^\s*var\b[^=]*$", r"=",
     "A `var` takes no value. Write an equation, or use `param` or `let`. For a first guess, write `start x = 2`."),
    (r"^\s*var\b.*(?:[<>]|\bin\b)", r",",
     "A bound ends a `var`, and holds for all its names: `var x, y > 0`. For another bound, start another `var`."),
    (r"\bfree\b.*\bif\b", r",", "Give each condition its own `free` line."),
    (r"^\s*$", r"conduct\b", "Outside its market, name the market: `goods.conduct = bertrand`."),
    (r"^\s*(?:param|wedge)\b[^=]*$", r",",
     "Each `param` declares one name. Put `;` between them: `param a = 1; param b = 2`."),
    (r"^\s*(?:param|wedge)\b.*=", r",\s*\w+\s*=", "Each `param` declares one name: `param a = 1; param b = 2`."),
    (r"^\s*(?:param|wedge)\b[^=]*=\s*$", r"\{", PER_ELEMENT_HINT),
    (r"^\s*[\w.]+(?:\[.*\])?\s*=[^(]*$", r",\s*[\w.]+(?:\[.*\])?\s*=[^=]", "Put `;` between statements on one line."),
    (r"^\s*data\s+\w+\s*=\s*$", r"", 'Put the file\'s name in double quotes: `data firms = "firms.csv"`.'),
    (r"^\s*maximize\b", r"subject\b|s\.t\.|st\b", "Constraints go in braces: `over y[f], l[f] { y[f] = l[f] }`."),
    (r"^\s*maximize\b(?!.*\bover\b)", r"[\n;{]|$", "Say what is chosen: `maximize profit[f] = ... over y[f]`."),
    (r"^[^=]*==[^=]*$", r"[\n;}]|$", "An equation has one `=`. `==` compares two values in a condition."),
    (r"^[^=]*[<>]=?[^=]*$", r"[\n;}]|$",
     "An inequality is a bound (`var x > 0`), a constraint of `maximize`, or a side of `perp`."),
)  # fmt: skip
_TERMINAL_DESCRIPTIONS = {
    "NAME": "a name", "WORD": "a name", "NUMBER": "a number", "TEXT": "text in quotes", "_END": "a line end",
}  # fmt: skip
# A longer list of what could come next no longer points to the mistake, so no hint is given.
_MAX_LISTED_TOKENS = 7
_TOKEN = re.compile(r'\w+|"[^"\n]*"|[=!<>]=|\S')


def explain_syntax_error(source: Source, joined: str, error: UnexpectedInput, parser: Lark) -> ModelError:
    """Converts Lark's `error` to a `ModelError` with a place in `source` and, if possible, a hint.

    `joined` is the text of `source` after `join_lines`, and `parser` is the parser that raised `error` on that text.
    """
    is_at_end = hasattr(error, "token") and error.token.type == "$END"
    offset = min(len(joined.rstrip()) if is_at_end else error.pos_in_stream or 0, len(source.text))
    match = _TOKEN.match(joined, offset)
    token = match.group() if match else ""
    span = Span(source, offset, offset + len(token))
    expected = error.interactive_parser.accepts()
    statement_start = max(joined.rfind(separator, 0, offset) for separator in "\n;{") + 1
    spans_lines = "\n" in source.text[statement_start:offset]

    if first := _TOKEN.search(joined, statement_start, offset):
        word, word_span, rest = first.group(), Span(source, *first.span()), joined[first.end() : span.end]
        if word == "start" and re.fullmatch(r"\s+[^\W\d][^=]*=?", rest):
            hint = "Write `start p[f] = value` for one variable, outside any block but a scenario."
            return ModelError("this `start` cannot be read", word_span, hint)
        # An unknown word that is followed by a name was probably meant as a keyword.
        is_like_keyword = word not in RESERVED_WORDS and re.fullmatch(r"\s+[^\W\d]\w*\s*\S*", rest)
        if is_like_keyword and (hint := _FOREIGN_KEYWORDS.get(word.lower()) or suggest(word, _STATEMENT_WORDS)):
            return ModelError(f"`{word}` does not start a statement", word_span, hint)
        if token in RESERVED_WORDS and "NAME" in expected and not spans_lines:
            return ModelError(f"`{token}` is a reserved word", span, "Choose another name.")
    if character := _describe_invisible_character(token):
        return ModelError(f"there is a hidden character here: {character}", span, "Type this word again.")

    message = f"unexpected `{token}`" if token else "the statement ends too soon"
    hint = _common_mistake_hint(joined[statement_start:offset], joined[offset:])
    if not hint and spans_lines:
        hint = f"The statement began on line {Span(source, statement_start, offset).line} and is not complete."
    return ModelError(message, span, hint or _expected_tokens_hint(token, expected, parser))


def _describe_invisible_character(token: str) -> str:
    """Returns the code point and name of a lone control character or combining mark, and "" for any other token."""
    if len(token) != 1 or unicodedata.category(token)[0] not in "CM":
        return ""
    return f"U+{ord(token):04X} {unicodedata.name(token, '').lower()}".strip()


def _common_mistake_hint(before: str, after: str) -> str:
    """Returns the hint for a known mistake, or "" if none fits.

    `before` is the statement's text up to the error, and `after` is all the text from the error on.
    """
    if after[:1] in _SYMBOL_SPELLINGS and after[:2] != "!=":
        return f"Write `{_SYMBOL_SPELLINGS[after[0]]}`."
    for before_pattern, after_pattern, hint in _COMMON_MISTAKES:
        if re.match(after_pattern, after) and re.search(before_pattern, before):
            return hint
    return ""


def _expected_tokens_hint(token: str, expected: set[str], parser: Lark) -> str:
    """Returns a hint on what should stand in place of the unexpected `token`, or "" if there is no useful one.

    `expected` holds the names of the grammar's terminals that `parser` would have accepted there.
    """
    if token == "=" and "_END" in expected:
        return "To compare two values, write `==`."
    if "NUMBER" in expected:
        return "A number, a name or `(` must come here."
    if "STAR" in expected and (token[:1].isalnum() or token == "("):
        return "An operator is missing. Write a product with `*`."
    if "STAR" in expected and "EQUAL" in expected and "_END" not in expected:
        return "An equation is written `left = right`. To continue a line, end it with an operator."
    descriptions = {
        _TERMINAL_DESCRIPTIONS.get(name) or quote_names([parser.get_terminal(name).pattern.value])
        for name in expected - {"$END", "_DOT_CONDUCT", "_LIKE", "_START"}
    }
    return f"Expected {' or '.join(sorted(descriptions))}." if 0 < len(descriptions) <= _MAX_LISTED_TOKENS else ""
