"""The table of operators is complete, and its three forms of each function agree."""

import ast

import casadi
import numpy as np
import pytest
import sympy
from helpers import ROOT, baseline, close

from hfdsl.compile.kernels.numpy_backend import OPERATIONS
from hfdsl.model.ir.nodes import Op
from hfdsl.model.operators.table import FUNCTIONS, OPERATORS

POINTS = {"ndtr2": (0.3, -0.4, 0.5), "gammainc": (2.5, 0.7), "boxcox": (1.7, 0.4), "exprel": (0.7, 1)}
SMOOTH = [name for name, operator in OPERATORS.items() if operator.numpy and not operator.is_step]


def point_of(name):
    return POINTS.get(name, (0.7,))


def value_of(name, point):
    return float(OPERATORS[name].numpy(*map(np.asarray, point)))


def number_of(template):
    """Works out a template on numbers, with each operator in its NumPy form."""
    values = {op: value_of(op.operator, [*map(number_of, op.operands)]) for op in template.atoms(Op)}
    return float(template.xreplace(values))


def test_every_operator_that_the_source_names_is_in_the_table():
    named = set()
    for path in (ROOT / "src").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("Op", "is_op"):
                arguments = node.args[:1] if node.func.id == "Op" else node.args[1:]
                named |= {argument.value for argument in arguments if isinstance(argument, ast.Constant)}
    assert "ndtr" in named and named - set(OPERATORS) == set()


@pytest.mark.parametrize("name", [name for name in SMOOTH if OPERATORS[name].casadi])
def test_casadi_agrees_with_numpy(name):
    close(float(OPERATORS[name].casadi(*map(casadi.SX, point_of(name)))), value_of(name, point_of(name)), 1e-12)


@pytest.mark.parametrize("name", [name for name in SMOOTH if OPERATORS[name].partials])
def test_partial_derivatives_agree_with_finite_differences(name):
    point = np.array(point_of(name))
    # The second operand of `exprel` is the order of a derivative, which cannot move.
    for at, partial in enumerate(OPERATORS[name].partials[: 1 if name == "exprel" else None]):
        if partial:
            step = 1e-6 * np.eye(len(point))[at]
            difference = (value_of(name, point + step) - value_of(name, point - step)) / 2e-6
            close(number_of(partial(*map(sympy.S, point_of(name)))), difference, 1e-7)


@pytest.mark.parametrize("name", ["tan", "acos", "atan", "sinh", "cosh", "asinh", "atanh"])
def test_kernels_know_the_instructions_that_a_new_function_would_bring(name):
    close(OPERATIONS[getattr(casadi, f"OP_{name.upper()}")](0.3), getattr(casadi, name)(0.3), 1e-14)


@pytest.mark.parametrize("name", [name for name, function in FUNCTIONS.items() if not function.is_step])
def test_each_function_of_the_language_can_be_inverted_by_the_solver(name):
    result = baseline(f"var x in (0.1, 1.2)\n{name}(x) = {name}(0.7)")
    close(result["x"], 0.7, 1e-8)
