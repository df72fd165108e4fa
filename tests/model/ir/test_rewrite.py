"""Rewriting takes short cuts past SymPy's simplification, and must build the very trees that SymPy would."""

import operator

import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from hfdsl.model.ir.algebra import is_undefined, logarithm
from hfdsl.model.ir.nodes import Ref
from hfdsl.model.ir.rewrite import map_leaves

LEAVES = [Ref(name) for name in "abcdef"]
NUMBERS = [*map(sympy.S, (-2, -1, 2, 3, 0.3, "1/2")), sympy.pi]
BINARY = [operator.add, operator.sub, operator.mul, operator.truediv, operator.pow]


def grown(parts):
    pairs = st.tuples(st.sampled_from(BINARY), parts, parts | st.sampled_from(NUMBERS))
    singles = st.tuples(st.sampled_from([sympy.exp, sympy.log, operator.neg]), parts)
    return (pairs | singles).map(lambda call: call[0](*call[1:]))


TEMPLATES = st.recursive(st.sampled_from(LEAVES), grown, max_leaves=8).filter(lambda e: not is_undefined(e))


@settings(max_examples=200)
@given(TEMPLATES, st.permutations(LEAVES))
def test_renaming_leaves(template, others):
    renamed = dict(zip(LEAVES, others, strict=True))
    assert map_leaves(template, renamed.get) == template.xreplace(renamed)


@settings(max_examples=200)
@given(TEMPLATES, st.dictionaries(st.sampled_from(LEAVES), st.sampled_from(LEAVES + NUMBERS) | TEMPLATES, max_size=3))
def test_merging_and_replacing_leaves(template, changed):
    expected = template.xreplace(changed)
    found = map_leaves(template, lambda leaf: changed.get(leaf, leaf))
    assert found == expected or (is_undefined(found) and is_undefined(expected))


@given(TEMPLATES | st.sampled_from([sympy.S.One, sympy.E, *NUMBERS]))
def test_logarithms(template):
    assert logarithm(template) == sympy.log(template)
