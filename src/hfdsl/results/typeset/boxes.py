"""Builds formulas from boxes, each of which is typeset in LaTeX and in MathML at once.

To *set* something is to typeset it, and so to return a `MathBox`. A *script* is a subscript or a superscript.

Neither language breaks a line inside a fraction or between brackets that stretch. So a box knows its rough width, in
characters, and a wide one is set flat, with places to break. The widths of signs and spaces are estimates.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from html import escape

from hfdsl.results.files.formats import GREEK, escape_latex

# About what fits on a line beside a left side. A wider box that cannot break would run into the margin.
MAX_UNBROKEN_WIDTH = 56
# Subscripts, exponents and limits are set at about this share of the normal size.
_SCRIPT_SCALE = 0.75
# Marks a place in a box's source where a line may break.
_BREAK = "\0"
_LATEX_COMMANDS = {
    "−": "-", "·": r"\cdot ", "×": r"\times ", "≤": r"\le ", "≥": r"\ge ", "≠": r"\ne ", "∈": r"\in ", "∼": r"\sim ",
    "≡": r"\equiv ", "⊥": r"\perp ", "←": r"\leftarrow ", "∣": r"\mid ", "∑": r"\sum", "∏": r"\prod", "∫": r"\int",
    "∞": r"\infty ", "…": r"\dots ", "{": r"\{", "}": r"\}", "⌊": r"\lfloor ", "⌋": r"\rfloor ", "⌈": r"\lceil ",
    "⌉": r"\rceil ", "^": r"\mathbin{\hat{}}", "∗": "*", **{letter: f"\\{name} " for letter, name in GREEK.items()},
}  # fmt: skip
_ACCENTS = {"hat": "ˆ", "bar": "¯", "tilde": "˜"}

_GREEK_BY_NAME = {name: letter for letter, name in GREEK.items()}
_GREEK_NAMES = "|".join(sorted(_GREEK_BY_NAME, key=len, reverse=True))
# A letter, and then any of: an accent, a star, and a subscript that follows an underscore or is attached directly.
_SYMBOL = re.compile(
    rf"(?P<base>{_GREEK_NAMES}|[^\W\d_])(?:_?(?P<accent>{'|'.join(_ACCENTS)}))?(?P<star>_star)?"
    r"(?:_(?P<subscript>\w+)|(?P<attached>\w+))?"
)
# After a Latin letter, a longer subscript makes the name a word: `x_new` is a symbol, but `p_value` is not.
_MAX_LATIN_SUBSCRIPT = 3


@dataclass(frozen=True)
class MathBox:
    """Holds a piece of a formula.

    Attributes:
        latex: Its LaTeX source, with marks where a line may break.
        mathml: Its MathML source, with such marks too.
        width: Its rough width, in characters.
        is_tall: Whether it is taller than a line, as a fraction is, so that brackets must stretch around it.
        is_open: Whether it needs brackets before a factor can follow it. For example, `∑ x` and `a/b` are open, since
            a `y` after them would seem to be part of the sum or of the denominator.
    """

    latex: str = ""
    mathml: str = ""
    width: float = 0
    is_tall: bool = False
    is_open: bool = False

    def as_latex(self) -> str:
        """Returns the finished LaTeX, for math mode. It allows line breaks only if it is wide."""
        return self.latex.replace(_BREAK, r"\allowbreak " if self.width > MAX_UNBROKEN_WIDTH else "").strip()

    def as_html(self) -> str:
        """Returns the finished MathML, as several `<math>` elements, since a browser breaks lines only between them."""
        return "".join(f'<math displaystyle="true">{piece}</math>' for piece in self.mathml.split(_BREAK) if piece)

    @property
    def unbroken_latex(self) -> str:
        """Returns the LaTeX with no place to break, for use inside a fraction or a script."""
        return self.latex.replace(_BREAK, "").strip()

    @property
    def unbroken_mathml(self) -> str:
        """Returns the MathML as one element with no place to break, for use inside a fraction or a script."""
        return f"<mrow>{self.mathml.replace(_BREAK, '')}</mrow>"


COMMA = MathBox(f",{_BREAK}", f'<mo lspace="0" rspace="0.17em">,</mo>{_BREAK}', 1)
THIN_SPACE = MathBox(rf"\,{_BREAK}", f'<mspace width="0.14em"/>{_BREAK}', 0.3)
WIDE_SPACE = MathBox(rf"\quad {_BREAK}", f'<mspace width="1em"/>{_BREAK}', 2)
_WORD_SPACE = MathBox(rf"\ {_BREAK}", f'<mspace width="0.33em"/>{_BREAK}', 0.7)


def concatenate(*boxes: MathBox) -> MathBox:
    """Sets the boxes side by side."""
    latex, mathml = "".join(box.latex for box in boxes), "".join(box.mathml for box in boxes)
    width, is_tall = sum(box.width for box in boxes), any(box.is_tall for box in boxes)
    return MathBox(latex, mathml, width, is_tall, is_open=bool(boxes) and boxes[-1].is_open)


def join_boxes(boxes: Iterable[MathBox], separator: MathBox = COMMA) -> MathBox:
    """Sets the boxes side by side, with the separator between each two."""
    with_separators = [piece for box in boxes for piece in (separator, box)]
    return concatenate(*with_separators[1:])


def italic(name: str) -> MathBox:
    """Sets a letter or a word in italics. A Greek capital stays upright, as it does in LaTeX."""
    if len(name) == 1 and (name.isascii() or name in _LATEX_COMMANDS) and name != "_":
        variant = ' mathvariant="normal"' if name.isupper() and not name.isascii() else ""
        return MathBox(_LATEX_COMMANDS.get(name, name), f"<mi{variant}>{escape(name)}</mi>", 1.2)
    command = "mathit" if name.isascii() else "textit"
    return MathBox(rf"\{command}{{{escape_latex(name)}}}", f'<mi class="word">{escape(name)}</mi>', len(name))


def upright(text: str) -> MathBox:
    """Sets a text in upright type, as one piece that cannot break."""
    return MathBox(rf"\text{{{escape_latex(text)}}}", f"<mtext>{escape(text.replace(_BREAK, ''))}</mtext>", len(text))


def numeral(digits: str) -> MathBox:
    """Sets a number that is already written out in digits."""
    return MathBox(digits, f"<mn>{digits}</mn>", len(digits))


def prose(text: str) -> MathBox:
    """Sets words within a formula. A line may break at each space, and a space at either end is kept."""
    return join_boxes((upright(word) if word else MathBox() for word in text.split(" ")), _WORD_SPACE)


def operator_sign(sign: str, space: float = 0.25) -> MathBox:
    """Sets an operator or a relation. MathML puts `space` ems on each side of it, and LaTeX chooses its own."""
    # LaTeX breaks after most operators by itself, but not after a slash.
    latex = _LATEX_COMMANDS.get(sign, sign) + (_BREAK if sign == "/" else "")
    mathml = f'<mo lspace="{space}em" rspace="{space}em" stretchy="false">{escape(sign)}</mo>'
    return MathBox(latex, mathml + (_BREAK if space else ""), 1.4 + 4 * space)


def _with_accent(base: MathBox, accent: str) -> MathBox:
    """Sets one of the `_ACCENTS`, given by its name, over the base."""
    mathml = f'<mover accent="true">{base.unbroken_mathml}<mo stretchy="false">{_ACCENTS[accent]}</mo></mover>'
    return MathBox(rf"\{accent}{{{base.unbroken_latex}}}", mathml, base.width)


def with_scripts(base: MathBox, subscript: MathBox | None = None, superscript: MathBox | None = None) -> MathBox:
    """Attaches a subscript, a superscript, both or neither to the base."""
    scripts = {mark: box for mark, box in (("_", subscript), ("^", superscript)) if box}
    if not scripts:
        return base
    latex = base.latex.strip() + "".join(f"{mark}{{{box.unbroken_latex}}}" for mark, box in scripts.items())
    tag = {"_": "msub", "^": "msup", "_^": "msubsup"}["".join(scripts)]
    # Of a base that may break, the last piece carries the scripts.
    earlier_pieces, last_break, last_piece = base.mathml.rpartition(_BREAK)
    scripts_mathml = "".join(box.unbroken_mathml for box in scripts.values())
    mathml = f"{earlier_pieces}{last_break}<{tag}><mrow>{last_piece}</mrow>{scripts_mathml}</{tag}>"
    return MathBox(latex, mathml, base.width + _SCRIPT_SCALE * max(box.width for box in scripts.values()), base.is_tall)


def fraction(numerator: MathBox, denominator: MathBox) -> MathBox:
    """Sets one box over another in display style, so that a fraction within a fraction keeps its size."""
    latex = rf"\dfrac{{{numerator.unbroken_latex}}}{{{denominator.unbroken_latex}}}"
    mathml = f'<mfrac displaystyle="true">{numerator.unbroken_mathml}{denominator.unbroken_mathml}</mfrac>'
    return MathBox(latex, mathml, max(numerator.width, denominator.width) + 1, is_tall=True)


def square_root(inside: MathBox) -> MathBox:
    """Sets the box under a radical sign."""
    latex, mathml = rf"\sqrt{{{inside.unbroken_latex}}}", f"<msqrt>{inside.unbroken_mathml}</msqrt>"
    return MathBox(latex, mathml, inside.width + 2, inside.is_tall)


def in_brackets(inside: MathBox, left: str = "(", right: str = ")") -> MathBox:
    """Sets `inside` between the brackets `left` and `right`. If `right` is "", there is no closing bracket.

    The brackets stretch around a tall box. They do not if the box is also too wide for a line, since no line can break
    between stretched brackets.
    """
    latex_left, latex_right = (_LATEX_COMMANDS.get(mark, mark) or "." for mark in (left, right))
    is_wide = inside.width > MAX_UNBROKEN_WIDTH
    is_stretchy = inside.is_tall and not is_wide
    mathml_left, mathml_right = (
        f'<mo lspace="0" rspace="0" stretchy="{str(is_stretchy).lower()}">{mark}</mo>' for mark in (left, right)
    )
    if is_wide:
        latex = rf"\bigl{latex_left}{inside.latex}\bigr{latex_right}"
        mathml = f"{mathml_left}{inside.mathml}{_BREAK}{mathml_right}"
    else:
        if is_stretchy:
            latex_left, latex_right = rf"\left{latex_left}", rf"\right{latex_right}"
        latex = f"{latex_left}{inside.unbroken_latex}{latex_right}"
        mathml = f"<mrow>{mathml_left}{inside.unbroken_mathml}{mathml_right if right else ''}</mrow>"
    return MathBox(latex, mathml, inside.width + 2, inside.is_tall)


def big_operator(sign: str, limits: Sequence[MathBox]) -> MathBox:
    """Sets a sign such as ∑, or a word such as `max`, with one or more lines of limits below it."""
    if len(limits) == 1:
        latex_limits, mathml_limits = limits[0].unbroken_latex, limits[0].unbroken_mathml
    else:
        latex_limits = r"\substack{" + r" \\ {}".join(limit.unbroken_latex for limit in limits) + "}"
        mathml_limits = _mathml_table([[limit] for limit in limits], "limits")
    if sign in _LATEX_COMMANDS:
        latex_sign, mathml_sign = _LATEX_COMMANDS[sign], f'<mo lspace="0" rspace="0">{sign}</mo>'
    else:
        latex_sign, mathml_sign = rf"\operatorname*{{{upright(sign).latex}}}", upright(sign).mathml
    mathml = f'<munder>{mathml_sign}{mathml_limits}</munder><mspace width="0.17em"/>'
    width = max(len(sign) + 2, *(_SCRIPT_SCALE * limit.width for limit in limits))
    return MathBox(f"{latex_sign}_{{{latex_limits}}}", mathml, width, is_tall=True)


def math_table(rows: Sequence[Sequence[MathBox]], environment: str) -> MathBox:
    """Sets `rows` of cells as a table, in the style of a LaTeX environment.

    `environment` is "cases", which has a brace on the left, or "pmatrix", which has round brackets on both sides.
    """
    is_cases = environment == "cases"
    body = r" \\ {}".join(" & ".join(cell.unbroken_latex for cell in row) for row in rows)
    width = sum(max(cell.width for cell in column) + 2 for column in zip(*rows, strict=True))
    left, right = ("{", "") if is_cases else ("(", ")")
    table = in_brackets(MathBox("", _mathml_table(rows, environment), is_tall=True), left, right)
    latex = rf"\begin{{{environment}}}{body}\end{{{environment}}}"
    return replace(table, latex=latex, width=width + 2, is_open=is_cases)


def _mathml_table(rows: Sequence[Sequence[MathBox]], css_class: str) -> str:
    """Returns an `<mtable>` element with these rows of cells."""
    lines = ("".join(f"<mtd>{cell.unbroken_mathml}</mtd>" for cell in row) for row in rows)
    return f'<mtable class="{css_class}">{"".join(f"<mtr>{line}</mtr>" for line in lines)}</mtable>'


def typeset_name(name: str, indices: Sequence[MathBox] = (), superscript: MathBox | None = None) -> MathBox:
    """Sets a model's `name` as a mathematical symbol if it reads as one, and otherwise as a word in italics.

    For example, `gamma` is γ, `tauK` and `tau_K` are τ with the subscript K, and `beta_hat` is β with a hat. The
    `indices` are added after any subscript of the name's own, and `superscript` after any star.
    """
    base, subscripts, superscripts = italic(name), [], []
    if symbol := _match_symbol(name):
        base = italic(_GREEK_BY_NAME.get(symbol["base"], symbol["base"]))
        if symbol["accent"]:
            base = _with_accent(base, symbol["accent"])
        if label := symbol["subscript"] or symbol["attached"]:
            subscripts.append(italic(_GREEK_BY_NAME[label]) if label in _GREEK_BY_NAME else upright(label))
        if symbol["star"]:
            superscripts.append(operator_sign("∗", 0))
    elif numbered := re.fullmatch(r"(\w+)_([0-9]+)", name):
        base, subscripts = italic(numbered[1]), [upright(numbered[2])]
    subscripts += indices
    if superscript:
        superscripts.append(superscript)
    below, above = (join_boxes(scripts) if scripts else None for scripts in (subscripts, superscripts))
    return with_scripts(base, below, above)


def is_word(name: str) -> bool:
    """Tells whether the name is set as a word, and not as one letter with scripts."""
    return _match_symbol(name) is None


def has_star(name: str) -> bool:
    """Tells whether the name is set with a star above it, as `p_star` is."""
    symbol = _match_symbol(name)
    return bool(symbol and symbol["star"])


def _match_symbol(name: str) -> re.Match[str] | None:
    """Splits `name` into a letter and its decorations, or returns None if the name reads as a word.

    The match has the groups `base`, `accent`, `star`, `subscript` and `attached`. The last is a subscript written with
    no underscore, as in `x1`.
    """
    symbol = _SYMBOL.fullmatch(name)
    if not symbol:
        return None
    is_greek = symbol["base"] in _GREEK_BY_NAME or symbol["base"] in GREEK
    attached, subscript = symbol["attached"], symbol["subscript"]
    # `x1` and `piX` are symbols, but `pivot` is a word.
    if attached and not (attached.isdigit() or (is_greek and attached[0].isupper())):
        return None
    return None if subscript and not is_greek and len(subscript) > _MAX_LATIN_SUBSCRIPT else symbol
