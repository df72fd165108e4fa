"""Reading a table and parsing all its columns, against pandas.

python benchmarks/reading.py [--processor]

With `--processor` it counts the processor's time, child processes included, which other work on the machine disturbs
less than the clock.
"""

import gc
import os
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import xlsxwriter
import xlwt
from measure import check, verdict

from hfdsl.data.readers.sheet import load_sheet
from hfdsl.model.ir.file_options import FileOptions

ROUNDS = 5
WORKBOOK_ROWS, SECTORS, CSV_ROWS = 50_000, 700, 1_000_000


def firms(count):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "firm": [f"F{number}" for number in range(count)],
            "sector": [f"sector {number}" for number in rng.integers(500, size=count)],
            "year": rng.integers(1990, 2025, count),
            "staff": rng.integers(1, 5000, count),
            "price": rng.lognormal(size=count).round(2),
            **{name: rng.lognormal(5, 2, count) for name in ("sales", "wages", "capital")},
        }
    )


def flows(count):
    """An input-output table, a third of whose flows are 0."""
    rng, sectors = np.random.default_rng(0), [f"S{number}" for number in range(count)]
    values = rng.lognormal(3, 2, (count, count)) * (rng.random((count, count)) > 1 / 3)
    return pd.DataFrame(values, pd.Index(sectors, name="sector"), sectors).reset_index()


def save_workbook(table, path, formula_columns=()):
    """The columns that are named hold formulas, with their results."""
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, table.columns)
        for column, title in enumerate(table):
            for row, value in enumerate(table[title].tolist(), 1):
                if title in formula_columns:
                    sheet.write_formula(row, column, f"=D{row + 1}*E{row + 1}", None, value)
                else:
                    sheet.write(row, column, value)
    return path


def save_xls(table, path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Sheet1")
    for row, cells in enumerate([table.columns, *table.to_numpy(object).tolist()]):
        for column, value in enumerate(cells):
            sheet.write(row, column, value)
    book.save(path)
    return path


def save_ods(table, path):
    """Pandas saves the header, and the rows are added as text, since odfpy would take minutes over them."""

    def spell(value):
        kind = '"string"' if isinstance(value, str) else f'"float" office:value="{value}"'
        return f"<table:table-cell office:value-type={kind}><text:p>{value}</text:p></table:table-cell>"

    table.head(0).to_excel(path, index=False, engine="odf")
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    rows = (f"<table:table-row>{''.join(map(spell, row))}</table:table-row>" for row in table.to_numpy(object))
    end = b"</table:table>"
    members["content.xml"] = members["content.xml"].replace(end, "".join(rows).encode() + end)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def by_hfdsl(path):
    sheet = load_sheet("table", path, FileOptions())
    return [sheet.column(title) for title in sheet.frame.columns][-1]


def by_pandas(read, **options):
    return lambda path: read(path, **options).iloc[:, -1]


def processor_time():
    used = os.times()
    return time.process_time() + used.children_user + used.children_system


def best_seconds(readers, path, expected, clock, rounds=ROUNDS):
    """The readers take turns. Each must give the expected last column."""
    best = [np.inf] * len(readers)
    for _ in range(rounds):
        for index, read in enumerate(readers):
            gc.collect()
            started = clock()
            column = read(path)
            best[index] = min(best[index], clock() - started)
            check(column, expected)
    return best


def compare_workbook(name, table, path, clock):
    expected = table.iloc[:, -1]
    own, calamine = best_seconds([by_hfdsl, by_pandas(pd.read_excel, engine="calamine")], path, expected, clock)
    if path.suffix != ".xlsx":
        # The other engines for these formats, xlrd and odfpy, are written in Python.
        print(f"{name}: hfdsl {own:.2f} s, pandas with calamine {calamine:.2f} s")
        return verdict(f"{name}, over pandas with calamine", own / calamine, 1.5)
    (openpyxl,) = best_seconds([by_pandas(pd.read_excel, engine="openpyxl")], path, expected, clock, rounds=1)
    print(f"{name}: hfdsl {own:.2f} s, pandas with calamine {calamine:.2f} s, with openpyxl {openpyxl:.2f} s")
    return verdict(f"{name}, over pandas with its fastest engine", own / min(calamine, openpyxl), 1.5)


def time_csv(count, path, clock):
    table = firms(count)
    table.to_csv(path, index=False)
    own, peer = best_seconds([by_hfdsl, by_pandas(pd.read_csv)], path, table.iloc[:, -1], clock, rounds=3)
    print(f"CSV of {count:,} rows: hfdsl {own:.2f} s, pandas {peer:.2f} s, ratio {own / peer:.3g}")
    return own


def main(*flags):
    clock = processor_time if "--processor" in flags else time.perf_counter
    workbooks = {
        "long table": (firms(WORKBOOK_ROWS), ()),
        "input-output table": (flows(SECTORS), ()),
        "table with formulas": (firms(WORKBOOK_ROWS), ("sales", "wages", "capital")),
    }
    with tempfile.TemporaryDirectory() as folder:
        met = [
            compare_workbook(name, table, save_workbook(table, Path(folder, "table.xlsx"), formulas), clock)
            for name, (table, formulas) in workbooks.items()
        ]
        for suffix, save in ((".xls", save_xls), (".ods", save_ods)):
            table = firms(WORKBOOK_ROWS)
            met.append(compare_workbook(f"long {suffix}", table, save(table, Path(folder, "table" + suffix)), clock))
        small, large = (time_csv(count, Path(folder, "table.csv"), clock) for count in (CSV_ROWS // 10, CSV_ROWS))
    # Linear growth gives 10. The margin is for the processor's caches, which only the smaller table fits in.
    return verdict("CSV, time for ten times the rows", large / small, 15) and all(met)


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:]))
