"""The command `hfdsl lsp`."""

from importlib.util import find_spec
from typing import Annotated

import typer

from hfdsl.errors import ModelError


def command(stdio: Annotated[bool, typer.Option("--stdio", hidden=True)] = True) -> None:
    """Run the language server, for an editor."""
    # Some editors pass `--stdio`, which is the only way that the server talks.
    if not find_spec("pygls"):
        raise ModelError("the language server needs pygls", hint='Install it with `pip install "hfdsl[editor]"`.')
    from hfdsl.editor.server import server

    server.start_io()
