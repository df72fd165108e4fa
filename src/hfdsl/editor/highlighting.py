"""One set of patterns that colours `.hfm` text, as a Pygments lexer and as a TextMate grammar."""

from pygments.lexer import RegexLexer
from pygments.token import Comment, Keyword, Name, Number, Operator, Punctuation, String, Text

from hfdsl.syntax.keywords import CONDUCTS, CONTEXTUAL_WORDS, FILE_OPTION_WORDS, RESERVED_WORDS

_NAME = r"[^\W\d]\w*"
_JOINING = "for|in|if|else|and|or|not|perp"
_OPERAND_FOLLOWS = rf'(?=[ \t]+(?!(?:{_JOINING})\b)[\w"(])'
# A line inside a block, such as `cluster by f`, starts with a word of its own.
_STARTS_CLAUSE = rf"(?=[ \t]+(?!(?:{_JOINING}|over|multiplier|within|where|mass)\b)[^\W\d])"
_LINE_START = r"(?:^|(?<=[{;]))[ \t]*"
# The other contextual words are common names, so they count only after the token that the grammar puts before them.
_BEFORE_OPERAND = "|".join(word for word in CONTEXTUAL_WORDS if word not in (*FILE_OPTION_WORDS, "as", "like"))

# Each pattern reads the same in Python and in Oniguruma. The first that matches wins.
_RULES = [
    (r"#.*", Comment.Single, "comment.line.number-sign"),
    (r'"[^"\n]*"?', String.Double, "string.quoted.double"),
    (r"\b(?:inf|baseline)\b", Keyword.Constant, "constant.language"),
    (rf"\b(?:{'|'.join(RESERVED_WORDS)})\b", Keyword, "keyword.control"),
    (rf"{_LINE_START}{_NAME}(?=[ \t]*:)", Name.Label, "entity.name.tag"),
    (rf"{_LINE_START}{_NAME}{_STARTS_CLAUSE}", Keyword, "keyword.control"),
    (rf"\b(?:{_BEFORE_OPERAND}){_OPERAND_FOLLOWS}", Keyword, "keyword.control"),
    (rf'(?<=["\d])[ \t]*(?:{"|".join(FILE_OPTION_WORDS)})(?=[ \t]*"|[ \t]+\d)', Keyword, "keyword.control"),
    (r'(?<=\))[ \t]*like\b|(?<=")[ \t]*as\b', Keyword, "keyword.control"),
    (rf"\b(?:continuum|{'|'.join(CONDUCTS)})\b(?![.\[(]|[ \t]*[{{=])", Keyword.Constant, "constant.language"),
    (rf"{_NAME}(?=\()", Name.Function, "entity.name.function"),
    (_NAME, Name, "variable.other"),
    (r"\.\.|[-+*/^=<>!~]", Operator, "keyword.operator"),
    (r"(?:[0-9]+(?:\.(?!\.)[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?", Number, "constant.numeric"),
    (r"[()\[\]{},;:.]", Punctuation, "punctuation"),
]


class HfmLexer(RegexLexer):
    """The Pygments lexer for `.hfm` files."""

    name = "hfdsl model"
    aliases = ["hfm"]
    filenames = ["*.hfm"]
    tokens = {"root": [*((pattern, token) for pattern, token, _ in _RULES), (r"[\s\S]", Text)]}


def textmate_grammar() -> dict[str, object]:
    """Returns the same patterns as a TextMate grammar, which the VS Code extension reads as JSON."""
    patterns = [{"name": f"{scope}.hfm", "match": pattern} for pattern, _, scope in _RULES]
    return {"name": HfmLexer.name, "scopeName": "source.hfm", "fileTypes": ["hfm"], "patterns": patterns}
