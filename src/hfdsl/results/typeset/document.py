"""A model as a LaTeX document. It needs only amsmath and geometry."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

from hfdsl.model.check.scenarios import BASELINE
from hfdsl.model.ir.model import Model
from hfdsl.results.files.escaping import latex_text
from hfdsl.syntax import ast as t
from .outline import Line, Section, conditions, outline

_PREAMBLE = r"""\documentclass[11pt]{article}
\usepackage[margin=1in]{geometry}
\usepackage{amsmath}
% \statement[indent]{formula}{note}: a line that may break, with its note at the right margin.
\newcommand{\statement}[3][1em]{{\par\raggedright\lineskiplimit=3pt\lineskip=3pt\leftskip=#1\hangindent=2em
  \noindent$\displaystyle#2$\hspace{0pt plus 1fill}\penalty50\quad\null\nobreak\hfill{\small\itshape#3}\par\medskip}}
\begin{document}"""


def document(nodes: Sequence[t.Node], model: Model, scenario: str) -> str:
    """The declarations, and then the conditions derived from `model`, which is the scenario's."""
    title, sections = latex_text(model.title), outline(nodes)
    if derived := [line for block in conditions(nodes, model) for line in block]:
        sections.append(Section("Derived conditions" + (f", in {scenario}" if scenario != BASELINE else ""), derived))
    lines = [_PREAMBLE, *([rf"\begin{{center}}\Large {title}\end{{center}}"] if title else [])]
    for section in sections:
        lines += ["", rf"\subsection*{{{latex_text(section.title)}}}", *_statements(section.lines)]
    return "\n".join([*lines, "", r"\end{document}", ""])


def aligned(nodes: Sequence[t.Node]) -> str:
    """One displayed formula, for a notebook's MathJax."""
    rows = []
    for section in outline(nodes):
        rows.append(rf"&\textbf{{{latex_text(section.title)}}}")
        for line in section.lines:
            formula = rf"\textit{{{latex_text(line.heading)}}}" if line.heading else line.formula.as_latex()
            rows.append("&" + r"\quad " * (1 + line.inside) + formula.replace(r"\allowbreak ", ""))
    return "$$\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}$$"


def _statements(lines: Iterable[Line]) -> Iterator[str]:
    for line in lines:
        if line.heading:
            yield rf"\noindent\hspace{{1em}}\textbf{{{latex_text(line.heading)}}}\par\nopagebreak\smallskip"
        else:
            yield rf"\statement{'[2.5em]' * line.inside}{{{line.formula.as_latex()}}}{{{latex_text(line.note)}}}"
