import math

import pytest
from helpers import baseline
from hypothesis import given
from hypothesis import strategies as st

from hfdsl.errors import ModelError, Source
from hfdsl.syntax.parser import parse


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^-1", 0.5),
        ("2**3 * 2", 16),
        ("2^-1 * 4", 2),
        ("(2^3)^2", 64),
        ("1 - 2 - 3", -4),
        ("8 / 4 / 2", 1),
        ("1e-3 + .5 + 2.", 2.501),
        ("1 if 0 > 1 else 2 if 1 > 0 else 3", 2),
        ("not 1 == 2 and 2 < 1 or 3 != 4", 1),
        ("1 < 2 < 2", 0),
        ("2 and 3", 1),
        ("1 and 3", 1),
        ("0 or 3", 1),
        ('"a" == "b"', 0),
        ("max(1, 5, 2) + min(4, 3) + abs(-2)", 10),
        ("sqrt(2) * exp(1) * log(3)", math.sqrt(2) * math.e * math.log(3)),
        ("gamma(0.5)^2", math.pi),
        ("1.05^0.123456789", 1.05**0.123456789),
        ("1 +\n  2 *  # a comment\n\n 3", 7),
        ("(1\n + 2)", 3),
    ],
)
def test_expressions_read_as_mathematics(text, value):
    assert baseline(f"report x = {text}")["x"] == pytest.approx(value)


WORDS = """gamma lambda pi E I N S γ θ_1 exp log sum by at over multiplier free match from count mass where extends rows
wedges cournot likelihood moments continuum setup information format"""


@pytest.mark.parametrize("name", WORDS.split())
def test_only_reserved_words_are_reserved(name):
    text = f"""
        param {name} = 3 "a name"
        var x, y > 0
        maximize u = log(x) * {name} - y over x, y {{ x = {name} * y multiplier m }}
        calibrate {{ free {name}; match y = 4 }}
        report r = exp(0) * {name}
    """
    assert baseline(text)["r"] == pytest.approx(4)


def test_set_literals_and_declarations_may_span_lines():
    result = baseline('set c[i] = {\n "a",\n "b"\n}\nvar x,\n y > 0; x = 2; y =\n x * sum(1 for i in c)')
    assert result["y"] == pytest.approx(4)


_PIECES = [*'(){}[]"#;,.=+-*^<\n ', "if", "else", "for", "in", "var", "param", "set", "market", "x", "1", "..", "γ"]


@given(st.text() | st.lists(st.sampled_from(_PIECES)).map(" ".join))
def test_any_text_ends_in_a_tree_or_a_located_error(text):
    try:
        assert isinstance(parse(Source("any.hfm", text)), tuple)
    except ModelError as error:
        assert str(error).startswith("any.hfm:") and "^" in str(error)
