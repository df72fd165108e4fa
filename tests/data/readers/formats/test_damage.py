"""A damaged file gives a table or a `ModelError`, and prints nothing. `HFDSL_DAMAGE_ROUNDS` multiplies the cases."""

import bz2
import gzip
import lzma
import os
import random
import tarfile
import warnings
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from data_files import GENERATED, written, zipped
from scipy import sparse
from scipy.io import savemat

from hfdsl import ModelError
from hfdsl.data.readers.sheet import load_sheet
from hfdsl.model.ir.file_options import FileOptions
from hfdsl.model.ir.statements import EvaluationError

ROUNDS = int(os.environ.get("HFDSL_DAMAGE_ROUNDS", 1))
FRAME = pd.DataFrame({"name": ["Ace", "Café", "Ace"], "x": [1.5, None, 3], "size": [1, 2, 1]})
CSV = FRAME.to_csv(index=False).encode()
LABELS = {"size": {1: "Small", 2: "Large"}}
VARIABLES = {"s": {"name": FRAME.name.to_numpy(object), "x": FRAME.x.to_numpy()}, "k": 1}


def stata(path, **options):
    FRAME.to_stata(path, value_labels=LABELS, time_stamp=pd.Timestamp(2020, 1, 1), **options)


def tar(path):
    with tarfile.open(path, "w", format=tarfile.GNU_FORMAT) as archive:
        archive.add(GENERATED / "kinds.rds", "kinds.rds")


# Each function returns the bytes of a sound file, or writes them to the path.
IN_PROCESS = {
    "gzip": lambda path: gzip.compress(CSV, mtime=0),
    "xz": lambda path: lzma.compress(CSV),
    "bz2": lambda path: bz2.compress(CSV),
    "zip": lambda path: zipped({"f.txt": CSV, "README": b"Hello"}),
    "zip with bzip2": lambda path: zipped({"f.csv": CSV}, zipfile.ZIP_BZIP2),
    "tar": tar,
    "Stata 114": stata,
    "Stata 118": lambda path: stata(path, version=118, convert_strl=["name"]),
    "Parquet": lambda path: FRAME.set_index("size").to_parquet(compression=None),
    "R": lambda path: gzip.decompress((GENERATED / "kinds.rds").read_bytes()),
    "R as text": lambda path: bz2.decompress((GENERATED / "kinds_text.rds").read_bytes()),
    "R workspace": lambda path: gzip.decompress((GENERATED / "several.RData").read_bytes()),
}
IN_CHILD = {
    "SPSS": lambda path: pyreadstat.write_sav(FRAME, path, row_compress=True, variable_value_labels=LABELS),
    "SPSS with zlib": lambda path: pyreadstat.write_sav(FRAME, path, compress=True),
    "SAS": lambda path: gzip.decompress((GENERATED / "kinds.sas7bdat.gz").read_bytes()),
    "SAS transport": lambda path: pyreadstat.write_xport(FRAME, path),
    "MATLAB": lambda path: written(savemat, VARIABLES),
    "MATLAB compressed": lambda path: written(savemat, VARIABLES, do_compression=True),
    "MATLAB sparse": lambda path: written(savemat, {"A": sparse.csc_array(np.eye(3))}),
}


def damage(content, generator):
    """The content cut short, with bytes changed, or with a huge number in place of a small one."""
    # Padding is left alone, since nothing reads it.
    places = [place for place in range(len(content)) if any(content[max(place - 3, 0) : place + 3])]
    damaged, kind = bytearray(content), generator.choice(["cut", "flip", "flip", "inflate", "inflate"])
    if kind == "cut":
        return content[: generator.choice(places)]
    for place in generator.choices(places, k=generator.choice([1, 1, 2, 5])):
        if kind == "flip":
            damaged[place] ^= generator.choice([1 << generator.randrange(8), generator.randrange(1, 256)])
        else:
            number = generator.choice([2**31 - 1, 2**32 - 1, 2**30, 10**6])
            damaged[place - place % 4 : place - place % 4 + 4] = number.to_bytes(4, generator.choice(["big", "little"]))
    return bytes(damaged)


def read_whole(path, options):
    sheet = load_sheet("t", path, options)
    return [sheet.column(title) for title in sheet.frame.columns]


@pytest.mark.parametrize("name", [*IN_PROCESS, *IN_CHILD])
def test_a_damaged_file_gives_a_table_or_an_error(tmp_path, capfd, name):
    path, generator = tmp_path / "f", random.Random(name)
    options = FileOptions(member=("flows",) if name == "R workspace" else ())
    content = {**IN_PROCESS, **IN_CHILD}[name](path) or path.read_bytes()
    for _ in range(ROUNDS * (25 if name in IN_PROCESS else 2)):
        path.write_bytes(damage(content, generator))
        with warnings.catch_warnings(action="error"):
            try:
                assert read_whole(path, options)
            except (ModelError, EvaluationError) as error:
                assert "`f`" in str(error)
    assert capfd.readouterr() == ("", "")
