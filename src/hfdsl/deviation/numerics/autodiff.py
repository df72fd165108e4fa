"""Evaluates an expression at many trial points at once, with its derivatives by reverse-mode differentiation."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from hfdsl.model.ir.nodes import COMPARISONS
from hfdsl.model.operators.table import OPERATORS, numpy_function
from hfdsl.support.array_types import Array

# The arithmetic that SymPy holds itself, and logic in which a NaN spreads. All else comes from the table of operators.
_OWN_FUNCTIONS: dict[str, Callable[..., Array]] = {
    **{function.__name__: function for function in (np.add, np.multiply, np.power, np.exp, np.log)},
    **{
        sign: lambda a, b, sign=sign: np.where(np.isnan(a - b), np.nan, numpy_function(sign)(a, b))
        for sign in COMPARISONS
    },
    "and": lambda *tests: reduce(lambda a, b: _choose(a, 1.0 * (b != 0) + 0 * b, 0.0), tests),
    "or": lambda *tests: reduce(lambda a, b: _choose(a, 1.0, 1.0 * (b != 0) + 0 * b), tests),
    "not": lambda test: _choose(test, 0.0, 1.0),
    "if": lambda test, value, otherwise: _choose(test, value, otherwise),
}
_STEPS = {name for name, operator in OPERATORS.items() if operator.is_step}
# The relative step of a central difference, for the functions that have no rule here. Its error is about 1e-10.
_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Read:
    """A variable. In `rows` it has the value of a slot of the trial point; the other rows keep their `fixed` value."""

    rows: Array
    slots: Array
    fixed: Array | None = None


@dataclass(frozen=True, eq=False)
class Operation:
    """`arguments` are places on the tape."""

    operator: str
    arguments: tuple[int, ...]


@dataclass(eq=False)
class Tape:
    """The steps that compute some expressions on `size` rows. A step is a constant array, a read or an operation."""

    size: int
    steps: list[Array | Read | Operation] = field(default_factory=list)

    def add(self, step: Array | Read | Operation) -> int:
        """Appends the step and returns its place. An operation on constants is worked out at once."""
        if isinstance(step, Operation) and not any(map(self.moves, step.arguments)):
            step = np.asarray(_function(step.operator)(*(self.steps[at] for at in step.arguments)))
        self.steps.append(step)
        return len(self.steps) - 1

    def apply(self, operator: str, *arguments: int) -> int:
        return self.add(Operation(operator, arguments))

    def moves(self, place: int) -> bool:
        return isinstance(self.steps[place], Read | Operation)

    @property
    def reads(self) -> list[Read]:
        return [step for step in self.steps if isinstance(step, Read)]

    def values(self, points: Array) -> list[Array]:
        """The value of every step, for points of the shape (trials, slots)."""
        values: list[Array] = []
        for step in self.steps:
            if isinstance(step, Operation):
                values.append(_function(step.operator)(*(values[at] for at in step.arguments)))
            elif not isinstance(step, Read):
                values.append(step)
            elif step.fixed is None:
                values.append(points.take(step.slots, axis=1))
            else:
                values.append(np.tile(step.fixed, (len(points), 1)))
                values[-1][:, step.rows] = points.take(step.slots, axis=1)
        return values

    def slopes(self, values: list[Array], weights: Mapping[int, Array]) -> Iterator[Array]:
        """For each of the `reads`, the derivative of a weighted sum of steps with respect to it, in its own rows."""
        adjoints = dict(weights)
        for place in reversed(range(len(self.steps))):
            step = self.steps[place]
            if not isinstance(step, Operation) or step.operator in _STEPS or place not in adjoints:
                continue
            adjoint, arguments = adjoints.pop(place), [values[at] for at in step.arguments]
            for number, at in enumerate(step.arguments):
                if self.moves(at) and (step.operator, number) != ("if", 0):
                    part = _chained(adjoint, step.operator, arguments, values[place], number)
                    adjoints[at] = adjoints[at] + part if at in adjoints else part
        for place, step in enumerate(self.steps):
            if isinstance(step, Read):
                slope = np.broadcast_to(adjoints.get(place, 0.0), values[place].shape)
                yield slope if step.fixed is None else slope.take(step.rows, axis=1)


def _choose(test: Array, value: Array, otherwise: Array) -> Array:
    return np.where(np.isnan(test), np.nan, np.where(test != 0, value, otherwise))


def _function(operator: str) -> Callable[..., Array]:
    return _OWN_FUNCTIONS.get(operator) or numpy_function(operator)


def _chained(adjoint: Array, operator: str, arguments: list[Array], value: Array, number: int) -> Array:
    """The chain rule for one argument. A branch that is not taken counts for nothing, even where it has no value."""
    if operator == "add":
        return adjoint
    if operator == "if":
        return np.where((arguments[0] != 0) == (number == 1), adjoint, 0.0)
    part = adjoint * _slope(operator, arguments, value, number)
    return part if np.isfinite(part.sum()) else np.where(np.isfinite(part), part, 0.0)


def _slope(operator: str, arguments: list[Array], value: Array, number: int) -> Array:
    x = arguments[number]
    if operator == "multiply":
        return arguments[1 - number]
    if operator == "power" and number == 0:
        return arguments[1] * (value / x if x.all() else x ** (arguments[1] - 1))
    if operator == "power":
        return value * np.log(arguments[0])
    if operator in ("exp", "log"):
        return value if operator == "exp" else 1 / x
    step = _STEP * np.maximum(np.abs(x), 1e-3)
    ends = [_function(operator)(*arguments[:number], x + move, *arguments[number + 1 :]) for move in (step, -step)]
    return (ends[0] - ends[1]) / (2 * step)
