import pandas as pd
import pytest
from helpers import close, load

from hfdsl import ModelError

TABLE = pd.DataFrame(
    {"id": [1, 1, 2], "yr": [2001, 2002, 2001], "isic": ["a", "a", "b"], "L": [1, 2, 3], "K": [4, 5, 6]}
)
MODEL = """
param firm_column = "id"; param year_column = "yr"; param sector_column = ""; param inputs = "L"
set sector[s] = column(panel, sector_column)
set firm[f, g] in sector = column(panel, firm_column)
set year[t] = column(panel, year_column)
set input[v] = {split(inputs)}
param x[v, f, t] = column(panel, v) if exists(column(panel, year_column))
report total[v, s] = sum(x[v, g, t] for g in s for t in year)
report cell[f, t] = joint(s, t)
"""


def test_parameters_name_the_columns():
    model = load(MODEL, panel=TABLE)
    assert model.solve()["baseline"]["total"].to_dict() == {("L", "all"): 6}
    found = model.solve(set={"inputs": "K, L", "sector_column": "isic"})["baseline"]
    close(found["total"], [9, 6, 3, 3])
    assert list(found["cell"]) == ["a, 2001", "a, 2002", "b, 2001", "b, 2002"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"inputs": "L, M"}, "has no column `M`"),
        ({"inputs": "L, L"}, 'lists "L" twice'),
        ({"inputs": ""}, "the set `input` is empty"),
        ({"firm_column": "plant"}, "has no column `plant`"),
        ({"firm_column": ""}, "no column is named for `firm`"),
    ],
)
def test_a_wrong_name_is_refused(settings, message):
    with pytest.raises(ModelError, match=message):
        load(MODEL, panel=TABLE).solve(set=settings)
