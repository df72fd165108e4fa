"""MkDocs hooks: the navigation, the examples' file names and colours, mathematics, and search.

The site must work when it is opened from disk with no network. So mathematics becomes MathML, which browsers typeset
themselves, and the search page loads its index as a script.
"""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File
from pygments.formatters import HtmlFormatter

_STYLE = """
.codehilite pre { padding: 12px; overflow-x: auto; font-size: 12px; line-height: 1.45; }
.codehilite pre code { border: 0; padding: 0; background: none; color: inherit; font-size: inherit; }
.rst-content p.file-name { margin: 0 0 2px; font: bold 12px monospace; }
.rst-content table.docutils td { white-space: normal; }
.wy-nav-content { max-width: 1080px; }
math { font-family: "Latin Modern Math", "STIX Two Math", "Cambria Math", math; font-size: 1.1em; }
math[display="block"] { margin-bottom: 24px; padding: 4px 0; overflow-x: auto; }
"""

# How the extension `arithmatex` marks a formula: a span within a line, and a div for a displayed one.
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_SEARCH_SCRIPTS = ("search/lunr.js", "search/search_index.js", "search/offline.js")


def on_config(config):
    """Each section of the index gives the pages that start its table's rows. A page that it lacks comes last."""
    folder = Path(config.docs_dir)
    nav, listed = [{"Home": "index.md"}], {"index.md"}
    for section in re.split(r"^## ", (folder / "index.md").read_text("utf-8"), flags=re.MULTILINE)[1:]:
        links = re.findall(r"^\| \[(.+?)\]\(([\w/-]+\.md)\)", section, re.MULTILINE)
        nav.append({section.partition("\n")[0]: [{title: page} for title, page in links]})
        listed.update(page for _, page in links)
    others = sorted({page.relative_to(folder).as_posix() for page in folder.rglob("*.md")} - listed)
    config.nav = [*nav, {"More": others}] if others else nav
    config.extra_javascript.remove("search/main.js")


def on_files(files, config):
    colours = HtmlFormatter(style="friendly").get_style_defs(".codehilite")
    files.append(File.generated(config, "highlighting.css", content=colours + _STYLE))
    search = Path(__file__).with_name("docs_search.js").read_text("utf-8")
    files.append(File.generated(config, "search/offline.js", content=search))


def on_page_markdown(markdown, **_):
    """Python-Markdown takes no file name after a fence's language."""
    return re.sub(r"^```(\w+) (\S+)$", r'<p class="file-name">\2</p>\n\n```\1', markdown, flags=re.MULTILINE)


def on_page_content(content, **_):
    """Turns each formula from LaTeX into MathML."""

    def typeset(formula):
        return convert(html.unescape(formula[2]).strip(), display="block" if formula[1] == "div" else "inline")

    return _FORMULA.sub(typeset, content)


def on_post_template(output, template_name, **_):
    """Adds the search scripts to the search page, which is the only page that needs them."""
    if template_name != "search.html":
        return output
    scripts = "".join(f'<script src="{path}"></script>\n' for path in _SEARCH_SCRIPTS)
    return output.replace("</body>", scripts + "</body>")


@event_priority(-100)
def on_post_build(config):
    """Rewrites the index as a script, after the search plugin has written it as JSON."""
    folder = Path(config.site_dir) / "search"
    index = (folder / "search_index.json").read_text("utf-8")
    (folder / "search_index.js").write_text(f"const searchIndex = {index};\n", "utf-8")
    for unused in ("search_index.json", "main.js", "worker.js"):
        (folder / unused).unlink(missing_ok=True)
