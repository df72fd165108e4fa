"""A chain of definitions that each use the last one twice has 2^n paths, so any stage that follows them never ends."""

import math

import numpy as np
import pytest
from helpers import baseline, close, load
from scipy.optimize import brentq

from hfdsl.model.ir.visits import once_per_traversal
from hfdsl.results.typeset.derivation import format_derivation

LENGTH = 40
SMOOTH = "0.5 * {0} + 0.5 * sqrt(1 + {0}^2 / 1.1)"


def smooth(u):
    return 0.5 * u + 0.5 * np.sqrt(1 + u**2 / 1.1)


def chain(word, head, first, step=SMOOTH, length=LENGTH):
    """Defines `head`, such as "u{}[f]", for 0 to `length`."""
    lines = [f"{word} {head.format(i + 1)} = {step.format(head.format(i))}" for i in range(length)]
    return "\n".join([f"{word} {head.format(0)} = {first}", *lines, ""])


def repeat(step, value, length=LENGTH):
    for _ in range(length):
        value = step(value)
    return value


def printed(model):
    return format_derivation(model._loaded.scenarios.derived_model("baseline"), model._loaded.model)


@pytest.mark.parametrize(
    "text, step, length",
    [
        (SMOOTH, smooth, 130),
        ("max(0.9 * {0} + 0.1, 0.5 * {0})", lambda u: max(0.9 * u + 0.1, 0.5 * u), LENGTH),
        ("a * {0} - (a - 1) * {0} / 1.1 - 0.1", lambda u: 2 * u - u / 1.1 - 0.1, LENGTH),
    ],
    ids=["smooth", "kinked", "signed"],
)
def test_an_equation_and_its_printed_form(text, step, length):
    declarations = "param a = 2\nvar x > 0\n"
    model = load(f"{declarations}{chain('let', 'u{}', 'x', text, length)}x + u{length} = 9")
    expected = brentq(lambda x: x + repeat(step, x, length) - 9, 0, 9, xtol=1e-14)
    close(model.solve()["baseline"]["x"], expected)
    assert len(text := printed(model)) < 500 * length
    close(baseline(declarations + text)["x"], expected)


def test_functions_and_parameters_that_follow_a_freed_value():
    text = chain("function", "h{}(v)", "v") + chain("param", "b{}", "a")
    result = baseline(f"{text}param a = 1\nvar x\nx = h{LENGTH}(b{LENGTH})\ncalibrate {{ free a; match x = 4 }}")
    close(result["a"], brentq(lambda a: repeat(smooth, a, 2 * LENGTH) - 4, 0, 100, xtol=1e-13), rtol=1e-8)


def test_a_cost_in_an_objective():
    model = load(f"""
        set firm[f, g] count 2
        {chain("let", "u{}[f]", "y[f]")}
        market goods {{ var p[f], y[f] > 0; sells y[f] at p[f]; conduct cournot
            p[f] = 10 - y[f] - 0.1 * sum(y[g] for g in firm) }}
        maximize profit[f] = p[f] * y[f] - u{LENGTH}[f] over y[f]""")
    # The marginal cost comes from a step along the imaginary axis.
    expected = brentq(lambda y: 10 - 2.3 * y - repeat(smooth, y + 1e-30j).imag / 1e-30, 0, 10, xtol=1e-14)
    close(model.solve()["baseline"]["y"], [expected] * 2)
    assert len(printed(model)) < 10_000 * LENGTH


def test_repeated_squares_of_a_fraction():
    text = chain("let", "u{}", "(1 - 1 / 10^12) * x", "{0} * {0}")
    close(baseline(f"param x = 1\n{text}report r = u{LENGTH}")["r"], math.exp(-(2**LENGTH) / 1e12), rtol=1e-3)


def test_results_are_forgotten_between_traversals():
    weights = [1]

    @once_per_traversal
    def count_paths(depth, weights):
        return count_paths(depth - 1, weights) + count_paths(depth - 1, weights) if depth else weights[0]

    assert count_paths(80, weights) == 2**80
    weights[0] = 3
    assert count_paths(80, weights) == 3 * 2**80
