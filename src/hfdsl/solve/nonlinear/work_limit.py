"""Limits the work that a strategy may do without making progress, so that a model with no solution fails soon.

Work is counted, not timed, so a result never depends on the machine. Its unit is the evaluation of one equation.
"""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

# The allowance, in evaluations of the whole system. It covers some tens of Newton steps. A larger one would rescue a
# few more hard models, and make every hopeless one fail more slowly.
_MAX_EVALUATIONS = 150
# A small system gets at least this much, since its evaluations cost little.
_MIN_ALLOWANCE = 1_500_000
# This is added to every charge, for the time that Python takes however small the system is.
_OVERHEAD = 1000
_Result = TypeVar("_Result")


class _OutOfWork(BaseException):
    """Ends a strategy. It is no Exception, so that no strategy takes it for a failed trial and goes on."""


@dataclass
class _WorkBudget:
    """The work that the running strategy may do, and what it has done since it last made progress."""

    allowance: float
    spent: float = 0.0


_BUDGET: ContextVar[_WorkBudget | None] = ContextVar("work_budget", default=None)


def run_with_work_limit(size: int, strategy: Callable[[], _Result]) -> tuple[_Result | None, bool]:
    """Runs `strategy` under the work limit that suits a system of `size` unknowns.

    Returns `(result, False)` if the strategy finishes, and `(None, True)` if it is stopped for using up its allowance.
    """
    token = _BUDGET.set(_WorkBudget(max(_MAX_EVALUATIONS * size, _MIN_ALLOWANCE)))
    try:
        return strategy(), False
    except _OutOfWork:
        return None, True
    finally:
        _BUDGET.reset(token)


def charge_work(work: float) -> None:
    """Counts `work` against the allowance of the running strategy. Does nothing outside `run_with_work_limit`.

    Once the allowance is used up, this stops the strategy by raising `_OutOfWork`, which `run_with_work_limit` catches.
    """
    if budget := _BUDGET.get():
        budget.spent += work + _OVERHEAD
        if budget.spent > budget.allowance:
            raise _OutOfWork


def renew_work_allowance() -> None:
    """Gives the running strategy its whole allowance again. A strategy calls this when it has made progress."""
    if budget := _BUDGET.get():
        budget.spent = 0.0
