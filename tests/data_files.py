"""What the tests of the file formats share."""

import io
import zipfile
from pathlib import Path

import pandas as pd

from hfdsl.data.readers.files import read_table
from hfdsl.model.ir.file_options import FileOptions

# Files that R wrote from made-up values, by the script that lies with them.
GENERATED = Path(__file__).parent / "data" / "readers" / "formats" / "generated"


def read(path, content=None, *member, **options):
    """The table in a file, which is first written if `content` is given."""
    if content is not None:
        path.write_bytes(content)
    return read_table(path, FileOptions(member=member, **options))


def cells(table):
    """Each column as a list, with None for a missing cell."""
    columns = table.frame.astype(object).to_dict("list")
    return {title: [None if pd.isna(cell) else cell for cell in column] for title, column in columns.items()}


def written(write, *arguments, **options):
    """The bytes that a function writes to the file that it gets as its first argument."""
    write(file := io.BytesIO(), *arguments, **options)
    return file.getvalue()


def zipped(files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content, method)
    return file.getvalue()
