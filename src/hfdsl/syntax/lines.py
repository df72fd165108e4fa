"""Prepares text for the grammar, in which every line end closes a statement."""

import re

from hfdsl.errors import ModelError, Source, Span
from hfdsl.support.limits import NESTING
from hfdsl.support.text_files import PLAIN_CHARACTERS, STRAIGHT_QUOTES

# Matches a quoted text, a comment, a word, any other character, or a line end.
# A `^` pasted from a PDF is often U+02C6, which would otherwise count as a letter.
_TOKEN = re.compile(r'"[^"\n]*"?|#[^\n]*|[^\W\u02c6]+|\S|\n')
_CONTINUING_TOKENS = {*"+-*/^=,<>~", "and", "or", "not", "if", "else", "perp"}
_OPENING_BRACE = re.compile(r"\s*\{")


def join_lines(source: Source) -> str:
    """Returns the text with spaces in place of its comments and of the line ends within a statement.

    A statement continues inside brackets, after an operator or a comma, and before a line that starts with `{`.
    Typographic quotes and operators become ASCII. Every character keeps its offset, and a final line end is added.

    Raises:
        ModelError: A quote or a bracket is unmatched, or brackets nest too deeply.
    """
    text = source.text.translate(STRAIGHT_QUOTES)
    characters = list(text)
    # Each open bracket, and whether lines continue inside it. They do in all but the braces of a block.
    open_brackets: list[tuple[Span, bool]] = []
    previous = ""
    for match in _TOKEN.finditer(text):
        token, span = match.group(), Span(source, *match.span())
        if len(token) == 1:
            characters[span.start] = token = token.translate(PLAIN_CHARACTERS)
        if token[0] == "#":
            characters[span.start : span.end] = " " * len(token)
            continue
        if token == "\n":
            in_brackets = bool(open_brackets) and open_brackets[-1][1]
            precedes_block = previous and _OPENING_BRACE.match(source.text, span.end)
            if in_brackets or previous in _CONTINUING_TOKENS or precedes_block:
                characters[span.start] = " "
                continue
        elif token[0] == '"' and (len(token) == 1 or token[-1] != '"'):
            raise ModelError("this text has no closing quote", span, 'End it with `"` on the same line.')
        elif token in ("(", "[", "{"):
            open_brackets.append((span, token != "{" or previous == "="))
            if len(open_brackets) > NESTING:
                raise ModelError(f"brackets nest more than {NESTING} deep", span, "Name a part with `let`.")
        elif token in (")", "]", "}"):
            _check_brackets_match(open_brackets.pop()[0] if open_brackets else None, span)
        if token != " ":
            previous = token.strip()
    if open_brackets:
        raise _unclosed_error(open_brackets[-1][0])
    return "".join(characters) + "\n"


def _check_brackets_match(opener: Span | None, closer: Span) -> None:
    """Raises `ModelError` unless the bracket `closer` can close `opener`, which is None if no bracket is open.

    Round and square brackets may pair with each other, as in the interval `[0, 1)`.
    """
    if opener and opener.text != "{" and closer.text == "}":
        raise _unclosed_error(opener)
    if not opener or (opener.text == "{" and closer.text != "}"):
        hint = "Remove it, or add the bracket that it closes."
        raise ModelError(f"this `{closer.text}` closes nothing", closer, hint)


def _unclosed_error(opener: Span) -> ModelError:
    closer = {"(": ")", "[": "]", "{": "}"}[opener.text]
    return ModelError(f"this `{opener.text}` is never closed", opener, f"Add the matching `{closer}`.")
