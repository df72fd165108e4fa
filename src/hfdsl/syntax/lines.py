"""Blanks comments and continued line ends, keeping every other character at its offset."""

import re

from hfdsl.errors import ModelError, Source, Span
from hfdsl.support.limits import NESTING
from hfdsl.support.text_files import PASTED, STRAIGHT_QUOTES

# A PDF's `^` is often U+02C6, which counts as a letter.
_PIECE = re.compile(r'"[^"\n]*"?|#[^\n]*|[^\W\u02c6]+|\S|\n')
_CONTINUES = {*"+-*/^=,<>~", "and", "or", "not", "if", "else", "perp"}
_NEXT_OPENS_BLOCK = re.compile(r"\s*\{")


def join_lines(source: Source) -> str:
    text = source.text.translate(STRAIGHT_QUOTES)
    characters = list(text)
    # Each open bracket, and whether lines continue inside it.
    opened: list[tuple[Span, bool]] = []
    previous = ""
    for match in _PIECE.finditer(text):
        piece, span = match.group(), Span(source, *match.span())
        if len(piece) == 1:
            characters[span.start] = piece = piece.translate(PASTED)
        if piece[0] == "#":
            characters[span.start : span.end] = " " * len(piece)
            continue
        if piece == "\n":
            inside = bool(opened) and opened[-1][1]
            if inside or previous in _CONTINUES or (previous and _NEXT_OPENS_BLOCK.match(source.text, span.end)):
                characters[span.start] = " "
                continue
        elif piece[0] == '"' and (len(piece) == 1 or piece[-1] != '"'):
            raise ModelError("this text has no closing quote", span, 'End it with `"` on the same line.')
        elif piece in ("(", "[", "{"):
            opened.append((span, piece != "{" or previous == "="))
            if len(opened) > NESTING:
                raise ModelError(f"brackets nest more than {NESTING} deep", span, "Name a part with `let`.")
        elif piece in (")", "]", "}"):
            _close(opened, span)
        previous = previous if piece == " " else piece.strip()
    if opened:
        raise _unclosed(opened[-1][0])
    return "".join(characters) + "\n"


def _close(opened: list[tuple[Span, bool]], closer: Span) -> None:
    # Round and square brackets may pair, as in the interval `[0, 1)`.
    if opened and opened[-1][0].text != "{" and closer.text == "}":
        raise _unclosed(opened[-1][0])
    if not opened or (opened[-1][0].text == "{") != (closer.text == "}"):
        raise ModelError(
            f"this `{closer.text}` closes nothing", closer, "Remove it, or add the bracket that it closes."
        )
    opened.pop()


def _unclosed(opener: Span) -> ModelError:
    closer = {"(": ")", "[": "]", "{": "}"}[opener.text]
    return ModelError(f"this `{opener.text}` is never closed", opener, f"Add the matching `{closer}`.")
