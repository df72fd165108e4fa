"""The points of a sweep share work, and yet each gives what a solve of its own does."""

import pandas as pd
import pytest
from helpers import close, load

from hfdsl.data.economy import economy
from hfdsl.errors import HfdslError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FIRMS = pd.DataFrame({"name": list("abcd"), "size": [1.0, 2, 3, 4], "kind": ["x", "x", "y", "z"]})
HEAD = "param k = 2 in (0, 6)\nparam m = 1\n"
MODELS = {
    "a count": "set firm[f] count k\nvar x[f] > 0\nx[f] + x[f]^2 = f * m\nreport r = sum(x[f] for f in firm)",
    "a condition": """set firm[f] = firms.name; param a[f] = firms.size
        var x[f] > 0 if a[f] <= k
        x[f] + x[f]^2 = a[f] for f in firm if a[f] <= k
        report r = sum(x[f] for f in firm)""",
    "a count of equations": "set firm[f] count 3\nvar x[f] > 0\nx[f] = m for f in firm if f != k - 3\nreport r = x[1]",
    "a note": """set firm[f] = firms.name; param kind[f] = firms.kind if k > 3 else "y"
        var r > 0\nr = k + sum(1 for f in firm if kind[f] == "x")""",
    "a requirement": 'k != 2 "two will not do"\nvar r > 0\nr + r^2 = k',
    "another scenario": "var x > 0\nx + x^2 = k * m\nscenario s { m = 2 * baseline.x }\nreport r = s.x / baseline.x",
    "a fit": "var x > 0\nx + x^2 = k * m\ncalibrate { free m\nmatch x = 2 }\nreport r = m",
}


@pytest.mark.parametrize("cold", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_each_point_equals_a_solve_of_its_own(name, cold):
    model = load(HEAD + MODELS[name], firms=FIRMS)
    table = model.sweep({"k": [1, 4, 2, 3, 7, 5]}, cold=cold, workers=1)
    rows = table[table["scenario"] == "baseline"]
    assert 0 < rows["converged"].sum() < len(rows)
    for row in rows.itertuples():
        if not row.converged:
            with pytest.raises(HfdslError) as raised:
                model.solve(set={"k": row.k})
            assert row.failure in str(raised.value)
            continue
        alone = model.solve(set={"k": row.k})
        close(row.r, alone["baseline"]["r"])
        assert ("" if pd.isna(row.notes) else row.notes) == " ".join(alone.notes)


def test_points_that_set_other_parameters_keep_their_own_defaults():
    points = [{"k": 1}, {"m": 3}, {"k": 4}, {"m": 5, "k": 3}, {"k": 5}]
    close(load(HEAD + "var r > 0\nr = k * m").sweep(points, workers=1)["r"], [1, 6, 4, 15, 5])


def test_the_sets_are_read_once(monkeypatch):
    calls, find_elements = [], economy.find_elements
    monkeypatch.setattr(economy, "find_elements", lambda *given: calls.append(given) or find_elements(*given))
    assert load(HEAD + MODELS["a condition"], firms=FIRMS).sweep({"m": range(6)}, workers=1)["converged"].all()
    assert len(calls) == 1
