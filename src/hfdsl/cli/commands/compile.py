"""The command `hfdsl compile`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hfdsl.cli.options import ModelOptions
from hfdsl.errors import ModelError, check_names
from hfdsl.results.files.atomic_files import check_overwritable, is_sealed, write_file, write_sealed
from hfdsl.support.progress import progress_display

if TYPE_CHECKING:
    from hfdsl.study.study import Study


def command(
    options: ModelOptions,
    scenario: Annotated[str, typer.Option(metavar="NAME", help="The scenario to show.")] = "baseline",
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also save LaTeX (FILE.tex) or a CasADi Function (FILE.casadi).")
    ] = None,
) -> None:
    """Print the derived markups and equations."""
    if out:
        if out.suffix not in (".tex", ".casadi"):
            raise ModelError(f"`--out` takes a file name that ends in `.tex` or `.casadi`, not `{out}`")
        check_overwritable(out, [], is_sealed if out.suffix == ".tex" else _is_hfdsl_function)
    job, loaded = options.build_job(), options.load()
    check_names([scenario], loaded.scenarios, "scenario")
    with progress_display() as progress:
        progress.show_activity("Deriving the equations and reading the data")
        from hfdsl.results.typeset.derivation import format_derivation, format_starts

        study, provenance = loaded.build_study(job), loaded.provenance(job)
        written = study.scenarios[scenario].model
        starts = study.scenarios[scenario].starts if study.scenarios[scenario].parent else written.starts
        text = format_derivation(study.models[scenario], written) + format_starts(written, starts)
    print(text)
    if out and out.suffix == ".tex":
        from hfdsl.results.typeset.document import latex_document

        write_sealed(out, latex_document(provenance.nodes, written, scenario), provenance.files)
    elif out:
        write_file(out, _serialize_problem(study, scenario), provenance.files, _is_hfdsl_function)


def _serialize_problem(study: Study, scenario: str) -> bytes:
    """Returns the content of a `.casadi` file that holds the problem of `scenario` as a CasADi function."""
    import casadi

    from hfdsl.study.inspection import export_casadi_function

    # This gives the bytes that `Function.save` writes, and spares CasADi a path that it may be unable to encode.
    serializer = casadi.StringSerializer()
    serializer.pack(export_casadi_function(study, scenario))
    return serializer.encode().encode()


def _is_hfdsl_function(content: bytes) -> bool:
    """Returns whether `content` is that of a `.casadi` file which hfdsl wrote, and so may be overwritten.

    Loading a stranger's function could run code. So this only searches the bytes for `format_version`, the name of an
    output of every function that hfdsl exports. CasADi writes each byte as two letters from a to p, the low four bits
    first.
    """
    return bytes(half + ord("a") for byte in b"format_version" for half in (byte % 16, byte // 16)) in content
