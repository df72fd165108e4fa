"""Pickles models exactly, for workers and for the cache. No pickle goes into a result folder."""

import functools
import io
import weakref
from collections.abc import Callable
from typing import Any

import cloudpickle  # type: ignore[import-untyped]
import sympy

_LRU_CACHE_TYPE = type(functools.cache(len))


def pickle_exactly(value: object) -> bytes:
    """Returns a pickle that may hold closures, and from which SymPy expressions come back as the very same trees."""
    file = io.BytesIO()
    _Pickler(file).dump(value)
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    """A pickler that keeps SymPy from simplifying expressions again, and leaves the contents of caches behind."""

    def reducer_override(self, value: object) -> object:
        """Returns the function and arguments that rebuild the value, as `__reduce__` would."""
        # SymPy's own way simplifies an expression again, slowly and not always to itself.
        if isinstance(value, sympy.Add | sympy.Mul | sympy.Pow):
            return _rebuild_arithmetic, (type(value), value.args)
        if isinstance(value, sympy.Function):
            return _rebuild_call, (type(value), value.args)
        if isinstance(value, _LRU_CACHE_TYPE) and not _is_module_level(value):
            return _rebuild_cached, (value.__wrapped__, value.cache_parameters())
        if isinstance(value, weakref.WeakKeyDictionary):
            return weakref.WeakKeyDictionary, ()
        return super().reducer_override(value)


def _is_module_level(cached: Any) -> bool:
    """Returns whether a cached function can be found by its name in its module, and so pickled by that name."""
    return getattr(cached.__wrapped__, "__globals__", {}).get(cached.__qualname__) is cached


def _rebuild_arithmetic(kind: type[sympy.Add | sympy.Mul | sympy.Pow], args: tuple[sympy.Expr, ...]) -> sympy.Expr:
    """Rebuilds a sum, product or power with exactly these `args`, bypassing the constructor that would simplify it."""
    expression = sympy.Expr.__new__(kind, *args)
    expression.is_commutative = True
    return expression


def _rebuild_call(function: type[sympy.Function], args: tuple[sympy.Expr, ...]) -> sympy.Expr:
    return function(*args, evaluate=False)


def _rebuild_cached(function: Callable[..., object], parameters: dict[str, Any]) -> Callable[..., object]:
    """Wraps `function` in a new, empty `lru_cache` with the same `parameters` as the one that was pickled."""
    return functools.lru_cache(**parameters)(function)
