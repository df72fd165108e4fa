"""A CasADi scalar function as a list of steps, which knows nothing of the rows that it will run on."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, TypeVar
from weakref import WeakKeyDictionary

import casadi

Scalar: TypeAlias = casadi.SX
_T = TypeVar("_T")


def cached_while_alive(function: Callable[..., _T]) -> Callable[..., _T]:
    """Keeps a result as long as its first argument lives. A plain cache would keep the kernels of every past estimate."""
    results: WeakKeyDictionary[Any, dict[tuple, _T]] = WeakKeyDictionary()

    def cached(owner: Any, *rest: Any) -> _T:
        own = results.setdefault(owner, {})
        if rest not in own:
            own[rest] = function(owner, *rest)
        return own[rest]

    return cached


class Step(NamedTuple):
    """`code` is CasADi's for the operation. The rest are registers."""

    code: int
    arguments: tuple[int, ...]
    result: int


def slopes(value: Scalar, symbols: Sequence[Scalar]) -> list[Scalar]:
    # Forward mode, since in reverse a NaN in the branch that is not taken would reach the derivative.
    return [casadi.densify(casadi.jtimes(value, symbol, casadi.SX(1))) for symbol in symbols]


@dataclass(frozen=True, eq=False)
class Program:
    """The first registers are the inputs, and each of the others is written once."""

    constants: dict[int, float]
    steps: tuple[Step, ...]
    outputs: tuple[int, ...]

    @staticmethod
    def of(symbols: Sequence[Scalar], outputs: Sequence[Scalar]) -> Program:
        column = casadi.densify(casadi.vertcat(casadi.SX(0, 1), *outputs))
        function = casadi.Function("program", [casadi.vertcat(casadi.SX(0, 1), *symbols)], [column], {"cse": True})
        constants: dict[int, float] = {}
        steps: list[Step] = []
        written, work = [0] * column.numel(), {}
        for at in range(function.n_instructions()):
            code, writes = function.instruction_id(at), function.instruction_output(at)
            fresh = len(symbols) + len(constants) + len(steps)
            if code == casadi.OP_CONST:
                work[writes[0]], constants[fresh] = fresh, function.instruction_constant(at)
            elif code == casadi.OP_INPUT:
                work[writes[0]] = function.instruction_input(at)[1]
            elif code == casadi.OP_OUTPUT:
                written[writes[1]] = work[function.instruction_input(at)[0]]
            else:
                steps.append(Step(code, tuple(work[place] for place in function.instruction_input(at)), fresh))
                work[writes[0]] = fresh
        return Program(constants, tuple(steps), tuple(written))


def needed(steps: Sequence[Step], outputs: Sequence[int]) -> tuple[list[Step], list[int]]:
    """The steps that the outputs need, and the registers that those start from."""
    wanted, kept = set(outputs), []
    for step in reversed(steps):
        if step.result in wanted:
            wanted.remove(step.result)
            wanted.update(step.arguments)
            kept.append(step)
    return kept[::-1], sorted(wanted)


@dataclass(frozen=True, eq=False)
class Loop:
    """Steps to run for each row. Their first registers are the inputs. Constants are among those, so that one loop serves
    for all values of the parameters. Some results are `stored` by row, and some `summed` by group."""

    inputs: int
    steps: tuple[Step, ...]
    stored: tuple[int, ...]
    summed: tuple[int, ...]
