"""hfdsl: a modelling language for economies of heterogeneous firms.

`hfdsl.load` reads a model, and its `solve` method gives `Results`. Only the names in `__all__` are public.
"""

from typing import TYPE_CHECKING

from .errors import HfdslError, ModelError, SolveError

if TYPE_CHECKING:
    from IPython.core.interactiveshell import InteractiveShell

    from .api import Model, load
    from .results.files.formats import write_table
    from .results.folders import load_sweep
    from .results.render.plot import plot_sweep
    from .results.views import Results, ScenarioResult, load_results

__all__ = [
    "HfdslError", "Model", "ModelError", "Results", "ScenarioResult", "SolveError",
    "load", "load_results", "load_sweep", "plot_sweep", "write_table",
]  # fmt: skip


def __getattr__(name: str) -> object:
    """Imports a public name at its first use, so that `hfdsl --help` need not wait for the numerical libraries."""
    match name:
        case "Model" | "load":
            from . import api

            return getattr(api, name)
        case "Results" | "ScenarioResult" | "load_results":
            from .results import views

            return getattr(views, name)
        case "load_sweep":
            from .results.folders import load_sweep

            return load_sweep
        case "plot_sweep":
            from .results.render.plot import plot_sweep

            return plot_sweep
        case "write_table":
            from .results.files.formats import write_table

            return write_table
        case "__version__":
            from .support.resources import version_of

            return version_of(__name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def load_ipython_extension(shell: "InteractiveShell") -> None:
    """Registers the cell magic `%%hfm`. IPython calls this for `%load_ext hfdsl`."""
    from .notebook import register_magic

    register_magic(shell)
