"""Random tables in random layouts are read back whole, and damaged text gives a table or a clear error."""

import csv
import io
import random

import pytest
from sheet_helpers import read, saved, skipped, table

from hfdsl import ModelError

TITLES = ["sales", "cost", "staff", "x", "y2", "net_exports", "share", "Price", "units", "n"]
NAMES = ["Ace", "Bolt", "Cog", "Dyno", "Elm", "Fox Steel", "Gale, Inc", "Hart", "Iris & Co", "J2", "Kiln", "3M"]
PREAMBLES = [
    "Table 4",
    "Firms, by size and region, all years",
    "# made by a script",
    '"Best firms',
    "Updated: 2024-01-05",
]
FOOTERS = ["Source: a survey, 2020", "Figures are rounded", "(1) Net of tax", "* Provisional", "Note: none; see above"]


def random_table(rng, has_blanks):
    """Columns by title: keys, and then numbers or words, some of which are missing."""
    count = rng.choice([2, 3, 5, 12, 170])
    style = rng.choice(["names", "numbers", "years"])
    keys = {
        "names": [f"{name}{index // len(NAMES) or ''}" for index, name in enumerate((NAMES * count)[:count])],
        "numbers": [*range(1, count + 1)],
        "years": [*range(1990, 1990 + count)],
    }
    columns = {"key": keys[style]}
    width = rng.randint(1, 5)
    titles = (
        rng.sample(TITLES, width) if style == "years" or rng.random() < 0.7 else map(str, range(2015, 2015 + width))
    )
    for index, title in enumerate(titles):
        draw = rng.choice([lambda: rng.randint(0, 4), lambda: rng.randint(-50, 900), lambda: round(rng.gauss(0, 9), 2)])
        if index and rng.random() < 0.2 and not title.isdigit():
            columns[title] = [rng.choice(["north", "south", "far east"]) for _ in range(count)]
        else:
            columns[title] = [
                None if has_blanks and row != 1 and rng.random() < 0.15 else draw() for row in range(count)
            ]
    return columns


def write(rng, columns, separator):
    """The table's text in a random layout."""
    blank = "NA" if separator == " " else rng.choice(["", "NA", ".."])
    rows = [
        list(columns),
        *([blank if cell is None else cell for cell in row] for row in zip(*columns.values(), strict=True)),
    ]
    if separator != " " and len(columns) > 2 and rng.random() < 0.2:
        rows.insert(1, ["", *["EUR million"] * (len(columns) - 1)])
    csv.writer(file := io.StringIO(), delimiter=separator, lineterminator="\n").writerows(rows)
    above, below = (rng.sample(lines, rng.choice([0, 0, 1, 3])) for lines in (PREAMBLES, FOOTERS))
    parts = [*above, *[""] * rng.randint(0, 1), file.getvalue().rstrip("\n"), *[""] * rng.randint(0, 1), *below]
    return "\n".join(parts).replace("\n", rng.choice(["\n", "\r\n"]))


@pytest.mark.parametrize("separator", ",;\t| ")
def test_a_random_table_in_a_random_layout_is_read_back(tmp_path, separator):
    rng, refused = random.Random(separator), 0
    for _ in range(COUNT := 60):
        columns = random_table(rng, has_blanks=rng.random() < 0.5)
        text = write(rng, columns, separator)
        try:
            sheet = read(tmp_path, text)
            found = table(sheet)
        except ModelError as error:
            assert error.hint, text
            refused += 1
            continue
        assert found == columns, text
        filled = sum(bool(line.strip()) for line in text.splitlines())
        assert len(sheet.frame) + len(saved(sheet).header_rows) + len(skipped(sheet)) == filled, text
    # Refusing everything would pass the rest of this test.
    assert refused <= COUNT / 20


DAMAGE = [
    *'"""\n\n,,;\t #(*):\\\x00\x1a\x0c',
    "NA",
    "\u2028",
    "²",
    "１",
    "\ufeff",
    "sep=",
    "Source:",
    "2020",
    "\n" * 3,
    " " * 9,
]
OPTIONS = [
    *[{}] * 8,
    *({"header": x} for x in (0, 1, 3, (1, 2), (3, 2))),
    *({"separator": x} for x in ' ,\t"\\#'),
    *({"skip": 2}, {"skip": 0}, {"footer": 0}, {"footer": 2}, {"keys": (1, 2)}, {"text": "column1"}),
    *({"flags": ("*", "(", "p")}, {"missing": (":", "-9")}),
]


def damage(rng, text):
    for _ in range(rng.choice([1, 2, 8])):
        start = rng.randint(0, len(text))
        end = start + rng.choice([0, 0, 1, 5, 40, len(text)])
        text = text[:start] + rng.choice([*DAMAGE, "", "", text[: rng.randint(0, 60)]]) + text[end:]
    return text[rng.choice([0, 0, 0, rng.randint(0, len(text))]) :]


@pytest.mark.parametrize("seed", range(4))
def test_damaged_text_gives_a_table_or_a_clear_error(tmp_path, seed):
    rng, outcomes = random.Random(seed), set()
    for _ in range(100):
        text = damage(rng, write(rng, random_table(rng, has_blanks=True), rng.choice(",;\t "))[:600])
        try:
            sheet = read(tmp_path, text, **rng.choice(OPTIONS))
            for place in range(1, sheet.frame.shape[1] + 1):
                assert len(sheet.column(f"column{place}")) == len(sheet.row_numbers)
                sheet.merged_spellings(f"column{place}")
            outcomes.add("table")
        except ModelError as error:
            assert "`f`" in error.message
            outcomes.add("error")
    assert outcomes == {"table", "error"}
