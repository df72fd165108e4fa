"""Lists what the shell offers after Tab. Where a list is empty, the shell offers file names."""

import glob
from collections.abc import Callable
from contextlib import suppress

from typer import Context

from hfdsl.errors import HfdslError
from hfdsl.support.resources import bundled_models, find_model


def complete_model(incomplete: str) -> list[str]:
    """Returns the bundled models, model files and folders whose names start with `incomplete`, the text typed so far.

    If no bundled model matches, the list is empty, so that the shell offers file names by itself.
    """
    bundled = [name for name in bundled_models() if name.startswith(incomplete)]
    start = glob.escape(incomplete)
    return [*bundled, *glob.glob(f"{start}*.hfm"), *glob.glob(f"{start}*/")] if bundled else []


def _build_completer(kind: str, suffix: str = "") -> Callable[[Context], list[str]]:
    """Returns a completer that offers the names which the command's model declares, each followed by `suffix`.

    `kind` is the class of the declaration in the syntax tree, such as "Parameter". It is given by name so that the
    parser is imported only when Tab is pressed.
    """

    def complete(context: Context) -> list[str]:
        from hfdsl.model.check.includes import read_statements
        from hfdsl.syntax import ast
        from hfdsl.syntax.walk import walk

        with suppress(HfdslError):
            nodes = read_statements(find_model(context.params.get("model") or "".join(context.args[:1])))
            return [*dict.fromkeys(x.head.name + suffix for x in walk(nodes) if isinstance(x, getattr(ast, kind)))]
        return []

    return complete


complete_table = _build_completer("Data", "=")
complete_parameter = _build_completer("Parameter", "=")
complete_scenario = _build_completer("Scenario")


def complete_conduct(context: Context) -> list[str]:
    """Returns `MARKET=CONDUCT` for each market of the command's model and each word of conduct."""
    from hfdsl.syntax.keywords import CONDUCTS

    return [market + word for market in _build_completer("Market", "=")(context) for word in CONDUCTS]
