"""Keeps users' text from being read as a formula or as LaTeX."""

from __future__ import annotations

import re
import unicodedata

# A spreadsheet computes a cell that starts so. Marks already in front count too, so that one can be taken off again.
_FORMULA = re.compile(r"'*\s*[=+\-@\t\r＝＋－＠]")
_NUMBER = re.compile(r"'*[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")

GREEK = dict(
    zip(
        "αβγδεζηθικλμνξπρστυφχψωϵϑϖϱςϕΓΔΘΛΞΠΣΥΦΨΩ",
        "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon varphi "
        "chi psi omega epsilon vartheta varpi varrho varsigma phi Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi "
        "Omega".split(),
        strict=True,
    )
)
_SYMBOLS = {**GREEK, "µ": "mu", "≤": "le", "≥": "ge", "≠": "ne", "≈": "approx", "∞": "infty", "→": "to"}
_COMMANDS = {
    "\\": "textbackslash", "^": "textasciicircum", "~": "textasciitilde", "<": "textless", ">": "textgreater",
    "|": "textbar", "`": "textasciigrave", "ł": "l", "Ł": "L", "ı": "i", "œ": "oe", "Œ": "OE", "€": "texteuro",
}  # fmt: skip
_LATEX = {
    **{mark: f"\\{mark}" for mark in "#$%&_{}"},
    **{mark: f"\\{name}{{}}" for mark, name in _COMMANDS.items()},
    **{mark: f"\\ensuremath{{\\{name}}}" for mark, name in _SYMBOLS.items()},
    # After the `\\` that ends a row, a bare `[` or `*` would be read as its option.
    **{"[": "{[}", "]": "{]}", "*": "{*}", "–": "--", "—": "---", "−": "\\ensuremath{-}"},
    **{"‘": "`", "’": "'", "“": "``", "”": "''", '"': "''", "đ": "d", "Đ": "D"},
}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327", "`'^~=u.\"rHvdc", strict=True)
)
# The rest of Latin-1 that pdflatex sets in its default font encoding.
_SET_AS_IS = "¡¢£¥§©ª®°±²³¶·¹º¼½¾¿ÆØßæø×÷"


def inert(text: str) -> str:
    """The text as a CSV cell: with an apostrophe in front, if a spreadsheet would compute it."""
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def restored(cell: str) -> str:
    """The inverse of `inert`."""
    return cell[1:] if cell.startswith("'") and inert(cell[1:]) == cell else cell


def latex_text(text: str) -> str:
    """The text for pdflatex with no packages. A character that its fonts lack is shown by its code, as `[U+4E09]`."""
    return "".join(map(_latex_character, unicodedata.normalize("NFC", " ".join(text.split()))))


def _latex_character(character: str) -> str:
    if character in _LATEX:
        return _LATEX[character]
    if " " <= character <= "~" or character in _SET_AS_IS:
        return character
    base, *marks = list(unicodedata.normalize("NFD", character))
    if not (marks and base.isascii() and base.isalpha()):
        return f"{{[}}U+{ord(character):04X}{{]}}"
    for mark in (mark for mark in marks if mark in _ACCENTS):
        base = f"\\{_ACCENTS[mark]}{{{base}}}"
    return base
