"""Records how the compiler used the data, so that its work can be bound to other values.

The compiler never holds a bare array of data. It holds a `Traced` value, whose formula says how to compute that array
in any grounding of the same problem. It can make two uses of one. It can put it in a slot, which is refilled from the
formula. Or it can take a decision by it, such as that all its entries are positive, which leaves a *guard*: a formula
and the outcome that it had. If every guard has the same outcome on other data, compiling would take the same path and
give the same form.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from hfdsl.data.arrays.indexing import is_broadcast, is_identity_index
from hfdsl.data.evaluation.base import MemoKey
from hfdsl.data.evaluation.planned import evaluate_formula
from hfdsl.model.ir.nodes import Expr, Ref
from hfdsl.model.ir.rewrite import letters_in
from hfdsl.model.ir.statements import Domain
from hfdsl.support.array_types import FloatArray, IntArray
from .grounding import GroundedCase, Grounding

# Begins the key under which an economy memoizes the value of a formula.
FORMULA = "traced"
_Value = TypeVar("_Value", covariant=True)
_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False)
class Formula(Generic[_Value]):
    """A value that is computed from a grounding. It holds no data itself.

    It is `function(*values of inputs, *arguments)`. If there are no `inputs`, the grounding takes their place.
    """

    function: Callable[..., _Value]
    inputs: tuple[Formula[object], ...]
    arguments: tuple[object, ...]
    key: MemoKey = field(default_factory=lambda: (FORMULA, object()))

    def value(self, grounding: Grounding) -> _Value:
        """Returns the value in `grounding`. Its economy memoizes it for as long as all that it reads is unchanged."""
        return grounding.economy.memoize(self.key, lambda: self.compute(grounding))

    def compute(self, grounding: Grounding) -> _Value:
        """Returns the value in `grounding`, computed anew from the memoized values of the inputs."""
        if self.inputs:
            return self.function(*[x.value(grounding) for x in self.inputs], *self.arguments)
        return self.function(grounding, *self.arguments)


class Guard(NamedTuple):
    """Says that the compiled form is right only where `formula` has the value `outcome`."""

    formula: Formula[object]
    outcome: object

    def holds(self, grounding: Grounding) -> bool:
        """Returns whether it has that value in `grounding`. Related economies share the answer while it is valid."""
        formula = self.formula
        return bool(grounding.economy.share(formula.key, lambda: formula.compute(grounding)) == self.outcome)


class Trace:
    """The record of one compilation of `grounding`.

    Attributes:
        guards: The decisions so far, in the order in which they were taken.
    """

    def __init__(self, grounding: Grounding) -> None:
        self.grounding = grounding
        self.guards: list[Guard] = []
        self._traced: dict[Hashable, Traced[Any]] = {}
        self._guarded: set[Formula[object]] = set()
        self._case_numbers = {case: number for number, case in enumerate(grounding.cases)}
        self.require(_layout)

    def values(self, case: GroundedCase, expression: Expr) -> Traced[FloatArray]:
        """Returns the value of `expression` in each row of `case`, or one value if it cannot vary by row."""
        if not letters_in(expression):
            return self.apply(_evaluate_single, (), (expression,))
        return self.apply(_evaluate, (), (self._case_numbers[case], expression))

    def positions(self, case: GroundedCase, ref: Ref) -> IntArray:
        """Returns `grounding.positions(case, ref)`, and guards it."""
        return self.require(_positions, self._case_numbers[case], ref)

    def decide_on_case(self, function: Callable[..., _Result], case: GroundedCase, *arguments: Hashable) -> _Result:
        """Returns `function(grounding, case, *arguments)`, and guards it."""
        return self.require(_call_on_case, function, self._case_numbers[case], *arguments)

    def require(self, function: Callable[..., _Result], *arguments: Hashable) -> _Result:
        """Returns `function(grounding, *arguments)`, which may hold arrays in tuples, and guards it."""
        traced = self.apply(function, (), arguments)
        if traced.formula not in self._guarded:
            self._guarded.add(traced.formula)
            # The comparison is a formula too, so that it is not repeated while its inputs are unchanged.
            self.guards.append(Guard(Formula(_is_same, (traced.formula,), (traced.value,)), True))
        return traced.value

    def apply(
        self, function: Callable[..., _Result], inputs: tuple[Traced[object], ...], arguments: tuple[Hashable, ...] = ()
    ) -> Traced[_Result]:
        """Returns the traced value of `Formula(function, inputs, arguments)`. Equal calls give the same object.

        `function` must read nothing but what it is passed, and is kept for as long as the compiled form.
        """
        key = function, inputs, arguments
        if key not in self._traced:
            self._traced[key] = Traced(self, Formula(function, tuple(x.formula for x in inputs), arguments))
        return self._traced[key]

    def guard(self, traced: Traced[_Result]) -> _Result:
        """Returns the value of `traced`, which can be compared with `==`, and records that the form depends on it."""
        if traced.formula not in self._guarded and not _is_constant(traced.formula):
            self._guarded.add(traced.formula)
            self.guards.append(Guard(traced.formula, traced.value))
        return traced.value


class Traced(Generic[_Value]):
    """A `value` that the compiler has computed from the data, with the `formula` that computes it from other data."""

    def __init__(self, trace: Trace, formula: Formula[_Value]) -> None:
        self.trace, self.formula = trace, formula
        with np.errstate(all="ignore"):
            self.value = formula.value(trace.grounding)

    def map(self, function: Callable[..., _Result], *arguments: Hashable) -> Traced[_Result]:
        """Returns the traced value of `function(value, *arguments)`."""
        return self.trace.apply(function, (self,), arguments)

    def decide(self, function: Callable[..., _Result], *arguments: Hashable) -> _Result:
        """Returns `function(value, *arguments)`, and guards it."""
        return self.trace.guard(self.map(function, *arguments))


def _is_constant(formula: Formula[object]) -> bool:
    """Returns whether the formula reads nothing but numbers that are written in the model."""
    if formula.function is _evaluate_single:
        return all(isinstance(x, Expr) and x.is_number for x in formula.arguments)
    return bool(formula.inputs) and all(map(_is_constant, formula.inputs))


def _evaluate(grounding: Grounding, case_number: int, expression: Expr) -> FloatArray:
    case = grounding.cases[case_number]
    evaluator, planned = grounding.evaluator(case), None
    # What reads the starting values is evaluated at every binding, which repays a plan.
    if case.domain is not None and grounding.problem.depends_on_unknowns(expression):
        planned = evaluate_formula(grounding.economy.evaluator(case.domain), case.domain, expression)
    return evaluator.compact_values(expression, numeric=True) if planned is None else planned


def _evaluate_single(grounding: Grounding, expression: Expr) -> FloatArray:
    return grounding.economy.evaluator(Domain()).compact_values(expression, numeric=True).reshape(())


def _positions(grounding: Grounding, case_number: int, ref: Ref) -> IntArray:
    return grounding.positions(grounding.cases[case_number], ref)


def _call_on_case(grounding: Grounding, function: Callable[..., _Result], number: int, *arguments: object) -> _Result:
    return function(grounding, grounding.cases[number], *arguments)


def _layout(grounding: Grounding) -> tuple[object, ...]:
    return grounding.layout()


def _is_same(first: object, second: object) -> bool:
    """Returns whether two values are equal. They may hold index arrays, in tuples of any depth.

    Two arrays must also allow the same shortcuts, since kernels are specialised to those.
    """
    if first is second:
        return True
    if isinstance(first, tuple) and isinstance(second, tuple):
        return len(first) == len(second) and all(map(_is_same, first, second))
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        is_alike = is_identity_index(first) == is_identity_index(second) and is_broadcast(first) == is_broadcast(second)
        return is_alike and np.array_equal(first, second)
    return type(first) is type(second) and first == second
