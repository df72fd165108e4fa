"""Runs the examples of each page, in order, in one folder.

A block fenced as `hfm NAME` or `csv NAME` is saved under that name. Each model must solve, and a report that ends in
`# = VALUE` must have that value in the baseline. Each `$ hfdsl` line must succeed and print the lines that follow it.
"""

import re
import shlex
from pathlib import Path

import pytest
from support import ROOT

import hfdsl

FENCE = re.compile(r"^```(hfm|csv|yaml|console|python) ?(\S*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if FENCE.search(page.read_text("utf-8"))
]


def check_model(path):
    result = hfdsl.load(path).solve()["baseline"]
    for name, printed in re.findall(r"^report (\w+) =.*# = (\S+)", path.read_text("utf-8"), re.MULTILINE):
        assert result[name] == pytest.approx(float(printed), abs=0.51 * 10 ** -len(printed.partition(".")[2])), name


def check_commands(text, command):
    for line, expected in re.findall(r"^\$ hfdsl (.*)\n((?:[^$].*\n)*)", text, re.MULTILINE):
        finished = command(*shlex.split(line))
        assert finished.status == 0, finished.err
        for shown in expected.splitlines():
            assert " ".join(shown.split()) in " ".join(finished.out.split())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, command):
    names = {}
    for kind, name, text in FENCE.findall(page.read_text("utf-8")):
        if kind == "console":
            check_commands(text, command)
        elif kind == "python":
            exec(text, names)
        else:
            path = Path(name or "example.hfm")
            path.write_text(text, "utf-8")
            if kind == "hfm":
                check_model(path)
