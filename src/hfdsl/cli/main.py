"""The `hfdsl` command."""

from __future__ import annotations

import atexit
import errno
import gc
import io
import os
import sys
from importlib import import_module
from typing import Annotated

import typer

from hfdsl.errors import HfdslError, ModelError, SolveError
from hfdsl.support.resources import version_of
from .options import FAULT, NO_SOLUTION, with_options

# Each is a module here with a function `command`, whose docstring is its help. The example ends that help.
COMMANDS = {
    "solve": "oligopoly --set gamma=8 --conduct goods=bertrand",
    "estimate": "gravity",
    "sweep": "oligopoly --vary gamma=4,8,12 --out results",
    "report": "oligopoly --out report.html",
    "check": "oligopoly",
    "compile": "oligopoly --scenario bertrand",
    "models": "",
    "new": "mine --from oligopoly",
    "fmt": "mine.hfm",
    "lsp": "",
}
# Estimating is a part of fitting, so this is `solve` under a second name.
_ESTIMATE = "Print the estimates with their standard errors, and solve the model at them."
_EPILOG = """Begin with `hfdsl models` and `hfdsl solve oligopoly`. `hfdsl COMMAND --help` lists a command's options.

The exit status is 0 if all was solved, 2 for a fault in the model, data or arguments, and 3 if no solution was found
or `--strict` met a note.
"""


def _print_version(asked: bool) -> None:
    if asked:
        print(f"hfdsl {version_of('hfdsl') or '(not installed)'}")
        raise typer.Exit


def _before(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def _app(arguments: list[str]) -> typer.Typer:
    app = typer.Typer(
        help="Solve economies of heterogeneous firms, written as .hfm files.",
        epilog=_EPILOG,
        no_args_is_help=True,
        add_completion=True,
        context_settings={"help_option_names": ["-h", "--help"]},
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_before)
    # Setting a command up takes time, so the others are left out when one is named.
    for name in arguments[:1] if arguments[:1] and arguments[0] in COMMANDS else COMMANDS:
        command = with_options(
            import_module(f".commands.{'solve' if name == 'estimate' else name}", __package__).command
        )
        example = f"\b\nExample: hfdsl {name} {COMMANDS[name]}" if COMMANDS[name] else None
        app.command(name, help=_ESTIMATE if name == "estimate" else None, epilog=example)(command)
    return app


def _set_up_process() -> None:
    # Searching for garbage would only take time while the command is set up, and as the interpreter ends.
    gc.disable()
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A pipe on Windows has no Greek letters otherwise.
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")


def _run(arguments: list[str]) -> None:
    if arguments and arguments[0].endswith(".hfm"):
        raise ModelError("a command comes before the model", hint=f"Did you mean `hfdsl solve {arguments[0]}`?")
    try:
        try:
            _app(arguments)(arguments, prog_name="hfdsl")
        finally:
            # The language server closes the output itself.
            if not getattr(sys.stdout, "closed", False):
                print(end="", flush=True)
    except OSError as error:
        if error.errno not in (errno.EPIPE, errno.ENOSPC):
            raise
        # What is left in the buffer would fail again as the interpreter ends.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if error.errno == errno.ENOSPC:
            raise ModelError(f"cannot write the output: {error.strerror}") from None
        sys.exit(1)


def main(arguments: list[str] | None = None) -> None:
    if arguments is None:
        arguments = sys.argv[1:]
        _set_up_process()
    try:
        _run(arguments)
    except HfdslError as error:
        print(error, file=sys.stderr)
        sys.exit(NO_SOLUTION if isinstance(error, SolveError) else FAULT)
    except (MemoryError, RecursionError) as error:
        cause = "needs more memory than there is" if isinstance(error, MemoryError) else "nests too deeply"
        print(f"the model {cause}", file=sys.stderr)
        sys.exit(FAULT)
