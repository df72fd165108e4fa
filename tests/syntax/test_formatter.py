import os
import re
from pathlib import Path

import pytest
from helpers import link

from hfdsl.errors import Source
from hfdsl.support.resources import bundled_models
from hfdsl.syntax.formatter import format_source
from hfdsl.syntax.parser import parse, read_source

UNTIDY = """

#  Kept  as is
model   "A # title"
set c [ i,j ]={ "a" ,
"b"
}
set t[k]=0 .. T-1
param x[i]=− 2**-1*f (1,w=2)in[0,1)        "lined up"   # too
param (u,v)~mvnormal( [0,0],[[1,0],[0,1]] )



market m
{ # why
var p,y>0;sells y at p
\t# inside
      d :y=-p+
  # between
  baseline . z[k-1]if not(a<=b)#tight
  }
scenario s{m.conduct=bertrand}
calibrate{ }"""
TIDY = """#  Kept  as is
model "A # title"
set c[i, j] = {"a",
    "b"
}
set t[k] = 0..T - 1
param x[i] = -2^-1 * f(1, w = 2) in [0, 1)  "lined up"  # too
param (u, v) ~ mvnormal([0, 0], [[1, 0], [0, 1]])

market m
{  # why
    var p, y > 0; sells y at p
    # inside
    d: y = -p +
        # between
        baseline.z[k - 1] if not (a <= b)  #tight
}
scenario s { m.conduct = bertrand }
calibrate {}
"""


@pytest.mark.parametrize(
    ("text", "expected"), [(UNTIDY, TIDY), (TIDY, TIDY), ("\n \n", ""), ("set t[k] = 1. .. 3", "set t[k] = 1. ..3\n")]
)
def test_the_layout(text, expected):
    assert format_source(Source("m.hfm", text)) == expected


@pytest.mark.parametrize("name", bundled_models())
def test_a_bundled_model_keeps_its_tree_and_comments_and_settles_at_once(name):
    source = read_source(bundled_models()[name])
    once = Source(source.name, format_source(source))
    assert format_source(once) == once.text
    assert repr(parse(once)) == repr(parse(source))
    assert re.findall(r"#.*\S", once.text) == re.findall(r"#.*\S", source.text)


def test_the_command_checks_then_writes_and_goes_on_past_a_broken_file(command):
    untidy, broken, hidden = Path("models/b.hfm"), Path("models/a.hfm"), Path("models/.venv/c.hfm")
    hidden.parent.mkdir(parents=True)
    for path in (untidy, hidden):
        path.write_bytes(b"var x>0\r\n")
    untidy.chmod(0o640)
    mode = untidy.stat().st_mode
    assert command("fmt", "--check", "models").status == 1 and untidy.read_bytes() == b"var x>0\r\n"
    broken.write_text("var x>>0")
    finished = command("fmt", "models")
    assert finished.status == 2 and "a.hfm:1:7" in finished.err and broken.read_text() == "var x>>0"
    assert (untidy.read_bytes(), untidy.stat().st_mode) == (b"var x > 0\r\n", mode)
    assert hidden.read_bytes() == b"var x>0\r\n" and command("fmt", "--check", untidy).status == 0


def test_a_file_in_a_guessed_encoding_is_left_alone(command):
    Path("m.hfm").write_bytes(saved := "var x>0 # цена".encode("cp1251"))
    assert command("fmt", "m.hfm").status == 2 and Path("m.hfm").read_bytes() == saved


def test_a_link_stays_a_link(command):
    Path("real.hfm").write_text("var x>0")
    link("link.hfm", "real.hfm")
    assert command("fmt", "link.hfm").status == 0
    assert Path("link.hfm").is_symlink() and Path("real.hfm").read_text() == "var x > 0\n"


def test_a_full_disk_leaves_the_file_whole(command, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    Path("m.hfm").write_text("var x>0")
    monkeypatch.setattr(os, "fsync", full)
    assert "No space left" in command("fmt", "m.hfm").err
    assert [path.read_text() for path in Path().iterdir()] == ["var x>0"]
