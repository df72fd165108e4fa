"""Keeps users' text from being read as a spreadsheet formula or as LaTeX commands."""

from __future__ import annotations

import re
import unicodedata

# A spreadsheet computes a cell that starts like this. Leading apostrophes match too, so that escaping can be undone.
_FORMULA_START = re.compile(r"'*\s*[=+\-@\t\r＝＋－＠]")
_SIGNED_NUMBER = re.compile(r"'*[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")

# The LaTeX command for each Greek letter.
GREEK = dict(
    zip(
        "αβγδεζηθικλμνξπρστυφχψωϵϑϖϱςϕΓΔΘΛΞΠΣΥΦΨΩ",
        "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon varphi "
        "chi psi omega epsilon vartheta varpi varrho varsigma phi Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi "
        "Omega".split(),
        strict=True,
    )
)
_MATH_COMMANDS = {**GREEK, "µ": "mu", "≤": "le", "≥": "ge", "≠": "ne", "≈": "approx", "∞": "infty", "→": "to"}
_TEXT_COMMANDS = {
    "\\": "textbackslash", "^": "textasciicircum", "~": "textasciitilde", "<": "textless", ">": "textgreater",
    "|": "textbar", "`": "textasciigrave", "ł": "l", "Ł": "L", "ı": "i", "œ": "oe", "Œ": "OE", "€": "texteuro",
}  # fmt: skip
_LATEX_SPELLINGS = {
    **{mark: f"\\{mark}" for mark in "#$%&_{}"},
    **{mark: f"\\{name}{{}}" for mark, name in _TEXT_COMMANDS.items()},
    **{mark: f"\\ensuremath{{\\{name}}}" for mark, name in _MATH_COMMANDS.items()},
    # After the `\\` that ends a row, a bare `[` or `*` would be read as its option.
    **{"[": "{[}", "]": "{]}", "*": "{*}", "–": "--", "—": "---", "−": "\\ensuremath{-}"},
    **{"‘": "`", "’": "'", "“": "``", "”": "''", '"': "''", "đ": "d", "Đ": "D"},
}
# The LaTeX accent for each combining mark.
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327", "`'^~=u.\"rHvdc", strict=True)
)
# The rest of Latin-1 that pdflatex sets in its default font encoding.
_SET_AS_IS = "¡¢£¥§©ª®°±²³¶·¹º¼½¾¿ÆØßæø×÷"


def escape_formula(text: str) -> str:
    """Returns the text as a CSV cell: with an apostrophe in front, if a spreadsheet would otherwise compute it."""
    return f"'{text}" if _FORMULA_START.match(text) and not _SIGNED_NUMBER.fullmatch(text) else text


def unescape_formula(cell: str) -> str:
    """Returns the text of a CSV cell, without any apostrophe that `escape_formula` put in front."""
    return cell[1:] if cell.startswith("'") and escape_formula(cell[1:]) == cell else cell


def escape_latex(text: str) -> str:
    """Returns LaTeX that prints the text under pdflatex with no packages. Runs of white space become one space."""
    return "".join(map(_escape_latex_character, unicodedata.normalize("NFC", " ".join(text.split()))))


def _escape_latex_character(character: str) -> str:
    """Returns LaTeX for one character. One that pdflatex's fonts lack is shown by its code, as `[U+4E09]`."""
    if character in _LATEX_SPELLINGS:
        return _LATEX_SPELLINGS[character]
    if " " <= character <= "~" or character in _SET_AS_IS:
        return character
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if not (marks and letter.isascii() and letter.isalpha()):
        return f"{{[}}U+{ord(character):04X}{{]}}"
    for mark in marks:
        if mark in _ACCENTS:
            letter = f"\\{_ACCENTS[mark]}{{{letter}}}"
    return letter
