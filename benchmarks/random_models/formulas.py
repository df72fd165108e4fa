"""Evaluates the formulas of random models with Python's parser and NumPy, at many points at once.

Apart from `^` and `ces` over a set, these formulas are Python expressions. `f` is a firm and `s` its sector. A sum runs
over `g in firm`, `g in s`, `r in sector`, or `h` in a continuum, where its condition is `draw[h] >= cutoff` or `draw[h]
<= cutoff`. A sum over firms reads another sum through a definition only.
"""

import ast
import operator
import re
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from .laws import Law

_OPERATORS = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: np.divide, ast.Pow: np.float_power,
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}  # fmt: skip
_CES_OVER_A_SET = re.compile(r"ces\(([^,]+), ([^,]+), ([^,]+) (for \w in \w+)\)")


def _ces_of_two(rho: float, first_weight, first, second_weight, second):
    share = first_weight / (first_weight + second_weight)
    if rho == 0:
        return first**share * second ** (1 - share)
    return np.exp(np.log1p(share * np.expm1(rho * np.log(first)) + (1 - share) * np.expm1(rho * np.log(second))) / rho)


_FUNCTIONS = {"exp": np.exp, "log": np.log, "abs": np.abs, "max": np.maximum, "min": np.minimum, "ces": _ces_of_two}


@lru_cache(maxsize=1000)
def _parsed(formula: str) -> ast.expr:
    formula = _CES_OVER_A_SET.sub(r"(sum(\2 * (\3)^(\1) \4) / sum(\2 \4))^(1 / (\1))", formula)
    tree = ast.parse(formula.replace("^", "**"), mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.GeneratorExp):
            node.text = ast.unparse(node)
    return tree


def names_in(formula: str) -> set[str]:
    return {node.id for node in ast.walk(_parsed(formula)) if isinstance(node, ast.Name)}


def sums_over_firms(formula: str) -> list[str]:
    """Gives each sum over firms or sectors in the form that `Points.held` takes as a key."""
    sums = [node for node in ast.walk(_parsed(formula)) if isinstance(node, ast.GeneratorExp)]
    return [node.text for node in sums if node.generators[0].target.id != "h"]


@dataclass(frozen=True)
class Continuum:
    """A set with one draw for each of its elements."""

    draw: str
    law: Law
    mass: float


@dataclass
class Points:
    """Values with an axis for points and one for firms, of which either may have length 1.

    The values include each firm's `key`, `mass` and `sector`. What belongs to a sector is repeated for its firms.
    The sums in `held` keep the values given there.
    """

    values: dict[str, np.ndarray]
    definitions: dict[str, str]
    continua: dict[str, Continuum]
    held: dict[str, np.ndarray] = field(default_factory=dict)

    def __call__(self, formula: str) -> np.ndarray:
        value = np.asarray(self._value(_parsed(formula)), float)
        return value[:, :, 0] if value.ndim else value.reshape(1, 1)

    def _named(self, name: str) -> np.ndarray:
        if name not in self.values:
            self.values[name] = self(self.definitions[name])
        return self.values[name]

    def _value(self, node: ast.expr):
        """The three axes are the point, the firm `f`, and the letter of a sum."""
        match node:
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return _OPERATORS[type(op)](self._value(left), self._value(right))
            case ast.Subscript(ast.Name(name), ast.Name("f" | "s")):
                return self._named(name)[:, :, None]
            case ast.Subscript(ast.Name(name), ast.Name("g" | "r")):
                return self._named(name)[:, None, :]
            case ast.Subscript(ast.Name(name), ast.Name("h")):
                return self.values[name]
            case ast.Constant(value):
                return value
            case ast.Name("f"):
                return self.values["key"][:, :, None]
            case ast.Name("g"):
                return self.values["key"][:, None, :]
            case ast.Name(name):
                return self._named(name)[:, :, None]
            case ast.UnaryOp(ast.USub(), operand):
                return -self._value(operand)
            case ast.IfExp(test, body, otherwise):
                return np.where(self._value(test), self._value(body), self._value(otherwise))
            case ast.Call(ast.Name("sum"), [generator]) if generator.text in self.held:
                return self.held[generator.text][:, :, None]
            case ast.Call(ast.Name("sum"), [generator]):
                weights = self._weights(generator.generators[0])
                return (self._value(generator.elt) * weights).sum(2, keepdims=True)
            case ast.Call(ast.Name(name), arguments):
                return _FUNCTIONS[name](*map(self._value, arguments))
        raise ValueError(f"the oracle cannot evaluate `{ast.unparse(node)}`")

    def _weights(self, loop: ast.comprehension) -> np.ndarray:
        if continuum := self.continua.get(loop.iter.id):
            (condition,) = loop.ifs
            side = "lower" if isinstance(condition.ops[0], ast.GtE) else "upper"
            self.values[continuum.draw], weights = continuum.law.rule(**{side: self._value(condition.comparators[0])})
            return continuum.mass * weights
        sector = self.values["sector"]
        same_sector = sector[:, :, None] == sector[:, None, :]
        if loop.iter.id == "sector":
            return 1 / same_sector.sum(1, keepdims=True)
        weights = self.values["mass"][:, None, :] * (same_sector if loop.iter.id == "s" else 1)
        for condition in loop.ifs:
            weights = weights * self._value(condition)
        return weights
