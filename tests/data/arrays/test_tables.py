import numpy as np
import pandas as pd
import pytest
from helpers import baseline, close, load

from hfdsl import ModelError

FIRMS = pd.DataFrame({"id": [7, 3, 5], "isic": ["b", "a", "b"], "sales": [1.0, 2, 4]})
SETS = "set sector[s] = firms.isic\nset firm[f] in sector = firms.id\n"


def test_columns_join_on_keys_and_never_on_position():
    sectors = pd.DataFrame({"isic": ["z", "a", "b"], "theta": [9, 10, 20]})
    wages = pd.DataFrame({"id": ["3.0", "5", "7"], "w": [30, 50, 70]})
    text = SETS + "param theta[s] = sectors.theta\nparam own[f] = sectors.theta + wages.w"
    result = baseline(text, firms=FIRMS, sectors=sectors, wages=wages)
    assert result["theta"].to_dict() == {"b": 20, "a": 10}
    assert result["own"].to_dict() == {7: 90, 3: 40, 5: 70}


def test_by_names_key_columns():
    trade = pd.DataFrame({"to": list("abab"), "from": list("aabb"), "value": [1, 2, 3, 4]})
    plants = pd.DataFrame({"where": ["b", "b", "a"]})
    text = """
        set country[i, j] = {"b", "a"}
        set plant[h] in country = rows(plants) by where
        param X[i, j] = trade.value by (from, to)
        report n[i] = sum(1 for h in i)
    """
    result = baseline(text, trade=trade, plants=plants)
    assert result["X"]["a", "b"] == 2
    close(result["n"], [2, 1])


def test_where_filters_on_columns_and_parameters_and_rows_keep_their_numbers(tmp_path):
    (tmp_path / "f.csv").write_text("sales,kind\n1,x\n,x\n5,x\n9,y\n7,x\n")
    text = f'data f = "{tmp_path.as_posix()}/f.csv" where sales > least and kind == "x"\n'
    text += "param least = 2\nset firm[i] = rows(f)\nparam sales[i] = f.sales"
    model = load(text)
    assert model.solve()["baseline"]["sales"].to_dict() == {3: 5, 5: 7}
    assert model.solve(set={"least": 6})["baseline"]["sales"].to_dict() == {5: 7}


@pytest.mark.parametrize(("encoding", "separator"), [("utf-8-sig", ","), ("utf-16", "\t"), ("cp1252", ";")])
def test_codes_stay_text_in_files_as_people_save_them(tmp_path, encoding, separator):
    rows = ["code,country,x", "01,NA,1", "1,Côte,2", ",,", ""]
    (tmp_path / "f.csv").write_bytes("\r\n".join(rows).replace(",", separator).encode(encoding))
    text = "set firm[f] = firms.code\nparam country[f] = firms.country\nparam x[f] = firms.x"
    result = baseline(text, firms=tmp_path / "f.csv")
    assert result["country"].to_dict() == {"01": "NA", "1": "Côte"}
    close(result["x"], [1, 2])


def test_a_missing_cell_is_an_error_only_where_it_is_needed():
    firms, text = FIRMS.assign(sales=[1, np.nan, 4]), SETS + "param x[f] = firms.sales\n"
    assert baseline(text + 'report v = sum(x[f] for f in firm if s == "b")', firms=firms)["v"] == 5
    assert baseline(text + "report v = sum(x[f] for f in firm if exists(x[f]))", firms=firms)["v"] == 5
    with pytest.raises(ModelError, match="`sales` is empty in row 2"):
        baseline(text + "report v = sum(x[f] for f in firm)", firms=firms)


def test_a_key_may_repeat_if_its_rows_agree():
    close(baseline(SETS + "param n[s] = firms.n", firms=FIRMS.assign(n=[2, 1, 2]))["n"], [2, 1])
    with pytest.raises(ModelError, match="duplicate key: rows 1 and 4"):
        baseline(SETS + "param x[f] = firms.sales", firms=pd.concat([FIRMS, FIRMS[:1]]))


def test_powers_beyond_the_range_of_a_double_keep_their_ratios():
    text = "set firm[f] count 2\nparam p[f] = f * 1e-20\nparam e = -49\n"
    text += "report share[f] = p[f]^e / sum(p[f]^e for f in firm)"
    close(baseline(text)["share"], np.array([1, 2.0**-49]) / (1 + 2.0**-49))
