import json
import re

import pytest
from helpers import ROOT
from pygments.token import Comment, Keyword, Name, Number, String, Text

from hfdsl.editor.highlighting import HfmLexer, textmate_grammar
from hfdsl.model.check.file_options import FILE_OPTIONS
from hfdsl.support.resources import GRAMMAR, bundled_models
from hfdsl.syntax.keywords import CONTEXTUAL_WORDS, FILE_OPTION_WORDS, RESERVED_WORDS


def words(text, kind):
    return [word.strip() for token, word in HfmLexer().get_tokens(text) if token is kind]


@pytest.mark.parametrize(
    ("text", "kind", "expected"),
    [
        ("maximize u = at * y over y { y = by * 2 multiplier m }", Keyword, ["maximize", "over", "multiplier"]),
        ("report mass = count if free else setup", Keyword, ["report", "if", "else"]),
        ("estimate {\n  cluster by f; match a = 1\n}", Keyword, ["estimate", "cluster", "by", "match"]),
        ('data d = "d" header 1, 2 text "a" years "b" keys 1', Keyword, ["data", "header", "text", "years", "keys"]),
        ('param years "how many"; let text = 2 * keys "why"', Keyword, ["param", "let"]),
        ('report like = missing + like "why"', Keyword, ["report"]),
        ('model "m" extends "a", "b" as c; param as "why"', Keyword, ["model", "extends", "as", "param"]),
        ('set z[k] = columns(d) like "z*"', Keyword, ["set", "like"]),
        ("scenario bertrand { goods.conduct = cournot }", Keyword.Constant, ["cournot"]),
        ("demand: γ_1 = log(x2)", Name, ["γ_1", "x2"]),
        ("demand: γ_1 = log(x2)", Name.Label, ["demand"]),
        ("set t[k] = 0..10; x = 1e-3 + .5", Number, ["0", "10", "1e-3", ".5"]),
        ('data d = "a#b" # say "why"', String.Double, ['"a#b"']),
        ('data d = "a#b" # say "why"', Comment.Single, ['# say "why"']),
    ],
)
def test_a_word_is_coloured_by_its_place(text, kind, expected):
    assert words(text, kind) == expected


def test_only_spaces_are_left_plain_in_the_bundled_models():
    for path in bundled_models().values():
        assert not any(words(path.read_text("utf-8"), Text)), path


def test_the_vocabulary_is_the_grammars():
    grammar = re.sub(r"//.*", "", GRAMMAR.read_text("utf-8"))
    assert set(re.search(r"\(\?:(model[\w|]+)\)", grammar)[1].split("|")) == set(RESERVED_WORDS)
    assert set(re.findall(r'"([a-z]+)"', grammar)) <= {*RESERVED_WORDS, *CONTEXTUAL_WORDS}
    assert tuple(FILE_OPTION_WORDS) == FILE_OPTIONS


def test_the_extension_holds_the_current_grammar():
    folder = ROOT / "editors" / "vscode"
    (entry,) = json.loads((folder / "package.json").read_text())["contributes"]["grammars"]
    assert json.loads((folder / entry["path"]).read_text()) == textmate_grammar(), "Run scripts/textmate_grammar.py"
    assert entry["scopeName"] == textmate_grammar()["scopeName"]
