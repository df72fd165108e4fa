"""Writes a typeset model as LaTeX: a document that needs only amsmath and geometry, or one formula for a notebook."""

from collections.abc import Sequence

from hfdsl.model.check.scenarios import BASELINE
from hfdsl.model.ir.model import CheckedModel
from hfdsl.results.files.formats import escape_latex
from hfdsl.syntax import ast
from .outline import TypesetLine, TypesetSection, typeset_conditions, typeset_model

_PREAMBLE = r"""\documentclass[11pt]{article}
\usepackage[margin=1in]{geometry}
\usepackage{amsmath}
% \statement[indent]{formula}{note}: a line that may break, with its note at the right margin.
\newcommand{\statement}[3][1em]{{\par\raggedright\lineskiplimit=3pt\lineskip=3pt\leftskip=#1\hangindent=2em
  \noindent$\displaystyle#2$\hspace{0pt plus 1fill}\penalty50\quad\null\nobreak\hfill{\small\itshape#3}\par\medskip}}
\begin{document}"""


def latex_document(nodes: Sequence[ast.Node], model: CheckedModel, scenario: str) -> str:
    """Returns a complete LaTeX document that shows a model's declarations `nodes`, and then its derived conditions.

    The conditions are derived from `model`, which is the checked model of the scenario whose name is `scenario`.
    """
    title, sections = escape_latex(model.title), typeset_model(nodes)
    if derived := [line for condition in typeset_conditions(nodes, model) for line in condition]:
        heading = "Derived conditions" + (f", in {scenario}" if scenario != BASELINE else "")
        sections.append(TypesetSection(heading, derived))
    lines = [_PREAMBLE, *([rf"\begin{{center}}\Large {title}\end{{center}}"] if title else [])]
    for section in sections:
        lines += ["", rf"\subsection*{{{escape_latex(section.title)}}}", *map(_document_line, section.lines)]
    return "\n".join([*lines, "", r"\end{document}", ""])


def _document_line(line: TypesetLine) -> str:
    """Returns the LaTeX for one line of the document: a block's heading, or a formula with its note at the margin."""
    if line.heading:
        return rf"\noindent\hspace{{1em}}\textbf{{{escape_latex(line.heading)}}}\par\nopagebreak\smallskip"
    indent = "[2.5em]" if line.is_indented else ""
    return rf"\statement{indent}{{{line.formula.as_latex()}}}{{{escape_latex(line.note)}}}"


def latex_for_notebook(nodes: Sequence[ast.Node]) -> str:
    """Returns the declarations as one displayed `aligned` formula, which a notebook's MathJax can show."""
    rows = []
    for section in typeset_model(nodes):
        rows.append(rf"&\textbf{{{escape_latex(section.title)}}}")
        for line in section.lines:
            indent = r"\quad \quad " if line.is_indented else r"\quad "
            formula = rf"\textit{{{escape_latex(line.heading)}}}" if line.heading else line.formula.as_latex()
            rows.append("&" + indent + formula.replace(r"\allowbreak ", ""))
    return "$$\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}$$"
