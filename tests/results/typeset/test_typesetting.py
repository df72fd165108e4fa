import re
import xml.etree.ElementTree as xml
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import hfdsl
from hfdsl.errors import Source
from hfdsl.model.check.checker import check_model
from hfdsl.model.check.includes import read_statements
from hfdsl.results.typeset.document import latex_document
from hfdsl.results.typeset.formulas import FormulaTypesetter
from hfdsl.results.typeset.outline import typeset_conditions, typeset_model
from hfdsl.support.resources import bundled_models
from hfdsl.syntax.parser import parse


def box(text):
    return FormulaTypesetter(sets=["firm"])(parse(Source("test", f"let z = {text}"))[0].value)


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("gamma * γ", r"\gamma \,\gamma"),
        ("tauK[f]^2", r"\tau_{\text{K},f}^{2}"),
        ("beta_hat + pivot", r"\hat{\beta}+\mathit{pivot}"),
        ("(a + b) / (c * Omega)", r"\dfrac{a+b}{c\,\Omega}"),
        ("x^(1 / (1 - rho))", r"x^{1/(1-\rho)}"),
        ("baseline.Y^2", r"(Y^{\text{baseline}})^{2}"),
        ("a - -b", "a-(-b)"),
        ("2 * 1.5e-9", r"2\cdot 1.5\times 10^{-9}"),
        ("sum(a[f] + 1 for f in firm) * b", r"\left(\sum_{f\in \text{firm}}(a_{f}+1)\right)\,b"),
        ("a if b >= 1 else c", r"\begin{cases}a & \text{if}\ b\ge 1 \\ {}c & \text{otherwise}\end{cases}"),
    ],
)
def test_latex(text, latex):
    assert box(text).as_latex() == latex


def read(node):
    """MathML as a reader takes it, in Python's notation."""
    parts = [read(child) for child in node]
    if node.tag in ("mfrac", "msup"):
        return f"(({parts[0]}){'/' if node.tag == 'mfrac' else '**'}({parts[1]}))"
    return "*" if node.tag == "mspace" else (node.text or "").replace("−", "-").replace("·", "*") + "".join(parts)


ARITHMETIC = st.recursive(
    st.sampled_from(["a", "b", "2", "three"]),
    lambda part: st.one_of(
        st.tuples(part, st.sampled_from(" + | - | * | / | * -| / -| - -".split("|")), part).map("".join),
        part.map("({})".format),
        st.tuples(part, part).map(lambda pair: "(({})^({}))".format(*pair)),
    ),
    max_leaves=25,
)


@given(ARITHMETIC)
def test_what_is_set_means_what_was_written(text):
    shown = read(xml.fromstring(f"<p>{box(text).as_html()}</p>"))
    names = {"a": 1.1 + 0.1j, "b": 0.7 + 0.3j, "three": 1.3 - 0.2j}
    try:
        expected = eval(text.replace("^", "**"), names)
    except (ZeroDivisionError, OverflowError):
        return
    assert eval(shown.replace("^", "**"), names) == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize("name", ["oligopoly", "selection", "superstars", "melitz_trade", "returns_to_scale"])
def test_a_bundled_model_compiles_and_fits_the_page(name, pdflatex, tmp_path):
    nodes = read_statements(bundled_models()[name])
    model = check_model(nodes)[0]
    text = pdflatex(latex_document(nodes, model, "baseline"))
    assert "Derived conditions" in text and "first-order condition" in text
    excess = re.findall(r"Overfull \\hbox \(([\d.]+)pt", (tmp_path / "compiled.log").read_text(errors="replace"))
    assert max(map(float, excess), default=0) < 30


def test_a_continuum_shows_its_conditions_before_any_integral():
    nodes = read_statements(bundled_models()["selection"])
    markup = next(typeset_conditions(nodes, check_model(nodes)[0]))[-1]
    assert markup.formula.as_latex().startswith(r"\mathit{markup}_{f}^{\text{goods}}=\dfrac{1}{1-\dfrac{1}{\eta}}")


def test_every_bundled_model_is_well_formed_mathml():
    for path in (path for name, path in bundled_models().items() if "/" not in name):
        html = "".join(x.formula.as_html() for section in typeset_model(read_statements(path)) for x in section.lines)
        arity = {"mfrac": 2, "msub": 2, "msup": 2, "munder": 2, "mover": 2, "msubsup": 3}
        assert html and all(len(x) == arity.get(x.tag, len(x)) for x in xml.fromstring(f"<p>{html}</p>").iter()), path


AWKWARD = r"""model "100% of R&D: $1 #2 {a}_b ~ ^ \input{/none}"
set région[é] = {"a_b", "\end{document}"}
param γ_1 = 2 "_ & \write18{x} %"
param 税 = 1 if γ_1 > 1 else 2
var _x_[é], µ > 0
a_label: _x_[é] = γ_1 * 税 * (é == "\end{document}")^2 + 1
µ = _x_["a_b"]
"""


def test_compile_writes_latex_in_which_text_stays_text(command, pdflatex):
    Path("m.hfm").write_text(AWKWARD, "utf-8")
    assert command("compile", "m.hfm", "--out", "m.tex").status == 0
    text = pdflatex(Path("m.tex").read_text("utf-8"))
    assert all(part in text for part in ("100% of R&D: $1 #2", r"\input{/none}", r"\write18{x} %", "a label", "γ"))


@pytest.mark.parametrize("name", ["m.tex", "m.casadi"])
def test_compile_replaces_only_its_own_file(command, name):
    Path("m.hfm").write_text("var x > 0\nx = 2")
    assert [command("compile", "m.hfm", "--out", name).status for _ in range(2)] == [0, 0]
    mine = "% mine\n" + (Path(name).read_text() if name == "m.tex" else "")
    Path(name).write_text(mine)
    finished = command("compile", "m.hfm", "--out", name)
    assert finished.status == 2 and "not overwritten" in finished.err and Path(name).read_text() == mine


def test_nested_ces_markups_are_written_as_in_the_papers(command):
    printed = [command("compile", "oligopoly", "--scenario", name).out for name in ("baseline", "bertrand")]
    assert "(1 - share_1[f]) / gamma + share_1[f] / theta" in printed[0]
    assert "(1 - share_1[f]) * gamma + share_1[f] * theta" in printed[1]


def test_an_integral_ends_at_its_differential():
    value = parse(Source("test", "let z = sum(a[f] for f in firm) + b"))[0].value
    assert FormulaTypesetter(continuum_letters=["f"])(value).as_latex().endswith(r"a_{f}\,\text{d}f+b")


def test_a_long_markup_is_printed_in_parts_that_add_up_to_it(command):
    lines = command("compile", "blocks/translog").out.partition("\n\n")[0].splitlines()
    assert max(map(len, lines)) < 1000
    check = "report error = max(abs(printed[f] - goods.markup[f]) for f in firm)"
    text = "\n".join(lines).replace("goods.markup", "let printed")
    Path("m.hfm").write_text(f'model "Check" extends "blocks/translog"\n{text}\n{check}')
    assert hfdsl.load("m.hfm").solve(scenarios=[])["baseline"]["error"] < 1e-10


def test_a_continuum_is_printed_with_its_sums_as_written(command):
    printed = command("compile", "melitz_trade").out
    assert "`p`, on a continuum" in printed and "P[j]^(1 - eta) = sum(" in printed and "log_ndtr" not in printed
