"""Pieces of a formula, each set in LaTeX and in MathML at once.

Neither breaks a line inside a fraction or between brackets that stretch. So a box knows its rough width, in
characters, and a wide one is set flat, with places to break.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from html import escape

from hfdsl.results.files.escaping import GREEK, latex_text

WIDEST = 56
_BREAK, _SMALL = "\0", 0.75
_COMMANDS = {
    "−": "-", "·": r"\cdot ", "×": r"\times ", "≤": r"\le ", "≥": r"\ge ", "≠": r"\ne ", "∈": r"\in ", "∼": r"\sim ",
    "≡": r"\equiv ", "⊥": r"\perp ", "←": r"\leftarrow ", "∣": r"\mid ", "∑": r"\sum", "∏": r"\prod", "∫": r"\int",
    "∞": r"\infty ", "…": r"\dots ", "{": r"\{", "}": r"\}", "⌊": r"\lfloor ", "⌋": r"\rfloor ", "⌈": r"\lceil ",
    "⌉": r"\rceil ", "^": r"\mathbin{\hat{}}", "∗": "*", **{letter: f"\\{name} " for letter, name in GREEK.items()},
}  # fmt: skip
ACCENTS = {"hat": "ˆ", "bar": "¯", "tilde": "˜"}


@dataclass(frozen=True)
class Box:
    """An `open` box, such as a sum, would seem to take in a factor that followed it."""

    latex: str = ""
    mathml: str = ""
    width: float = 0
    tall: bool = False
    open: bool = False

    def as_latex(self) -> str:
        return self.latex.replace(_BREAK, r"\allowbreak " if self.width > WIDEST else "").strip()

    def as_html(self) -> str:
        return "".join(f'<math displaystyle="true">{piece}</math>' for piece in self.mathml.split(_BREAK) if piece)

    @property
    def _tex(self) -> str:
        return self.latex.replace(_BREAK, "").strip()

    @property
    def _row(self) -> str:
        return f"<mrow>{self.mathml.replace(_BREAK, '')}</mrow>"


COMMA = Box(f",{_BREAK}", f'<mo lspace="0" rspace="0.17em">,</mo>{_BREAK}', 1)
THIN = Box(rf"\,{_BREAK}", f'<mspace width="0.14em"/>{_BREAK}', 0.3)
GAP = Box(rf"\quad {_BREAK}", f'<mspace width="1em"/>{_BREAK}', 2)


def row(*boxes: Box) -> Box:
    latex, mathml = "".join(x.latex for x in boxes), "".join(x.mathml for x in boxes)
    return Box(latex, mathml, sum(x.width for x in boxes), any(x.tall for x in boxes), bool(boxes) and boxes[-1].open)


def joined(boxes: Iterable[Box], between: Box = COMMA) -> Box:
    return row(*[part for box in boxes for part in (between, box)][1:])


def italic(name: str) -> Box:
    if len(name) == 1 and (name.isascii() or name in _COMMANDS) and name != "_":
        upright = ' mathvariant="normal"' if name.isupper() and not name.isascii() else ""
        return Box(_COMMANDS.get(name, name), f"<mi{upright}>{escape(name)}</mi>", 1.2)
    command = "mathit" if name.isascii() else "textit"
    return Box(rf"\{command}{{{latex_text(name)}}}", f'<mi class="word">{escape(name)}</mi>', len(name))


def upright(text: str) -> Box:
    return Box(rf"\text{{{latex_text(text)}}}", f"<mtext>{escape(text.replace(chr(0), ''))}</mtext>", len(text))


def digits(text: str) -> Box:
    return Box(text, f"<mn>{text}</mn>", len(text))


def words(text: str) -> Box:
    """Prose within a formula. It keeps a space at either end."""
    space = Box(rf"\ {_BREAK}", f'<mspace width="0.33em"/>{_BREAK}', 0.7)
    return joined((upright(word) if word else Box() for word in text.split(" ")), space)


def operator(sign: str, space: float = 0.25) -> Box:
    """`space` is on each side, in ems; LaTeX chooses its own."""
    mathml = f'<mo lspace="{space}em" rspace="{space}em" stretchy="false">{escape(sign)}</mo>'
    return Box(_COMMANDS.get(sign, sign) + _BREAK * (sign == "/"), mathml + _BREAK * bool(space), 1.4 + 4 * space)


def accented(base: Box, accent: str) -> Box:
    mathml = f'<mover accent="true">{base._row}<mo stretchy="false">{ACCENTS[accent]}</mo></mover>'
    return Box(rf"\{accent}{{{base._tex}}}", mathml, base.width)


def scripted(base: Box, below: Box | None = None, above: Box | None = None) -> Box:
    scripts = [(mark, box) for mark, box in (("_", below), ("^", above)) if box]
    if not scripts:
        return base
    latex = base.latex.strip() + "".join(f"{mark}{{{box._tex}}}" for mark, box in scripts)
    tag = "msubsup" if below and above else "msub" if below else "msup"
    # Of a base that may break, the last piece carries the scripts.
    before, found, last = base.mathml.rpartition(_BREAK)
    mathml = f"{before}{found}<{tag}><mrow>{last}</mrow>{''.join(box._row for _, box in scripts)}</{tag}>"
    return Box(latex, mathml, base.width + _SMALL * max(box.width for _, box in scripts), base.tall)


def fraction(top: Box, bottom: Box) -> Box:
    """A fraction within a fraction keeps its size."""
    mathml = f'<mfrac displaystyle="true">{top._row}{bottom._row}</mfrac>'
    return Box(rf"\dfrac{{{top._tex}}}{{{bottom._tex}}}", mathml, max(top.width, bottom.width) + 1, True)


def root(inside: Box) -> Box:
    return Box(rf"\sqrt{{{inside._tex}}}", f"<msqrt>{inside._row}</msqrt>", inside.width + 2, inside.tall)


def fenced(inside: Box, left: str = "(", right: str = ")") -> Box:
    first, last = (_COMMANDS.get(mark, mark) or "." for mark in (left, right))
    stretchy = inside.tall and inside.width <= WIDEST
    marks = [f'<mo lspace="0" rspace="0" stretchy="{str(stretchy).lower()}">{mark}</mo>' for mark in (left, right)]
    if inside.width > WIDEST:
        latex, mathml = rf"\bigl{first}{inside.latex}\bigr{last}", f"{marks[0]}{inside.mathml}{_BREAK}{marks[1]}"
    else:
        latex = rf"\left{first}{inside._tex}\right{last}" if stretchy else f"{first}{inside._tex}{last}"
        mathml = f"<mrow>{marks[0]}{inside._row}{marks[1] if right else ''}</mrow>"
    return Box(latex, mathml, inside.width + 2, inside.tall)


def limited(sign: str, limits: Sequence[Box]) -> Box:
    """A sum's sign, or a word such as `max`, over its limits."""
    below = limits[0]._tex if len(limits) == 1 else r"\substack{" + r" \\ {}".join(x._tex for x in limits) + "}"
    latex = _COMMANDS.get(sign) or rf"\operatorname*{{{upright(sign).latex}}}"
    head = f'<mo lspace="0" rspace="0">{sign}</mo>' if sign in _COMMANDS else upright(sign).mathml
    under = limits[0]._row if len(limits) == 1 else _table([[limit] for limit in limits], "limits")
    width = max(len(sign) + 2, *(_SMALL * limit.width for limit in limits))
    return Box(f"{latex}_{{{below}}}", f'<munder>{head}{under}</munder><mspace width="0.17em"/>', width, True)


def grid(rows: Sequence[Sequence[Box]], kind: str) -> Box:
    """`kind` is `cases` or `pmatrix`."""
    body = r" \\ {}".join(" & ".join(cell._tex for cell in cells) for cells in rows)
    width = sum(max(cell.width for cell in column) + 2 for column in zip(*rows, strict=True))
    table = fenced(Box("", _table(rows, kind), 0, True), *(("{", "") if kind == "cases" else "()"))
    return replace(table, latex=rf"\begin{{{kind}}}{body}\end{{{kind}}}", width=width + 2, open=kind == "cases")


def _table(rows: Sequence[Sequence[Box]], kind: str) -> str:
    lines = ("".join(f"<mtd>{cell._row}</mtd>" for cell in cells) for cells in rows)
    return f'<mtable class="{kind}">{"".join(f"<mtr>{line}</mtr>" for line in lines)}</mtable>'
