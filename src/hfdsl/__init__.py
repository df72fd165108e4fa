"""hfdsl: a modelling language for economies of heterogeneous firms. Only the names listed here are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import HfdslError, ModelError, SolveError

if TYPE_CHECKING:
    from .api import Model, load
    from .results.values import Results, ScenarioResult

__all__ = ["HfdslError", "Model", "ModelError", "Results", "ScenarioResult", "SolveError", "load"]


def __getattr__(name: str) -> Any:
    # The numerical libraries take a second to import, which `hfdsl --help` should not wait for.
    if name in __all__:
        return getattr(import_module(".api" if name in ("Model", "load") else ".results.values", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
