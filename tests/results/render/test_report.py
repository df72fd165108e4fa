import base64
import os
import re
import shutil
import subprocess
import xml.etree.ElementTree as xml
from html.parser import HTMLParser
from pathlib import Path

import pandas as pd
import pytest
from helpers import load

MODEL = """model "Title </title><script>alert(1)</script>"
set firm[f] = {"<img src=x>", "b"}
param gamma = 4 "</td><script>alert(2)</script>"
param a = 1
param mu = 0
param size[f] = 1 if f == "<img src=x>" else 3
var Y > 0
market goods {
    var p[f], y[f] > 0
    sells y[f] at p[f]
    conduct monopolistic
    y[f] = size[f] * p[f]^-gamma
}
maximize profit[f] = (p[f] - 1 / a) * y[f] over y[f]
Y = sum(p[f] * y[f] for f in firm)
calibrate level { free a; match Y = 32 }
estimate average { free mu; moments size[f] - mu for f in firm }
scenario elastic { gamma = 11 }
scenario impossible { a = -1 }
report markup[f] = goods.markup[f]
figure sizes "<script>alert(3)</script>" { bars y[f] }
"""


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.rows, self.text = [], [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self.rows += [[]] if tag == "tr" else []

    def handle_endtag(self, tag):
        self.rows += [[""]] if tag == "tr" else []

    def handle_data(self, data):
        self.text += data
        if self.rows and data.strip():
            self.rows[-1].append(data.strip())

    def row(self, first):
        return next(row[1:] for row in self.rows if row[:1] == [first])


@pytest.fixture
def report(command):
    Path("m.hfm").write_text(MODEL)
    return lambda *options: command("report", "m.hfm", *options)


def test_the_page_shows_what_was_solved_and_what_was_not(report):
    assert report().status == 3
    page = Page(Path("m.html").read_text("utf-8"))
    assert page.row("baseline") == ["elastic"] and "impossible is not solved" in page.text
    assert page.row("markup") == ["by firm", "1.3333", "1.1000"]
    assert page.row("mu") == ["2", "0.707"] and page.row("Y")[0] == "32.0"
    assert next(row for row in page.rows if "level" in row)[-4:-1] == ["1", "32", "32"]
    assert page.row("a")[:2] == ["2.6667", "fitted"] and "the first-order condition of profit in y" in page.text

    assert all(f"<script>alert({at})</script>" in page.text for at in (1, 2, 3))
    assert not {"script", "link", "iframe"} & {tag for tag, _ in page.tags}
    (image,) = [own["src"] for _, own in page.tags if "src" in own]
    assert xml.fromstring(base64.b64decode(image.removeprefix("data:image/svg+xml;base64,"))).tag.endswith("svg")
    assert all(own["href"].startswith("#") for _, own in page.tags if "href" in own)


def test_it_replaces_only_its_own_page(report):
    options = ("--scenario", "baseline", "--out", "r.html")
    assert report(*options).status == report(*options, "--conduct", "goods=competitive").status == 0
    assert "conduct:competitive" in Page(Path("r.html").read_text("utf-8")).text
    Path("r.html").write_text("mine")
    assert report(*options).status == report("--out", "m.hfm").status == 2
    assert (Path("r.html").read_text(), Path("m.hfm").read_text()) == ("mine", MODEL)


MEASURE = """<script>onload = () => {
  const [top, bottom] = [...document.querySelector("mfrac").children].map(x => x.getBoundingClientRect());
  document.body.dataset.seen = [[...document.images].every(x => x.naturalWidth > 0), top.bottom <= bottom.top,
    document.documentElement.scrollWidth <= innerWidth];
}</script>"""


def test_a_browser_draws_the_figures_and_the_mathematics_on_a_narrow_screen(report, tmp_path):
    browser = shutil.which("chromium") or pytest.skip("chromium is absent")
    assert report("--scenario", "elastic").status == 0
    # The page forbids scripts, so the copy that measures itself allows one.
    text = (
        Path("m.html")
        .read_text("utf-8")
        .replace("default-src 'none';", "default-src 'none'; script-src 'unsafe-inline';")
    )
    Path("measured.html").write_text(text + MEASURE, "utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update "
    flags += "disable-sync window-size=500,800 dump-dom" + " no-sandbox" * (
        hasattr(os, "geteuid") and os.geteuid() == 0
    )
    arguments = [*(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path / 'profile'}"]
    shown = subprocess.run(
        [browser, *arguments, (tmp_path / "measured.html").as_uri()], capture_output=True, timeout=180
    )
    assert re.findall(rb'data-seen="(.*?)"', shown.stdout) == [b"true,true,true"]


def test_a_notebook_goes_from_a_cell_to_tables_and_a_figure(command, tmp_path, monkeypatch, capfd):
    shells = pytest.importorskip("IPython.core.interactiveshell")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    shell = shells.InteractiveShell(user_ns={"frame": pd.DataFrame({"name": ["a", "<b>"], "size": [1, 3]})})

    def shown(cell):
        outcome = shell.run_cell(cell)
        outcome.raise_error()
        return shell.display_formatter.format(outcome.result)[0]

    shell.display_formatter.active_types = shell.display_formatter.format_types
    try:
        shown("%load_ext hfdsl")
        cell = 'data firms = "none.csv"\nset firm[f] = firms.name\nparam gamma = 2\nvar y[f]\ny[f] = gamma * firms.size'
        model = shown(f"%%hfm mine firms=frame\n{cell}\nscenario more {{ gamma = 3 }}")
        assert "<mi>γ</mi>" in model["text/html"] and r"\gamma" in model["text/latex"]
        assert Page(shown("results = mine.solve(); results")["text/html"]).row("gamma") == ["2", "3"]
        assert Page(shown("results['more']")["text/html"]).row("y") == ["by firm", "6", "3 to 9"]
        assert shell.run_cell("results.table('y')").result.loc["<b>"].to_list() == pytest.approx([6, 9])
        assert "image/png" in shown("results.plot('bars y[f]')")
        capfd.readouterr()
        assert not shell.run_cell("%%hfm\nvar x\nx = z").success
        printed = "".join(capfd.readouterr())
        assert "cell:3:5: `z` is not declared" in printed and "Traceback" not in printed
    finally:
        shell.restore_sys_module_state()
        shell.cleanup()


def test_notes_stay_text_and_many_scenarios_are_all_shown():
    results = load(
        "param k = 0\nreport r = k\n" + "\n".join(f"scenario s{x} {{ k = {x} }}" for x in range(1, 11))
    ).solve()
    results.notes.append("`a < b` and <i>c</i>")
    page = Page(results._repr_html_())
    assert [row[1:] for row in page.rows if row[:1] == ["r"]] == [[*"012345"], [*"6789", "10"]]
    assert "a < b and <i>c</i>" in page.text and ("code", {}) in page.tags


def test_the_typeset_model_names_the_file_that_was_read(command):
    Path("m.hfm").write_text('data firms = "declared.csv"\nset firm[f] = rows(firms)\nreport x[f] = firms.sales')
    Path("mine.csv").write_text("sales\n1\n2\n")
    assert command("report", "m.hfm", "--data", "firms=mine.csv").status == 0
    typeset = Path("m.html").read_text("utf-8").partition('id="model"')[2].partition('id="sources"')[0]
    assert "mine.csv" in typeset and "declared.csv" not in typeset
