"""Makes a recursive function of templates visit each shared part once.

A template is a graph, in which one leaf may be reached along exponentially many paths. The decorators here remember
what has been visited for the length of the outermost call, so the function may read things that change between calls.
"""

from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

from .nodes import Expr
from .rewrite import outer_leaves

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def once_per_traversal(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Makes the recursive calls of `function` return their earlier result if their arguments are the same."""
    current: ContextVar[dict[Hashable, tuple[_Result, object]] | None] = ContextVar(function.__name__, default=None)

    @wraps(function)
    def visit(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        if (results := current.get()) is None:
            token = current.set({})
            try:
                return function(*arguments, **keywords)
            finally:
                current.reset(token)
        key = *(x if isinstance(x, Hashable) else id(x) for x in arguments), *keywords.items()
        if key not in results:
            # The arguments are kept alive, so that no other object can take their `id`.
            results[key] = function(*arguments, **keywords), arguments
        return results[key][0]

    return visit


def once_per_leaf(search: Callable[_Arguments, Iterator[_Result]]) -> Callable[_Arguments, Iterator[_Result]]:
    """Makes `search` skip the leaves that it has been through with the same further arguments, and so drop repeats.

    `search` must be a generator whose first argument is a template, and that treats each outer leaf of it separately.
    """
    current: ContextVar[dict[Hashable, object] | None] = ContextVar(search.__name__, default=None)
    search_leaf: Callable[..., Iterator[_Result]] = search

    @wraps(search)
    def visit(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> Iterator[_Result]:
        expression, *others = arguments
        assert isinstance(expression, Expr) and not keywords
        seen = {} if (outer := current.get()) is None else outer
        context, found = tuple(x if isinstance(x, Hashable) else id(x) for x in others), list[_Result]()
        token = current.set(seen)
        try:
            for leaf in outer_leaves(expression):
                if (leaf, context) not in seen:
                    seen[leaf, context] = others
                    found += search_leaf(leaf, *others)
        finally:
            current.reset(token)
        return iter(found)

    return visit
