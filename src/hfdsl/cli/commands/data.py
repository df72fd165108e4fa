"""The command `hfdsl data`."""

import re
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated

import typer

from hfdsl.errors import ModelError, Source
from hfdsl.syntax.keywords import RESERVED_WORDS


def _option(metavar: str, description: str) -> object:
    return typer.Option(metavar=metavar, help=description, show_default=False)


_Values = list[str] | None
# The options whose values are numbers of rows or columns, which a model writes without quotes.
_NUMBERED = ("header", "skip", "footer", "keys")


@dataclass(frozen=True)
class ReadingOptions:
    """The options of a `data` statement, as flags. One that takes several values there is repeated here."""

    member: Annotated[_Values, _option("NAME", "The file in an archive, or the object in an R or MATLAB file.")] = None
    sheet: Annotated[_Values, _option("NAME", "The worksheet.")] = None
    encoding: Annotated[_Values, _option("NAME", "The code page of the text.")] = None
    separator: Annotated[_Values, _option("MARK", "What stands between fields: a mark, `tab` or `space`.")] = None
    header: Annotated[_Values, _option("ROW", "A row that holds the columns' titles, or 0 for none.")] = None
    skip: Annotated[_Values, _option("ROW", "A row below the header that is not data, or 0 for none.")] = None
    footer: Annotated[_Values, _option("COUNT", "How many rows at the end are not data.")] = None
    keys: Annotated[_Values, _option("COLUMN", "A column that names the rows of a wide table.")] = None
    decimal: Annotated[_Values, _option("MARK", "The decimal mark.")] = None
    missing: Annotated[_Values, _option("MARK", "A mark of a missing value.")] = None
    flags: Annotated[_Values, _option("MARK", "A mark beside a number that is to be dropped.")] = None
    text: Annotated[_Values, _option("COLUMN", "A column to keep as text.")] = None
    labels: Annotated[_Values, _option("COLUMN", "A column to read as its value labels.")] = None
    codes: Annotated[_Values, _option("COLUMN", "A column to read as its stored numbers.")] = None
    years: Annotated[_Values, _option("COLUMN", "A column of dates to read as years.")] = None

    def spell(self) -> str:
        """Returns the options as a `data` statement writes them, each after a space."""
        spelled = ""
        for name in (option.name for option in fields(self)):
            if values := getattr(self, name):
                is_numbered = name in _NUMBERED
                words = [x if is_numbered and re.fullmatch(r"[0-9]+(, ?[0-9]+)*", x) else _quote(x) for x in values]
                spelled += f" {name} {', '.join(words)}"
        return spelled


def _quote(text: str) -> str:
    """Returns `text` in quotes. Raises `ModelError` if a model cannot hold it."""
    if re.search('["\n]', text):
        raise ModelError(f"a model cannot name `{text}`, since it holds a quote or a line break", hint="Rename it.")
    return f'"{text}"'


def _name_for(path: Path) -> str:
    """Returns a name for the table in this file, which a model may use."""
    name = re.sub(r"\W+", "_", path.name.partition(".")[0]).strip("_").lower()
    return name if name.isidentifier() and name not in RESERVED_WORDS else "table"


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A data file.")], options: ReadingOptions
) -> None:
    """Show how a data file is read, with no model.

    Prints its format, header, columns and skipped rows, and the `data` line to paste into a model.
    """
    from hfdsl.cli.data_preview import print_preview
    from hfdsl.data.readers.coded_columns import with_chosen_codings
    from hfdsl.data.readers.sheet import load_sheet
    from hfdsl.model.check.file_options import check_file_options
    from hfdsl.syntax import ast
    from hfdsl.syntax.parser import parse

    name = _name_for(file)
    statement = f"data {name} = {_quote(file.as_posix())}{options.spell()}"
    (node,) = parse(Source("the options", statement))
    assert isinstance(node, ast.Data)
    try:
        sheet = with_chosen_codings(load_sheet(name, node.file, check_file_options(node.options)))
    except ModelError as error:
        error.hint = _as_flag_advice(error.hint)
        raise
    print_preview(sheet, statement)


def _as_flag_advice(hint: str) -> str:
    """Adds to `hint` how this command takes the first option of a `data` statement that the hint names."""
    if hint.startswith("Correct the path"):
        return "Correct the path."
    names = "|".join(option.name for option in fields(ReadingOptions))
    option = re.search(rf'`(?:[^`]* )?({names}) ("[^"]*"|\d+)', hint)
    return f"{hint}\nWith this command, write `--{option[1]} {option[2]}`." if option else hint
