import pickle

import pytest
from helpers import ROOT, load

from hfdsl import ModelError
from hfdsl.errors import MAX_ERRORS_SHOWN, Source
from hfdsl.model.check.loader import find_errors

MANY = """param a = 1 2
param b = (1 +
   3
var x, y > 0
var y
let u = v
let v = u
market goods {
   var p, q > 0
   sells q at p
   conduct = cournot
   q = p^-2 * gama
   p = z
}
x = a * b + c + d
report r = 2^3^2
scenario s { k = 2 }
parm w = 3
y = w + ln(x) + r + u
"""


def places(text):
    return [(fault.span.line, fault.span.text) for fault in find_errors(Source("m.hfm", text, ROOT / "models"))]


def test_each_fault_is_found_once_and_none_follows_from_another():
    assert places(MANY) == [
        (1, "2"), (2, "("), (5, "y"), (6, "u"), (11, "="), (12, "gama"), (13, "z"), (15, "c"), (15, "d"), (16, "2^3^2"),
        (17, "k"), (18, "parm"), (19, "ln"),
    ]  # fmt: skip


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("set firm[f] = {1 2}\nvar y[f]\ny[f] = 1\nreport z = nil", [(1, "2"), (4, "nil")]),
        ("set firm = 1..2\nvar y[f]\ny[f] = 1", [(1, "firm")]),
        ("market goods goods {\n var p\n}\nreport a = p + nil", [(1, "goods"), (4, "nil")]),
        ("calibrate { free a b }\n}\nreport a = nil", [(1, "b"), (2, "}"), (3, "nil")]),
        ('model "m" extends oligopoly\nreport a = Y', [(1, "oligopoly")]),
        ('model "m" extends "oligopoly"\nreport b = Y + nil', [(2, "nil")]),
        ("param a = 1\nscenario s { b = 1; c = 1 }\nscenario t { without a }", [(2, "b"), (2, "c"), (3, "a")]),
    ],
)
def test_reading_goes_on_after_a_fault(text, expected):
    assert places(text) == expected


def test_a_flood_of_errors_is_cut_short():
    with pytest.raises(ModelError) as raised:
        load("".join(f"1 {number}\n" for number in range(1000)))
    message = str(pickle.loads(pickle.dumps(raised.value)))
    assert message.count("unexpected `") == MAX_ERRORS_SHOWN and message.endswith(
        f"the first {MAX_ERRORS_SHOWN} errors."
    )
