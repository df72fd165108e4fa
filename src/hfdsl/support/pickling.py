"""Pickles models exactly, for workers and for the cache. No pickle goes into a result folder."""

from __future__ import annotations

import functools
import io
import weakref
from typing import Any

import cloudpickle  # type: ignore[import-untyped]
import sympy

_MEMOISED = type(functools.cache(len))


def pickled(value: Any) -> bytes:
    file = io.BytesIO()
    _Pickler(file).dump(value)
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # SymPy's own way drops a symbol's attributes, and simplifies an expression again, slowly and not always to itself.
        if isinstance(value, sympy.Symbol) and getattr(value, "__dict__", None):
            return _symbol, (type(value), value.name, vars(value))
        if isinstance(value, sympy.Add | sympy.Mul | sympy.Pow):
            return _expression, (type(value), value.args)
        if isinstance(value, sympy.Function):
            return _call, (type(value), value.args)
        if isinstance(value, _MEMOISED) and not _is_global(value):
            return _memoised, (value.__wrapped__, value.cache_parameters())
        if isinstance(value, weakref.WeakKeyDictionary):
            return weakref.WeakKeyDictionary, ()
        return super().reducer_override(value)


def _is_global(function: Any) -> bool:
    return getattr(function.__wrapped__, "__globals__", {}).get(function.__qualname__) is function


def _symbol(kind: Any, name: str, attributes: dict[str, Any]) -> Any:
    symbol = sympy.Symbol.__xnew__(kind, name)
    vars(symbol).update(attributes)
    return symbol


def _expression(kind: Any, parts: tuple) -> Any:
    expression = sympy.Expr.__new__(kind, *parts)
    expression.is_commutative = True
    return expression


def _call(kind: Any, parts: tuple) -> Any:
    return kind(*parts, evaluate=False)


def _memoised(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)
