"""Runs the examples of each page, in order, in one folder, and holds the references to what the code offers.

A block fenced as `hfm NAME`, `csv NAME` or `yaml NAME` is saved under that name. Each model must solve, and a report
that ends in `# = VALUE` must have that value in the baseline. Each `$ hfdsl` line must succeed and print the lines that
follow it, but for `...`. If it ends in `# exits with N` it must fail so, and the model that it names need not solve. A
block fenced as `diff PATH` changes a copy of the source, which solves the models after it.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT

import hfdsl
from hfdsl.cli.main import COMMANDS
from hfdsl.model.resolve.calls import BUILT_IN_FUNCTIONS
from hfdsl.model.resolve.draws import DISTRIBUTIONS
from hfdsl.syntax.keywords import CONDUCTS, CONTEXTUAL_WORDS, RESERVED_WORDS

FENCE = re.compile(r"^```(\w*) ?(\S*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
# Shell commands need other programs, and text is not code.
NOT_RUN = ("sh", "text")
DOCS = ROOT / "docs"
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(DOCS.rglob("*.md")))
    if any(kind not in NOT_RUN for kind, _, _ in FENCE.findall(page.read_text("utf-8")))
]
COPY = Path("changed")
# For each statement of the grammar, the page of docs/reference that describes it.
STATEMENT_PAGES = {
    "title": "extends.md",
    "data": "data.md",
    "set": "sets.md",
    "parameter": "parameters.md",
    "draws": "draws.md",
    "wedge": "wedges.md",
    "variables": "variables.md",
    "let": "let.md",
    "function": "functions.md",
    "report": "reports.md",
    "market": "markets.md",
    "maximize": "maximize.md",
    "equation": "equations.md",
    "complementarity": "complementarity.md",
    "requirement": "requirements.md",
    "conduct_change": "conduct.md",
    "calibrate": "calibrate.md",
    "estimate": "estimate.md",
    "scenario": "scenarios.md",
    "directive": "figures.md",
    "first_point": "start.md",
}
WORDS = {*RESERVED_WORDS, *CONTEXTUAL_WORDS, *CONDUCTS, *BUILT_IN_FUNCTIONS, *DISTRIBUTIONS}


def solved(path):
    if not COPY.exists():
        return hfdsl.load(path).solve()["baseline"]
    environment = {**os.environ, "PYTHONPATH": str(COPY / "src")}
    printed = subprocess.check_output([sys.executable, "-m", "hfdsl", "solve", path, "--json"], env=environment)
    return json.loads(printed)["scenarios"]["baseline"]["values"]


def check_model(path):
    result = solved(path)
    for name, printed in re.findall(r"^report (\S+) =.*# = (\S+)", path.read_text("utf-8"), re.MULTILINE):
        assert result[name] == pytest.approx(float(printed), abs=0.51 * 10 ** -len(printed.partition(".")[2])), name


def check_commands(text, command):
    assert text.startswith("$ ") and not re.search(r"^\$ (?!hfdsl)", text, re.MULTILINE), "Fence it as `sh`."
    for line, expected in re.findall(r"^\$ hfdsl (.*)\n((?:(?!\$ ).*\n)*)", text, re.MULTILINE):
        finished = command(*shlex.split(line, comments=True))
        status = re.search(r"# exits with (\d)$", line)
        assert finished.status == (int(status[1]) if status else 0), finished.err
        for shown in (x for x in expected.splitlines() if x.strip() != "..."):
            assert " ".join(shown.split()) in " ".join((finished.out + finished.err).split())


def change_source(name, diff):
    if not COPY.exists():
        for folder in ("src", "grammar"):
            shutil.copytree(ROOT / folder, COPY / folder)
    text = (COPY / name).read_text("utf-8")
    old, new = ("".join(line[1:] for line in diff.splitlines(True) if line[0] != other) for other in "+-")
    assert not old or text.count(old) == 1, old
    (COPY / name).write_text(text.replace(old, new) if old else text + new, "utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_examples(page, command):
    names, whole = {}, page.read_text("utf-8")
    faulty = re.findall(r"^\$ hfdsl \w+ (\S+).*# exits with \d$", whole, re.MULTILINE)
    for kind, name, text in FENCE.findall(whole):
        if kind == "console":
            check_commands(text, command)
        elif kind == "python":
            exec(text, names)
        elif kind == "diff":
            change_source(name, text)
        elif kind not in NOT_RUN:
            assert kind in ("hfm", "csv", "yaml"), f"Nothing runs this block:\n{text}"
            path = Path(name or "example.hfm")
            path.write_text(text, "utf-8")
            if kind == "hfm" and name not in faulty:
                check_model(path)


def code_in(page):
    return " ".join(re.findall(r"`[^`\n]+`", (DOCS / page).read_text("utf-8")))


def words_in_code(page):
    """The words in a page's inline code and in its fenced blocks."""
    blocks = (text for _, _, text in FENCE.findall((DOCS / page).read_text("utf-8")))
    return set(re.findall(r"\w+", " ".join([code_in(page), *blocks])))


def test_the_overview_names_every_word():
    assert WORDS - words_in_code("reference/language.md") == set()


def test_every_word_is_on_a_reference_page_besides_the_overview():
    pages = {page.name for page in DOCS.glob("reference/*.md")} - {"language.md", "glossary.md", "syntax.md"}
    assert WORDS.difference(*(words_in_code(f"reference/{page}") for page in pages)) == set()


def test_every_statement_has_a_reference_page_with_an_example():
    grammar = (ROOT / "grammar" / "hfm.lark").read_text("utf-8")
    statements = re.search(r"^_declaration:(.*?)\n\n", grammar, re.MULTILINE | re.DOTALL)[1]
    assert set(re.findall(r"\w+", statements)) == set(STATEMENT_PAGES)
    overview = (DOCS / "reference" / "language.md").read_text("utf-8")
    for page in STATEMENT_PAGES.values():
        assert f"]({page}" in overview, page
        assert "```hfm" in (DOCS / "reference" / page).read_text("utf-8"), page


def test_the_index_lists_every_page_once():
    """The site's navigation is made from the links that start the rows of the index."""
    listed = re.findall(r"^\| \[.+?\]\(([\w/-]+\.md)\)", (DOCS / "index.md").read_text("utf-8"), re.MULTILINE)
    assert sorted([*listed, "index.md"]) == sorted(page.relative_to(DOCS).as_posix() for page in DOCS.rglob("*.md"))


def test_the_commands_page_has_every_option_and_no_other(command):
    helps = [command("--help").out, *(command(name, "--help").out for name in COMMANDS)]
    offered = set(re.findall(r"^  (?:-h, )?(--[\w-]+)", "\n".join(helps), re.MULTILINE))
    assert set(re.findall(r"--[a-z][\w-]*", code_in("reference/commands.md"))) == offered
    assert all(f"`hfdsl {name}" in code_in("reference/commands.md") for name in COMMANDS)


def test_the_map_of_modules_lists_every_folder_and_names_only_what_exists():
    page, source = (DOCS / "developers" / "modules.md").read_text("utf-8"), ROOT / "src" / "hfdsl"
    rows = dict(re.findall(r"^\| `([\w/]+)/` \|.*\| (.*) \|$", page, re.MULTILINE))
    with_code = {path.parent for path in source.rglob("*.py") if path.name != "__init__.py"} - {source}
    assert {source / folder for folder in rows} == with_code
    for folder, names in rows.items():
        text = "\n".join(path.read_text("utf-8") for path in (source / folder).glob("*.py"))
        defined = re.findall(r"^(?:def |class )?(\w+)", text, re.MULTILINE)
        assert set(re.findall(r"\w+", names)) <= set(defined), folder
    for path in re.findall(r"`([\w/]+(?:/|\.py|\.lark))`", page):
        assert (source / path).exists() or (ROOT / path).exists(), path
