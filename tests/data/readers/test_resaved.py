"""Real tables, saved again in each ordinary way, give the hand-derived answers of the example models."""

import csv
import gzip
import zipfile

import pandas as pd
import pytest
from helpers import close, outside

import hfdsl

CASES = {
    "oligopoly": ("forbes2000/Forbes2000.csv", "national_cartels", -2.20628120),
    "misallocation": ("belgium_firms/Labour.csv", "efficient", 283.168377),
}


def text(encoding="utf-8", above="", below="", **options):
    return lambda table, path: path.write_bytes((above + table.to_csv(index=False, **options) + below).encode(encoding))


def grouped(thousands, decimal, **options):
    def spelt(value):
        marks = str.maketrans({",": thousands, ".": decimal})
        return f"{value:,}".translate(marks) if isinstance(value, int | float) and value == value else value

    return lambda table, path: text(**options)(table.astype(object).map(spelt), path)


def spaced(table, path):
    lines = table.rename(columns=lambda name: f" {name[:3]} {name[3:]} ".title()).to_csv(index=False).split("\n")
    path.write_text("\n".join([*lines[:9], "", "," * (table.shape[1] - 1), *lines[9:], ""]), "utf-8")


def workbook(table, path):
    with path.open("wb") as file, pd.ExcelWriter(file, engine="openpyxl") as book:
        pd.Series(["About", "Public data"]).to_excel(book, sheet_name="Notes", index=False, header=False)
        table.to_excel(book, sheet_name="Firms", index=False, startrow=2)
        book.sheets["Firms"]["A1"] = "Firms"


def zipped(table, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("firms.csv", table.to_csv(index=False))


FORMS = {
    "mark and CRLF": text("utf-8-sig", lineterminator="\r\n", na_rep="."),
    "UTF-16 with tabs": text("utf-16", sep="\t"),
    "UTF-16 with no mark": text("utf-16-le"),
    "Windows-1252, decimal commas": text("cp1252", "Société;;\n", sep=";", decimal=","),
    "R": lambda table, path: table.to_csv(path, na_rep="NA", quoting=csv.QUOTE_NONNUMERIC),
    "title and note": text(above="Firms, sales, assets, profits, 2004\n\n", below="\nSource: the publisher\n"),
    "thousands commas": grouped(",", "."),
    "thousands points": grouped(".", ",", sep=";"),
    "thousands spaces": grouped("\u00a0", ",", sep="\t"),
    "spaced headers, empty rows": spaced,
    "Excel": workbook,
    "Stata": lambda table, path: table.to_stata(path, write_index=False, version=118),
    "Parquet": pd.DataFrame.to_parquet,
    "gzip": lambda table, path: path.write_bytes(gzip.compress(table.to_csv(index=False).encode())),
    "zip": zipped,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", CASES)
def test_answer(tmp_path, name, form):
    source, scenario, gain = CASES[name]
    FORMS[form](pd.read_csv(outside(source)), tmp_path / "firms")
    model = hfdsl.load(outside(f"../examples/{name}.hfm"), {"firms": tmp_path / "firms"})
    close(model.solve(scenarios=scenario)[scenario]["gain"], gain, 1e-7)
