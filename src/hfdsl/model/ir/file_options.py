"""Defines the options that a `data` statement may give after the name of its file."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FileOptions:
    """How a data file is to be read. An option that is not given is None or empty, and the file then decides.

    Rows are numbered from 1, as a spreadsheet or a text editor numbers them.

    Attributes:
        member: The file to read in an archive, or the object in a file of R or MATLAB. With both, the file comes first.
        sheet: The worksheet of a workbook.
        encoding: The code page of the file's text.
        separator: The character between the fields of a text file. A space stands for any run of blanks.
        header: The rows that hold the columns' titles, in the order in which their cells are joined. The single
            number 0 says that there is no header.
        skip: The rows below the header that are not data. The single number 0 says that there are none.
        footer: How many rows at the end, empty ones aside, are not data.
        keys: The columns that name the rows of a wide table, by title or by position from 1.
        decimal: The decimal mark, "." or ",".
        missing: The marks of a missing value.
        flags: The marks that may stand beside a number, such as "p" for provisional, and are to be dropped.
        text: The columns that stay text, even if all their cells look like numbers.
        labels: The columns that are read as their value labels, or as their dates, and not as the stored numbers.
        codes: The columns that are read as the stored numbers.
        years: The columns of dates that are read as calendar years.
    """

    member: tuple[str, ...] = ()
    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    header: tuple[int, ...] = ()
    skip: tuple[int, ...] = ()
    footer: int | None = None
    keys: tuple[str | int, ...] = ()
    decimal: str | None = None
    missing: tuple[str, ...] = ()
    flags: tuple[str, ...] = ()
    text: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    codes: tuple[str, ...] = ()
    years: tuple[str, ...] = ()
