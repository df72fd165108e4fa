"""The entry point of the `hfdsl` command, and the table of its subcommands."""

import atexit
import codecs
import errno
import gc
import io
import os
import sys
from collections.abc import Callable
from typing import Annotated

import typer

from hfdsl.errors import HfdslError, ModelError, SolveError
from hfdsl.support.file_system import explain_os_error
from hfdsl.support.resources import version_of
from .arguments import expand_wildcards
from .commands import check, compile, data, fmt, lsp, models, new, report, solve, sweep
from .exit_status import BAD_INPUT, NO_SOLUTION
from .options import flatten_options

# For each command: its function, whose docstring is its help, and the example that ends that help.
COMMANDS: dict[str, tuple[Callable[..., None], str]] = {
    "solve": (solve.command, "oligopoly --set gamma=8 --conduct goods=bertrand"),
    "estimate": (solve.command, "gravity"),
    "sweep": (sweep.command, "oligopoly --vary gamma=4,8,12 --out results"),
    "report": (report.command, "oligopoly --out report.html"),
    "check": (check.command, "oligopoly"),
    "data": (data.command, "firms.xlsx --sheet 2024"),
    "compile": (compile.command, "oligopoly --scenario bertrand"),
    "models": (models.command, ""),
    "new": (new.command, "mine --from oligopoly"),
    "fmt": (fmt.command, "mine.hfm"),
    "lsp": (lsp.command, ""),
}
# Estimating is a part of fitting, so this is `solve` under a second name.
_ESTIMATE = "Print the estimates with their standard errors, and solve the model at them."
_EPILOG = """Begin with `hfdsl models` and `hfdsl solve oligopoly`. `hfdsl COMMAND --help` lists a command's options.

The exit status is 0 if all was solved, 2 for a fault in the model, data or arguments, and 3 if no solution was found
or `--strict` met a note.
"""


def _print_version(asked: bool) -> None:
    """Prints the version and exits, if `--version` was given."""
    if asked:
        print(f"hfdsl {version_of('hfdsl') or '(not installed)'}")
        raise typer.Exit


_VERSION = typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")


def _global_options(version: Annotated[bool, _VERSION] = False) -> None:
    """Declares the options that come before a command. Their callbacks do the work."""


def _build_app(arguments: list[str]) -> typer.Typer:
    """Returns the Typer application that will parse these arguments."""
    app = typer.Typer(
        help="Solve economies of heterogeneous firms, written as .hfm files.",
        epilog=_EPILOG,
        no_args_is_help=True,
        add_completion=True,
        context_settings={"help_option_names": ["-h", "--help"]},
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_global_options)
    # Setting a command up takes time, so the others are left out when one is named.
    for name in [arguments[0]] if arguments and arguments[0] in COMMANDS else COMMANDS:
        command, example = COMMANDS[name]
        epilog = f"\b\nExample: hfdsl {name} {example}" if example else None
        app.command(name, help=_ESTIMATE if name == "estimate" else None, epilog=epilog)(flatten_options(command))
    return app


def _spell_unencodable(error: UnicodeError) -> tuple[str | bytes, int]:
    """Returns what to print for text that a stream cannot encode, and the position at which to go on.

    A file's name that the locale could not decode gets its own bytes back. Other text is spelt as in `\\u03b3`.
    """
    assert isinstance(error, UnicodeEncodeError)
    try:
        return codecs.lookup_error("surrogateescape")(error)
    except UnicodeError:
        return codecs.backslashreplace_errors(error)


def _set_up_process() -> None:
    """Turns garbage collection off for a quick start and exit, and makes piped output UTF-8.

    This affects the whole process, so it suits only one that runs a single command and exits.
    """
    # Searching for garbage would only take time while the command is set up, and as the interpreter ends.
    gc.disable()
    atexit.register(gc.freeze)
    codecs.register_error("hfdsl", _spell_unencodable)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A pipe on Windows has no Greek letters otherwise.
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="hfdsl")


def _run(arguments: list[str]) -> None:
    """Runs the command, and handles a closed pipe, a full disk, and a file that the system refuses."""
    if arguments and arguments[0].endswith(".hfm"):
        raise ModelError("a command comes before the model", hint=f"Did you mean `hfdsl solve {arguments[0]}`?")
    try:
        try:
            _build_app(arguments)(arguments, prog_name="hfdsl")
        finally:
            # The language server closes the output itself.
            if not getattr(sys.stdout, "closed", False):
                print(end="", flush=True)
    except OSError as error:
        if error.filename is not None:
            raise explain_os_error(f"use `{error.filename}`", error) from None
        # Windows reports a write to a closed pipe as an invalid argument.
        if error.errno not in (errno.EPIPE, errno.ENOSPC, errno.EINVAL if sys.platform == "win32" else errno.EPIPE):
            raise
        # What is left in the buffer would fail again as the interpreter ends.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if error.errno == errno.ENOSPC:
            raise ModelError(f"cannot write the output: {error.strerror}") from None
        sys.exit(1)
    except UnicodeEncodeError as error:
        text = error.object[error.start : error.end]
        message = f"the encoding `{error.encoding}` has no {ascii(text)}, which a file's name or the output needs"
        raise ModelError(message, hint="Set the environment variable PYTHONUTF8 to 1, or rename the file.") from None


def main(arguments: list[str] | None = None) -> None:
    """Runs the command line `hfdsl ARGUMENTS`, and exits. If `arguments` is None, they are taken from `sys.argv`.

    An error in the model or its solution is printed as a message, with no traceback.
    """
    if arguments is None:
        arguments = expand_wildcards(sys.argv[1:]) if sys.platform == "win32" else sys.argv[1:]
        _set_up_process()
    try:
        _run(arguments)
    except HfdslError as error:
        print(error, file=sys.stderr)
        sys.exit(NO_SOLUTION if isinstance(error, SolveError) else BAD_INPUT)
    except (MemoryError, RecursionError) as error:
        cause = "needs more memory than there is" if isinstance(error, MemoryError) else "nests too deeply"
        print(f"the model {cause}", file=sys.stderr)
        sys.exit(BAD_INPUT)
