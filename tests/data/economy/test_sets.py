"""Sets from several columns, and from patterns of titles. Expected values come from pandas and NumPy."""

import numpy as np
import pandas as pd
import pytest
from helpers import baseline, close, load

from hfdsl import ModelError
from hfdsl.model.ir.sets import joint_columns, joint_title

CARS = pd.DataFrame(
    {
        "country": ["FRA", "FRA", "ITA", "FRA", "ITA", "FRA"],
        "year": [1990, 1991, 1990, 1990, 1990, 1991],
        "Size class": ["small", "small", "small", "large", "small", "small"],
        "sales": [3.0, 1, 4, 2, 5, 9],
    }
)
NESTS = """
set place[m] = joint(cars.country, cars.year)
set nest[n] in place = joint(cars.country, cars.year, cars."Size class")
set car[j, k] in nest = rows(cars)
param sales[j] = cars.sales
"""
TAXES = pd.DataFrame({"year": [1990, 1991, 1990], "country": ["ITA", "FRA", "FRA"], "rate": [0.3, 0.2, 0.1]})
RATES = {"FRA, 1990": 0.1, "FRA, 1991": 0.2, "ITA, 1990": 0.3}


def test_joint_sets_are_parents_and_children():
    reports = """
    report in_nest[j] = sales[j] / sum(sales[k] for k in n); report in_place[j] = sales[j] / sum(sales[k] for k in m)
    report total[n] = sum(sales[k] for k in n); report picked = total[joint("FRA", 1990, "large")]
    """
    result = baseline(NESTS + reports, cars=CARS)
    for name, columns in {"in_nest": ["country", "year", "Size class"], "in_place": ["country", "year"]}.items():
        close(result[name], CARS.sales / CARS.groupby(columns).sales.transform("sum"))
    totals = {"FRA, 1990, small": 3, "FRA, 1991, small": 10, "ITA, 1990, small": 9, "FRA, 1990, large": 2}
    assert result["total"].to_dict() == totals and result["picked"] == 2


@pytest.mark.parametrize(
    ("formula", "renamed"),
    [
        ("taxes.rate", {}),
        ("taxes.rate", {"year": "YEAR"}),
        ('taxes.rate by (iso, "a, b")', {"country": "iso", "year": "a, b"}),
        ('column(taxes, "rate") by (iso, year)', {"country": "iso"}),
    ],
)
def test_another_table_is_matched_by_the_parts(formula, renamed):
    result = baseline(f"{NESTS}param tax[m] = {formula}", cars=CARS, taxes=TAXES.rename(columns=renamed))
    assert result["tax"].to_dict() == RATES


def test_a_child_reads_the_row_of_its_joint_ancestor():
    close(baseline(NESTS + "param tax[j] = taxes.rate", cars=CARS, taxes=TAXES)["tax"], [0.1, 0.2, 0.3, 0.1, 0.3, 0.2])


def test_by_shares_its_columns_among_the_indices_and_names_a_parent():
    text = """
    set place[m] = joint(taxes.country, taxes.year); set size[z] = {"small", "large"}
    set car[j] in place = rows(cars) by (iso, when)
    param sold[m, z] = cars.sales if m == "FRA, 1990" by (iso, when, size_class)
    report cars_in[m] = sum(1 for j in m)
    """
    result = baseline(text, cars=CARS.iloc[:4].rename(columns={"country": "iso", "year": "when"}), taxes=TAXES)
    assert result["sold"].dropna().to_dict() == {("FRA, 1990", "small"): 3, ("FRA, 1990", "large"): 2}
    assert result["cars_in"].to_dict() == {"ITA, 1990": 1, "FRA, 1991": 1, "FRA, 1990": 2}


@pytest.mark.parametrize(
    ("second", "keys"), [("size_class", ["FRA, small", "FRA, large", "rest"]), ("", ["FRA", "rest"])]
)
def test_named_parts_with_where_and_plus(tmp_path, second, keys):
    CARS.to_csv(tmp_path / "cars.csv", index=False)
    text = f"""
    data cars = "{(tmp_path / "cars.csv").as_posix()}" where country == "FRA"
    param second = "year"
    set nest[n] = joint(cars.country, column(cars, second)) plus "rest"
    report is_added[n] = added(n)
    """
    assert list(load(text).solve(set={"second": second})["baseline"]["is_added"].index) == keys


def test_joint_keys_that_would_merge_are_refused():
    with pytest.raises(ModelError, match='row 2 and row 1 .* "a, b, c"'):
        baseline(
            "set s[i] = joint(d.x, d.y); param one[i] = 1", d=pd.DataFrame({"x": ["a, b", "a"], "y": ["c", "b, c"]})
        )


def test_a_joint_title_gives_its_columns_back():
    columns = ["a", 'say "b", c', "größe", "back\\slash", "(x)"]
    assert joint_columns(joint_title(columns)) == columns
    assert joint_columns("joint(a)") == joint_columns("sales") == []


@pytest.mark.parametrize("unit", ["place", "country", "car"])
def test_a_bootstrap_is_that_of_a_column_joined_beforehand(unit):
    random = np.random.default_rng(1)
    cars = pd.DataFrame({"country": random.integers(6, size=80), "year": random.integers(3, size=80)})
    cars = cars.assign(y=random.normal(size=80), key=cars.country.astype(str) + ", " + cars.year.astype(str))
    places = cars.drop_duplicates("key").assign(x=lambda table: random.normal(size=len(table))).drop(columns="y")
    text = """
    set country[c] = cars.country; set place[m] in country = {}; set car[j] in place = rows(cars)
    param x[m] = places.x; param y[j] = cars.y; param b = 0
    estimate {{ free b; regress y[j] = b * x[m] for j in car; bootstrap 4 by {} }}
    report error = se(b)
    """
    direct, detour = (
        baseline(text.format(members, unit), cars=cars, places=places)["error"]
        for members in ("joint(cars.country, cars.year)", "cars.key")
    )
    assert detour > 0
    close(direct, detour)


TITLES = ["z0", "Z1", "z10", "Cost steel", "cost_labor", "costs", "a[1]", "1990", "1991", "1.50"]


@pytest.mark.parametrize(
    ("patterns", "keys"),
    [
        ('"z*"', ["z0", "z10"]),
        ('"z?"', ["z0"]),
        ('"COST_*"', ["Cost steel", "cost_labor"]),
        ('"*labor", "z1*", "*r"', ["Z1", "z10", "cost_labor"]),
        ('"a[1]"', ["a[1]"]),
        ('"19??"', [1990, 1991]),
        ('"1*"', ["1990", "1991", "1.50"]),
    ],
)
def test_patterns_pick_columns_that_column_reads(patterns, keys):
    table = pd.DataFrame([range(len(TITLES))], columns=TITLES)
    text = f"set row[j] = rows(d); set picked[k] = columns(d) like {patterns}; param x[j, k] = column(d, k)"
    assert baseline(text, d=table)["x"][1].to_dict() == {key: TITLES.index(str(key)) for key in keys}


@pytest.mark.parametrize(
    "block",
    [
        "regress y[j] = b * x[j] for j in row; instruments z[j, k]; steps 1",
        "regress y[j] = b * x[j] for j in row; instruments column(d, k); steps 1",
        "moments (y[j] - b * x[j]) * z[j, k] for j in row",
    ],
)
def test_a_pattern_in_a_parameter_lists_the_instruments(block):
    random = np.random.default_rng(2)
    table = pd.DataFrame(random.normal(size=(60, 5)), columns=["iv_a", "iv_b", "other", "x", "y"])
    table["x"] += table.iv_a + table.iv_b + table.other
    model = load(
        f"""
        param like = "iv*"; param b = 0
        set row[j] = rows(d); set instrument[k] = columns(d) like like
        param z[j, k] = column(d, k); param x[j] = d.x; param y[j] = d.y
        estimate {{ free b; {block} }}
        """,
        d=table,
    )
    close(model.solve(set={"like": "oth*,"})["baseline"]["b"], table.other @ table.y / (table.other @ table.x), 1e-6)
    if block.startswith("regress"):
        z = table[["iv_a", "iv_b"]].to_numpy()
        fitted = z @ np.linalg.lstsq(z, table.x, rcond=None)[0]
        close(model.solve()["baseline"]["b"], fitted @ table.y / (fitted @ table.x))


def test_like_is_a_name_at_the_start_of_a_clause():
    text = "set row[j] = rows(d); param like[j] = d.y; param b = 0\n"
    text += "estimate { free b; regress like[j] = b for j in row }"
    close(baseline(text, d=pd.DataFrame({"y": [1.0, 2, 6]}))["b"], 3)


def test_a_wide_table_takes_two_keys_for_a_row_and_two_for_a_column():
    labels = ["FRA, 1", "FRA, 2", "ITA, 1", "ITA, 2"]
    flows = np.arange(16.0).reshape(4, 4)
    table = pd.DataFrame(flows, columns=labels).assign(row=labels)[["row", *labels[::-1]]]
    text = """
    set country[c, d] = {"FRA", "ITA"}; set sector[s, t] = 1..2
    param x[c, s, d, t] = io[c, s, d, t]; report one = io["ITA", 1, "FRA", 2]
    """
    result = baseline(text, io=table)
    close(result["x"], flows.ravel())
    assert result["one"] == flows[2, 1]
