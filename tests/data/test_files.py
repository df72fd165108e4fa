import gzip

import pandas as pd
import pytest
from support import baseline, close, load

from hfdsl import ModelError

CLEAN = pd.DataFrame({"code": ["01", "02", "NA"], "net_sales": [1234567.5, -0.25, 1200.0], "staff": [1200, 7, 30]})
MODEL = "set firm[f] = firms.code\nparam x[f] = firms.net_sales\nparam n[f] = firms.staff"
TEXTS = {
    "decimal commas": "code;net_sales;staff\n01;1.234.567,5;1.200\n02;-0,25;7\nNA;1.200,0;30\n",
    "thousands": 'code,net_sales,staff\n01,"1,234,567.5","1,200"\n02,-0.25,7\nNA,"1,200",30\n',
    "blank thousands": "code\tnet_sales\tstaff\n01\t1\u00a0234\u00a0567,5\t1 200\n02\t\u22120,25\t7\nNA\t1200\t30\n",
    "titles": "Firms, 2004\n\nGenerated,,\n Code ,Net Sales,STAFF,\n01,1234567.5,1200,\n,,,\n02,-0.25,7,\nNA,1200,30,\n",
    "declared separator": "sep=;\ncode;net_sales;staff\n01;1234567.5;1200\n02;-0.25;7\nNA;1200;30",
}
WRITERS = {
    "f.xlsx": lambda path: CLEAN.to_excel(path, index=False, startrow=2, startcol=1),
    "f.dta": lambda path: CLEAN.to_stata(path, write_index=False),
    "f.parquet": CLEAN.to_parquet,
    "f.csv.gz": lambda path: path.write_bytes(gzip.compress(CLEAN.to_csv().encode())),
    **{name: lambda path, text=text: path.write_text(text, "utf-8") for name, text in TEXTS.items()},
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_way_of_saving_gives_the_clean_table(tmp_path, name):
    WRITERS[name](tmp_path / name)
    result = baseline(MODEL, firms=tmp_path / name)
    assert list(result["x"].index) == list(CLEAN.code)
    close([result["x"], result["n"]], [CLEAN.net_sales, CLEAN.staff], 0)


@pytest.mark.parametrize(("cell", "as_point", "as_comma"), [("1,200", 1200, 1.2), ("1.200", 1.2, 1200)])
def test_a_number_in_doubt_is_refused_until_the_mark_is_given(tmp_path, cell, as_point, as_comma):
    (tmp_path / "f.csv").write_text(f"name;x\na;{cell}\n")
    text = f'data one = "{tmp_path.as_posix()}/f.csv" {{}}\nparam x = one.x'
    with pytest.raises(ModelError, match="thousands or a decimal"):
        baseline(text.format(""))
    close([baseline(text.format(f'decimal "{mark}"'))["x"] for mark in ".,"], [as_point, as_comma])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"code,net_sales,staff\n01,2,3\nAce, Inc,5,6\n03,1,1\n", "row 2 of `f` has more cells than the header"),
        (b"PK\x03\x04junk", "cannot be read as Excel"),
        (b"\x1f\x8bjunk", "damaged gzip"),
        (b"\x00\x01\x02", "not a text file"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, content, message):
    (tmp_path / "f").write_bytes(content)
    with pytest.raises(ModelError, match=message):
        baseline(MODEL, firms=tmp_path / "f")


def test_a_model_pasted_from_a_pdf():
    result = load("param t = \u201ca\u2013b\u201d\nreport x =\u00a02 \u00d7 3 \u2212\n 1\u200b").solve()["baseline"]
    assert (result["x"], result["t"]) == (5, "a\u2013b")
