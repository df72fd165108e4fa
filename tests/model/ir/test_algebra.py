"""The direct constructors of templates give the very trees that SymPy's own would."""

import pickle
import random

import pytest
import sympy

from hfdsl.model.ir import algebra
from hfdsl.model.ir.nodes import IndexLetter, Key, Op, Ref, Text

F = IndexLetter("f", "firm")
LEAVES = [Ref("a"), Ref("b"), Ref("y", (F,)), Key(F), Text("x"), Op("<", Ref("a"), 1)]
NUMBERS = [*map(sympy.sympify, (0, 1, -1, 2, 3, -2, 0.5, -0.25, 1.5)), sympy.S.Half, sympy.sqrt(2), sympy.pi]
OPERATIONS = [
    (algebra.add, sympy.Add, 2),
    (algebra.add, sympy.Add, 3),
    (algebra.multiply, sympy.Mul, 2),
    (algebra.multiply, sympy.Mul, 3),
    (algebra.subtract, lambda a, b: a - b, 2),
    (algebra.divide, lambda a, b: a * b**-1, 2),
    (algebra.raise_to, sympy.Pow, 2),
    (algebra.exponential, sympy.exp, 1),
]


@pytest.mark.parametrize("seed", range(8))
def test_random_templates(seed):
    draw, built = random.Random(seed), list(LEAVES)
    for _ in range(250):
        direct, by_sympy, count = draw.choice(OPERATIONS)
        operands = [draw.choice(draw.choice((LEAVES, NUMBERS, built, built[-4:]))) for _ in range(count)]
        expected = by_sympy(*operands)
        assert direct(*operands) == expected, (direct, operands)
        if expected.free_symbols and sympy.count_ops(expected) < 8 and not algebra.is_undefined(expected):
            built.append(algebra.logarithm(expected) if draw.random() < 0.1 else expected)


@pytest.mark.parametrize("special", [sympy.oo, -sympy.oo, sympy.nan, sympy.zoo])
def test_numbers_that_are_not_finite(special):
    a, b = LEAVES[:2]
    for direct, by_sympy, count in OPERATIONS:
        for operands in ([special, sympy.S.Zero, a], [a + special, -special, b], [a * special, a, special]):
            assert direct(*operands[:count]) == by_sympy(*operands[:count])


def test_a_leaf_is_one_object():
    assert pickle.loads(pickle.dumps(LEAVES[-1])) is Op("<", Ref("a"), 1)
    assert Ref("a") != Ref("a", version="baseline")
