"""MkDocs hooks: the navigation, the examples' file names, and their colours."""

import re
from pathlib import Path

from mkdocs.structure.files import File
from pygments.formatters import HtmlFormatter

_STYLE = """
.codehilite pre { padding: 12px; overflow-x: auto; font-size: 12px; line-height: 1.45; }
.codehilite pre code { border: 0; padding: 0; background: none; color: inherit; font-size: inherit; }
.rst-content p.file-name { margin: 0 0 2px; font: bold 12px monospace; }
.rst-content table.docutils td { white-space: normal; }
.wy-nav-content { max-width: 1080px; }
"""


def on_config(config):
    """Each section of the index gives the pages that start its table's rows. A page that it lacks comes last."""
    folder = Path(config.docs_dir)
    nav, listed = [{"Home": "index.md"}], {"index.md"}
    for section in re.split(r"^## ", (folder / "index.md").read_text("utf-8"), flags=re.MULTILINE)[1:]:
        links = re.findall(r"^\| \[(.+?)\]\(([\w/-]+\.md)\)", section, re.MULTILINE)
        nav.append({section.partition("\n")[0]: [{title: page} for title, page in links]})
        listed.update(page for _, page in links)
    others = sorted(page.name for page in folder.glob("*.md") if page.name not in listed)
    config.nav = [*nav, {"More": others}] if others else nav


def on_files(files, config):
    colours = HtmlFormatter(style="friendly").get_style_defs(".codehilite")
    files.append(File.generated(config, "highlighting.css", content=colours + _STYLE))


def on_page_markdown(markdown, **_):
    """Python-Markdown takes no file name after a fence's language."""
    return re.sub(r"^```(\w+) (\S+)$", r'<p class="file-name">\2</p>\n\n```\1', markdown, flags=re.MULTILINE)
