"""hfdsl: a modelling language for economies of heterogeneous firms. Only the names listed here are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import HfdslError, ModelError, SolveError

if TYPE_CHECKING:
    from .api import Model, load
    from .results.core.records import Results, ScenarioResult
    from .results.files.formats import write_table
    from .results.folders.loading import load_results, load_sweep
    from .results.render.plot import plot_sweep

__all__ = [
    "HfdslError", "Model", "ModelError", "Results", "ScenarioResult", "SolveError",
    "load", "load_results", "load_sweep", "plot_sweep", "write_table",
]  # fmt: skip
_MODULES = {
    "Model": "api",
    "Results": "results.core.records",
    "ScenarioResult": "results.core.records",
    "load": "api",
    "load_results": "results.folders.loading",
    "load_sweep": "results.folders.loading",
    "plot_sweep": "results.render.plot",
    "write_table": "results.files.formats",
}


def __getattr__(name: str) -> Any:
    # The numerical libraries take a second to import, which `hfdsl --help` should not wait for.
    if name in _MODULES:
        return getattr(import_module(f".{_MODULES[name]}", __name__), name)
    if name == "__version__":
        return import_module(".support.resources", __name__).version_of(__name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def load_ipython_extension(shell: Any) -> None:
    import_module(".notebook", __name__).register(shell)
