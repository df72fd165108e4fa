"""What the shell offers after Tab. Where nothing is offered, it offers files."""

from __future__ import annotations

import glob
from collections.abc import Callable
from contextlib import suppress

from typer import Context

from hfdsl.errors import HfdslError
from hfdsl.support.resources import bundled_models, find_model


def models(incomplete: str) -> list[str]:
    bundled = [name for name in bundled_models() if name.startswith(incomplete)]
    start = glob.escape(incomplete)
    return [*bundled, *glob.glob(f"{start}*.hfm"), *glob.glob(f"{start}*/")] if bundled else []


def declared(kind: str, ending: str = "") -> Callable[[Context], list[str]]:
    """Offers the names that the command's model declares by one kind of node, such as `Parameter`."""

    def names(context: Context) -> list[str]:
        from hfdsl.model.check.includes import read_declarations
        from hfdsl.syntax import ast as tree
        from hfdsl.syntax.walk import walk

        with suppress(HfdslError):
            nodes = read_declarations(find_model(context.params.get("model") or "".join(context.args[:1])))
            return [*dict.fromkeys(x.head.name + ending for x in walk(nodes) if isinstance(x, getattr(tree, kind)))]
        return []

    return names


def conducts(context: Context) -> list[str]:
    from hfdsl.model.check.blocks import CONDUCTS

    return [market + word for market in declared("Market", "=")(context) for word in CONDUCTS]
