"""The manual's site builds strictly, and works when it is opened from disk with no network."""

import json
import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from urllib.parse import urlsplit

import pytest
from helpers import ROOT

# Runs the search page's scripts with just enough of a browser around them, and prints the links of the results.
SEARCH_IN_NODE = """
const [query, ...scripts] = process.argv.slice(1);
const nodes = [];
function node() {
  nodes.push({ append() {}, replaceChildren() {}, addEventListener() {}, dataset: {} });
  return nodes.at(-1);
}
const page = require("vm").createContext({
  URLSearchParams,
  console,
  document: { getElementById: node, createElement: node },
  window: { location: { search: "?" + new URLSearchParams({ q: query }) } },
});
for (const path of scripts) require("vm").runInContext(require("fs").readFileSync(path, "utf8"), page);
console.log(JSON.stringify(nodes.map((x) => x.href).filter(Boolean)));
"""


class Resources(HTMLParser):
    """The addresses that a browser loads along with a page. Links that a reader must click are not among them."""

    def __init__(self, page):
        super().__init__()
        self.addresses = []
        self.feed(page.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.addresses += [value for name, value in attrs if name == "src" or (tag, name) == ("link", "href")]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    pytest.importorskip("mkdocs")
    folder = tmp_path_factory.mktemp("site")
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "--strict", "-d", folder], cwd=ROOT, check=True)
    return folder


def pages(site):
    """Only a web server shows the page for error 404, so its addresses start from the server's root."""
    return [page for page in site.rglob("*.html") if page.name != "404.html"]


def search(site, query):
    if not shutil.which("node"):
        pytest.skip("needs Node.js")
    scripts = [x for x in Resources(site / "search.html").addresses if x.startswith("search/")]
    return json.loads(subprocess.check_output(["node", "-e", SEARCH_IN_NODE, "--", query, *scripts], cwd=site))


def test_pages_load_only_files_of_the_site(site):
    for page in pages(site):
        for address in Resources(page).addresses:
            assert not urlsplit(address).scheme and not address.startswith("/"), (page, address)
            assert (page.parent / address).is_file(), (page, address)


def test_style_sheets_load_nothing_from_a_host(site):
    for sheet in site.rglob("*.css"):
        assert not re.search(r"""(url\(|@import)\s*["']?(https?:)?//""", sheet.read_text("utf-8")), sheet


def test_no_script_needs_a_server(site):
    for script in (site / "search").glob("*.js"):
        assert not re.search(r"new Worker|fetch\(|XMLHttpRequest", script.read_text("utf-8")), script


def test_the_search_index_is_a_script_that_covers_every_page(site):
    assert "search/search_index.js" in Resources(site / "search.html").addresses
    script = (site / "search" / "search_index.js").read_text("utf-8")
    index = json.loads(script.removeprefix("const searchIndex = ").removesuffix(";\n"))
    written = {page.relative_to(ROOT / "docs").with_suffix(".html").as_posix() for page in ROOT.glob("docs/**/*.md")}
    assert written <= {entry["location"] for entry in index["docs"]}


@pytest.mark.parametrize("query", ["Levenberg-Marquardt steps", "levenb", "--verbose homotopy:"])
def test_search_finds_the_section(site, query):
    assert "background/solving.html#the-strategies" in search(site, query)


def test_search_needs_every_word(site):
    assert search(site, "homotopy xylophone") == []


def test_models_are_highlighted(site):
    page = (site / "background" / "derivation.html").read_text("utf-8")
    assert re.search(r'<span class="k\w?">maximize</span>', page)
    assert '<p class="file-name">nested.hfm</p>' in page


def test_mathematics_is_mathml(site):
    page = (site / "background" / "derivation.html").read_text("utf-8")
    assert 'display="block"' in page and 'display="inline"' in page and "<mfrac>" in page


def test_no_markup_is_left_unconverted(site):
    for page in pages(site):
        text = page.read_text("utf-8")
        assert not re.search(r"```|\$\$|arithmatex", text), page
        # The converter passes a LaTeX command that it does not know through as text.
        assert not any("\\" in formula for formula in re.findall(r"<math.*?</math>", text, re.DOTALL)), page


def test_a_shell_prompt_is_not_mathematics(site):
    assert '<span class="gp">$ </span>' in (site / "background" / "derivation.html").read_text("utf-8")


def test_the_trade_page_has_the_text_of_its_template():
    """The script that fills in the template is too slow to run here, so an edit to one file alone would go unseen."""
    page = (ROOT / "docs" / "replications" / "trade.md").read_text("utf-8")
    texts = re.split(r"\$\w+", (ROOT / "scripts" / "trade_page.md").read_text("utf-8"))
    assert page.startswith(texts[0]) and page.endswith(texts[-1])
    for text in texts:
        assert text in page
