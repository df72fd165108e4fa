"""Random expressions are printed with as few brackets as the manual's precedence allows, and must parse back."""

import math
import random

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from hfdsl.errors import ModelError, Source
from hfdsl.model.check.checker import check_model
from hfdsl.model.ir.printing import Printer
from hfdsl.syntax import ast
from hfdsl.syntax.formatter import format_source
from hfdsl.syntax.parser import parse

CHOICE, OR, AND, NOT, COMPARISON, SUM, PRODUCT, SIGN, POWER, ATOM = range(10)
# For each operator: how tightly it binds, and how tightly each operand must.
BINARY = {
    "or": (OR, OR, AND),
    "and": (AND, AND, NOT),
    **dict.fromkeys(["==", "!=", "<", "<=", ">", ">="], (COMPARISON, SUM, SUM)),
    **dict.fromkeys("+-", (SUM, SUM, PRODUCT)),
    **dict.fromkeys("*/", (PRODUCT, PRODUCT, SIGN)),
    "^": (POWER, ATOM, ATOM),
}


def trees(leaves, binary, unary, wrappers):
    return st.recursive(
        leaves,
        lambda inner: (
            st.tuples(st.sampled_from(binary), inner, inner)
            | st.tuples(st.sampled_from([*unary, *wrappers]), inner)
            | st.tuples(st.just("if"), inner, inner, inner)
        ),
        max_leaves=12,
    )


def printed(tree, at_least=CHOICE):
    """The tokens."""
    match tree:
        case ("if", value, condition, otherwise):
            binds, tokens = CHOICE, [*printed(value, OR), "if", *printed(condition, OR), "else", *printed(otherwise)]
        case (operator, left, right):
            binds, *needs = BINARY[operator]
            tokens = [*printed(left, needs[0]), operator, *printed(right, needs[1])]
        case ("-" | "not" as operator, operand):
            binds = SIGN if operator == "-" else NOT
            tokens = [operator, *printed(operand, binds)]
        case ("K", index):
            binds, tokens = ATOM, ["K", "[", *printed(index), "]"]
        case (function, argument):
            binds, tokens = ATOM, [function, "(", *printed(argument), ")"]
        case _:
            binds, tokens = ATOM, [str(tree)]
    return tokens if binds >= at_least else ["(", *tokens, ")"]


def read(node):
    match node:
        case ast.Parenthesized():
            return read(node.inner)
        case ast.Conditional():
            return "if", read(node.value), read(node.condition), read(node.otherwise)
        case ast.Operation():
            return node.operator, *map(read, node.operands)
        case ast.Call():
            return node.function.name, *map(read, node.arguments)
        case ast.Name():
            return (node.name, *map(read, node.indices)) if node.indices else node.name
    return f'"{node.value}"' if isinstance(node, ast.Text) else node.value


def scattered(tokens, seed, gaps):
    """The tokens with any gap between them, and none only where two words would not run together."""
    choose, text = random.Random(seed).choice, "report r = ("
    for token in tokens:
        text += (choose(gaps) or (" " if text[-1].isalnum() and token[0].isalnum() else "")) + token
    return Source("random.hfm", text + ")")


LEAVES = st.floats(min_value=0).map(abs) | st.sampled_from(["x", "γ", "by", "e1", "baseline.Y", '"a # {b"'])


@given(trees(LEAVES, list(BINARY), ["-", "not"], ["log", "K"]), st.integers())
def test_printing_formatting_and_parsing_give_the_tree_back(tree, seed):
    source = scattered(printed(tree), seed, ["", " ", "\t ", "\n", " # a comment (\n\n\n"])
    once = Source("random.hfm", format_source(source))
    assert read(parse(source)[0].value) == tree == read(parse(once)[0].value)
    assert format_source(once) == once.text and once.text.count("# a comment (") == source.text.count("# a comment (")
    assert len({format_source(scattered(printed(tree), seed + more, ["", " ", "   "])) for more in range(2)}) == 1


@pytest.mark.parametrize(
    "statement",
    [
        'data d = "d.zip" member "a.xlsx" header 1, 2 skip 3 missing "n.s.", "-" keys 1, "code" where years > text',
        'set cost[k] = columns(d) like "cost*", "tax?", like',
        "set product[j] in nest = rows(d) by (market, like)",
        'set nest[n] in place = joint(d.market, column(d, name)) plus "other"',
        'model "Both" extends "a", "b" as other, "c"',
        "param flow[c, s, d, t] = io[c, s, d, t]",
    ],
)
@pytest.mark.parametrize("gap", [" ", "   ", "\t"])
def test_statements_with_lists_are_formatted_back(statement, gap):
    untidy = statement.replace(", ", ",").replace(") ", ")").replace(" ", gap).replace(",", f"{gap},")
    assert format_source(Source("untidy.hfm", untidy)) == statement + "\n"


def value_of(text):
    """Python's own reading, which shares nothing with the parser."""
    return eval(text.replace("^", "**"), {"a": 0.7, "b": 1.9, "exp": math.exp, "sqrt": math.sqrt, "abs": abs})


@given(trees(st.sampled_from(["a", "b", 2, 0.25]), [*"+-*/^<"], ["-"], ["exp"]))
def test_what_the_compiler_prints_parses_to_the_same_value(tree):
    def compiled(text):
        model, _ = check_model(parse(Source("random.hfm", f"param a; param b; report r = {text}")))
        return Printer(model.sets, ())(model.quantities["r"].value)

    written = " ".join(printed(tree))
    try:
        expected = value_of(written)
        assume(isinstance(expected, float | int) and abs(expected) < 1e6)
        once = compiled(written)
    except (ArithmeticError, TypeError, ModelError):
        assume(False)
    assert [value_of(once), value_of(compiled(once))] == pytest.approx([expected] * 2, rel=1e-9, abs=1e-9)
