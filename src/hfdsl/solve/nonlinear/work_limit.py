"""Limits the work that a strategy may do without making progress, so that a model with no solution fails soon.

Work is counted, not timed, so a result never depends on the machine. Its unit is the evaluation of one equation.
"""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

# The allowance is this many evaluations of the whole system. A small system gets more, since they cost little.
_EVALUATIONS, _LEAST = 150, 1_500_000
# What any operation costs, however small the system.
_OVERHEAD = 1000
_T = TypeVar("_T")


class _Spent(BaseException):
    """It is no Exception, so that no strategy takes it for a failed trial and goes on."""


@dataclass
class _Account:
    allowance: float
    spent: float = 0.0


_ACCOUNT: ContextVar[_Account | None] = ContextVar("account", default=None)


def limited(size: int, strategy: Callable[[], _T]) -> tuple[_T | None, bool]:
    """The result of a strategy on a system of this size, and whether it was stopped before it had one."""
    token = _ACCOUNT.set(_Account(max(_EVALUATIONS * size, _LEAST)))
    try:
        return strategy(), False
    except _Spent:
        return None, True
    finally:
        _ACCOUNT.reset(token)


def spend(work: float) -> None:
    if account := _ACCOUNT.get():
        account.spent += work + _OVERHEAD
        if account.spent > account.allowance:
            raise _Spent


def renew() -> None:
    """Gives a strategy that has made progress its whole allowance again."""
    if account := _ACCOUNT.get():
        account.spent = 0.0
