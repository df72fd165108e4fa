"""The options that the commands share."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..errors import ModelError, Source, Span
from ..textfiles import PASTED, STRAIGHT_QUOTES, read_text

if TYPE_CHECKING:
    from ..study.study import Study

ModelName = Annotated[str, typer.Argument(metavar="MODEL", help="A .hfm file, or the name of a bundled model.")]
Data = Annotated[list[str] | None, typer.Option("--data", metavar="NAME=FILE", help="Read a table from another file.")]
Set = Annotated[list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter, before fitting.")]
Params = Annotated[Path | None, typer.Option("--params", metavar="FILE.yaml", help="Set parameters from a YAML file.")]
Conduct = Annotated[
    list[str] | None, typer.Option("--conduct", metavar="MARKET=CONDUCT", help="Change a market's conduct.")
]
Seed = Annotated[int, typer.Option("--seed", metavar="N", help="The seed of the model's draws.")]
Solver = Annotated[str, typer.Option("--solver", metavar="auto|newton|ipopt", help="The solver.")]


def _pairs(option: str, form: str, texts: list[str] | None) -> dict[str, str]:
    pairs = {}
    for text in texts or []:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value):
            raise ModelError(f"`{option} {text}` is not of the form `{option} {form}`")
        pairs[name] = value
    return pairs


def _value(text: str) -> Any:
    """A number, a fraction such as 1/3, or text with or without its quotes."""
    top, slash, bottom = text.partition("/")
    try:
        return float(top) / float(bottom) if slash else text.strip('"')
    except (ValueError, ZeroDivisionError):
        return text.strip('"')


def _read_parameters(path: Path) -> dict[str, Any]:
    import yaml

    source = Source(path.name, read_text(path).translate(PASTED).translate(STRAIGHT_QUOTES))
    try:
        # Every scalar is read as text, so that `1e-3` becomes a number as in a model, and `NO` stays Norway.
        values = yaml.load(source.text, yaml.BaseLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        span = Span(source, mark.index, mark.index + 1) if mark else None
        raise ModelError(f"`{path.name}` is not valid YAML: {getattr(error, 'problem', error)}", span) from None
    if not isinstance(values, dict | None):
        raise ModelError(f"`{path.name}` must map parameters to values", hint="Write a line `NAME: VALUE` for each.")
    return {name: _value(value) if isinstance(value, str) else value for name, value in (values or {}).items()}


def open_study(
    model: str, data: Data, settings: Set, params: Params, conduct: Conduct, seed: int = 0, solver: str = "auto"
) -> tuple[Study, list[Path]]:
    """The study that the options describe, and the data files that it reads."""
    values = _read_parameters(params) if params else {}
    values.update({name: _value(text) for name, text in _pairs("--set", "NAME=VALUE", settings).items()})
    files, conducts = _pairs("--data", "NAME=FILE", data), _pairs("--conduct", "MARKET=CONDUCT", conduct)
    from ..api import load, prepare

    study = prepare(load(model, files), values, conducts, seed, solver)
    return study, [Path(files.get(name, table.path)) for name, table in study.declared.model.tables.items()]
